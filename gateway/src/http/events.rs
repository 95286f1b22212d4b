//! Server-sent events that end with the work they tell of.

use std::convert::Infallible;
use std::fmt::Write;
use std::time::Duration;

use axum::body::Body;
use axum::http::header::{CONTENT_TYPE, HeaderName};
use axum::response::{IntoResponse, Response};
use futures::{Stream, StreamExt, stream};
use tickwell_model::{Error, Result};
use tokio::time::timeout;

use crate::Shared;
use crate::relay::relay;

/// The second asks a proxy to pass each event on at once.
pub(super) const HEADERS: [(HeaderName, &str); 2] =
    [(CONTENT_TYPE, "text/event-stream"), (HeaderName::from_static("x-accel-buffering"), "no")];
/// Well within the minute after which proxies close a silent connection.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

/// Each line of `data` is a field of its own, so no text can end the event or begin another.
pub(super) fn event(name: &'static str, data: &str) -> Vec<u8> {
    let mut text = format!("event: {name}\n");
    for line in data.split("\r\n").flat_map(|part| part.split(['\r', '\n'])) {
        _ = writeln!(text, "data: {line}");
    }
    text.push('\n');
    text.into_bytes()
}

/// Each item is one or more whole events. An error is the last, as `on_error` spells it. If the client leaves,
/// `events` is dropped.
pub(super) fn respond(
    shared: &Shared,
    events: impl Stream<Item = Result<Vec<u8>>> + Send + 'static,
    on_error: fn(&Error) -> Vec<u8>,
) -> Response {
    let texts = stream::unfold(relay(shared, events.boxed()), move |mut events| async move {
        let text = match timeout(LONGEST_SILENCE, events.next()).await {
            Ok(next) => next?.unwrap_or_else(|error| on_error(&error)),
            Err(_) => b": heartbeat\n\n".to_vec(),
        };
        Some((Ok::<_, Infallible>(text), events))
    });
    (HEADERS, Body::from_stream(texts)).into_response()
}
