//! Filling nulls from the nearest value before or after them.

use tickwell_script_value::{Call, Library, NO_ROW, Ragged, Result, Value, Vector, ensure};

use crate::forms::{by_column, gather, in_place, positive, span};

pub fn register(library: &mut Library) {
    for (name, forward) in [("ffill", true), ("bfill", false)] {
        let body = move |call: &mut Call| -> Result<Value> {
            let limit = call.optional(1, positive)?;
            by_column(call.arg(0), &|values| fill(values, forward, limit))
        };
        library.add(&format!("{name}(obj, [limit])"), body).sequence();
        library.add(&format!("{name}!(mutable obj, [limit])"), move |call| in_place(call, &body));
    }
}

/// The row that each row takes its value from.
fn sources(null: &[bool], forward: bool, limit: usize) -> Vec<u32> {
    let (mut sources, mut valid) = (span(0..null.len()), None);
    for step in 0..null.len() {
        let row = if forward { step } else { null.len() - 1 - step };
        match valid {
            _ if !null[row] => valid = Some(row),
            Some(source) if row.abs_diff(source) <= limit => sources[row] = source as u32,
            _ => {}
        }
    }
    sources
}

fn fill(values: &Vector, forward: bool, limit: Option<usize>) -> Result<Vector> {
    ensure!(limit.is_none() || values.as_ragged().is_none(), "limit does not apply to an array vector");
    let filled = gather(values, &sources(&values.null_mask(), forward, limit.unwrap_or(usize::MAX)))?;
    filled.as_ragged().map_or_else(|| Ok(filled.clone()), |rows| fill_within_rows(rows, forward))
}

/// Fills each null from the same place of another row.
fn fill_within_rows(rows: &Ragged, forward: bool) -> Result<Vector> {
    let (null, count) = (rows.values().null_mask(), rows.ends().len());
    let mut sources = span(0..null.len());
    let mut valid = vec![NO_ROW; rows.ranges().map(|row| row.len()).max().unwrap_or(0)];
    for step in 0..count {
        for (at, valid) in rows.range(if forward { step } else { count - 1 - step }).zip(&mut valid) {
            if null[at] { sources[at] = *valid } else { *valid = at as u32 }
        }
    }
    Ok(rows.with_values(rows.values().take(&sources))?.into())
}
