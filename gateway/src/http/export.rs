//! Rows as a reply's body. The status line waits for the first MiB, so most failures still get a proper error. A later
//! one breaks the body off before its last chunk, which every HTTP client reports.

use std::convert::identity;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures::stream::{BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt, stream};
use tickwell_formats::{Exporter, OutputFormat};
use tickwell_model::Result;
use tickwell_runtime::BatchStream;

use crate::Shared;
use crate::relay::relay;

/// In an Arrow stream, this stands where the next message would and is followed by the cause of a failure, in UTF-8. It
/// is a message of impossible length, so no reader takes it for data.
pub const ARROW_FAILURE_MARK: [u8; 8] = [0xFF; 8];
/// A connection drops what it has not yet written when its body fails.
const LAST_WORDS_TIME: Duration = Duration::from_millis(250);
const HELD_BACK_BYTES: usize = 1 << 20;
const CHUNK_BYTES: usize = 128 << 10;
/// Text is several times the size of its rows and slow to make, so a large batch is written in parts.
const SLICE_ROWS: usize = 8192;

/// A reply's bytes, in pieces of any size.
pub(super) type Pieces = BoxStream<'static, Result<Vec<u8>>>;

pub(super) async fn respond(
    shared: &Shared,
    format: OutputFormat,
    schema: SchemaRef,
    batches: BatchStream,
    warnings: Vec<String>,
) -> Result<Response> {
    let unfinished = Some((Exporter::new(format, schema)?, slices(batches), warnings));
    let pieces = stream::try_unfold(unfinished, |unfinished| async move {
        let Some((mut exporter, mut batches, warnings)) = unfinished else { return Ok(None) };
        Ok(Some(match batches.try_next().await? {
            Some(batch) => (exporter.write(&batch)?, Some((exporter, batches, warnings))),
            None => (exporter.finish(&warnings)?, None),
        }))
    });
    let ending = if format == OutputFormat::Arrow { with_cause } else { identity };
    Ok(([(CONTENT_TYPE, format.content_type())], body_ending(shared, pieces.boxed(), ending).await?).into_response())
}

/// For another system's shape of reply.
pub(super) async fn body(shared: &Shared, pieces: Pieces) -> Result<Body> {
    body_ending(shared, pieces, identity).await
}

async fn body_ending(shared: &Shared, pieces: Pieces, ending: fn(Pieces) -> Pieces) -> Result<Body> {
    let mut pieces = pieces.fuse();
    let first = next_chunk(&mut pieces, HELD_BACK_BYTES).await?;
    if pieces.is_done() {
        return Ok(Body::from(first));
    }
    let rest = stream::try_unfold(pieces, |mut pieces| async move {
        let chunk = next_chunk(&mut pieces, CHUNK_BYTES).await?;
        Ok((!chunk.is_empty()).then_some((chunk, pieces)))
    });
    Ok(Body::from_stream(stream::iter([Ok(first)]).chain(ending(relay(shared, rest)))))
}

/// Text formats get no such ending: a reader could take it for a row.
fn with_cause(chunks: Pieces) -> Pieces {
    let explained = |chunk: Result<Vec<u8>>| match chunk {
        Ok(chunk) => stream::iter([Ok(chunk)]).left_stream(),
        Err(error) => {
            let cause = stream::iter([Ok([&ARROW_FAILURE_MARK, error.message().as_bytes()].concat())]);
            let failure = stream::once(async {
                tokio::time::sleep(LAST_WORDS_TIME).await;
                Err(error)
            });
            cause.chain(failure).right_stream()
        }
    };
    chunks.flat_map(explained).boxed()
}

/// The rows in batches that are neither empty nor large. Other tasks get a turn before each of a large batch's parts.
pub(super) fn slices(batches: BatchStream) -> BatchStream {
    let parts = |batch: RecordBatch| {
        let rows = batch.num_rows();
        let part = move |start| -> Result<_> { Ok(batch.slice(start, SLICE_ROWS.min(rows - start))) };
        stream::iter((0..rows).step_by(SLICE_ROWS).map(part))
    };
    let paced = |part: RecordBatch| async move {
        if part.num_rows() == SLICE_ROWS {
            tokio::task::yield_now().await;
        }
        Ok(part)
    };
    batches.map_ok(parts).try_flatten().and_then(paced).boxed()
}

/// At least `min_bytes`, unless the pieces end first.
async fn next_chunk(pieces: &mut Fuse<Pieces>, min_bytes: usize) -> Result<Vec<u8>> {
    let mut chunk = Vec::new();
    while chunk.len() < min_bytes
        && let Some(mut piece) = pieces.try_next().await?
    {
        if chunk.is_empty() { chunk = piece } else { chunk.append(&mut piece) }
    }
    Ok(chunk)
}
