//! Queries in a cluster, on datafusion-distributed.
//!
//! ```text
//! coordinator   logical plan --split--> head plan over Gathers <--- Arrow Flight ---.
//!                                  \--> a task for each stage and data node          |
//! data node                              logical fragment + cuts --> snapshots --> tuned planner
//! ```
//!
//! Tasks carry logical plans, not physical ones, because the tuned rules choose by what a snapshot holds. All of a
//! query's tasks are sent, and take their snapshots, when it starts; each runs when its rows are asked for.

mod client;
mod gather;
mod head;
mod order;
mod packing;
mod partial;
mod pruning;
mod routes;
mod runs;
mod split;
mod spread;
mod task;
mod wire;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::common::Result as DfResult;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{DistributedConfig, DistributedExt};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tickwell_model::{Error, ErrorKind, MemoryUse, Result};
use tickwell_storage::Engine;
use tracing::Span;

use self::client::{Channels, Reports};
use self::head::Head;
use self::routes::Routes;
use self::split::Split;
use self::wire::Purpose;
use crate::error::{from_df, to_df};
use crate::planning::States;
use crate::running::Running;
use crate::statements::Trial;
use crate::{BatchStream, Topology, tuned};

pub(crate) use gather::extension_planner;
pub(crate) use partial::whole_name;
pub(crate) use worker::Worker;

/// The most that is buffered of one task's rows, and of a result that is held back.
const BUFFER_BYTES: usize = 4 << 20;
/// A result is held back for no longer than this after its first rows.
const HOLD_BACK: Duration = Duration::from_secs(1);
/// Data nodes keep the versions of a cut for a few seconds only.
const FRESH_CUT: Duration = Duration::from_secs(1);

fn buffer_bytes(storage: &Engine) -> usize {
    BUFFER_BYTES.min(storage.memory().ceiling(MemoryUse::Queries) / 64)
}

/// Adds what both ends of a task need.
pub(crate) fn configure(config: &mut SessionConfig, storage: &Engine) {
    let mut options = DistributedConfig::default();
    // Compressing costs more than a data centre's network does.
    "none".clone_into(&mut options.compression);
    options.worker_connection_buffer_budget_bytes = buffer_bytes(storage);
    config.set_distributed_option_extension(options);
    config.set_distributed_user_codec(task::Codec);
    config.set_distributed_route_tasks_handler(task::route);
    // A total of counts is never NULL, which DataFusion cannot tell.
    config.options_mut().execution.skip_physical_aggregate_schema_check = true;
}

/// A node's means to run queries on the others.
pub(crate) struct Coordinator {
    storage: Arc<Engine>,
    topology: Arc<dyn Topology>,
    states: Arc<States>,
    functions: Arc<TaskContext>,
}

/// One query, through all its attempts.
pub(crate) struct Query {
    coordinator: Arc<Coordinator>,
    running: Arc<Running>,
    plan: LogicalPlan,
    tuned: bool,
    span: Span,
    /// Whether subqueries are run first, so that their values can go to the data nodes.
    settles: AtomicBool,
}

/// An attempt at a query that is ready to run.
struct Prepared {
    head: Head,
    context: Arc<TaskContext>,
    reports: Arc<Reports>,
}

impl Coordinator {
    pub fn new(storage: &Arc<Engine>, topology: &Arc<dyn Topology>, states: &Arc<States>) -> Arc<Self> {
        let functions = states.full.task_ctx();
        Arc::new(Self { storage: storage.clone(), topology: topology.clone(), states: states.clone(), functions })
    }

    pub fn query(self: &Arc<Self>, plan: LogicalPlan, tuned: bool, running: &Arc<Running>, span: Span) -> Query {
        Query { coordinator: self.clone(), running: running.clone(), plan, tuned, span, settles: tuned.into() }
    }
}

impl Query {
    /// Tries again after the loss of a node, for as long as no row has been returned.
    pub async fn start(self) -> Result<BatchStream> {
        self.attempts(|| self.held_back()).await
    }

    /// Has the data nodes plan their tasks and, to `analyze`, runs the query.
    pub async fn explain(self, analyze: bool, verbose: bool) -> Result<Trial> {
        let purpose = if analyze { Purpose::Analyze { verbose } } else { Purpose::Explain { verbose } };
        self.attempts(|| self.trial(purpose)).await
    }

    async fn trial(&self, purpose: Purpose) -> Result<Trial> {
        let started = Instant::now();
        let prepared = self.prepare(self.coordinator.states.for_run(self.tuned), purpose).await.map_err(from_df)?;
        let physical = prepared.head.plan().clone();
        let mut trial = Trial { physical, planning_time: started.elapsed(), rows: 0, tasks: String::new() };
        trial.count(prepared.execute()).await?;
        Ok(Trial { tasks: prepared.tasks(), ..trial })
    }

    async fn attempts<T, F: Future<Output = Result<T>>>(&self, attempt: impl Fn() -> F) -> Result<T> {
        loop {
            match attempt().await {
                Ok(outcome) => return Ok(outcome),
                // Only a new plan would help with these two. A table that has gone may have been replaced.
                Err(error) if error.kind() == ErrorKind::NotFound => return Err(Error::unavailable(error.message())),
                Err(error) if routes::tables(&self.plan).values().any(tuned::StoredTable::is_outdated) => {
                    return Err(error);
                }
                Err(error) => self.running.pause_before_retry(error).await?,
            }
        }
    }

    /// Reads the start of the result, which is all of most, before any of it is returned.
    async fn held_back(&self) -> Result<BatchStream> {
        let open = |state| async { self.prepare(state, Purpose::Run).await?.execute() };
        let mut batches = self.coordinator.states.start(self.tuned, open).await?;
        let (mut held, mut bytes, until) = (Vec::new(), 0, tokio::time::Instant::now() + HOLD_BACK);
        while bytes < buffer_bytes(&self.coordinator.storage)
            && let Ok(next) = tokio::time::timeout_at(until, batches.try_next()).await
        {
            let Some(batch) = next? else { return Ok(stream::iter(held).boxed()) };
            bytes += size(&batch);
            held.push(Ok(batch));
        }
        Ok(stream::iter(held).chain(batches).boxed())
    }

    async fn prepare(&self, state: SessionState, purpose: Purpose) -> DfResult<Prepared> {
        let routes = self.running.patient(Routes::take(&self.coordinator, &self.plan)).await.map_err(to_df)?;
        let mut settled = None;
        if self.settles.load(Relaxed) {
            let (began, routes, state) = (Instant::now(), &routes, &state);
            let open = |subquery: LogicalPlan| {
                async move { self.plan_on(routes, &subquery, state.clone(), Purpose::Run).await?.execute() }.boxed()
            };
            let outcome = tuned::settle_conditions(&self.plan, open).await;
            // If the cut has expired meanwhile, the next attempt starts everything at once.
            self.settles.store(began.elapsed() < FRESH_CUT, Relaxed);
            settled = outcome?;
        }
        self.plan_on(&routes, settled.as_ref().unwrap_or(&self.plan), state, purpose).await
    }

    async fn plan_on(
        &self,
        routes: &Routes,
        plan: &LogicalPlan,
        mut state: SessionState,
        purpose: Purpose,
    ) -> DfResult<Prepared> {
        let settings = wire::Settings { purpose, tuned: self.tuned, timeout: self.running.timeout() };
        let split = loop {
            match Split::of(plan, routes, &self.coordinator.functions, &state, settings) {
                Err(_) if self.running.patient(routes.await_holder()).await.map_err(to_df)? => {}
                outcome => break outcome?,
            }
        };
        let physical = tuned::plan_as_given(split.head, split.is_direct, &state).await?;
        let reports = Arc::<Reports>::default();
        let wanted = (purpose != Purpose::Run).then(|| reports.clone());
        let channels = Channels::new(self.coordinator.topology.clone(), routes.names(), self.span.clone(), wanted);
        state.config_mut().set_distributed_channel_resolver(channels);
        Ok(Prepared { head: Head::new(physical, split.stages, purpose)?, context: state.task_ctx(), reports })
    }
}

impl Prepared {
    fn execute(&self) -> DfResult<SendableRecordBatchStream> {
        self.head.start(self.context.clone())
    }

    /// Each task's node and shards, and the plan that the node chose.
    fn tasks(&self) -> String {
        let mut text = String::new();
        for stage in self.head.stages() {
            for (number, task) in stage.tasks().iter().enumerate() {
                let plan = self.reports.of(stage.number(), number).unwrap_or_else(|| "not run".to_owned());
                text += &format!("Stage {} on {task}\n", stage.number());
                text.extend(plan.lines().map(|line| format!("  {line}\n")));
            }
        }
        text
    }
}

/// The columns of a received batch share one buffer, which each would count whole.
fn size(batch: &RecordBatch) -> usize {
    let column = |column: &arrow::array::ArrayRef| column.to_data().get_slice_memory_size().unwrap_or(BUFFER_BYTES);
    batch.columns().iter().map(column).sum::<usize>().max(batch.num_rows()).max(1024)
}
