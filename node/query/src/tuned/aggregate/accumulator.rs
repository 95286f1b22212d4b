//! The running value of one measure in each slot.
//!
//! NULLs are cut out of the segments before an accumulator sees them, and rows are counted for it, so that its loops
//! run over nothing but values.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Decimal128Array, Float64Array, Int64Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, internal_datafusion_err};

use super::measure::{Function, Measure};
use crate::tuned::kernels::{
    Integer, Native, Segment, add_floats, add_integers, array_of, extend, narrow_sums, values, with_native,
};

pub(super) trait Accumulator: Any + Send {
    /// Adds empty slots, or drops the last ones.
    fn resize(&mut self, slots: usize);

    /// No segment is empty.
    fn update(&mut self, column: &dyn Array, times: &[i64], segments: &[Segment]) -> Result<()>;

    /// Takes in an accumulator of the same measure, whose slot `i` is `slots[i]` here.
    fn merge(&mut self, other: Box<dyn Any>, slots: &[usize]) -> Result<()>;

    /// Each slot's result, given how many values it saw. No slot remains.
    fn finish(&mut self, counts: &[i64], data_type: &DataType) -> Result<ArrayRef>;

    /// Bytes that it holds besides a few for each slot.
    fn heap_bytes(&self) -> usize {
        0
    }
}

pub(super) fn accumulator(measure: &Measure) -> Result<Box<dyn Accumulator>> {
    fn boxed<A: Accumulator + Default>() -> Option<Box<dyn Accumulator>> {
        Some(Box::new(A::default()))
    }
    let data_type = &measure.data_type;
    let last = measure.function == Function::Last;
    let accumulator = match (measure.function, data_type) {
        (Function::Count, _) => boxed::<Count>(),
        (Function::Avg, _) => boxed::<Avg>(),
        (Function::Sum, DataType::Int64) => boxed::<IntegerSum<i64>>(),
        (Function::Sum, DataType::UInt64) => boxed::<IntegerSum<u64>>(),
        (Function::Sum, _) => boxed::<FloatSum>(),
        (Function::PartialSum, _) => boxed::<PartialSum>(),
        (Function::Min, _) => with_native!(data_type, N => boxed::<Extreme<N, false>>(), None),
        (Function::Max, _) => with_native!(data_type, N => boxed::<Extreme<N, true>>(), None),
        (Function::First | Function::Last, _) => {
            Some(with_native!(data_type, N => Pick::<Option<N>>::boxed(last), Pick::<ScalarValue>::boxed(last)))
        }
    };
    accumulator.ok_or_else(|| internal_datafusion_err!("no accumulator for {measure:?}"))
}

fn same<A: Accumulator>(other: Box<dyn Any>) -> Result<Box<A>> {
    other.downcast().map_err(|_| internal_datafusion_err!("merged accumulators of two kinds"))
}

/// NULL where there was no value.
fn nulls(counts: &[i64]) -> Option<NullBuffer> {
    counts.contains(&0).then(|| counts.iter().map(|count| *count > 0).collect())
}

#[derive(Default)]
struct Count;

impl Accumulator for Count {
    fn resize(&mut self, _slots: usize) {}

    fn update(&mut self, _column: &dyn Array, _times: &[i64], _segments: &[Segment]) -> Result<()> {
        Ok(())
    }

    fn merge(&mut self, _other: Box<dyn Any>, _slots: &[usize]) -> Result<()> {
        Ok(())
    }

    fn finish(&mut self, counts: &[i64], _data_type: &DataType) -> Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from(counts.to_vec())))
    }
}

#[derive(Default)]
struct FloatSum(Vec<f64>);

impl Accumulator for FloatSum {
    fn resize(&mut self, slots: usize) {
        self.0.resize(slots, 0.0);
    }

    fn update(&mut self, column: &dyn Array, _times: &[i64], segments: &[Segment]) -> Result<()> {
        add_floats(&values::<f64>(column), segments, &mut self.0);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Any>, slots: &[usize]) -> Result<()> {
        for (sum, slot) in same::<Self>(other)?.0.into_iter().zip(slots) {
            self.0[*slot] += sum;
        }
        Ok(())
    }

    fn finish(&mut self, counts: &[i64], data_type: &DataType) -> Result<ArrayRef> {
        array_of(data_type, std::mem::take(&mut self.0), nulls(counts))
    }
}

/// Only the total must fit the result's type, so the outcome does not depend on the order of rows.
#[derive(Default)]
struct IntegerSum<N>(Vec<i128>, PhantomData<N>);

impl<N: Integer> Accumulator for IntegerSum<N> {
    fn resize(&mut self, slots: usize) {
        self.0.resize(slots, 0);
    }

    fn update(&mut self, column: &dyn Array, _times: &[i64], segments: &[Segment]) -> Result<()> {
        add_integers(&values::<N>(column), segments, &mut self.0);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Any>, slots: &[usize]) -> Result<()> {
        for (sum, slot) in same::<Self>(other)?.0.into_iter().zip(slots) {
            self.0[*slot] += sum;
        }
        Ok(())
    }

    fn finish(&mut self, counts: &[i64], data_type: &DataType) -> Result<ArrayRef> {
        array_of(data_type, narrow_sums::<N>(std::mem::take(&mut self.0), data_type)?, nulls(counts))
    }
}

/// An [`IntegerSum`] of either sign that is left in 128 bits.
#[derive(Default)]
struct PartialSum(IntegerSum<i64>);

impl Accumulator for PartialSum {
    fn resize(&mut self, slots: usize) {
        self.0.resize(slots);
    }

    fn update(&mut self, column: &dyn Array, times: &[i64], segments: &[Segment]) -> Result<()> {
        if column.data_type().is_signed_integer() {
            return self.0.update(column, times, segments);
        }
        add_integers(&values::<u64>(column), segments, &mut self.0.0);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Any>, slots: &[usize]) -> Result<()> {
        self.0.merge(Box::new(same::<Self>(other)?.0), slots)
    }

    fn finish(&mut self, counts: &[i64], data_type: &DataType) -> Result<ArrayRef> {
        let sums = Decimal128Array::new(std::mem::take(&mut self.0.0).into(), nulls(counts));
        Ok(Arc::new(sums.with_data_type(data_type.clone())))
    }
}

#[derive(Default)]
struct Avg(FloatSum);

impl Accumulator for Avg {
    fn resize(&mut self, slots: usize) {
        self.0.resize(slots);
    }

    fn update(&mut self, column: &dyn Array, times: &[i64], segments: &[Segment]) -> Result<()> {
        self.0.update(column, times, segments)
    }

    fn merge(&mut self, other: Box<dyn Any>, slots: &[usize]) -> Result<()> {
        self.0.merge(Box::new(same::<Self>(other)?.0), slots)
    }

    fn finish(&mut self, counts: &[i64], _data_type: &DataType) -> Result<ArrayRef> {
        let means = self.0.0.drain(..).zip(counts).map(|(sum, count)| sum / *count as f64);
        Ok(Arc::new(Float64Array::new(means.collect(), nulls(counts))))
    }
}

#[derive(Default)]
struct Extreme<N: Native, const GREATEST: bool>(Vec<N::Key>);

impl<N: Native, const GREATEST: bool> Accumulator for Extreme<N, GREATEST> {
    fn resize(&mut self, slots: usize) {
        self.0.resize(slots, if GREATEST { N::MIN_KEY } else { N::MAX_KEY });
    }

    fn update(&mut self, column: &dyn Array, _times: &[i64], segments: &[Segment]) -> Result<()> {
        extend::<N, GREATEST>(&values::<N>(column), segments, &mut self.0);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Any>, slots: &[usize]) -> Result<()> {
        for (key, slot) in same::<Self>(other)?.0.into_iter().zip(slots) {
            self.0[*slot] = if GREATEST { self.0[*slot].max(key) } else { self.0[*slot].min(key) };
        }
        Ok(())
    }

    fn finish(&mut self, counts: &[i64], data_type: &DataType) -> Result<ArrayRef> {
        let value = |(key, count): (N::Key, &i64)| if *count > 0 { N::from_key(key) } else { N::ZERO };
        array_of(data_type, self.0.drain(..).zip(counts).map(value).collect(), nulls(counts))
    }
}

/// One row's value, which may be NULL.
trait Value: Clone + Send + 'static {
    fn reader(column: &dyn Array) -> impl Fn(usize) -> Result<Self>;

    fn array(picked: Vec<Option<Self>>, data_type: &DataType) -> Result<ArrayRef>;

    #[inline]
    fn heap_bytes(&self) -> usize {
        0
    }
}

impl<N: Native> Value for Option<N> {
    fn reader(column: &dyn Array) -> impl Fn(usize) -> Result<Self> {
        let (values, nulls) = (values::<N>(column), column.nulls());
        move |row| Ok(nulls.is_none_or(|nulls| nulls.is_valid(row)).then(|| values[row]))
    }

    fn array(picked: Vec<Option<Self>>, data_type: &DataType) -> Result<ArrayRef> {
        let valid = picked.iter().map(|value| value.flatten().is_some());
        let nulls = valid.clone().any(|valid| !valid).then(|| valid.collect());
        array_of(data_type, picked.iter().map(|value| value.flatten().unwrap_or(N::ZERO)).collect(), nulls)
    }
}

impl Value for ScalarValue {
    fn reader(column: &dyn Array) -> impl Fn(usize) -> Result<Self> {
        // A list's value would otherwise keep its whole block alive.
        move |row| Ok(Self::try_from_array(column, row)?.compacted())
    }

    fn array(picked: Vec<Option<Self>>, data_type: &DataType) -> Result<ArrayRef> {
        let null = Self::try_new_null(data_type)?;
        Self::iter_to_array(picked.into_iter().map(|value| value.unwrap_or_else(|| null.clone())))
    }

    fn heap_bytes(&self) -> usize {
        self.size()
    }
}

/// The value in each slot's first or last row. Of rows with one time, those read first come first.
struct Pick<V> {
    last: bool,
    times: Vec<i64>,
    values: Vec<Option<V>>,
    heap_bytes: usize,
}

impl<V: Value> Pick<V> {
    fn boxed(last: bool) -> Box<dyn Accumulator> {
        Box::new(Self { last, times: Vec::new(), values: Vec::new(), heap_bytes: 0 })
    }

    #[inline(always)]
    fn offer(&mut self, slot: usize, time: i64, value: impl FnOnce() -> Result<V>) -> Result<()> {
        if self.values[slot].is_none() || (time >= self.times[slot]) == self.last {
            let value = value()?;
            self.heap_bytes += value.heap_bytes();
            self.heap_bytes -= self.values[slot].replace(value).map_or(0, |old| old.heap_bytes());
            self.times[slot] = time;
        }
        Ok(())
    }
}

impl<V: Value> Accumulator for Pick<V> {
    fn resize(&mut self, slots: usize) {
        self.heap_bytes -= self.values.iter().skip(slots).flatten().map(V::heap_bytes).sum::<usize>();
        self.times.resize(slots, 0);
        self.values.resize(slots, None);
    }

    fn update(&mut self, column: &dyn Array, times: &[i64], segments: &[Segment]) -> Result<()> {
        let read = V::reader(column);
        for segment in segments {
            let row = if self.last { segment.rows.end - 1 } else { segment.rows.start };
            self.offer(segment.slot, times[row], || read(row))?;
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Any>, slots: &[usize]) -> Result<()> {
        let other = same::<Self>(other)?;
        for ((value, time), slot) in other.values.into_iter().zip(other.times).zip(slots) {
            value.map_or(Ok(()), |value| self.offer(*slot, time, || Ok(value)))?;
        }
        Ok(())
    }

    fn finish(&mut self, _counts: &[i64], data_type: &DataType) -> Result<ArrayRef> {
        self.times.clear();
        self.heap_bytes = 0;
        V::array(std::mem::take(&mut self.values), data_type)
    }

    fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }
}
