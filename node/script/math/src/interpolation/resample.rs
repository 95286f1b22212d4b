//! Interpolating a time series at the regular times of a resampling rule.

use super::cubic::{self, End};
use super::newton;
use crate::input::{Arguments, Domain, require_same_len};
use crate::numeric::local::{Points, robust_weights};
use crate::numeric::moved;
use crate::temporal::{self, DAY_NS};
use crate::{Call, Library, Result, Type, Value, Vector, admit, bail, check, ensure, output};

/// The units of the rules whose step is a fixed time, in nanoseconds.
const FIXED_UNITS: [(&str, i64); 7] = [
    ("D", DAY_NS),
    ("H", DAY_NS / 24),
    ("min", 60_000_000_000),
    ("S", 1_000_000_000),
    ("L", 1_000_000),
    ("U", 1_000),
    ("N", 1),
];

type Curve = Box<dyn Fn(f64) -> f64>;
type Fit = fn(&Call, Vec<f64>, Vec<f64>) -> Result<Curve>;

pub fn register(library: &mut Library) {
    let fits: [(&str, &str, Fit); 4] = [
        ("spline", "", |_, x, y| Ok(natural_spline(x, &y))),
        ("neville", "", polynomial),
        ("dividedDifference", "", polynomial),
        ("loess", ", [bandwidth=0.3], [robustnessIter=4], [accuracy=1e-12]", loess),
    ];
    for (name, more, fit) in fits {
        let signature =
            format!("{name}(X, Y, resampleRule, [closed='left'], [origin='start_day'], [outputX=false]{more})");
        library.add(&signature, move |call| resample(call, fit));
    }
}

fn natural_spline(x: Vec<f64>, y: &[f64]) -> Curve {
    let pieces = cubic::pieces(&x, y, &cubic::spline_slopes(&x, y, [End::Natural; 2]));
    Box::new(move |point| cubic::evaluate(&x, &pieces, point))
}

fn polynomial(_: &Call, x: Vec<f64>, y: Vec<f64>) -> Result<Curve> {
    let coefficients = newton::coefficients(&x, &y)?;
    Ok(Box::new(move |point| newton::evaluate(&x, &coefficients, point, 0)))
}

/// A spline through the points after robust local lines have smoothed them.
fn loess(call: &Call, x: Vec<f64>, y: Vec<f64>) -> Result<Curve> {
    let window = (call.number_or(6, Domain::Share, 0.3)? * x.len() as f64) as usize;
    ensure!(window >= 2, "bandwidth must cover at least 2 of the {} points", x.len());
    let (accuracy, mut trust, mut smooth) =
        (call.number_or(8, Domain::Positive, 1e-12)?, vec![1.0; x.len()], Vec::new());
    for _ in 0..=call.count_or(7, 4)? {
        let points = Points { x: &x, y: &y, trust: &trust };
        let fit = |at: usize| check().map(|()| points.fit(x[at], window, 1).unwrap_or(y[at]));
        smooth = (0..x.len()).map(fit).collect::<Result<_>>()?;
        let (typical, weights) = robust_weights(&moved(&y, -1.0, &smooth));
        if typical < accuracy {
            break;
        }
        trust = weights;
    }
    Ok(natural_spline(x, &smooth))
}

fn resample(call: &mut Call, fit: Fit) -> Result<Value> {
    let (times, y) = (call.vector(0)?, call.finite(1)?);
    ensure!(times.ty().is_temporal() && !times.has_nulls(), "X must be times without nulls");
    let (ty, times) = (times.ty(), times.ints()?);
    require_same_len(times.len(), y.len(), "X and Y")?;
    ensure!(times.len() > 1 && times.is_sorted_by(|a, b| a < b), "X must have at least two values, and rise strictly");
    let (first, last) = (times[0], times[times.len() - 1]);
    let grid = grid(call, ty, first, last)?;
    // Shares of the whole span keep the precision of nanoseconds, and the powers of a polynomial in range.
    let share = |time: &i64| time.abs_diff(first) as f64 / last.abs_diff(first) as f64;
    let curve = fit(call, times.iter().map(share).collect(), y)?;
    let value =
        |time: &i64| check().map(|()| if (first..=last).contains(time) { curve(share(time)) } else { f64::NAN });
    let values = output::reals(grid.iter().map(value).collect::<Result<_>>()?);
    Ok(if call.flag(5, false)? { Value::tuple([Vector::from_ints(ty, grid).into(), values]) } else { values })
}

/// The label of every period from that of the first time to that of the last.
fn grid(call: &mut Call, ty: Type, first: i64, last: i64) -> Result<Vec<i64>> {
    let rule = call.text(2)?;
    let (count, name) = rule.split_at(rule.find(|c: char| !c.is_ascii_digit()).unwrap_or(rule.len()));
    let Some((_, length)) = FIXED_UNITS.iter().find(|(unit, _)| *unit == name) else {
        return calendar_grid(call, ty, first, last);
    };
    let Some(unit) = temporal::unit_ns(ty).map(i128::from) else { bail!("the rule '{rule}' is too fine for {ty}") };
    let length = i128::from(if count.is_empty() { 1 } else { count.parse::<u32>().unwrap_or(0) }) * i128::from(*length);
    ensure!(length > 0 && length % unit == 0, "the rule '{rule}' is not a whole, positive number of the unit of {ty}");
    let (step, day, first, last) = (length / unit, i128::from(DAY_NS) / unit, i128::from(first), i128::from(last));
    let origin = match call.arg(4).as_int() {
        Some(origin) if call.arg(4).ty() == ty => origin.into(),
        Some(_) => return Err(call.wrong(4, "a time of the type of X")),
        None => match call.choice(4, &["start_day", "epoch", "start", "end", "end_day"])? {
            "start_day" => first - first.rem_euclid(day),
            "start" => first,
            "end" => last,
            "end_day" => last - last.rem_euclid(day) + day,
            _ => 0,
        },
    };
    let shift = i128::from(call.choice(3, &["left", "right"])? == "right");
    let [from, to] = [first, last].map(|time| (time - shift - origin).div_euclid(step));
    admit(usize::try_from(2 * (to - from + 1)).unwrap_or(usize::MAX))?;
    Ok((from..=to).map(|period| i64::try_from(origin + period * step).unwrap_or(crate::NULL_INT)).collect())
}

/// Weeks, months and trading days are the time functions' business: every day is mapped to its period's label.
fn calendar_grid(call: &mut Call, ty: Type, first: i64, last: i64) -> Result<Vec<i64>> {
    temporal::check_convertible(ty, Type::Date)?;
    let [from, to] = [first, last].map(|time| temporal::split(ty, time).0);
    admit(to.abs_diff(from) as usize + 1)?;
    let days = Vector::from_ints(Type::Date, (from..=to).collect());
    let args = [days.into(), call.arg(2).clone(), call.arg(3).clone()];
    let labels = call.invoke("transFreq", args)?.to_vector()?;
    let mut grid: Vec<i64> = labels.ints()?.iter().map(|label| temporal::convert(*label, labels.ty(), ty)).collect();
    grid.dedup();
    Ok(grid)
}
