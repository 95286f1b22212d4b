//! Prometheus' remote write and remote read.

mod re2;
mod read;
mod selector;
mod write;

mod messages {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));
}

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use bytes::Bytes;
use prost::Message;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tokio::task::block_in_place;
use utoipa::{Modify, OpenApi, openapi};

use super::error::{ErrorReply, Failure};
use super::openapi::add_alias;
use super::query_string::QueryString;
use super::{PROTOCOL, Routes, User, body, influx, points};
use crate::allowance::Allowance;
use crate::headers::shorten;
use crate::settings::Settings;
use crate::{Shared, headers, protobuf};

/// The customary path, HoraeDB's and InfluxDB's.
const WRITE_PATHS: [&str; 3] = ["/api/v1/write", "/prom/v1/write", "/api/v1/prom/write"];
const READ_PATHS: [&str; 3] = ["/api/v1/read", "/prom/v1/read", "/api/v1/prom/read"];
pub(super) const INFLUX_PATHS: [&str; 2] = [WRITE_PATHS[2], READ_PATHS[2]];
const MAX_WRITE_BYTES: usize = 32 << 20;
const MAX_READ_BYTES: usize = 1 << 20;

#[derive(OpenApi)]
#[openapi(paths(remote_write, remote_read), modifiers(&OtherPaths))]
pub(super) struct Api;

struct OtherPaths;

impl Modify for OtherPaths {
    fn modify(&self, api: &mut openapi::OpenApi) {
        for [first, others @ ..] in [WRITE_PATHS, READ_PATHS] {
            for other in others {
                add_alias(api, first, other, Some(&other[1..].replace('/', "_")));
            }
        }
    }
}

pub(super) fn routes() -> Routes {
    [WRITE_PATHS.map(|path| (path, post(remote_write))), READ_PATHS.map(|path| (path, post(remote_read)))].concat()
}

/// Prometheus remote write 1.0
///
/// Each metric is a table, which is created if need be. An invalid series is refused, and the others are stored.
#[utoipa::path(
    post,
    path = "/api/v1/write",
    operation_id = "prometheus_write",
    tag = "metrics",
    params(("db" = Option<String>, Query, description = "The database, which is created if need be; by default public")),
    request_body(description = "A WriteRequest, packed with snappy", content(("application/x-protobuf"))),
    responses(
        (status = 204, description = "Everything is stored"),
        (status = "4XX", description = "Do not send it again. 415 asks for version 1.0 and snappy", body = ErrorReply),
        (status = "5XX", description = "Send it again", body = ErrorReply),
    ),
)]
async fn remote_write(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    check_form(&headers, "prometheus.WriteRequest")?;
    let session = points::session(&shared.node, user, database(&uri, &headers)?.as_deref()).await?;
    let packed = body::bytes(body, false, MAX_WRITE_BYTES).await?;
    let mut allowance = Allowance::for_write(&shared.node);
    let rows = block_in_place(|| write::rows(unpack(packed, MAX_WRITE_BYTES, &mut allowance)?, allowance))?;
    let written = shared.node.write_points(&session, rows).await?;
    Ok(points::reply(&written, "series", StatusCode::NO_CONTENT))
}

/// Prometheus remote read
///
/// Any table with a time column is a metric. The matcher `__horaedb_field__` chooses a column other than `value`.
#[utoipa::path(
    post,
    path = "/api/v1/read",
    operation_id = "prometheus_read",
    tag = "metrics",
    params(("db" = Option<String>, Query, description = "The database; by default public")),
    request_body(description = "A ReadRequest, packed with snappy", content(("application/x-protobuf"))),
    responses(
        (status = 200, description = "A ReadResponse, packed with snappy", content(("application/x-protobuf"))),
        (status = "default", description = "An error", body = ErrorReply),
    ),
)]
async fn remote_read(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    check_form(&headers, "prometheus.ReadRequest")?;
    let database = database(&uri, &headers)?;
    let settings = Settings { database: database.as_deref(), ..Settings::default() };
    let session = settings.session(&shared.node, user, PROTOCOL).await?;
    let packed = body::bytes(body, false, MAX_READ_BYTES).await?;
    let mut allowance = Allowance::new(&shared.node, "ask for fewer series or a shorter time");
    let message = unpack(packed, MAX_READ_BYTES, &mut allowance)?;
    let mut reader = read::Reader { node: &shared.node, session, allowance };
    let reply = reader.answer(message).await?;
    let packed = block_in_place(|| snap::raw::Encoder::new().compress_vec(&reply.encode_to_vec()));
    let packed = packed.map_err(|error| Error::internal(format!("packing the reply: {error}")))?;
    Ok(([(CONTENT_TYPE, protobuf::CONTENT_TYPE), (CONTENT_ENCODING, "snappy")], packed).into_response())
}

fn database(uri: &Uri, headers: &HeaderMap) -> Result<Option<String>> {
    let known: &[_] = if INFLUX_PATHS.contains(&uri.path()) { &["db", "rp", "u", "p"] } else { &["db"] };
    let url = QueryString::parse(uri, known)?;
    Ok(influx::database(url.get("db").or(points::horaedb_schema(headers)?), url.get("rp")))
}

/// Senders that prefer another version or packing fall back when they get a 415.
fn check_form(headers: &HeaderMap, message: &str) -> Result<(), Failure> {
    let parameters = headers::text(headers, "content-type")?.unwrap_or_default().split(';');
    let proto = parameters
        .filter_map(|parameter| parameter.split_once('='))
        .find_map(|(name, value)| name.trim().eq_ignore_ascii_case("proto").then(|| value.trim().trim_matches('"')));
    let (other, remedy) = match (proto, headers::text(headers, "content-encoding")?) {
        (Some(other), _) if other != message => (other, message),
        (_, Some(other)) if !other.eq_ignore_ascii_case("snappy") => (other, "snappy"),
        _ => return Ok(()),
    };
    let error = Error::unsupported(format!("{} is not supported; use {remedy}", shorten(other, 100)));
    Err(Failure::with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE, error))
}

fn unpack(packed: Vec<u8>, max_bytes: usize, allowance: &mut Allowance) -> Result<Bytes> {
    let invalid = |error| Error::invalid(format!("the request body is not in snappy's block format: {error}"));
    let length = snap::raw::decompress_len(&packed).map_err(invalid)?;
    if length > max_bytes {
        let message =
            format!("the request body unpacks to more than this route's limit of {}", format_bytes(max_bytes));
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    allowance.take(length)?;
    Ok(snap::raw::Decoder::new().decompress_vec(&packed).map_err(invalid)?.into())
}
