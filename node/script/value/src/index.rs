//! Reading `x[i]`, `m[i, j]` and `t.name`. A position that is out of range reads as null.

mod assign;

pub use assign::set;

use crate::{
    Declared, Dict, Flavor, Matrix, NO_ROW, Ragged, Result, Scalar, Table, Type, Value, Vector, bail, ensure, invalid,
    memory, ops, parallel,
};

fn position(value: i64) -> u32 {
    u32::try_from(value).unwrap_or(NO_ROW)
}

/// The positions that an index names among `len`: one, a range, several, those where a mask is true, or all.
pub fn positions(index: &Value, len: usize) -> Result<Vec<u32>> {
    let wrong = || invalid!("an index must be integers, a range or a mask, not {}", index.type_name());
    match index {
        Value::Nothing => Ok((0..len as u32).collect()),
        Value::Pair(ends) => {
            let ends = ends.ints().map_err(|_| wrong())?;
            let end = |at: usize, blank: usize| if ends[at] == crate::NULL_INT { blank as i64 } else { ends[at] };
            let (from, to) = (end(0, 0), end(1, len));
            memory::admit(from.abs_diff(to) as usize, 32)?;
            let open = ends[1] == crate::NULL_INT;
            Ok(if from <= to || open {
                (from..to).map(position).collect()
            } else {
                (to..from).rev().map(position).collect()
            })
        }
        Value::Vector(mask) if mask.ty() == Type::Bool && mask.is_flat() => {
            ensure!(mask.len() == len, "a mask of {} elements cannot select among {len}", mask.len());
            mask.true_rows()
        }
        Value::Scalar(_) | Value::Vector(_) | Value::Matrix(_) => {
            Ok(parallel::map(&index.to_vector()?.ints().map_err(|_| wrong())?, |at| position(*at)))
        }
        _ => Err(wrong()),
    }
}

fn single(index: &Value) -> Result<Option<usize>> {
    match index {
        Value::Scalar(Scalar::Int(_, at)) => Ok(Some(position(*at) as usize)),
        Value::Scalar(_) => Ok(Some(positions(index, 0)?[0] as usize)),
        _ => Ok(None),
    }
}

/// An array vector or a columnar tuple, whose single index names columns rather than rows.
fn is_rows(vector: &Vector) -> bool {
    vector.as_ragged().is_some() || vector.flavor() == Flavor::Columnar
}

pub fn get(object: &Value, indexes: &[Value]) -> Result<Value> {
    match (object, indexes) {
        (Value::Scalar(ty), [] | [Value::Nothing]) => Ok(Declared { array: true, ..ty.as_declared()? }.code().into()),
        (_, []) => Ok(object.clone()),
        (Value::Scalar(_), [Value::Scalar(_), ..]) if object.as_str().is_none() => Ok(object.clone()),
        (Value::Scalar(Scalar::Text(_, text)), [index]) => {
            let bytes = Vector::new(Type::Char, text.bytes().map(|byte| byte as i8).collect());
            let picked = of_vector(&bytes, index)?;
            let Value::Vector(picked) = &picked else { return Ok(picked) };
            let bytes = picked.as_slice::<i8>().unwrap_or_default().iter().filter(|byte| **byte != i8::MIN);
            Ok(String::from_utf8_lossy(&bytes.map(|byte| *byte as u8).collect::<Vec<_>>()).into_owned().into())
        }
        (Value::Scalar(scalar), [index]) => {
            of_vector(&Vector::filled(object, index.size()?)?.cast(scalar.ty())?, index)
        }
        (Value::Vector(rows), [columns @ (Value::Scalar(_) | Value::Pair(_))]) if is_rows(rows) => {
            across(rows, columns)
        }
        (Value::Vector(rows), [index, columns]) if is_rows(rows) => {
            let rows = rows.take(&positions(index, rows.len())?);
            if let Value::Nothing = columns { Ok(rows.into()) } else { across(&rows, columns) }
        }
        (Value::Vector(vector) | Value::Pair(vector), [index]) => of_vector(vector, index),
        (Value::Matrix(matrix), [index]) => match index.as_tuple() {
            Some([rows, columns]) => of_matrix(matrix, rows, columns),
            _ => columns_of(matrix, index),
        },
        (Value::Matrix(matrix), [rows, columns]) => of_matrix(matrix, rows, columns),
        (Value::Dict(dict), [keys]) => of_dict(dict, keys),
        (Value::Table(table), [index]) => of_table(table, index),
        (Value::Table(table), [rows, columns]) => cells_of(table, rows, columns),
        (Value::Object(_), [name]) if name.as_str().is_some() => member(object, name.as_str().unwrap_or_default()),
        (Value::Vector(_) | Value::Dict(_), [first, rest @ ..]) if object.ty() == Type::Any => memory::descend(|| {
            let picked = get(object, std::slice::from_ref(first))?;
            match (first, picked.as_tuple()) {
                (Value::Scalar(_), _) | (_, None) => get(&picked, rest),
                (_, Some(items)) => {
                    Ok(Value::tuple(items.iter().map(|item| get(item, rest)).collect::<Result<Vec<_>>>()?))
                }
            }
        }),
        _ => bail!("{} cannot be indexed by {} values", object.type_name(), indexes.len()),
    }
}

fn of_vector(vector: &Vector, index: &Value) -> Result<Value> {
    if let Some(at) = single(index)? {
        return Ok(vector.get(at));
    }
    Ok(match index {
        Value::Matrix(at) => at.with_values(vector.take(&positions(index, vector.len())?))?.into(),
        Value::Vector(mask) if mask.ty() == Type::Bool && mask.as_ragged().is_some() => {
            masked_rows(vector, mask)?.into()
        }
        Value::Vector(at) if at.as_ragged().is_some() && vector.is_flat() => {
            crate::shape::map(index.clone(), crate::shape::EVERY_COLUMN, &|at| {
                Ok(vector.take(&positions(&at.into(), 0)?))
            })?
        }
        Value::Vector(at) if !at.is_flat() => {
            Value::tuple(memory::descend(|| at.iter().map(|at| of_vector(vector, &at)).collect::<Result<Vec<_>>>())?)
        }
        _ => vector.take(&positions(index, vector.len())?).into(),
    })
}

fn masked_rows(rows: &Vector, mask: &Vector) -> Result<Vector> {
    rows.check_len(mask.len())?;
    let kept = rows.iter().zip(mask.iter()).map(|(row, mask)| of_vector(&row.to_vector()?, &mask));
    Vector::tuple(kept.collect::<Result<_>>()?).cast(Declared { ty: rows.ty(), array: true })
}

/// One column, or several, of an array vector or a columnar tuple. A scalar row stands for all its columns.
fn across(rows: &Vector, columns: &Value) -> Result<Value> {
    let ty =
        if rows.ty() == Type::Any { rows.iter().map(|row| row.ty()).max().unwrap_or(Type::Void) } else { rows.ty() };
    if let (Some(ragged), Some(at)) = (rows.as_ragged(), single(columns)?) {
        let picks = ragged.ranges().map(|mut range| range.nth(at).map_or(NO_ROW, |at| at as u32));
        return Ok(ragged.values().take(&picks.collect::<Vec<_>>()).into());
    }
    let open = matches!(columns, Value::Pair(ends) if ends.is_null(1));
    memory::admit(rows.len().saturating_mul(positions(columns, 0)?.len()), 16)?;
    let cut = rows.iter().map(|row| match &row {
        Value::Vector(row) => of_vector(row, columns),
        _ if open || columns.as_scalar().is_some() => Ok(row),
        _ => Ok(Vector::filled(&row, positions(columns, 1)?.len())?.into()),
    });
    let cut = Vector::tuple(cut.collect::<Result<_>>()?);
    Ok(match columns {
        Value::Scalar(_) => cut.cast(ty)?,
        _ if rows.ty() == Type::Any && (open || ty.is_text()) => cut.with_flavor(Flavor::Columnar),
        _ if open => Ragged::from_rows(ty, cut.iter())?.into(),
        _ => cut.cast(Declared { ty, array: true })?,
    }
    .into())
}

/// The values with nulls where the mask is not true.
fn masked(values: &Vector, mask: &Vector) -> Vector {
    let kept = mask.scalars().zip(0..).map(|(truth, at)| if truth.as_int() > Some(0) { at } else { NO_ROW });
    values.take(&kept.collect::<Vec<_>>())
}

fn columns_of(matrix: &Matrix, index: &Value) -> Result<Value> {
    Ok(match (index, single(index)?) {
        (_, Some(at)) => matrix.column(at).into(),
        (Value::Matrix(mask), _) if mask.ty() == Type::Bool => {
            mask.values().check_len(matrix.values().len())?;
            matrix.with_values(masked(matrix.values(), mask.values()))?.into()
        }
        (Value::Matrix(_), _) => of_vector(matrix.values(), index)?,
        _ => matrix.select(None, Some(&positions(index, matrix.columns())?))?.into(),
    })
}

fn of_matrix(matrix: &Matrix, rows: &Value, columns: &Value) -> Result<Value> {
    if let (Some(row), Some(column)) = (single(rows)?, single(columns)?) {
        return Ok(matrix.values().get(matrix.position(row, column) as usize));
    }
    Ok(matrix.select(Some(&positions(rows, matrix.rows())?), Some(&positions(columns, matrix.columns())?))?.into())
}

fn of_dict(dict: &Dict, keys: &Value) -> Result<Value> {
    let one = |key: &Scalar| Ok(dict.get(key)?.unwrap_or_else(|| Scalar::null(dict.value_type()).into()));
    match keys {
        Value::Scalar(key) => one(key),
        _ => crate::shape::map(keys.clone(), crate::shape::EVERY_COLUMN, &|keys| {
            Vector::tuple(keys.scalars().map(|key| one(&key)).collect::<Result<_>>()?).cast(dict.value_type())
        }),
    }
}

fn of_table(table: &Table, index: &Value) -> Result<Value> {
    match index {
        Value::Scalar(Scalar::Text(_, name)) => Ok(table.column(name)?.into()),
        Value::Vector(names) if names.ty().is_text() => Ok(Value::tuple(
            names.texts()?.iter().map(|name| Ok(table.column(name)?.into())).collect::<Result<Vec<_>>>()?,
        )),
        Value::Table(_) => masked_table(table, index),
        _ => {
            let frame = table.frame()?;
            match single(index)? {
                Some(at) => Ok(frame.row(at).into()),
                None => Ok(frame.take(&positions(index, frame.rows())?).into()),
            }
        }
    }
}

/// The table with nulls where a table of the same shape is false.
fn masked_table(table: &Table, mask: &Value) -> Result<Value> {
    ops::binary(ops::Binary::Eq, mask.clone(), true.into()).and_then(|mask| {
        crate::shape::zip(table.clone().into(), mask, |ty| ty.is_numeric(), &|column, mask| Ok(masked(&column, &mask)))
    })
}

fn cells_of(table: &Table, rows: &Value, columns: &Value) -> Result<Value> {
    if rows.ty().is_text() {
        return get(&of_table(table, rows)?, std::slice::from_ref(columns));
    }
    let frame = table.frame()?;
    let picked: Vec<usize> = if columns.ty().is_text() {
        columns.to_vector()?.texts()?.iter().map(|name| frame.position(name)).collect::<Result<_>>()?
    } else {
        positions(columns, frame.columns().len())?.into_iter().map(|at| at as usize).collect()
    };
    let width = frame.columns().len();
    ensure!(picked.iter().all(|at| *at < width), "a column's position is out of range: the table has {width}");
    match (single(rows)?, columns) {
        (Some(row), Value::Scalar(_)) => Ok(frame.columns()[picked[0]].get(row)),
        _ => Ok(frame.select(&picked)?.take(&positions(rows, frame.rows())?).into()),
    }
}

/// `object.name`.
pub fn member(object: &Value, name: &str) -> Result<Value> {
    match object {
        Value::Table(table) => Ok(table.column(name)?.into()),
        Value::Dict(dict) => of_dict(dict, &name.into()),
        Value::Object(inner) => {
            inner.member(name).ok_or_else(|| invalid!("{} has no member '{name}'", inner.type_name()))
        }
        other => bail!("{} has no member '{name}'", other.type_name()),
    }
}
