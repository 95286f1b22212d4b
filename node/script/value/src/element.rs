//! The buffers that vectors are made of, and the null of each.
//!
//! A null integer is the smallest of its width, a null float the most negative finite one, a null text the empty one.
//! So nulls compare and sort below other values with no special case.

use crate::{Ragged, Symbols, Value};

pub type Text = ecow::EcoString;
pub type Blob = ecow::EcoVec<u8>;

pub const NULL_INT: i64 = i64::MIN;
pub const NULL_REAL: f64 = f64::MIN;

#[derive(Clone, Debug)]
pub enum Data {
    /// VOID, BOOL, CHAR and COMPRESSED.
    I8(Vec<i8>),
    I16(Vec<i16>),
    /// INT, DECIMAL32 and the temporals of four bytes.
    I32(Vec<i32>),
    /// LONG, DECIMAL64, DURATION and the temporals of eight bytes.
    I64(Vec<i64>),
    /// DECIMAL128.
    I128(Vec<i128>),
    /// UUID, IPADDR, INT128, COMPLEX and POINT. The null is 0.
    U128(Vec<u128>),
    F32(Vec<f32>),
    F64(Vec<f64>),
    Text(Vec<Text>),
    Blob(Vec<Blob>),
    Symbol(Symbols),
    /// A tuple.
    Any(Vec<Value>),
    /// An array vector.
    Ragged(Ragged),
}

/// What a plain buffer of [`Data`] holds.
pub trait Element: Clone + Send + Sync + 'static {
    fn null() -> Self;
    fn is_null(&self) -> bool;
    fn wrap(values: Vec<Self>) -> Data;
    fn of(data: &Data) -> Option<&[Self]>;
    fn of_mut(data: &mut Data) -> Option<&mut Vec<Self>>;
}

macro_rules! elements {
    ($($element:ty, $variant:ident, $null:expr, $is_null:expr;)*) => {$(
        impl Element for $element {
            #[inline]
            fn null() -> Self {
                $null
            }

            #[inline]
            fn is_null(&self) -> bool {
                $is_null(self)
            }

            fn wrap(values: Vec<Self>) -> Data {
                Data::$variant(values)
            }

            fn of(data: &Data) -> Option<&[Self]> {
                if let Data::$variant(values) = data { Some(values) } else { None }
            }

            fn of_mut(data: &mut Data) -> Option<&mut Vec<Self>> {
                if let Data::$variant(values) = data { Some(values) } else { None }
            }
        }
    )*};
}

#[inline]
fn is_sentinel<T: Element + PartialEq>(value: &T) -> bool {
    *value == T::null()
}

elements! {
    i8, I8, i8::MIN, is_sentinel;
    i16, I16, i16::MIN, is_sentinel;
    i32, I32, i32::MIN, is_sentinel;
    i64, I64, i64::MIN, is_sentinel;
    i128, I128, i128::MIN, is_sentinel;
    u128, U128, 0, is_sentinel;
    f32, F32, f32::MIN, is_sentinel;
    f64, F64, f64::MIN, is_sentinel;
    Text, Text, Text::new(), Text::is_empty;
    Blob, Blob, Blob::new(), Blob::is_empty;
    Value, Any, Value::NULL, Value::is_null;
}

/// An element of up to eight bytes. Every conversion keeps a null a null.
pub trait Number: Element + Copy + PartialOrd + Default {
    const NULL: Self;

    /// A float is rounded half away from zero, and is null if it does not fit.
    fn to_int(self) -> i64;
    fn to_real(self) -> f64;
    /// Wraps around if the integer does not fit.
    fn from_int(value: i64) -> Self;
    /// NaN, an infinity, and whatever else does not fit, become null.
    fn from_real(value: f64) -> Self;
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Number for $integer {
            const NULL: Self = Self::MIN;

            #[inline]
            fn to_int(self) -> i64 {
                if self == Self::NULL { NULL_INT } else { self.into() }
            }

            #[inline]
            fn to_real(self) -> f64 {
                if self == Self::NULL { NULL_REAL } else { self as f64 }
            }

            #[inline]
            fn from_int(value: i64) -> Self {
                if value == NULL_INT { Self::NULL } else { value as Self }
            }

            #[inline]
            fn from_real(value: f64) -> Self {
                let rounded = value.round();
                if rounded.abs() < -(Self::MIN as f64) { rounded as Self } else { Self::NULL }
            }
        }
    )*};
}

integers!(i8, i16, i32, i64);

macro_rules! floats {
    ($($float:ty),*) => {$(
        impl Number for $float {
            const NULL: Self = Self::MIN;

            #[inline]
            fn to_int(self) -> i64 {
                i64::from_real(self.into())
            }

            #[inline]
            fn to_real(self) -> f64 {
                if self == Self::NULL { NULL_REAL } else { self.into() }
            }

            #[inline]
            fn from_int(value: i64) -> Self {
                if value == NULL_INT { Self::NULL } else { value as Self }
            }

            #[inline]
            fn from_real(value: f64) -> Self {
                if (value as Self).is_finite() { value as Self } else { Self::NULL }
            }
        }
    )*};
}

floats!(f32, f64);

/// Runs `$body` with `$values` bound to the buffer of any [`Number`]; further arms take the other kinds of [`Data`].
#[macro_export]
macro_rules! with_numbers {
    ($data:expr, $values:ident => $body:expr, $($rest:tt)*) => {
        match $data {
            $crate::Data::I8($values) => $body,
            $crate::Data::I16($values) => $body,
            $crate::Data::I32($values) => $body,
            $crate::Data::I64($values) => $body,
            $crate::Data::F32($values) => $body,
            $crate::Data::F64($values) => $body,
            $($rest)*
        }
    };
}

/// As [`with_numbers!`], for every [`Element`]. Further arms take `Data::Symbol` and `Data::Ragged`.
#[macro_export]
macro_rules! with_elements {
    ($data:expr, $values:ident => $body:expr, $($rest:tt)*) => {
        $crate::with_numbers!($data, $values => $body,
            $crate::Data::I128($values) => $body,
            $crate::Data::U128($values) => $body,
            $crate::Data::Text($values) => $body,
            $crate::Data::Blob($values) => $body,
            $crate::Data::Any($values) => $body,
            $($rest)*
        )
    };
}
