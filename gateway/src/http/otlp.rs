//! OpenTelemetry's metrics over HTTP. A reply has the encoding of its request, even if it is an error.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Json};
use prost::Message;
use serde::Serialize;
use serde_json::json;
use tickwell_model::Error;
use utoipa::{OpenApi, ToSchema};

use super::error::{Failure, replace_body};
use super::query_string::QueryString;
use super::{Routes, User, body};
use crate::otlp::{self, Encoding};
use crate::{Shared, headers, protobuf};

pub(super) const PATH: &str = "/v1/metrics";
const MAX_BODY_BYTES: usize = 32 << 20;

#[derive(OpenApi)]
#[openapi(paths(export))]
pub(super) struct Api;

pub(super) fn routes() -> Routes {
    vec![(PATH, post(export))]
}

/// The part of `google.rpc.Status` that OTLP uses.
#[derive(Message, Serialize, ToSchema)]
struct OtlpStatus {
    #[prost(string, tag = "2")]
    message: String,
}

/// OTLP metrics
///
/// Each metric is a table, which is created if need be. Invalid points are counted in the reply, and the others stored.
#[utoipa::path(
    post,
    path = "/v1/metrics",
    operation_id = "otlp_metrics",
    tag = "metrics",
    params(("db" = Option<String>, Query, description = "The database, which is created if need be; by default public")),
    request_body(description = "An ExportMetricsServiceRequest, which may be packed with gzip",
        content(("application/x-protobuf"), (Object = "application/json"))),
    responses(
        (status = 200, description = "An ExportMetricsServiceResponse",
            content(("application/x-protobuf"), (Object = "application/json"))),
        (status = "default", description = "An error. Send the request again only after a 503 or a 504",
            content(("application/x-protobuf"), (OtlpStatus = "application/json"))),
    ),
)]
async fn export(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let encoding = encoding(&headers).ok_or_else(|| {
        let message = format!("the Content-Type must be {} or application/json", protobuf::CONTENT_TYPE);
        Failure::with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE, Error::unsupported(message))
    })?;
    let url = QueryString::parse(&uri, &["db"])?;
    let message = body::bytes(body, body::is_gzipped(&headers)?, MAX_BODY_BYTES).await?;
    let reply = otlp::export(&shared.node, user, url.get("db"), message.into(), encoding).await?;
    Ok(match (encoding, &reply.partial_success) {
        (Encoding::Protobuf, _) => ([(CONTENT_TYPE, protobuf::CONTENT_TYPE)], reply.encode_to_vec()).into_response(),
        (Encoding::Json, None) => Json(json!({})).into_response(),
        (Encoding::Json, Some(partial)) => {
            let (rejected, why) = (partial.rejected_data_points.to_string(), &partial.error_message);
            Json(json!({"partialSuccess": {"rejectedDataPoints": rejected, "errorMessage": why}})).into_response()
        }
    })
}

/// `None` if the Content-Type is neither.
pub(super) fn encoding(headers: &HeaderMap) -> Option<Encoding> {
    let media_type = headers::text(headers, "content-type").ok()??.split(';').next()?.trim();
    match media_type.to_ascii_lowercase().as_str() {
        protobuf::CONTENT_TYPE | "application/protobuf" => Some(Encoding::Protobuf),
        "application/json" => Some(Encoding::Json),
        _ => None,
    }
}

/// Gives a failure, whether the route's own or that of its admission, the body that OTLP prescribes.
pub(super) fn reshape_error(encoding: Option<Encoding>, response: &mut Response) {
    let Some(error) = response.extensions().get::<Error>() else { return };
    let status = OtlpStatus { message: error.message().to_owned() };
    let (content_type, body) = match encoding {
        Some(Encoding::Protobuf) | None => (protobuf::CONTENT_TYPE, status.encode_to_vec()),
        Some(Encoding::Json) => ("application/json", json!(status).to_string().into_bytes()),
    };
    replace_body(response, content_type, body);
}
