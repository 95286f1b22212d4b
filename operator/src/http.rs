//! The operator's probes and metrics.

use std::future::ready;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

use crate::leader::Leadership;
use crate::metrics::Metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn router(leadership: Arc<Leadership>, metrics: Arc<Metrics>) -> Router {
    // A standby is ready too, or a Deployment could never replace the leader.
    let readiness = move || match leadership.is_in_touch() {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "cannot use the Lease; see the log\n"),
    };
    Router::new()
        .route("/health", get(|| ready("ok\n")))
        .route("/ready", get(move || ready(readiness())))
        .route("/metrics", get(move || ready(([(CONTENT_TYPE, OPEN_METRICS)], metrics.text()))))
}
