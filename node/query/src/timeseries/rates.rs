//! `increase`, `rate`, `irate` and `delta`, aggregates of `(value, time)` samples.
//!
//! A reset shows only between neighbours in time, and rows arrive in any order and in several parts. So `increase` and
//! `rate` keep a group's samples until its end; the other two keep just the pair that they need.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result as DfResult, ScalarValue, plan_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};
use tickwell_model::types::tick_ns;

use super::time_bucket::{time_type, to_ticks};

pub(super) fn functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let function = |kind| Change { kind, signature: Signature::user_defined(Volatility::Immutable) };
    [Kind::Increase, Kind::Rate, Kind::InstantRate, Kind::Delta]
        .into_iter()
        .map(move |kind| Arc::new(function(kind).into()))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Increase,
    Rate,
    InstantRate,
    Delta,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Change {
    kind: Kind,
    signature: Signature,
}

impl Change {
    fn argument_types(&self, given: &[DataType]) -> DfResult<Vec<DataType>> {
        if let [value, time] = given
            && (value.is_numeric() || value.is_null())
            && let Some(time) = time_type(time)
        {
            return Ok(vec![DataType::Float64, time]);
        }
        plan_err!("{0} takes a number and its TIMESTAMP, as in {0}(requests, ts)", self.name())
    }

    fn samples(&self, args: &AccumulatorArgs, sliding: bool) -> DfResult<Box<dyn Accumulator>> {
        let name = self.name();
        let Some(tick_ns) = args.expr_fields.get(1).and_then(|time| tick_ns(time.data_type())) else {
            return plan_err!("{name} needs a TIMESTAMP or DATE as its second argument");
        };
        if args.is_distinct {
            return plan_err!("{name} does not take DISTINCT; repeated samples do not change a counter's increase");
        }
        Ok(Box::new(Samples { kind: self.kind, tick_ns, sliding, samples: Vec::new(), settled: 0, increase: 0.0 }))
    }
}

impl AggregateUDFImpl for Change {
    fn name(&self) -> &str {
        match self.kind {
            Kind::Increase => "increase",
            Kind::Rate => "rate",
            Kind::InstantRate => "irate",
            Kind::Delta => "delta",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// Wrong types are left for `return_type` to refuse, since DataFusion would bury an error from here in its own.
    fn coerce_types(&self, given: &[DataType]) -> DfResult<Vec<DataType>> {
        Ok(self.argument_types(given).unwrap_or_else(|_| given.to_vec()))
    }

    fn return_type(&self, given: &[DataType]) -> DfResult<DataType> {
        self.argument_types(given).map(|_| DataType::Float64)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> DfResult<Vec<FieldRef>> {
        let list = |part, item| Field::new(format_state_name(args.name, part), DataType::new_list(item, true), true);
        Ok(vec![list("values", DataType::Float64).into(), list("times", DataType::Int64).into()])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> DfResult<Box<dyn Accumulator>> {
        self.samples(&args, false)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> DfResult<Box<dyn Accumulator>> {
        self.samples(&args, true)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

#[derive(Clone, Copy, Debug)]
struct Sample {
    time: i64,
    value: f64,
}

impl Sample {
    /// Samples of one instant count as rising, so the answer never depends on the order of arrival.
    fn order(&self, other: &Self) -> Ordering {
        self.time.cmp(&other.time).then(self.value.total_cmp(&other.value))
    }

    /// A counter that falls has started again from zero.
    fn growth_since(self, earlier: Self) -> f64 {
        if self.value < earlier.value { self.value } else { self.value - earlier.value }
    }

    fn all(columns: &[ArrayRef]) -> DfResult<Vec<Self>> {
        let (values, times) = (columns[0].as_primitive::<Float64Type>(), to_ticks(&columns[1])?);
        Ok(values.iter().zip(&times).filter_map(|(value, time)| Some(Self { time: time?, value: value? })).collect())
    }
}

#[derive(Debug)]
struct Samples {
    kind: Kind,
    tick_ns: i64,
    /// Whether samples may be taken back, in which case any of them may become an end.
    sliding: bool,
    samples: Vec<Sample>,
    /// This many samples are in order and counted in `increase`, so a growing window frame is not summed again.
    settled: usize,
    increase: f64,
}

impl Samples {
    fn settle(&mut self) {
        let mut from = self.settled.saturating_sub(1);
        if !self.samples[from..].is_sorted_by(|a, b| a.order(b).is_le()) {
            self.samples.sort_unstable_by(Sample::order);
            from = 0;
        }
        let counted = if from == 0 { 0.0 } else { self.increase };
        self.increase = self.samples[from..].windows(2).fold(counted, |sum, pair| sum + pair[1].growth_since(pair[0]));
        self.settled = self.samples.len();
    }

    fn keep_ends(&mut self) {
        self.settle();
        if let &[first, .., before_last, last] = self.samples.as_slice() {
            (self.samples, self.settled) = (vec![first, before_last, last], 0);
        }
    }

    fn per_second(&self, change: f64, from: Sample, to: Sample) -> Option<f64> {
        (from.time < to.time).then(|| change / (to.time.abs_diff(from.time) as f64 * self.tick_ns as f64 / 1e9))
    }
}

impl Accumulator for Samples {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> DfResult<()> {
        self.samples.extend(Sample::all(columns)?);
        if !self.sliding && matches!(self.kind, Kind::InstantRate | Kind::Delta) {
            self.keep_ends();
        }
        Ok(())
    }

    fn retract_batch(&mut self, columns: &[ArrayRef]) -> DfResult<()> {
        self.settle();
        for leaving in Sample::all(columns)? {
            if let Ok(position) = self.samples.binary_search_by(|sample| sample.order(&leaving)) {
                self.samples.remove(position);
            }
        }
        self.settled = 0;
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.sliding
    }

    fn state(&mut self) -> DfResult<Vec<ScalarValue>> {
        let values: ArrayRef = Arc::new(Float64Array::from_iter_values(self.samples.iter().map(|sample| sample.value)));
        let times: ArrayRef = Arc::new(Int64Array::from_iter_values(self.samples.iter().map(|sample| sample.time)));
        Ok([values, times].map(|part| SingleRowListArrayBuilder::new(part).build_list_scalar()).into())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> DfResult<()> {
        for (values, times) in states[0].as_list::<i32>().iter().zip(states[1].as_list::<i32>().iter()) {
            if let (Some(values), Some(times)) = (values, times) {
                self.update_batch(&[values, times])?;
            }
        }
        Ok(())
    }

    fn evaluate(&mut self) -> DfResult<ScalarValue> {
        self.settle();
        let &[.., before_last, last] = self.samples.as_slice() else { return Ok(ScalarValue::Float64(None)) };
        let first = self.samples[0];
        Ok(ScalarValue::Float64(match self.kind {
            Kind::Increase => Some(self.increase),
            Kind::Rate => self.per_second(self.increase, first, last),
            Kind::InstantRate => self.per_second(last.growth_since(before_last), before_last, last),
            Kind::Delta => Some(last.value - first.value),
        }))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.samples.capacity() * size_of::<Sample>()
    }
}
