//! Moving averages and indicators as TA-Lib has them: leading nulls are no part of any window.

use tickwell_script_value::{Call, Library, NULL_REAL, Result, Type, Value, Vector, bail, ensure};

use crate::forms::{NUMERIC, along, flat};
use crate::input::{any_null, blank};
use crate::kernel::{Ema, Mean, Queue, Trend};
use crate::over::Over;
use crate::stat::Stat;
use crate::window::{Window, positive};

type Average = fn(&Vector, usize) -> Result<Vector>;

/// By their number as `maType`, which for 7 is the missing MAMA.
const AVERAGES: [(i64, &str, Average); 8] = [
    (0, "sma", |x, window| windowed(&Stat::Mean, x, window)),
    (1, "ema", |x, window| cascade(x, window, &[1.0])),
    (2, "wma", |x, window| windowed(&Stat::Trend(Trend::WeightedMean), x, window)),
    (3, "dema", |x, window| cascade(x, window, &[2.0, -1.0])),
    (4, "tema", |x, window| cascade(x, window, &[3.0, -3.0, 1.0])),
    (5, "trima", |x, window| windowed(&Stat::Mean, &windowed(&Stat::Mean, x, window / 2 + 1)?, window.div_ceil(2))),
    (6, "kama", kama),
    (8, "t3", |x, window| t3(x, window, 1.0)),
];

pub(crate) fn register(library: &mut Library) {
    for (_, name, average) in AVERAGES.into_iter().filter(|(_, name, _)| !["ema", "t3"].contains(name)) {
        library.add(&format!("{name}(X, window)"), move |call| apply(call, &average)).sequence();
    }
    library.add("ema(X, window, [warmup=false])", ema).sequence();
    library
        .add("t3(X, window, [vfactor=1.0])", |call| {
            let factor = call.optional(2, Call::real)?.unwrap_or(1.0);
            ensure!((0.0..=1.0).contains(&factor), "vfactor must be from 0 to 1, not {factor}");
            apply(call, &|x, window| t3(x, window, factor))
        })
        .sequence();
    library
        .add("ma(X, window, maType)", |call| {
            let found = AVERAGES.iter().find(|(number, ..)| call.int(2).is_ok_and(|wanted| wanted == *number));
            apply(call, &found.ok_or_else(|| call.wrong(2, "from 0 to 6, or 8"))?.2)
        })
        .sequence();
    library
        .add("wilder(X, window)", |call| apply(call, &|x, window| smoothed(x, window, 1.0 / window as f64)))
        .sequence();
    library
        .add("gema(X, window, alpha)", |call| {
            let alpha = call.real(2)?;
            ensure!(alpha > 0.0 && alpha < 1.0, "alpha must be between 0 and 1, not {alpha}");
            apply(call, &|x, window| smoothed(x, window, alpha))
        })
        .sequence();
    library
        .add("linearTimeTrend(X, window)", |call| {
            let part = |trend| apply(call, &|x, window| windowed(&Stat::Trend(trend), x, window));
            Ok(Value::tuple([part(Trend::Intercept)?, part(Trend::Slope)?]))
        })
        .sequence();
    library.add("trueRange(high, low, close)", true_range).sequence();
    library.add("talib(func, args...)", talib).sequence();
    library.add("talibNull(args...)", talib_null).sequence();
}

fn apply(call: &Call, average: &dyn Fn(&Vector, usize) -> Result<Vector>) -> Result<Value> {
    let window = positive(call, 1)?;
    along(&call.args[..1], NUMERIC, &mut |columns| average(&columns[0], window))
}

/// The rows before the first in which no column is null.
fn leading_nulls(columns: &[Vector]) -> usize {
    let len = columns[0].len();
    (0..len).find(|row| columns.iter().all(|column| !column.is_null(*row))).unwrap_or(len)
}

fn windowed(stat: &Stat, x: &Vector, window: usize) -> Result<Vector> {
    let columns = std::slice::from_ref(x);
    blank(
        stat.compute(columns, Over::Moving(&Window::Rows(window)))?,
        0..x.len().min(leading_nulls(columns) + window - 1),
    )
}

fn smoothed(x: &Vector, window: usize, alpha: f64) -> Result<Vector> {
    let mut ema = Ema::new(window, alpha);
    Ok(Vector::new(Type::Double, x.reals()?.iter().map(|x| ema.add(*x)).collect()))
}

/// The exponential average, its own average and so on, each times its weight.
fn cascade(x: &Vector, window: usize, weights: &[f64]) -> Result<Vector> {
    let mut stages = vec![Ema::new(window, 2.0 / (window as f64 + 1.0)); weights.len()];
    let step = |x: &f64| {
        let (last, sum) = stages.iter_mut().zip(weights).fold((*x, 0.0), |(x, sum), (stage, weight)| {
            let average = stage.add(x);
            (average, sum + weight * average)
        });
        if last == NULL_REAL { last } else { sum }
    };
    Ok(Vector::from_reals(x.reals()?.iter().map(step).collect()))
}

fn ema(call: &mut Call) -> Result<Value> {
    if !call.flag(2, false)? {
        return apply(call, &|x, window| cascade(x, window, &[1.0]));
    }
    apply(call, &|x, window| {
        // Until the window is full, the rows so far stand for it.
        let (mut seen, mut average) = (0, NULL_REAL);
        let step = |x: &f64| {
            if *x != NULL_REAL {
                average = if seen == 0 { *x } else { average + 2.0 / (seen as f64 + 1.0) * (x - average) };
                seen = window.min(seen + 1);
            }
            average
        };
        Ok(Vector::from_reals(x.reals()?.iter().map(step).collect()))
    })
}

fn t3(x: &Vector, window: usize, factor: f64) -> Result<Vector> {
    // The cube of the operator (1 + factor) E - factor E^2, where E takes the exponential average.
    let (a, b) = (1.0 + factor, -factor);
    cascade(x, window, &[0.0, 0.0, a * a * a, 3.0 * a * a * b, 3.0 * a * b * b, b * b * b])
}

/// Kaufman's average follows as fast as an average of 2 rows on a straight path, and of 30 on one that gets nowhere.
fn kama(x: &Vector, window: usize) -> Result<Vector> {
    const FAST: f64 = 2.0 / 3.0;
    const SLOW: f64 = 2.0 / 31.0;
    let values = x.reals()?;
    let (mut path, mut steps, mut average) = (Vec::new(), Queue::new(Mean), NULL_REAL);
    let step = |x: &f64| {
        if *x == NULL_REAL {
            return if path.len() > window { average } else { NULL_REAL };
        }
        if steps.len() == window {
            steps.remove();
        }
        steps.add(path.last().map_or(NULL_REAL, |last: &f64| (x - last).abs()));
        path.push(*x);
        let Some(start) = path.len().checked_sub(window + 1) else {
            average = *x;
            return NULL_REAL;
        };
        let (progress, distance) = ((x - path[start]).abs(), steps.result() * window as f64);
        let efficiency = if progress < distance { progress / distance } else { 1.0 };
        average += (efficiency * (FAST - SLOW) + SLOW).powi(2) * (x - average);
        average
    };
    Ok(Vector::from_reals(values.iter().map(step).collect()))
}

fn true_range(call: &mut Call) -> Result<Value> {
    along(call.args, NUMERIC, &mut |columns| {
        let (high, low, close) = (columns[0].reals()?, columns[1].reals()?, columns[2].reals()?);
        let ranges =
            high.iter().zip(low.iter()).zip([NULL_REAL].iter().chain(close.iter())).map(|((high, low), close)| {
                let range = (high - low).abs().max((high - close).abs()).max((low - close).abs());
                if [high, low, close].contains(&&NULL_REAL) { NULL_REAL } else { range }
            });
        Ok(Vector::from_reals(ranges.collect()))
    })
}

/// Calls a function on its series without their leading nulls. Its result is null until its window is full.
fn talib(call: &mut Call) -> Result<Value> {
    let (function, args) = (call.function(0)?, call.rest(1).to_vec());
    let named = |name: &str| function.params().iter().position(|param| param.name == name);
    let argument = |name: &str| named(name).and_then(|at| args.get(at)).filter(|value| !value.is_void());
    let unfilled = argument("window").filter(|_| argument("minPeriods").is_none()).and_then(Value::as_int);
    let unfilled = unfilled.and_then(|window| usize::try_from(window - 1).ok()).unwrap_or(0);
    let is_series = |at: &usize| {
        matches!(args[*at], Value::Vector(_) | Value::Matrix(_) | Value::Table(_)) && Some(*at) != named("window")
    };
    let places: Vec<usize> = (0..args.len()).filter(is_series).collect();
    ensure!(!places.is_empty(), "one of the function's arguments must be a vector, a matrix or a table");
    let mut trimmed = |columns: &[Vector]| {
        let (skipped, len, mut args) = (leading_nulls(columns), columns[0].len(), args.clone());
        places.iter().zip(columns).for_each(|(at, column)| args[*at] = column.slice(skipped..len).into());
        let padded = |result: &Value| {
            let result = result.to_vector()?;
            ensure!(result.len() == len - skipped, "the function must give a value for each row");
            let result = Vector::concat(&[Vector::nulls(result.declared(), skipped)?, result])?;
            blank(result, skipped..len.min(skipped.saturating_add(unfilled)))
        };
        let result = call.apply(&function, args)?;
        match result.as_tuple() {
            Some(parts) => {
                parts.iter().map(|part| padded(part).map(Value::from)).collect::<Result<_>>().map(Vector::tuple)
            }
            None => padded(&result),
        }
    };
    along(&places.iter().map(|at| args[*at].clone()).collect::<Vec<_>>(), NUMERIC, &mut trimmed)
}

fn talib_null(call: &mut Call) -> Result<Value> {
    let columns = call.args.iter().map(flat).collect::<Result<Vec<_>>>()?;
    let Some(len) = columns.first().map(Vector::len) else { bail!("expected at least one vector") };
    columns.iter().try_for_each(|column| column.check_len(len))?;
    let skipped = any_null(&columns).iter().take_while(|null| **null).count();
    let blanked = columns.into_iter().map(|column| blank(column, 0..skipped).map(Value::from));
    Ok(Value::tuple(blanked.collect::<Result<Vec<_>>>()?))
}
