//! A reader's decoded blocks. It keeps the last one of each segment, since the next series usually lies in it too.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::UInt64Type;
use tickwell_model::{ColumnId, Result, TimeRange};

use super::SeriesSet;
use super::layout::{Piece, RowKey};
use crate::batch::time_values;
use crate::file::Caching;
use crate::manifest::Kind;
use crate::segment::Segment;

pub(super) struct Block {
    /// Its rows' numbers in their segment.
    pub rows: Range<usize>,
    pub columns: Vec<ArrayRef>,
    pub times: ScalarBuffer<i64>,
    /// `__seq` and `__ord`, which only a merge needs.
    pub versions: Option<[ScalarBuffer<u64>; 2]>,
}

impl Block {
    /// For a block loaded with its versions. `at` counts from the block's first row.
    pub fn key(&self, at: usize) -> RowKey {
        self.versions.as_ref().map_or((self.times[at], 0, 0), |[seqs, ords]| (self.times[at], seqs[at], ords[at]))
    }

    /// The part of `rows` that is in this block, counted from the block's first row.
    pub fn part_of(&self, rows: &Range<usize>) -> Range<usize> {
        rows.start - self.rows.start..rows.end.min(self.rows.end) - self.rows.start
    }
}

/// Given a block's least and greatest value of a column, and then a NULL if it may have one, whether any of its values
/// may be wanted.
pub type BlockTest = Arc<dyn Fn(&dyn Array) -> bool + Send + Sync>;

#[derive(Clone, Default)]
struct Held {
    /// The rows of the block that was last tested, and whether it can be skipped.
    tested: (Range<usize>, bool),
    block: Option<Arc<Block>>,
    bytes: usize,
    /// The times of the block that was last searched.
    searched: Option<(usize, ScalarBuffer<i64>)>,
}

pub(super) struct Blocks {
    pub set: Arc<SeriesSet>,
    pub columns: Vec<ColumnId>,
    pub tests: Vec<(ColumnId, BlockTest)>,
    want_times: bool,
    caching: Caching,
    held: Vec<Held>,
    held_bytes: usize,
}

impl Blocks {
    pub fn new(set: &Arc<SeriesSet>, columns: &[ColumnId], want_times: bool, caching: Caching) -> Self {
        let held = vec![Held::default(); set.segments.len()];
        Self {
            set: Arc::clone(set),
            columns: columns.to_vec(),
            tests: Vec::new(),
            want_times,
            caching,
            held,
            held_bytes: 0,
        }
    }

    /// The end of the block that holds a row, if its statistics show that none of its rows is wanted.
    pub fn skippable_until(&mut self, segment: usize, row: usize) -> Option<usize> {
        let (tested, segment) = (&mut self.held[segment].tested, &self.set.segments[segment]);
        let Segment::File(_, footer) = segment else { return None };
        if !self.tests.is_empty() && !tested.0.contains(&row) {
            let block = segment.block_of(row);
            let fails = |(id, test): &(ColumnId, BlockTest)| {
                footer.extremes(block, *id).is_some_and(|extremes| !test(&extremes))
            };
            *tested = (segment.block_rows(block), self.tests.iter().any(fails));
        }
        tested.1.then_some(tested.0.end)
    }

    /// The block that holds a row; with its times and versions if it is for a merge.
    pub fn load(&mut self, segment: usize, row: usize, for_merge: bool) -> Result<Arc<Block>> {
        let usable = |block: &&Arc<Block>| block.rows.contains(&row) && (block.versions.is_some() || !for_merge);
        if let Some(block) = self.held[segment].block.as_ref().filter(usable) {
            return Ok(Arc::clone(block));
        }
        let block = Arc::new(self.read(segment, row, for_merge)?);
        let bytes =
            block.columns.iter().map(|array| array.get_buffer_memory_size()).sum::<usize>() + block.times.len() * 8;
        self.held_bytes = self.held_bytes + bytes - self.held[segment].bytes;
        // A compaction has chosen its inputs to fit, and has no cache to fall back on.
        if self.held_bytes > self.set.context.thresholds.reader_bytes && self.caching == Caching::Keep {
            self.held.fill(Held::default());
            self.held_bytes = bytes;
        }
        (self.held[segment].block, self.held[segment].bytes) = (Some(Arc::clone(&block)), bytes);
        Ok(block)
    }

    /// Notes that a segment was read up to `row`. A compaction reads each once, and may read hundreds in turn.
    pub fn reached(&mut self, segment: usize, row: usize) {
        if self.caching == Caching::Bypass && row as u64 == self.set.segments[segment].summary().rows {
            self.held_bytes -= std::mem::take(&mut self.held[segment]).bytes;
        }
    }

    fn read(&self, segment: usize, row: usize, for_merge: bool) -> Result<Block> {
        let (schema, segment) = (&self.set.schema, &self.set.segments[segment]);
        let block = segment.block_of(row);
        let rows = segment.block_rows(block);
        // Tombstones have nothing but their keys.
        let mut ids =
            if segment.summary().kind == Kind::Rows || !for_merge { self.columns.clone() } else { Vec::new() };
        let visible = ids.len();
        let mut place = |id: ColumnId| {
            ids.iter().position(|known| *known == id).unwrap_or_else(|| {
                ids.push(id);
                ids.len() - 1
            })
        };
        let want_times = self.want_times || for_merge;
        let time = schema.time_column().filter(|_| want_times).map(|column| place(column.id));
        let versions = for_merge.then(|| [place(ColumnId::SEQ), place(ColumnId::ORD)]);
        let mut columns = segment.read(schema, block, &ids, self.caching)?;
        let times = match time {
            Some(place) => time_values(&columns[place]),
            None => vec![0; if want_times { rows.len() } else { 0 }].into(),
        };
        let versions =
            versions.map(|places| places.map(|place| columns[place].as_primitive::<UInt64Type>().values().clone()));
        columns.truncate(visible);
        Ok(Block { rows, columns, times, versions })
    }

    /// The rows of a piece that lie in `range`, which overlaps it.
    pub fn narrow(&mut self, piece: &Piece, range: TimeRange) -> Result<Range<usize>> {
        let mut rows = piece.rows();
        let start = if piece.time.min < range.min { self.first_from(piece, range.min)? } else { rows.start };
        if piece.time.max > range.max {
            rows.end = self.first_from(piece, range.max + 1)?;
        }
        Ok(start..rows.end)
    }

    /// The piece's first row at or after `time`.
    fn first_from(&mut self, piece: &Piece, time: i64) -> Result<usize> {
        let (segment, rows) = (&self.set.segments[piece.segment as usize], piece.rows());
        let block = segment.block_where(&rows, |first| first < time);
        let searched = &mut self.held[piece.segment as usize].searched;
        let times = match searched.take().filter(|(held, _)| *held == block) {
            Some((_, times)) => times,
            None => {
                let ids: Vec<ColumnId> = self.set.schema.time_column().map(|column| column.id).into_iter().collect();
                // A table without a time column has the one time 0, so its pieces are never cut.
                time_values(&segment.read(&self.set.schema, block, &ids, self.caching)?[0])
            }
        };
        let in_block = segment.block_rows(block);
        let (start, end) = (rows.start.max(in_block.start), rows.end.min(in_block.end));
        let found = start + count_before(&times[start - in_block.start..end - in_block.start], time);
        *searched = Some((block, times));
        Ok(found)
    }
}

/// How many of the sorted `times` are before `time`. Series mostly tick evenly, so interpolation lands within a cache
/// line or two of the answer, where a binary search would miss the cache a dozen times.
fn count_before(times: &[i64], time: i64) -> usize {
    const NEAR: usize = 4;
    let (first, last) = (times[0], times[times.len() - 1]);
    if time <= first || time > last {
        return if time <= first { 0 } else { times.len() };
    }
    let guess = (time.abs_diff(first) as f64 / last.abs_diff(first) as f64 * (times.len() - 1) as f64) as usize;
    let (low, high) = (guess.saturating_sub(NEAR), (guess + NEAR).min(times.len() - 1));
    let within = match (times[low] < time, times[high] < time) {
        (false, _) => 0..low,
        (true, false) => low..high,
        (true, true) => high..times.len(),
    };
    within.start + times[within].partition_point(|earlier| *earlier < time)
}
