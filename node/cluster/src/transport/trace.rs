//! W3C trace context on outgoing requests. Work that is in no exported span sends none, and so makes none on a peer.

use http::{HeaderMap, HeaderName, HeaderValue};
use opentelemetry::Context;
use opentelemetry::propagation::{Injector, TextMapPropagator};
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// Only the span's ids: holding the span itself would keep it from ending.
pub(super) fn context(span: &Span) -> Option<Context> {
    if span.is_none() {
        return None;
    }
    let ids = span.context().span().span_context().clone();
    ids.is_valid().then(|| Context::new().with_remote_span_context(ids))
}

pub(super) fn inject(context: Option<&Context>, headers: &mut HeaderMap) {
    if let Some(context) = context {
        TraceContextPropagator::new().inject_context(context, &mut Carrier(headers));
    }
}

struct Carrier<'a>(&'a mut HeaderMap);

impl Injector for Carrier<'_> {
    fn set(&mut self, key: &str, value: String) {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(key), HeaderValue::try_from(value))
            && !value.is_empty()
        {
            self.0.insert(name, value);
        }
    }
}
