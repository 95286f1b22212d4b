//! Turning plain numbers into script values. NaN and the infinities become null.

use crate::numeric::dense::Dense;
use crate::{Dict, Frame, Matrix, Result, Value, Vector};

pub fn reals(values: Vec<f64>) -> Value {
    Vector::from_reals(values).into()
}

pub fn positions(values: impl IntoIterator<Item = usize>) -> Vector {
    Vector::from_rows(&values.into_iter().map(|value| value as u32).collect::<Vec<_>>())
}

pub fn to_matrix(dense: Dense) -> Result<Matrix> {
    let (rows, columns) = dense.shape();
    Matrix::new(Vector::from_reals(dense.data.into()), rows, columns)
}

pub fn matrix(dense: Dense) -> Result<Value> {
    to_matrix(dense).map(Value::from)
}

pub fn record(fields: Vec<(&str, Value)>) -> Value {
    Dict::record(fields).into()
}

pub fn table(columns: Vec<(&str, Vector)>) -> Result<Value> {
    Frame::new(columns).map(Value::from)
}

/// One number for a scalar argument, and a vector for any other.
pub fn like(argument: &Value, values: Vec<f64>) -> Value {
    match values[..] {
        [value] if argument.as_scalar().is_some() => value.into(),
        _ => reals(values),
    }
}
