//! Series in which each value depends on those computed before it.

use std::collections::VecDeque;

use tickwell_script_value::{
    Call, Function, NO_ROW, NULL_INT, NULL_REAL, Number, Result, Type, Value, Vector, cancel, ensure, invalid, lanes,
};

use crate::forms::{along_reals, flat, stretched};
use crate::kernel::{Count, Mean, Queue, Statistic, Sum};
use crate::live::{Catalog, Walk};
use crate::stat::Stat;
use crate::window::{Window, positive};

pub(super) fn register(catalog: &mut Catalog) {
    catalog.add("stateMavg(X, window)", state_average);
    catalog.library.add("conditionalIterate(cond, trueValue, falseIterFunc)", conditional).sequence();
    catalog.library.add("stateIterate(X, initial, initialWindow, iterateFunc, combineCoeff)", linear).sequence();
    catalog.add("genericStateIterate(X, initial, window, func)", generic);
    catalog.add("genericTStateIterate(T, X, initial, window, func, [leftClosed=false])", generic_by_time);
    let sum = "dynamicGroupCumsum(cumValue, prevCumValue, membership, prevMembership, groupCount)";
    catalog.add_several(sum, |call, walk| dynamic_groups(call, &call.args[..2], 2, walk));
    let count = "dynamicGroupCumcount(membership, prevMembership, groupCount)";
    catalog.add_several(count, |call, walk| dynamic_groups(call, &[1.into(), 1.into()], 0, walk));
}

fn state_average(call: &mut Call, walk: Walk) -> Result<Value> {
    let width = positive(call, 1)?;
    along_reals(call.arg(0), &|values| {
        // The queue has the results before this row, and its twin counts those that are not null.
        let queues = (Queue::new(Sum::<f64>::default()), Queue::new(Count));
        Ok(walk.scan(queues, values.iter(), |(sum, count), x| {
            let full = sum.len() == width - 1 && count.result() > 0;
            let state = Mean.add((count.result().into(), sum.result()), *x);
            let result = if full { Mean.result(state) } else { *x };
            sum.add(result);
            count.add(result);
            if sum.len() == width {
                sum.remove();
                count.remove();
            }
            result
        }))
    })
}

/// Builds a series of doubles, giving `next` the values so far.
fn grow(len: usize, mut next: impl FnMut(&Vector) -> Result<f64>) -> Result<Value> {
    let mut results = Vector::empty(Type::Double);
    for _ in 0..len {
        cancel::check()?;
        let value = next(&results)?;
        results.push(value.into())?;
    }
    Ok(results.into())
}

/// The last value of a function of the whole history. NaN for a null.
fn latest(call: &mut Call, function: &Function, history: &Vector) -> Result<f64> {
    if history.is_empty() {
        return Ok(f64::NAN);
    }
    let series = call.apply(function, [history.clone().into()])?.to_vector()?;
    Ok(series.slice(series.len().saturating_sub(1)..series.len()).nans()?.pop().unwrap_or(f64::NAN))
}

fn conditional(call: &mut Call) -> Result<Value> {
    let (conditions, function) = (flat(call.arg(0))?.nans()?, call.function(2)?);
    let values = stretched(call.arg(1), conditions.len())?.nans()?;
    grow(values.len(), |history| match history.len() {
        row if conditions[row].abs() > 0.0 => Ok(values[row]),
        _ => latest(call, &function, history),
    })
}

fn linear(call: &mut Call) -> Result<Value> {
    let (values, width, function) = (flat(call.arg(0))?.nans()?, positive(call, 2)?, call.function(3)?);
    let initial = stretched(call.arg(1), values.len())?.nans()?;
    let [own, carried] = call.vector(4)?.nans()?[..] else { return Err(call.wrong(4, "two numbers")) };
    grow(values.len(), |history| match history.len() {
        row if row < width => Ok(initial[row]),
        row => Ok(own * values[row] + carried * latest(call, &function, history)?),
    })
}

/// Given a row's position, the count of rows before it, the results in its window and its initial value, gives what
/// the function takes first, or nothing if the initial value is the result.
type History<'a> = &'a dyn Fn(usize, usize, &VecDeque<f64>, Value) -> Option<Value>;

fn reals(values: &VecDeque<f64>) -> Value {
    Vector::new(Type::Double, values.iter().copied().collect()).into()
}

/// `X`, `initial` and `func` start at the argument `at`. A row sees the results in the window of the row before it.
fn iterate(call: &mut Call, at: usize, window: &Window, history: History, walk: Walk) -> Result<Value> {
    let (inputs, function) = (call.arg(at).clone(), call.function(at + 3)?);
    let inputs = match &inputs {
        Value::Vector(vector) if vector.is_empty() => &[],
        other => other.as_tuple().unwrap_or(std::slice::from_ref(other)),
    };
    let len = inputs.iter().chain([call.arg(at + 1)]).find_map(Value::as_vector).map_or(1, Vector::len);
    let inputs = inputs.iter().map(|input| stretched(input, len)).collect::<Result<Vec<_>>>()?;
    let initial = stretched(call.arg(at + 1), len)?;
    if let Window::Sizes(sizes) = window {
        initial.check_len(sizes.len())?;
    }
    let results = walk.try_scan((0usize, VecDeque::new()), len, |(seen, recent), row| {
        let value = match history(row, *seen, recent, initial.get(row)) {
            Some(earlier) => {
                let arguments = std::iter::once(earlier).chain(inputs.iter().map(|x| x.get(row)));
                walk.apply(call, &function, arguments.collect())?
            }
            None => initial.get(row),
        };
        let real = if value.is_null() { Some(NULL_REAL) } else { value.as_real().map(f64::from_real) };
        let real = real.ok_or_else(|| invalid!("each result must be a number, not {}", value.type_name()))?;
        *seen += 1;
        recent.push_back(real);
        recent.drain(..recent.len().saturating_sub(window.size(row)));
        Ok(real)
    })?;
    Ok(Vector::new(Type::Double, results).into())
}

fn generic(call: &mut Call, walk: Walk) -> Result<Value> {
    let width = call.count(2)?;
    let history: History = &|_, seen, recent, initial| match width {
        0 => Some(recent.back().map_or(initial, |last| (*last).into())),
        _ => (seen >= width).then(|| reals(recent)),
    };
    iterate(call, 0, &Window::Rows(width.max(1)), history, walk)
}

fn generic_by_time(call: &mut Call, walk: Walk) -> Result<Value> {
    let (times, closed) = (call.vector(0)?, call.flag(5, false)?);
    let window = Window::of_times(call, &times, 3, closed, walk)?;
    let open = Window::of_times(call, &times, 3, false, walk)?;
    // The initial values serve until the first row has left the window.
    iterate(call, 1, &window, &|row, seen, recent, _| (open.size(row) <= seen).then(|| reals(recent)), walk)
}

/// For each group, the total of the events that are in it at each row. `amounts` are an event's now and before; its
/// groups and their number start at the argument `at`.
fn dynamic_groups(call: &Call, amounts: &[Value], at: usize, walk: Walk) -> Result<Value> {
    let count = call.count(at + 2).ok().filter(|count| (2..=8).contains(count));
    let (count, len) = (count.ok_or_else(|| call.wrong(at + 2, "from 2 to 8"))?, flat(call.arg(at))?.len());
    let groups = [stretched(call.arg(at), len)?, stretched(call.arg(at + 1), len)?];
    let groups = [groups[0].ints()?, groups[1].ints()?];
    let valid = |group: &i64| *group == NULL_INT || (0..count as i64).contains(group);
    ensure!(groups.iter().all(|groups| groups.iter().all(valid)), "a membership must be from 0 to {}", count - 1);
    let amounts = Vector::concat(&[stretched(&amounts[0], len)?, stretched(&amounts[1], len)?])?;
    let totals = (0..count as i64).map(|group| {
        let member =
            |side: usize, row: usize| if groups[side][row] == group { (side * len + row) as u32 } else { NO_ROW };
        let [now, before] = [0, 1].map(|side| amounts.take(&(0..len).map(|row| member(side, row)).collect::<Vec<_>>()));
        let changes = if amounts.ty().is_counted() {
            let amount = |x: i64| if x == NULL_INT { 0 } else { x };
            lanes::zip(now, before, Type::Long, |a: i64, b: i64| amount(a).wrapping_sub(amount(b)))?
        } else {
            let amount = |x: f64| if x == NULL_REAL { 0.0 } else { x };
            lanes::zip(now, before, Type::Double, |a: f64, b: f64| amount(a) - amount(b))?
        };
        Stat::Sum.compute(&[changes], walk.running()).map(Value::from)
    });
    Ok(Value::tuple(totals.collect::<Result<Vec<_>>>()?))
}
