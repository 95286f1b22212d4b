//! Highs, lows and turning points.

use tickwell_script_value::{Call, NULL_INT, NULL_REAL, Result, Type, Value, Vector, ensure, sort};

use crate::forms::{NUMERIC, along, flat};
use crate::kernel::{Queue, Sum};
use crate::live::{Catalog, Walk};
use crate::stat::Stat;

pub(super) fn register(catalog: &mut Catalog) {
    for (name, below) in [("topRange(X)", true), ("lowRange(X)", false)] {
        catalog.add(name, move |call, walk| {
            along(call.args, NUMERIC, &mut |columns| Stat::Range { below }.compute(columns, walk.running()))
        });
    }
    catalog.add("sumbars(X, Y)", sum_bars);
    let library = &mut *catalog.library;
    library.add("isPeak(X, [strict=true])", |call| is_turn(call, true)).sequence();
    library.add("isValley(X, [strict=true])", |call| is_turn(call, false)).sequence();
    library.add("zigzag(HL, [change=10], [percent=true], [retrace=false], [lastExtreme=true])", zigzag).sequence();
}

fn is_turn(call: &Call, peak: bool) -> Result<Value> {
    let strict = call.flag(1, true)?;
    along(&call.args[..1], NUMERIC, &mut |columns| {
        let keys = sort::ordinals(&columns[0])?;
        let beats = |own: i64, other: Option<&i64>| {
            other.is_some_and(|other| {
                own.min(*other) != NULL_INT && if own == *other { !strict } else { (own > *other) == peak }
            })
        };
        let turns =
            |(row, key): (usize, &i64)| beats(*key, keys.get(row.wrapping_sub(1))) && beats(*key, keys.get(row + 1));
        Ok(Vector::from_bools(keys.iter().enumerate().map(turns)))
    })
}

fn zigzag(call: &mut Call) -> Result<Value> {
    let (highs, lows) = match call.arg(0) {
        Value::Matrix(matrix) => {
            ensure!(
                matrix.columns() == 2,
                "a matrix must have 2 columns, the highs and the lows, not {}",
                matrix.columns()
            );
            (matrix.column(0), matrix.column(1))
        }
        other => (flat(other)?, flat(other)?),
    };
    let (change, percent) = (call.optional(1, Call::real)?.unwrap_or(10.0), call.flag(2, true)?);
    ensure!(change >= 0.0, "change must not be negative");
    let (retrace, last_extreme) = (call.flag(3, false)?, call.flag(4, true)?);
    let (highs, lows) = (highs.reals()?, lows.reals()?);
    let mut points = vec![NULL_REAL; highs.len()];
    let mut rows = (0..highs.len()).filter(|row| highs[*row] != NULL_REAL && lows[*row] != NULL_REAL).peekable();
    let middle = |row: usize| (row, highs[row].midpoint(lows[row]));
    let Some(mut turn) = rows.next().map(middle) else { return Ok(Vector::from_reals(points).into()) };
    // The furthest point since the last turn, which becomes the next turn once the series has come back far enough.
    let mut extreme = rows.peek().copied().map_or(turn, middle);
    let mut direction = if extreme.1 >= turn.1 { 1.0 } else { -1.0 };
    for row in rows {
        let (ahead, behind) = if direction > 0.0 { (highs[row], lows[row]) } else { (lows[row], highs[row]) };
        if direction * (ahead - extreme.1) > 0.0 || (ahead == extreme.1 && last_extreme) {
            extreme = (row, ahead);
        }
        let needed =
            if percent { change / 100.0 * if retrace { extreme.1 - turn.1 } else { extreme.1 }.abs() } else { change };
        let fallback = direction * (extreme.1 - behind);
        if fallback > 0.0 && fallback >= needed {
            points[turn.0] = turn.1;
            (turn, extreme, direction) = (extreme, (row, behind), -direction);
        }
    }
    (points[turn.0], points[extreme.0]) = (turn.1, extreme.1);
    Ok(Vector::from_reals(points).into())
}

/// For each row, how many rows back from it first add up to the threshold. Columns may each have their own.
fn sum_bars(call: &mut Call, walk: Walk) -> Result<Value> {
    let thresholds = call.vector(1)?.nans()?;
    let width = match call.arg(0) {
        Value::Matrix(matrix) => matrix.columns(),
        Value::Table(table) => table.layout()?.columns().iter().filter(|column| column.ty().is_numeric()).count(),
        _ => 1,
    };
    let valid = [1, width].contains(&thresholds.len()) && thresholds.iter().all(|threshold| !threshold.is_nan());
    ensure!(valid, "Y must be a number, or one for each numeric column");
    let mut thresholds = thresholds.iter().cycle();
    along(&call.args[..1], NUMERIC, &mut |columns| {
        let (values, threshold) = (columns[0].reals()?, thresholds.next().copied().unwrap_or_default());
        ensure!(values.iter().all(|x| *x >= 0.0 || *x == NULL_REAL), "X must not be negative");
        Ok(Vector::new(Type::Int, bars_to_reach(&values, threshold, walk)))
    })
}

fn bars_to_reach(values: &[f64], threshold: f64, walk: Walk) -> Vec<i32> {
    // The queue leaves out the window's oldest row, which can go once the others reach the threshold without it.
    let total = |rest: &Queue<Sum<f64>>| rest.result().max(0.0);
    walk.scan((Queue::new(Sum::default()), None, false), values.iter(), |(rest, first, moved), x| {
        if first.is_some() {
            rest.add(*x);
        }
        let first = *first.get_or_insert(x.max(0.0));
        while !rest.is_empty() && total(rest) >= threshold {
            rest.remove();
            *moved = true;
        }
        if *moved || total(rest) + first >= threshold { rest.len() as i32 + 1 } else { 0 }
    })
}
