//! The account of one request, on any protocol. It is settled when it is dropped, so a client that walks away is
//! counted too.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use hyper::HeaderMap;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::{Node, telemetry};
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};
use tracing::{Instrument, Span};

use crate::Shared;

pub(crate) struct Call {
    node: Arc<Node>,
    protocol: &'static str,
    route: &'static str,
    started: Instant,
    span: Span,
    failure: Option<ErrorKind>,
    awaited: TaskTrackerToken,
}

impl Call {
    pub(crate) fn start(shared: &Shared, protocol: &'static str, route: &'static str, headers: &HeaderMap) -> Self {
        Self::new(shared, protocol, route, span(protocol, route, headers), Some(ErrorKind::Cancelled))
    }

    /// A call from another node. It has a span only as part of a trace, so an idle cluster makes none. That the node
    /// stops reading is no failure: it does so whenever a query has enough rows.
    pub(crate) fn from_node(shared: &Shared, route: &'static str, method: Option<&str>, headers: &HeaderMap) -> Self {
        const PROTOCOL: &str = "cluster";
        let traced = method.filter(|_| headers.contains_key("traceparent"));
        Self::new(shared, PROTOCOL, route, traced.map_or(Span::none(), |name| span(PROTOCOL, name, headers)), None)
    }

    fn new(
        shared: &Shared,
        protocol: &'static str,
        route: &'static str,
        span: Span,
        failure: Option<ErrorKind>,
    ) -> Self {
        let (node, awaited) = (Arc::clone(&shared.node), shared.work.token());
        Self { node, protocol, route, started: Instant::now(), span, failure, awaited }
    }

    pub(crate) fn in_span<T>(&self, work: impl FnOnce() -> T) -> T {
        self.span.in_scope(work)
    }

    /// Runs a handler in the request's span. A panic fails this request alone.
    pub(crate) async fn run<T>(&self, handler: impl Future<Output = Result<T>>) -> Result<T> {
        AssertUnwindSafe(handler).catch_unwind().instrument(self.span.clone()).await.unwrap_or_else(|_| Err(panicked()))
    }

    /// Keeps a drain waiting for as long as it lives.
    pub(crate) fn token(&self) -> TaskTrackerToken {
        self.awaited.clone()
    }

    /// From now on no drain waits for this call, or for its later tokens.
    pub(crate) fn detach(&mut self) {
        self.awaited = TaskTracker::new().token();
    }

    pub(crate) fn succeed(&mut self) {
        self.failure = None;
    }

    pub(crate) fn fail(&mut self, error: &Error) {
        self.failure = Some(error.kind());
        // Only the node's own faults are logged. The others are the caller's to see, and quote what it sent.
        if matches!(error.kind(), ErrorKind::Internal | ErrorKind::Corrupt | ErrorKind::Io | ErrorKind::DiskFull) {
            tracing::error!(route = self.route, error = error.message(), "a request failed");
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(kind) = self.failure {
            telemetry::mark_failed(&self.span, kind);
        }
        let took = self.started.elapsed();
        let outcome = self.failure.map_or("ok", tickwell_runtime::kind_label);
        tracing::debug!(protocol = self.protocol, route = self.route, outcome, ?took, "request");
        self.node.metrics().record_request(self.protocol, self.route, took, self.failure);
    }
}

fn span(protocol: &'static str, name: &str, headers: &HeaderMap) -> Span {
    telemetry::request_span(protocol, name, |name| headers.get(name)?.to_str().ok())
}

pub(crate) fn panicked() -> Error {
    Error::internal("the request hit a fault in Tickwell; the node's log has the details")
}

/// Whether a write that failed so may be stored all the same: the store or another node got it, and gave no clear answer.
/// A statement's own time limit is checked before it commits.
pub(crate) fn leaves_doubt(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::TimedOut => !error.message().starts_with("the query timed out"),
        kind => matches!(kind, ErrorKind::Io | ErrorKind::Unavailable | ErrorKind::Internal),
    }
}

pub(crate) fn gone() -> Error {
    Error::new(ErrorKind::Cancelled, "the client closed the connection")
}

pub(crate) fn shutting_down() -> Error {
    Error::unavailable("the node is shutting down")
}

pub(crate) fn refuse_while_draining(shared: &Shared) -> Result<()> {
    if shared.draining.is_cancelled() { Err(shutting_down()) } else { Ok(()) }
}
