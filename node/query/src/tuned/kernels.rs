//! Loops over contiguous values, compiled for several instruction sets and chosen at run time.
//!
//! Floats are compared through integer *keys* in IEEE 754's total order, as Arrow compares them: NaN is above infinity.
//! Unlike float comparisons, those vectorise without changing the result.
//!
//! Release builds have no link-time optimisation, so only `#[inline]` functions are sure to be inlined here. `zip` and
//! `fold` are not, and would also run without the wider instructions, hence the plain loops.

use std::ops::Range;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, make_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowNativeType, ArrowNativeTypeOp, DataType, Float64Type, Int64Type};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use multiversion::multiversion;

/// Independent sums, enough to hide the latency of an addition.
const LANES: usize = 16;
/// So few times are counted, without a branch, faster than they are searched.
const NEAR: usize = 16;

pub(super) trait Native: ArrowNativeTypeOp {
    type Key: Copy + Ord + Send + Sync + 'static;
    const MIN_KEY: Self::Key;
    const MAX_KEY: Self::Key;

    fn key(self) -> Self::Key;

    fn from_key(key: Self::Key) -> Self;

    /// The lowest and highest key of the values that SQL holds equal to this one.
    fn equal_keys(self) -> (Self::Key, Self::Key) {
        (self.key(), self.key())
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Native for $type {
            type Key = Self;
            const MIN_KEY: Self = Self::MIN;
            const MAX_KEY: Self = Self::MAX;

            #[inline(always)]
            fn key(self) -> Self {
                self
            }

            #[inline(always)]
            fn from_key(key: Self) -> Self {
                key
            }
        }
    )*};
}

macro_rules! floats {
    ($($type:ty: $key:ty),*) => {$(
        impl Native for $type {
            type Key = $key;
            const MIN_KEY: $key = <$key>::MIN;
            const MAX_KEY: $key = <$key>::MAX;

            /// Flipping all but the sign of a negative float makes it sort as an integer. Doing so twice undoes it.
            #[inline(always)]
            fn key(self) -> $key {
                let bits = self.to_bits() as $key;
                bits ^ ((bits >> (<$key>::BITS - 1)) & <$key>::MAX)
            }

            #[inline(always)]
            fn from_key(key: $key) -> Self {
                Self::from_bits(Self::from_bits(key as _).key() as _)
            }

            fn equal_keys(self) -> ($key, $key) {
                if self == 0.0 { (Self::key(-0.0), Self::key(0.0)) } else { (self.key(), self.key()) }
            }
        }
    )*};
}

integers!(i8, i16, i32, i64, i128, u8, u16, u32, u64);
floats!(f32: i32, f64: i64);

/// Evaluates `$body` with `$native` as the [`Native`] type of an Arrow type, or `$otherwise` if it has none.
macro_rules! with_native {
    ($data_type:expr, $native:ident => $body:expr, $otherwise:expr) => {
        with_native!(@arms $data_type, $native, $body, $otherwise,
            Int8 => i8, Int16 => i16, Int32 | Date32 => i32, Int64 | Timestamp(..) | Time64(_) | Duration(_) => i64,
            Decimal128(..) => i128, UInt8 => u8, UInt16 => u16, UInt32 => u32, UInt64 => u64,
            Float32 => f32, Float64 => f64)
    };
    (@arms $data_type:expr, $native:ident, $body:expr, $otherwise:expr, $($pattern:pat => $type:ty),*) => {{
        use arrow::datatypes::DataType::*;
        match $data_type {
            $($pattern => {
                type $native = $type;
                $body
            })*
            _ => $otherwise,
        }
    }};
}
pub(super) use with_native;

/// The values of a primitive array whose native type is `N`, without a copy.
pub(super) fn values<N: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<N> {
    // The two commonest types skip the allocation in `to_data`.
    let buffer = match array.data_type() {
        DataType::Float64 => array.as_primitive::<Float64Type>().values().inner().clone(),
        DataType::Int64 => array.as_primitive::<Int64Type>().values().inner().clone(),
        _ => {
            let data = array.to_data();
            return ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len());
        }
    };
    buffer.into()
}

/// The array of a primitive type whose native type is `N`.
pub(super) fn array_of<N: ArrowNativeType>(
    data_type: &DataType,
    values: Vec<N>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let builder = ArrayData::builder(data_type.clone()).len(values.len()).nulls(nulls);
    Ok(make_array(builder.add_buffer(Buffer::from_vec(values)).build()?))
}

/// Rows of a chunk that all belong to the group in `slot`.
#[derive(Clone, Debug)]
pub(super) struct Segment {
    pub(super) rows: Range<usize>,
    pub(super) slot: usize,
}

/// Which values have a key in `min..=max`, or with `inside` unset, which do not.
#[multiversion(targets("x86_64+avx2+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn within<N: Native>(values: &[N], min: N::Key, max: N::Key, inside: bool) -> BooleanBuffer {
    let flip = if inside { 0 } else { u64::MAX };
    let (whole, tail) = values.as_chunks::<64>();
    let mut words = vec![0u64; whole.len() + 1];
    for (index, chunk) in whole.iter().enumerate() {
        words[index] = word_within(chunk, min, max) ^ flip;
    }
    words[whole.len()] = word_within(tail, min, max) ^ flip;
    BooleanBuffer::new(Buffer::from_vec(words), 0, values.len())
}

#[inline(always)]
fn word_within<N: Native>(values: &[N], min: N::Key, max: N::Key) -> u64 {
    let mut word = 0;
    for (bit, value) in values.iter().enumerate() {
        word |= u64::from((min <= value.key()) & (value.key() <= max)) << bit;
    }
    word
}

/// Adds each segment's values to its slot.
#[multiversion(targets("x86_64+avx2+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn add_floats(values: &[f64], segments: &[Segment], sums: &mut [f64]) {
    for segment in segments {
        let (whole, tail) = values[segment.rows.clone()].as_chunks::<LANES>();
        let mut sum = 0.0;
        if !whole.is_empty() {
            let mut lanes = [0.0; LANES];
            for chunk in whole {
                for lane in 0..LANES {
                    lanes[lane] += chunk[lane];
                }
            }
            for lane in &lanes {
                sum += *lane;
            }
        }
        for value in tail {
            sum += *value;
        }
        sums[segment.slot] += sum;
    }
}

/// The types that a `sum` of integers takes and gives.
pub(super) trait Integer: Native + Into<i128> + TryFrom<i128> {
    /// What makes the least value zero.
    const BIAS: u64;
}

impl Integer for i64 {
    const BIAS: u64 = 1 << 63;
}

impl Integer for u64 {
    const BIAS: u64 = 0;
}

/// Adds each segment's values to its slot, exactly.
///
/// No vector instruction adds 128 bits. But a segment has fewer than 2^32 rows, so the upper halves of its values add
/// up within 64 bits, as do the lower halves, whose sum is what the upper ones leave of a sum that wraps.
#[multiversion(targets("x86_64+avx2+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn add_integers<N: Integer>(values: &[N], segments: &[Segment], sums: &mut [i128]) {
    for segment in segments {
        let (values, mut sum) = (&values[segment.rows.clone()], sums[segment.slot]);
        if values.len() < LANES {
            for value in values {
                sum += (*value).into();
            }
        } else {
            let (mut wrapped, mut upper) = (0u64, 0u64);
            for value in values {
                let biased = Into::<i128>::into(*value) as u64 ^ N::BIAS;
                wrapped = wrapped.wrapping_add(biased);
                upper += biased >> 32;
            }
            let lower = wrapped.wrapping_sub(upper << 32);
            sum += (i128::from(upper) << 32) + i128::from(lower) - values.len() as i128 * i128::from(N::BIAS);
        }
        sums[segment.slot] = sum;
    }
}

/// Exact sums as the result's type, or an error if one does not fit.
pub(crate) fn narrow_sums<N: TryFrom<i128>>(sums: Vec<i128>, data_type: &DataType) -> Result<Vec<N>> {
    let mut narrow = Vec::with_capacity(sums.len());
    for sum in sums {
        narrow.push(N::try_from(sum).map_err(|_| overflow(sum, data_type))?);
    }
    Ok(narrow)
}

#[cold]
fn overflow(sum: i128, data_type: &DataType) -> DataFusionError {
    let name = tickwell_model::types::sql_name(data_type);
    exec_datafusion_err!("overflow: the sum {sum} does not fit {name}; cast the values to DECIMAL(38, 0) or DOUBLE")
}

/// Raises each segment's slot to the greatest key of its values, or without `GREATEST` lowers it to the least.
#[multiversion(targets("x86_64+avx2+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn extend<N: Native, const GREATEST: bool>(values: &[N], segments: &[Segment], keys: &mut [N::Key]) {
    for segment in segments {
        let mut best = keys[segment.slot];
        for value in &values[segment.rows.clone()] {
            best = if GREATEST { best.max(value.key()) } else { best.min(value.key()) };
        }
        keys[segment.slot] = best;
    }
}

/// The first index from `from` on whose time is after `last`. It gallops outwards from `guess`: each probe of a block
/// that is not in the processor's cache costs as much as adding hundreds of values.
#[inline]
pub(super) fn first_after(times: &[i64], from: usize, guess: usize, last: i64) -> usize {
    if guess <= from + NEAR / 2
        && let Some(near) = times[from..].first_chunk::<NEAR>().filter(|near| near[NEAR - 1] > last)
    {
        let mut index = from;
        for time in near {
            index += usize::from(*time <= last);
        }
        return index;
    }
    let guess = guess.max(from).min(times.len());
    let (mut low, mut high, mut step) = (guess, guess, 1);
    while low > from && times[low - 1] > last {
        high = low - 1;
        low = high.saturating_sub(step).max(from);
        step *= 2;
    }
    while high < times.len() && times[high] <= last {
        low = high + 1;
        high = times.len().min(low + step);
        step *= 2;
    }
    if low == high { low } else { low + times[low..high].partition_point(|time| *time <= last) }
}
