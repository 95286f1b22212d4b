//! `POST /query`, for the one statement of InfluxQL that senders run before they write.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::Uri;
use axum::{Extension, Json};
use serde_json::{Value, json};
use tickwell_model::{Error, Result};

use super::InfluxError;
use crate::Shared;
use crate::http::error::Failure;
use crate::http::{User, body, points};

const MAX_FORM_BYTES: usize = 64 << 10;

/// InfluxQL's CREATE DATABASE
#[utoipa::path(post, path = "/query", operation_id = "influx_query", tag = "metrics",
    params(("q" = Option<String>, Query, description = "The statement, unless a form in the body has it")),
    responses(
        (status = 200, description = "The database exists", body = Object),
        (status = "default", description = "An error", body = InfluxError),
    ),
)]
pub(super) async fn run(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    uri: Uri,
    body: Body,
) -> Result<Json<Value>, Failure> {
    let form = body::bytes(body, false, MAX_FORM_BYTES).await?;
    let mut pairs = [&form, uri.query().unwrap_or("").as_bytes()].into_iter().flat_map(url::form_urlencoded::parse);
    let database = pairs.find(|(name, _)| name == "q").and_then(|(_, statement)| created_database(&statement));
    let absent = || Error::unsupported("of InfluxQL there is only CREATE DATABASE name; send SQL to /v1/sql");
    points::session(&shared.node, user, Some(&database.ok_or_else(absent)?)).await?;
    Ok(Json(json!({"results": [{"statement_id": 0}]})))
}

fn created_database(statement: &str) -> Option<String> {
    let name =
        ["CREATE", "DATABASE"].into_iter().try_fold(statement.trim().trim_end_matches(';'), |rest, keyword| {
            let (word, rest) = rest.split_once(char::is_whitespace)?;
            word.eq_ignore_ascii_case(keyword).then(|| rest.trim())
        })?;
    // A quoted name has JSON's escapes.
    let is_bare = name.chars().all(|c| c.is_alphanumeric() || c == '_');
    let name: String = if is_bare { name.to_owned() } else { serde_json::from_str(name).ok()? };
    (!name.is_empty()).then_some(name)
}
