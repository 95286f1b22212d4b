//! `time_bucket(width, time[, zone])`, HoraeDB's `time_bucket(time, period)`, and `time_bucket_gapfill`, which planning turns into the first.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Int64Type, IntervalUnit, TimeUnit};
use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result as DfResult, ScalarValue, exec_datafusion_err, plan_err};
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use tickwell_model::types::sql_name;

use super::Bucketing;

pub(super) const GAPFILL: &str = "time_bucket_gapfill";
const PLAIN: &str = "time_bucket";

pub(super) fn functions() -> impl Iterator<Item = Arc<ScalarUDF>> {
    [PLAIN, GAPFILL].into_iter().map(named)
}

pub(super) fn function() -> Arc<ScalarUDF> {
    named(PLAIN)
}

fn named(name: &'static str) -> Arc<ScalarUDF> {
    Arc::new(TimeBucket { name, signature: Signature::user_defined(Volatility::Immutable) }.into())
}

/// The type in which a function takes a time argument, if it can be one.
pub(super) fn time_type(given: &DataType) -> Option<DataType> {
    match given {
        DataType::Timestamp(..) => Some(given.clone()),
        DataType::Date32 | DataType::Date64 => Some(DataType::Date32),
        DataType::Dictionary(_, values) => time_type(values),
        _ if given.is_string() || given.is_null() => Some(DataType::Timestamp(TimeUnit::Microsecond, None)),
        _ => None,
    }
}

/// Timestamps or dates as counts of their unit.
pub(super) fn to_ticks(times: &ArrayRef) -> Result<Int64Array, ArrowError> {
    Ok(cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

pub(super) fn from_ticks(ticks: &Int64Array, time_type: &DataType) -> Result<ArrayRef, ArrowError> {
    match time_type {
        DataType::Date32 => cast(&cast(ticks, &DataType::Int32)?, time_type),
        _ => cast(ticks, time_type),
    }
}

pub(super) fn out_of_range(time_type: &DataType) -> DataFusionError {
    exec_datafusion_err!("a time bucket starts outside the range of a {}", sql_name(time_type))
}

pub(super) fn misplaced_gapfill<T>() -> DfResult<T> {
    plan_err!("{GAPFILL} must be a whole GROUP BY key, in a query without grouping sets")
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct TimeBucket {
    name: &'static str,
    signature: Signature,
}

impl TimeBucket {
    /// A width given as text is read as an interval only when a time follows it. A call that begins with a time is
    /// HoraeDB's.
    fn argument_types(&self, given: &[DataType]) -> DfResult<Vec<DataType>> {
        let text = |given: &DataType| given.is_string() || given.is_null();
        if let [time @ DataType::Timestamp(..), rest @ ..] = given
            && self.name == PLAIN
            && (1..=4).contains(&rest.len())
            && rest.iter().all(text)
        {
            return Ok([time.clone()].into_iter().chain(rest.iter().map(|_| DataType::Utf8)).collect());
        }
        if let [width, time, zone @ ..] = given
            && (matches!(width, DataType::Interval(_)) || text(width))
            && let Some(time) = time_type(time)
            && zone.len() <= 1
            && zone.iter().all(text)
        {
            let zone = zone.iter().map(|_| DataType::Utf8);
            return Ok([DataType::Interval(IntervalUnit::MonthDayNano), time].into_iter().chain(zone).collect());
        }
        let name = self.name;
        plan_err!("{name} takes an INTERVAL, a TIMESTAMP or DATE, and optionally the name of a time zone")
    }
}

impl ScalarUDFImpl for TimeBucket {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// Wrong types are left for `return_type` to refuse, since DataFusion would bury an error from here in its own.
    fn coerce_types(&self, given: &[DataType]) -> DfResult<Vec<DataType>> {
        Ok(self.argument_types(given).unwrap_or_else(|_| given.to_vec()))
    }

    fn return_type(&self, given: &[DataType]) -> DfResult<DataType> {
        Ok(self.argument_types(given)?.swap_remove(time_position(given)))
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DfResult<FieldRef> {
        let given: Vec<_> = args.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        Ok(Arc::new(Field::new(
            self.name,
            self.return_type(&given)?,
            args.arg_fields[time_position(&given)].is_nullable(),
        )))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        if self.name == GAPFILL {
            return misplaced_gapfill();
        }
        let position = time_position(&[call.args[0].data_type()]);
        let (times, mut constants) = (&call.args[position], Vec::new());
        for (_, argument) in call.args.iter().enumerate().filter(|(at, _)| *at != position) {
            let ColumnarValue::Scalar(constant) = argument else {
                return plan_err!("the width and zone of {PLAIN} must be constants");
            };
            constants.push(constant);
        }
        let buckets = match position {
            0 => Bucketing::of_period(&constants, &times.data_type())?,
            _ => Bucketing::of_time_bucket(constants[0], constants.get(1).copied(), &times.data_type())?,
        };
        Ok(match times {
            ColumnarValue::Array(times) => ColumnarValue::Array(label(&buckets, times)?),
            ColumnarValue::Scalar(time) => ScalarValue::try_from_array(&label(&buckets, &time.to_array()?)?, 0)?.into(),
        })
    }

    fn output_ordering(&self, inputs: &[ExprProperties]) -> DfResult<SortProperties> {
        // The time is the one argument that is no constant.
        let time = inputs.iter().find(|input| input.sort_properties != SortProperties::Singleton);
        Ok(time.map_or(SortProperties::Singleton, |time| time.sort_properties))
    }
}

fn time_position(given: &[DataType]) -> usize {
    usize::from(!matches!(given.first(), Some(DataType::Timestamp(..))))
}

fn label(buckets: &Bucketing, times: &ArrayRef) -> DfResult<ArrayRef> {
    let ticks = to_ticks(times)?;
    // Neighbouring rows mostly share a bucket, which saves a division or a look-up in the zone's rules.
    let bucket = std::cell::Cell::new((i64::MAX, i64::MIN));
    let labels = ticks.try_unary(|time| {
        let (first, last) = bucket.get();
        if !(first..=last).contains(&time) {
            bucket.set(buckets.span(time).ok_or_else(|| out_of_range(times.data_type()))?.into_inner());
        }
        DfResult::<i64>::Ok(bucket.get().0)
    })?;
    Ok(from_ticks(&labels, times.data_type())?)
}
