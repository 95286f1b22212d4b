//! Divides an aggregate into *units*, each one group of series over whole buckets, and computes them.
//!
//! No two units share an output row, so they need no merging, and each is finished before the next begins. A unit that
//! turns out to have too many buckets is cut in two and begun again, which is what bounds memory.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use tickwell_model::TimeRange;

use super::slots::Slots;
use super::{Reach, Shape};
use crate::tuned::selection::{MORSELS_PER_THREAD, SEEK_ROWS, pack};
use crate::tuned::{Cursor, Env, Groups, Piece, Scan, Selection, Task, task};

/// A unit's slots stay within these, whatever memory there is.
const MIN_SLOTS: usize = 1 << 10;
const MAX_SLOTS: usize = 1 << 16;
/// Reading the end of a series is reckoned as reading this many rows, unless a filter may refuse them.
const END_ROWS: usize = 2048;

/// One execution of an aggregate.
pub(super) struct Run {
    pub(super) scan: Arc<Scan>,
    pub(super) shape: Arc<Shape>,
    pub(super) selection: Selection,
    pub(super) groups: Groups,
    pub(super) env: Env,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Unit {
    group: usize,
    time: TimeRange,
    /// What it costs, in rows.
    rows: usize,
    /// More than one if it is so large a part of the work that its series must be shared out, and merged.
    threads: usize,
}

/// Lists of units in output order, and about how many values they read.
pub(super) struct Schedule {
    pub(super) morsels: Vec<Vec<Unit>>,
    pub(super) values: usize,
}

impl Run {
    pub(super) fn max_slots(&self) -> usize {
        (self.env.step_bytes() / Slots::bytes_each(&self.shape)).clamp(MIN_SLOTS, MAX_SLOTS)
    }

    fn cost(&self, series: usize, time: TimeRange) -> usize {
        let rows = self.selection.rows_in(Piece { series, time });
        SEEK_ROWS + if self.shape.reach == Reach::All || self.scan.filter.is_some() { rows } else { rows.min(END_ROWS) }
    }

    /// Plans the work within `time`, which must not cut a bucket.
    pub(super) fn schedule(&self, time: TimeRange) -> Result<Schedule> {
        let whole = |group| {
            let rows = self.groups.members(group).iter().map(|series| self.cost(*series, time)).sum();
            Unit { group, time, rows, threads: 1 }
        };
        let wholes: Vec<_> = (0..self.groups.len()).map(whole).collect();
        let total: usize = wholes.iter().map(|unit| unit.rows).sum();
        let values = total.saturating_mul(self.scan.width());
        let threads = self.env.threads_for(values);
        let target = if threads == 1 { usize::MAX } else { total.div_ceil(threads * MORSELS_PER_THREAD) };
        let mut units = Vec::with_capacity(wholes.len());
        for whole in wholes {
            self.divide(whole, target, &mut units)?;
        }
        let weighed =
            |unit: Unit| (Unit { threads: ((threads * unit.rows + total / 2) / total).max(1), ..unit }, unit.rows);
        Ok(Schedule { morsels: pack(units.into_iter().map(weighed), target), values })
    }

    /// Cuts a group by time if it has too many buckets, or is one long series. Many series are better shared out whole.
    fn divide(&self, whole: Unit, target_rows: usize, units: &mut Vec<Unit>) -> Result<()> {
        let slots = self.max_slots() / 2;
        let Some(buckets) = self.shape.buckets.as_ref().filter(|_| whole.rows > slots.min(target_rows)) else {
            units.push(whole);
            return Ok(());
        };
        let members = self.groups.members(whole.group);
        let time = self.selection.bounds(members).intersect(whole.time);
        let count = buckets.count(time)?;
        let longest = members.iter().map(|series| self.cost(*series, time)).max().unwrap_or(0);
        let for_threads = if members.len() == 1 { whole.rows.div_ceil(target_rows).min(count) } else { 1 };
        let ranges = buckets.divide(time, count.min(longest).div_ceil(slots).max(for_threads))?;
        units.extend(ranges.iter().map(|time| Unit { time: *time, rows: whole.rows.div_ceil(ranges.len()), ..whole }));
        Ok(())
    }

    /// The output rows of `units`, in their order.
    pub(super) fn task(self: &Arc<Self>, mut units: Vec<Unit>) -> Task {
        let (run, mut state) = (self.clone(), None);
        units.reverse();
        task(move || {
            let (cursor, slots) = match &mut state {
                Some(state) => state,
                None => state.insert(run.worker()?),
            };
            run.next_batch(&mut units, cursor, slots)
        })
    }

    fn worker(&self) -> Result<(Cursor, Slots)> {
        Ok((self.scan.cursor(&self.selection.set, &self.env)?, Slots::new(&self.shape, &self.env)?))
    }

    /// `units` has the next one last.
    fn next_batch(&self, units: &mut Vec<Unit>, cursor: &mut Cursor, slots: &mut Slots) -> Result<Option<RecordBatch>> {
        let rows = self.env.batch_rows.min(self.max_slots()).min(self.shape.limit.unwrap_or(usize::MAX).max(SEEK_ROWS));
        while slots.len() < rows
            && let Some(unit) = units.pop()
        {
            let fits = self.compute(unit, cursor, slots)?;
            if let Some(buckets) = self.shape.buckets.as_ref().filter(|_| !fits) {
                let mut labels = slots.open_labels().to_vec();
                let middle = labels.len() / 2;
                let cut = buckets.start_of(*labels.select_nth_unstable(middle).1);
                let half = |min, max| Unit { time: TimeRange::new(min, max), rows: unit.rows / 2, ..unit };
                units.extend([half(cut, unit.time.max), half(unit.time.min, cut - 1)]);
                slots.discard_unit()?;
                continue;
            }
            if self.shape.layout.is_empty() {
                slots.ensure_slot()?;
            }
            slots.close_unit(unit.group);
        }
        (slots.len() > 0).then(|| slots.finish(&self.groups.keys)).transpose()
    }

    /// Reads a unit into the open slots. Stops, and says so by `false`, if they become too many.
    fn compute(&self, unit: Unit, cursor: &mut Cursor, slots: &mut Slots) -> Result<bool> {
        let members = self.groups.members(unit.group);
        if unit.threads == 1 {
            return self.read(members.iter().map(|&series| Piece { series, time: unit.time }), cursor, slots);
        }
        let rows = unit.rows.div_ceil(unit.threads * MORSELS_PER_THREAD);
        let morsels = self.selection.morsels(members, unit.time, rows, self.shape.reach == Reach::All);
        let shares = self.env.share(unit.threads, &morsels, |morsels| {
            let (mut cursor, mut slots) = self.worker()?;
            Ok((self.read(morsels.flatten().copied(), &mut cursor, &mut slots)?, slots))
        })?;
        let fits = shares.iter().all(|(fits, _)| *fits);
        shares.into_iter().try_for_each(|(_, share)| slots.merge(share))?;
        Ok(fits)
    }

    fn read(&self, pieces: impl Iterator<Item = Piece>, cursor: &mut Cursor, slots: &mut Slots) -> Result<bool> {
        let max_slots = self.max_slots();
        for piece in pieces {
            let Reach::Ends { first, last } = self.shape.reach else {
                cursor.seek(piece)?;
                while slots.read(cursor)? {
                    if slots.open_labels().len() > max_slots {
                        return Ok(false);
                    }
                }
                continue;
            };
            if first || (!last && slots.open_labels().is_empty()) {
                cursor.seek(piece)?;
                slots.read(cursor)?;
            }
            if last {
                cursor.seek_back(piece)?;
                slots.read(cursor)?;
            }
        }
        Ok(true)
    }

    /// The result of an aggregate without groups over no rows.
    pub(super) fn empty_row(&self) -> Result<RecordBatch> {
        let mut slots = Slots::new(&self.shape, &self.env)?;
        slots.ensure_slot()?;
        slots.close_unit(0);
        slots.finish(&[])
    }
}
