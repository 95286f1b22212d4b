//! Moving averages and indicators as TA-Lib has them: leading nulls are no part of any window.

use std::collections::VecDeque;

use tickwell_script_value::{Call, NULL_REAL, Result, Type, Value, Vector, bail, ensure};

use crate::forms::{NUMERIC, along, flat};
use crate::input::{any_null, blank, positions};
use crate::kernel::{Ema, Mean, Queue, Trend};
use crate::live::{Catalog, Walk};
use crate::stat::Stat;
use crate::window::{Window, positive};

type Average = fn(&Vector, usize, Walk) -> Result<Vector>;

/// By their number as `maType`, which for 7 is the missing MAMA.
const AVERAGES: [(i64, &str, Average); 8] = [
    (0, "sma", |x, window, walk| windowed(&Stat::Mean, x, window, walk)),
    (1, "ema", |x, window, walk| cascade(x, window, [1.0], walk)),
    (2, "wma", |x, window, walk| windowed(&Stat::Trend(Trend::WeightedMean), x, window, walk)),
    (3, "dema", |x, window, walk| cascade(x, window, [2.0, -1.0], walk)),
    (4, "tema", |x, window, walk| cascade(x, window, [3.0, -3.0, 1.0], walk)),
    (5, "trima", |x, window, walk| {
        windowed(&Stat::Mean, &windowed(&Stat::Mean, x, window / 2 + 1, walk)?, window.div_ceil(2), walk)
    }),
    (6, "kama", kama),
    (8, "t3", |x, window, walk| t3(x, window, 1.0, walk)),
];

pub(crate) fn register(catalog: &mut Catalog) {
    for (_, name, average) in AVERAGES.into_iter().filter(|(_, name, _)| !["ema", "t3"].contains(name)) {
        catalog
            .add(&format!("{name}(X, window)"), move |call, walk| apply(call, &|x, window| average(x, window, walk)));
    }
    catalog.add("ema(X, window, [warmup=false])", ema);
    catalog.add("t3(X, window, [vfactor=1.0])", |call, walk| {
        let factor = call.optional(2, Call::real)?.unwrap_or(1.0);
        ensure!((0.0..=1.0).contains(&factor), "vfactor must be from 0 to 1, not {factor}");
        apply(call, &|x, window| t3(x, window, factor, walk))
    });
    catalog.add("ma(X, window, maType)", |call, walk| {
        let found = AVERAGES.iter().find(|(number, ..)| call.int(2).is_ok_and(|wanted| wanted == *number));
        let average = found.ok_or_else(|| call.wrong(2, "from 0 to 6, or 8"))?.2;
        apply(call, &|x, window| average(x, window, walk))
    });
    catalog.add("wilder(X, window)", |call, walk| {
        apply(call, &|x, window| smoothed(x, window, 1.0 / window as f64, walk))
    });
    catalog.add("gema(X, window, alpha)", |call, walk| {
        let alpha = call.real(2)?;
        ensure!(alpha > 0.0 && alpha < 1.0, "alpha must be between 0 and 1, not {alpha}");
        apply(call, &|x, window| smoothed(x, window, alpha, walk))
    });
    catalog.add_several("linearTimeTrend(X, window)", |call, walk| {
        let part = |trend| apply(call, &|x, window| windowed(&Stat::Trend(trend), x, window, walk));
        Ok(Value::tuple([part(Trend::Intercept)?, part(Trend::Slope)?]))
    });
    catalog.add("trueRange(high, low, close)", true_range);
    catalog.library.add("talib(func, args...)", talib).sequence();
    catalog.add_several("talibNull(args...)", talib_null);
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

/// The rows before a window that starts after the leading nulls is full.
fn unfilled(columns: &[Vector], window: usize, walk: Walk) -> Vec<usize> {
    let Walk::Live(pass) = walk else {
        return (0..columns[0].len().min(leading_nulls(columns) + window - 1)).collect();
    };
    let unfilled = pass.scan(0usize, any_null(columns).into_iter(), |count, null| {
        *count += usize::from(*count > 0 || !null);
        *count < window
    });
    positions(&unfilled).collect()
}

fn windowed(stat: &Stat, x: &Vector, window: usize, walk: Walk) -> Result<Vector> {
    let columns = std::slice::from_ref(x);
    blank(stat.compute(columns, walk.moving(&Window::Rows(window)))?, unfilled(columns, window, walk))
}

fn smoothed(x: &Vector, window: usize, alpha: f64, walk: Walk) -> Result<Vector> {
    Ok(Vector::new(Type::Double, walk.scan(Ema::new(window, alpha), x.reals()?.iter(), |ema, x| ema.add(*x))))
}

/// The exponential average, its own average and so on, each times its weight.
fn cascade<const N: usize>(x: &Vector, window: usize, weights: [f64; N], walk: Walk) -> Result<Vector> {
    let stages = [Ema::new(window, 2.0 / (window as f64 + 1.0)); N];
    Ok(Vector::from_reals(walk.scan(stages, x.reals()?.iter(), |stages, x| {
        let (last, sum) = stages.iter_mut().zip(weights).fold((*x, 0.0), |(x, sum), (stage, weight)| {
            let average = stage.add(x);
            (average, sum + weight * average)
        });
        if last == NULL_REAL { last } else { sum }
    })))
}

fn ema(call: &mut Call, walk: Walk) -> Result<Value> {
    if !call.flag(2, false)? {
        return apply(call, &|x, window| cascade(x, window, [1.0], walk));
    }
    // Until the window is full, the rows so far stand for it.
    apply(call, &|x, window| {
        Ok(Vector::from_reals(walk.scan((0usize, NULL_REAL), x.reals()?.iter(), |(seen, average), x| {
            if *x != NULL_REAL {
                *average = if *seen == 0 { *x } else { *average + 2.0 / (*seen as f64 + 1.0) * (x - *average) };
                *seen = window.min(*seen + 1);
            }
            *average
        })))
    })
}

fn t3(x: &Vector, window: usize, factor: f64, walk: Walk) -> Result<Vector> {
    // The cube of the operator (1 + factor) E - factor E^2, where E takes the exponential average.
    let (a, b) = (1.0 + factor, -factor);
    cascade(x, window, [0.0, 0.0, a * a * a, 3.0 * a * a * b, 3.0 * a * b * b, b * b * b], walk)
}

/// Kaufman's average follows as fast as an average of 2 rows on a straight path, and of 30 on one that gets nowhere.
fn kama(x: &Vector, window: usize, walk: Walk) -> Result<Vector> {
    const FAST: f64 = 2.0 / 3.0;
    const SLOW: f64 = 2.0 / 31.0;
    let initial = (VecDeque::<f64>::new(), Queue::new(Mean), NULL_REAL);
    Ok(Vector::from_reals(walk.scan(initial, x.reals()?.iter(), |(path, steps, average), x| {
        if *x == NULL_REAL {
            return if path.len() > window { *average } else { NULL_REAL };
        }
        if steps.len() == window {
            steps.remove();
        }
        steps.add(path.back().map_or(NULL_REAL, |last| (x - last).abs()));
        path.push_back(*x);
        path.drain(..path.len().saturating_sub(window + 1));
        if path.len() <= window {
            *average = *x;
            return NULL_REAL;
        }
        let (progress, distance) = ((x - path[0]).abs(), steps.result() * window as f64);
        let efficiency = if progress < distance { progress / distance } else { 1.0 };
        *average += (efficiency * (FAST - SLOW) + SLOW).powi(2) * (x - *average);
        *average
    })))
}

fn true_range(call: &mut Call, walk: Walk) -> Result<Value> {
    along(call.args, NUMERIC, &mut |columns| {
        let (high, low, close) = (columns[0].reals()?, columns[1].reals()?, columns[2].reals()?);
        let rows = high.iter().zip(low.iter()).zip(close.iter());
        Ok(Vector::from_reals(walk.scan(NULL_REAL, rows, |last_close, ((high, low), close)| {
            let close = std::mem::replace(last_close, *close);
            let range = (high - low).abs().max((high - close).abs()).max((low - close).abs());
            if [*high, *low, close].contains(&NULL_REAL) { NULL_REAL } else { range }
        })))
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

fn talib_null(call: &mut Call, walk: Walk) -> Result<Value> {
    let columns = call.args.iter().map(flat).collect::<Result<Vec<_>>>()?;
    let Some(len) = columns.first().map(Vector::len) else { bail!("expected at least one vector") };
    columns.iter().try_for_each(|column| column.check_len(len))?;
    let skipped = unfilled(&columns, 1, walk);
    let blanked = columns.into_iter().map(|column| blank(column, skipped.iter().copied()).map(Value::from));
    Ok(Value::tuple(blanked.collect::<Result<Vec<_>>>()?))
}
