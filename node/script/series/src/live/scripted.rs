//! Live functions that call another for each row. What a user's function returned comes as a tuple.

use std::collections::VecDeque;

use tickwell_script_value::{Call, Result, Value, Vector, bail, cancel, ensure};

use super::{Catalog, Pass, Tail, Walk, windows};
use crate::window::{Window, positive};

pub(super) fn register(catalog: &mut Catalog) {
    catalog.add_live("moving", moving);
    catalog.add_live("tmoving", |call, pass| {
        ensure!(!call.given(4), "excludedPeriod is not available in a stream");
        let window = Window::of_times(call, &call.vector(1)?, 3, false, Walk::Live(pass))?;
        slide(call, pass, &series(call, 2)?, &window, &|tail, _| tail.rows().collect())
    });
    catalog.add_live("window", window);
    catalog.add_live("accumulate", accumulate);
    catalog.add_live("iterate", iterate);
}

/// One column, or a tuple of them.
fn series(call: &Call, at: usize) -> Result<Vec<Vector>> {
    let columns = call.arg(at).as_tuple().unwrap_or(std::slice::from_ref(call.arg(at)));
    let columns: Option<Vec<_>> = columns.iter().map(|column| column.as_vector().cloned()).collect();
    columns.filter(|columns| !columns.is_empty()).ok_or_else(|| call.wrong(at, "a column or a tuple of columns"))
}

/// Calls the function on the rows that `choose` takes from each window. None give a null.
fn slide(
    call: &mut Call,
    pass: &Pass,
    columns: &[Vector],
    window: &Window,
    choose: &dyn Fn(&Tail, &[Vector]) -> Vec<u32>,
) -> Result<Vec<Vector>> {
    let (function, mut results) = (call.function(0)?, Vec::with_capacity(pass.len()));
    windows(pass, columns, window, &mut |_, tail, pool| {
        // A trial is to find the type of the results, also of a window that its rows do not fill.
        let rows = if pass.is_trial() { tail.rows().collect() } else { choose(tail, pool) };
        let arguments = pool.iter().map(|column| column.take(&rows).into()).collect();
        results.push(if rows.is_empty() { Value::NULL } else { Walk::Live(pass).apply(call, &function, arguments)? });
        cancel::check()
    })?;
    Ok(vec![Vector::tuple(results)])
}

fn moving(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let (width, least) = (positive(call, 2)?, call.optional(3, positive)?);
    ensure!(least.is_none_or(|least| least <= width), "minPeriods must not be above window");
    slide(call, pass, &series(call, 1)?, &Window::Rows(width), &|tail, pool| {
        let complete = tail.rows().filter(|row| pool.iter().all(|column| !column.is_null(*row as usize)));
        let enough = least.map_or(tail.held.len() == width, |least| complete.take(least).count() == least);
        if enough { tail.rows().collect() } else { Vec::new() }
    })
}

fn window(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let end = |at| if let Value::Pair(ends) = call.arg(2) { ends.scalar(at).as_int() } else { None };
    let Some((from, to)) = end(0).zip(end(1)) else { return Err(call.wrong(2, "a pair of integers")) };
    ensure!(from <= to, "the left end of range must not be above its right end");
    ensure!(to <= 0, "a stream cannot look at later rows");
    let (size, skipped) = (from.unsigned_abs() as usize + 1, to.unsigned_abs() as usize);
    slide(call, pass, &series(call, 1)?, &Window::Rows(size), &|tail, _| {
        tail.rows().take(tail.held.len().saturating_sub(skipped)).collect()
    })
}

fn accumulate(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    ensure!(!call.given(3) && !call.given(4), "assembleRule and consistent are not available in a stream");
    let (function, columns, initial) = (call.function(0)?, series(call, 1)?, call.optional(2, Call::vector)?);
    let (taken, given) = (function.params(), columns.len() + 1);
    let fits = given <= taken.len() || taken.iter().any(|param| param.variadic);
    let fits = fits && taken.iter().skip(given).all(|param| param.optional);
    ensure!(fits, "func must take the result so far and a value of each series in X");
    let results = Walk::Live(pass).try_scan(None::<Value>, pass.len(), |latest, row| {
        let result = match latest.take().or_else(|| Some(initial.as_ref()?.get(row))) {
            Some(before) => {
                let arguments = std::iter::once(before).chain(columns.iter().map(|column| column.get(row)));
                Walk::Live(pass).apply(call, &function, arguments.collect())?
            }
            None => columns[0].get(row),
        };
        // A dictionary or a table would be changed in place, where a failed batch could not be taken back.
        if !matches!(result, Value::Scalar(_) | Value::Vector(_)) {
            bail!("func must return a scalar or a vector, not {}", result.type_name());
        }
        Ok(latest.insert(result).clone())
    })?;
    Ok(vec![Vector::tuple(results)])
}

fn iterate(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let (initial, coefficients, inputs) = (call.vector(0)?.nans()?, call.vector(1)?, call.vector(2)?.nans()?);
    ensure!(initial.len() == coefficients.len(), "init and coeffs must be equally long");
    let (function, factors) = (call.context.function("iterate")?, coefficients.nans()?);
    let results = Walk::Live(pass).try_scan(VecDeque::from(initial), inputs.len(), |recent, row| {
        let next = match (recent.make_contiguous(), &factors[..]) {
            ([last], [factor]) => *last * factor + inputs[row],
            // A longer sum must be added up in the order that the function itself takes.
            (recent, _) => {
                let [recent, input] = [recent.to_vec(), vec![inputs[row]]].map(Vector::from_reals);
                let next = call.apply(&function, [recent, coefficients.clone(), input].map(Value::from))?;
                next.to_vector()?.scalar(0).as_real().unwrap_or(f64::NAN)
            }
        };
        recent.push_back(next);
        recent.pop_front();
        Ok(next)
    })?;
    Ok(vec![Vector::from_reals(results)])
}
