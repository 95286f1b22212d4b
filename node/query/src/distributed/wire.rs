//! What a coordinator and a worker tell each other, inside datafusion-distributed's messages.

mod exprs;
mod steps;

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion_proto::protobuf;
use serde::{Deserialize, Serialize};
use tickwell_model::Error;
use tickwell_storage::{Cut, Snapshot, Table};

pub(super) use exprs::can_send as can_send_expr;
pub(super) use steps::{can_send, encode as encode_plan};

const REPORT: &str = "plan";
/// An error travels in HTTP/2 headers, which hold 16 KiB. JSON and Base64 can make it eight times as long.
const MAX_MESSAGE_BYTES: usize = 1536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Purpose {
    Run,
    Explain { verbose: bool },
    Analyze { verbose: bool },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Settings {
    pub purpose: Purpose,
    pub tuned: bool,
    pub timeout: Option<Duration>,
}

/// What a task reads of one table.
#[derive(Serialize, Deserialize)]
pub(super) struct Share {
    pub table: u64,
    pub cut: Cut,
    pub shards: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Terms {
    pub settings: Settings,
    /// The worker's catalog must be at least this new.
    pub catalog: u64,
    pub tables: Vec<Share>,
}

#[derive(prost::Message)]
pub(super) struct Task {
    /// [`Terms`], as JSON.
    #[prost(bytes, tag = 1)]
    terms: Vec<u8>,
    /// The plan's operators, each after its inputs.
    #[prost(bytes, repeated, tag = 2)]
    steps: Vec<Vec<u8>>,
    /// Of its rows.
    #[prost(message, required, tag = 3)]
    schema: protobuf::Schema,
}

/// A worker's tables by id, as a task sees them.
pub(super) type Tables = HashMap<u64, (Arc<Table>, Snapshot)>;

impl Task {
    pub fn new(terms: &Terms, steps: Vec<Vec<u8>>, schema: &Schema) -> Result<Self> {
        Ok(Self { terms: serde_json::to_vec(terms).map_err(malformed)?, steps, schema: schema.try_into()? })
    }

    pub fn terms(&self) -> Result<Terms> {
        serde_json::from_slice(&self.terms).map_err(malformed)
    }

    pub fn schema(&self) -> Result<SchemaRef> {
        Ok(Arc::new((&self.schema).try_into()?))
    }

    pub fn plan(&self, tables: &Tables, functions: &Arc<TaskContext>) -> Result<LogicalPlan> {
        steps::decode(&self.steps, tables, functions)
    }
}

pub(super) fn malformed(cause: impl Display) -> DataFusionError {
    internal_datafusion_err!("a task cannot be read; the nodes may run different versions ({cause})")
}

/// The last item of a task's stream, also of one that went well.
///
/// The library ends a stream cleanly when the task that feeds it dies, and drops a batch without rows. An error is the
/// one mark that it delivers in order; as text, it also keeps our errors' kinds.
pub(super) fn verdict(outcome: tickwell_model::Result<()>) -> DataFusionError {
    let shortened = |error: Error| match error.message().floor_char_boundary(MAX_MESSAGE_BYTES) {
        end if end < error.message().len() => Error::new(error.kind(), format!("{}...", &error.message()[..end])),
        _ => error,
    };
    DataFusionError::Execution(serde_json::to_string(&outcome.map_err(shortened)).unwrap_or_default())
}

pub(super) fn read_verdict(end: &DataFusionError) -> Option<tickwell_model::Result<()>> {
    let DataFusionError::Execution(text) = end.find_root() else { return None };
    serde_json::from_str(text).ok()
}

/// A worker's plan travels as the label of a metric, which the library sends back when the query ends.
pub(super) fn report_as_metrics(plan: String) -> MetricsSet {
    let metrics = ExecutionPlanMetricsSet::new();
    MetricBuilder::new(&metrics).with_new_label(REPORT, plan).global_counter(REPORT);
    metrics.clone_inner()
}

pub(super) fn report_in(metrics: &[MetricsSet]) -> Option<String> {
    let mut labels = metrics.iter().flat_map(MetricsSet::iter).flat_map(|metric| metric.labels());
    labels.find(|label| label.name() == REPORT).map(|label| label.value().to_owned())
}

/// For work that recurses through a plan or an expression.
pub(super) fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(1 << 20, 16 << 20, work)
}
