//! The as-of join of any two inputs: both are split by key and sorted, which spills, and then merged.

use std::fmt;
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result as DfResult, ScalarValue, internal_err, plan_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, UserDefinedLogicalNodeCore, lit};
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements,
    Partitioning, PhysicalExpr, PlanProperties, apply_expression_roots,
};
use futures::stream;
use tickwell_model::types::sql_name;

use super::merge::Merge;
use super::node::{AsofJoin, common_type};
use crate::timeseries::Compile;

pub(crate) fn plan(
    join: &AsofJoin,
    left: &Arc<dyn ExecutionPlan>,
    right: &Arc<dyn ExecutionPlan>,
    compile: Compile,
) -> DfResult<Arc<dyn ExecutionPlan>> {
    let (left_schema, right_schema) = (join.left.schema(), join.right.schema());
    let pairs = join.on.iter().map(|(left, right)| (left, right)).chain([(&join.left_time, &join.right_time)]);
    let mut order = [Vec::new(), Vec::new()];
    for (position, (left, right)) in pairs.enumerate() {
        let (left_type, right_type) = (left.get_type(left_schema)?, right.get_type(right_schema)?);
        let common = common_type(&left_type, &right_type).ok_or_else(|| {
            let (left_type, right_type) = (sql_name(&left_type), sql_name(&right_type));
            plan_datafusion_err!("ASOF JOIN cannot compare {left}, a {left_type}, with {right}, a {right_type}")
        })?;
        // Looking forward in time is looking back in the reverse order.
        let descending = position == join.on.len() && matches!(join.op, Operator::LtEq | Operator::Lt);
        for (order, (expr, schema)) in order.iter_mut().zip([(left, left_schema), (right, right_schema)]) {
            let mut expr = Expr::cast_to(expr.clone(), &common, schema)?;
            if common.is_floating() {
                // A sort tells -0.0 from 0.0, and SQL does not. Adding zero makes them one.
                expr = expr + lit(ScalarValue::new_zero(&common)?);
            }
            order.push(PhysicalSortExpr::new(compile(&expr, schema)?, SortOptions { descending, nulls_first: true }));
        }
    }
    let inputs = [Arc::clone(left), Arc::clone(right)];
    Ok(Arc::new(AsofJoinExec::new(inputs, order, join.op, Arc::clone(join.schema().inner()))))
}

/// Needs both inputs partitioned alike on the keys, and sorted by the keys and then the time.
#[derive(Debug)]
struct AsofJoinExec {
    inputs: [Arc<dyn ExecutionPlan>; 2],
    /// For each input, its keys and then its time.
    order: [Vec<PhysicalSortExpr>; 2],
    op: Operator,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl AsofJoinExec {
    fn new(
        inputs: [Arc<dyn ExecutionPlan>; 2],
        order: [Vec<PhysicalSortExpr>; 2],
        op: Operator,
        schema: SchemaRef,
    ) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(inputs[0].output_partitioning().partition_count());
        let properties = EquivalenceProperties::new(schema);
        let properties = PlanProperties::new(properties, partitioning, EmissionType::Incremental, Boundedness::Bounded);
        Self { inputs, order, op, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }

    fn keys(order: &[PhysicalSortExpr]) -> Vec<Arc<dyn PhysicalExpr>> {
        order[..order.len() - 1].iter().map(|key| Arc::clone(&key.expr)).collect()
    }
}

impl DisplayAs for AsofJoinExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let [left, right] = &self.order;
        let mut pairs: Vec<_> = left.iter().zip(right).map(|(left, right)| (&left.expr, &right.expr)).collect();
        let (left, right) = pairs.pop().ok_or(fmt::Error)?;
        let on: Vec<_> = pairs.iter().map(|(left, right)| format!("{left} = {right}")).collect();
        write!(f, "AsofJoinExec: match=[{left} {} {right}], on=[{}]", self.op, on.join(", "))
    }
}

impl ExecutionPlan for AsofJoinExec {
    fn name(&self) -> &str {
        "AsofJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let keys = self.order.each_ref().map(|order| Self::keys(order));
        if keys[0].is_empty() {
            return InputDistributionRequirements::new(vec![Distribution::SinglePartition; 2]);
        }
        InputDistributionRequirements::co_partitioned(keys.map(Distribution::KeyPartitioned).into())
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.order.iter().map(|order| LexOrdering::new(order.clone()).map(Into::into)).collect()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DfResult<TreeNodeRecursion>,
    ) -> DfResult<TreeNodeRecursion> {
        apply_expression_roots(self.order.iter().flatten().map(|key| &key.expr), f)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> DfResult<Arc<dyn ExecutionPlan>> {
        let Ok(inputs) = children.try_into() else { return internal_err!("an as-of join has two inputs") };
        Ok(Arc::new(Self::new(inputs, self.order.clone(), self.op, self.schema())))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> DfResult<SendableRecordBatchStream> {
        let [left, right] = &self.inputs;
        if left.output_partitioning().partition_count() != right.output_partitioning().partition_count() {
            return internal_err!("the inputs of an as-of join are partitioned differently");
        }
        let streams = [left.execute(partition, Arc::clone(&context))?, right.execute(partition, context)?];
        let strict = matches!(self.op, Operator::Gt | Operator::Lt);
        let merge = Merge::new(streams, self.order.clone(), strict, self.schema())?;
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let batches = stream::try_unfold((merge, metrics), |(mut merge, metrics)| async move {
            let batch = merge.next_batch().await?;
            Ok(batch.map(|batch| (batch.record_output(&metrics), (merge, metrics))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
