//! datafusion-distributed's worker client on the cluster's channels, with our errors in place of its own.
//!
//! A task's rows count only if its [`wire::verdict`] follows them. Any other end means that the node was lost.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::grpc::create_worker_client;
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest, GetWorkerInfoResponse,
    SetPlanRequest, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use http::HeaderMap;
use parking_lot::Mutex;
use tickwell_model::Error;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;
use tracing::{Instrument, Span};
use url::Url;

use super::wire;
use crate::error::to_df;
use crate::{NodeChannel, Topology};

/// The plans that the nodes chose, by stage and task.
#[derive(Default)]
pub(super) struct Reports(Mutex<HashMap<(usize, usize), String>>);

impl Reports {
    pub fn of(&self, stage: usize, task: usize) -> Option<String> {
        self.0.lock().get(&(stage, task)).cloned()
    }
}

/// The channels of one attempt at a query.
pub(super) struct Channels {
    topology: Arc<dyn Topology>,
    names: HashMap<String, String>,
    span: Span,
    reports: Option<Arc<Reports>>,
    unsent: Arc<Unsent>,
}

/// Why a task could not be sent. The library would leave the call for its rows waiting for it.
#[derive(Default)]
struct Unsent {
    error: OnceLock<Error>,
    happened: CancellationToken,
}

impl Channels {
    pub fn new(
        topology: Arc<dyn Topology>,
        names: HashMap<String, String>,
        span: Span,
        reports: Option<Arc<Reports>>,
    ) -> Self {
        Self { topology, names, span, reports, unsent: Arc::default() }
    }
}

#[async_trait]
impl ChannelResolver for Channels {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let id = url.host_str().unwrap_or_default();
        let (channel, span) = (self.topology.channel(id).map_err(to_df)?, self.span.clone());
        // The library makes its calls in tasks of its own, which are in no span.
        let traced = tower::service_fn(move |request| channel.clone().oneshot(request).instrument(span.clone()));
        Ok(Box::new(Client {
            inner: create_worker_client(NodeChannel::new(traced)),
            name: self.names.get(id).map_or(id, String::as_str).into(),
            reports: self.reports.clone(),
            unsent: self.unsent.clone(),
        }))
    }
}

struct Client {
    inner: Box<dyn WorkerChannel>,
    name: Arc<str>,
    reports: Option<Arc<Reports>>,
    unsent: Arc<Unsent>,
}

fn lost(node: &str, cause: Option<&DataFusionError>) -> Error {
    let cause = match cause.map(DataFusionError::find_root) {
        Some(DataFusionError::External(cause)) => match cause.downcast_ref::<tonic::Status>() {
            Some(status) => status.message().to_owned(),
            None => cause.to_string(),
        },
        Some(other) => other.message().into_owned(),
        None => "its rows ended early".to_owned(),
    };
    Error::unavailable(format!("the query lost node {node}: {cause}"))
}

#[async_trait]
impl WorkerChannel for Client {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        request: SetPlanRequest,
        outgoing: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let key = (request.task_key.stage_id, request.task_key.task_number);
        let mut incoming = match self.inner.coordinator_channel(headers, request, outgoing, metrics, context).await {
            Ok(incoming) => incoming,
            Err(error) => {
                self.unsent.error.get_or_init(|| lost(&self.name, Some(&error)));
                self.unsent.happened.cancel();
                return Ok(stream::empty().boxed());
            }
        };
        let Some(reports) = self.reports.clone() else {
            // The call ends when the query does, which need not wait for that.
            tokio::spawn(async move { while let Some(Ok(_)) = incoming.next().await {} });
            return Ok(stream::empty().boxed());
        };
        let name = self.name.clone();
        let incoming = incoming.map_err(move |error| to_df(lost(&name, Some(&error)))).inspect_ok(move |message| {
            if let WorkerToCoordinatorMsg::TaskMetrics(metrics) = message {
                reports.0.lock().extend(wire::report_in(&metrics.pre_order_plan_metrics).map(|plan| (key, plan)));
            }
        });
        Ok(incoming.boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let streams = self.inner.execute_task(headers, request, metrics, context).await?;
        Ok(streams.into_iter().map(|batches| checked(batches, self.name.clone(), self.unsent.clone())).collect())
    }

    async fn get_worker_info(&mut self, request: GetWorkerInfoRequest) -> Result<GetWorkerInfoResponse> {
        self.inner.get_worker_info(request).await
    }
}

fn checked(
    batches: BoxStream<'static, Result<RecordBatch>>,
    node: Arc<str>,
    unsent: Arc<Unsent>,
) -> BoxStream<'static, Result<RecordBatch>> {
    let step = |(mut batches, node, unsent): (BoxStream<'static, Result<RecordBatch>>, Arc<str>, Arc<Unsent>)| async move {
        match unsent.happened.run_until_cancelled(batches.try_next()).await {
            Some(Ok(Some(batch))) => Ok(Some((batch, (batches, node, unsent)))),
            Some(Err(end)) => wire::read_verdict(&end).unwrap_or_else(|| Err(lost(&node, Some(&end)))).map(|()| None),
            Some(Ok(None)) | None => Err(unsent.error.get().cloned().unwrap_or_else(|| lost(&node, None))),
        }
    };
    stream::try_unfold((batches, node, unsent), step).map_err(to_df).fuse().boxed()
}
