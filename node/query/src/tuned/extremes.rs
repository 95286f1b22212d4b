//! `min` and `max` that order floats in every plan as a sort does, with NaN above infinity.
//!
//! DataFusion's do so only without `GROUP BY`. With it, whether a NaN wins depends on the order of the rows, and the
//! maximum of minus infinity is finite, so a tuned plan and a plain one could not agree.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, PrimitiveArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float32Type, Float64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, EmitTo, Expr, GroupsAccumulator, LogicalPlan,
    ReversedUDAF, SetMonotonicity, Signature, StatisticsArgs,
};
use datafusion::physical_expr::NullState;

use super::kernels::Native;

/// Puts these functions in place of DataFusion's, in every aggregate of `plan`.
pub(super) fn replace(plan: LogicalPlan) -> Result<LogicalPlan> {
    let replace_call = |expr| match expr {
        Expr::AggregateFunction(mut call) if [min_udaf(), max_udaf()].contains(&call.func) => {
            call.func = Arc::new(AggregateUDF::from(Extreme(call.func)));
            Ok(Transformed::yes(Expr::AggregateFunction(call)))
        }
        other => Ok(Transformed::no(other)),
    };
    let replaced = plan.transform_down_with_subqueries(|node| match node {
        LogicalPlan::Aggregate(_) => node.map_expressions(|expr| expr.transform_up(replace_call)),
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Extreme(Arc<AggregateUDF>);

impl AggregateUDFImpl for Extreme {
    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        let wins = if self.is_descending() == Some(true) { Ordering::Greater } else { Ordering::Less };
        match args.return_field.data_type() {
            DataType::Float32 => Ok(Floats::<Float32Type>::boxed(wins)),
            DataType::Float64 => Ok(Floats::<Float64Type>::boxed(wins)),
            _ => self.0.create_groups_accumulator(args),
        }
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        self.0.groups_accumulator_supported(args)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.create_sliding_accumulator(args)
    }

    fn is_descending(&self) -> Option<bool> {
        self.0.is_descending()
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        self.0.reverse_udf()
    }

    fn value_from_stats(&self, args: &StatisticsArgs) -> Option<ScalarValue> {
        self.0.value_from_stats(args)
    }

    fn set_monotonicity(&self, data_type: &DataType) -> SetMonotonicity {
        self.0.inner().set_monotonicity(data_type)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.0.documentation()
    }
}

struct Floats<T: ArrowPrimitiveType> {
    wins: Ordering,
    values: Vec<T::Native>,
    seen: NullState,
}

impl<T: ArrowPrimitiveType<Native: Native> + Send> Floats<T> {
    fn boxed(wins: Ordering) -> Box<dyn GroupsAccumulator> {
        Box::new(Self { wins, values: Vec::new(), seen: NullState::new() })
    }
}

impl<T: ArrowPrimitiveType<Native: Native> + Send> GroupsAccumulator for Floats<T> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        let worst = if self.wins == Ordering::Greater { T::Native::MIN_KEY } else { T::Native::MAX_KEY };
        self.values.resize(total, Native::from_key(worst));
        self.seen.accumulate(groups, values[0].as_primitive::<T>(), filter, total, |group, value| {
            if value.key().cmp(&self.values[group].key()) == self.wins {
                self.values[group] = value;
            }
        });
        Ok(())
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.update_batch(values, groups, None, total)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(Arc::new(PrimitiveArray::<T>::try_new(emit.take_needed(&mut self.values).into(), self.seen.build(emit))?))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let (_, values, mut nulls) = values[0].as_primitive::<T>().clone().into_parts();
        if let Some(filter) = filter {
            let passes = NullBuffer::union(Some(&filter.values().clone().into()), filter.nulls());
            nulls = NullBuffer::union(nulls.as_ref(), passes.as_ref());
        }
        Ok(vec![Arc::new(PrimitiveArray::<T>::try_new(values, nulls)?)])
    }

    fn size(&self) -> usize {
        self.values.capacity() * size_of::<T::Native>() + self.seen.size()
    }
}
