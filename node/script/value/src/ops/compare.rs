//! Comparisons. A null is smaller than any value and equals a null, so the result is never null.

use std::cmp::Ordering;

use super::{Binary, by_scalars};
use crate::lanes::{self, Lane};
use crate::{Category, Data, NULL_REAL, Result, Scalar, Type, Vector, invalid, parallel};

#[inline]
fn holds(op: Binary, order: Ordering) -> bool {
    match op {
        Binary::Eq => order.is_eq(),
        Binary::Ne => order.is_ne(),
        Binary::Lt => order.is_lt(),
        Binary::Le => order.is_le(),
        Binary::Gt => order.is_gt(),
        _ => order.is_ge(),
    }
}

/// The type to convert both operands to, unless they compare as they are.
#[inline]
fn conversion(a: Type, b: Type) -> Result<Option<Type>> {
    let incomparable = || invalid!("cannot compare {a} with {b}");
    Ok(match (a.category(), b.category()) {
        _ if a == b || (a.is_numeric() && b.is_numeric()) => None,
        (Category::Nothing, _) => Some(b),
        (_, Category::Nothing) => Some(a),
        (Category::Literal, Category::Literal) | (Category::Binary, Category::Binary) => None,
        (Category::Temporal, Category::Temporal) => Some(a.common(b).ok_or_else(incomparable)?),
        (Category::Temporal, _) if b.is_numeric() => None,
        (_, Category::Temporal) if a.is_numeric() => None,
        (Category::Literal, _) if b == Type::Char => Some(Type::String),
        (_, Category::Literal) if a == Type::Char => Some(Type::String),
        _ => return Err(incomparable()),
    })
}

#[inline]
pub fn scalars(op: Binary, a: &Scalar, b: &Scalar) -> Result<Scalar> {
    let conversion = conversion(a.ty(), b.ty())?;
    let is_unbounded = |scalar: &Scalar| matches!(scalar, Scalar::Real(_, value) if !value.is_finite());
    let order = match conversion {
        // As in a vector: NaN is unordered, and only negative infinity is below a null.
        _ if is_unbounded(a) || is_unbounded(b) => {
            a.as_real().unwrap_or(NULL_REAL).partial_cmp(&b.as_real().unwrap_or(NULL_REAL))
        }
        Some(common) => Some(a.cast(common)?.compare(&b.cast(common)?)),
        None => Some(a.compare(b)),
    };
    Ok(order.map_or(op == Binary::Ne, |order| holds(op, order)).into())
}

fn numbers<L: Lane>(op: Binary, a: Vector, b: Vector) -> Result<Vector> {
    match op {
        Binary::Eq => lanes::zip(a, b, Type::Bool, |a: L, b: L| i8::from(a == b)),
        Binary::Ne => lanes::zip(a, b, Type::Bool, |a: L, b: L| i8::from(a != b)),
        Binary::Lt => lanes::zip(a, b, Type::Bool, |a: L, b: L| i8::from(a < b)),
        Binary::Le => lanes::zip(a, b, Type::Bool, |a: L, b: L| i8::from(a <= b)),
        Binary::Gt => numbers::<L>(Binary::Lt, b, a),
        _ => numbers::<L>(Binary::Le, b, a),
    }
}

pub fn vectors(op: Binary, a: Vector, b: Vector) -> Result<Vector> {
    let (a, b) = match conversion(a.ty(), b.ty())? {
        Some(common) => (a.cast(common)?, b.cast(common)?),
        None => (a, b),
    };
    let is_plain = |ty: Type| ty.is_counted() || ty.is_floating();
    match (a.data(), b.scalar(0).as_str().filter(|_| b.len() == 1)) {
        _ if a.ty().is_counted() && b.ty().is_counted() => numbers::<i64>(op, a, b),
        _ if is_plain(a.ty()) && is_plain(b.ty()) => numbers::<f64>(op, a, b),
        (Data::Symbol(symbols), Some(constant)) if symbols.base().len() <= a.len() => {
            let answers: Vec<i8> = symbols.base().map(|text| holds(op, text.as_str().cmp(constant)).into()).collect();
            Ok(Vector::new(Type::Bool, parallel::map(symbols.codes(), |code| answers[*code as usize])))
        }
        (Data::Text(texts), Some(constant)) => {
            Ok(Vector::new(Type::Bool, parallel::map(texts, |text| i8::from(holds(op, text.as_str().cmp(constant))))))
        }
        _ => by_scalars(op, &a, &b, Type::Bool),
    }
}
