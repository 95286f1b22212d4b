//! Logs, on standard error, and traces, which are exported by OTLP.
//!
//! Unless a collector is configured no span is made, and a request pays one atomic load. Spans carry the kind of an
//! error but not its message, which may quote the user's data.

mod otlp;

use std::collections::HashMap;
use std::io::IsTerminal;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::Status;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tickwell_model::{Error, ErrorKind, Result};
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::filter::{FilterExt, filter_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::kind_label;

pub(crate) const SPAN_TARGET: &str = "tickwell_spans";

static EXPORTING: AtomicBool = AtomicBool::new(false);
/// It may hold the port, so it is known too late to be part of the exporter's resource.
static NODE_NAME: OnceLock<String> = OnceLock::new();

#[derive(Clone)]
pub struct TelemetryConfig {
    /// A collector's base URL. Without one, the standard `OTEL_EXPORTER_OTLP_*` variables decide.
    pub otlp_endpoint: Option<String>,
    /// A level, or directives such as `warn,tickwell_storage=debug`.
    pub log: String,
}

/// Dropping it sends the spans that are still queued.
#[must_use = "dropping the guard ends the export of traces"]
pub struct TelemetryGuard {
    _export: Option<otlp::Export>,
}

/// Installs the process's logger and tracer. Call it once.
pub fn init(config: TelemetryConfig) -> Result<TelemetryGuard> {
    let log_filter = log_filter(&config.log)?;
    // Every filter states its finest level. If one did not, each debug call in the planner would have to ask them.
    let finest = log_filter.max_level_hint().unwrap_or(LevelFilter::TRACE).max(LevelFilter::INFO);
    let log_filter = log_filter.and(filter_fn(|metadata| metadata.target() != SPAN_TARGET).with_max_level_hint(finest));
    let export = otlp::Export::start(config.otlp_endpoint.as_deref())?;
    let log = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        // Its complaint about a log that cannot be written, as on a full disk, would panic.
        .log_internal_errors(false);
    let spans = export.as_ref().map(|export| {
        let ours = filter_fn(|metadata| metadata.is_span() && metadata.target().starts_with("tickwell"));
        let layer = tracing_opentelemetry::layer().with_tracer(export.tracer());
        let layer = layer.with_location(false).with_threads(false).with_target(false).with_tracked_inactivity(false);
        layer.with_filter(ours.with_max_level_hint(LevelFilter::INFO))
    });
    tracing_subscriber::registry()
        .with(log.with_filter(log_filter))
        .with(spans)
        .with(filter_fn(may_be_logged).with_max_level_hint(finest))
        .try_init()
        .map_err(|error| Error::internal(format!("logging could not be set up: {error}")))?;
    EXPORTING.store(export.is_some(), Relaxed);
    Ok(TelemetryGuard { _export: export })
}

fn log_filter(directives: &str) -> Result<EnvFilter> {
    let bad = || {
        Error::invalid(format!(
            "'{directives}' is not a log filter; write error, warn, info, debug or trace, \
             or a list like warn,tickwell_storage=debug"
        ))
    };
    // A lone word that is no level would be read as a module's name, and so a typo would silence the log.
    let is_typo = |directive: &str| !directive.contains('=') && directive.trim().parse::<LevelFilter>().is_err();
    if directives.split(',').any(is_typo) {
        return Err(bad());
    }
    EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).parse(directives).map_err(|_| bad())
}

/// Other crates' debug output quotes headers, URLs and statements, so no filter can turn it on.
fn may_be_logged(metadata: &Metadata<'_>) -> bool {
    metadata.target().starts_with("tickwell") || *metadata.level() <= Level::INFO
}

pub(crate) fn is_exporting() -> bool {
    EXPORTING.load(Relaxed)
}

pub(crate) fn name_node(name: String) {
    _ = NODE_NAME.set(name);
}

/// The span of one request, which continues the caller's trace if `header` finds a W3C `traceparent`.
pub fn request_span<'a>(protocol: &'static str, route: &str, header: impl Fn(&str) -> Option<&'a str>) -> Span {
    if !is_exporting() {
        return Span::none();
    }
    let span = tracing::info_span!(
        target: SPAN_TARGET,
        parent: None,
        "request",
        otel.name = route,
        otel.kind = "server",
        tickwell.protocol = protocol,
        tickwell.node = NODE_NAME.get(),
    );
    let carried = |name: &str| Some((name.to_owned(), header(name)?.to_owned()));
    let carrier: HashMap<String, String> = ["traceparent", "tracestate"].into_iter().filter_map(carried).collect();
    // This fails only for a span that is disabled or has begun, and then there is nothing to join.
    _ = span.set_parent(TraceContextPropagator::new().extract(&carrier));
    span
}

pub fn mark_failed(span: &Span, kind: ErrorKind) {
    if !span.is_none() {
        span.set_attribute("error.type", kind_label(kind));
        span.set_status(Status::error(kind_label(kind)));
    }
}
