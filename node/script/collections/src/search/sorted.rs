//! Binary search in a vector that is in ascending order.

use std::cmp::Ordering;

use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{Call, Library, NO_ROW, Result, Value, Vector, bail, parallel, sort};

use crate::forms::{packed, positions_where, positive, unindexed};

pub fn register(library: &mut Library) {
    library.add("binsrch(X, Y)", |call| search(call, exact));
    library.add("asof(X, Y)", |call| search(call, last_not_above));
    library.add("lowerBound(X, Y)", |call| search(call, |sorted, values| count_below(sorted, values, false)));
    library.add("searchK(X, k)", search_k).aggregate();
}

/// Both vectors, in types whose scalars can be compared.
fn comparable(sorted: &Vector, values: &Vector) -> Result<(Vector, Vector)> {
    let (held, sought) = (sorted.ty(), values.ty());
    match held.common(sought) {
        _ if !sorted.is_flat() && !sorted.is_empty() => bail!("cannot search in {}", sorted.declared()),
        Some(ty) if ty.is_temporal() => Ok((sorted.cast(ty)?, values.cast(ty)?)),
        None if !(sorted.is_empty()
            || (held.is_counted() && sought.is_counted() && held.is_temporal() != sought.is_temporal())) =>
        {
            bail!("cannot compare {sought} with {held}")
        }
        _ => Ok((sorted.clone(), values.clone())),
    }
}

/// For each value, how many elements of `sorted` are below it, or with `or_equal` not above it.
pub fn count_below(sorted: &Vector, values: &Vector, or_equal: bool) -> Result<Vec<u32>> {
    let (sorted, values) = comparable(sorted, values)?;
    let before = |order: Ordering| order.is_lt() || (or_equal && order.is_eq());
    let common = sorted.ty().common(values.ty()).filter(|ty| ty.is_counted() || ty.is_floating());
    // Converting the whole of `sorted` pays only if there are many values.
    if let Some(ty) = common.filter(|_| values.len() > sorted.len() / 64) {
        let (sorted, values) = (sorted.cast(ty)?, values.cast(ty)?);
        let (keys, values) = (sort::ordinals(&sorted)?, sort::ordinals(&values)?);
        return Ok(parallel::map(&values, |value| keys.partition_point(|key| before(key.cmp(value))) as u32));
    }
    let count = |value| {
        let (mut low, mut high) = (0, sorted.len());
        while low < high {
            let middle = low.midpoint(high);
            if before(sorted.scalar(middle).compare(&value)) { low = middle + 1 } else { high = middle }
        }
        low as u32
    };
    Ok(values.scalars().map(count).collect())
}

/// For each value, the last position that holds nothing above it, or [`NO_ROW`].
pub fn last_not_above(sorted: &Vector, values: &Vector) -> Result<Vec<u32>> {
    Ok(count_below(sorted, values, true)?.into_iter().map(|count| count.checked_sub(1).unwrap_or(NO_ROW)).collect())
}

fn exact(sorted: &Vector, values: &Vector) -> Result<Vec<u32>> {
    let bounds = count_below(sorted, values, false)?.into_iter().zip(count_below(sorted, values, true)?);
    Ok(bounds.map(|(start, end)| if start < end { start } else { NO_ROW }).collect())
}

/// In an indexed matrix or series the labels are searched, and the result is the rows that were found.
fn search(call: &mut Call, find: fn(&Vector, &Vector) -> Result<Vec<u32>>) -> Result<Value> {
    if let Value::Matrix(matrix) = call.arg(0)
        && let Some(labels) = matrix.row_labels().filter(|_| matrix.is_indexed())
    {
        let wanted = call.vector(1)?;
        let rows = unindexed(matrix)?.select(Some(&find(labels, &wanted)?), None)?;
        return Ok(rows.with_labels(Some(wanted), matrix.column_labels().cloned())?.into());
    }
    let sorted = packed(call.vector(0)?);
    shape::map(call.take(1), EVERY_COLUMN, &|values| Ok(Vector::from_rows(&find(&sorted, &values)?)))
}

fn search_k(call: &mut Call) -> Result<Value> {
    let (values, k) = (call.vector(0)?, positive(call, 1)?);
    let keys = sort::ordinals(&values)?;
    let mut rows = positions_where(values.len(), |row| !values.is_null(row));
    let found =
        if k <= rows.len() { *rows.select_nth_unstable_by_key(k - 1, |row| keys[*row as usize]).1 } else { NO_ROW };
    Ok(values.get(found as usize))
}
