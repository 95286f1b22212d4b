//! `POST /v1/script`. A table's rows are made as the client reads them.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use futures::stream;
use serde::{Deserialize, Serialize};
use tickwell_model::{Error, Result};
use tickwell_script::{Interpreter, JsonTable, Origin, Task, Transcript};
use utoipa::ToSchema;

use super::error::{ErrorReply, Failure};
use super::query_string::QueryString;
use super::{PROTOCOL, Peer, User, body};
use crate::relay::relay;
use crate::settings::{MAX_STATEMENT_BYTES, parse_switch, parse_timeout};
use crate::{Shared, headers};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ScriptRequest {
    #[schema(example = "x = 1..5\navg(x * x)")]
    script: String,
    /// Requests of one user that name the same session share variables and functions, and run one at a time.
    session: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ScriptReply {
    /// What `print` wrote.
    printed: String,
    /// The last value, as a terminal shows it.
    text: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
    /// For a table: the `name` and `type` of each column.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    columns: Option<serde_json::Value>,
    /// For a table: an object for each row, by column name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    rows: Option<[(); 0]>,
}

/// Run a script in DolphinDB's language
///
/// Disconnecting cancels it. What it has done by then stays done.
#[utoipa::path(
    post,
    path = "/v1/script",
    operation_id = "script",
    tag = "data",
    params(
        ("timeout" = Option<String>, Query, description = "The longest that the script may run, such as 30s"),
        ("rows" = Option<bool>, Query, description = "false leaves out a table's columns and rows"),
        ("Idempotency-Key" = Option<String>, Header, description = "Stored tables take a repeated key's writes once"),
    ),
    request_body = ScriptRequest,
    responses(
        (status = 200, description = "What the script printed, and its last value", body = ScriptReply),
        (status = "default", description = "An error", body = ErrorReply),
    ),
)]
pub(super) async fn run(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    Extension(peer): Extension<Peer>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let url = QueryString::parse(&uri, &["timeout", "rows"])?;
    let wants_rows = parse_switch("rows", url.get("rows"))?;
    let mut task = Task::new("script");
    task.timeout = parse_timeout(url.get("timeout"))?;
    task.write_key = headers::idempotency_key(&headers)?;
    let request = parse(&body::text(body, body::is_gzipped(&headers)?, MAX_STATEMENT_BYTES).await?)?;
    task.describe(&request.script);
    let transcript = Transcript::default();
    task.printer = Some(transcript.printer());

    let origin = Origin { user: Some(user), protocol: PROTOCOL, peer: peer.address };
    let session = match &request.session {
        Some(name) => shared.node.scripts().open_named(origin, name)?,
        None => shared.node.scripts().open(origin)?,
    };
    let work = move |interpreter: &mut Interpreter| {
        let value = interpreter.run(&request.script)?;
        let table = if wants_rows { JsonTable::of(&value)? } else { None };
        Ok((interpreter.terminal_text(&value)?, table))
    };
    let outcome = shared.node.run_script(&session, task, work).await;
    let (printed, warnings) = (transcript.text(), session.take_warnings());
    match outcome {
        Ok((text, table)) => {
            let (columns, rows) = (table.as_ref().map(JsonTable::columns), table.as_ref().map(|_| []));
            Ok(respond(&shared, &ScriptReply { printed, text, warnings, columns, rows }, table)?)
        }
        Err(error) => Err(Failure::from(error).after_printing(printed)),
    }
}

fn parse(body: &str) -> Result<ScriptRequest> {
    const SHAPE: &str = r#"{"script": "...", "session": "optional name"}"#;
    serde_json::from_str(body.trim_start_matches('\u{feff}'))
        .map_err(|error| Error::invalid(format!("the body is not JSON of the form {SHAPE}: {error}")))
}

fn respond(shared: &Shared, reply: &ScriptReply, table: Option<JsonTable>) -> Result<Response> {
    let mut opening = serde_json::to_vec(reply).map_err(|error| Error::internal(error.to_string()))?;
    let body = match table {
        None => Body::from(opening),
        Some(table) => {
            // The rows go between the brackets of the last field.
            let closing = opening.split_off(opening.len() - "]}".len());
            let chunks = [opening].into_iter().chain(table.into_rows()).chain([closing]);
            Body::from_stream(relay(shared, stream::iter(chunks.map(Ok))))
        }
    };
    Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
}
