//! A call on the wire: unary gRPC at `/tickwell.Cluster/<method>`, whose one message is any bytes.
//!
//! The message's length is what shows that a body is whole. The HTTP/2 library reports a cancelled body as one that
//! ended.

use std::convert::Infallible;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::stream;
use http::header::{CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tonic::body::Body;
use tonic::{Code, Status};

const CALL_PATH: &str = "/tickwell.Cluster/";
/// datafusion-distributed's service.
const WORKER_PATH: &str = "/worker.WorkerService/";
const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");
/// Beside the gRPC status, which has fewer codes than there are kinds.
const KIND_HEADER: &str = "tickwell-error-kind";

const MAX_BODY_BYTES: usize = 256 << 20;
/// A flag for compression, which is never set, and the length.
const PREFIX_BYTES: usize = 5;
/// Up to here, a copy costs less than a second frame.
const MAX_COPIED_BYTES: usize = 32 << 10;
/// Percent-encoding can triple a message, and clients refuse more than 8 KiB of metadata.
const MAX_STATUS_MESSAGE_BYTES: usize = 2000;

/// Whether only nodes may call this path.
pub fn is_internal(path: &str) -> bool {
    path.starts_with(CALL_PATH) || path.starts_with(WORKER_PATH)
}

/// The method that was given to `Transport::call`. `None` for the worker service.
pub fn method(path: &str) -> Option<&str> {
    path.strip_prefix(CALL_PATH)
}

pub(super) fn request(method: &str, message: Bytes) -> Result<Request<Body>> {
    let request = Request::post(format!("{CALL_PATH}{method}")).header(CONTENT_TYPE, GRPC).header(TE, "trailers");
    request.body(framed(message, None)?).map_err(|_| Error::internal(format!("'{method}' cannot name a call")))
}

pub fn reply(outcome: Result<Bytes>) -> Response<Body> {
    let mut trailers = HeaderMap::new();
    trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"));
    let mut response = Response::new(Body::empty());
    match outcome.and_then(|message| framed(message, Some(trailers))) {
        Ok(body) => *response.body_mut() = body,
        Err(error) => {
            // It fails only for a message that cannot be encoded, and the code is in place by then.
            _ = grpc_status(&error).add_header(response.headers_mut());
            let kind = serde_json::to_value(error.kind()).unwrap_or_default();
            if let Some(Ok(kind)) = kind.as_str().map(HeaderValue::try_from) {
                response.headers_mut().insert(KIND_HEADER, kind);
            }
            // The gateway counts it by its kind.
            response.extensions_mut().insert(error);
        }
    }
    response.headers_mut().insert(CONTENT_TYPE, GRPC);
    response
}

/// The error that [`reply`] was given. A kind that only a later release knows reads as `Internal`.
pub(super) fn error_in(headers: &HeaderMap) -> Option<Error> {
    let kind = headers.get(KIND_HEADER)?.to_str().ok()?;
    let kind = serde_json::from_value(kind.into()).unwrap_or(ErrorKind::Internal);
    Some(Error::new(kind, Status::from_header_map(headers)?.message()))
}

fn framed(message: Bytes, trailers: Option<HeaderMap>) -> Result<Body> {
    check_length(message.len())?;
    let (copied, shared) =
        if message.len() <= MAX_COPIED_BYTES { (message, None) } else { (Bytes::new(), Some(message)) };
    let mut first = BytesMut::with_capacity(PREFIX_BYTES + copied.len());
    first.put_u8(0);
    first.put_u32(shared.as_ref().unwrap_or(&copied).len() as u32);
    first.put_slice(&copied);
    if shared.is_none() && trailers.is_none() {
        // This body knows that it ends with its data, which spares an empty frame.
        return Ok(Body::new(http_body_util::Full::new(first.freeze())));
    }
    let frames = [Some(Frame::data(first.freeze())), shared.map(Frame::data), trailers.map(Frame::trailers)];
    Ok(Body::new(StreamBody::new(stream::iter(frames.into_iter().flatten().map(Ok::<_, Infallible>)))))
}

/// The message of a call or of its reply, in memory of its own.
pub async fn read_body(mut body: Body) -> Result<Bytes> {
    let mut prefix = Vec::with_capacity(PREFIX_BYTES);
    let mut length = None;
    let mut message = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|status| Error::unavailable(status.message()))?;
        let Ok(mut data) = frame.into_data() else { continue };
        prefix.extend_from_slice(&data.split_to(data.len().min(PREFIX_BYTES - prefix.len())));
        if length.is_none() && prefix.len() == PREFIX_BYTES {
            let stated = check_length((&prefix[1..]).get_u32() as usize)?;
            message.reserve_exact(stated);
            length = Some(stated);
        }
        if message.len() + data.len() > length.unwrap_or(0) || prefix.first().is_some_and(|flag| *flag != 0) {
            return Err(Error::invalid("a call between nodes holds one message, which is not compressed"));
        }
        message.extend_from_slice(&data);
    }
    match length == Some(message.len()) {
        true => Ok(message.into()),
        false => Err(Error::unavailable("a message between nodes was cut short")),
    }
}

fn check_length(bytes: usize) -> Result<usize> {
    if bytes > MAX_BODY_BYTES {
        let (size, limit) = (format_bytes(bytes), format_bytes(MAX_BODY_BYTES));
        return Err(Error::new(
            ErrorKind::TooLarge,
            format!("a message between nodes has {size}; the limit is {limit}"),
        ));
    }
    Ok(bytes)
}

/// An error as gRPC tells it, to a node or to a client.
pub fn grpc_status(error: &Error) -> Status {
    let code = match error.kind() {
        ErrorKind::Invalid => Code::InvalidArgument,
        ErrorKind::NotFound => Code::NotFound,
        ErrorKind::AlreadyExists => Code::AlreadyExists,
        ErrorKind::Unsupported => Code::Unimplemented,
        ErrorKind::Unauthenticated => Code::Unauthenticated,
        ErrorKind::Forbidden => Code::PermissionDenied,
        ErrorKind::TooLarge | ErrorKind::OutOfMemory | ErrorKind::DiskFull => Code::ResourceExhausted,
        ErrorKind::Cancelled => Code::Cancelled,
        ErrorKind::TimedOut => Code::DeadlineExceeded,
        ErrorKind::Unavailable => Code::Unavailable,
        ErrorKind::Corrupt => Code::DataLoss,
        ErrorKind::Io | ErrorKind::Internal => Code::Internal,
    };
    let (kept, cut) = error.message().split_at(error.message().floor_char_boundary(MAX_STATUS_MESSAGE_BYTES));
    Status::new(code, if cut.is_empty() { kept.to_owned() } else { format!("{kept}...") })
}
