//! Growing and shrinking vectors, matrices, sets and dictionaries in place.

mod columns;
mod members;
pub mod rows;

use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::{Call, Flavor, Library, Matrix, Result, Type, Value, Vector, bail, ensure, index};

use crate::construct::array_vector::row_type;
use crate::construct::frame_of;
use crate::forms::{all_but, in_place};

pub fn register(library: &mut Library) {
    library.add("append!|push!(mutable obj, newData)", |call| append(call).map(|()| call.arg(0).clone())).atomic();
    let mut changing = |signature: &str, change: fn(&mut Call) -> Result<()>| {
        library.add(signature, move |call| change(call).map(|()| call.arg(0).clone()));
    };
    changing("appendTuple!(mutable X, Y, [wholistic=false])", append_tuple);
    changing("join!(mutable X, Y)", join);
    changing("fill!(mutable obj, index, value)", fill);
    changing("erase!(mutable obj, key)", erase);
    changing("clear!(mutable X)", clear);
    changing("remove!(mutable obj, index)", remove);
    changing("removeHead!(mutable obj, n)", |call| {
        let count = removed_count(call)?;
        target(call).map(|vector| *vector = vector.slice(count..vector.len()))
    });
    changing("removeTail!(mutable obj, n)", |call| {
        let count = removed_count(call)?;
        target(call).map(|vector| vector.truncate(vector.len() - count))
    });
    library.add("pop!(mutable X)", |call| {
        let vector = target(call)?;
        let Some(last) = vector.len().checked_sub(1) else { bail!("the vector is empty") };
        let popped = vector.get(last);
        vector.truncate(last);
        Ok(popped)
    });
    columns::register(library);
    members::register(library);
    rows::register(library);
}

fn target<'a>(call: &'a mut Call) -> Result<&'a mut Vector> {
    match &mut call.args[0] {
        Value::Vector(vector) => Ok(vector),
        other => bail!("expected a vector, not {}", other.type_name()),
    }
}

fn append(call: &mut Call) -> Result<()> {
    let more = call.take(1);
    match &mut call.args[0] {
        Value::Vector(vector) => append_to_vector(vector, more),
        Value::Matrix(matrix) => append_columns(matrix, &more).map(|wider| *matrix = wider),
        Value::Set(set) => set.insert(&more.to_vector()?),
        Value::Table(table) => rows::insert(table, &[more]).map(drop),
        other => bail!("obj must be a vector, a matrix, a set or a table, not {}", other.type_name()),
    }
}

fn append_to_vector(vector: &mut Vector, more: Value) -> Result<()> {
    match more.as_tuple() {
        _ if vector.ty() == Type::Void => {
            Vector::concat(&[vector.clone(), more.to_vector()?]).map(|longer| *vector = longer)
        }
        Some(rows) if vector.flavor() == Flavor::Columnar => append_rows(vector, rows),
        None if vector.flavor() == Flavor::Columnar => append_rows(vector, &[more]),
        _ if vector.as_tuple().is_some() => vector.push(more.copy()),
        _ if more.as_scalar().is_some() => vector.push(more),
        _ => vector.extend(&more.to_vector()?),
    }
}

fn append_rows(columnar: &mut Vector, rows: &[Value]) -> Result<()> {
    let sample = columnar.iter().find(|row| row.ty() != Type::Void);
    let together: Vec<Value> = sample.into_iter().chain(rows.iter().cloned()).collect();
    ensure!(row_type(&together).is_some(), "a columnar tuple holds scalars and vectors of one type");
    columnar.extend(&Vector::tuple(rows.to_vec()))
}

/// New columns have null labels, if the others have labels and they do not.
fn append_columns(matrix: &Matrix, more: &Value) -> Result<Matrix> {
    let (rows, added) = (matrix.rows(), more.to_vector()?);
    let whole = if let Value::Matrix(more) = more { more.rows() == rows } else { added.len().is_multiple_of(rows) };
    ensure!(whole, "{} new values do not make whole columns of {rows} rows", added.len());
    let count = added.len().checked_div(rows).unwrap_or(0);
    let mut values = matrix.values().clone();
    values.extend(&added)?;
    let mut labels = matrix.column_labels().cloned();
    if let Some(labels) = &mut labels {
        let given = if let Value::Matrix(more) = more { more.column_labels().cloned() } else { None };
        labels.extend(&given.map_or_else(|| Vector::nulls(labels.ty(), count), Ok)?)?;
    }
    Matrix::new(values, rows, matrix.columns() + count)?.with_labels(matrix.row_labels().cloned(), labels)
}

fn append_tuple(call: &mut Call) -> Result<()> {
    let (more, whole) = (call.take(1), call.flag(2, false)?);
    let tuple = target(call)?;
    let (Some(_), Some(items)) = (tuple.as_tuple(), more.as_tuple()) else { bail!("X and Y must be tuples") };
    match (tuple.flavor() == Flavor::Columnar, whole) {
        (true, true) => bail!("wholistic must be false for a columnar tuple"),
        (true, false) => append_rows(tuple, items),
        (false, true) => tuple.push(more),
        (false, false) => tuple.extend(&more.to_vector()?),
    }
}

fn join(call: &mut Call) -> Result<()> {
    if !matches!(call.arg(0), Value::Table(_)) {
        return append(call);
    }
    let more = match (call.arg(1), call.label(1)) {
        (Value::Vector(column), Some(name)) => frame_of(vec![(name.clone(), column.clone().into())])?.into(),
        (other, _) => other.clone(),
    };
    in_place(call, &|call| ops::binary(Binary::Join, call.arg(0).clone(), more.clone())).map(drop)
}

fn fill(call: &mut Call) -> Result<()> {
    let (place, value) = (call.take(1), call.take(2));
    let blank = |index: &Value| if index.is_void() { Value::Nothing } else { index.clone() };
    let indices = place.as_tuple().map_or_else(|| vec![place.clone()], |indices| indices.iter().map(blank).collect());
    index::set(&mut call.args[0], &indices, value)
}

fn erase(call: &mut Call) -> Result<()> {
    match call.arg(0) {
        Value::Set(set) => set.remove(&call.vector(1)?),
        Value::Dict(dict) => {
            let keys = call.vector(1)?.scalars().map(|key| key.as_key(dict.key_type())).collect::<Result<Vec<_>>>()?;
            let keys: hashbrown::HashSet<_> = keys.into_iter().flatten().collect();
            dict.change(|entries| {
                // Keeping the order takes a pass over all entries, so only an ordered dictionary pays for it.
                if dict.is_ordered() {
                    entries.retain(|key, _| !keys.contains(key));
                } else {
                    keys.iter().for_each(|key| drop(entries.swap_remove(key)));
                }
            });
            Ok(())
        }
        Value::Table(_) => rows::erase(call),
        _ => Err(call.wrong(0, "a set, a dictionary or a table")),
    }
}

fn clear(call: &mut Call) -> Result<()> {
    match &mut call.args[0] {
        Value::Vector(vector) => *vector = vector.slice(0..0),
        Value::Matrix(matrix) => *matrix = matrix.select(None, Some(&[]))?,
        Value::Set(set) => set.clear(),
        Value::Dict(dict) => drop(dict.change(std::mem::take)),
        Value::Table(table) => match table.source() {
            Some(source) => drop(source.delete(&[])?),
            None => table.change(|frame| {
                *frame = frame.slice(0..0);
                Ok(())
            })?,
        },
        other => bail!("X must be a vector, a matrix, a set, a dictionary or a table, not {}", other.type_name()),
    }
    Ok(())
}

fn removed_count(call: &mut Call) -> Result<usize> {
    let (count, len) = (call.count(1)?, target(call)?.len());
    ensure!(count <= len, "cannot remove {count} elements from a vector of {len}");
    Ok(count)
}

fn remove(call: &mut Call) -> Result<()> {
    let index = call.vector(1)?;
    let (index, vector) = (index.ints()?, target(call)?);
    ensure!(index.is_sorted_by(|a, b| a < b), "index must be strictly increasing");
    let within = index.iter().all(|at| (0..vector.len() as i64).contains(at));
    ensure!(within, "index is out of range for a vector of {} elements", vector.len());
    *vector = vector.take(&all_but(vector.len(), &index.iter().map(|at| *at as u32).collect::<Vec<_>>()));
    Ok(())
}
