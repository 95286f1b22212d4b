//! Merges the overlapping pieces of one series, applying the table's duplicate policy and its tombstones.
//!
//! Versions are visited in the order (time, `__seq`, `__ord`). In a keyed table a tombstone removes the earlier versions
//! of its time; in a table that keeps every row it carries the very key of the row that it removes, and sorts just
//! before it. Long stretches that nothing interrupts are handed out without a copy, so one late row costs little.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::Array;
use arrow::compute::interleave;
use tickwell_model::{Duplicates, Result, TimeRange};

use super::blocks::{Block, Blocks};
use super::layout::{Piece, RowKey};
use super::reader::Slice;
use crate::manifest::Kind;

/// A shorter stretch is cheaper to copy than to hand out as a run of its own.
const MIN_BORROWED_ROWS: usize = 256;
const OUTPUT_ROWS: usize = 8192;

struct Cursor {
    piece: Piece,
    rows: Range<usize>,
    block: Arc<Block>,
    /// The block's place in [`Output::sources`].
    source: Option<usize>,
}

/// A place in [`Output::sources`], and a row of that block.
type Pick = (usize, usize);

#[derive(Default)]
struct Output {
    sources: Vec<Arc<Block>>,
    rows: Vec<Pick>,
    /// Where each column's values come from. Empty unless fields are merged one by one.
    by_column: Vec<Vec<Pick>>,
}

pub(super) struct Merge {
    policy: Duplicates,
    range: TimeRange,
    /// A piece is opened only when the merge reaches it, so that few blocks are held at once.
    unopened: VecDeque<Piece>,
    cursors: Vec<Option<Cursor>>,
    /// Each cursor's next key, whether that is a row rather than a tombstone, and the cursor.
    heads: BinaryHeap<Reverse<(RowKey, bool, usize)>>,
    /// In a keyed table: the time of the last output row, while later versions may still change it.
    open_time: Option<i64>,
    /// In a table that keeps every row: the key of the last tombstone.
    removed: Option<RowKey>,
    output: Output,
}

impl Merge {
    pub fn new(pieces: VecDeque<Piece>, range: TimeRange, policy: Duplicates, columns: usize) -> Self {
        let by_column = vec![Vec::new(); if policy == Duplicates::LastNonNull { columns } else { 0 }];
        let (cursors, heads, output) = (Vec::new(), BinaryHeap::new(), Output { by_column, ..Output::default() });
        Self { policy, range, unopened: pieces, cursors, heads, open_time: None, removed: None, output }
    }

    pub fn next(&mut self, blocks: &mut Blocks, max_rows: usize) -> Result<Option<Slice>> {
        loop {
            let unopened_from = self.open_reached(blocks)?;
            let Some(Reverse(head @ (key, is_row, place))) = self.heads.pop() else { return self.take_output() };
            self.open_time = self.open_time.filter(|time| *time == key.0);
            let bound = self.heads.peek().map(|Reverse((key, ..))| *key).into_iter().chain(unopened_from).min();
            let Some(mut cursor) = self.cursors[place].take() else { continue };
            let part = cursor.block.part_of(&cursor.rows);
            let undisputed = is_row && !cursor.piece.unmerged && self.open_time.is_none() && self.removed != Some(key);
            let clear = if undisputed { self.count_before(&cursor.block, &part, bound).min(max_rows) } else { 0 };

            let full = self.output.rows.len() >= OUTPUT_ROWS || self.output.sources.len() > 2 * self.heads.len() + 16;
            if self.open_time.is_none() && !self.output.sources.is_empty() && (full || clear >= MIN_BORROWED_ROWS) {
                self.heads.push(Reverse(head));
                cursor.source = None;
                self.cursors[place] = Some(cursor);
                match self.take_output()? {
                    Some(slice) => return Ok(Some(slice)),
                    None => continue,
                }
            }
            let borrowed =
                (clear >= MIN_BORROWED_ROWS).then(|| (Arc::clone(&cursor.block), part.start..part.start + clear));
            match clear {
                0 => self.apply(&mut cursor, part.start, key),
                1..MIN_BORROWED_ROWS => {
                    let source = self.output.source_of(&mut cursor);
                    (part.start..part.start + clear).for_each(|row| self.output.push((source, row)));
                }
                _ => {}
            }
            cursor.rows.start += clear.max(1);
            self.resume(blocks, place, cursor)?;
            if borrowed.is_some() {
                return Ok(borrowed);
            }
        }
    }

    /// Opens the pieces that may hold the next key, and returns where the rest start.
    fn open_reached(&mut self, blocks: &mut Blocks) -> Result<Option<RowKey>> {
        while let Some(&piece) = self.unopened.front() {
            let lower = piece.lower(&blocks.set.segments, self.policy);
            if self.heads.peek().is_some_and(|Reverse((key, ..))| *key < lower) {
                return Ok(Some(lower));
            }
            self.unopened.pop_front();
            let rows = blocks.narrow(&piece, self.range)?;
            if !rows.is_empty() {
                let block = blocks.load(piece.segment as usize, rows.start, true)?;
                self.cursors.push(None);
                self.resume(blocks, self.cursors.len() - 1, Cursor { piece, rows, block, source: None })?;
            }
        }
        Ok(None)
    }

    /// Queues a cursor at its next row, if it has one.
    fn resume(&mut self, blocks: &mut Blocks, place: usize, mut cursor: Cursor) -> Result<()> {
        if cursor.rows.is_empty() {
            blocks.reached(cursor.piece.segment as usize, cursor.rows.end);
            return Ok(());
        }
        if cursor.rows.start == cursor.block.rows.end {
            (cursor.block, cursor.source) =
                (blocks.load(cursor.piece.segment as usize, cursor.rows.start, true)?, None);
        }
        let key = cursor.block.key(cursor.rows.start - cursor.block.rows.start);
        self.heads.push(Reverse((key, cursor.piece.kind == Kind::Rows, place)));
        self.cursors[place] = Some(cursor);
        Ok(())
    }

    /// How many of `rows` come before `bound` and share no key with it. It gallops, since the answer is mostly tiny.
    fn count_before(&self, block: &Block, rows: &Range<usize>, bound: Option<RowKey>) -> usize {
        let Some(bound) = bound else { return rows.len() };
        let bound = if self.policy == Duplicates::All { bound } else { (bound.0, 0, 0) };
        let before = |count: usize| block.key(rows.start + count - 1) < bound;
        let (mut known, mut step) = (0, 1);
        while known + step <= rows.len() && before(known + step) {
            known += step;
            step *= 2;
        }
        while step > 1 {
            step /= 2;
            if known + step <= rows.len() && before(known + step) {
                known += step;
            }
        }
        known
    }

    /// Takes in one version of a key that has, or may have, others.
    fn apply(&mut self, cursor: &mut Cursor, row: usize, key: RowKey) {
        let output = &mut self.output;
        match (self.policy, cursor.piece.kind, self.open_time) {
            (Duplicates::All, Kind::Deletes, _) => self.removed = Some(key),
            (Duplicates::All, Kind::Rows, _) if self.removed == Some(key) => {}
            (_, Kind::Deletes, None) | (Duplicates::First, Kind::Rows, Some(_)) => {}
            (_, Kind::Deletes, Some(_)) => {
                output.rows.pop();
                output.by_column.iter_mut().for_each(|picks| picks.truncate(picks.len() - 1));
                self.open_time = None;
            }
            (_, Kind::Rows, None) => {
                let source = output.source_of(cursor);
                output.push((source, row));
                self.open_time = (self.policy != Duplicates::All).then_some(key.0);
            }
            (_, Kind::Rows, Some(_)) => {
                let (pick, last) = ((output.source_of(cursor), row), output.rows.len() - 1);
                output.rows[last] = pick;
                for (picks, _) in
                    output.by_column.iter_mut().zip(&cursor.block.columns).filter(|(_, values)| values.is_valid(row))
                {
                    picks[last] = pick;
                }
            }
        }
    }

    fn take_output(&mut self) -> Result<Option<Slice>> {
        self.cursors.iter_mut().flatten().for_each(|cursor| cursor.source = None);
        let fresh = Output { by_column: vec![Vec::new(); self.output.by_column.len()], ..Output::default() };
        let Output { sources, rows, by_column } = std::mem::replace(&mut self.output, fresh);
        if rows.is_empty() {
            return Ok(None);
        }
        let gather = |position: usize| {
            let arrays: Vec<&dyn Array> = sources.iter().map(|block| block.columns[position].as_ref()).collect();
            interleave(&arrays, by_column.get(position).unwrap_or(&rows))
        };
        let columns = (0..sources[0].columns.len()).map(gather).collect::<Result<_, _>>()?;
        let times = rows.iter().map(|(source, row)| sources[*source].times[*row]).collect();
        Ok(Some((Arc::new(Block { rows: 0..rows.len(), columns, times, versions: None }), 0..rows.len())))
    }
}

impl Output {
    fn source_of(&mut self, cursor: &mut Cursor) -> usize {
        *cursor.source.get_or_insert_with(|| {
            self.sources.push(Arc::clone(&cursor.block));
            self.sources.len() - 1
        })
    }

    fn push(&mut self, pick: Pick) {
        self.rows.push(pick);
        self.by_column.iter_mut().for_each(|picks| picks.push(pick));
    }
}
