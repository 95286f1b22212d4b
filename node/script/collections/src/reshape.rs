//! The same elements in another form.

mod align;
mod panel;
mod tables;

use tickwell_script_value::{
    Call, Dict, Frame, Library, Matrix, Result, Text, Type, Value, Vector, bail, cancel, ensure, memory,
};

use crate::construct::array_vector::{columns_as_rows, rows_as_columns};
use crate::construct::frame_of;
use crate::forms::{columns_of, counts, shaped};

pub fn register(library: &mut Library) {
    library.add("flatten(X)", |call| flatten(call.arg(0)));
    library.add("reshape(obj, [dim])", |call| match call.optional(1, counts)? {
        Some((rows, columns)) => Ok(shaped(call.vector(0)?, rows, columns)?.into()),
        None => Ok(call.vector(0)?.into()),
    });
    library.add("transpose|flip(X)", transpose);
    library.add("concatMatrix(X, [horizontal=true])", concat_matrices);
    align::register(library);
    panel::register(library);
    tables::register(library);
}

/// Of nested tuples, only the innermost become vectors.
fn flatten(value: &Value) -> Result<Value> {
    cancel::check()?;
    let elements = |item: &Value| match item {
        Value::Vector(vector) => Ok(vector.as_ragged().map_or(vector, |rows| rows.values()).clone()),
        Value::Dict(_) | Value::Table(_) => Vector::filled(item, 1),
        other => other.to_vector(),
    };
    Ok(match (value, value.as_tuple()) {
        (_, Some([])) | (Value::Scalar(_), _) => value.clone(),
        (_, Some(items)) if items.iter().any(|item| item.as_tuple().is_some_and(|inner| !inner.is_empty())) => {
            let inner = |item: &Value| if item.as_tuple().is_some() { flatten(item) } else { Ok(item.clone()) };
            Value::tuple(memory::descend(|| items.iter().map(inner).collect::<Result<Vec<_>>>())?)
        }
        (_, Some(items)) => {
            let parts = items.iter().filter(|item| item.as_tuple().is_none()).map(elements);
            Vector::concat(&parts.collect::<Result<Vec<_>>>()?)?.into()
        }
        (Value::Table(_), _) => Vector::concat(&columns_of(value)?)?.into(),
        (Value::Dict(_), _) => bail!("X must be a vector, a tuple or a matrix, not {}", value.type_name()),
        (other, _) => elements(other)?.into(),
    })
}

fn transpose(call: &mut Call) -> Result<Value> {
    Ok(match call.arg(0) {
        Value::Matrix(matrix) => matrix.transposed().into(),
        Value::Table(table) => Dict::record(table.frame()?.iter().map(|(name, c)| (name, c.clone().into()))).into(),
        Value::Dict(dict) => dict_as_table(&dict.copy())?.into(),
        Value::Vector(vector) => match vector.as_ragged() {
            Some(rows) => columns_as_rows(&rows_as_columns(rows)?.transposed())?.into(),
            None if vector.is_flat() => Matrix::new(vector.clone(), 1, vector.len())?.into(),
            None => transpose_tuple(vector)?.into(),
        },
        _ => return Err(call.wrong(0, "a tuple, a matrix, a table or a dictionary")),
    })
}

fn transpose_tuple(tuple: &Vector) -> Result<Vector> {
    let columns = columns_of(&tuple.clone().into())?;
    let len = columns.first().map_or(0, Vector::len);
    columns.iter().try_for_each(|column| column.check_len(len))?;
    memory::admit(len.saturating_mul(columns.len() + 4), size_of::<Value>())?;
    let one_type = columns.iter().all(|column| column.ty().category() == columns[0].ty().category());
    let row = |at: usize| {
        let items = columns.iter().map(|column| column.get(at)).collect();
        Value::from(if one_type { Vector::from_values(items) } else { Vector::tuple(items) })
    };
    Ok(Vector::tuple((0..len).map(row).collect()).with_flavor(tuple.flavor()))
}

/// A column for each key; but a dictionary of dictionaries gives a row for each.
fn dict_as_table(dict: &Dict) -> Result<Frame> {
    ensure!(dict.key_type().is_text(), "the keys must be strings to name columns, not {}", dict.key_type());
    ensure!(!dict.is_empty(), "an empty dictionary gives no columns");
    let (keys, values) = (dict.keys(), dict.values());
    let records: Option<Vec<Dict>> =
        values.iter().map(|value| if let Value::Dict(record) = value { Some(record) } else { None }).collect();
    let Some(records) = records else { return frame_of(keys.texts()?.iter().cloned().zip(values.iter()).collect()) };
    let mut columns = vec![(Text::from("key"), keys)];
    for name in records[0].keys().texts()?.iter() {
        let fields = records.iter().map(|record| record.field(name).unwrap_or(Value::NULL));
        columns.push((name.clone(), Vector::from_values(fields.collect())));
    }
    Frame::new(columns)
}

/// Side by side. The columns keep their labels if all have some.
fn beside(matrices: &[Matrix]) -> Result<Matrix> {
    let values = Vector::concat(&matrices.iter().map(|matrix| matrix.values().clone()).collect::<Vec<_>>())?;
    let labels: Option<Vec<Vector>> = matrices.iter().map(|matrix| matrix.column_labels().cloned()).collect();
    let labels = labels.map(|labels| Vector::concat(&labels)).transpose()?.filter(|labels| labels.ty() != Type::Any);
    Matrix::new(values, matrices[0].rows(), matrices.iter().map(Matrix::columns).sum())?
        .with_labels(matrices[0].row_labels().cloned(), labels)
}

fn concat_matrices(call: &mut Call) -> Result<Value> {
    let horizontal = call.flag(1, true)?;
    let matrix = |item: &Value| match item {
        Value::Matrix(matrix) => Some(if horizontal { matrix.clone() } else { matrix.transposed() }),
        _ => None,
    };
    let matrices: Option<Vec<Matrix>> = call.arg(0).as_tuple().and_then(|items| items.iter().map(matrix).collect());
    let matrices = matrices.filter(|all| !all.is_empty()).ok_or_else(|| call.wrong(0, "a tuple of matrices"))?;
    let fit = matrices.iter().all(|matrix| matrix.rows() == matrices[0].rows());
    ensure!(fit, "the matrices must have the same number of {}", if horizontal { "rows" } else { "columns" });
    let joined = beside(&matrices)?;
    Ok(if horizontal { joined } else { joined.transposed() }.into())
}
