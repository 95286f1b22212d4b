//! Adds window functions to a series' chunks, holding only the rows that frames still reach.

use std::ops::Range;

use arrow::array::Array;
use arrow::compute::concat;
use datafusion::common::Result as DfResult;
use datafusion::execution::memory_pool::MemoryReservation;

use super::BoundCall;
use super::sliding::Carry;
use crate::timeseries::flow::Chunks;
use crate::tuned::{Chunk, Env, Piece};

/// Short chunks are gathered up to this, so that the work of a round is spread over many rows.
const ROUND_ROWS: usize = 8192;
/// What a call needs for each row while it is evaluated: a frame, a count, a suffix and a result.
const CALL_ROW_BYTES: usize = 40;

pub(crate) struct Windows {
    input: Box<dyn Chunks>,
    calls: Vec<BoundCall>,
    memory: MemoryReservation,
    series: Progress,
}

#[derive(Default)]
struct Progress {
    /// Rows that later frames reach back to, and then rows whose frames are not yet complete.
    held: Option<Chunk>,
    /// How many rows of `held` have been given.
    given: usize,
    /// How many rows of the series have been given.
    done: u64,
    carries: Vec<Carry>,
    ended: bool,
}

impl Windows {
    pub(crate) fn new(input: Box<dyn Chunks>, calls: Vec<BoundCall>, env: &Env) -> Self {
        Self { input, calls, memory: env.reservation("SeriesWindow"), series: Progress::default() }
    }

    /// The held rows and at least as many new ones, so that no row is copied or folded more than a few times.
    fn gather(&mut self) -> DfResult<Option<Chunk>> {
        let mut parts = Vec::from_iter(self.series.held.take());
        let mut rows = parts.first().map_or(0, |held| held.rows);
        let wanted = rows + rows.max(ROUND_ROWS);
        while rows < wanted && !self.series.ended {
            let chunk = self.input.next_chunk()?;
            self.series.ended = chunk.is_none();
            rows += chunk.as_ref().map_or(0, |chunk| chunk.rows);
            parts.extend(chunk);
        }
        if parts.len() <= 1 {
            return Ok(parts.pop());
        }
        // Only a wide frame makes a round long enough to be worth counting.
        if rows > 8 * ROUND_ROWS {
            let columns = parts.iter().flat_map(|part| &part.columns);
            let bytes = columns.map(|column| column.to_data().get_slice_memory_size()).sum::<Result<usize, _>>()?;
            self.memory.try_resize(2 * bytes + rows * self.calls.len() * CALL_ROW_BYTES)?;
        }
        let whole =
            |at: usize| concat(&parts.iter().map(|part| part.columns[at].as_ref()).collect::<Vec<&dyn Array>>());
        let columns = (0..parts[0].columns.len()).map(whole).collect::<Result<_, _>>()?;
        let times = parts.iter().map(|part| part.times.as_ref()).collect::<Vec<_>>().concat();
        Ok(Some(Chunk { columns, times: times.into(), rows }))
    }

    /// Evaluates the rows of `held` whose frames are complete, and keeps what the others need.
    fn round(&mut self, held: Chunk) -> DfResult<Option<Chunk>> {
        let Progress { given, done, ended, .. } = self.series;
        let frames: Vec<_> = self.calls.iter().map(|call| call.frame.ranges(given, held.rows, &held.times)).collect();
        // A frame that reaches the last row at hand may go on in the next chunk.
        let complete = |frames: &Vec<Range<usize>>| frames.partition_point(|frame| frame.end < held.rows);
        let waiting = held.rows - given;
        let ready = if ended { waiting } else { frames.iter().map(complete).fold(waiting - 1, usize::min) };
        let reach = |(call, frames): (&BoundCall, &Vec<Range<usize>>)| match call.frame.from {
            Some(_) => frames[ready].start,
            None => frames[ready].end,
        };
        let dropped = if ended { 0 } else { self.calls.iter().zip(&frames).map(reach).fold(given + ready, usize::min) };
        if ready == 0 {
            self.series.held = Some(held);
            return Ok(None);
        }
        let mut output = slice(&held, given..given + ready);
        for ((call, frames), carry) in self.calls.iter().zip(&frames).zip(&mut self.series.carries) {
            output.columns.push(call.evaluate(&held, &frames[..ready], (done, dropped), carry)?);
        }
        self.series.held = (!ended).then(|| slice(&held, dropped..held.rows));
        (self.series.given, self.series.done) = (given + ready - dropped, done + ready as u64);
        Ok(Some(output))
    }
}

fn slice(chunk: &Chunk, rows: Range<usize>) -> Chunk {
    let columns = chunk.columns.iter().map(|column| column.slice(rows.start, rows.len())).collect();
    let times = if chunk.times.is_empty() { chunk.times.clone() } else { chunk.times.slice(rows.start, rows.len()) };
    Chunk { columns, times, rows: rows.len() }
}

impl Chunks for Windows {
    fn seek(&mut self, piece: Piece) -> DfResult<()> {
        self.series = Progress { carries: vec![Carry::default(); self.calls.len()], ..Progress::default() };
        self.memory.free();
        self.input.seek(piece)
    }

    fn next_chunk(&mut self) -> DfResult<Option<Chunk>> {
        while let Some(held) = self.gather()? {
            if let Some(output) = self.round(held)? {
                return Ok(Some(output));
            }
        }
        Ok(None)
    }
}
