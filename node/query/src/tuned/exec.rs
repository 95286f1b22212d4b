//! The one physical operator behind all tuned nodes.
//!
//! It has a single partition and uses the cores itself, so it can promise an order, and nothing has to be merged or
//! repartitioned above it.

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use futures::StreamExt;

use super::batch::{batch, row_bytes};
use super::work::Batches;
use super::{Env, Job, TunedNode};

pub(super) struct TunedExec {
    node: TunedNode,
    job: Arc<dyn Job>,
    properties: Arc<PlanProperties>,
    /// For estimates, which are asked for without a task context.
    planning: Env,
    estimate: OnceLock<Option<usize>>,
    metrics: ExecutionPlanMetricsSet,
}

impl TunedExec {
    pub(super) fn new(node: TunedNode, session: &dyn Session) -> Result<Self> {
        let schema = node.schema.inner();
        let mut equivalences = EquivalenceProperties::new(schema.clone());
        if !node.order.is_empty() {
            equivalences.add_ordering(node.order.iter().map(|(index, options)| {
                PhysicalSortExpr::new(Arc::new(Column::new(schema.field(*index).name(), *index)), *options)
            }));
        }
        Ok(Self {
            job: node.operator.bind(session)?,
            properties: leaf_properties(equivalences),
            planning: Env::new(session.config(), session.runtime_env()),
            estimate: OnceLock::new(),
            metrics: ExecutionPlanMetricsSet::new(),
            node,
        })
    }
}

/// Of an operator that gives one partition as it goes, and yields to other tasks.
pub(crate) fn leaf_properties(equivalences: EquivalenceProperties) -> Arc<PlanProperties> {
    let partitioning = Partitioning::UnknownPartitioning(1);
    let properties = PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, Boundedness::Bounded);
    Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative))
}

impl fmt::Debug for TunedExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for TunedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => write!(f, "{}", self.node.operator),
            _ => write!(f, "{}: {}", self.name(), self.node.operator),
        }
    }
}

impl ExecutionPlan for TunedExec {
    fn name(&self) -> &str {
        self.node.operator.name()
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

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, picked) = (self.schema(), self.node.columns.clone());
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let finish = move |whole: RecordBatch| match &picked {
            Some(picked) => {
                let columns = picked.iter().map(|index| whole.column(*index).clone()).collect();
                batch(schema.clone(), columns, whole.num_rows())
            }
            None => Ok(whole),
        };
        let batches = Batches::new(self.job.clone(), Env::new(context.session_config(), &context.runtime_env()));
        let batches = batches.map(move |batch| batch.and_then(&finish).record_output(&metrics));
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(&self, _inputs: &[Arc<Statistics>], _args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        // Whatever fails here fails again, and is reported, when the job starts.
        let estimate = || tokio::task::block_in_place(|| self.job.estimate_rows(&self.planning).ok());
        let schema = self.schema();
        let mut statistics = Statistics::new_unknown(&schema);
        if let Some(rows) = *self.estimate.get_or_init(estimate) {
            statistics.num_rows = Precision::Inexact(rows);
            statistics.total_byte_size = Precision::Inexact(rows.saturating_mul(row_bytes(&schema)));
        }
        Ok(Arc::new(statistics))
    }
}
