//! Stores a body of any length in bounded memory.
//!
//! ```text
//! chunks -> pieces of whole lines -> parsed on all cores -> a portion -> stored, while the next portion is parsed
//! ```

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future, stream};
use tickwell_formats::{LinePiece, LineSplitter, Points, Timing};
use tickwell_model::{MemoryBudget, MemoryUse, Reservation, Result};
use tickwell_runtime::{Node, PointsWritten, Session, WritePoints};

use crate::call::panicked;
use crate::http::body::Chunks;

const MIB: usize = 1 << 20;
/// Fewer bytes are parsed sooner than they are handed to another thread.
const INLINE_BYTES: usize = 64 << 10;

pub(super) struct Load<'a> {
    pub node: &'a Node,
    pub session: Session,
    pub time_column: &'static str,
    pub key: Option<String>,
}

/// The rows of a piece.
struct Parsed {
    points: Points,
    text_bytes: usize,
    memory: Reservation,
}

impl Load<'_> {
    pub async fn run(&self, chunks: Chunks, timing: Timing) -> Result<PointsWritten> {
        let memory = Arc::clone(self.node.memory());
        let portion_bytes = (memory.limit() / 32).clamp(MIB, 64 * MIB);
        let cores = tokio::runtime::Handle::current().metrics().num_workers();
        let at_once = cores.min(memory.limit() / (256 * MIB)).max(1);
        let parsing = pieces(chunks, &memory).map_ok(move |piece| parse(piece, timing, Arc::clone(&memory)));
        let mut parsed = parsing.try_buffered(at_once).fuse().boxed();

        let (mut written, mut start) = (PointsWritten::default(), 0);
        let mut portion = gather(&mut parsed, portion_bytes).await?;
        while !portion.is_empty() {
            let end = start + portion.iter().map(|parsed| parsed.text_bytes).sum::<usize>();
            // Nodes with other limits cut other portions, and none of those may pass for this one.
            let idempotency_key = self.key.as_ref().map(|key| format!("{key}#{start}-{end}"));
            let parts = portion.into_iter().map(|parsed| parsed.points).collect();
            let request = WritePoints { idempotency_key, ..WritePoints::new(self.time_column, parts) };
            let storing = self.node.write_points(&self.session, request);
            let (stored, next) = future::join(storing, gather(&mut parsed, portion_bytes)).await;
            let next = stored.map(|stored| written.merge(stored)).and(next);
            portion = next.map_err(|error| match written.stored {
                0 => error,
                rows => error.context(format_args!("after {rows} rows were stored")),
            })?;
            start = end;
        }
        Ok(written)
    }
}

async fn gather(parsed: &mut BoxStream<'static, Result<Parsed>>, portion_bytes: usize) -> Result<Vec<Parsed>> {
    let (mut portion, mut bytes) = (Vec::new(), 0);
    while bytes < portion_bytes
        && let Some(next) = parsed.try_next().await?
    {
        bytes += next.memory.bytes();
        portion.push(next);
    }
    Ok(portion)
}

/// The larger a piece, the fewer of its lines bring a series that is new to it.
fn pieces(chunks: Chunks, memory: &Arc<MemoryBudget>) -> BoxStream<'static, Result<LinePiece>> {
    let splitter = LineSplitter::new((memory.limit() / 512).clamp(MIB / 4, 8 * MIB));
    let start = (chunks, splitter, memory.reserve(MemoryUse::Writes), false);
    let pieces = stream::try_unfold(start, |(mut chunks, mut splitter, mut memory, mut has_ended)| async move {
        loop {
            let piece = splitter.next_piece(has_ended)?;
            match splitter.bytes().checked_sub(memory.bytes()) {
                Some(more) if more > 0 => memory.try_grow(more)?,
                _ => memory.resize(splitter.bytes()),
            }
            if piece.is_some() || has_ended {
                return Ok(piece.map(|piece| (piece, (chunks, splitter, memory, has_ended))));
            }
            match chunks.try_next().await? {
                Some(chunk) => splitter.push(&chunk),
                None => has_ended = true,
            }
        }
    });
    pieces.boxed()
}

async fn parse(piece: LinePiece, timing: Timing, budget: Arc<MemoryBudget>) -> Result<Parsed> {
    let (text_bytes, mut memory) = (piece.bytes(), budget.reserve(MemoryUse::Writes));
    // Rows mostly take less than their text.
    memory.try_grow(2 * text_bytes)?;
    let work = move || {
        let points = piece.parse(timing);
        memory.resize(size_of::<Parsed>() + points.bytes());
        Parsed { points, text_bytes, memory }
    };
    if text_bytes < INLINE_BYTES { Ok(work()) } else { tokio::task::spawn_blocking(work).await.map_err(|_| panicked()) }
}
