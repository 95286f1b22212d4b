//! Group keys that round a time to the start of its interval or session.

use tickwell_script_value::temporal::{self, DAY_NS};
use tickwell_script_value::{
    Call, Data, Library, NULL_INT, Number, Result, Type, Value, Vector, ensure, invalid, lanes, memory, parallel, shape,
};

pub fn register(library: &mut Library) {
    library.add("bar(X, interval, [closed='left'])", bar).elementwise();
    library.add("dailyAlignedBar(X, timeOffset, n, [timeEnd], [mergeSessionEnd=false])", daily_bar).elementwise();
    library.add("sessionWindow(X, sessionGap)", session_window).sequence();
}

/// A positive integer, or a DURATION in the unit of `ty`.
fn width_argument(call: &Call, at: usize, ty: Type) -> Result<i64> {
    let width = match call.arg(at).as_scalar().and_then(|scalar| scalar.as_duration()) {
        Some(duration) => temporal::steps(duration, ty)?,
        None => call.int(at)?,
    };
    if width > 0 { Ok(width) } else { Err(call.wrong(at, "positive")) }
}

#[inline]
fn edge(value: i64, width: i64, upward: bool) -> i64 {
    let past = value.rem_euclid(width);
    let edge = if upward && past > 0 { value.checked_add(width - past) } else { value.checked_sub(past) };
    edge.filter(|_| value != NULL_INT).unwrap_or(NULL_INT)
}

/// An edge that the type cannot hold is null.
#[inline]
fn narrowed<N: Number>(value: i64) -> N {
    if N::from_int(value).to_int() == value { N::from_int(value) } else { N::NULL }
}

/// Times mostly come in order, so a division is needed only where the bar changes.
fn edges<N: Number>(values: &[N], width: i64, upward: bool) -> Vec<N> {
    let below = if upward { width - 1 } else { 0 };
    parallel::fill(values.len(), &|start, out| {
        let (mut least, mut span, mut current) = (0i64, 0u64, N::NULL);
        for (out, value) in out.iter_mut().zip(&values[start..]) {
            let value = value.to_int();
            if value.wrapping_sub(least) as u64 >= span {
                let edge = edge(value, width, upward);
                let is_inside = edge.checked_sub(width).and(edge.checked_add(width)).is_some();
                (least, span) = if is_inside { (edge - below, width as u64) } else { (0, 0) };
                current = narrowed(edge);
            }
            *out = current;
        }
    })
}

fn bar(call: &mut Call) -> Result<Value> {
    let upward = call.choice(2, &["left", "right"])? == "right";
    let applies = |ty: Type| ty.is_integral() || ty.is_temporal() || ty.is_floating();
    let is_even = call.arg(1).as_scalar().is_some();
    shape::zip(call.arg(0).clone(), call.arg(1).clone(), applies, &|values, widths| {
        let ty = values.ty();
        ensure!(applies(ty), "X must be a number, a date or a time, not {ty}");
        if ty.is_floating() {
            ensure!(widths.reals()?.iter().all(|width| *width > 0.0), "interval must be positive");
            let round = if upward { f64::ceil } else { f64::floor };
            return lanes::zip_reals(values, widths, |value, width| round(value / width) * width);
        }
        if !is_even {
            ensure!(widths.ints()?.iter().all(|width| *width > 0), "interval must be positive");
            return lanes::zip_ints(values, widths, ty, |value, width| edge(value, width, upward));
        }
        let width = width_argument(call, 1, ty)?;
        memory::admit(values.len(), values.width())?;
        Ok(match values.data() {
            Data::I32(values) => Vector::new(ty, edges(values, width, upward)),
            _ => Vector::from_ints(ty, edges(&values.ints()?, width, upward)),
        })
    })
}

/// The times of day in an argument, in the unit of `ty`.
fn times_of_day(call: &Call, at: usize, unit_ns: i64) -> Result<Vec<i64>> {
    let times = call.vector(at)?;
    if !temporal::is_time_of_day(times.ty()) || times.has_nulls() || times.is_empty() {
        return Err(call.wrong(at, "times of day"));
    }
    Ok(times.ints()?.iter().map(|time| temporal::split(times.ty(), *time).1 / unit_ns).collect())
}

fn daily_bar(call: &mut Call) -> Result<Value> {
    let (times, merges) = (call.vector(0)?, call.flag(4, false)?);
    let ty = times.ty();
    let unit_ns = temporal::unit_ns(ty).filter(|_| ty != Type::Date).ok_or_else(|| call.wrong(0, "times"))?;
    let (per_day, starts) = (DAY_NS / unit_ns, times_of_day(call, 1, unit_ns)?);
    ensure!(starts.is_sorted_by(|a, b| a < b), "timeOffset must be increasing");
    // An integer counts in the unit of the offsets.
    let offset_unit_ns = temporal::unit_ns(call.arg(1).ty()).filter(|_| call.arg(2).ty() != Type::Duration);
    let width_ns = i128::from(width_argument(call, 2, ty)?) * i128::from(offset_unit_ns.unwrap_or(unit_ns));
    let width = i64::try_from(width_ns / i128::from(unit_ns)).ok().filter(|_| width_ns % i128::from(unit_ns) == 0);
    let width = width.ok_or_else(|| invalid!("n is not a whole number of the unit of {ty}"))?;
    let ends = call.optional(3, |call, at| times_of_day(call, at, unit_ns))?;
    ensure!(ends.as_ref().is_none_or(|ends| ends.len() == starts.len()), "timeEnd must be as long as timeOffset");
    ensure!(ends.is_some() || !merges, "mergeSessionEnd needs timeEnd");
    let ends = ends.filter(|_| merges).unwrap_or_default();
    let bar_start = |value: i64| {
        let time = value.rem_euclid(per_day);
        // A time before the first session belongs to the last one of the day before.
        let session = starts.partition_point(|start| *start <= time).checked_sub(1).unwrap_or(starts.len() - 1);
        let elapsed = (time - starts[session]).rem_euclid(per_day);
        let is_merged = elapsed > 0 && elapsed % width == 0 && ends.get(session) == Some(&time);
        temporal::step(ty, value, if is_merged { -width } else { -(elapsed % width) })
    };
    shape::map(call.take(0), Type::is_temporal, &|times| lanes::map_ints(times, ty, bar_start))
}

fn session_window(call: &mut Call) -> Result<Value> {
    let values = call.vector(0)?;
    let gap = width_argument(call, 1, values.ty())?;
    let (mut start, mut latest) = (NULL_INT, NULL_INT);
    let starts = values
        .ints()?
        .iter()
        .map(|&value| {
            if value > latest {
                if latest == NULL_INT || value.abs_diff(latest) >= gap as u64 {
                    start = value;
                }
                latest = value;
            }
            start
        })
        .collect();
    Ok(Vector::from_ints(if values.ty().is_counted() { values.ty() } else { Type::Long }, starts).into())
}
