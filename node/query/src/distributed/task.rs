//! A task as datafusion-distributed sees it: a leaf that it routes, encodes, and runs on the worker.

use std::fmt;
use std::sync::{Arc, Weak};

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_distributed::{DistributedLeafExec, RouteTasksEvent, RouteTasksEventResponse};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tickwell_model::Error;
use url::Url;

use super::packing::conform;
use super::routes::Routes;
use super::spread::Shards;
use super::wire::{self, Settings};
use super::worker::{self, Accepted};
use crate::error::{from_df, to_df};
use crate::{NodeRef, tuned};

/// A task, and the node that it is for.
#[derive(Debug)]
pub(super) struct Assignment {
    node: String,
    /// The tables' names, with the shards that it reads.
    reads: Vec<(String, Vec<u32>)>,
    exec: Arc<TaskExec>,
}

impl Assignment {
    pub fn new(
        node: NodeRef,
        shards: &Shards,
        steps: &[Vec<u8>],
        schema: &SchemaRef,
        routes: &Routes,
        settings: Settings,
    ) -> Result<Self> {
        let (mut reads, mut tables) = (Vec::new(), Vec::new());
        for (id, shards) in shards {
            let ((stored, cut), shards) = (routes.table(*id).map_err(to_df)?, Vec::from_iter(shards.iter().copied()));
            reads.push((stored.table().name().to_string(), shards.clone()));
            tables.push(wire::Share { table: *id, cut: cut.clone(), shards });
        }
        let terms = wire::Terms { settings, catalog: routes.catalog, tables };
        let task = wire::Task::new(&terms, steps.to_vec(), schema)?;
        let url = Url::parse(&format!("node://{}", node.id)).map_err(|error| internal_datafusion_err!("{error}"))?;
        let exec = TaskExec::new(schema.clone(), Side::Sent { url, message: task.encode_to_vec() });
        Ok(Self { node: node.name, reads, exec })
    }

    pub fn plan(&self) -> Arc<dyn ExecutionPlan> {
        self.exec.clone()
    }

    pub fn shards(&self) -> usize {
        self.reads.iter().map(|(_, shards)| shards.len()).sum()
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reads: Vec<_> = self.reads.iter().map(|(table, shards)| format!("{table} shards={shards:?}")).collect();
        write!(f, "{}: {}", self.node, reads.join(", "))
    }
}

#[derive(Debug)]
enum Side {
    Sent {
        url: Url,
        message: Vec<u8>,
    },
    /// The library frees its tasks late, so it is not left to hold their snapshots.
    Received(tickwell_model::Result<Weak<Accepted>>),
}

#[derive(Debug)]
struct TaskExec {
    side: Side,
    properties: Arc<PlanProperties>,
}

impl TaskExec {
    fn new(schema: SchemaRef, side: Side) -> Arc<Self> {
        Arc::new(Self { side, properties: tuned::leaf_properties(EquivalenceProperties::new(schema)) })
    }

    fn accepted(&self) -> tickwell_model::Result<Arc<Accepted>> {
        let Side::Received(task) = &self.side else { return Err(Error::internal("a task runs only on a worker")) };
        task.clone()?.upgrade().ok_or_else(|| Error::unavailable("the query's coordinator has hung up"))
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for TaskExec {
    fn name(&self) -> &str {
        "Task"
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

    /// The stream always ends with a [`wire::verdict`].
    fn execute(&self, _partition: usize, _context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let schema = self.schema();
        let rows = stream::iter([self.accepted().map(Accepted::run)]).try_flatten();
        let rows = rows.map(move |batch| conform(batch?, &schema).map_err(from_df));
        let batches = stream::try_unfold(rows, |mut rows| async move {
            match rows.try_next().await {
                Ok(Some(batch)) => Ok(Some((batch, rows))),
                ended => Err(wire::verdict(ended.map(drop))),
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.accepted().ok()?.report().map(wire::report_as_metrics)
    }
}

/// Sends each task to the node that it was made for.
pub(super) fn route(event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
    let url = |task: &Arc<dyn ExecutionPlan>| match &task.downcast_ref::<TaskExec>()?.side {
        Side::Sent { url, .. } => Some(url.clone()),
        Side::Received(_) => None,
    };
    let urls = event.plan.downcast_ref::<DistributedLeafExec>()?.variants().iter().map(url).collect::<Option<_>>()?;
    Some(Ok(RouteTasksEventResponse::new(urls)))
}

#[derive(Debug)]
pub(super) struct Codec;

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        buffer: &mut Vec<u8>,
        _converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(TaskExec { side: Side::Sent { message, .. }, .. }) = node.downcast_ref() else {
            return internal_err!("{} is not a task", node.name());
        };
        buffer.extend(message);
        Ok(())
    }

    fn try_decode(
        &self,
        message: &[u8],
        _inputs: &[Arc<dyn ExecutionPlan>],
        _context: &TaskContext,
        _converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let task = wire::Task::decode(message).map_err(wire::malformed)?;
        Ok(TaskExec::new(task.schema()?, Side::Received(worker::accept(task))))
    }
}
