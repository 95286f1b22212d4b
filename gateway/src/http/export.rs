//! Rows as a reply's body. The status line waits for the first MiB, so most failures still get a proper error. A later
//! one breaks the body off before its last chunk, which every HTTP client reports.

use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures::stream::BoxStream;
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

pub(super) async fn respond(
    shared: &Shared,
    format: OutputFormat,
    schema: SchemaRef,
    batches: BatchStream,
    warnings: Vec<String>,
) -> Result<Response> {
    let content_type = format.content_type();
    let batches = batches.map_ok(|batch| stream::iter(slices(batch))).try_flatten().boxed();
    let mut export = Export { exporter: Some(Exporter::new(format, schema)?), batches, warnings };
    let first = export.next_chunk(HELD_BACK_BYTES).await?.unwrap_or_default();
    let body = if export.exporter.is_none() {
        Body::from(first)
    } else {
        let rest = stream::try_unfold(export, |mut export| async move {
            Ok(export.next_chunk(CHUNK_BYTES).await?.map(|chunk| (chunk, export)))
        });
        let rest = relay(shared, rest);
        let rest = if format == OutputFormat::Arrow { with_cause(rest) } else { rest };
        Body::from_stream(stream::iter([Ok(first)]).chain(rest))
    };
    Ok(([(CONTENT_TYPE, content_type)], body).into_response())
}

/// Text formats get no such ending: a reader could take it for a row.
fn with_cause(chunks: BoxStream<'static, Result<Vec<u8>>>) -> BoxStream<'static, Result<Vec<u8>>> {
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

fn slices(batch: RecordBatch) -> impl Iterator<Item = Result<RecordBatch>> {
    let rows = batch.num_rows();
    (0..rows).step_by(SLICE_ROWS).map(move |start| Ok(batch.slice(start, SLICE_ROWS.min(rows - start))))
}

struct Export {
    /// `None` once the last bytes are out.
    exporter: Option<Exporter>,
    batches: BatchStream,
    warnings: Vec<String>,
}

impl Export {
    /// At least `min_bytes`, unless the result ends first.
    async fn next_chunk(&mut self, min_bytes: usize) -> Result<Option<Vec<u8>>> {
        let Some(mut exporter) = self.exporter.take() else { return Ok(None) };
        let mut chunk = Vec::new();
        while chunk.len() < min_bytes {
            let Some(batch) = self.batches.try_next().await? else {
                append(&mut chunk, exporter.finish(&self.warnings)?);
                return Ok(Some(chunk));
            };
            append(&mut chunk, exporter.write(&batch)?);
            if batch.num_rows() == SLICE_ROWS {
                tokio::task::yield_now().await;
            }
        }
        self.exporter = Some(exporter);
        Ok(Some(chunk))
    }
}

fn append(chunk: &mut Vec<u8>, mut bytes: Vec<u8>) {
    if chunk.is_empty() { *chunk = bytes } else { chunk.append(&mut bytes) }
}
