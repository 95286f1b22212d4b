//! InfluxDB's line protocol, on the routes of InfluxDB 1, InfluxDB 2 and HoraeDB.

mod load;
mod query;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json};
use serde::Serialize;
use tickwell_formats::{Precision, Timing};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::{Credentials, PointsWritten};
use utoipa::{IntoParams, OpenApi, ToSchema};

use self::load::Load;
use super::error::{ErrorReply, Failure};
use super::query_string::QueryString;
use super::{Routes, User, body, points};
use crate::{Shared, headers};

const WRITE_V1: &str = "/write";
const WRITE_V2: &str = "/api/v2/write";
const WRITE_HORAEDB: &str = "/influxdb/v1/write";
const QUERY: &str = "/query";
pub(super) const PING: &str = "/ping";
/// The retention policy that every InfluxDB database starts with.
const DEFAULT_POLICY: &str = "autogen";
const MAX_BODY_BYTES: u64 = 256 << 30;

#[derive(OpenApi)]
#[openapi(paths(write_v1, write_v2, write_horaedb, query::run, ping))]
pub(super) struct Api;

pub(super) fn routes() -> Routes {
    vec![
        (WRITE_V1, post(write_v1)),
        (WRITE_V2, post(write_v2)),
        (WRITE_HORAEDB, post(write_horaedb)),
        (QUERY, post(query::run)),
        (PING, get(ping)),
    ]
}

#[derive(Serialize, ToSchema)]
struct InfluxError {
    error: String,
}

#[derive(Serialize, ToSchema)]
struct Influx2Error {
    code: &'static str,
    message: String,
}

#[derive(Serialize, ToSchema)]
struct LinesStored {
    affected_rows: u64,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "it describes what `QueryString` reads")]
struct V1Parameters {
    /// The database, which is created if need be; by default public
    db: Option<String>,
    /// Unless it is autogen, the database is `db/rp`
    rp: Option<String>,
    /// ns, us, ms, s, m or h
    precision: Option<String>,
    /// Any level is met, since a write is durable when it is answered
    consistency: Option<String>,
    /// The user
    u: Option<String>,
    /// The password
    p: Option<String>,
}

const V1_PARAMETERS: [&str; 6] = ["db", "rp", "precision", "consistency", "u", "p"];

/// Write line protocol, as to InfluxDB 1
///
/// Times are in nanoseconds by default. Tables and columns are created as needed.
#[utoipa::path(post, path = "/write", operation_id = "influx_write", tag = "metrics", params(V1Parameters),
    request_body(description = "Lines, also gzipped", content = String, content_type = "text/plain"),
    responses(
        (status = 204, description = "Every line is durable"),
        (status = 400, description = "The named lines were not stored, and all others were", body = InfluxError),
        (status = "default", description = "An error; after a 5xx, send the lines again", body = InfluxError),
    ),
)]
async fn write_v1(
    State(shared): State<Arc<Shared>>,
    Extension(user): Extension<User>,
    request: Request,
) -> Result<Response, Failure> {
    let url = QueryString::parse(request.uri(), &V1_PARAMETERS)?;
    let destination = Destination::of_influxdb(url.get("db"), url.get("rp"));
    let written = write(&shared, user, destination, &url, request).await?;
    Ok(points::reply(&written, "line", StatusCode::NO_CONTENT))
}

/// Write line protocol, as to InfluxDB 2
///
/// Times are in nanoseconds by default. Tables and columns are created as needed. The token is `user:password`.
#[utoipa::path(post, path = "/api/v2/write", operation_id = "influx2_write", tag = "metrics",
    params(
        ("bucket" = Option<String>, Query, description = "The database, which is created if need be; by default public"),
        ("precision" = Option<String>, Query, description = "ns, us, ms, s, m or h"),
        ("org" = Option<String>, Query, description = "It has no effect"),
        ("orgID" = Option<String>, Query, description = "It has no effect"),
    ),
    request_body(description = "Lines, also gzipped", content = String, content_type = "text/plain"),
    responses(
        (status = 204, description = "Every line is durable"),
        (status = 400, description = "The named lines were not stored, and all others were", body = Influx2Error),
        (status = "default", description = "An error; after a 5xx, send the lines again", body = Influx2Error),
    ),
)]
async fn write_v2(
    State(shared): State<Arc<Shared>>,
    Extension(user): Extension<User>,
    request: Request,
) -> Result<Response, Failure> {
    let url = QueryString::parse(request.uri(), &["bucket", "precision", "org", "orgID", "consistency", "u", "p"])?;
    let bucket = url.get("bucket");
    let destination = match bucket.and_then(|bucket| bucket.rsplit_once('/')) {
        Some((database, policy)) => Destination::of_influxdb(Some(database), Some(policy)),
        None => Destination::of_influxdb(bucket, None),
    };
    let mut written = write(&shared, user, destination, &url, request).await?;
    if url.get("org").or(url.get("orgID")).is_some_and(|org| !org.is_empty()) {
        written.warnings.push("org has no effect: all organisations share the databases".to_owned());
    }
    Ok(points::reply(&written, "line", StatusCode::NO_CONTENT))
}

/// Write line protocol, as to HoraeDB
///
/// Times are in milliseconds by default. Tables and columns are created as needed.
#[utoipa::path(post, path = "/influxdb/v1/write", operation_id = "horaedb_influx_write", tag = "metrics",
    params(V1Parameters),
    request_body(description = "Lines, also gzipped", content = String, content_type = "text/plain"),
    responses(
        (status = 200, description = "Every line is durable", body = LinesStored),
        (status = 400, description = "The named lines were not stored, and all others were", body = ErrorReply),
        (status = "default", description = "An error; after a 5xx, send the lines again", body = ErrorReply),
    ),
)]
async fn write_horaedb(
    State(shared): State<Arc<Shared>>,
    Extension(user): Extension<User>,
    request: Request,
) -> Result<Response, Failure> {
    let url = QueryString::parse(request.uri(), &V1_PARAMETERS)?;
    let database = database(url.get("db").or(points::horaedb_schema(request.headers())?), url.get("rp"));
    let destination = Destination { database, time_column: "timestamp", precision: Precision::MILLISECONDS };
    let written = write(&shared, user, destination, &url, request).await?;
    Ok(points::reply(&written, "line", Json(LinesStored { affected_rows: written.stored })))
}

struct Destination {
    database: Option<String>,
    time_column: &'static str,
    /// The default, and the coarsest that a new table gets.
    precision: Precision,
}

impl Destination {
    fn of_influxdb(name: Option<&str>, policy: Option<&str>) -> Self {
        Self { database: database(name, policy), time_column: "time", precision: Precision::NANOSECONDS }
    }
}

/// Each retention policy is a database, since in one the points of two policies would overwrite each other.
pub(super) fn database(name: Option<&str>, policy: Option<&str>) -> Option<String> {
    let name = name.filter(|name| !name.is_empty());
    match policy {
        None | Some("" | DEFAULT_POLICY) => name.map(str::to_owned),
        Some(policy) => Some(format!("{}/{policy}", name.unwrap_or(tickwell_model::DEFAULT_DATABASE))),
    }
}

async fn write(
    shared: &Shared,
    User(user): User,
    destination: Destination,
    url: &QueryString,
    request: Request,
) -> Result<PointsWritten, Failure> {
    let (request, body) = request.into_parts();
    let precision = url.get("precision").filter(|name| !name.is_empty()).map(Precision::parse).transpose()?;
    let timing = Timing::new(precision.unwrap_or(destination.precision), destination.precision);
    let key = headers::idempotency_key(&request.headers)?;
    let chunks = body::unpacked(body, body::is_gzipped(&request.headers)?, MAX_BODY_BYTES)?;
    let session = points::session(&shared.node, user, destination.database.as_deref()).await?;
    let load = Load { node: &shared.node, session, time_column: destination.time_column, key };
    Ok(load.run(chunks, timing).await?)
}

/// Whether the process is alive, as InfluxDB's and EventQL's clients ask
#[utoipa::path(get, path = "/ping", tag = "node", security(()), responses((status = 204, description = "It is")))]
async fn ping() -> impl IntoResponse {
    let about = [("x-influxdb-build", "Tickwell"), ("x-influxdb-version", env!("CARGO_PKG_VERSION"))];
    (StatusCode::NO_CONTENT, about)
}

/// The credentials of a request to one of these routes, unless they are those of its `Authorization` header.
pub(super) fn credentials(route: &str, request: &Request, has_password: bool) -> Option<Credentials> {
    if ![WRITE_V1, WRITE_V2, WRITE_HORAEDB, QUERY].contains(&route) && !super::prometheus::INFLUX_PATHS.contains(&route)
    {
        return None;
    }
    if !has_password {
        // The clients insist on sending some, and here they could prove no more than none do.
        return Some(Credentials::None);
    }
    let pairs = url::form_urlencoded::parse(request.uri().query()?.as_bytes());
    let [user, password] = ["u", "p"].map(|wanted| pairs.clone().find(|(name, _)| name == wanted));
    let (user, password) = (user?.1.into_owned(), password?.1.into_owned());
    (!user.is_empty()).then_some(Credentials::Password { user, password })
}

/// An error as the route's clients read it, if that is not as ours do.
pub(super) fn error_body(route: &str, error: &Error) -> Option<Response> {
    let message = || error.message().to_owned();
    let code = match error.kind() {
        ErrorKind::Invalid | ErrorKind::Unsupported => "invalid",
        ErrorKind::NotFound => "not found",
        ErrorKind::AlreadyExists => "conflict",
        ErrorKind::Unauthenticated => "unauthorized",
        ErrorKind::Forbidden => "forbidden",
        ErrorKind::TooLarge => "request too large",
        ErrorKind::Corrupt | ErrorKind::Io | ErrorKind::Internal => "internal error",
        _ => "unavailable",
    };
    match route {
        WRITE_V1 | QUERY => Some(Json(InfluxError { error: message() }).into_response()),
        WRITE_V2 => Some(Json(Influx2Error { code, message: message() }).into_response()),
        _ => None,
    }
}
