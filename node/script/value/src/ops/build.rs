//! The operators that make a new form: `..`, `:`, `<-` and `$`.

use crate::{Frame, Matrix, Number, Result, Scalar, Type, Value, Vector, bail, ensure, invalid, memory, parallel};

pub fn sequence(first: &Value, last: &Value) -> Result<Value> {
    let ends = first.as_scalar().zip(last.as_scalar());
    let ty = match (first.ty(), last.ty()) {
        (a, b) if a.is_temporal() != b.is_temporal() => Some(if a.is_temporal() { a } else { b }),
        (a, b) => a.common(b),
    };
    let Some(((first, last), ty)) = ends.zip(ty.filter(|ty| ty.is_counted())) else {
        bail!("the ends of a sequence must be integers or times, not {} and {}", first.type_name(), last.type_name());
    };
    let (first, last) = match (first.cast(ty)?.as_int(), last.cast(ty)?.as_int()) {
        (Some(first), Some(last)) => (first, last),
        (None, None) => return Ok(Vector::empty(ty).into()),
        _ => bail!("an end of a sequence is null"),
    };
    let (len, step) = ((last.abs_diff(first) as usize).saturating_add(1), if last < first { -1 } else { 1 });
    memory::admit(len, ty.width().unwrap_or(8))?;
    fn counting<N: Number>(len: usize, first: i64, step: i64) -> Vec<N> {
        parallel::fill(len, &|start, out| {
            out.iter_mut().enumerate().for_each(|(at, out)| *out = N::from_int(first + (start + at) as i64 * step));
        })
    }
    Ok(match ty.width() {
        Some(4) => Vector::new(ty, counting::<i32>(len, first, step)),
        _ => Vector::from_ints(ty, counting(len, first, step)),
    }
    .into())
}

pub fn pair(a: Value, b: Value) -> Result<Value> {
    let scalar = |value: Value| match value {
        Value::Nothing => Ok(Scalar::Void),
        Value::Scalar(scalar) => Ok(scalar),
        other => Err(invalid!("a pair is made of two scalars, not of {}", other.type_name())),
    };
    let ends = [scalar(a)?, scalar(b)?];
    Ok(Value::Pair(match ends[0].ty().common(ends[1].ty()) {
        Some(ty) => Vector::from_scalars(ty, ends)?,
        None => Vector::tuple(ends.map(Value::from).into()),
    }))
}

pub fn join(a: Value, b: Value) -> Result<Value> {
    Ok(match (a, b) {
        (Value::Table(table), more) => {
            let frame = table.frame()?;
            let more = match more {
                Value::Table(other) => other.frame()?,
                other => Frame::new([(format!("col{}", frame.columns().len() + 1), other.to_vector()?)])?,
            };
            Frame::new(frame.iter().chain(more.iter()).map(|(name, column)| (name.clone(), column.clone())))?.into()
        }
        (Value::Matrix(matrix), more) => widen(&matrix, &more)?.into(),
        (Value::Vector(column), Value::Matrix(more)) if column.is_flat() => {
            widen(&Matrix::from_columns(&[column])?, &more.into())?.into()
        }
        (Value::Vector(mut tuple), more) if tuple.ty() == Type::Any => {
            tuple.push(more)?;
            tuple.into()
        }
        (Value::Vector(mut rows), more) if rows.as_ragged().is_some() => {
            rows.extend(&more.to_vector()?)?;
            rows.into()
        }
        (Value::Vector(vector), Value::Vector(more)) if more.ty() == Type::Any => {
            Vector::concat(&[vector, Vector::from_values(more.iter().collect())])?.into()
        }
        (single, more) if more.ty() == Type::Any || matches!(single, Value::Dict(_)) => Value::tuple([single, more]),
        (a, b) => Vector::concat(&[a.to_vector()?, b.to_vector()?])?.into(),
    })
}

fn widen(matrix: &Matrix, more: &Value) -> Result<Matrix> {
    let values = more.to_vector()?;
    let (rows, columns, labels) = match more {
        Value::Matrix(other) => (other.rows(), other.columns(), other.column_labels()),
        _ => (values.len(), 1, None),
    };
    ensure!(rows == matrix.rows(), "cannot join {rows} rows to a matrix of {}", matrix.rows());
    let labels =
        matrix.column_labels().zip(labels).map(|(a, b)| Vector::concat(&[a.clone(), b.clone()])).transpose()?;
    Matrix::new(Vector::concat(&[matrix.values().clone(), values])?, rows, matrix.columns() + columns)?
        .with_labels(matrix.row_labels().cloned(), labels)
}

pub fn cast(value: Value, to: &Value) -> Result<Value> {
    match to {
        Value::Scalar(ty) => value.cast(ty.as_declared()?),
        Value::Pair(shape) => {
            let side = |at| shape.scalar(at).as_int().and_then(|side| usize::try_from(side).ok());
            let (rows, columns) = side(0).zip(side(1)).ok_or_else(|| invalid!("a matrix's shape is two counts"))?;
            Ok(Matrix::new(value.to_vector()?, rows, columns)?.into())
        }
        other => bail!("a cast needs a data type or a pair, not {}", other.type_name()),
    }
}
