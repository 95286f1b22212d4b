//! Runs other nodes' tasks on this node's shards.
//!
//! A coordinator sends a task on a call that it keeps open until its query ends. The task takes its snapshots at once,
//! and keeps them until that call and the calls for its rows have all closed.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::EmptyRecordBatchStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_storage::Engine;
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tower::ServiceExt;
use tracing::{Instrument, Span};

use super::wire::{self, Purpose, Settings, Terms};
use crate::error::from_df;
use crate::planning::States;
use crate::running::{Registry, Running, contain};
use crate::statements::display_plan;
use crate::{BatchStream, Session, tuned};

const MAX_TASKS: usize = 10_000;

pub(crate) struct Worker {
    service: datafusion_distributed::Worker,
    node: Arc<Node>,
}

struct Node {
    storage: Arc<Engine>,
    states: Arc<States>,
    functions: Arc<TaskContext>,
    /// Apart from the node's own statements, which `system.queries` lists.
    tasks: Arc<Registry>,
}

/// One call from a coordinator. Its request's body owns it.
struct Call {
    node: Arc<Node>,
    task: OnceLock<Arc<Accepted>>,
}

tokio::task_local! {
    /// The library tells its codecs nothing of the call that they decode for.
    static CALL: Weak<Call>;
}

impl Worker {
    pub fn new(storage: &Arc<Engine>, states: &Arc<States>) -> Self {
        let (functions, sessions) = (states.full.task_ctx(), states.clone());
        let session = move |_| std::future::ready(Ok(sessions.for_run(true)));
        Self {
            service: datafusion_distributed::Worker::from_session_builder(session),
            node: Arc::new(Node { storage: storage.clone(), states: states.clone(), functions, tasks: Arc::default() }),
        }
    }

    pub fn serve(&self, request: http::Request<Body>) -> BoxFuture<'static, http::Response<Body>> {
        let call = Arc::new(Call { node: self.node.clone(), task: OnceLock::new() });
        let current = Arc::downgrade(&call);
        let request = request.map(|body| {
            Body::new(body.map_frame(move |frame| {
                let _owned = &call;
                frame
            }))
        });
        let response = self.service.clone().into_worker_server().oneshot(request);
        CALL.scope(current, response.unwrap_or_else(|never| match never {})).boxed()
    }

    pub fn cancel_all(&self) {
        self.node.tasks.cancel_all();
    }
}

/// Takes on the task that the current call has brought.
pub(super) fn accept(task: wire::Task) -> Result<Weak<Accepted>> {
    let call = CALL.try_with(Weak::upgrade).ok().flatten();
    let call = call.ok_or_else(|| Error::unavailable("the query's coordinator has hung up"))?;
    let (node, terms) = (call.node.clone(), task.terms().map_err(from_df)?);
    if node.tasks.count() >= MAX_TASKS {
        return Err(Error::unavailable(format!("a data node already has {MAX_TASKS} tasks of queries")));
    }
    let settings = terms.settings;
    let running = node.tasks.start(&Session::default(), "", settings.timeout);
    let span =
        tracing::info_span!("query_task", shards = terms.tables.iter().map(|share| share.shards.len()).sum::<usize>());
    let binding =
        AbortOnDropHandle::new(tokio::spawn(contain(node.clone().bind(terms, task)).instrument(span.clone())));
    let plan = binding.unwrap_or_else(|_| Err(stopping())).boxed().shared();
    let accepted = Accepted { states: node.states.clone(), settings, running, span, plan, physical: Mutex::default() };
    Ok(Arc::downgrade(call.task.get_or_init(|| Arc::new(accepted))))
}

fn stopping() -> Error {
    Error::unavailable("a data node stopped while it ran its part of the query")
}

impl Node {
    /// The task's plan, over snapshots.
    async fn bind(self: Arc<Self>, terms: Terms, task: wire::Task) -> Result<Arc<LogicalPlan>> {
        self.storage.reach_catalog(terms.catalog).await?;
        let mut tables = HashMap::new();
        for share in terms.tables {
            let table = self.storage.table_by_id(share.table)?;
            let snapshot = table.snapshot_at(&share.cut, &share.shards).await?;
            tables.insert(share.table, (table, snapshot));
        }
        task.plan(&tables, &self.functions).map(Arc::new).map_err(from_df)
    }
}

pub(super) struct Accepted {
    states: Arc<States>,
    settings: Settings,
    running: Arc<Running>,
    span: Span,
    plan: Shared<BoxFuture<'static, Result<Arc<LogicalPlan>>>>,
    /// The last one that was run, if the coordinator wants to see it.
    physical: Mutex<Option<Arc<dyn ExecutionPlan>>>,
}

impl fmt::Debug for Accepted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}

impl Accepted {
    pub fn run(self: Arc<Self>) -> BatchStream {
        let (running, span) = (self.running.clone(), self.span.clone());
        let mut batches = running.guard_stream(self.start().try_flatten_stream().boxed());
        let traced = futures::stream::poll_fn(move |context| span.in_scope(|| batches.poll_next_unpin(context)));
        // Nobody here can cancel a task, but for the node's end.
        traced.map_err(|error| if error.kind() == ErrorKind::Cancelled { stopping() } else { error }).boxed()
    }

    async fn start(self: Arc<Self>) -> Result<BatchStream> {
        let plan = self.plan.clone().await?;
        let open = |state: SessionState| {
            let (task, plan) = (&self, &plan);
            async move {
                let physical = tuned::plan(plan, &state).await?;
                if task.settings.purpose != Purpose::Run {
                    *task.physical.lock() = Some(physical.clone());
                }
                match task.settings.purpose {
                    Purpose::Explain { .. } => Ok(Box::pin(EmptyRecordBatchStream::new(physical.schema())) as _),
                    _ => execute_stream(physical, state.task_ctx()),
                }
            }
        };
        self.states.start(self.settings.tuned, open).await
    }

    /// The plan as `EXPLAIN` shows it.
    pub fn report(&self) -> Option<String> {
        let physical = self.physical.lock().clone()?;
        match self.settings.purpose {
            Purpose::Run => None,
            Purpose::Explain { verbose } => Some(display_plan(physical.as_ref(), false, verbose)),
            Purpose::Analyze { verbose } => Some(display_plan(physical.as_ref(), true, verbose)),
        }
    }
}
