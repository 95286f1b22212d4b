//! Request bodies, bounded in size and in silence.

use std::io::Read;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tokio::time::timeout;

use super::error::Failure;
use crate::headers;

const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) type Chunks = BoxStream<'static, Result<Bytes>>;

/// The body's chunks. The stream fails if the body is cut off, stalls, or passes `max_bytes`.
pub(super) fn chunks(body: Body, max_bytes: u64) -> Result<Chunks> {
    if body.size_hint().lower() > max_bytes {
        return Err(too_large(max_bytes));
    }
    let chunks = stream::try_unfold((body.into_data_stream(), 0), move |(mut body, received)| async move {
        let stalled = |_| Error::invalid(format!("the request body stalled for {SILENCE_TIMEOUT:?}"));
        let Some(chunk) = timeout(SILENCE_TIMEOUT, body.next()).await.map_err(stalled)? else { return Ok(None) };
        let chunk = chunk.map_err(|error| Error::invalid(format!("the request body is incomplete: {error}")))?;
        let received = received + chunk.len() as u64;
        if received > max_bytes { Err(too_large(max_bytes)) } else { Ok(Some((chunk, (body, received)))) }
    });
    Ok(chunks.boxed())
}

/// The whole body as text. `max_bytes` holds both before and after it is unpacked.
pub(super) async fn text(body: Body, gzipped: bool, max_bytes: usize) -> Result<String> {
    let mut chunks = chunks(body, max_bytes as u64)?;
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.try_next().await? {
        bytes.extend_from_slice(&chunk);
    }
    if gzipped {
        bytes = tokio::task::block_in_place(|| gunzip(&bytes, max_bytes as u64))?;
    }
    String::from_utf8(bytes).map_err(|error| {
        Error::invalid(format!("the request body is not UTF-8 from byte {}", error.utf8_error().valid_up_to()))
    })
}

fn gunzip(packed: &[u8], max_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = flate2::read::MultiGzDecoder::new(packed).take(max_bytes + 1).read_to_end(&mut bytes);
    read.map_err(|error| Error::invalid(format!("the request body is not valid gzip: {error}")))?;
    if bytes.len() as u64 > max_bytes { Err(too_large(max_bytes)) } else { Ok(bytes) }
}

/// Whether `Content-Encoding` says gzip. Any other encoding is refused.
pub(super) fn is_gzipped(headers: &HeaderMap) -> Result<bool, Failure> {
    match headers::text(headers, "content-encoding")?.map(str::to_ascii_lowercase).as_deref() {
        None | Some("" | "identity") => Ok(false),
        Some("gzip" | "x-gzip") => Ok(true),
        Some(other) => {
            let error =
                Error::unsupported(format!("the Content-Encoding '{other}' is not supported; use gzip or none"));
            Err(Failure::with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE, error))
        }
    }
}

fn too_large(max_bytes: u64) -> Error {
    let limit = format_bytes(max_bytes as usize);
    Error::new(ErrorKind::TooLarge, format!("the request body is larger than this route's limit of {limit}"))
}
