//! Arithmetic and bitwise operators. Integers wrap around, and a null operand gives a null.

use super::{Binary, by_scalars, exact};
use crate::{NULL_INT, NULL_REAL, Result, Scalar, Type, Vector, invalid, lanes, memory, temporal};

/// How an operator treats two types. Each variant has the result's type.
#[derive(Clone, Copy)]
enum Plan {
    Ints(Type),
    Reals(Type),
    Decimals(Type),
    /// A temporal moved by a count or a duration.
    Shift(Type),
    /// The operands' common type comes second.
    Difference(Type, Type),
    Concatenation,
    Complex,
}

impl Plan {
    #[inline]
    fn of(op: Binary, a: Type, b: Type) -> Result<Self> {
        match (a, b) {
            (Type::Int, Type::Int) | (Type::Long, Type::Long | Type::Int) if op != Binary::Ratio => Ok(Self::Ints(a)),
            (Type::Double, Type::Double | Type::Int | Type::Long) if !is_bitwise(op) => Ok(Self::Reals(a)),
            _ => Self::find(op, a, b)
                .ok_or_else(|| invalid!("the operator {} does not apply to {a} and {b}", op.symbol())),
        }
    }

    fn find(op: Binary, a: Type, b: Type) -> Option<Self> {
        let count = |ty: Type| if ty.width() == Some(8) { Type::Long } else { Type::Int };
        let is_step = |ty: Type| ty.is_integral() || matches!(ty, Type::Bool | Type::Void | Type::Duration);
        let is_complex = |ty: Type| ty == Type::Complex || ty.is_numeric();
        let (a, b) = match op {
            Binary::Add if a.is_text() || b.is_text() => {
                return Some(Self::Concatenation);
            }
            Binary::Add | Binary::Sub if a.is_temporal() && is_step(b) => return Some(Self::Shift(a)),
            Binary::Add if b.is_temporal() && is_step(a) => return Some(Self::Shift(b)),
            Binary::Sub if a.is_temporal() && b.is_temporal() => {
                return temporal::finer(a, b).map(|common| Self::Difference(count(common), common));
            }
            Binary::Add if a.is_temporal() && b.is_temporal() && a != b => return None,
            _ if (a == Type::Complex || b == Type::Complex) && is_complex(a) && is_complex(b) => {
                return (!is_bitwise(op) && op != Binary::Mod).then_some(Self::Complex);
            }
            _ => [a, b].map(|ty| if ty.is_temporal() { count(ty) } else { ty }).into(),
        };
        let common = a.common(b).filter(|ty| ty.is_numeric() || *ty == Type::Void)?;
        match common {
            _ if is_bitwise(op) && (common.is_floating() || common.is_decimal()) => None,
            _ if op == Binary::Ratio => Some(Self::Reals(Type::Double)),
            Type::Float | Type::Double => Some(Self::Reals(common)),
            _ if common.is_decimal() => Some(Self::Decimals(exact::decimal_type(op, a, b, common))),
            Type::Bool if is_bitwise(op) && !matches!(op, Binary::Lshift | Binary::Rshift) => Some(Self::Ints(common)),
            Type::Bool | Type::Void => Some(Self::Ints(Type::Int)),
            _ => Some(Self::Ints(common)),
        }
    }
}

fn is_bitwise(op: Binary) -> bool {
    matches!(op, Binary::BitAnd | Binary::BitOr | Binary::BitXor | Binary::Lshift | Binary::Rshift)
}

#[inline(always)]
fn on_ints(op: Binary, a: i64, b: i64) -> i64 {
    let floored = || a.wrapping_div(b).wrapping_sub(i64::from(a.wrapping_rem(b) != 0 && (a < 0) != (b < 0)));
    let result = match op {
        Binary::Add => a.wrapping_add(b),
        Binary::Sub => a.wrapping_sub(b),
        Binary::Mul => a.wrapping_mul(b),
        Binary::Div if b != 0 => floored(),
        Binary::Mod if b != 0 => a.wrapping_sub(floored().wrapping_mul(b)),
        Binary::BitAnd => a & b,
        Binary::BitOr => a | b,
        Binary::BitXor => a ^ b,
        Binary::Lshift if b >= 0 => a.unbounded_shl(b.min(64) as u32),
        Binary::Rshift if b >= 0 => a >> b.min(63),
        _ => NULL_INT,
    };
    if a == NULL_INT || b == NULL_INT { NULL_INT } else { result }
}

#[inline(always)]
fn on_reals(op: Binary, a: f64, b: f64) -> f64 {
    match op {
        Binary::Add => a + b,
        Binary::Sub => a - b,
        Binary::Mul => a * b,
        Binary::Mod if a % b != 0.0 && (a < 0.0) != (b < 0.0) => a % b + b,
        Binary::Mod => a % b,
        _ => a / b,
    }
}

fn int_of(scalar: &Scalar) -> i64 {
    scalar.as_int().unwrap_or(NULL_INT)
}

#[inline]
pub fn scalars(op: Binary, a: &Scalar, b: &Scalar) -> Result<Scalar> {
    Ok(match Plan::of(op, a.ty(), b.ty())? {
        Plan::Ints(ty) => Scalar::int(ty, on_ints(op, int_of(a), int_of(b))),
        Plan::Reals(ty) => {
            Scalar::real(ty, a.as_real().zip(b.as_real()).map_or(NULL_REAL, |(a, b)| on_reals(op, a, b)))
        }
        Plan::Decimals(ty) => exact::decimals(op, a, b, ty)?,
        Plan::Shift(ty) => {
            let (moment, by) = if a.ty() == ty { (int_of(a), b) } else { (int_of(b), a) };
            let sign = if op == Binary::Sub { -1 } else { 1 };
            Scalar::Int(
                ty,
                match by.as_duration() {
                    Some(by) => {
                        temporal::add(ty, moment, crate::Duration { count: by.count.wrapping_mul(sign), ..by })?
                    }
                    None => temporal::step(ty, moment, int_of(by).wrapping_mul(sign.into())),
                },
            )
        }
        Plan::Difference(ty, common) => {
            Scalar::int(ty, on_ints(op, int_of(&a.cast(common)?), int_of(&b.cast(common)?)))
        }
        Plan::Concatenation => {
            let (a, b) = (a.cast(Type::String)?, b.cast(Type::String)?);
            let parts = [a.as_str().unwrap_or_default(), b.as_str().unwrap_or_default()];
            memory::admit(parts[0].len() + parts[1].len(), 2)?;
            parts.concat().into()
        }
        Plan::Complex => exact::complex(op, a, b)?,
    })
}

/// The usual operators are constants in their closures, so that their loops can use vector instructions.
fn int_vectors(op: Binary, a: Vector, b: Vector, ty: Type) -> Result<Vector> {
    match op {
        Binary::Add => lanes::zip_ints(a, b, ty, |a, b| on_ints(Binary::Add, a, b)),
        Binary::Sub => lanes::zip_ints(a, b, ty, |a, b| on_ints(Binary::Sub, a, b)),
        Binary::Mul => lanes::zip_ints(a, b, ty, |a, b| on_ints(Binary::Mul, a, b)),
        _ => lanes::zip_ints(a, b, ty, |a, b| on_ints(op, a, b)),
    }
}

fn real_vectors(op: Binary, a: Vector, b: Vector) -> Result<Vector> {
    match op {
        Binary::Add => lanes::zip_reals(a, b, |a, b| a + b),
        Binary::Sub => lanes::zip_reals(a, b, |a, b| a - b),
        Binary::Mul => lanes::zip_reals(a, b, |a, b| a * b),
        Binary::Div | Binary::Ratio => lanes::zip_reals(a, b, |a, b| a / b),
        _ => lanes::zip_reals(a, b, |a, b| on_reals(op, a, b)),
    }
}

pub fn vectors(op: Binary, a: Vector, b: Vector) -> Result<Vector> {
    match Plan::of(op, a.ty(), b.ty())? {
        Plan::Ints(ty) => int_vectors(op, a, b, ty),
        Plan::Reals(ty) => real_vectors(op, a, b)?.cast(ty),
        Plan::Shift(ty) if a.ty() != Type::Duration && b.ty() != Type::Duration => {
            let (moments, steps) = if a.ty() == ty { (a, b) } else { (b, a) };
            let sign = if op == Binary::Sub { -1 } else { 1 };
            lanes::zip_ints(moments, steps, ty, |moment, steps| temporal::step(ty, moment, steps.wrapping_mul(sign)))
        }
        Plan::Difference(ty, common) => vectors(op, a.cast(common)?.cast(ty)?, b.cast(common)?.cast(ty)?),
        Plan::Shift(ty) | Plan::Decimals(ty) => by_scalars(op, &a, &b, ty),
        Plan::Concatenation => by_scalars(op, &a, &b, Type::String),
        Plan::Complex => by_scalars(op, &a, &b, Type::Complex),
    }
}
