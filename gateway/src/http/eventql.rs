//! EventQL's routes for tables and SQL: what their requests and their errors have in common.

mod columns;
mod insert;
mod sql;
mod tables;

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use serde::Deserialize;
use serde_json::json;
use tickwell_model::{Error, Result, TableName};
use tickwell_runtime::Session;
use utoipa::{Modify, OpenApi, openapi};

use super::error::{Failure, replace_body};
use super::openapi::add_alias;
use super::query_string::QueryString;
use super::{PROTOCOL, Routes, User, body};
use crate::settings::{MAX_STATEMENT_BYTES, Settings};
use crate::{Shared, headers};

const TABLE_ROUTES: &str = "/api/v1/tables/";
const SQL_ROUTE: &str = "/api/v1/sql";

#[derive(OpenApi)]
#[openapi(
    paths(
        tables::create, tables::add_field, tables::remove_field, tables::describe, tables::list, tables::drop,
        insert::insert, sql::post, sql::get,
    ),
    modifiers(&Aliases),
)]
pub(super) struct Api;

/// Second names of routes, after their first.
const ALIASES: [(&str, &str); 2] =
    [("/api/v1/tables/create", "/api/v1/tables/create_table"), (SQL_ROUTE, "/api/v1/sql_stream")];

struct Aliases;

impl Modify for Aliases {
    fn modify(&self, api: &mut openapi::OpenApi) {
        for (path, alias) in ALIASES {
            add_alias(api, path, alias, None);
        }
    }
}

pub(super) fn routes() -> Routes {
    let mut routes: Routes = vec![
        ("/api/v1/tables/create", post(tables::create)),
        ("/api/v1/tables/add_field", post(tables::add_field)),
        ("/api/v1/tables/remove_field", post(tables::remove_field)),
        ("/api/v1/tables/describe", post(tables::describe)),
        ("/api/v1/tables/list", post(tables::list)),
        ("/api/v1/tables/drop", post(tables::drop)),
        ("/api/v1/tables/insert", post(insert::insert)),
        (SQL_ROUTE, get(sql::get).post(sql::post)),
    ];
    for (path, alias) in ALIASES {
        let methods = routes.iter().find(|(known, _)| *known == path).map(|(_, methods)| methods.clone());
        routes.extend(methods.map(|methods| (alias, methods)));
    }
    routes
}

/// Gives an error on one of these routes EventQL's shape, whether a handler raised it or the checks before it.
pub(super) fn reshape_error(route: &str, response: &mut Response) {
    let Some(error) = response.extensions().get::<Error>() else { return };
    let (content_type, text) = match route {
        _ if route.starts_with(TABLE_ROUTES) => ("text/plain; charset=utf-8", error.message().to_owned()),
        _ if route.starts_with(SQL_ROUTE) => ("application/json", error_json(error)),
        _ => return,
    };
    replace_body(response, content_type, text);
}

fn error_json(error: &Error) -> String {
    json!({ "error": error.message() }).to_string()
}

/// A request to any of the routes, with its body read.
struct Received {
    shared: Arc<Shared>,
    user: String,
    url: QueryString,
    headers: HeaderMap,
    body: String,
}

impl FromRequest<Arc<Shared>> for Received {
    type Rejection = Failure;

    async fn from_request(request: Request, shared: &Arc<Shared>) -> Result<Self, Failure> {
        let (mut head, body) = request.into_parts();
        let User(user) = head.extensions.remove().ok_or_else(|| Error::internal("the request has no user"))?;
        let is_sql = head.uri.path().starts_with(SQL_ROUTE);
        let url = QueryString::parse(&head.uri, if is_sql { &["query", "format", "database"] } else { &["database"] })?;
        let body = body::text(body, body::is_gzipped(&head.headers)?, MAX_STATEMENT_BYTES).await?;
        Ok(Self { shared: Arc::clone(shared), user, url, headers: head.headers, body })
    }
}

impl Received {
    /// No body counts as an empty object.
    fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        let text = if self.body.trim_start().is_empty() { "{}" } else { &self.body };
        let malformed = |error: serde_json::Error| headers::shorten(&error.to_string(), 400);
        serde_json::from_str(text).map_err(|error| Error::invalid(format!("invalid request: {}", malformed(error))))
    }

    /// `database` is the one that the body names, which goes before the URL's and the header's.
    async fn session(&self, database: Option<&str>) -> Result<Session> {
        let named = [database, self.url.get("database"), headers::text(&self.headers, "x-z1-namespace")?];
        let database = named.into_iter().flatten().find(|name| !name.is_empty());
        Settings { database, ..Settings::default() }.session(&self.shared.node, self.user.clone(), PROTOCOL).await
    }

    /// EventQL's names may hold dots. One that is no table here but begins with a database means what it does in SQL.
    fn table_name(&self, database: &str, name: &str) -> TableName {
        let (node, whole) = (&self.shared.node, TableName::new(database, name));
        match name.split_once('.') {
            Some((database, table)) if node.table(&whole).is_err() && node.resolve_database(database).is_ok() => {
                TableName::new(database, table)
            }
            _ => whole,
        }
    }
}

/// The reply to a change. Its body has no place for warnings.
fn changed(body: &'static str, warnings: &[String]) -> Response {
    let mut headers = HeaderMap::new();
    headers::add_warnings(&mut headers, warnings);
    (StatusCode::CREATED, headers, body).into_response()
}
