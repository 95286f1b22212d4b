//! Joins a head plan to datafusion-distributed.
//!
//! ```text
//! DistributedExec -> Head -> NetworkCoalesceExec -> DistributedLeafExec -> a TaskExec for each node
//!                      :            ^  (one for each stage)
//!                  head plan -> GatherExec
//! ```
//!
//! `DistributedExec` sends the tasks and rebuilds every operator above a boundary. The head plan is kept out of that
//! path, so its operators and their metrics stay the ones that `EXPLAIN ANALYZE` shows.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream};
use datafusion_distributed::{DistributedExec, DistributedLeafExec, NetworkBoundary, NetworkCoalesceExec, Stage};
use uuid::Uuid;

use super::gather::GatherExec;
use super::task::Assignment;
use super::wire::Purpose;
use crate::tuned;

#[derive(Clone, Debug)]
pub(super) struct Head {
    plan: Arc<dyn ExecutionPlan>,
    stages: Vec<Arc<GatherExec>>,
    boundaries: Vec<Arc<dyn ExecutionPlan>>,
    purpose: Purpose,
    properties: Arc<PlanProperties>,
}

impl Head {
    pub fn new(plan: Arc<dyn ExecutionPlan>, stages: Vec<Arc<GatherExec>>, purpose: Purpose) -> Result<Self> {
        let query = Uuid::new_v4();
        let boundaries = stages.iter().map(|stage| boundary(query, stage)).collect::<Result<_>>()?;
        let properties = tuned::leaf_properties(EquivalenceProperties::new(plan.schema()));
        Ok(Self { plan, stages, boundaries, purpose, properties })
    }

    pub fn plan(&self) -> &Arc<dyn ExecutionPlan> {
        &self.plan
    }

    pub fn stages(&self) -> &[Arc<GatherExec>] {
        &self.stages
    }

    pub fn start(&self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        match self.stages.is_empty() {
            true => self.execute(0, context),
            false => DistributedExec::new(Arc::new(self.clone())).execute(0, context),
        }
    }
}

/// The library's own planner would number the stages, but it also runs a stage of one task on the coordinator.
fn boundary(query: Uuid, stage: &GatherExec) -> Result<Arc<dyn ExecutionPlan>> {
    let tasks: Vec<_> = stage.tasks().iter().map(Assignment::plan).collect();
    let Some(first) = tasks.first().cloned() else { return internal_err!("a stage has no task") };
    let leaf = Arc::new(DistributedLeafExec::try_new(first, tasks)?);
    let boundary = NetworkCoalesceExec::try_new(leaf, stage.tasks().len(), 1)?;
    let mut numbered = boundary.input_stage().clone();
    if let Stage::Local(local) = &mut numbered {
        (local.query_id, local.num) = (query, stage.number());
    }
    Ok(boundary.with_input_stage(numbered)?)
}

impl DisplayAs for Head {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Head {
    fn name(&self) -> &str {
        "Head"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.boundaries.iter().collect()
    }

    fn apply_expressions(
        &self,
        _visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, boundaries: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { boundaries, ..Arc::unwrap_or_clone(self) }))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.stages.iter().zip(&self.boundaries).for_each(|(stage, boundary)| stage.connect(boundary.clone()));
        if !matches!(self.purpose, Purpose::Explain { .. }) {
            return execute_stream(self.plan.clone(), context);
        }
        // The tasks only plan, and give no rows.
        let tasks = self.stages.iter().map(|stage| stage.execute(0, context.clone())).collect::<Result<Vec<_>>>()?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::select_all(tasks))))
    }
}
