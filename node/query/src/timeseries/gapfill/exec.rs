//! The gap-filling operator. It holds one series of input at a time, and makes the added rows as they are read.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::{SortOptions, concat_batches};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Result as DfResult, ScalarValue, internal_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, Operator, UserDefinedLogicalNodeCore};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalSortExpr};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, InputDistributionRequirements, Partitioning,
    PhysicalExpr, PlanProperties, apply_expression_roots,
};
use futures::{TryStreamExt, stream};
use tickwell_model::types::tick_ns;

use super::GapFill;
use super::rows::{Filler, Layout};
use crate::timeseries::time_bucket::to_ticks;
use crate::timeseries::{Bucketing, Compile};

pub(crate) fn plan(
    node: &GapFill,
    input: &Arc<dyn ExecutionPlan>,
    compile: Compile,
) -> DfResult<Arc<dyn ExecutionPlan>> {
    let schema = node.input.schema();
    let bucket = schema.index_of_column(&node.bucket)?;
    let time_type = schema.field(bucket).data_type();
    let grid = node.grid.iter().map(|part| constant(part, compile)).collect::<DfResult<Vec<_>>>()?;
    let mut layout = Layout {
        schema: Arc::clone(node.schema().inner()),
        series: node.series.iter().map(|column| schema.index_of_column(column)).collect::<DfResult<_>>()?,
        bucket,
        buckets: Bucketing::of_time_bucket(&grid[0], grid.get(1), time_type)?,
        first: None,
        last: None,
        fills: node
            .fills
            .iter()
            .map(|fill| Ok((fill.method, compile(&fill.value, schema)?)))
            .collect::<DfResult<_>>()?,
    };
    for (op, limit) in &node.limits {
        let (first, last) = times_allowed(*op, &constant(limit, compile)?, time_type)?;
        layout.first = layout.first.max(first);
        layout.last = layout.last.into_iter().chain(last).min();
    }
    Ok(Arc::new(GapFillExec::new(Arc::clone(input), Arc::new(layout))))
}

fn constant(expr: &Expr, compile: Compile) -> DfResult<ScalarValue> {
    let options = RecordBatchOptions::new().with_row_count(Some(1));
    let one_row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &options)?;
    ScalarValue::try_from_array(&compile(expr, &DFSchema::empty())?.evaluate(&one_row)?.into_array(1)?, 0)
}

/// The first and last tick of `time_type` for which `time op limit` holds.
fn times_allowed(op: Operator, limit: &ScalarValue, time_type: &DataType) -> DfResult<(Option<i64>, Option<i64>)> {
    if limit.is_null() {
        return Ok((Some(i64::MAX), Some(i64::MIN)));
    }
    let (Some(limit_ns), Some(tick_ns)) = (tick_ns(&limit.data_type()), tick_ns(time_type)) else {
        return Ok((None, None));
    };
    let at = i128::from(to_ticks(&limit.to_array()?)?.value(0)) * i128::from(limit_ns);
    let floor = |ns: i128| ns.div_euclid(tick_ns.into());
    let (first, last) = match op {
        Operator::Gt => (Some(floor(at) + 1), None),
        Operator::GtEq => (Some(floor(at - 1) + 1), None),
        Operator::Lt => (None, Some(floor(at - 1))),
        Operator::LtEq => (None, Some(floor(at))),
        _ => (Some(floor(at - 1) + 1), Some(floor(at))),
    };
    let clamp = |tick: i128| tick.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    Ok((first.map(clamp), last.map(clamp)))
}

/// Needs one partition, sorted by series and bucket, and keeps that order.
#[derive(Debug)]
struct GapFillExec {
    input: Arc<dyn ExecutionPlan>,
    layout: Arc<Layout>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl GapFillExec {
    fn new(input: Arc<dyn ExecutionPlan>, layout: Arc<Layout>) -> Self {
        let order = Self::order(&layout, &layout.schema);
        let properties = EquivalenceProperties::new_with_orderings(Arc::clone(&layout.schema), [order]);
        let partitioning = Partitioning::UnknownPartitioning(1);
        let properties = PlanProperties::new(properties, partitioning, EmissionType::Incremental, Boundedness::Bounded);
        Self { input, layout, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }

    /// NULLs come last, as in a plain ORDER BY, which then needs no second sort.
    fn order(layout: &Layout, schema: &Schema) -> Vec<PhysicalSortExpr> {
        let options = SortOptions { descending: false, nulls_first: false };
        let key = |&at: &usize| PhysicalSortExpr::new(Arc::new(Column::new(schema.field(at).name(), at)), options);
        layout.series.iter().chain([&layout.bucket]).map(key).collect()
    }
}

impl DisplayAs for GapFillExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let Layout { schema, series, fills, .. } = self.layout.as_ref();
        let series: Vec<_> = series.iter().map(|column| schema.field(*column).name().as_str()).collect();
        let fills: Vec<_> = fills.iter().map(|(method, value)| format!("{}({value})", method.name())).collect();
        write!(f, "GapFillExec: series=[{}], fills=[{}]", series.join(", "), fills.join(", "))
    }
}

impl ExecutionPlan for GapFillExec {
    fn name(&self) -> &str {
        "GapFillExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::SinglePartition])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![LexOrdering::new(Self::order(&self.layout, &self.input.schema())).map(Into::into)]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DfResult<TreeNodeRecursion>,
    ) -> DfResult<TreeNodeRecursion> {
        apply_expression_roots(self.layout.fills.iter().map(|(_, value)| value), f)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> DfResult<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("gap filling has one input") };
        Ok(Arc::new(Self::new(input, Arc::clone(&self.layout))))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> DfResult<SendableRecordBatchStream> {
        let filling = Filling {
            filler: Filler::new(Arc::clone(&self.layout), context.session_config().batch_size()),
            layout: Arc::clone(&self.layout),
            input_schema: self.input.schema(),
            unfinished: Vec::new(),
            memory: MemoryConsumer::new("GapFillExec").register(context.memory_pool()),
            metrics: BaselineMetrics::new(&self.metrics, partition),
            input: Some(self.input.execute(partition, context)?),
        };
        let batches = stream::try_unfold(filling, |mut filling| async move {
            let batch = filling.next_batch().await?;
            Ok(batch.map(|batch| (batch.record_output(&filling.metrics), filling)))
        });
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

struct Filling {
    input: Option<SendableRecordBatchStream>,
    input_schema: SchemaRef,
    layout: Arc<Layout>,
    filler: Filler,
    /// Rows that have been read and not yet filled. The last series in them may go on in the next batch.
    unfinished: Vec<RecordBatch>,
    memory: MemoryReservation,
    metrics: BaselineMetrics,
}

impl Filling {
    async fn next_batch(&mut self) -> DfResult<Option<RecordBatch>> {
        loop {
            if let Some(batch) = self.filler.next_batch()? {
                return Ok(Some(batch));
            }
            let Some(input) = &mut self.input else { return Ok(None) };
            let Some(batch) = input.try_next().await? else {
                self.input = None;
                self.hand_over()?;
                continue;
            };
            // Twice, because the batches are copied into one.
            self.memory.try_grow(2 * batch.get_array_memory_size())?;
            match self.layout.series_in(&batch)?.last() {
                Some(last) if last.start > 0 => {
                    self.unfinished.push(batch.slice(0, last.start));
                    self.hand_over()?;
                    self.unfinished.push(batch.slice(last.start, last.len()));
                }
                _ => self.unfinished.push(batch),
            }
        }
    }

    fn hand_over(&mut self) -> DfResult<()> {
        let rows = concat_batches(&self.input_schema, &std::mem::take(&mut self.unfinished))?;
        self.memory.try_resize(2 * rows.get_array_memory_size())?;
        self.filler.load(rows)
    }
}
