//! The leaf of a head plan: the rows of one stage's tasks, as one partition.
//!
//! The stage's network boundary is not its child, so the physical optimiser cannot move operators across it.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, DFSchemaRef, Result, Statistics, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, SortExpr, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput};
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use futures::stream::{self, FuturesOrdered, select_all};
use futures::{Stream, StreamExt};

use super::task::Assignment;
use super::{packing, runs};
use crate::tuned;

/// How the tasks' rows are put together.
#[derive(Debug)]
pub(super) struct Merge {
    /// Without keys, as they arrive.
    keys: Option<LexOrdering>,
    /// Whether every task is certain to give its rows in the keys' order.
    is_sorted: bool,
}

impl Merge {
    pub fn new(keys: &[SortExpr], is_sorted: bool, schema: &DFSchema, session: &dyn Session) -> Result<Self> {
        let key = |key: &SortExpr| {
            let options = SortOptions::new(!key.asc, key.nulls_first);
            tuned::compile(&key.expr, schema, session).map(|expr| PhysicalSortExpr::new(expr, options))
        };
        Ok(Self { keys: LexOrdering::new(keys.iter().map(key).collect::<Result<Vec<_>>>()?), is_sorted })
    }
}

#[derive(Debug)]
pub(super) struct GatherExec {
    number: usize,
    tasks: Vec<Assignment>,
    merge: Merge,
    rows: u64,
    /// Set once the tasks are on their way.
    boundary: OnceLock<Arc<dyn ExecutionPlan>>,
    gives_copies: AtomicBool,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl GatherExec {
    /// The tasks' columns begin with those of `schema`.
    pub fn new(number: usize, schema: SchemaRef, tasks: Vec<Assignment>, merge: Merge, rows: u64) -> Arc<Self> {
        let mut equivalences = EquivalenceProperties::new(schema);
        if let (Some(keys), true) = (&merge.keys, merge.is_sorted) {
            equivalences.add_ordering(keys.clone());
        }
        let (properties, metrics) = (tuned::leaf_properties(equivalences), ExecutionPlanMetricsSet::new());
        let (boundary, gives_copies) = Default::default();
        Arc::new(Self { number, tasks, merge, rows, boundary, gives_copies, properties, metrics })
    }

    pub fn number(&self) -> usize {
        self.number
    }

    pub fn tasks(&self) -> &[Assignment] {
        &self.tasks
    }

    /// For a head that may keep the rows. The columns of a received batch share one buffer, and DataFusion's joins and
    /// exchanges would charge the whole of it for each.
    pub fn give_copies(&self) {
        self.gives_copies.store(true, Relaxed);
    }

    pub fn connect(&self, boundary: Arc<dyn ExecutionPlan>) {
        self.boundary.get_or_init(|| boundary);
    }

    pub fn into_plan(self: Arc<Self>, schema: DFSchemaRef) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(Gather { exec: self, schema }) })
    }
}

impl DisplayAs for GatherExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let shards: usize = self.tasks.iter().map(Assignment::shards).sum();
        write!(f, "Gather: stage={}, nodes={}, shards={shards}", self.number, self.tasks.len())?;
        match &self.merge.keys {
            Some(keys) if self.tasks.len() > 1 => write!(f, ", merge=[{keys}]"),
            _ => Ok(()),
        }
    }
}

impl ExecutionPlan for GatherExec {
    fn name(&self) -> &str {
        "Gather"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    /// A recursive query calls it for each round, and the tasks then run again on the same snapshots.
    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let boundary = self.boundary.get().ok_or_else(|| internal_datafusion_err!("a stage has no tasks yet"))?;
        let boundary = boundary.clone().reset_state()?;
        let streams = || -> Result<Vec<_>> {
            (0..self.tasks.len()).map(|task| boundary.execute(task, context.clone())).collect()
        };
        let batches = match self.merge.keys.clone().filter(|_| self.tasks.len() > 1) {
            Some(keys) if self.merge.is_sorted => {
                let merge = SortPreservingMergeExec::new(keys, boundary.clone()).with_round_robin_repartition(false);
                merge.execute(0, context.clone())?.boxed()
            }
            Some(keys) => runs::merge(streams()?, &boundary.schema(), keys, self.schema())?.boxed(),
            None if self.rows <= 1 => in_turn(streams()?).boxed(),
            None => select_all(streams()?).boxed(),
        };
        let (schema, metrics) = (self.schema(), BaselineMetrics::new(&self.metrics, partition));
        let finish = if self.gives_copies.load(Relaxed) { copied } else { Ok };
        let batches = batches.map(move |batch| finish(packing::conform(batch?, &schema)?).record_output(&metrics));
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(&self, _inputs: &[Arc<Statistics>], _args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let (schema, rows) = (self.schema(), usize::try_from(self.rows).unwrap_or(usize::MAX));
        let mut statistics = Statistics::new_unknown(&schema);
        statistics.num_rows = Precision::Inexact(rows);
        statistics.total_byte_size = Precision::Inexact(rows.saturating_mul(tuned::row_bytes(&schema)));
        Ok(Arc::new(statistics))
    }
}

/// Starts all at once, and gives their rows one stream after another. A total of one row from each node then rounds its
/// sums, and breaks its ties, alike at every run.
fn in_turn(streams: Vec<SendableRecordBatchStream>) -> impl Stream<Item = Result<RecordBatch>> {
    let begun: FuturesOrdered<_> = streams.into_iter().map(StreamExt::into_future).collect();
    begun.flat_map(|(first, rest)| stream::iter(first).chain(rest))
}

fn copied(batch: RecordBatch) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|column| tuned::copy(column)).collect::<Result<_>>()?;
    tuned::batch(batch.schema(), columns, batch.num_rows())
}

/// Its place in the logical plan.
#[derive(Clone, Debug)]
struct Gather {
    exec: Arc<GatherExec>,
    schema: DFSchemaRef,
}

pub(super) fn is_gather(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Extension(extension) if extension.node.as_any().is::<Gather>())
}

impl PartialEq for Gather {
    fn eq(&self, other: &Self) -> bool {
        self.exec.number == other.exec.number
    }
}

impl Eq for Gather {}

impl PartialOrd for Gather {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.exec.number.partial_cmp(&other.exec.number)
    }
}

impl Hash for Gather {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.exec.number.hash(state);
    }
}

impl UserDefinedLogicalNodeCore for Gather {
    fn name(&self) -> &str {
        "Gather"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.exec.fmt_as(DisplayFormatType::Default, f)
    }

    fn with_exprs_and_inputs(&self, _exprs: Vec<Expr>, _inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}

pub(crate) fn extension_planner() -> Arc<dyn ExtensionPlanner + Send + Sync> {
    Arc::new(Planner)
}

struct Planner;

#[async_trait]
impl ExtensionPlanner for Planner {
    async fn plan_extension(
        &self,
        _planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _logical_inputs: &[&LogicalPlan],
        _physical_inputs: &[Arc<dyn ExecutionPlan>],
        _session: &dyn Session,
        _context: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        Ok(node.as_any().downcast_ref::<Gather>().map(|gather| gather.exec.clone() as _))
    }
}
