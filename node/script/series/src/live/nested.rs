//! Live functions that drive another state function.

use tickwell_script_value::{Call, NO_ROW, NULL_REAL, Ragged, Result, Scalar, Value, Vector, bail, cancel, ensure};

use super::invocation::Invocation;
use super::pass::sources;
use super::{Catalog, Pass};
use crate::input::{any_null, blank, positions};
use crate::window::positive;

pub(super) fn register(catalog: &mut Catalog) {
    catalog.add_live("talib", talib);
    catalog.add_live("segmentby", by_segment);
    catalog.add_live("byColumn", by_column);
    catalog.add_live("conditionalIterate", |call, pass| {
        let (conditions, values) = (reals(call, 0, pass)?, reals(call, 1, pass)?);
        recur(call, 2, pass, &|row, carried| if conditions[row].abs() > 0.0 { values[row] } else { carried })
    });
    catalog.add_live("stateIterate", |call, pass| {
        let (values, initial, width) = (reals(call, 0, pass)?, reals(call, 1, pass)?, positive(call, 2)?);
        let [own, share] = call.vector(4)?.nans()?[..] else { return Err(call.wrong(4, "two numbers")) };
        let mut is_initial = vec![false; pass.len()];
        pass.first_rows(width).into_iter().for_each(|row| is_initial[row] = true);
        recur(call, 3, pass, &|row, carried| {
            if is_initial[row] { initial[row] } else { own * values[row] + share * carried }
        })
    });
}

fn reals(call: &Call, at: usize, pass: &Pass) -> Result<Vec<f64>> {
    crate::forms::stretched(call.arg(at), pass.len())?.nans()
}

fn inner(call: &Call, at: usize) -> Result<Invocation> {
    call.object(at, "a state function").cloned()
}

fn talib(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let inner = inner(call, 0)?;
    let series: Vec<Vector> = inner.columns().into_iter().map(|at| pass.columns[at].clone()).collect();
    ensure!(!series.is_empty(), "one of the function's arguments must be a column");
    let counts = pass.scan(0i64, any_null(&series).into_iter(), |count, null| {
        *count += i64::from(*count > 0 || !null);
        *count
    });
    let window = inner.constant("window").filter(|_| inner.constant("minPeriods").is_none()).and_then(Value::as_int);
    let unfilled: Vec<bool> = counts.iter().map(|count| Some(*count) < window && !pass.is_trial()).collect();
    let started: Vec<bool> = counts.iter().map(|count| *count > 0).collect();
    let results = pass.within(&started, &mut |pass| inner.run(call.context, pass))?;
    results.into_iter().map(|column| blank(column, positions(&unfilled))).collect()
}

fn by_segment(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let (inner, segments) = (inner(call, 0)?, call.vector(2)?);
    ensure!(segments.is_flat() && segments.len() == pass.len(), "segment must be a series of scalars");
    let opens = pass.scan((false, Scalar::Void), segments.scalars(), |(begun, last), segment| {
        let changed = segment.compare(last).is_ne();
        *last = segment;
        std::mem::replace(begun, true) && changed
    });
    let (rounds, rewind, mut parts) = (pass.rounds(&|row| opens[row]), pass.mark(), Vec::new());
    for rows in rounds.iter() {
        cancel::check()?;
        rewind();
        let restarted: Vec<u32> = rows.iter().copied().filter(|row| opens[*row as usize]).collect();
        parts.push(only(pass.on_rows(rows, &restarted, |pass| inner.run(call.context, pass))?)?);
    }
    Ok(vec![Vector::concat(&parts)?.take(&sources(&rounds.rows, pass.len()))])
}

fn only(mut results: Vec<Vector>) -> Result<Vector> {
    ensure!(results.len() == 1, "the function that it is given must have one result");
    Ok(results.remove(0))
}

/// Each place in the rows of array vectors is a series, which starts with the first row that is long enough.
fn by_column(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let inner = inner(call, 0)?;
    let arrays = inner.columns().into_iter().filter_map(|at| pass.columns[at].as_ragged());
    let Some(shape) = arrays.clone().next() else { bail!("X must be an array vector") };
    ensure!(arrays.count() == inner.columns().len() - usize::from(inner.is_timed()), "Y must be an array vector");
    let widths = pass.scan(0usize, shape.ranges(), |width, row| {
        *width = row.len().max(*width);
        *width
    });
    let (widest, mut parts) = (widths.iter().copied().max().unwrap_or(0).max(1), Vec::new());
    for place in 0..widest {
        cancel::check()?;
        let column = |column: &Vector| {
            let Some(rows) = column.as_ragged() else { return column.clone() };
            let cells = rows.ranges().map(|mut row| row.nth(place).map_or(NO_ROW, |at| at as u32));
            rows.values().take(&cells.collect::<Vec<_>>())
        };
        let columns: Vec<Vector> = pass.columns.iter().map(column).collect();
        let begun: Vec<bool> = widths.iter().map(|width| place < *width).collect();
        parts.push(only(
            pass.repeating(|| pass.with_columns(&columns).within(&begun, &mut |pass| inner.run(call.context, pass)))?,
        )?);
    }
    let cells = shape
        .ranges()
        .enumerate()
        .flat_map(|(row, cells)| (0..cells.len()).map(move |place| (place * pass.len() + row) as u32));
    let values = Vector::concat(&parts)?.take(&cells.collect::<Vec<_>>());
    Ok(vec![Ragged::new(shape.ends().to_vec(), values)?.into()])
}

/// A series that is its own function's input. `next` is given what that made of the rows before, with NaN for null.
fn recur(call: &mut Call, at: usize, pass: &Pass, next: &dyn Fn(usize, f64) -> f64) -> Result<Vec<Vector>> {
    let (inner, rewind, mut results) = (inner(call, at)?, pass.mark(), vec![NULL_REAL; pass.len()]);
    let skips_nulls = matches!(inner.name(), "tmove" | "tmsum" | "tmavg" | "tmmax" | "tmmin" | "tmcount");
    ensure!(skips_nulls || !inner.is_timed(), "it cannot iterate with {}", inner.name());
    for rows in pass.rounds(&|_| true).iter() {
        cancel::check()?;
        pass.on_rows(rows, &[], |pass| -> Result<()> {
            // The first store has what the function gave last. The function's own come after it.
            let carry = |fed: Option<&[f64]>| {
                rewind();
                pass.scan(f64::NAN, 0..rows.len(), |carried, row| {
                    std::mem::replace(carried, fed.map_or(*carried, |fed| fed[row]))
                })
            };
            let mut feed = |values: Vec<f64>| {
                let columns = [pass.columns, &[Vector::from_reals(values)]].concat();
                let fed = only(inner.run(call.context, &pass.with_columns(&columns))?)?;
                ensure!(fed.is_flat(), "the function that it is given must give numbers");
                fed.nans()
            };
            let mut carried = carry(None);
            // A window of time ends at this row, whose own result is not known yet: a null stands in for it.
            if inner.is_timed() {
                carried = feed(vec![NULL_REAL; rows.len()])?;
                carry(None);
            }
            let values: Vec<f64> =
                rows.iter().zip(carried).map(|(row, carried)| next(*row as usize, carried)).collect();
            rows.iter().zip(&values).for_each(|(row, value)| results[*row as usize] = *value);
            carry(Some(&feed(values)?));
            Ok(())
        })?;
    }
    Ok(vec![Vector::from_reals(results)])
}
