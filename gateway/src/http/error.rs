//! Errors as `{"code", "message"}`.

use axum::Json;
use axum::body::Body;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tickwell_model::{Error, ErrorKind};
use utoipa::ToSchema;

/// No standard status says "cancelled". nginx and gRPC gateways use this one.
const CANCELLED: u16 = 499;

#[derive(Serialize, ToSchema)]
pub(super) struct ErrorReply {
    /// The HTTP status.
    code: u16,
    message: String,
    /// What a script printed before it failed.
    #[serde(skip_serializing_if = "String::is_empty")]
    printed: String,
}

pub(super) struct Failure {
    status: StatusCode,
    error: Error,
    printed: String,
}

impl Failure {
    /// For the few statuses that belong to HTTP and to no kind of error.
    pub(super) fn with_status(status: StatusCode, error: Error) -> Self {
        Self { status, error, printed: String::new() }
    }

    pub(super) fn coarse(error: Error) -> Self {
        Self::with_status(coarse_status(&error), error)
    }

    pub(super) fn after_printing(self, printed: String) -> Self {
        Self { printed, ..self }
    }

    pub(super) fn reply(&self) -> ErrorReply {
        let message = self.error.message().to_owned();
        ErrorReply { code: self.status.as_u16(), message, printed: self.printed.clone() }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Invalid | ErrorKind::Unsupported => StatusCode::BAD_REQUEST,
            ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
            ErrorKind::Forbidden => StatusCode::FORBIDDEN,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::AlreadyExists => StatusCode::CONFLICT,
            ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::Cancelled => StatusCode::from_u16(CANCELLED).unwrap_or(StatusCode::BAD_REQUEST),
            ErrorKind::OutOfMemory | ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            ErrorKind::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
            ErrorKind::Corrupt | ErrorKind::Io | ErrorKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::with_status(status, error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.reply())).into_response();
        let advice = match self.error.kind() {
            ErrorKind::Unauthenticated => Some((WWW_AUTHENTICATE, "Basic realm=\"tickwell\", charset=\"UTF-8\"")),
            ErrorKind::Unavailable => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        // The middleware counts it by its kind.
        response.extensions_mut().insert(self.error);
        response
    }
}

/// Gives a failure the body that another system's clients read. Its status and its advice stay.
pub(super) fn replace_body(response: &mut Response, content_type: &'static str, body: impl Into<Body>) {
    response.headers_mut().remove(CONTENT_LENGTH);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    *response.body_mut() = body.into();
}

/// HoraeDB and EventQL answer 400 also for a name that is missing or taken.
pub(crate) fn coarse_status(error: &Error) -> StatusCode {
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::AlreadyExists => StatusCode::BAD_REQUEST,
        _ => Failure::from(error.clone()).status,
    }
}

/// The error that a reply's stream raised, from under the wrappers that its body put around it.
pub(super) fn from_body(error: axum::Error) -> Error {
    let outermost: &dyn std::error::Error = &error;
    let ours = std::iter::successors(Some(outermost), |error| error.source()).find_map(|error| error.downcast_ref());
    ours.cloned().unwrap_or_else(|| Error::internal(error.to_string()))
}
