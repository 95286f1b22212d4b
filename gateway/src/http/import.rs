//! `POST /v1/import/{table}`.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Uri};
use axum::{Extension, Json};
use serde::Serialize;
use tickwell_formats::ImportOptions;
use tickwell_model::{Error, Result};
use tickwell_runtime::parse_table_name;
use utoipa::ToSchema;

use super::error::{ErrorReply, Failure};
use super::query_string::QueryString;
use super::upload::Upload;
use super::{PROTOCOL, User, body};
use crate::settings::Settings;
use crate::{Shared, headers};

const MAX_UPLOAD_BYTES: u64 = 256 << 30;

#[derive(Serialize, ToSchema)]
pub(super) struct ImportReply {
    affected_rows: u64,
    /// Whether the import created the table.
    created: bool,
    /// What the import chose: types, the time column, tags.
    notes: Vec<String>,
    warnings: Vec<String>,
}

/// Import files
///
/// Stores every row or none, and creates the table if it is missing. The format is told from the content.
#[utoipa::path(
    post,
    path = "/v1/import/{table}",
    operation_id = "import",
    tag = "data",
    params(
        ("table" = String, Path, description = "A table, or database.table"),
        ("db" = Option<String>, Query, description = "The table's database, if it names none; by default public"),
        ("name" = Option<String>, Query, description = "The file's name, for messages"),
        ("timeout" = Option<String>, Query, description = "The longest that the import may run after the upload"),
        ("Idempotency-Key" = Option<String>, Header, description = "An import that repeats a key is not applied again"),
    ),
    request_body(
        description = "CSV, JSON lines or Parquet, also gzipped or zipped; or a form with such files",
        content(("application/octet-stream"), ("multipart/form-data")),
    ),
    responses(
        (status = 200, description = "The rows are durable", body = ImportReply),
        (status = "default", description = "An error; nothing was stored", body = ErrorReply),
    ),
)]
pub(super) async fn run(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    table: Result<Path<String>, PathRejection>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<ImportReply>, Failure> {
    let node = &shared.node;
    let url = QueryString::parse(&uri, &[&["db", "name", "timeout"], &option_names()[..]].concat())?;
    let settings = Settings { database: url.get("db"), timeout: url.get("timeout"), tuned: None };
    let session = settings.session(node, user, PROTOCOL).await?;
    let Path(table) = table.map_err(|_| Error::invalid("the table's name is not UTF-8"))?;
    let table = parse_table_name(&table, &session.database)?;
    let key = headers::idempotency_key(&headers)?;
    let mut options = ImportOptions::default();
    for name in option_names() {
        url.get(name).map_or(Ok(()), |value| options.set(name, value))?;
    }
    // The importer unpacks gzip, which it knows by its first bytes.
    let gzipped = body::is_gzipped(&headers)?;
    let chunks = body::chunks(body, MAX_UPLOAD_BYTES)?;

    let mut upload = Upload::new(node.temp_dir())?;
    match form_boundary(&headers)? {
        Some(_) if gzipped => return Err(Error::unsupported("a form cannot be gzipped; gzip its files instead").into()),
        Some(boundary) => upload.receive_form(chunks, boundary, &mut options).await?,
        None => upload.receive_file(chunks, url.get("name").unwrap_or("the request body")).await?,
    }
    let imported = node.import(&session, table, upload.take_sources(), options, key, Arc::new(|_, _| {})).await?;
    let (affected_rows, created) = (imported.rows, imported.created);
    Ok(Json(ImportReply { affected_rows, created, notes: imported.notes, warnings: imported.warnings }))
}

pub(super) fn option_names() -> Vec<&'static str> {
    ImportOptions::NAMES.iter().map(|(name, _)| *name).collect()
}

fn form_boundary(headers: &HeaderMap) -> Result<Option<String>> {
    let content_type = headers::text(headers, "content-type")?.unwrap_or("");
    let is_multipart = content_type.to_ascii_lowercase().starts_with("multipart/");
    let bad = |_| Error::invalid("a multipart body must be multipart/form-data, with a boundary");
    is_multipart.then(|| multer::parse_boundary(content_type).map_err(bad)).transpose()
}
