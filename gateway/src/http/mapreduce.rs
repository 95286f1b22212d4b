//! EventQL's route for MapReduce jobs: a script in, and server-sent events out.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Uri};
use axum::response::Response;
use axum::routing::post;
use futures::{StreamExt, stream};
use serde_json::json;
use tickwell_model::{Error, Result};
use tickwell_runtime::mapreduce::{Event, Request};
use utoipa::OpenApi;

use super::error::Failure;
use super::events::{self, event};
use super::query_string::QueryString;
use super::{Routes, User, body};
use crate::Shared;
use crate::settings::{MAX_STATEMENT_BYTES, Settings, parse_switch, parse_timeout};

const PROTOCOL: &str = "mapreduce";
/// Events that are ready are sent together, up to this many.
const EVENTS_AT_ONCE: usize = 64;

#[derive(OpenApi)]
#[openapi(paths(execute))]
pub(super) struct Api;

pub(super) fn routes() -> Routes {
    vec![("/api/v1/mapreduce/execute", post(execute))]
}

/// Run a MapReduce job
///
/// The events are `job_started`; any number of `status`, `log` and `result`; a `status` of success or error, and after
/// an error an `error`; and `job_finished`. The texts of `log`, `result` and `error` are URL-encoded.
#[utoipa::path(
    post,
    path = "/api/v1/mapreduce/execute",
    operation_id = "mapreduce",
    tag = "eventql",
    params(
        ("database" = Option<String>, Query, description = "The database of tables that name none; by default public"),
        ("timeout" = Option<String>, Query, description = "The longest that the job may run, such as 10m"),
        ("cache" = Option<bool>, Query, description = "false computes everything, and keeps nothing"),
        ("newlines" = Option<bool>, Query, description = "true ends each pair's result with a line break, as in a file"),
    ),
    request_body(content = String, content_type = "text/javascript"),
    responses((status = 200, description = "The job's events", content((String = "text/event-stream")))),
)]
async fn execute(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let url = QueryString::parse(&uri, &["database", "timeout", "cache", "newlines"])?;
    let (timeout, cache) = (parse_timeout(url.get("timeout"))?, parse_switch("cache", url.get("cache"))?);
    let newlines = parse_switch("newlines", url.get("newlines").or(Some("false")))?;
    let settings = Settings { database: url.get("database").filter(|name| !name.is_empty()), ..Settings::default() };
    let session = settings.session(&shared.node, user, PROTOCOL).await?;
    let script = body::text(body, body::is_gzipped(&headers)?, MAX_STATEMENT_BYTES).await?;

    let job = shared.node.start_job(session, Request { script, timeout, cache })?;
    let told = job.ready_chunks(EVENTS_AT_ONCE).flat_map(move |mut ready| {
        let failure = ready.pop_if(|last| last.is_err()).and_then(Result::err);
        let texts = ready.into_iter().flatten().map(|told| spell(told, newlines)).collect::<Vec<_>>().concat();
        stream::iter([Ok(texts)].into_iter().chain(failure.map(Err)))
    });
    let success = [event("status", &json!({ "status": "success" }).to_string()), event("job_finished", "{}")].concat();
    let all = stream::iter([Ok(event("job_started", "{}"))]).chain(told).chain(stream::iter([Ok(success)]));
    Ok(events::respond(&shared, all, failure))
}

fn spell(told: Event, newlines: bool) -> Vec<u8> {
    match told {
        Event::Lines(mut lines) => {
            lines.iter_mut().filter(|line| newlines && !line.ends_with('\n')).for_each(|line| line.push('\n'));
            encoded("result", &lines)
        }
        Event::Text(text) => encoded("result", &[text]),
        Event::Log(text) => encoded("log", &[text]),
        Event::Progress(progress) => {
            let mut status = json!(progress);
            status["status"] = "running".into();
            event("status", &status.to_string())
        }
    }
}

fn failure(error: &Error) -> Vec<u8> {
    let status = json!({ "status": "error", "error": error.message() });
    [event("status", &status.to_string()), encoded("error", &[error.to_string()]), event("job_finished", "{}")].concat()
}

/// An event for each text. Once encoded, a text has no line break.
fn encoded(name: &str, texts: &[String]) -> Vec<u8> {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    let (head, mut events) = (format!("event: {name}\ndata: "), Vec::new());
    for text in texts {
        events.extend_from_slice(head.as_bytes());
        for byte in text.bytes() {
            match byte {
                b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'-' | b'.' | b'_' | b'~' => events.push(byte),
                _ => events.extend_from_slice(&[b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]),
            }
        }
        events.extend_from_slice(b"\n\n");
    }
    events
}
