//! The operators.

mod arithmetic;
mod build;
mod compare;
mod exact;
mod functions;
mod logic;
mod sets;

pub use functions::register;

use crate::{Result, Scalar, Type, Value, Vector, shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Ratio,
    Mod,
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    And,
    Or,
    BitAnd,
    BitOr,
    BitXor,
    Lshift,
    Rshift,
    Seq,
    Pair,
    Join,
    Cast,
}

/// In the order of [`Binary`].
const OPERATORS: [(Binary, &str, &str); 23] = [
    (Binary::Add, "add", "+"),
    (Binary::Sub, "sub", "-"),
    (Binary::Mul, "mul", "*"),
    (Binary::Div, "div", "/"),
    (Binary::Ratio, "ratio", "\\"),
    (Binary::Mod, "mod", "%"),
    (Binary::Eq, "eq", "=="),
    (Binary::Ne, "ne", "!="),
    (Binary::Lt, "lt", "<"),
    (Binary::Le, "le", "<="),
    (Binary::Gt, "gt", ">"),
    (Binary::Ge, "ge", ">="),
    (Binary::And, "and", "&&"),
    (Binary::Or, "or", "||"),
    (Binary::BitAnd, "bitAnd", "&"),
    (Binary::BitOr, "bitOr", "|"),
    (Binary::BitXor, "bitXor", "^"),
    (Binary::Lshift, "lshift", "<<"),
    (Binary::Rshift, "rshift", ">>"),
    (Binary::Seq, "seq", ".."),
    (Binary::Pair, "pair", ":"),
    (Binary::Join, "join", "<-"),
    (Binary::Cast, "cast", "$"),
];

impl Binary {
    pub fn all() -> impl Iterator<Item = Self> {
        OPERATORS.iter().map(|(op, ..)| *op)
    }

    /// Of the function that does the same.
    pub fn name(self) -> &'static str {
        OPERATORS[self as usize].1
    }

    pub fn symbol(self) -> &'static str {
        OPERATORS[self as usize].2
    }

    pub fn is_comparison(self) -> bool {
        matches!(self, Self::Eq | Self::Ne | Self::Lt | Self::Le | Self::Gt | Self::Ge)
    }

    pub fn is_elementwise(self) -> bool {
        !matches!(self, Self::Seq | Self::Pair | Self::Join | Self::Cast)
    }
}

/// Takes its operands by value, so that the buffer of a temporary can hold the result.
pub fn binary(op: Binary, a: Value, b: Value) -> Result<Value> {
    match (op, &a, &b) {
        (Binary::Seq, ..) => build::sequence(&a, &b),
        (Binary::Pair, ..) => build::pair(a, b),
        (Binary::Join, ..) => build::join(a, b),
        (Binary::Cast, ..) => build::cast(a, &b),
        (_, Value::Scalar(a), Value::Scalar(b)) => binary_scalars(op, a, b).map(Value::Scalar),
        (_, Value::Set(a), Value::Set(b)) => sets::binary(op, a, b),
        (Binary::Eq | Binary::Ne, Value::Function(_) | Value::Object(_), _)
        | (Binary::Eq | Binary::Ne, _, Value::Function(_) | Value::Object(_)) => {
            let same = a.ty() == b.ty() && crate::display::whole(&a)? == crate::display::whole(&b)?;
            Ok((same == (op == Binary::Eq)).into())
        }
        _ => {
            let numeric = b.ty().is_numeric() || a.ty().is_numeric() || !op.is_comparison();
            let applies: shape::Applies = if numeric { is_operand } else { shape::EVERY_COLUMN };
            shape::zip(a, b, applies, &|a, b| binary_vectors(op, a, b))
        }
    }
}

/// Arithmetic on a table leaves its other columns alone.
fn is_operand(ty: Type) -> bool {
    ty.is_numeric() || ty == Type::Any
}

/// An elementwise operator.
#[inline]
pub fn binary_scalars(op: Binary, a: &Scalar, b: &Scalar) -> Result<Scalar> {
    match op {
        _ if op.is_comparison() => compare::scalars(op, a, b),
        Binary::And | Binary::Or => logic::scalars(op, a, b),
        _ => arithmetic::scalars(op, a, b),
    }
}

/// An elementwise operator on vectors that are equally long, or of which one has a single element.
pub fn binary_vectors(op: Binary, a: Vector, b: Vector) -> Result<Vector> {
    if a.len() != 1 && b.len() != 1 {
        a.check_len(b.len())?;
    }
    match op {
        _ if !a.is_flat() || !b.is_flat() || !op.is_elementwise() => {
            let operand = |v: Vector| if v.len() == 1 && v.is_flat() { v.get(0) } else { v.into() };
            binary(op, operand(a), operand(b))?.to_vector()
        }
        _ if op.is_comparison() => compare::vectors(op, a, b),
        Binary::And | Binary::Or => logic::vectors(op, a, b),
        _ => arithmetic::vectors(op, a, b),
    }
}

/// The slow path, for types that have no kernel.
fn by_scalars(op: Binary, a: &Vector, b: &Vector, ty: Type) -> Result<Vector> {
    let len = if a.len() == 1 { b.len() } else { a.len() };
    let mut result = Vector::empty(ty);
    crate::memory::admit(len, result.width())?;
    result.change(|data| {
        (0..len).try_for_each(|at| {
            crate::cancel::check()?;
            data.push(binary_scalars(op, &a.scalar(at.min(a.len() - 1)), &b.scalar(at.min(b.len() - 1)))?);
            Ok::<_, crate::Error>(())
        })
    })?;
    Ok(result)
}

pub fn neg(value: Value) -> Result<Value> {
    if let Some(duration) = value.as_scalar().and_then(Scalar::as_duration) {
        return Ok(crate::Duration { count: duration.count.wrapping_neg(), ..duration }.into());
    }
    if let Value::Scalar(Scalar::Real(ty, infinite)) = value
        && infinite.is_infinite()
    {
        return Ok(Scalar::Real(ty, -infinite).into());
    }
    if value.is_void() {
        return Ok(Value::NULL);
    }
    binary(Binary::Mul, value, Scalar::Int(Type::Char, -1).into())
}

pub fn not(value: Value) -> Result<Value> {
    match value {
        Value::Scalar(scalar) => Ok(logic::not_scalar(&scalar)?.into()),
        other => shape::map(other, is_operand, &logic::not),
    }
}
