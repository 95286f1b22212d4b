//! The exponentially weighted functions.

use tickwell_script_value::{
    Call, Duration, Library, NULL_REAL, Result, Type, Unit, Value, Vector, bail, ensure, memory, temporal,
};

use crate::forms::{NUMERIC, along};
use crate::kernel::{Decay, Ewm};
use crate::window::ordered_times;

const COMMON: &str = "X, [com], [span], [halfLife], [alpha], [minPeriods=0], [adjust=true], [ignoreNA=false]";
const HALF_LIFE: usize = 3;
/// The first parameter after the common ones.
const OWN: usize = 8;

type Spread = fn(&Ewm<true>, bool) -> f64;

pub(crate) fn register(library: &mut Library) {
    library.add(&format!("ewmMean({COMMON}, [times])"), mean).sequence();
    let deviation: Spread =
        |ewm, biased| Some(ewm.covariance(biased)).filter(|x| *x >= 0.0).map_or(NULL_REAL, f64::sqrt);
    for (name, result) in [("ewmVar", Ewm::covariance as Spread), ("ewmStd", deviation)] {
        let body = move |call: &mut Call| spread(call, &call.args[..1], call.flag(OWN, false)?, result);
        library.add(&format!("{name}({COMMON}, [bias=false])"), body).sequence();
    }
    for (name, result) in [("ewmCov", Ewm::covariance as Spread), ("ewmCorr", |ewm, _| ewm.correlation())] {
        let body = move |call: &mut Call| {
            let data = [call.arg(0).clone(), call.arg(if call.given(OWN) { OWN } else { 0 }).clone()];
            spread(call, &data, call.flag(OWN + 1, false)?, result)
        };
        library.add(&format!("{name}({COMMON}, [other], [bias=false])"), body).sequence();
    }
}

fn decay(call: &Call, timed: bool) -> Result<Decay> {
    let given: Vec<usize> = (1..=4).filter(|at| call.given(*at)).collect();
    let [at] = given[..] else { bail!("exactly one of com, span, halfLife and alpha must be given") };
    let number = |wanted, valid: fn(f64) -> bool| {
        call.arg(at)
            .as_real()
            .filter(|x| valid(*x) && call.arg(at).ty().is_numeric())
            .ok_or_else(|| call.wrong(at, wanted))
    };
    let alpha = match at {
        1 => 1.0 / (1.0 + number("at least 0", |com| com >= 0.0)?),
        2 => 2.0 / (1.0 + number("at least 1", |span| span >= 1.0)?),
        HALF_LIFE if timed => 0.5,
        HALF_LIFE => {
            1.0 - 0.5f64.powf(number("a positive number, or with times a duration", |life| life > 0.0)?.recip())
        }
        _ => number("above 0 and at most 1", |alpha| alpha > 0.0 && alpha <= 1.0)?,
    };
    Ok(Decay { alpha, adjust: call.flag(6, true)?, ignore_nulls: call.flag(7, false)? })
}

fn min_periods(call: &Call) -> Result<usize> {
    Ok(call.optional(5, Call::count)?.unwrap_or(0))
}

fn mean(call: &mut Call) -> Result<Value> {
    let kept = if call.given(OWN) { Some(kept_by_time(call)?) } else { None };
    let (decay, least) = (decay(call, kept.is_some())?, min_periods(call)?);
    along(&call.args[..1], NUMERIC, &mut |columns| {
        kept.as_ref().map_or(Ok(()), |kept| columns[0].check_len(kept.len()))?;
        let values = columns[0].reals()?;
        let means = match &kept {
            Some(kept) => means(decay, least, values.iter().copied().zip(kept.iter().copied())),
            None => means(decay, least, values.iter().map(|x| (*x, 1.0 - decay.alpha))),
        };
        Ok(Vector::new(Type::Double, means))
    })
}

/// Of values, each with the share of their weight that the ones before it keep.
fn means(decay: Decay, least: usize, rows: impl ExactSizeIterator<Item = (f64, f64)>) -> Vec<f64> {
    let (mut ewm, mut means) = (Ewm::<false>::new(decay), vec![0.0; rows.len()]);
    for (mean, (x, kept)) in means.iter_mut().zip(rows) {
        ewm.add_after([x; 2], kept);
        *mean = if ewm.count() < least { NULL_REAL } else { ewm.mean() };
    }
    means
}

fn spread(call: &Call, data: &[Value], biased: bool, result: Spread) -> Result<Value> {
    let (decay, least) = (decay(call, false)?, min_periods(call)?);
    along(data, NUMERIC, &mut |columns| {
        let (first, second, mut ewm) = (columns[0].reals()?, columns[columns.len() - 1].reals()?, Ewm::new(decay));
        let results = first.iter().zip(second.iter()).map(|(x, y)| {
            ewm.add([*x, *y]);
            if ewm.count() < least { NULL_REAL } else { result(&ewm, biased) }
        });
        Ok(Vector::new(Type::Double, results.collect()))
    })
}

/// For each row, the share of their weight that the rows before it keep over the time since the last.
fn kept_by_time(call: &mut Call) -> Result<Vec<f64>> {
    let life = call.arg(HALF_LIFE).as_scalar().and_then(|life| life.as_duration()).filter(|life| life.count > 0);
    let life = life.ok_or_else(|| call.wrong(HALF_LIFE, "a positive duration when times are given"))?;
    let times = call.vector(OWN)?;
    ensure!(times.ty().is_temporal(), "times must be temporal, not {}", times.ty());
    let mut clock = ordered_times(&times)?;
    let steps = match (life.unit, life.unit.nanoseconds().zip(temporal::unit_ns(times.ty()))) {
        (Unit::BusinessDay | Unit::Calendar(_), _) => {
            ensure!(times.ty() == Type::Date, "a halfLife of {life} needs times of DATE, not {}", times.ty());
            clock = trading_clock(call, &clock, life.unit)?.into();
            life.count.into()
        }
        (_, Some((length, unit))) => f64::from(life.count) * length as f64 / unit as f64,
        _ => temporal::steps(life, times.ty())? as f64,
    };
    let kept = |row: usize| 0.5f64.powf(clock[row].abs_diff(clock[row.saturating_sub(1)]) as f64 / steps);
    Ok((0..clock.len()).map(kept).collect())
}

/// For each date, the trading days since the first.
fn trading_clock(call: &mut Call, dates: &[i64], unit: Unit) -> Result<Vec<i64>> {
    let (Some(&first), Some(&last)) = (dates.first(), dates.last()) else { return Ok(Vec::new()) };
    memory::admit((last - first) as usize, 24)?;
    let eves = Vector::from_ints(Type::Date, (first..last).collect());
    let next = call.invoke("temporalAdd", [eves.into(), Duration { count: 1, unit }.into()])?.to_vector()?;
    let open: Vec<i64> =
        next.ints()?.iter().zip(first + 1..).filter(|(next, day)| *next == day).map(|(_, day)| day).collect();
    Ok(dates.iter().map(|date| open.partition_point(|day| day <= date) as i64).collect())
}
