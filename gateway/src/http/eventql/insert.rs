//! `POST /api/v1/tables/insert`. Every row is checked before any is stored, and each table's rows are one write.

use std::borrow::Cow;
use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use axum::http::StatusCode;
use axum::response::Response;
use futures::{StreamExt, stream};
use serde::Deserialize;
use serde_json::value::RawValue;
use tickwell_formats::JsonRows;
use tickwell_model::{Error, ErrorKind, Result, TableName};
use tickwell_runtime::{IfExists, Ingest, Session, TableInfo};
use tokio::task::block_in_place;
use utoipa::ToSchema;

use super::{Received, changed};
use crate::allowance::Allowance;
use crate::call::leaves_doubt;
use crate::headers;
use crate::http::error::Failure;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct InsertRow<'a> {
    database: Option<String>,
    table: String,
    /// The row, or a string that holds it as JSON.
    #[serde(borrow)]
    #[schema(value_type = Object)]
    data: &'a RawValue,
}

/// The rows for one table.
struct Load {
    rows: JsonRows,
    batches: Vec<RecordBatch>,
}

/// Insert rows
///
/// If a row is bad, none is stored. The rows of one table are one atomic write.
#[utoipa::path(post, path = "/api/v1/tables/insert", operation_id = "eventql_insert", tag = "EventQL",
    params(("Idempotency-Key" = Option<String>, Header, description = "A repeated write is applied once")),
    request_body = Vec<InsertRow>,
    responses((status = 201, description = "The rows are durable"),
        (status = "default", description = "An error", body = String)))]
pub(super) async fn insert(request: Received) -> Result<Response, Failure> {
    let node = &request.shared.node;
    let key = headers::idempotency_key(&request.headers)?;
    let session = request.session(None).await.map_err(failure)?;
    let mut memory = Allowance::for_write(node);
    let loads = block_in_place(|| read(&request, &session, &mut memory)).map_err(failure)?;

    let (mut stored, mut warnings) = (Vec::<String>::new(), Vec::new());
    for (table, Load { rows, batches }) in loads {
        let name = table.to_string();
        let ingest = Ingest { table, if_exists: IfExists::Append, create: None, idempotency_key: key.clone() };
        let ingested = node.ingest(&session, ingest, stream::iter(batches).map(Ok).boxed()).await;
        let ingested = ingested.map_err(|error| match &stored[..] {
            [] => failure(error),
            _ => {
                let (stored, not) = (stored.join(", "), if leaves_doubt(&error) { "perhaps not" } else { "not" });
                failure(error.context(format_args!("the rows of {stored} are stored, but {not} {name}")))
            }
        })?;
        warnings.extend(rows.warnings().into_iter().chain(ingested.warnings).map(|text| format!("{name}: {text}")));
        stored.push(name);
    }
    Ok(changed("", &warnings))
}

/// EventQL answers 403 for a table that is not there.
fn failure(error: Error) -> Failure {
    if error.kind() == ErrorKind::NotFound { Failure::with_status(StatusCode::FORBIDDEN, error) } else { error.into() }
}

/// Errors number the rows from 1, through the whole request.
fn read(request: &Received, session: &Session, memory: &mut Allowance) -> Result<BTreeMap<TableName, Load>> {
    let is_list = request.body.trim_start().starts_with('[');
    let rows: Vec<InsertRow> = if is_list { request.json()? } else { vec![request.json()?] };
    memory.take(size_of_val(&rows[..]))?;
    let mut loads = BTreeMap::new();
    let mut number = 0;
    for run in rows.chunk_by(|a, b| (&a.database, &a.table) == (&b.database, &b.table)) {
        let database = run[0].database.as_deref().filter(|name| !name.is_empty()).unwrap_or(&session.database);
        let table = request.shared.node.table(&request.table_name(database, &run[0].table));
        let TableInfo { name, schema } = table.map_err(|error| error.context(format_args!("row {}", number + 1)))?;
        let load = loads.entry(name).or_insert_with(|| Load { rows: JsonRows::new(schema), batches: Vec::new() });
        for row in run {
            number += 1;
            let batch = load.rows.push(number, &row.object()?)?;
            load.keep(batch, memory)?;
        }
    }
    for load in loads.values_mut() {
        let batch = load.rows.take()?;
        load.keep(batch, memory)?;
    }
    Ok(loads)
}

impl<'a> InsertRow<'a> {
    fn object(&self) -> Result<Cow<'a, str>> {
        let text = self.data.get();
        if !text.starts_with('"') {
            return Ok(Cow::Borrowed(text));
        }
        serde_json::from_str(text).map(Cow::Owned).map_err(|error| Error::invalid(format!("invalid data: {error}")))
    }
}

impl Load {
    fn keep(&mut self, batch: Option<RecordBatch>, memory: &mut Allowance) -> Result<()> {
        memory.take(batch.as_ref().map_or(0, RecordBatch::get_array_memory_size))?;
        self.batches.extend(batch);
        Ok(())
    }
}
