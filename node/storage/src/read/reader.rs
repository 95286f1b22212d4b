//! Walks one series. Pieces that overlap no other are handed out as they lie; only the rest are merged.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use tickwell_model::{ColumnId, Result, TimeRange};

use super::SeriesSet;
use super::blocks::{Block, BlockTest, Blocks};
use super::layout::Piece;
use super::merge::Merge;
use crate::file::Caching;
use crate::manifest::Kind;
use crate::segment::Segment;

const MAX_RUN_ROWS: usize = 32_768;

/// Some rows of one series, in time order. The arrays are whole blocks, of which only `rows` belong to the run.
pub struct Run<'a> {
    pub columns: &'a [ArrayRef],
    /// Indexed like `columns`; empty unless the reader was asked for times.
    pub times: &'a [i64],
    /// Never empty, and at most 32,768 long.
    pub rows: Range<usize>,
}

/// A block, and rows counted from its first.
pub(super) type Slice = (Arc<Block>, Range<usize>);

enum State {
    Idle,
    Copying { segment: usize, rows: Range<usize> },
    Merging(Box<Merge>),
}

pub struct Reader {
    blocks: Blocks,
    /// Whether duplicates and tombstones are handed out too. Only for a set of one segment.
    verbatim: bool,
    range: TimeRange,
    upcoming: VecDeque<Piece>,
    state: State,
    /// Reading backwards: the series, and the times that have not been read.
    unread: Option<(usize, TimeRange)>,
    /// Slices that are ready, the next one last.
    ready: Vec<Slice>,
    current: Option<Arc<Block>>,
}

impl Reader {
    pub(crate) fn new(set: &Arc<SeriesSet>, columns: &[ColumnId], times: bool, caching: Caching) -> Self {
        Self {
            blocks: Blocks::new(set, columns, times, caching),
            verbatim: false,
            range: TimeRange::EMPTY,
            upcoming: VecDeque::new(),
            state: State::Idle,
            unread: None,
            ready: Vec::new(),
            current: None,
        }
    }

    pub(crate) fn verbatim(self) -> Self {
        Self { verbatim: true, ..self }
    }

    /// Lets the reader leave out blocks that fail `test`, for a caller that filters the rows anyway. Blocks that must be
    /// merged are still read: a row that fails the filter may hide an older one that passes.
    pub fn skip_blocks(&mut self, column: ColumnId, test: BlockTest) {
        self.blocks.tests.push((column, test));
    }

    /// Starts on a series' rows within `time`.
    pub fn seek(&mut self, series: usize, time: TimeRange) -> Result<()> {
        self.unread = None;
        self.ready.clear();
        self.start(series, time.intersect(self.blocks.set.range));
        Ok(())
    }

    /// Like [`Self::seek`], but runs come last first. The rows of each still ascend.
    pub fn seek_back(&mut self, series: usize, time: TimeRange) -> Result<()> {
        self.seek(series, TimeRange::EMPTY)?;
        self.unread = Some((series, time.intersect(self.blocks.set.range)));
        Ok(())
    }

    pub fn next_run(&mut self) -> Result<Option<Run<'_>>> {
        while self.ready.is_empty() && self.unread.is_some() {
            self.step_back()?;
        }
        let Some((block, rows)) = self.ready.pop().map_or_else(|| self.advance(), |slice| Ok(Some(slice)))? else {
            return Ok(None);
        };
        let block = self.current.insert(block);
        Ok(Some(Run { columns: &block.columns, times: &block.times, rows }))
    }

    fn start(&mut self, series: usize, range: TimeRange) {
        (self.range, self.state) = (range, State::Idle);
        self.upcoming.clear();
        self.upcoming.extend(self.blocks.set.layout.pieces(series).iter().filter(|piece| piece.time.overlaps(range)));
    }

    fn advance(&mut self) -> Result<Option<Slice>> {
        loop {
            match &mut self.state {
                State::Copying { segment, rows } if rows.start < rows.end => {
                    if let Some(end) = self.blocks.skippable_until(*segment, rows.start) {
                        rows.start = end;
                        continue;
                    }
                    let block = self.blocks.load(*segment, rows.start, false)?;
                    let part = block.part_of(&(rows.start..rows.end.min(rows.start + MAX_RUN_ROWS)));
                    rows.start += part.len();
                    self.blocks.reached(*segment, rows.start);
                    return Ok(Some((block, part)));
                }
                State::Merging(merge) => {
                    if let Some(slice) = merge.next(&mut self.blocks, MAX_RUN_ROWS)? {
                        return Ok(Some(slice));
                    }
                }
                State::Copying { .. } | State::Idle => {}
            }
            let Some(first) = self.upcoming.pop_front() else {
                self.state = State::Idle;
                return Ok(None);
            };
            self.state = self.begin(first)?;
        }
    }

    /// Takes `first` and the pieces that overlap it, directly or through others.
    fn begin(&mut self, first: Piece) -> Result<State> {
        let (segments, policy) = (&self.blocks.set.segments, self.blocks.set.schema.options().duplicates);
        let (mut upper, mut others) = (first.upper(segments, policy), 0);
        while let Some(next) = self.upcoming.get(others).filter(|next| next.lower(segments, policy) <= upper) {
            upper = upper.max(next.upper(segments, policy));
            others += 1;
        }
        if self.verbatim || (others == 0 && first.kind == Kind::Rows && !first.unmerged) {
            return Ok(State::Copying {
                segment: first.segment as usize,
                rows: self.blocks.narrow(&first, self.range)?,
            });
        }
        let pieces = std::iter::once(first).chain(self.upcoming.drain(..others)).collect();
        Ok(State::Merging(Box::new(Merge::new(pieces, self.range, policy, self.blocks.columns.len()))))
    }

    /// Reads forwards through the latest stretch of time in which no piece crosses from one block to another.
    fn step_back(&mut self) -> Result<()> {
        let Some((series, unread)) = self.unread.take() else { return Ok(()) };
        let set = &self.blocks.set;
        let last_block_time = |piece: &Piece| match &set.segments[piece.segment as usize] {
            segment @ Segment::File(_, footer) => {
                let block = segment.block_where(&piece.rows(), |first| first <= unread.max);
                if footer.block_offsets[block] > piece.rows().start {
                    footer.index.block_times[block]
                } else {
                    piece.time.min
                }
            }
            Segment::Memory(_) => piece.time.min,
        };
        let Some(cut) = set.row_pieces(series).filter(|piece| piece.time.overlaps(unread)).map(last_block_time).max()
        else {
            return Ok(());
        };
        self.start(series, TimeRange::new(cut.max(unread.min), unread.max));
        while let Some(slice) = self.advance()? {
            self.ready.push(slice);
        }
        self.unread = (cut > unread.min).then(|| (series, TimeRange::new(unread.min, cut - 1)));
        Ok(())
    }
}
