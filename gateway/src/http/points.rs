//! What the routes that write points share.

use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use tickwell_model::{Error, ErrorKind, Result, names};
use tickwell_runtime::{Node, PointsWritten, Session};

use super::error::{Failure, replace_body};
use super::{PROTOCOL, influx, opentsdb};
use crate::headers;
use crate::settings::Settings;

/// A missing database is created: to be told that there is none makes most senders throw their points away.
pub(crate) async fn session(node: &Node, user: String, database: Option<&str>) -> Result<Session> {
    let mut session = Settings::default().session(node, user, PROTOCOL).await?;
    let Some(database) = database.filter(|name| !name.is_empty()) else { return Ok(session) };
    if node.resolve_database(database).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        let create = format!("CREATE DATABASE IF NOT EXISTS {}", names::quote(database));
        node.execute(&mut session, &create, None, None).await?;
    }
    session.database = node.resolve_database(database)?;
    Ok(session)
}

pub(super) fn horaedb_schema(headers: &HeaderMap) -> Result<Option<&str>> {
    headers::text(headers, "x-horaedb-schema")
}

/// What was not stored, if anything. Telegraf knows "partial write" and "points beyond retention policy".
fn shortfall(written: &PointsWritten, noun: &str) -> Option<String> {
    let expired =
        (written.expired > 0).then(|| format!("points beyond retention policy: {}", written.warnings.join("; ")));
    let causes: Vec<_> = written.rejected.describe(noun).into_iter().chain(expired).collect();
    let (stored, dropped) = (written.stored, written.rejected.count() + written.expired);
    (dropped > 0).then(|| format!("partial write: {}; stored={stored} dropped={dropped}", causes.join("; ")))
}

/// `success` if all was stored, and otherwise an error that says what was not.
pub(super) fn reply(written: &PointsWritten, noun: &str, success: impl IntoResponse) -> Response {
    let mut response = match shortfall(written, noun) {
        Some(message) => Failure::from(Error::invalid(message)).into_response(),
        None => success.into_response(),
    };
    headers::add_warnings(response.headers_mut(), &written.warnings);
    response
}

/// Gives an error the shape that the route's clients read, whether a handler raised it or the checks before it.
pub(super) fn reshape_error(route: &str, response: &mut Response) {
    let Some(error) = response.extensions().get::<Error>() else { return };
    if let Some(reshaped) =
        influx::error_body(route, error).or_else(|| opentsdb::error_body(route, response.status(), error))
    {
        replace_body(response, "application/json", reshaped.into_body());
    }
}
