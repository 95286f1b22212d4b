//! Request bodies, bounded in size and in silence.

use std::io::{Read, Write};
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

/// The body's chunks, unpacked as they come. `max_bytes` holds both before and after.
pub(super) fn unpacked(body: Body, gzipped: bool, max_bytes: u64) -> Result<Chunks> {
    let chunks = chunks(body, max_bytes)?;
    if !gzipped {
        return Ok(chunks);
    }
    let start = (chunks, Bytes::new(), flate2::write::MultiGzDecoder::new(Vec::new()), 0);
    let unpacked = stream::try_unfold(Some(start), move |state| async move {
        let Some((mut chunks, mut packed, mut decoder, sent)) = state else { return Ok(None) };
        while packed.is_empty() {
            let Some(next) = chunks.try_next().await? else {
                return Ok(Some((decoder.finish().map_err(not_gzip)?.into(), None)));
            };
            packed = next;
        }
        // One call unpacks no more than the decoder's buffer holds, however tightly that is packed.
        let taken = decoder.write(&packed).map_err(not_gzip)?;
        let chunk = Bytes::from(std::mem::take(decoder.get_mut()));
        let sent = sent + chunk.len() as u64;
        if sent > max_bytes {
            return Err(too_large(max_bytes));
        }
        tokio::task::coop::consume_budget().await;
        Ok(Some((chunk, Some((chunks, packed.split_off(taken), decoder, sent)))))
    });
    Ok(unpacked.boxed())
}

/// The whole body. `max_bytes` holds both before and after it is unpacked.
pub(super) async fn bytes(body: Body, gzipped: bool, max_bytes: usize) -> Result<Vec<u8>> {
    let mut chunks = chunks(body, max_bytes as u64)?;
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.try_next().await? {
        bytes.extend_from_slice(&chunk);
    }
    if gzipped { tokio::task::block_in_place(|| gunzip(&bytes, max_bytes as u64)) } else { Ok(bytes) }
}

pub(super) async fn text(body: Body, gzipped: bool, max_bytes: usize) -> Result<String> {
    String::from_utf8(bytes(body, gzipped, max_bytes).await?).map_err(|error| {
        Error::invalid(format!("the request body is not UTF-8 from byte {}", error.utf8_error().valid_up_to()))
    })
}

pub(crate) fn gunzip(packed: &[u8], max_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = flate2::read::MultiGzDecoder::new(packed).take(max_bytes + 1).read_to_end(&mut bytes);
    read.map_err(not_gzip)?;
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

fn not_gzip(error: std::io::Error) -> Error {
    Error::invalid(format!("the request body is not valid gzip: {error}"))
}

fn too_large(max_bytes: u64) -> Error {
    let limit = format_bytes(max_bytes as usize);
    Error::new(ErrorKind::TooLarge, format!("the request body is larger than this route's limit of {limit}"))
}
