//! OpenTSDB's put, on its own route and on HoraeDB's. A metric is a table, with a `timestamp` and a `value`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::TimeUnit;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tickwell_formats::{PointValue, Points};
use tickwell_model::{Error, Result};
use tickwell_runtime::{PointsWritten, WritePoints};
use utoipa::{OpenApi, ToSchema};

use super::error::Failure;
use super::openapi::add_alias;
use super::query_string::QueryString;
use super::{Routes, User, body, points};
use crate::Shared;
use crate::allowance::Allowance;
use crate::headers::{self, shorten};

const PUT: &str = "/api/put";
const PUT_HORAEDB: &str = "/opentsdb/api/put";
const TIME_COLUMN: &str = "timestamp";
const VALUE_COLUMN: &str = "value";
const MAX_BODY_BYTES: usize = 32 << 20;
/// What a member of an array or an object may take once it is parsed, however short its text.
const BYTES_FOR_MEMBER: usize = 40;
/// A time that fits 32 bits is in seconds. A larger one is in milliseconds, and has at most 13 digits.
const LAST_SECOND: u64 = u32::MAX as u64;
const LAST_MILLISECOND: u64 = 9_999_999_999_999;

#[derive(OpenApi)]
#[openapi(paths(put), modifiers(&AlsoHoraeDb))]
pub(super) struct Api;

struct AlsoHoraeDb;

impl utoipa::Modify for AlsoHoraeDb {
    fn modify(&self, api: &mut utoipa::openapi::OpenApi) {
        add_alias(api, PUT, PUT_HORAEDB, Some("horaedb_opentsdb_put"));
    }
}

pub(super) fn routes() -> Routes {
    vec![(PUT, post(put)), (PUT_HORAEDB, post(put))]
}

/// Each number may also be written as a string.
#[derive(Deserialize, ToSchema)]
struct DataPoint<'a> {
    #[serde(borrow)]
    #[schema(value_type = String)]
    metric: Cow<'a, str>,
    /// Seconds, or milliseconds if it does not fit 32 bits.
    #[serde(borrow)]
    #[schema(value_type = i64)]
    timestamp: &'a RawValue,
    #[serde(borrow)]
    #[schema(value_type = f64)]
    value: &'a RawValue,
    #[serde(borrow)]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    tags: Option<BTreeMap<String, &'a RawValue>>,
}

#[derive(Serialize, ToSchema)]
struct PutSummary<'a> {
    success: u64,
    failed: u64,
    /// With `details`, the first hundred.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    errors: Option<Vec<PutDetail<'a>>>,
}

#[derive(Serialize)]
struct PutDetail<'a> {
    datapoint: Option<&'a RawValue>,
    error: &'a str,
}

/// Put points, as to OpenTSDB
///
/// The body is one point or an array. Tables and tags are created as needed. A bad point does not hold up the others.
#[utoipa::path(post, path = "/api/put", operation_id = "opentsdb_put", tag = "metrics",
    params(
        ("summary" = Option<String>, Query, description = "Reply with the counts"),
        ("details" = Option<String>, Query, description = "Reply with the counts and the points that failed"),
        ("sync" = Option<String>, Query, description = "Every put is durable when it is answered"),
        ("sync_timeout" = Option<u64>, Query, description = "The most milliseconds to wait before the commit"),
        ("db" = Option<String>, Query, description = "The database, which is created if need be; by default public"),
    ),
    request_body(description = "JSON, also gzipped", content = Vec<DataPoint>),
    responses(
        (status = 204, description = "Every point is durable"),
        (status = 200, description = "The same, with summary or details", body = PutSummary),
        (status = 400, description = "Some points were not stored, and all others were", body = Object),
        (status = "default", description = "An error; after a 5xx, send the points again", body = Object),
    ),
)]
async fn put(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    request: Request,
) -> Result<Response, Failure> {
    let (node, (request, body)) = (&shared.node, request.into_parts());
    let url = QueryString::parse(&request.uri, &["summary", "details", "sync", "sync_timeout", "db"])?;
    let timeout = url.get("sync_timeout").map(|milliseconds| format!("{milliseconds}ms"));
    let timeout = crate::settings::parse_timeout(timeout.as_deref())?;
    let idempotency_key = headers::idempotency_key(&request.headers)?;
    let text = body::text(body, body::is_gzipped(&request.headers)?, MAX_BODY_BYTES).await?;
    let mut allowance = Allowance::for_write(node);
    allowance.take(text.len() + text.matches(',').count() * BYTES_FOR_MEMBER)?;
    let (parsed, given) = tokio::task::block_in_place(|| split(&text).map(|given| (parse(&given), given)))?;

    let mut session = points::session(node, user, url.get("db").or(points::horaedb_schema(&request.headers)?)).await?;
    session.timeout = timeout;
    let write = WritePoints { idempotency_key, ..WritePoints::new(TIME_COLUMN, vec![parsed]) };
    let written = node.write_points(&session, write).await?;
    if url.get("details").or(url.get("summary")).is_none() {
        return Ok(points::reply(&written, "point", StatusCode::NO_CONTENT));
    }
    let mut response = summary(&written, url.get("details").map(|_| &given[..]));
    headers::add_warnings(response.headers_mut(), &written.warnings);
    Ok(response)
}

/// With the points that were `given`, it has details.
fn summary(written: &PointsWritten, given: Option<&[&RawValue]>) -> Response {
    let errors = given.map(|given| {
        let point = |origin: u64| given.get(origin as usize - 1).copied();
        let rejected = written.rejected.first().iter().map(|(origin, why)| (point(*origin), why));
        let expired = written.warnings.iter().filter(|_| written.expired > 0).map(|why| (None, why));
        rejected.chain(expired).map(|(datapoint, error)| PutDetail { datapoint, error }).collect()
    });
    let failed = written.rejected.count() + written.expired;
    let status = if failed == 0 { StatusCode::OK } else { StatusCode::BAD_REQUEST };
    (status, Json(PutSummary { success: written.stored, failed, errors })).into_response()
}

/// An error as OpenTSDB's clients read it. HoraeDB's read ours.
pub(super) fn error_body(route: &str, status: StatusCode, error: &Error) -> Option<Response> {
    let body = || serde_json::json!({"error": {"code": status.as_u16(), "message": error.message()}});
    (route == PUT).then(|| Json(body()).into_response())
}

fn split(text: &str) -> Result<Vec<&RawValue>> {
    let text = text.trim_start_matches('\u{feff}');
    let given = match text.trim_start().starts_with('[') {
        true => serde_json::from_str(text),
        false => serde_json::from_str(text).map(|only| vec![only]),
    };
    given.map_err(|error| Error::invalid(format!("the body is not a point or an array of points in JSON: {error}")))
}

/// Points are numbered from 1.
fn parse(given: &[&RawValue]) -> Points {
    let mut points = Points::new(TimeUnit::Millisecond);
    for (point, origin) in given.iter().zip(1..) {
        add(&mut points, point, origin).unwrap_or_else(|error| points.reject(origin, error));
    }
    points
}

fn add(points: &mut Points, point: &RawValue, origin: u64) -> Result<()> {
    let point: DataPoint = serde_json::from_str(point.get()).map_err(|error| Error::invalid(error.to_string()))?;
    let (time, value) = (milliseconds(&scalar(point.timestamp)?)?, number(&scalar(point.value)?)?);
    let tags = point.tags.iter().flatten().filter(|(_, value)| value.get() != "null");
    let tags = tags.map(|(name, value)| Ok((name.as_str(), scalar(value)?))).collect::<Result<Vec<_>>>()?;
    if tags.iter().any(|(name, _)| *name == VALUE_COLUMN) {
        return Err(Error::invalid(format!("'{VALUE_COLUMN}' cannot be a tag: it is the column of the values")));
    }
    let tags: Vec<_> = tags.iter().map(|(name, value)| (*name, PointValue::Str(value))).collect();
    let series = points.series(&point.metric, &tags)?;
    points.row(series, origin, time, &[(VALUE_COLUMN, value)])
}

/// A string's content, or a number as it is written.
fn scalar(value: &RawValue) -> Result<Cow<'_, str>> {
    match value.get().as_bytes().first() {
        Some(b'"') => serde_json::from_str(value.get()).map_err(|error| Error::invalid(error.to_string())),
        Some(b'[' | b'{') => Err(Error::invalid(format!("{} is not a string or a number", shorten(value.get(), 60)))),
        _ => Ok(Cow::Borrowed(value.get())),
    }
}

/// An integer stays one only if a DOUBLE would change it.
fn number(text: &str) -> Result<PointValue<'static>> {
    let value = text.trim().parse::<f64>().ok().filter(|value| value.is_finite());
    let value =
        value.ok_or_else(|| Error::invalid(format!("the value '{}' is not a finite number", shorten(text, 60))))?;
    Ok(match text.trim().parse::<i64>() {
        Ok(whole) if value as i128 != i128::from(whole) => PointValue::I64(whole),
        _ => PointValue::F64(value),
    })
}

fn milliseconds(text: &str) -> Result<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let fraction = fraction.trim_end_matches('0');
    let thousandths = format!("{fraction:0<3}").parse::<u64>().ok().filter(|_| fraction.len() <= 3);
    match (whole.parse::<u64>(), thousandths) {
        (Ok(seconds @ 1..=LAST_SECOND), Some(thousandths)) => Ok((seconds * 1000 + thousandths) as i64),
        (Ok(milliseconds @ 1..=LAST_MILLISECOND), Some(0)) => Ok(milliseconds as i64),
        _ => Err(Error::invalid(format!(
            "the timestamp '{}' is neither seconds, with up to 3 decimals, nor milliseconds of up to 13 digits",
            shorten(text, 60)
        ))),
    }
}
