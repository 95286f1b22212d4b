//! The groups that one thread is computing: a *slot* for each bucket that has a row.
//!
//! The slots of finished units wait in front of the open unit's until there are enough for a batch.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::take_record_batch;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;
use hashbrown::HashMap;

use super::accumulator::{Accumulator, accumulator};
use super::buckets::Buckets;
use super::{Key, Shape};
use crate::tuned::batch::batch;
use crate::tuned::kernels::{Segment, first_after};
use crate::tuned::{Chunk, Cursor, Env, repeat};

/// The most that a slot takes for its label and count, or for one measure.
const CELL_BYTES: usize = 32;

struct State {
    accumulator: Box<dyn Accumulator>,
    /// How many NULLs were skipped in each slot. It grows only when one is met.
    skipped: Vec<i64>,
}

pub(super) struct Slots {
    shape: Arc<Shape>,
    labels: Vec<i64>,
    rows: Vec<i64>,
    states: Vec<State>,
    /// Each finished unit's group of series, and its number of slots.
    finished: Vec<(usize, usize)>,
    /// Whether the labels ascend within each unit.
    is_sorted: bool,
    open: Open,
    /// Kept between chunks only to be reused.
    stretches: Vec<Range<usize>>,
    segments: Vec<Segment>,
    memory: MemoryReservation,
}

/// How to find a label's slot in the open unit.
#[derive(Default)]
struct Open {
    first_slot: usize,
    greatest_label: Option<i64>,
    previous_slot: usize,
    /// Filled only when series have different buckets.
    index: HashMap<i64, usize>,
}

impl Slots {
    pub(super) fn new(shape: &Arc<Shape>, env: &Env) -> Result<Self> {
        let state = |measure| Ok(State { accumulator: accumulator(measure)?, skipped: Vec::new() });
        let (states, memory) =
            (shape.measures.iter().map(state).collect::<Result<_>>()?, env.reservation("SeriesAggregate"));
        let (labels, rows, finished, open, stretches, segments) = Default::default();
        Ok(Self {
            shape: shape.clone(),
            labels,
            rows,
            states,
            finished,
            is_sorted: true,
            open,
            stretches,
            segments,
            memory,
        })
    }

    pub(super) fn bytes_each(shape: &Shape) -> usize {
        CELL_BYTES * (1 + shape.measures.len())
    }

    pub(super) fn len(&self) -> usize {
        self.labels.len()
    }

    pub(super) fn open_labels(&self) -> &[i64] {
        &self.labels[self.open.first_slot..]
    }

    /// The open unit's slot for a bucket, which is added if it is new.
    #[inline(always)]
    fn slot(&mut self, label: i64) -> usize {
        let (next, following) = (self.labels.len(), self.open.previous_slot + 1);
        let slot = if self.open.greatest_label.is_none_or(|greatest| label > greatest) {
            self.open.greatest_label = Some(label);
            next
        } else if self.labels.get(following) == Some(&label) {
            following
        } else {
            self.search(label).unwrap_or(next)
        };
        if slot == next {
            self.labels.push(label);
            self.rows.push(0);
        }
        self.open.previous_slot = slot;
        slot
    }

    fn search(&mut self, label: i64) -> Option<usize> {
        let open = &mut self.open;
        if let Some(near) = [open.previous_slot, open.first_slot].into_iter().find(|slot| self.labels[*slot] == label) {
            return Some(near);
        }
        for slot in open.first_slot + open.index.len()..self.labels.len() {
            open.index.insert(self.labels[slot], slot);
        }
        let known = open.index.get(&label).copied();
        self.is_sorted &= known.is_some();
        known
    }

    /// Makes the one slot of an aggregate without groups, which has a result even when it has no row.
    pub(super) fn ensure_slot(&mut self) -> Result<()> {
        self.slot(0);
        self.resize()
    }

    /// Takes in the cursor's next chunk; `false` if it has none.
    pub(super) fn read(&mut self, cursor: &mut Cursor) -> Result<bool> {
        let mut stretches = std::mem::take(&mut self.stretches);
        let chunk = cursor.next_stretches(&mut stretches)?;
        if let Some(chunk) = &chunk {
            self.update(chunk, &stretches)?;
        }
        self.stretches = stretches;
        Ok(chunk.is_some())
    }

    fn update(&mut self, chunk: &Chunk, stretches: &[Range<usize>]) -> Result<()> {
        self.segments.clear();
        let shape = self.shape.clone();
        for rows in stretches {
            match &shape.buckets {
                Some(buckets) => self.cut(buckets, &chunk.times[..rows.end], rows.start)?,
                None => self.add_segment(0, rows.clone()),
            }
        }
        self.resize()?;
        let slots = self.len();
        for (state, measure) in self.states.iter_mut().zip(&self.shape.measures) {
            let Some(column) = measure.input.map(|index| &chunk.columns[index]) else { continue };
            match column.logical_nulls().filter(|nulls| measure.skips_nulls && nulls.null_count() > 0) {
                None => state.accumulator.update(column, &chunk.times, &self.segments)?,
                Some(nulls) => {
                    state.skipped.resize(slots, 0);
                    let valid = without_nulls(&self.segments, &nulls, &mut state.skipped);
                    state.accumulator.update(column, &chunk.times, &valid)?;
                }
            }
        }
        Ok(())
    }

    /// Cuts the rows from `start` on into a segment for each bucket.
    fn cut(&mut self, buckets: &Buckets, times: &[i64], mut start: usize) -> Result<()> {
        let (mut from, end) = (times[start], times.len() - 1);
        let rows_per_tick = (end - start) as f64 / times[end].abs_diff(from).max(1) as f64;
        let (mut label, mut last) = buckets.at(from)?;
        loop {
            let guess = || start + 1 + ((last.abs_diff(from) as f64 + 0.5) * rows_per_tick).min(end as f64) as usize;
            // Grouped by the time itself, most rows are alone.
            let is_alone = label == last && times.get(start + 1).is_none_or(|next| *next > last);
            let end = if is_alone { start + 1 } else { first_after(times, start + 1, guess(), last) };
            self.add_segment(label, start..end);
            let Some(time) = times.get(end) else { return Ok(()) };
            (label, last) = buckets.after(last, *time)?;
            (start, from) = (end, buckets.start_of(label));
        }
    }

    #[inline(always)]
    fn add_segment(&mut self, label: i64, rows: Range<usize>) {
        let slot = self.slot(label);
        self.rows[slot] += rows.len() as i64;
        self.segments.push(Segment { rows, slot });
    }

    fn resize(&mut self) -> Result<()> {
        let slots = self.len();
        let mut bytes = slots * Self::bytes_each(&self.shape);
        for state in &mut self.states {
            state.accumulator.resize(slots);
            state.skipped.truncate(slots);
            bytes += state.accumulator.heap_bytes();
        }
        // The pool is shared by all queries, so it is asked seldom.
        if bytes > self.memory.size() {
            self.memory.try_resize(bytes.next_power_of_two())?;
        }
        Ok(())
    }

    /// Takes in another thread's share of the open unit.
    pub(super) fn merge(&mut self, other: Self) -> Result<()> {
        let slots: Vec<_> = other.labels.iter().map(|label| self.slot(*label)).collect();
        self.resize()?;
        slots.iter().zip(other.rows).for_each(|(slot, rows)| self.rows[*slot] += rows);
        for (state, theirs) in self.states.iter_mut().zip(other.states) {
            state.accumulator.merge(theirs.accumulator, &slots)?;
            if !theirs.skipped.is_empty() {
                state.skipped.resize(self.labels.len(), 0);
                slots.iter().zip(theirs.skipped).for_each(|(slot, skipped)| state.skipped[*slot] += skipped);
            }
        }
        Ok(())
    }

    pub(super) fn close_unit(&mut self, group: usize) {
        if !self.open_labels().is_empty() {
            self.finished.push((group, self.open_labels().len()));
        }
        self.open = Open { first_slot: self.len(), ..Open::default() };
    }

    pub(super) fn discard_unit(&mut self) -> Result<()> {
        self.labels.truncate(self.open.first_slot);
        self.rows.truncate(self.open.first_slot);
        self.open = Open { first_slot: self.len(), ..Open::default() };
        self.resize()
    }

    /// The finished units' rows, given the groups' keys. No unit may be open.
    pub(super) fn finish(&mut self, keys: &[ArrayRef]) -> Result<RecordBatch> {
        let order = (!self.is_sorted).then(|| self.sorted_slots());
        let (mut labels, rows) = (std::mem::take(&mut self.labels), std::mem::take(&mut self.rows));
        let mut columns = Vec::with_capacity(self.shape.schema.fields().len());
        for key in &self.shape.layout {
            columns.push(match (key, &self.shape.buckets) {
                (Key::Tags(index), _) => repeat(&keys[*index], &self.finished)?,
                (Key::Bucket, Some(buckets)) => buckets.array(std::mem::take(&mut labels))?,
                (Key::Bucket, None) => return Err(internal_datafusion_err!("a bucket column without buckets")),
            });
        }
        for (state, measure) in self.states.iter_mut().zip(&self.shape.measures) {
            let mut counts = std::borrow::Cow::from(&rows);
            state.skipped.drain(..).enumerate().for_each(|(slot, skipped)| counts.to_mut()[slot] -= skipped);
            columns.push(state.accumulator.finish(&counts, &measure.data_type)?);
        }
        (self.finished, self.open, self.is_sorted) = (Vec::new(), Open::default(), true);
        let batch = batch(self.shape.schema.clone(), columns, rows.len())?;
        match order {
            Some(order) => Ok(take_record_batch(&batch, &order)?),
            None => Ok(batch),
        }
    }

    fn sorted_slots(&self) -> UInt32Array {
        let (mut order, mut start) = ((0..self.len() as u32).collect::<Vec<_>>(), 0);
        for (_, slots) in &self.finished {
            order[start..start + slots].sort_by_key(|slot| self.labels[*slot as usize]);
            start += slots;
        }
        order.into()
    }
}

/// The parts of `segments` that hold values. The NULLs between them are counted in `skipped`.
fn without_nulls(segments: &[Segment], nulls: &NullBuffer, skipped: &mut [i64]) -> Vec<Segment> {
    let (mut valid, mut stretches) = (Vec::new(), nulls.valid_slices().peekable());
    for Segment { rows, slot } in segments {
        skipped[*slot] += rows.len() as i64;
        while let Some(&(start, end)) = stretches.peek().filter(|(start, _)| *start < rows.end) {
            let shared = start.max(rows.start)..end.min(rows.end);
            if !shared.is_empty() {
                skipped[*slot] -= shared.len() as i64;
                valid.push(Segment { rows: shared, slot: *slot });
            }
            if end > rows.end {
                break;
            }
            stretches.next();
        }
    }
    valid
}
