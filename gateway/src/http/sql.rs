//! `POST /v1/sql`. The body tells JSON from SQL by its first character, because curl calls everything a form.

use std::sync::Arc;

use arrow::array::RecordBatch;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tickwell_formats::OutputFormat;
use tickwell_model::{Error, Result};
use tickwell_runtime::Output;
use utoipa::ToSchema;

use super::error::{ErrorReply, Failure};
use super::openapi::SqlReply;
use super::query_string::QueryString;
use super::{PROTOCOL, User, body, export, sql_parameters};
use crate::settings::{MAX_STATEMENT_BYTES, Settings, execute_once};
use crate::{Shared, headers};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SqlRequest {
    /// One statement, or several separated by `;`. The reply is the last one's.
    #[schema(example = "SELECT $1 + 1 AS answer")]
    query: String,
    /// Values for `$1`, `$2`, ... or `?`. An array of arrays runs the statement once for each.
    #[schema(value_type = Option<Vec<serde_json::Value>>, example = json!([41]))]
    params: Option<Vec<Box<RawValue>>>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct AffectedReply {
    pub affected_rows: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// Run SQL
///
/// Rows are streamed. If the query fails after the first MiB, the connection is broken off without ending the body.
#[utoipa::path(
    post,
    path = "/v1/sql",
    operation_id = "sql",
    tag = "data",
    params(
        ("format" = Option<String>, Query, description = "json (the default), csv, spreadsheet, jsonl, arrow or parquet"),
        ("db" = Option<String>, Query, description = "The database of tables that name none; by default public"),
        ("timeout" = Option<String>, Query, description = "The longest that a statement may run, such as 30s"),
        ("tuned" = Option<bool>, Query, description = "false runs the plain plan, without time-series operators"),
        ("Idempotency-Key" = Option<String>, Header, description = "A write that repeats a key is not applied again"),
    ),
    request_body(content((SqlRequest = "application/json"), (String = "text/plain"))),
    responses(
        (status = 200, description = "The rows, or as JSON in any format, the number of rows affected",
            headers(("Tickwell-Warnings" = String, description = "Warnings, if any, as a JSON array")),
            content(
                (SqlReply = "application/json"),
                (String = "text/csv"),
                (String = "application/x-ndjson"),
                ("application/vnd.apache.arrow.stream"),
                ("application/vnd.apache.parquet"),
            )),
        (status = "default", description = "An error", body = ErrorReply),
    ),
)]
pub(super) async fn run(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let url = QueryString::parse(&uri, &["format", "db", "timeout", "tuned"])?;
    let format = url.get("format").map_or(Ok(OutputFormat::Json), str::parse)?;
    let settings = Settings { database: url.get("db"), timeout: url.get("timeout"), tuned: url.get("tuned") };
    let session = settings.session(&shared.node, user, PROTOCOL).await?;
    let key = headers::idempotency_key(&headers)?;
    let (sql, parameters) = statement(body::text(body, body::is_gzipped(&headers)?, MAX_STATEMENT_BYTES).await?)?;

    let reply = execute_once(&shared.node, session, &sql, parameters, key).await?;
    let mut warnings = HeaderMap::new();
    headers::add_warnings(&mut warnings, &reply.warnings);
    let response = match reply.output {
        Output::Affected(affected_rows) => {
            Json(AffectedReply { affected_rows, warnings: reply.warnings }).into_response()
        }
        Output::Rows { schema, batches } => export::respond(&shared, format, schema, batches, reply.warnings).await?,
    };
    Ok((warnings, response).into_response())
}

pub(super) fn statement(mut body: String) -> Result<(String, Option<RecordBatch>)> {
    const SHAPE: &str = r#"{"query": "SELECT ...", "params": [...]}"#;
    if body.starts_with('\u{feff}') {
        body.remove(0);
    }
    match body.trim_start().chars().next() {
        None => Err(Error::invalid(format!("the request body is empty; send SQL, or {SHAPE}"))),
        Some('{') => {
            let request: SqlRequest = serde_json::from_str(&body)
                .map_err(|error| Error::invalid(format!("the JSON body is not of the form {SHAPE}: {error}")))?;
            Ok((request.query, sql_parameters::to_batch(request.params.as_deref().unwrap_or_default())?))
        }
        Some(_) => Ok((body, None)),
    }
}
