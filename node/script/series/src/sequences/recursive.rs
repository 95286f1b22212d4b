//! Series in which each value depends on those computed before it.

use std::ops::Range;

use tickwell_script_value::{
    Call, Function, Library, NO_ROW, NULL_INT, NULL_REAL, Result, Type, Value, Vector, cancel, ensure, invalid, lanes,
};

use crate::forms::{along_reals, flat, stretched};
use crate::kernel::{Count, Mean, Queue, Statistic, Sum};
use crate::over::{Over, Parts};
use crate::stat::Stat;
use crate::window::{Window, positive};

pub(super) fn register(library: &mut Library) {
    library.add("stateMavg(X, window)", state_average).sequence();
    library.add("conditionalIterate(cond, trueValue, falseIterFunc)", conditional).sequence();
    library.add("stateIterate(X, initial, initialWindow, iterateFunc, combineCoeff)", linear).sequence();
    library.add("genericStateIterate(X, initial, window, func)", generic).sequence();
    library.add("genericTStateIterate(T, X, initial, window, func, [leftClosed=false])", generic_by_time).sequence();
    let sum = "dynamicGroupCumsum(cumValue, prevCumValue, membership, prevMembership, groupCount)";
    library.add(sum, |call| dynamic_groups(call, &call.args[..2], 2)).sequence();
    let count = "dynamicGroupCumcount(membership, prevMembership, groupCount)";
    library.add(count, |call| dynamic_groups(call, &[1.into(), 1.into()], 0)).sequence();
}

fn state_average(call: &mut Call) -> Result<Value> {
    let width = positive(call, 1)?;
    along_reals(call.arg(0), &|values| {
        // The queue has the results before this row, and its twin counts those that are not null.
        let (mut sum, mut count) = (Queue::new(Sum::<f64>::default()), Queue::new(Count));
        let step = |x: &f64| {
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
        };
        Ok(values.iter().map(step).collect())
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

/// `X`, `initial` and `func` start at the argument `at`. `history` gives the earlier results that a row's call
/// takes, or nothing for a row that takes its initial value.
fn iterate(call: &mut Call, at: usize, history: &dyn Fn(usize, &Vector, &Vector) -> Option<Value>) -> Result<Value> {
    let (inputs, function) = (call.arg(at).clone(), call.function(at + 3)?);
    let inputs = match &inputs {
        Value::Vector(vector) if vector.is_empty() => &[],
        other => other.as_tuple().unwrap_or(std::slice::from_ref(other)),
    };
    let len = inputs.iter().chain([call.arg(at + 1)]).find_map(Value::as_vector).map_or(1, Vector::len);
    let inputs = inputs.iter().map(|input| stretched(input, len)).collect::<Result<Vec<_>>>()?;
    let initial = stretched(call.arg(at + 1), len)?;
    grow(len, |results| {
        let row = results.len();
        let value = match history(row, results, &initial) {
            Some(earlier) => {
                call.apply(&function, std::iter::once(earlier).chain(inputs.iter().map(|x| x.get(row))))?
            }
            None => initial.get(row),
        };
        let real = if value.is_null() { Some(NULL_REAL) } else { value.as_real() };
        real.ok_or_else(|| invalid!("each result must be a number, not {}", value.type_name()))
    })
}

fn generic(call: &mut Call) -> Result<Value> {
    let width = call.count(2)?;
    iterate(call, 0, &|row, results, initial| match width {
        0 => Some(if row == 0 { initial.get(0) } else { results.get(row - 1) }),
        _ => row.checked_sub(width).map(|start| results.slice(start..row).into()),
    })
}

fn generic_by_time(call: &mut Call) -> Result<Value> {
    let (times, closed) = (call.vector(0)?, call.flag(5, false)?);
    let (window, open) = (Window::of_times(call, &times, 3, closed)?, Window::of_times(call, &times, 3, false)?);
    for series in [call.arg(1), call.arg(2)].into_iter().flat_map(|x| x.as_tuple().unwrap_or(std::slice::from_ref(x))) {
        series
            .as_vector()
            .filter(|series| !series.is_empty())
            .map_or(Ok(()), |series| series.check_len(times.len()))?;
    }
    let before = |row: usize| -> Range<usize> { window.start(row - 1)..row };
    iterate(call, 1, &|row, results, _| (row > 0 && open.start(row) > 0).then(|| results.slice(before(row)).into()))
}

/// For each group, the total of the events that are in it at each row. `amounts` are an event's now and before; its
/// groups and their number start at the argument `at`.
fn dynamic_groups(call: &Call, amounts: &[Value], at: usize) -> Result<Value> {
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
        Stat::Sum.compute(&[changes], Over::Running(Parts::Whole)).map(Value::from)
    });
    Ok(Value::tuple(totals.collect::<Result<Vec<_>>>()?))
}
