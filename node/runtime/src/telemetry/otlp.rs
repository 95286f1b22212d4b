//! The OTLP exporter. The SDK reads most `OTEL_*` variables itself; those that turn export on and off are read here.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry::{Key, KeyValue};
use opentelemetry_otlp::{Protocol, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider, SpanData, SpanExporter};
use tickwell_model::{Error, Result};
use tokio::runtime::Runtime;
use url::Url;
use uuid::Uuid;

/// A collector that is down delays the exit by no more than this.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Export {
    provider: SdkTracerProvider,
    /// Drives the gRPC client. It is not the node's, which may be busy or gone when the last spans are sent.
    runtime: Option<Runtime>,
}

impl Export {
    /// `None` where no collector is configured, or export is turned off.
    pub(super) fn start(endpoint: Option<&str>) -> Result<Option<Self>> {
        let is = |name: &str, value: &str| variable(name).is_some_and(|set| set.eq_ignore_ascii_case(value));
        if is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none") {
            return Ok(None);
        }
        let grpc = uses_grpc()?;
        let Some(url) = traces_url(endpoint, grpc)? else { return Ok(None) };
        let builder = opentelemetry_otlp::SpanExporter::builder();
        let (exporter, runtime) = if grpc {
            let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
            let inside = runtime.enter();
            let exporter = builder.with_tonic().with_endpoint(url).build();
            drop(inside);
            (exporter, Some(runtime))
        } else {
            (builder.with_http().with_protocol(Protocol::HttpBinary).with_endpoint(url).build(), None)
        };
        match exporter {
            Ok(inner) => {
                let exporter = Reporting { inner, failing: AtomicBool::new(false) };
                let provider = SdkTracerProvider::builder().with_resource(resource()).with_batch_exporter(exporter);
                Ok(Some(Self { provider: provider.build(), runtime }))
            }
            Err(error) => {
                runtime.into_iter().for_each(Runtime::shutdown_background);
                Err(Error::invalid(format!("traces cannot be exported: {error}")))
            }
        }
    }

    pub(super) fn tracer(&self) -> SdkTracer {
        self.provider.tracer("tickwell")
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        if let Err(error) = self.provider.shutdown_with_timeout(FLUSH_TIMEOUT) {
            tracing::warn!("the last spans were not exported: {error}");
        }
        // A plain drop would panic inside another runtime.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn uses_grpc() -> Result<bool> {
    match variable("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL").or_else(|| variable("OTEL_EXPORTER_OTLP_PROTOCOL")).as_deref()
    {
        None | Some("http/protobuf") => Ok(false),
        Some("grpc") => Ok(true),
        Some(other) => Err(Error::invalid(format!("the OTLP protocol '{other}' is not one of http/protobuf and grpc"))),
    }
}

/// Errors do not quote the URL, which may hold a secret.
fn traces_url(endpoint: Option<&str>, grpc: bool) -> Result<Option<String>> {
    let (text, is_base) = match (endpoint, variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")) {
        (Some(base), _) => (base.to_owned(), true),
        (None, Some(exact)) => (exact, false),
        (None, None) => match variable("OTEL_EXPORTER_OTLP_ENDPOINT") {
            Some(base) => (base, true),
            None => return Ok(None),
        },
    };
    let mut url = Url::parse(&text).ok().filter(|url| url.scheme() == "http").ok_or_else(|| {
        Error::invalid(
            "the OTLP endpoint must be a URL like http://localhost:4318; for TLS, go through a local collector",
        )
    })?;
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        return Err(Error::invalid(
            "the OTLP endpoint cannot hold credentials or a query; use OTEL_EXPORTER_OTLP_HEADERS",
        ));
    }
    let base_path = url.path().trim_end_matches('/').to_owned();
    if is_base && !grpc && !base_path.ends_with("/v1/traces") {
        url.set_path(&format!("{base_path}/v1/traces"));
    }
    Ok(Some(url.into()))
}

/// What the `OTEL_*` variables say, or else the service `tickwell`, and an instance for each process.
fn resource() -> Resource {
    let detected = Resource::builder().build();
    let mut builder = Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    if detected.get(&Key::new("service.name")).is_none_or(|name| name.as_str().starts_with("unknown_service")) {
        builder = builder.with_service_name("tickwell");
    }
    if detected.get(&Key::new("service.instance.id")).is_none() {
        builder = builder.with_attribute(KeyValue::new("service.instance.id", Uuid::new_v4().to_string()));
    }
    builder.build()
}

/// Logs the first failure of each outage. The SDK would drop the spans without a word.
#[derive(Debug)]
struct Reporting {
    inner: opentelemetry_otlp::SpanExporter,
    failing: AtomicBool,
}

impl SpanExporter for Reporting {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let outcome = self.inner.export(batch).await;
        if let (false, Err(error)) = (self.failing.swap(outcome.is_err(), Relaxed), &outcome) {
            tracing::warn!("spans are dropped until the OTLP collector accepts them: {error}");
        }
        outcome
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.inner.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.inner.set_resource(resource);
    }
}
