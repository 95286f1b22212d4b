//! HoraeDB's `POST /sql`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ListArray, RecordBatch, UInt8Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, SchemaRef, TimeUnit};
use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Json};
use futures::{StreamExt, stream};
use serde_json::json;
use tickwell_formats::{Exporter, OutputFormat};
use tickwell_model::{Error, Result, coerce};
use tickwell_runtime::{BatchStream, Dialect, Output, Session};
use utoipa::OpenApi;

use super::error::{ErrorReply, Failure};
use super::export::{self, Pieces};
use super::query_string::QueryString;
use super::sql::{self, AffectedReply, SqlRequest};
use super::{PROTOCOL, Routes, User, body};
use crate::horaedb::map_columns;
use crate::settings::{MAX_STATEMENT_BYTES, Settings, execute_once};
use crate::{Shared, headers};

/// The names of the one catalog. HoraeDB was once CeresDB.
const CATALOGS: [&str; 3] = ["horaedb", "ceresdb", "tickwell"];

#[derive(OpenApi)]
#[openapi(paths(run))]
pub(super) struct Api;

pub(super) fn routes() -> Routes {
    vec![("/sql", post(run))]
}

/// Run SQL as HoraeDB does
///
/// Times are milliseconds since 1970. Rows are streamed as by /v1/sql.
#[utoipa::path(
    post,
    path = "/sql",
    operation_id = "horaedb_sql",
    tag = "HoraeDB",
    params(
        ("x-horaedb-schema" = Option<String>, Header, description = "The database; by default public"),
        ("x-horaedb-catalog" = Option<String>, Header, description = "There is one: horaedb"),
        ("db" = Option<String>, Query, description = "The database, if the header names none"),
        ("timeout" = Option<String>, Query, description = "The longest that a statement may run, such as 30s"),
        ("Idempotency-Key" = Option<String>, Header, description = "A write that repeats a key is not applied again"),
    ),
    request_body(content((SqlRequest = "application/json"), (String = "text/plain"))),
    responses(
        (status = 200, description = "rows or affected_rows, and warnings if there are any", body = Object),
        (status = "default", description = "An error", body = ErrorReply),
    ),
)]
async fn run(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let text = body::text(body, body::is_gzipped(&headers)?, MAX_STATEMENT_BYTES).await?;
    answer(&shared, user, &uri, &headers, text).await.map_err(Failure::coarse)
}

async fn answer(shared: &Shared, user: String, uri: &Uri, headers: &HeaderMap, text: String) -> Result<Response> {
    let url = QueryString::parse(uri, &["db", "timeout"])?;
    if let Some(catalog) = header(headers, "catalog")?.filter(|name| !CATALOGS.contains(name)) {
        let catalog = headers::shorten(catalog, 100);
        return Err(Error::not_found(format!("there is no catalog '{catalog}'; the only one is 'horaedb'")));
    }
    let database = header(headers, "schema")?.or(url.get("db"));
    let settings = Settings { database, timeout: url.get("timeout"), tuned: None };
    let session = Session { dialect: Dialect::HoraeDb, ..settings.session(&shared.node, user, PROTOCOL).await? };
    let has_tenant = header(headers, "access-tenant")?.is_some();
    let (sql, parameters) = sql::statement(text)?;

    let mut reply = execute_once(&shared.node, session, &sql, parameters, headers::idempotency_key(headers)?).await?;
    if has_tenant {
        reply.warnings.push("the tenant header has no effect; x-horaedb-schema chooses the database".to_owned());
    }
    let mut warnings = HeaderMap::new();
    headers::add_warnings(&mut warnings, &reply.warnings);
    Ok(match reply.output {
        Output::Affected(affected_rows) => {
            (warnings, Json(AffectedReply { affected_rows, warnings: reply.warnings })).into_response()
        }
        Output::Rows { schema, batches } => {
            let body = export::body(shared, rows(schema, batches, &reply.warnings)?).await?;
            (warnings, [(CONTENT_TYPE, OutputFormat::Json.content_type())], body).into_response()
        }
    })
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let under = |product| headers::text(headers, &format!("x-{product}-{name}"));
    Ok(under("horaedb")?.or(under("ceresdb")?).filter(|value| !value.is_empty()))
}

/// `{"rows": [...]}`, made from JSON lines: a line break stands only between rows.
fn rows(schema: SchemaRef, batches: BatchStream, warnings: &[String]) -> Result<Pieces> {
    let schema = map_columns(&RecordBatch::new_empty(schema), respelled)?.schema();
    let (mut exporter, mut has_rows) = (Exporter::new(OutputFormat::JsonLines, schema)?, false);
    let rows = export::slices(batches).map(move |batch| {
        let mut text = if std::mem::replace(&mut has_rows, true) { vec![b','] } else { Vec::new() };
        let lines = exporter.write(&map_columns(&batch?, respelled)?)?;
        text.extend(lines.trim_ascii_end().iter().map(|byte| if *byte == b'\n' { b',' } else { *byte }));
        Ok(text)
    });
    let end = if warnings.is_empty() { "]}".to_owned() } else { format!("],\"warnings\":{}}}", json!(warnings)) };
    Ok(stream::iter([Ok(b"{\"rows\":[".to_vec())]).chain(rows).chain(stream::iter([Ok(end.into_bytes())])).boxed())
}

/// Times become counts of milliseconds, and binary values lists of bytes.
fn respelled(array: &ArrayRef) -> Result<ArrayRef> {
    use DataType as T;
    Ok(match array.data_type() {
        T::Dictionary(_, values) => respelled(&cast(array, values)?)?,
        T::Timestamp(..) => cast(&coerce(array, &T::Timestamp(TimeUnit::Millisecond, None))?.array, &T::Int64)?,
        T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => {
            let (offsets, bytes, nulls) = cast(array, &T::Binary)?.as_binary::<i32>().clone().into_parts();
            let (item, bytes) =
                (Field::new_list_field(T::UInt8, false), UInt8Array::new(ScalarBuffer::from(bytes), None));
            Arc::new(ListArray::try_new(Arc::new(item), offsets, Arc::new(bytes), nulls)?)
        }
        _ => Arc::clone(array),
    })
}
