//! Making matrices, and giving them labels and an index.

use tickwell_script_value::{Call, Library, Matrix, Result, Type, Value, Vector, ensure, sort};

use super::array_vector::rows_as_columns;
use super::initial;
use crate::forms::{columns_of, packed, shaped, unindexed};

pub fn register(library: &mut Library) {
    library.add("matrix(dataType, [rows], [cols], [columnsCapacity], [defaultValue], more...)", matrix);
    library.add("indexedSeries(index, value)", |call| {
        let series = Matrix::from_columns(&[call.vector(1)?])?.with_labels(Some(call.vector(0)?), None)?;
        Ok(index(series, true)?.into())
    });
    for (name, series) in [("setIndexedMatrix!", false), ("setIndexedSeries!", true)] {
        library.add(&format!("{name}(mutable X, [on=true])"), move |call| {
            let matrix = call.matrix(0)?;
            call.args[0] = if call.flag(1, true)? { index(matrix, series)? } else { unindexed(&matrix)? }.into();
            Ok(call.arg(0).clone())
        });
    }
}

fn matrix(call: &mut Call) -> Result<Value> {
    if let (Ok(declared), Some(_), Some(_)) = (call.declared(0), call.arg(1).as_scalar(), call.arg(2).as_scalar()) {
        let (rows, columns) = (call.count(1)?, call.count(2)?);
        call.optional(3, Call::count)?;
        return Ok(shaped(initial(declared, rows * columns, call.arg(4))?, rows, columns)?.into());
    }
    match &*call.args {
        [Value::Matrix(_)] => return Ok(call.take(0)),
        [Value::Vector(vector)] => {
            if let Some(ragged) = vector.as_ragged() {
                return Ok(rows_as_columns(ragged)?.transposed().into());
            }
        }
        _ => {}
    }
    let mut columns = Vec::new();
    for arg in call.rest(0) {
        match arg.as_tuple() {
            Some(items) if items.iter().all(|item| item.as_scalar().is_some()) => {
                columns.extend(items.iter().map(Value::to_vector).collect::<Result<Vec<_>>>()?);
            }
            Some(items) => items.iter().try_for_each(|item| columns_of(item).map(|more| columns.extend(more)))?,
            None => columns.extend(columns_of(arg)?),
        }
    }
    // Numbers beside strings become strings.
    if columns.iter().any(|column| column.ty() == Type::String) {
        columns = columns.iter().map(|column| column.cast(Type::String)).collect::<Result<_>>()?;
    }
    Ok(Matrix::from_columns(&columns)?.into())
}

fn check_rising(labels: &Vector) -> Result<()> {
    let rises = sort::ordinals(labels)?.is_sorted_by(|a, b| a < b);
    ensure!(rises, "the labels of an indexed matrix or series must be in strictly ascending order");
    Ok(())
}

fn index(matrix: Matrix, series: bool) -> Result<Matrix> {
    ensure!(!series || matrix.columns() == 1, "a series has one column, not {}", matrix.columns());
    ensure!(matrix.row_labels().is_some(), "the matrix needs row labels; give them with rename!");
    matrix.row_labels().into_iter().chain(matrix.column_labels()).try_for_each(check_rising)?;
    Ok(matrix.indexed(series))
}

/// The matrix with new labels. Those that are `None` stay as they were.
pub fn relabel(matrix: &Matrix, rows: Option<Vector>, columns: Option<Vector>) -> Result<Matrix> {
    let rows = rows.map(packed).or_else(|| matrix.row_labels().cloned());
    let columns = columns.map(packed).or_else(|| matrix.column_labels().cloned());
    let labelled = matrix.clone().with_labels(rows, columns)?;
    if matrix.is_indexed() { index(labelled, matrix.is_series()) } else { Ok(labelled) }
}
