//! Aggregates over frames that move forward, in constant time a row.
//!
//! Nothing is ever subtracted. A frame's value is joined from a suffix of one stretch of rows and a prefix of the next,
//! so only rows in the frame affect it: a NaN or a huge value leaves no trace once it has left.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::Result as DfResult;

use crate::timeseries::time_bucket::{from_ticks, to_ticks};
use crate::tuned::narrow_sums;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fold {
    Count,
    Sum,
    Avg,
    Min,
    Max,
}

/// The aggregate of a series' rows that are no longer at hand, for frames that begin with the series.
#[derive(Clone, Copy, Default)]
pub(super) struct Carry {
    count: i64,
    float: Option<f64>,
    extreme: Option<i64>,
    integer_sum: i128,
}

/// The rows at hand, the frames to aggregate, and how many of the first rows then pass into the [`Carry`].
pub(super) struct Frames<'a> {
    pub(super) values: &'a ArrayRef,
    pub(super) ranges: &'a [Range<usize>],
    pub(super) carried: usize,
}

impl Fold {
    pub(super) fn of(name: &str, value: &DataType) -> Option<Self> {
        let fits_i64 = value.is_integer() && *value != DataType::UInt64;
        let ordered = fits_i64 || value.is_floating() || matches!(value, DataType::Timestamp(..) | DataType::Date32);
        match (name, value) {
            ("count", _) => Some(Self::Count),
            ("sum", DataType::Float64 | DataType::Int64) => Some(Self::Sum),
            ("avg", DataType::Float64) => Some(Self::Avg),
            ("min", _) if ordered => Some(Self::Min),
            ("max", _) if ordered => Some(Self::Max),
            _ => None,
        }
    }

    pub(super) fn evaluate(self, frames: &Frames, carry: &mut Carry) -> DfResult<ArrayRef> {
        let (values, counts) = (frames.values, frames.counts(&mut carry.count));
        let nulls = BooleanBuffer::collect_bool(counts.len(), |row| counts[row] > 0);
        let nulls = Some(NullBuffer::new(nulls)).filter(|nulls| nulls.null_count() > 0);
        Ok(match (self, values.data_type()) {
            (Self::Count, _) => Arc::new(Int64Array::from(counts)),
            (Self::Sum, DataType::Int64) => {
                let sums = frames.integer_sums(&mut carry.integer_sum)?;
                Arc::new(Int64Array::new(sums.into(), nulls))
            }
            (Self::Sum | Self::Avg, _) => {
                let mut sums =
                    frames.fold(values.as_primitive::<Float64Type>().values(), 0.0, &mut carry.float, |a, b| a + b);
                if self == Self::Avg {
                    sums.iter_mut().zip(&counts).for_each(|(sum, count)| *sum /= *count as f64);
                }
                Arc::new(Float64Array::new(sums.into(), nulls))
            }
            (_, float) if float.is_floating() => {
                let wide = cast(values, &DataType::Float64)?;
                let keys = wide.as_primitive::<Float64Type>().values().iter().map(|value| flip(value.to_bits() as i64));
                let best = self.extremes(frames, &keys.collect::<Vec<_>>(), carry);
                let best = best.into_iter().map(|key| f64::from_bits(flip(key) as u64)).collect();
                cast(&Float64Array::new(best, nulls), float)?
            }
            (_, other) => {
                let best = self.extremes(frames, to_ticks(values)?.values(), carry);
                from_ticks(&Int64Array::new(best.into(), nulls), other)?
            }
        })
    }

    fn extremes(self, frames: &Frames, keys: &[i64], carry: &mut Carry) -> Vec<i64> {
        match self {
            Self::Min => frames.fold(keys, i64::MAX, &mut carry.extreme, i64::min),
            _ => frames.fold(keys, i64::MIN, &mut carry.extreme, i64::max),
        }
    }
}

/// Makes a float's bits sort as the float does, with NaN above infinity; and back.
fn flip(bits: i64) -> i64 {
    bits ^ ((bits >> 63) & i64::MAX)
}

impl Frames<'_> {
    /// How many values that are not NULL each frame has.
    fn counts(&self, carry: &mut i64) -> Vec<i64> {
        let earlier = *carry;
        let Some(nulls) = self.values.logical_nulls().filter(|nulls| nulls.null_count() > 0) else {
            *carry += self.carried as i64;
            return self.ranges.iter().map(|range| earlier + (range.end - range.start) as i64).collect();
        };
        let running = nulls.iter().scan(0, |count, valid| {
            *count += i64::from(valid);
            Some(*count)
        });
        let before: Vec<_> = std::iter::once(0).chain(running).collect();
        *carry += before[self.carried];
        self.ranges.iter().map(|range| earlier + before[range.end] - before[range.start]).collect()
    }

    /// Fails if a frame's sum does not fit. Sums are made in 128 bits only where the values are large enough for that.
    fn integer_sums(&self, carry: &mut i128) -> DfResult<Vec<i64>> {
        let values = self.values.as_primitive::<Int64Type>().values().as_ref();
        let mut magnitude = 0;
        for value in values {
            magnitude |= value.unsigned_abs();
        }
        if i128::from(magnitude) * values.len() as i128 + carry.abs() <= i128::from(i64::MAX) {
            let mut narrow = Some(*carry as i64).filter(|carry| *carry != 0);
            let sums = self.fold(values, 0, &mut narrow, |a, b| a + b);
            *carry = narrow.unwrap_or(0).into();
            return Ok(sums);
        }
        let (values, mut wide): (Vec<_>, _) = (values.iter().map(|value| i128::from(*value)).collect(), Some(*carry));
        let sums = self.fold(&values, 0, &mut wide, |a, b| a + b);
        *carry = wide.unwrap_or(0);
        narrow_sums(sums, &DataType::Int64)
    }

    fn fold<T: Copy>(&self, values: &[T], empty: T, carry: &mut Option<T>, join: impl Fn(T, T) -> T + Copy) -> Vec<T> {
        let values: Cow<[T]> = match self.values.nulls().filter(|nulls| nulls.null_count() > 0) {
            Some(nulls) => values.iter().zip(nulls).map(|(value, valid)| if valid { *value } else { empty }).collect(),
            None => values.into(),
        };
        let mut results = slide(&values, self.ranges, empty, join);
        if let Some(earlier) = *carry {
            results.iter_mut().for_each(|result| *result = join(earlier, *result));
        }
        *carry = carry.iter().chain(&values[..self.carried]).copied().reduce(join);
        results
    }
}

fn slide<T: Copy>(values: &[T], frames: &[Range<usize>], empty: T, join: impl Fn(T, T) -> T) -> Vec<T> {
    // `suffixes[row]` covers `row..middle`, and `prefix` covers `middle..end`.
    let (mut suffixes, mut results) = (vec![empty; values.len()], vec![empty; frames.len()]);
    let (mut middle, mut end, mut prefix) = (0, 0, empty);
    for (frame, result) in frames.iter().zip(&mut results) {
        if frame.start < middle {
            while end < frame.end {
                prefix = join(prefix, values[end]);
                end += 1;
            }
            *result = join(suffixes[frame.start], prefix);
        } else {
            let mut all = empty;
            for (suffix, value) in suffixes[frame.clone()].iter_mut().zip(&values[frame.clone()]).rev() {
                all = join(*value, all);
                *suffix = all;
            }
            (middle, end, prefix, *result) = (frame.end, frame.end, empty, all);
        }
    }
    results
}
