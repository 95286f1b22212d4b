//! Moving sums and averages of floats in DataFusion's own window operators.
//!
//! DataFusion subtracts the values that leave a frame, so one NaN, infinity or huge value spoils every later row. These
//! never subtract, and so agree with the series-by-series form.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::common::{Result as DfResult, ScalarValue, internal_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawWindowExpr};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ReversedUDAF, Signature, WindowFunctionDefinition,
};

#[derive(Debug)]
pub(crate) struct StableSums;

impl ExprPlanner for StableSums {
    fn plan_window(&self, mut call: RawWindowExpr) -> DfResult<PlannerResult<RawWindowExpr>> {
        if let WindowFunctionDefinition::AggregateUDF(function) = &mut call.func_def
            && matches!(function.name(), "sum" | "avg")
        {
            *function = stable_sum(Arc::clone(function));
        }
        Ok(PlannerResult::Original(call))
    }
}

pub(crate) fn stable_sum(function: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    Arc::new(Stable(function).into())
}

pub(crate) fn is_stable_sum(function: &AggregateUDF) -> bool {
    function.inner().is::<Stable>()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Stable(Arc<AggregateUDF>);

impl AggregateUDFImpl for Stable {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, given: &[DataType]) -> DfResult<DataType> {
        self.0.return_type(given)
    }

    fn return_field(&self, given: &[FieldRef]) -> DfResult<FieldRef> {
        self.0.return_field(given)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> DfResult<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> DfResult<Box<dyn Accumulator>> {
        if args.is_distinct || args.expr_fields.iter().any(|value| *value.data_type() != DataType::Float64) {
            return self.0.create_sliding_accumulator(args);
        }
        Ok(Box::new(Queue { average: self.name() == "avg", ..Queue::default() }))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}

/// A queue made of two stacks, each of which knows its sum.
#[derive(Debug, Default)]
struct Queue {
    average: bool,
    /// For each of the older values, oldest last, the sum of it and the newer ones in this stack.
    older: Vec<f64>,
    newer: Vec<f64>,
    newer_sum: f64,
}

impl Accumulator for Queue {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> DfResult<()> {
        for value in columns[0].as_primitive::<Float64Type>().iter().flatten() {
            self.newer.push(value);
            self.newer_sum += value;
        }
        Ok(())
    }

    fn retract_batch(&mut self, columns: &[ArrayRef]) -> DfResult<()> {
        for _ in columns[0].null_count()..columns[0].len() {
            if self.older.is_empty() {
                let mut sum = 0.0;
                self.older.extend(self.newer.drain(..).rev().map(|value| {
                    sum += value;
                    sum
                }));
                self.newer_sum = 0.0;
            }
            self.older.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> DfResult<ScalarValue> {
        let (sum, count) = (self.older.last().unwrap_or(&0.0) + self.newer_sum, self.older.len() + self.newer.len());
        Ok(ScalarValue::Float64((count > 0).then(|| if self.average { sum / count as f64 } else { sum })))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + (self.older.capacity() + self.newer.capacity()) * size_of::<f64>()
    }

    fn state(&mut self) -> DfResult<Vec<ScalarValue>> {
        internal_err!("a window's sum has no partial state")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> DfResult<()> {
        internal_err!("a window's sum has no partial state")
    }
}
