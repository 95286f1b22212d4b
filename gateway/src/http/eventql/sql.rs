//! `/api/v1/sql`: a result for each statement, with every cell as a string.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::DataType;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tickwell_formats::as_text;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::{BatchStream, Dialect, Node, Output, Session};
use utoipa::ToSchema;

use super::{Received, error_json};
use crate::allowance::Allowance;
use crate::headers::{self, shorten};
use crate::http::error::Failure;
use crate::http::events::{self, event};
use crate::http::export;

const MAX_WARNINGS: usize = 100;

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct EventQlQuery {
    /// One statement, or several separated by `;`.
    query: Option<String>,
    database: Option<String>,
    /// json (the default), or json_sse for server-sent events.
    format: Option<String>,
}

/// Run SQL as EventQL does
#[utoipa::path(post, path = "/api/v1/sql", operation_id = "eventql_sql", tag = "EventQL",
    params(("Idempotency-Key" = Option<String>, Header, description = "A repeated write is applied once")),
    request_body = EventQlQuery,
    responses(
        (status = 200, description = "results, with one for each statement",
            content((Object = "application/json"), (String = "text/event-stream"))),
        (status = "default", description = "error, with the message", body = Object)))]
pub(super) async fn post(request: Received) -> Result<Response, Failure> {
    answer(&request, request.json()?, true).await
}

/// Run queries as EventQL does
///
/// A statement that changes anything is refused, since any page can make its visitor's browser send a GET.
#[utoipa::path(get, path = "/api/v1/sql", operation_id = "eventql_query", tag = "EventQL",
    params(
        ("query" = String, Query, description = "One query, or several separated by ;"),
        ("format" = Option<String>, Query, description = "json (the default), or json_sse for server-sent events"),
        ("database" = Option<String>, Query, description = "By default public"),
    ),
    responses(
        (status = 200, description = "results, with one for each query",
            content((Object = "application/json"), (String = "text/event-stream"))),
        (status = "default", description = "error, with the message", body = Object)))]
pub(super) async fn get(request: Received) -> Result<Response, Failure> {
    answer(&request, EventQlQuery::default(), false).await
}

async fn answer(request: &Received, posted: EventQlQuery, may_write: bool) -> Result<Response, Failure> {
    let sql = posted.query.as_deref().or(request.url.get("query"));
    let sql = sql.ok_or_else(|| Error::invalid("missing field: query"))?;
    let script = Script::new(request, posted.database.as_deref(), sql, may_write);
    match posted.format.as_deref().or(request.url.get("format")).unwrap_or("json") {
        "json" => {
            let pieces = stream::try_unfold(script.await.map_err(failure)?, |mut script| async move {
                Ok(script.next_piece().await?.map(|piece| (piece, script)))
            });
            let body = export::body(&request.shared, pieces.boxed()).await.map_err(failure)?;
            Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
        }
        "json_sse" => {
            let events = stream::iter([script.await]).map_ok(Script::into_events).try_flatten();
            // EventQL's code names the event one way, and its manual the other.
            let on_error =
                |error: &Error| ["query_error", "error"].map(|name| event(name, &error_json(error))).concat();
            Ok(events::respond(&request.shared, events, on_error))
        }
        other => Err(Error::invalid(format!("invalid format '{}'; use json or json_sse", shorten(other, 100))).into()),
    }
}

/// EventQL answers 500 for a statement that is wrong.
fn failure(error: Error) -> Failure {
    match error.kind() {
        ErrorKind::Invalid | ErrorKind::Unsupported | ErrorKind::NotFound | ErrorKind::AlreadyExists => {
            Failure::with_status(StatusCode::INTERNAL_SERVER_ERROR, error)
        }
        _ => error.into(),
    }
}

/// Statements that run in order, while the JSON of their results is read piece by piece.
struct Script {
    node: Arc<Node>,
    session: Session,
    idempotency_key: Option<String>,
    may_write: bool,
    statements: Vec<String>,
    finished: usize,
    /// The rows of the statement under way, and whether any has been written.
    rows: Option<(BatchStream, bool)>,
    warnings: Vec<String>,
}

impl Script {
    async fn new(request: &Received, database: Option<&str>, sql: &str, may_write: bool) -> Result<Self> {
        let statements = Dialect::EventQl.split_statements(sql)?;
        if statements.is_empty() {
            return Err(Error::invalid("there is no statement to run"));
        }
        Ok(Self {
            node: Arc::clone(&request.shared.node),
            session: Session { dialect: Dialect::EventQl, ..request.session(database).await? },
            idempotency_key: headers::idempotency_key(&request.headers)?,
            may_write,
            statements,
            finished: 0,
            rows: None,
            warnings: Vec::new(),
        })
    }

    async fn next_piece(&mut self) -> Result<Option<Vec<u8>>> {
        let (number, count) = (self.finished + 1, self.statements.len());
        if number > count {
            return Ok(None);
        }
        let piece = match &mut self.rows {
            None => self.start_statement().await,
            Some((batches, has_rows)) => match batches.try_next().await {
                Ok(Some(batch)) => rows(&batch, has_rows),
                Ok(None) => Ok(self.end_statement()),
                Err(error) => Err(error),
            },
        };
        piece
            .map(Some)
            .map_err(|error| if count > 1 { error.context(format_args!("statement {number}")) } else { error })
    }

    async fn start_statement(&mut self) -> Result<Vec<u8>> {
        let sql = &self.statements[self.finished];
        if !self.may_write && self.node.describe(&self.session, sql).await?.result.is_none() {
            return Err(Error::new(ErrorKind::Forbidden, "permission denied: a GET runs only queries; use POST"));
        }
        // Each write needs a key of its own, or the second would pass for a repeat of the first.
        let key = self.idempotency_key.as_ref().map(|key| format!("{key}#{}", self.finished));
        let reply = self.node.execute(&mut self.session, sql, None, key).await?;
        self.warnings.extend(reply.warnings.into_iter().take(MAX_WARNINGS.saturating_sub(self.warnings.len())));
        let (head, batches) = match reply.output {
            Output::Affected(rows) => (format!(r#""affected_rows":{rows},"columns":[]"#), stream::empty().boxed()),
            Output::Rows { schema, batches } => {
                let names: Vec<_> = schema.fields().iter().map(|field| field.name()).collect();
                (format!(r#""columns":{}"#, json!(names)), export::slices(batches))
            }
        };
        self.rows = Some((batches, false));
        let before = if self.finished == 0 { r#"{"results":["# } else { "," };
        Ok(format!(r#"{before}{{"type":"table",{head},"rows":["#).into_bytes())
    }

    fn end_statement(&mut self) -> Vec<u8> {
        (self.rows, self.finished) = (None, self.finished + 1);
        match &self.warnings[..] {
            _ if self.finished < self.statements.len() => b"]}".to_vec(),
            [] => b"]}]}".to_vec(),
            warnings => format!(r#"]}}],"warnings":{}}}"#, json!(warnings)).into_bytes(),
        }
    }

    /// A `status` at the start and after each statement, and then the `result`. That one is gathered first, since an
    /// error could not follow half of an event.
    fn into_events(self) -> impl Stream<Item = Result<Vec<u8>>> {
        let first = self.status();
        let allowance = Allowance::new(&self.node, "select fewer rows, or use the format json, which streams them");
        let rest =
            stream::try_unfold((self, Vec::new(), allowance), |(mut script, mut text, mut allowance)| async move {
                let finished = script.finished;
                while let Some(mut piece) = script.next_piece().await? {
                    // The event is a second copy.
                    allowance.take(2 * piece.len())?;
                    text.append(&mut piece);
                    if script.finished > finished {
                        return Ok(Some((script.status(), (script, text, allowance))));
                    }
                }
                let result = (!text.is_empty()).then(|| event("result", &String::from_utf8_lossy(&text)));
                Ok(result.map(|result| (result, (script, Vec::new(), allowance))))
            });
        stream::iter([Ok(first)]).chain(rest)
    }

    /// A task is a statement.
    fn status(&self) -> Vec<u8> {
        let (done, total) = (self.finished, self.statements.len());
        let status = json!({
            "status": "running", "progress": done as f64 / total as f64,
            "message": if done < total { "Running..." } else { "Downloading..." },
            "tasks_total": total, "tasks_complete": done, "tasks_running": u8::from(done < total), "tasks_failed": 0,
        });
        event("status", &status.to_string())
    }
}

fn rows(batch: &RecordBatch, has_rows: &mut bool) -> Result<Vec<u8>> {
    let columns = batch.columns().iter().map(cells).collect::<Result<Vec<_>>>()?;
    let (mut text, mut row_cells) = (Vec::new(), Vec::new());
    for row in 0..batch.num_rows() {
        if std::mem::replace(has_rows, true) {
            text.push(b',');
        }
        row_cells.clear();
        row_cells.extend(columns.iter().map(|column| if column.is_null(row) { "NULL" } else { column.value(row) }));
        serde_json::to_writer(&mut text, &row_cells).map_err(std::io::Error::from)?;
    }
    Ok(text)
}

/// Times have a space for RFC 3339's `T`, and no `Z`.
fn cells(array: &ArrayRef) -> Result<StringArray> {
    let texts = as_text(array)?;
    Ok(match array.data_type() {
        DataType::Timestamp(..) => {
            texts.iter().map(|time| Some(time?.trim_end_matches('Z').replace('T', " "))).collect()
        }
        _ => texts,
    })
}
