//! Writing `x[i] = value`. On error the target is as it was.

use super::{is_rows, positions, single};
use crate::{Dict, Frame, Matrix, Result, Scalar, Table, Type, Value, Vector, bail, ensure, memory};

pub fn set(target: &mut Value, indexes: &[Value], value: Value) -> Result<()> {
    match (target, indexes) {
        (Value::Vector(rows), [index, columns]) if is_rows(rows) => in_rows(rows, index, columns, &value),
        (Value::Vector(rows), [columns @ (Value::Scalar(_) | Value::Pair(_))]) if is_rows(rows) => {
            in_rows(rows, &Value::Nothing, columns, &value)
        }
        (Value::Vector(vector) | Value::Pair(vector), [index]) => in_vector(vector, index, value),
        (Value::Matrix(matrix), [Value::Matrix(mask)]) => {
            let mask = Value::Vector(mask.values().clone());
            let cells = positions(&mask, matrix.values().len())?;
            matrix.values_mut().scatter(&cells, &value.to_vector()?)
        }
        (Value::Matrix(matrix), [columns]) => in_matrix(matrix, &Value::Nothing, columns, &value),
        (Value::Matrix(matrix), [rows, columns]) => in_matrix(matrix, rows, columns, &value),
        (Value::Dict(dict), [keys]) => in_dict(dict, keys, value),
        (Value::Dict(dict), keys) if dict.value_type() != Type::Any => {
            in_dict(dict, &Vector::from_values(keys.to_vec()).into(), value)
        }
        (Value::Table(table), [names]) if names.ty().is_text() => in_table(table, names, &Value::Nothing, &value),
        (Value::Table(table), [names, rows] | [rows, names]) if names.ty().is_text() => {
            in_table(table, names, rows, &value)
        }
        (Value::Table(table), [rows, columns @ ..]) if columns.len() <= 1 => {
            let names = Vector::from_texts(table.layout()?.names().iter().cloned());
            let names = super::get(&names.into(), columns)?;
            ensure!(!names.to_vector()?.has_nulls(), "a column's position is out of range");
            in_table(table, &names, rows, &value)
        }
        (target, [first @ Value::Scalar(_), rest @ ..]) if target.ty() == Type::Any && !rest.is_empty() => {
            let mut item = super::get(target, std::slice::from_ref(first))?;
            memory::descend(|| set(&mut item, rest, value))?;
            set(target, std::slice::from_ref(first), item)
        }
        (target, _) => bail!("{} cannot be assigned to by {} indexes", target.type_name(), indexes.len()),
    }
}

fn in_vector(vector: &mut Vector, index: &Value, value: Value) -> Result<()> {
    match (single(index)?, value) {
        (Some(at), Value::Vector(one)) if one.len() == 1 && vector.is_flat() => vector.set(at, one.get(0)),
        (Some(at), value) => vector.set(at, value),
        (None, value) => vector.scatter(&positions(index, vector.len())?, &value.to_vector()?),
    }
}

fn in_rows(rows: &mut Vector, index: &Value, columns: &Value, value: &Value) -> Result<()> {
    let picked = positions(index, rows.len())?;
    let changed = picked.iter().enumerate().map(|(n, at)| {
        let mut row = rows.get(*at as usize).to_vector()?;
        let places = positions(columns, row.len())?;
        let new = match value {
            Value::Vector(each) if each.len() == picked.len() && (!each.is_flat() || each.len() != places.len()) => {
                each.get(n)
            }
            other => other.clone(),
        };
        row.scatter(&places, &new.to_vector()?)?;
        Ok(row.into())
    });
    let (changed, flavor) = (Vector::tuple(changed.collect::<Result<_>>()?), rows.flavor());
    rows.scatter(&picked, &changed)?;
    *rows = rows.clone().with_flavor(flavor);
    Ok(())
}

fn in_matrix(matrix: &mut Matrix, rows: &Value, columns: &Value, value: &Value) -> Result<()> {
    let (rows, columns) = (positions(rows, matrix.rows())?, positions(columns, matrix.columns())?);
    memory::admit(rows.len().saturating_mul(columns.len()), 4)?;
    let cells =
        columns.iter().flat_map(|column| rows.iter().map(|row| matrix.position(*row as usize, *column as usize)));
    let cells: Vec<u32> = cells.collect();
    matrix.values_mut().scatter(&cells, &value.to_vector()?)
}

fn in_dict(dict: &Dict, keys: &Value, value: Value) -> Result<()> {
    if let Value::Scalar(key) = keys {
        return dict.insert(key.clone(), value);
    }
    let keys = keys.to_vector()?.conform(dict.key_type())?;
    let each = value.as_vector().filter(|values| values.len() == keys.len());
    let entry =
        |(at, key): (usize, Scalar)| dict.conform(key, each.map_or_else(|| value.clone(), |values| values.get(at)));
    memory::admit(keys.len(), 3 * size_of::<Value>())?;
    let entries = keys.scalars().enumerate().map(entry).collect::<Result<Vec<_>>>()?;
    dict.change(|held| held.extend(entries));
    Ok(())
}

fn in_table(table: &Table, names: &Value, rows: &Value, value: &Value) -> Result<()> {
    let (one, names) = (names.as_scalar().is_some(), names.to_vector()?.texts()?.into_owned());
    let values: Vec<Value> = match value {
        Value::Table(other) => other.frame()?.columns().iter().cloned().map(Value::from).collect(),
        Value::Matrix(matrix) => matrix.column_vectors().into_iter().map(Value::from).collect(),
        Value::Dict(row) => names.iter().map(|name| row.field(name).unwrap_or(Value::NULL)).collect(),
        Value::Vector(each) if !one && (each.ty() == Type::Any || names.len() > 1) => each.iter().collect(),
        other => vec![other.clone(); names.len()],
    };
    ensure!(values.len() == names.len(), "{} values for {} columns", values.len(), names.len());
    table.change(|frame| names.iter().zip(&values).try_for_each(|(name, value)| in_column(frame, name, rows, value)))
}

/// A column that is not there is added.
fn in_column(frame: &mut Frame, name: &str, rows: &Value, value: &Value) -> Result<()> {
    let (held, mut values) = (frame.find(name).map(|at| frame.columns()[at].clone()), value.to_vector()?);
    if let Value::Nothing = rows {
        if value.as_scalar().is_some() {
            values = values.repeat_row(0, frame.rows())?;
        }
        return frame.set(name, held.map_or_else(|| Ok(values.clone()), |held| values.conform(held.declared()))?);
    }
    let mut column = held.map_or_else(|| Vector::nulls(values.declared(), frame.rows()), Ok)?;
    let rows = positions(rows, frame.rows())?;
    let whole = values.len() == frame.rows() && values.len() != rows.len();
    column.scatter(&rows, &if whole { values.take(&rows) } else { values })?;
    frame.set(name, column)
}
