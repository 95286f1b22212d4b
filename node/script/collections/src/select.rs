//! Parts of a value, chosen by position.

pub mod choose;
mod labels;
pub mod repeat;

use std::ops::Range;

use tickwell_script_value::{Call, Library, NO_ROW, Result, Value, Vector, bail, ensure, index, memory};

use crate::construct::count_up;
use crate::forms::{pair, positive, row_count, span, take_rows};

pub fn register(library: &mut Library) {
    library.add("head(X, [n=1])", |call| end(call, true));
    library.add("tail(obj, [n=1])", |call| end(call, false));
    library.add("drop(obj, count)", |call| {
        let (len, count) = (piece_count(call)?, call.int(1)?);
        let dropped = count.unsigned_abs().min(len as u64) as usize;
        pieces(call.arg(0), if count < 0 { 0..len - dropped } else { dropped..len })
    });
    library.add("cut(X, size)", cut);
    library.add("subarray(X, range)", |call| Ok(part(&call.vector(0)?, &pair(call, 1)?)?.into()));
    library.add("subtuple(X, range)", |call| {
        let (items, range) = (call.arg(0).as_tuple().ok_or_else(|| call.wrong(0, "a tuple"))?, pair(call, 1)?);
        let parts = items.iter().map(|item| Ok(part(&item.to_vector()?, &range)?.into()));
        Ok(Value::tuple(parts.collect::<Result<Vec<_>>>()?))
    });
    library.add("slice(obj, rowIndex, [colIndex])", |call| index::get(call.arg(0), call.rest(1)));
    library.add("member(X, Y)", |call| match (call.arg(0), call.arg(1).as_str()) {
        (Value::Dict(_), _) | (_, None) => index::get(call.arg(0), call.rest(1)),
        (owner, Some(name)) => index::member(owner, name),
    });
    library.add("cell(obj, row, col)", cell);
    library.add("cells(obj, row, col)", cells);
    library.add("row(obj, index)", row);
    library.add("col|column(obj, index)", column);
    library.add("rowNo(X)", |call| Ok(count_up(row_count(call.arg(0))?)?.into())).sequence();
    choose::register(library);
    labels::register(library);
    repeat::register(library);
}

/// The number of a vector's elements, a matrix's columns or a table's rows.
fn piece_count(call: &Call) -> Result<usize> {
    match call.arg(0) {
        Value::Matrix(matrix) => Ok(matrix.columns()),
        Value::Scalar(_) | Value::Vector(_) | Value::Pair(_) | Value::Table(_) => call.arg(0).size(),
        _ => Err(call.wrong(0, "a vector, a matrix or a table")),
    }
}

fn pieces(value: &Value, range: Range<usize>) -> Result<Value> {
    Ok(match value {
        Value::Matrix(matrix) => matrix.select(None, Some(&span(range)))?.into(),
        Value::Table(table) => table.head(range.end)?.slice(range).into(),
        other => other.to_vector()?.slice(range).into(),
    })
}

/// A single piece is an element, a vector or a dictionary.
fn end(call: &Call, first: bool) -> Result<Value> {
    let (len, count) = (piece_count(call)?, call.optional(1, Call::count)?.unwrap_or(1));
    let taken = pieces(call.arg(0), if first { 0..count.min(len) } else { len.saturating_sub(count)..len })?;
    Ok(match taken {
        Value::Vector(vector) if count == 1 => vector.get(0),
        Value::Matrix(matrix) if count == 1 => matrix.column(0).into(),
        Value::Table(table) if count == 1 => table.frame()?.row(0).into(),
        several => several,
    })
}

fn cut(call: &mut Call) -> Result<Value> {
    let len = piece_count(call)?;
    let whole = if let Value::Table(table) = call.arg(0) { table.frame()?.into() } else { call.arg(0).clone() };
    memory::admit(len, size_of::<Value>())?;
    let starts: Vec<usize> = match call.arg(1) {
        Value::Vector(starts) => {
            let starts = starts.ints()?;
            let valid = starts.is_sorted() && starts.iter().all(|start| (0..=len as i64).contains(start));
            ensure!(valid, "the positions to cut at must rise, from 0 to {len}");
            starts.iter().map(|start| *start as usize).collect()
        }
        _ => match (positive(call, 1)?, &whole) {
            (1, Value::Scalar(_) | Value::Vector(_)) => return Ok(Value::tuple(whole.to_vector()?.iter())),
            (size, _) => (0..len).step_by(size).collect(),
        },
    };
    let ends = starts.iter().skip(1).chain([&len]);
    Ok(Value::tuple(
        starts.iter().zip(ends).map(|(start, end)| pieces(&whole, *start..*end)).collect::<Result<Vec<_>>>()?,
    ))
}

/// Positions outside the vector give nulls.
fn part(vector: &Vector, range: &Vector) -> Result<Vector> {
    range.ints()?;
    let (start, end) = (range.get(0).as_int().unwrap_or(0), range.get(1).as_int().unwrap_or(vector.len() as i64));
    ensure!(start <= end, "the range {start}:{end} goes backwards");
    if start >= 0 && end <= vector.len() as i64 {
        return Ok(vector.slice(start as usize..end as usize));
    }
    memory::admit(end.abs_diff(start) as usize, vector.width() + 4)?;
    Ok(vector.take(&(start..end).map(position).collect::<Vec<_>>()))
}

fn position(at: i64) -> u32 {
    u32::try_from(at).unwrap_or(NO_ROW)
}

fn cell(call: &mut Call) -> Result<Value> {
    let (row, column) = (call.count(1)?, call.count(2)?);
    match call.arg(0) {
        Value::Matrix(matrix) => Ok(matrix.values().get(matrix.position(row, column) as usize)),
        Value::Table(table) => Ok(table.frame()?.columns().get(column).map_or(Value::NULL, |values| values.get(row))),
        _ => Err(call.wrong(0, "a matrix or a table")),
    }
}

fn cells(call: &mut Call) -> Result<Value> {
    let (matrix, rows, columns) = (call.matrix(0)?, call.vector(1)?, call.vector(2)?);
    rows.check_len(columns.len())?;
    let place = |(row, column): (&i64, &i64)| matrix.position(position(*row) as usize, position(*column) as usize);
    let places: Vec<u32> = rows.ints()?.iter().zip(columns.ints()?.iter()).map(place).collect();
    Ok(matrix.values().take(&places).into())
}

fn row(call: &mut Call) -> Result<Value> {
    let value = call.arg(0);
    if call.arg(1).as_scalar().is_none() {
        return take_rows(value, &index::positions(call.arg(1), row_count(value)?)?);
    }
    let at = position(call.int(1)?) as usize;
    match value {
        Value::Vector(vector) => Ok(vector.get(at)),
        Value::Matrix(matrix) => Ok(matrix.row(at).into()),
        Value::Table(table) => Ok(table.frame()?.row(at).into()),
        _ => Err(call.wrong(0, "a vector, a matrix or a table")),
    }
}

fn column(call: &mut Call) -> Result<Value> {
    let (value, which) = (call.arg(0), call.arg(1));
    match value {
        Value::Table(table) if which.as_str().is_some() => Ok(table.column(&call.text(1)?)?.into()),
        Value::Table(table) if which.as_scalar().is_some() => {
            let (layout, at) = (table.layout()?, call.count(1)?);
            ensure!(at < layout.names().len(), "there is no column {at} in a table of {}", layout.names().len());
            Ok(table.column(&layout.names()[at])?.into())
        }
        Value::Table(_) => index::get(value, &[Value::Nothing, which.clone()]),
        Value::Vector(vector) if vector.is_flat() => {
            ensure!(call.int(1)? == 0, "a vector has only the column 0");
            Ok(value.clone())
        }
        Value::Matrix(_) | Value::Vector(_) => index::get(value, call.rest(1)),
        other => bail!("obj must be a vector, a matrix or a table, not {}", other.type_name()),
    }
}
