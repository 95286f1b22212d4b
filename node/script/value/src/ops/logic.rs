//! `and`, `or` and `not`. `and` is null if either operand is; `or` only if both are.

use super::Binary;
use crate::{NULL_INT, Number, Result, Scalar, Type, Vector, ensure, lanes};

#[inline(always)]
fn combine(op: Binary, a: i64, b: i64) -> i8 {
    match op {
        Binary::And if a == NULL_INT || b == NULL_INT => i8::NULL,
        Binary::And => i8::from(a > 0 && b > 0),
        _ if a == NULL_INT && b == NULL_INT => i8::NULL,
        _ => i8::from(a > 0 || b > 0),
    }
}

fn check(ty: Type) -> Result<()> {
    ensure!(ty.is_numeric() || ty.is_temporal() || ty == Type::Void, "a logical operator does not apply to {ty}");
    Ok(())
}

fn truth(scalar: &Scalar) -> Result<i64> {
    check(scalar.ty())?;
    Ok(scalar.as_real().map_or(NULL_INT, |value| (value != 0.0).into()))
}

fn truths(vector: Vector) -> Result<Vector> {
    check(vector.ty())?;
    vector.cast(Type::Bool)
}

pub fn scalars(op: Binary, a: &Scalar, b: &Scalar) -> Result<Scalar> {
    Ok(Scalar::Int(Type::Bool, combine(op, truth(a)?, truth(b)?).to_int()))
}

pub fn vectors(op: Binary, a: Vector, b: Vector) -> Result<Vector> {
    let (a, b) = (truths(a)?, truths(b)?);
    match op {
        Binary::And => lanes::zip(a, b, Type::Bool, |a, b| combine(Binary::And, a, b)),
        _ => lanes::zip(a, b, Type::Bool, |a, b| combine(Binary::Or, a, b)),
    }
}

#[inline]
fn negated(truth: i64) -> i8 {
    if truth == NULL_INT { i8::NULL } else { i8::from(truth == 0) }
}

pub fn not_scalar(scalar: &Scalar) -> Result<Scalar> {
    Ok(Scalar::Int(Type::Bool, negated(truth(scalar)?).to_int()))
}

pub fn not(vector: Vector) -> Result<Vector> {
    lanes::map(truths(vector)?, Type::Bool, negated)
}
