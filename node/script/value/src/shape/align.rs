//! Pairing the elements of indexed matrices by their labels, and of dictionaries by their keys.

use crate::{Dict, Groups, Matrix, NO_ROW, Result, Vector, sort};

/// Labels that are in either of two vectors, and where each is in both.
struct Union {
    labels: Vector,
    rows: [Vec<u32>; 2],
}

fn union(a: &Vector, b: &Vector, sorted: bool) -> Result<Union> {
    let both = Vector::concat(&[a.clone(), b.clone()])?;
    let mut groups = Groups::by(&both)?;
    if sorted {
        let order = sort::order_by(&both.take(&groups.firsts), true)?;
        groups = groups.renumbered(&order);
    }
    let (in_a, in_b) = groups.ids.split_at(a.len());
    let rows = [in_a, in_b].map(|ids| {
        let mut rows = vec![NO_ROW; groups.count()];
        ids.iter().zip(0..).for_each(|(id, row)| rows[*id as usize] = row);
        rows
    });
    Ok(Union { labels: both.take(&groups.firsts), rows })
}

/// The keys of either, with the values of both.
pub fn dicts(a: &Dict, b: &Dict) -> Result<(Vector, Vector, Vector)> {
    let Union { labels, rows } = union(&a.keys(), &b.keys(), false)?;
    Ok((labels, a.values().take(&rows[0]), b.values().take(&rows[1])))
}

/// Both matrices over the labels of either. A series is repeated for each column of a matrix.
pub fn matrices(a: &Matrix, b: &Matrix) -> Result<(Matrix, Matrix)> {
    let unite = |a: Option<&Vector>, b: Option<&Vector>| a.zip(b).map(|(a, b)| union(a, b, true)).transpose();
    let rows = unite(a.row_labels(), b.row_labels())?;
    let columns = if a.is_series() || b.is_series() { None } else { unite(a.column_labels(), b.column_labels())? };
    let wide = if a.is_series() && !b.is_series() { b } else { a };
    let repeated = vec![0; wide.columns()];
    let fit = |matrix: &Matrix, side: usize| {
        let picked_columns = columns.as_ref().map(|columns| columns.rows[side].as_slice());
        let picked_columns = picked_columns.or(matrix.is_series().then_some(&repeated));
        let picked = matrix.select(rows.as_ref().map(|rows| rows.rows[side].as_slice()), picked_columns)?;
        let row_labels = rows.as_ref().map(|rows| &rows.labels).or(matrix.row_labels());
        let column_labels = columns.as_ref().map(|columns| &columns.labels).or(wide.column_labels());
        picked.with_labels(row_labels.cloned(), column_labels.cloned()).map(|m| m.indexed(wide.is_series()))
    };
    Ok((fit(a, 0)?, fit(b, 1)?))
}
