//! Cuts a scan into chunks that come out the same the next time, but for those in which a row has changed.
//!
//! Rows are dealt into slices of time, so that new rows of all series meet in the last few chunks. Within a slice a
//! chunk ends where a hash of the latest rows says so, not after a count that an insert or a delete would shift.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{BinaryArray, RecordBatch};
use arrow::buffer::OffsetBuffer;
use foldhash::quality::FixedState;
use tickwell_model::{Error, ErrorKind, MemoryBudget, MemoryUse, Reservation, Result};

use super::scan::{Extent, Scan};
use crate::pool::Submit;

const SLICES: u64 = 16;
const SMALLEST_CHUNK_BYTES: u64 = 2 << 10;
const LARGEST_CHUNK_BYTES: u64 = 512 << 10;
/// A chunk ends at this many times its usual size, whatever its rows.
const LONGEST_CHUNK: u64 = 4;
/// A table is cut anew once it has this many times the slices, or the chunks, that it should have.
const OUTGROWN: u64 = 8;
const MAX_WAITING_BYTES: usize = 64 << 20;
/// What a row costs beside its bytes.
const ROW_BYTES: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Grain {
    /// A slice is the times that agree but for this many low bits.
    time_bits: u32,
    /// The usual size of a chunk, a power of two.
    chunk_bytes: u64,
}

impl Grain {
    pub(super) fn of(extent: &Extent) -> Self {
        let chunk_bytes = (extent.rows / 2).clamp(SMALLEST_CHUNK_BYTES, LARGEST_CHUNK_BYTES).next_power_of_two();
        Self { time_bits: (extent.span / SLICES).checked_ilog2().map_or(0, |bits| bits + 1), chunk_bytes }
    }

    pub(super) fn suits(&self, extent: &Extent) -> bool {
        extent.span >> self.time_bits <= SLICES * OUTGROWN
            && Self::of(extent).chunk_bytes <= self.chunk_bytes * OUTGROWN
    }
}

/// Rows in Arrow's row format, in which equal values have equal bytes however they were stored.
#[derive(Default)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    lengths: Vec<usize>,
}

impl Chunk {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn extend(&mut self, rows: &BinaryArray, start: usize, end: usize) {
        let offsets = &rows.value_offsets()[start..=end];
        self.bytes.extend_from_slice(&rows.value_data()[offsets[0] as usize..offsets[end - start] as usize]);
        self.lengths.extend(offsets.windows(2).map(|row| (row[1] - row[0]) as usize));
    }

    fn size(&self) -> usize {
        self.bytes.len() + self.lengths.len() * ROW_BYTES
    }

    pub fn into_batch(self, scan: &Scan) -> Result<RecordBatch> {
        if i32::try_from(self.bytes.len()).is_err() {
            return Err(Error::new(ErrorKind::TooLarge, "a row is too large to be mapped"));
        }
        let rows = BinaryArray::try_new(OffsetBuffer::from_lengths(self.lengths), self.bytes.into(), None)?;
        let columns = scan.converter.convert_rows(&scan.converter.from_binary(rows))?;
        Ok(RecordBatch::try_new(Arc::clone(&scan.schema), columns)?)
    }
}

#[derive(Default)]
struct Slice {
    chunk: Chunk,
    /// Each row's hash is shifted out by those of the next 64.
    recent: u64,
}

pub(super) struct Cutter<'a> {
    scan: &'a Scan,
    grain: Grain,
    slices: BTreeMap<i64, Slice>,
    oldest: i64,
    held: Reservation,
    max_waiting: usize,
}

impl<'a> Cutter<'a> {
    pub fn new(scan: &'a Scan, grain: Grain, memory: &Arc<MemoryBudget>) -> Self {
        let max_waiting = MAX_WAITING_BYTES.min(memory.ceiling(MemoryUse::Queries) / 8);
        let held = memory.reserve(MemoryUse::Queries);
        Self { scan, grain, slices: BTreeMap::new(), oldest: i64::MAX, held, max_waiting }
    }

    pub fn add(&mut self, batch: &RecordBatch, submit: Submit<Chunk>) -> Result<()> {
        let rows = self.scan.converter.convert_columns(&batch.columns()[..self.scan.schema.fields().len()])?;
        let (rows, Grain { time_bits, chunk_bytes }) = (rows.try_into_binary()?, self.grain);
        let times = self.scan.times(batch)?.unwrap_or_else(|| vec![0; batch.num_rows()].into());
        self.oldest = times.iter().copied().fold(self.oldest, i64::min);
        let (hasher, mut row) = (FixedState::default(), 0);
        while let Some(number) = times.get(row).map(|time| time >> time_bits) {
            let Slice { chunk, recent } = self.slices.entry(number).or_default();
            let (first, mut size, mut is_end) = (row, chunk.size() as u64, false);
            while !is_end && let Some(time) = times.get(row).filter(|time| *time >> time_bits == number) {
                let row_size = (rows.value(row).len() + ROW_BYTES) as u64;
                *recent = (*recent << 1).wrapping_add(hasher.hash_one((rows.value(row), time)));
                (row, size) = (row + 1, size + row_size);
                // A row ends its chunk with a chance that grows with its size.
                let draw = *recent >> (u64::BITS - chunk_bytes.ilog2());
                is_end = (draw < row_size && size >= chunk_bytes / 8) || size >= chunk_bytes * LONGEST_CHUNK;
            }
            chunk.extend(&rows, first, row);
            if is_end {
                submit(std::mem::take(chunk))?;
            }
        }
        self.make_room(submit)
    }

    fn make_room(&mut self, submit: Submit<Chunk>) -> Result<()> {
        let mut waiting: usize = self.slices.values().map(|slice| slice.chunk.size()).sum();
        while waiting > self.max_waiting
            && let Some(largest) = self.slices.values_mut().max_by_key(|slice| slice.chunk.size())
        {
            waiting -= largest.chunk.size();
            submit(std::mem::take(&mut largest.chunk))?;
        }
        self.held.resize(waiting);
        Ok(())
    }

    pub fn finish(&mut self, submit: Submit<Chunk>) -> Result<()> {
        let chunks = std::mem::take(&mut self.slices).into_values().map(|slice| slice.chunk);
        chunks.filter(|chunk| chunk.size() > 0).try_for_each(submit)
    }

    pub fn oldest(&self) -> i64 {
        self.oldest
    }
}
