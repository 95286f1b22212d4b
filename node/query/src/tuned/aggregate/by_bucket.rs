//! Gives groups in the order of their buckets, by computing one *window* of time after another.
//!
//! A window is computed only when its rows are asked for. Under a limit the first is just long enough, so
//! `ORDER BY bucket DESC LIMIT n` reads only the end of the table. Windows grow while they hold few rows, and shrink
//! when they hold too many.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;
use tickwell_model::TimeRange;
use tickwell_storage::time_values;

use super::Key;
use super::buckets::Buckets;
use super::units::{Run, Schedule};
use crate::tuned::selection::span;
use crate::tuned::{Work, task};

const GROWTH: u128 = 4;
/// A window holds at most this many units' worth of slots, unless it is a single bucket.
const WINDOW_UNITS: usize = 8;

struct Windows {
    run: Arc<Run>,
    buckets: Buckets,
    descending: bool,
    remaining: TimeRange,
    /// The next window's length, in buckets.
    length: u128,
    max_rows: usize,
    /// The first window's schedule, which was made to size the work.
    planned: Option<Schedule>,
    ready: VecDeque<RecordBatch>,
    memory: MemoryReservation,
}

pub(super) fn work(run: Arc<Run>, buckets: Buckets, descending: bool) -> Result<Work> {
    let max_rows = run.max_slots() * WINDOW_UNITS;
    let length = run.shape.limit.unwrap_or(max_rows).min(max_rows).div_ceil(run.groups.len()).max(1) as u128;
    let (remaining, memory) = (run.selection.bounds(&run.selection.series), run.env.reservation("SeriesAggregate"));
    let ready = VecDeque::new();
    let mut windows = Windows { run, buckets, descending, remaining, length, max_rows, planned: None, ready, memory };
    if remaining.is_empty() {
        return Ok(Work::new(Vec::new(), 0));
    }
    let first = windows.run.schedule(windows.window()?)?;
    let values = first.values;
    windows.planned = Some(first);
    Ok(Work::new(vec![task(move || windows.next_batch())], values))
}

impl Windows {
    /// The next `length` buckets, or about as many where they vary.
    fn window(&self) -> Result<TimeRange> {
        let TimeRange { min, max } = self.remaining;
        let first = self.buckets.around(if self.descending { max } else { min })?;
        let reach = span(first).saturating_mul(self.length - 1).min(span(self.remaining)) as i128;
        Ok(self.remaining.intersect(if self.descending {
            TimeRange::new(self.buckets.around((i128::from(first.min) - reach).max(min.into()) as i64)?.min, max)
        } else {
            TimeRange::new(min, self.buckets.around((i128::from(first.max) + reach).min(max.into()) as i64)?.max)
        }))
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        if let Some(batch) = self.ready.pop_front() {
            return Ok(Some(batch));
        }
        if self.remaining.is_empty() {
            return Ok(None);
        }
        let window = self.window()?;
        let schedule = self.planned.take().map_or_else(|| self.run.schedule(window), Ok)?;
        let nothing = RecordBatch::new_empty(self.run.shape.schema.clone());
        let Some(batches) = self.compute(&schedule)? else {
            self.length = self.length.div_ceil(GROWTH);
            return Ok(Some(nothing));
        };
        self.remaining = match self.descending {
            _ if window == self.remaining => TimeRange::EMPTY,
            true => TimeRange::new(self.remaining.min, window.min - 1),
            false => TimeRange::new(window.max + 1, self.remaining.max),
        };
        let rows = concat_batches(&self.run.shape.schema, &batches)?;
        if rows.num_rows() as u128 * GROWTH <= self.max_rows as u128 {
            self.length = self.length.saturating_mul(GROWTH);
        }
        drop(batches);
        self.ready = self.sort(&rows)?;
        // This ends the step, so that a small first window does not lead the caller's thread into large ones.
        self.ready.extend((!self.remaining.is_empty()).then_some(nothing));
        Ok(self.ready.pop_front())
    }

    /// The window's rows in the order of their tags; `None` if they are too many.
    fn compute(&self, schedule: &Schedule) -> Result<Option<Vec<RecordBatch>>> {
        let (env, rows) = (&self.run.env, AtomicUsize::new(0));
        let max_rows = if self.length == 1 { usize::MAX } else { self.max_rows + self.run.groups.len() };
        let morsels: Vec<_> = schedule.morsels.iter().enumerate().collect();
        self.memory.free();
        let shares = env.share(env.threads_for(schedule.values), &morsels, |morsels| {
            let mut batches = Vec::new();
            for (index, units) in morsels {
                for batch in self.run.task(units.to_vec()) {
                    let batch = batch?;
                    if rows.fetch_add(batch.num_rows(), Ordering::Relaxed) + batch.num_rows() > max_rows {
                        return Ok(batches);
                    }
                    // Sorting holds the rows twice.
                    self.memory.try_grow(2 * batch.get_array_memory_size())?;
                    batches.push((*index, batch));
                }
            }
            Ok(batches)
        })?;
        let mut batches: Vec<_> = shares.into_iter().flatten().collect();
        batches.sort_by_key(|(index, _)| *index);
        Ok((rows.into_inner() <= max_rows).then(|| batches.into_iter().map(|(_, batch)| batch).collect()))
    }

    /// A stable sort by bucket alone, which leaves each bucket's rows in the order of their tags.
    fn sort(&self, rows: &RecordBatch) -> Result<VecDeque<RecordBatch>> {
        let column = self.run.shape.layout.iter().position(|key| *key == Key::Bucket);
        let labels = time_values(rows.column(column.ok_or_else(|| internal_datafusion_err!("no bucket to sort by"))?));
        let mut order: Vec<_> =
            labels.iter().map(|label| if self.descending { !*label } else { *label }).zip(0u32..).collect();
        order.sort_by_key(|(rank, _)| *rank);
        let take =
            |part: &[(i64, u32)]| take_record_batch(rows, &UInt32Array::from_iter_values(part.iter().map(|row| row.1)));
        Ok(order.chunks(self.run.env.batch_rows).map(take).collect::<Result<_, _>>()?)
    }
}
