//! Treating vectors, matrices and tables alike, as rows or as columns.

use std::ops::Range;

use tickwell_script_value::{
    Call, Dict, Error, Frame, Matrix, Result, Table, Text, Value, Vector, bail, cancel, ensure, memory, shape,
};

/// How often a change is worked out again because another session wrote to its target meanwhile.
pub const MAX_ATTEMPTS: usize = 1000;

pub fn span(range: Range<usize>) -> Vec<u32> {
    range.map(|at| at as u32).collect()
}

/// The positions below `len` for which `keep` holds.
pub fn positions_where(len: usize, keep: impl Fn(usize) -> bool) -> Vec<u32> {
    (0..len).filter(|at| keep(*at)).map(|at| at as u32).collect()
}

/// The positions below `len` that are not among `removed`.
pub fn all_but(len: usize, removed: &[u32]) -> Vec<u32> {
    let mut kept = vec![true; len];
    removed.iter().for_each(|row| kept[*row as usize] = false);
    positions_where(len, |row| kept[row])
}

pub fn row_count(value: &Value) -> Result<usize> {
    if let Value::Matrix(matrix) = value { Ok(matrix.rows()) } else { value.size() }
}

/// [`Vector::take`] for positions that may repeat, so that the result may be far larger than the vector.
pub fn gather(vector: &Vector, rows: &[u32]) -> Result<Vector> {
    memory::admit(rows.len(), vector.width())?;
    if let Some(ragged) = vector.as_ragged() {
        memory::admit(rows.iter().map(|row| ragged.range(*row as usize).len()).sum(), ragged.values().width() + 4)?;
    }
    Ok(vector.take(rows))
}

pub fn gather_frame(frame: &Frame, rows: &[u32]) -> Result<Frame> {
    frame.with_columns(frame.columns().iter().map(|column| gather(column, rows)).collect::<Result<_>>()?)
}

/// Rows of a vector, a matrix or a table.
pub fn take_rows(value: &Value, rows: &[u32]) -> Result<Value> {
    Ok(match value {
        Value::Matrix(matrix) => matrix.select(Some(rows), None)?.into(),
        Value::Table(table) => gather_frame(&table.frame()?, rows)?.into(),
        other => gather(&other.to_vector()?, rows)?.into(),
    })
}

/// Applies `f`, which keeps a vector's length, to a vector, to a dictionary's values, or to each column.
pub fn by_column(value: &Value, f: &dyn Fn(&Vector) -> Result<Vector>) -> Result<Value> {
    Ok(match value {
        Value::Vector(vector) => f(vector)?.into(),
        Value::Pair(pair) => Value::Pair(f(pair)?),
        Value::Scalar(scalar) => f(&scalar.clone().into())?.get(0),
        Value::Matrix(matrix) if matrix.values().is_empty() => value.clone(),
        Value::Matrix(matrix) => {
            let columns = (0..matrix.columns()).map(|at| f(&matrix.column(at))).collect::<Result<Vec<_>>>()?;
            matrix.with_values(Vector::concat(&columns)?)?.into()
        }
        Value::Table(table) => shape::map_columns(&table.frame()?, shape::EVERY_COLUMN, &mut |_, c| f(&c))?.into(),
        Value::Dict(dict) => Dict::from_vectors(&dict.keys(), &f(&dict.values())?, dict.is_ordered())?.into(),
        other => bail!("expected a vector, a matrix or a table, not {}", other.type_name()),
    })
}

/// The columns of a matrix, a table or a tuple. Any other vector is one column.
pub fn columns_of(value: &Value) -> Result<Vec<Vector>> {
    match (value, value.as_tuple()) {
        (_, Some(items)) => items.iter().map(Value::to_vector).collect(),
        (Value::Matrix(matrix), _) => {
            memory::admit(matrix.columns(), size_of::<Vector>())?;
            Ok(matrix.column_vectors())
        }
        (Value::Table(table), _) => Ok(table.frame()?.columns().to_vec()),
        _ => Ok(vec![value.to_vector()?]),
    }
}

/// A tuple of scalars of one type as a typed vector. Any other vector is returned as it is.
pub fn packed(vector: Vector) -> Vector {
    match vector.as_tuple() {
        Some(items) if items.iter().all(|item| item.as_scalar().is_some()) => Vector::from_values(items.to_vec()),
        _ => vector,
    }
}

/// The vectors of a tuple of vectors; any other vector alone.
pub fn key_columns(call: &Call, at: usize) -> Result<Vec<Vector>> {
    let vector = packed(call.vector(at)?);
    let columns = if vector.is_empty() { vec![vector] } else { columns_of(&vector.into())? };
    columns.iter().try_for_each(|column| column.check_len(columns[0].len()))?;
    Ok(columns)
}

/// An integer from 1 to the largest INT.
pub fn positive(call: &Call, at: usize) -> Result<usize> {
    call.count(at).ok().filter(|count| *count > 0).ok_or_else(|| call.wrong(at, "a positive integer"))
}

pub fn pair(call: &Call, at: usize) -> Result<Vector> {
    if let Value::Pair(pair) = call.arg(at) { Ok(pair.clone()) } else { Err(call.wrong(at, "a pair")) }
}

/// Both ends of a pair of integers from 0 up.
pub fn counts(call: &Call, at: usize) -> Result<(usize, usize)> {
    let pair = pair(call, at)?;
    let count = |end| usize::try_from(pair.get(end).as_int()?).ok().filter(|count| *count <= memory::MAX_LEN);
    count(0).zip(count(1)).ok_or_else(|| call.wrong(at, "a pair of integers from 0 to 2147483647"))
}

/// Where the named columns are. No column may be named twice.
pub fn column_positions(frame: &Frame, names: &[Text]) -> Result<Vec<usize>> {
    let mut named = vec![false; frame.names().len()];
    let position = |name: &Text| {
        let at = frame.position(name)?;
        ensure!(!std::mem::replace(&mut named[at], true), "the column '{name}' is named twice");
        Ok(at)
    };
    names.iter().map(position).collect()
}

/// A matrix of a shape that a script chose. One with no cells still costs memory for each row and column in use.
pub fn shaped(values: Vector, rows: usize, columns: usize) -> Result<Matrix> {
    if values.is_empty() {
        memory::admit(rows.max(columns), size_of::<Value>())?;
    }
    Matrix::new(values, rows, columns)
}

/// The same values and labels, as a matrix that is not indexed.
pub fn unindexed(matrix: &Matrix) -> Result<Matrix> {
    Matrix::new(matrix.values().clone(), matrix.rows(), matrix.columns())?
        .with_labels(matrix.row_labels().cloned(), matrix.column_labels().cloned())
}

/// Replaces the rows of a table in memory. `edit` may run script, so it runs outside the table's lock, and runs again
/// if another session has changed the table meanwhile.
pub fn rewrite(table: &Table, edit: &mut dyn FnMut(&Frame) -> Result<Frame>) -> Result<()> {
    for _ in 0..MAX_ATTEMPTS {
        let before = table.change(|frame| Ok(frame.clone()))?;
        let after = edit(&before)?;
        let written = table.change(|frame| {
            let unchanged = frame.names() == before.names()
                && frame.columns().iter().zip(before.columns()).all(|(now, then)| now.same(then));
            if unchanged {
                *frame = after;
            }
            Ok(unchanged)
        })?;
        if written {
            return Ok(());
        }
        cancel::check()?;
    }
    Err(Error::unavailable("other sessions keep changing the table; try again"))
}

/// The `!` form of a function: its result takes the place of its first argument.
pub fn in_place(call: &mut Call, function: &dyn Fn(&mut Call) -> Result<Value>) -> Result<Value> {
    let Value::Table(table) = call.arg(0).clone() else {
        call.args[0] = function(call)?;
        return Ok(call.arg(0).clone());
    };
    rewrite(&table, &mut |_| match function(call)? {
        Value::Table(result) => result.frame(),
        other => bail!("a table cannot become {}", other.type_name()),
    })?;
    Ok(table.into())
}
