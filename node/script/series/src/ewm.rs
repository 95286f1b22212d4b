//! The exponentially weighted functions.

use tickwell_script_value::{
    Call, Duration, NULL_REAL, Result, Type, Unit, Value, Vector, bail, ensure, memory, temporal,
};

use crate::forms::{NUMERIC, along};
use crate::kernel::{Decay, Ewm};
use crate::live::{Catalog, Walk};
use crate::window::ordered_times;

const COMMON: &str = "X, [com], [span], [halfLife], [alpha], [minPeriods=0], [adjust=true], [ignoreNA=false]";
const HALF_LIFE: usize = 3;
/// The first parameter after the common ones.
const OWN: usize = 8;

type Spread = fn(&Ewm<true>, bool) -> f64;

pub(crate) fn register(catalog: &mut Catalog) {
    catalog.add(&format!("ewmMean({COMMON}, [times])"), mean);
    let deviation: Spread =
        |ewm, biased| Some(ewm.covariance(biased)).filter(|x| *x >= 0.0).map_or(NULL_REAL, f64::sqrt);
    for (name, result) in [("ewmVar", Ewm::covariance as Spread), ("ewmStd", deviation)] {
        catalog.add(&format!("{name}({COMMON}, [bias=false])"), move |call, walk| {
            spread(call, &call.args[..1], call.flag(OWN, false)?, result, walk)
        });
    }
    for (name, result) in [("ewmCov", Ewm::covariance as Spread), ("ewmCorr", |ewm, _| ewm.correlation())] {
        catalog.add(&format!("{name}({COMMON}, [other], [bias=false])"), move |call, walk| {
            let data = [call.arg(0).clone(), call.arg(if call.given(OWN) { OWN } else { 0 }).clone()];
            spread(call, &data, call.flag(OWN + 1, false)?, result, walk)
        });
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

fn mean(call: &mut Call, walk: Walk) -> Result<Value> {
    let kept = if call.given(OWN) { Some(kept_by_time(call, walk)?) } else { None };
    let (decay, least) = (decay(call, kept.is_some())?, min_periods(call)?);
    along(&call.args[..1], NUMERIC, &mut |columns| {
        kept.as_ref().map_or(Ok(()), |kept| columns[0].check_len(kept.len()))?;
        let values = columns[0].reals()?;
        let means = match &kept {
            Some(kept) => means(decay, least, values.iter().copied().zip(kept.iter().copied()), walk),
            None => means(decay, least, values.iter().map(|x| (*x, 1.0 - decay.alpha)), walk),
        };
        Ok(Vector::new(Type::Double, means))
    })
}

/// Of values, each with the share of their weight that the ones before it keep.
fn means(decay: Decay, least: usize, rows: impl Iterator<Item = (f64, f64)>, walk: Walk) -> Vec<f64> {
    walk.scan(Ewm::<false>::new(decay), rows, |ewm, (x, kept)| {
        ewm.add_after([x; 2], kept);
        if ewm.count() < least { NULL_REAL } else { ewm.mean() }
    })
}

fn spread(call: &Call, data: &[Value], biased: bool, result: Spread, walk: Walk) -> Result<Value> {
    let (decay, least) = (decay(call, false)?, min_periods(call)?);
    along(data, NUMERIC, &mut |columns| {
        let (first, second) = (columns[0].reals()?, columns[columns.len() - 1].reals()?);
        let results = walk.scan(Ewm::new(decay), first.iter().zip(second.iter()), |ewm, (x, y)| {
            ewm.add([*x, *y]);
            if ewm.count() < least { NULL_REAL } else { result(ewm, biased) }
        });
        Ok(Vector::new(Type::Double, results))
    })
}

/// For each row, the share of their weight that the rows before it keep over the time since the last.
fn kept_by_time(call: &mut Call, walk: Walk) -> Result<Vec<f64>> {
    let life = call.arg(HALF_LIFE).as_scalar().and_then(|life| life.as_duration()).filter(|life| life.count > 0);
    let life = life.ok_or_else(|| call.wrong(HALF_LIFE, "a positive duration when times are given"))?;
    let times = call.vector(OWN)?;
    ensure!(times.ty().is_temporal(), "times must be temporal, not {}", times.ty());
    let mut spans = walk
        .scan(None, ordered_times(&times, walk)?.iter(), |last, time| [last.replace(*time).unwrap_or(*time), *time]);
    let steps = match (life.unit, life.unit.nanoseconds().zip(temporal::unit_ns(times.ty()))) {
        (Unit::BusinessDay | Unit::Calendar(_), _) => {
            ensure!(times.ty() == Type::Date, "a halfLife of {life} needs times of DATE, not {}", times.ty());
            count_trading_days(call, spans.as_flattened_mut(), life.unit)?;
            life.count.into()
        }
        (_, Some((length, unit))) => f64::from(life.count) * length as f64 / unit as f64,
        _ => temporal::steps(life, times.ty())? as f64,
    };
    Ok(spans.iter().map(|[from, to]| 0.5f64.powf(to.abs_diff(*from) as f64 / steps)).collect())
}

/// Replaces each date by the trading days since the earliest.
fn count_trading_days(call: &mut Call, dates: &mut [i64], unit: Unit) -> Result<()> {
    let (Some(&first), Some(&last)) = (dates.iter().min(), dates.iter().max()) else { return Ok(()) };
    memory::admit((last - first) as usize, 24)?;
    let eves = Vector::from_ints(Type::Date, (first..last).collect());
    let next = call.invoke("temporalAdd", [eves.into(), Duration { count: 1, unit }.into()])?.to_vector()?;
    let open: Vec<i64> =
        next.ints()?.iter().zip(first + 1..).filter(|(next, day)| *next == day).map(|(_, day)| day).collect();
    dates.iter_mut().for_each(|date| *date = open.partition_point(|day| day <= date) as i64);
    Ok(())
}
