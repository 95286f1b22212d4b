//! Reading vectors as a kernel's rows, a block at a time, so that widening them takes no second copy.

use std::ops::Range;

use multiversion::multiversion;
use tickwell_script_value::{Data, Element, NULL_INT, NULL_REAL, Number, Result, Type, Vector, sort, with_numbers};

use crate::kernel::Keyed;

pub(crate) trait Input: Copy + Send + Sync {
    /// The columns have passed [`numbers`] or [`keys`], or hold a decimal's digits.
    fn read<'a>(columns: &'a [Vector], rows: Range<usize>, buffer: &'a mut Vec<Self>) -> &'a [Self];
}

#[multiversion(targets("x86_64+avx2"))]
fn convert<N: Copy, T, F: Fn(N) -> T>(from: &[N], to: &mut [T], widen: F) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = widen(*from));
}

macro_rules! widened {
    ($($number:ty: $widen:expr;)*) => {$(
        impl Input for $number {
            fn read<'a>(columns: &'a [Vector], rows: Range<usize>, buffer: &'a mut Vec<Self>) -> &'a [Self] {
                if let Some(values) = columns[0].as_slice() {
                    return &values[rows];
                }
                buffer.resize(rows.len(), Self::null());
                with_numbers!(columns[0].data(), values => convert(&values[rows], buffer, $widen), _ => {});
                buffer
            }
        }
    )*};
}

widened! {
    f64: Number::to_real;
    i64: Number::to_int;
    i32: |x| i32::from_int(x.to_int());
    i128: |x| if x.is_null() { i128::null() } else { x.to_int().into() };
}

impl Input for [f64; 2] {
    fn read<'a>(columns: &'a [Vector], rows: Range<usize>, buffer: &'a mut Vec<Self>) -> &'a [Self] {
        let (mut first, mut second) = (Vec::new(), Vec::new());
        let (first, second) =
            (f64::read(columns, rows.clone(), &mut first), f64::read(&columns[1..], rows, &mut second));
        buffer.clear();
        buffer.extend(first.iter().zip(second).map(|(x, y)| [*x, *y]));
        buffer
    }
}

impl Input for Keyed {
    fn read<'a>(columns: &'a [Vector], rows: Range<usize>, buffer: &'a mut Vec<Self>) -> &'a [Self] {
        let positions = rows.start as i32..rows.end as i32;
        buffer.clear();
        if columns[0].ty().is_floating() {
            let key = |x: f64| {
                let bits = (x + 0.0).to_bits() as i64;
                if is_valid(x) { bits ^ ((bits >> 63) & i64::MAX) } else { NULL_INT }
            };
            let mut reals = Vec::new();
            let reals = f64::read(columns, rows, &mut reals);
            buffer.extend(reals.iter().zip(positions).map(|(x, row)| Self { key: key(*x), row }));
        } else {
            let mut keys = Vec::new();
            let keys = i64::read(columns, rows, &mut keys);
            buffer.extend(keys.iter().zip(positions).map(|(key, row)| Self { key: *key, row }));
        }
        buffer
    }
}

/// Neither null nor a NaN, which a client can upload and which has no place in an order.
#[inline]
pub(crate) fn is_valid(x: f64) -> bool {
    x != NULL_REAL && !x.is_nan()
}

pub(crate) fn has_number_buffer(vector: &Vector) -> bool {
    matches!(vector.data(), Data::I8(_) | Data::I16(_) | Data::I32(_) | Data::I64(_) | Data::F32(_) | Data::F64(_))
}

/// Fails unless the vector is numeric or temporal. Decimals become doubles.
pub(crate) fn numbers(vector: &Vector) -> Result<Vector> {
    let plain = has_number_buffer(vector) && !vector.ty().is_decimal() && vector.ty() != Type::Duration;
    Ok(if plain { vector.clone() } else { Vector::new(Type::Double, vector.reals()?.into_owned()) })
}

/// Numbers that are ordered, and null, as the elements of a vector of any type are.
pub(crate) fn keys(vector: &Vector) -> Result<Vector> {
    if has_number_buffer(vector) {
        return Ok(vector.clone());
    }
    Ok(Vector::new(Type::Long, sort::ordinals(vector)?.into_owned()))
}

/// Numbers that are null where the elements of a vector of any type are.
pub(crate) fn presence(vector: &Vector) -> Vector {
    if has_number_buffer(vector) {
        return vector.clone();
    }
    Vector::new(Type::Char, vector.null_mask().into_iter().map(|null| if null { i8::NULL } else { 0 }).collect())
}

/// Makes these rows null.
pub(crate) fn blank(mut vector: Vector, rows: impl IntoIterator<Item = usize>) -> Result<Vector> {
    let rows: Vec<u32> = rows.into_iter().map(|row| row as u32).collect();
    if !rows.is_empty() {
        vector.scatter(&rows, &Vector::nulls(vector.declared(), rows.len())?)?;
    }
    Ok(vector)
}

/// Which rows are null in any of the columns, of which there is at least one.
pub(crate) fn any_null(columns: &[Vector]) -> Vec<bool> {
    columns[1..].iter().fold(columns[0].null_mask(), |mut nulls, column| {
        nulls.iter_mut().zip(column.null_mask()).for_each(|(null, also)| *null |= also);
        nulls
    })
}

/// The positions at which a mask is true.
pub(crate) fn positions(mask: &[bool]) -> impl Iterator<Item = usize> {
    mask.iter().enumerate().filter_map(|(at, set)| set.then_some(at))
}

/// Only the rows in which no column is null.
pub(crate) fn complete_rows(columns: &[Vector]) -> Vec<Vector> {
    let rows: Vec<u32> =
        any_null(columns).into_iter().zip(0..).filter_map(|(null, row)| (!null).then_some(row)).collect();
    columns.iter().map(|column| column.take(&rows)).collect()
}
