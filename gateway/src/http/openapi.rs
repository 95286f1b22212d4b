//! The OpenAPI document. Import options come from the importer's own list, so the two cannot drift apart.

use axum::Json;
use axum::http::Uri;
use tickwell_formats::ImportOptions;
use utoipa::openapi::path::{ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Required};
use utoipa::{Modify, OpenApi, PartialSchema, ToSchema};

use super::error::Failure;
use super::query_string::QueryString;
use super::sql::AffectedReply;
use super::{eventql, horaedb, import, influx, mapreduce, opentsdb, otlp, prometheus, script, sql, status, stream};

#[derive(OpenApi)]
#[openapi(
    info(title = "Tickwell", description = "SQL, scripts, imports, streams and the state of a node."),
    paths(
        sql::run, script::run, import::run, stream::follow,
        status::health, status::ready, status::metrics, document, status::page,
    ),
    modifiers(&Additions),
    security(("basic" = []), ("bearer" = [])),
)]
struct Api;

#[derive(ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "rows are streamed by the exporter; this only describes them")]
pub(super) enum SqlReply {
    Rows(RowsReply),
    Affected(AffectedReply),
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "see SqlReply")]
pub(super) struct RowsReply {
    columns: Vec<ResultColumn>,
    /// An object for each row, by column name. Times are in RFC 3339.
    #[schema(value_type = Vec<Object>)]
    rows: (),
    #[schema(required = false)]
    warnings: Vec<String>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "see SqlReply")]
struct ResultColumn {
    name: String,
    /// As `CREATE TABLE` spells it.
    r#type: String,
}

struct Additions;

impl Modify for Additions {
    fn modify(&self, api: &mut openapi::OpenApi) {
        let components = api.components.get_or_insert_default();
        components.add_security_scheme("basic", SecurityScheme::Http(Http::new(HttpAuthScheme::Basic)));
        components.add_security_scheme("bearer", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
        let options = ImportOptions::NAMES.iter().map(|(name, help)| {
            let option = ParameterBuilder::new().name(name.replace('-', "_")).parameter_in(ParameterIn::Query);
            option.required(Required::False).description(Some(*help)).schema(Some(String::schema())).build()
        });
        if let Some(import) = api.paths.paths.get_mut("/v1/import/{table}").and_then(|path| path.post.as_mut()) {
            import.parameters.get_or_insert_default().extend(options);
        }
    }
}

/// Describes `alias` as `path` is. An operation's id may be used only once, so the copy has `id`, or none.
pub(super) fn add_alias(api: &mut openapi::OpenApi, path: &str, alias: &str, id: Option<&str>) {
    let Some(mut item) = api.paths.paths.get(path).cloned() else { return };
    item.get.iter_mut().chain(&mut item.post).for_each(|operation| operation.operation_id = id.map(str::to_owned));
    api.paths.paths.insert(alias.to_owned(), item);
}

/// This document
#[utoipa::path(get, path = "/openapi.json", operation_id = "openapi", tag = "node",
    responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub(super) async fn document(uri: Uri) -> Result<Json<openapi::OpenApi>, Failure> {
    QueryString::parse(&uri, &[])?;
    let others = [
        horaedb::Api::openapi(),
        eventql::Api::openapi(),
        mapreduce::Api::openapi(),
        influx::Api::openapi(),
        opentsdb::Api::openapi(),
        prometheus::Api::openapi(),
        otlp::Api::openapi(),
    ];
    Ok(Json(others.into_iter().fold(Api::openapi(), openapi::OpenApi::merge_from)))
}
