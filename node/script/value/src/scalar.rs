//! Single values.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use crate::{Blob, Category, Duration, NULL_INT, NULL_REAL, Number, Text, Type, decimal};

/// Equality and hashing ignore the type within a variant, so keys are cast to one type first.
#[derive(Clone, Debug)]
pub enum Scalar {
    /// `NULL`.
    Void,
    /// BOOL, an integer, a temporal or a DURATION. The null is [`NULL_INT`], whatever the width.
    Int(Type, i64),
    /// FLOAT or DOUBLE. The null is [`NULL_REAL`].
    Real(Type, f64),
    /// The digits, without the point. The null is `i128::MIN`.
    Decimal(Type, i128),
    /// A type of [`Category::Binary`].
    Bits(Type, u128),
    /// STRING or SYMBOL.
    Text(Type, Text),
    Blob(Blob),
}

/// The halves of a COMPLEX or a POINT are XORed with the null DOUBLE, so that their null is 0 like a UUID's.
const NULL_HALF: u64 = NULL_REAL.to_bits();

impl Scalar {
    pub fn null(ty: Type) -> Self {
        match ty.category() {
            Category::Logical | Category::Integral | Category::Temporal => Self::Int(ty, NULL_INT),
            Category::Floating => Self::Real(ty, NULL_REAL),
            Category::Decimal => Self::Decimal(ty, i128::MIN),
            Category::Binary => Self::Bits(ty, 0),
            Category::Literal if ty == Type::Blob => Self::Blob(Blob::new()),
            Category::Literal => Self::Text(ty, Text::new()),
            Category::System if ty == Type::Duration => Self::Int(ty, NULL_INT),
            _ => Self::Void,
        }
    }

    /// A BOOL, an integer or a temporal. The number wraps around to the type's width.
    #[inline]
    pub fn int(ty: Type, value: i64) -> Self {
        let wrapped = match ty.width() {
            Some(1) => i8::from_int(value).to_int(),
            Some(2) => i16::from_int(value).to_int(),
            Some(4) => i32::from_int(value).to_int(),
            _ => value,
        };
        Self::Int(ty, wrapped)
    }

    /// A FLOAT or a DOUBLE. NaN and the infinities become null.
    #[inline]
    pub fn real(ty: Type, value: f64) -> Self {
        Self::Real(ty, if ty == Type::Float { f32::from_real(value).to_real() } else { f64::from_real(value) })
    }

    /// A COMPLEX or a POINT.
    pub fn halves(ty: Type, low: f64, high: f64) -> Self {
        Self::Bits(ty, u128::from(low.to_bits() ^ NULL_HALF) | (u128::from(high.to_bits() ^ NULL_HALF) << 64))
    }

    pub fn as_halves(&self) -> Option<(f64, f64)> {
        let Self::Bits(Type::Complex | Type::Point, bits) = self else { return None };
        Some((f64::from_bits(*bits as u64 ^ NULL_HALF), f64::from_bits((bits >> 64) as u64 ^ NULL_HALF)))
    }

    #[inline]
    pub fn ty(&self) -> Type {
        match self {
            Self::Void => Type::Void,
            Self::Int(ty, _) | Self::Real(ty, _) | Self::Decimal(ty, _) | Self::Bits(ty, _) | Self::Text(ty, _) => *ty,
            Self::Blob(_) => Type::Blob,
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        match self {
            Self::Void => true,
            Self::Int(_, value) => *value == NULL_INT,
            Self::Real(_, value) => *value == NULL_REAL,
            Self::Decimal(_, value) => *value == i128::MIN,
            Self::Bits(_, value) => *value == 0,
            Self::Text(_, value) => value.is_empty(),
            Self::Blob(value) => value.is_empty(),
        }
    }

    /// Of a BOOL, an integer or a temporal that is not null.
    #[inline]
    pub fn as_int(&self) -> Option<i64> {
        match self {
            Self::Int(ty, value) if *value != NULL_INT && *ty != Type::Duration => Some(*value),
            _ => None,
        }
    }

    /// Of a number or a temporal that is not null.
    #[inline]
    pub fn as_real(&self) -> Option<f64> {
        match self {
            _ if self.is_null() => None,
            Self::Real(_, value) => Some(*value),
            Self::Decimal(ty, digits) => Some(decimal::to_real(*digits, ty.scale())),
            other => other.as_int().map(|value| value as f64),
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::Text(_, text) = self { Some(text) } else { None }
    }

    /// Of a text or a BLOB.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Self::Blob(bytes) = self { Some(bytes) } else { self.as_str().map(str::as_bytes) }
    }

    pub fn as_duration(&self) -> Option<Duration> {
        if let Self::Int(Type::Duration, bits) = self { Duration::from_bits(*bits) } else { None }
    }

    /// Orders scalars of one type, or any two numbers, with nulls first. Other pairs are ordered by their types.
    pub fn compare(&self, other: &Self) -> Ordering {
        match (self, other) {
            (a, b) if a.is_null() || b.is_null() => b.is_null().cmp(&a.is_null()),
            (Self::Int(_, a), Self::Int(_, b)) => a.cmp(b),
            (Self::Bits(_, a), Self::Bits(_, b)) => a.cmp(b),
            (a, b) => {
                if let (Some(a), Some(b)) = (decimal::parts(a), decimal::parts(b)) {
                    decimal::compare(a, b)
                } else if let (Some(a), Some(b)) = (a.as_real(), b.as_real()) {
                    (a + 0.0).total_cmp(&(b + 0.0))
                } else if let (Some(a), Some(b)) = (a.as_bytes(), b.as_bytes()) {
                    a.cmp(b)
                } else {
                    let rank = |scalar: &Self| (scalar.as_real().is_none(), scalar.as_bytes().is_none());
                    rank(a).cmp(&rank(b))
                }
            }
        }
    }
}

impl PartialEq for Scalar {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Void, Self::Void) => true,
            (Self::Int(_, a), Self::Int(_, b)) => a == b,
            (Self::Real(_, a), Self::Real(_, b)) => (a + 0.0).to_bits() == (b + 0.0).to_bits(),
            (Self::Decimal(x, a), Self::Decimal(y, b)) => a == b && x.scale() == y.scale(),
            (Self::Bits(_, a), Self::Bits(_, b)) => a == b,
            (Self::Text(_, a), Self::Text(_, b)) => a == b,
            (Self::Blob(a), Self::Blob(b)) => a == b,
            _ => false,
        }
    }
}

impl Eq for Scalar {}

impl Hash for Scalar {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Void => state.write_u8(0),
            Self::Int(_, value) => value.hash(state),
            Self::Real(_, value) => (value + 0.0).to_bits().hash(state),
            Self::Decimal(_, value) => value.hash(state),
            Self::Bits(_, value) => value.hash(state),
            Self::Text(_, value) => value.hash(state),
            Self::Blob(value) => value.hash(state),
        }
    }
}

macro_rules! conversions {
    ($($from:ty, $value:ident => $scalar:expr;)*) => {$(
        impl From<$from> for Scalar {
            #[inline]
            fn from($value: $from) -> Self {
                $scalar
            }
        }

        impl From<$from> for crate::Value {
            #[inline]
            fn from(value: $from) -> Self {
                Self::Scalar(value.into())
            }
        }
    )*};
}

conversions! {
    bool, value => Self::Int(Type::Bool, value.into());
    i32, value => Self::Int(Type::Int, value.to_int());
    i64, value => Self::Int(Type::Long, value);
    // A count or a position is an INT where it fits.
    usize, value => Self::Int(if value <= i32::MAX as usize { Type::Int } else { Type::Long }, value as i64);
    f64, value => Self::real(Type::Double, value);
    &str, value => Self::Text(Type::String, value.into());
    String, value => Self::Text(Type::String, value.into());
    Text, value => Self::Text(Type::String, value);
    Duration, value => Self::Int(Type::Duration, value.to_bits());
}
