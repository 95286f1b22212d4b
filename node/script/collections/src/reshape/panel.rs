//! Matrices whose rows and columns stand for the distinct values of labels.

use tickwell_script_value::{Call, Library, Matrix, NO_ROW, Result, Value, Vector, cancel, ensure, memory, sort};

use crate::forms::key_columns;
use crate::search::distinct::sorted_groups;
use crate::search::lookup;

pub fn register(library: &mut Library) {
    library.add("panel(row, col, metrics, [rowLabel], [colLabel], [parallel=false])", panel);
    library.add("regroup(X, label, func, [byRow=true])", regroup);
}

/// The labels of one side of a panel, and where each value goes among them.
fn axis(values: &Vector, labels: Option<Vector>) -> Result<(Vector, Vec<u32>)> {
    let Some(labels) = labels else {
        return sorted_groups(values).map(|groups| (values.take(&groups.firsts), groups.ids));
    };
    ensure!(sort::ordinals(&labels)?.is_sorted_by(|a, b| a < b), "labels must be in strictly ascending order");
    lookup::positions(&labels, values).map(|places| (labels, places))
}

/// Of several values for one cell, the last counts.
fn panel(call: &mut Call) -> Result<Value> {
    let (rows, columns, metrics) = (call.vector(0)?, call.vector(1)?, key_columns(call, 2)?);
    call.flag(5, false)?;
    [&columns, &metrics[0]].iter().try_for_each(|vector| vector.check_len(rows.len()))?;
    let (row_labels, rows) = axis(&rows, call.optional(3, Call::vector)?)?;
    let (column_labels, columns) = axis(&columns, call.optional(4, Call::vector)?)?;
    let (height, width) = (row_labels.len(), column_labels.len());
    memory::admit(height * width, 4 + metrics.iter().map(Vector::width).sum::<usize>())?;
    let mut sources = vec![NO_ROW; height * width];
    for (source, (row, column)) in rows.into_iter().zip(columns).enumerate() {
        if row != NO_ROW && column != NO_ROW {
            sources[column as usize * height + row as usize] = source as u32;
        }
    }
    let matrix = |metric: &Vector| {
        let matrix = Matrix::new(metric.take(&sources), height, width)?;
        matrix.with_labels(Some(row_labels.clone()), Some(column_labels.clone())).map(Value::from)
    };
    if call.arg(2).as_tuple().is_none() {
        return matrix(&metrics[0]);
    }
    Ok(Value::tuple(metrics.iter().map(matrix).collect::<Result<Vec<_>>>()?))
}

fn regroup(call: &mut Call) -> Result<Value> {
    let (labels, function, by_row) = (call.vector(1)?, call.function(2)?, call.flag(3, true)?);
    let matrix = if by_row { call.matrix(0)? } else { call.matrix(0)?.transposed() };
    labels.check_len(matrix.rows())?;
    let groups = sorted_groups(&labels)?;
    let partition = groups.partition();
    let mut columns = Vec::new();
    for at in 0..matrix.columns() {
        cancel::check()?;
        let column = matrix.column(at);
        let at_once = function.as_builtin().map(|builtin| builtin.call_grouped(&[column.clone().into()], &groups));
        columns.push(match at_once.transpose()?.flatten() {
            Some(results) => results,
            None => {
                let results = partition.iter().map(|rows| call.apply(&function, [column.take(rows).into()]));
                Vector::from_values(results.collect::<Result<_>>()?)
            }
        });
    }
    let values = Vector::concat(&columns)?;
    ensure!(values.is_flat() || values.is_empty(), "func must give one scalar for each group");
    let values = if values.is_empty() { Vector::empty(matrix.ty()) } else { values };
    let grouped = Matrix::new(values, groups.count(), matrix.columns())?
        .with_labels(Some(labels.take(&groups.firsts)), matrix.column_labels().cloned())?;
    Ok(if by_row { grouped } else { grouped.transposed() }.into())
}
