//! The routes that tell about the node. Probes ignore URL parameters, which monitors add to defeat caches.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::Uri;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{Html, IntoResponse};
use serde::Serialize;
use tickwell_model::Error;
use utoipa::ToSchema;

use super::error::{ErrorReply, Failure};
use super::query_string::QueryString;
use crate::Shared;
use crate::call::refuse_while_draining;

#[derive(Serialize, ToSchema)]
pub(super) struct StatusReply {
    status: &'static str,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/health", tag = "node", security(()),
    responses((status = 200, description = "It is", body = StatusReply)))]
pub(super) async fn health() -> Json<StatusReply> {
    Json(StatusReply { status: "ok" })
}

/// Whether the node takes requests
#[utoipa::path(get, path = "/ready", tag = "node", security(()), responses(
    (status = 200, description = "It does", body = StatusReply),
    (status = 503, description = "It is shutting down, or out of touch with its cluster", body = ErrorReply),
))]
pub(super) async fn ready(State(shared): State<Arc<Shared>>) -> Result<Json<StatusReply>, Failure> {
    refuse_while_draining(&shared)?;
    if shared.stopping.is_cancelled() {
        return Err(Error::unavailable("the node is stopping").into());
    }
    shared.node.ready()?;
    Ok(Json(StatusReply { status: "ready" }))
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "node",
    responses((status = 200, description = "Prometheus text", body = String, content_type = "text/plain")))]
pub(super) async fn metrics(State(shared): State<Arc<Shared>>, uri: Uri) -> Result<impl IntoResponse, Failure> {
    QueryString::parse(&uri, &[])?;
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(CONTENT_TYPE, content_type)], shared.node.render_metrics()?))
}

/// A page that points to the other routes
#[utoipa::path(get, path = "/", tag = "node",
    responses((status = 200, description = "The page", body = String, content_type = "text/html")))]
pub(super) async fn page() -> impl IntoResponse {
    let policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";
    ([(CONTENT_SECURITY_POLICY, policy)], Html(include_str!("index.html")))
}
