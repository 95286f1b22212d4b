//! Shifting a series, and comparing it with itself shifted.

use tickwell_script_value::shape::{Applies, EVERY_COLUMN, map_columns};
use tickwell_script_value::{
    Call, NO_ROW, NULL_INT, Number, Result, Type, Value, Vector, decimal, ensure, invalid, lanes, parallel, sort,
    with_numbers,
};

use crate::forms::{NUMERIC, along};
use crate::input::Input;
use crate::live::{self, Catalog, Pass, Walk};
use crate::window::{Lookback, index_of};

pub(super) fn register(catalog: &mut Catalog) {
    catalog.add("prev(X)", |call, walk| shift(call.arg(0), 1, walk));
    catalog.library.add("next(X)", |call| shift(call.arg(0), -1, Walk::Whole)).sequence();
    catalog.add("move(X, steps)", |call, walk| {
        if call.arg(1).ty() != Type::Duration {
            return shift(call.arg(0), call.int(1)?, walk);
        }
        let times =
            index_of(call.arg(0)).ok_or_else(|| invalid!("a duration needs an indexed series or an indexed matrix"))?;
        shift_by_time(call, &times, 0, 1, walk)
    });
    catalog.add("tmove(T, X, window)", |call, walk| shift_by_time(call, &call.vector(0)?, 1, 2, walk));
    catalog.add("deltas(X, [n=1])", |call, walk| {
        against_earlier(call, |ty| ty.is_numeric() || ty.is_temporal(), subtract, walk)
    });
    catalog.add("ratios(X)", |call, walk| {
        against_earlier(call, NUMERIC, |x, steps, walk| with_earlier(x, steps, |a, b| a / b, walk), walk)
    });
    catalog.add("percentChange(X, [n=1])", |call, walk| {
        against_earlier(call, NUMERIC, |x, steps, walk| with_earlier(x, steps, |a, b| a / b - 1.0, walk), walk)
    });
    catalog.library.add("prevState(X)", |call| neighbouring_state(call, false)).sequence();
    catalog.library.add("nextState(X)", |call| neighbouring_state(call, true)).sequence();
    catalog.library.add("valueChanged(X, [mode='prev'])", changed).sequence();
}

/// Writes the shifted values from the row `start` on.
fn shift_into<N: Number>(values: &[N], steps: i64, start: usize, out: &mut [N]) {
    let first = (start as i64).saturating_sub(steps);
    let (skipped, first) = if first < 0 { (first.unsigned_abs() as usize, 0) } else { (0, first as usize) };
    let (blank, out) = out.split_at_mut(skipped.min(out.len()));
    let from = values.get(first..).unwrap_or_default();
    let (copied, past) = out.split_at_mut(from.len().min(out.len()));
    copied.copy_from_slice(&from[..copied.len()]);
    blank.fill(N::NULL);
    past.fill(N::NULL);
}

fn shifted(vector: &Vector, steps: i64, walk: Walk) -> Result<Vector> {
    if let Walk::Live(pass) = walk {
        return live::shifted(pass, vector, steps);
    }
    let source = |row: usize| u32::try_from((row as i64).saturating_sub(steps)).unwrap_or(NO_ROW);
    Ok(with_numbers!(vector.data(),
        values => Vector::new(vector.ty(), parallel::fill(vector.len(), &|at, out| shift_into(values, steps, at, out))),
        _ => vector.take(&(0..vector.len()).map(source).collect::<Vec<_>>())))
}

/// Applies `f` to each column as it is, so that the items of a tuple and the rows of an array vector move whole.
fn rearrange(value: &Value, f: &dyn Fn(&Vector) -> Result<Vector>) -> Result<Value> {
    match value {
        Value::Vector(vector) => f(vector).map(Value::from),
        Value::Table(table) => map_columns(&table.frame()?, EVERY_COLUMN, &mut |_, column| f(&column)).map(Value::from),
        other => along(std::slice::from_ref(other), EVERY_COLUMN, &mut |columns| f(&columns[0])),
    }
}

fn shift(value: &Value, steps: i64, walk: Walk) -> Result<Value> {
    rearrange(value, &|column| shifted(column, steps, walk))
}

fn shift_by_time(call: &mut Call, times: &Vector, data: usize, distance: usize, walk: Walk) -> Result<Value> {
    let back = Lookback::new(call, times, distance, walk)?;
    if let Walk::Live(pass) = walk {
        return shift_live_by_time(pass, &back, [call.vector(data)?, times.clone()]).map(Value::from);
    }
    let sources: Vec<u32> = back.passed().map(|rows| (rows as u32).wrapping_sub(1)).collect();
    rearrange(call.arg(data), &|column| column.check_len(sources.len()).map(|()| column.take(&sources)))
}

fn shift_live_by_time(pass: &Pass, back: &Lookback, [values, times]: [Vector; 2]) -> Result<Vector> {
    ensure!(back.is_forward(), "window must be positive: a stream cannot look at later rows");
    let (slack, mut sources) = (back.slack(times.ty()), Vec::with_capacity(pass.len()));
    let pool = pass.tails(&[values, Vector::new(Type::Long, times.ints()?.into_owned())], |tail, at, pool| {
        let (times, (edge, _)) = (pool[1].as_slice::<i64>().unwrap_or_default(), back.edge(at));
        while tail.held.get(1).is_some_and(|held| times[held.row as usize] <= edge.saturating_sub(slack)) {
            tail.held.pop_front();
        }
        let passed = tail.held.partition_point(|held| times[held.row as usize] <= edge);
        sources.push(passed.checked_sub(1).map_or(NO_ROW, |last| tail.held[last].row));
        Ok(())
    })?;
    Ok(pool[0].take(&sources))
}

type Comparison = fn(&Vector, i64, Walk) -> Result<Vector>;

fn against_earlier(call: &Call, applies: Applies, f: Comparison, walk: Walk) -> Result<Value> {
    let steps = call.optional(1, Call::int)?.unwrap_or(1);
    along(&call.args[..1], applies, &mut |columns| f(&columns[0], steps, walk))
}

/// `f` of each double and the one `steps` before it, in one pass.
fn with_earlier(x: &Vector, steps: i64, f: impl Fn(f64, f64) -> f64 + Sync, walk: Walk) -> Result<Vector> {
    if let Walk::Live(_) = walk {
        return lanes::zip_reals(x.clone(), shifted(x, steps, walk)?, f);
    }
    let values = x.reals()?;
    let fill = |start: usize, out: &mut [f64]| {
        shift_into(&values, steps, start, out);
        for (out, x) in out.iter_mut().zip(&values[start..]) {
            let result = f64::from_real(f(*x, *out));
            *out = if (*x == f64::NULL) | (*out == f64::NULL) { f64::NULL } else { result };
        }
    };
    Ok(Vector::new(Type::Double, parallel::fill(values.len(), &fill)))
}

fn subtract(x: &Vector, steps: i64, walk: Walk) -> Result<Vector> {
    match x.ty() {
        ty if ty.is_counted() => {
            let ty = if ty.width() == Some(8) { Type::Long } else { Type::Int };
            lanes::zip_ints(x.clone(), shifted(x, steps, walk)?, ty, |a, b| {
                if a == NULL_INT || b == NULL_INT { NULL_INT } else { a.wrapping_sub(b) }
            })
        }
        ty if ty.is_decimal() => {
            let (columns, mut first, mut second) = ([x.clone(), shifted(x, steps, walk)?], Vec::new(), Vec::new());
            let rows = 0..columns[0].len();
            let pairs =
                i128::read(&columns, rows.clone(), &mut first).iter().zip(i128::read(&columns[1..], rows, &mut second));
            let digits = pairs.map(|(a, b)| if i128::MIN == *a.min(b) { Some(i128::MIN) } else { a.checked_sub(*b) });
            let digits = digits.collect::<Option<Vec<_>>>().ok_or_else(|| decimal::overflow(ty))?;
            Vector::new(Type::Decimal128(ty.scale()), digits).cast(ty)
        }
        ty => with_earlier(x, steps, |a, b| a - b, walk)?.cast(if ty == Type::Float { ty } else { Type::Double }),
    }
}

/// The nearest value beyond each run of equal values. A null ends a run.
fn neighbouring_state(call: &Call, forward: bool) -> Result<Value> {
    along(call.args, EVERY_COLUMN, &mut |columns| {
        let keys = sort::ordinals(&columns[0])?;
        let (mut sources, mut state, mut last_valid, mut last_key) =
            (vec![NO_ROW; keys.len()], NO_ROW, NO_ROW, NULL_INT);
        for row in (0..keys.len()).map(|at| if forward { keys.len() - 1 - at } else { at }) {
            if keys[row] != last_key {
                (state, last_key) = (last_valid, keys[row]);
            }
            if keys[row] != NULL_INT {
                last_valid = row as u32;
            }
            sources[row] = state;
        }
        Ok(columns[0].take(&sources))
    })
}

fn changed(call: &mut Call) -> Result<Value> {
    let mode = call.choice(1, &["prev", "next", "either", "both"])?;
    let of_value = |value: &Value| {
        along(std::slice::from_ref(value), EVERY_COLUMN, &mut |columns| {
            let keys = sort::ordinals(&columns[0])?;
            let differs = |row: usize, other: usize| keys.get(other).is_some_and(|key| *key != keys[row]);
            let sides = (0..keys.len()).map(|row| (differs(row, row.wrapping_sub(1)), differs(row, row + 1)));
            Ok(Vector::from_bools(sides.map(|(before, after)| match mode {
                "prev" => before,
                "next" => after,
                "either" => before || after,
                _ => before && after,
            })))
        })
    };
    match call.arg(0).as_tuple().filter(|items| items.iter().any(|item| item.as_vector().is_some())) {
        Some(items) => items.iter().map(of_value).collect::<Result<Vec<_>>>().map(Value::tuple),
        None => of_value(call.arg(0)),
    }
}
