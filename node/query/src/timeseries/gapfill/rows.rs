//! Weaves the missing buckets into whole series, and computes the filled columns.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, UInt64Array};
use arrow::compute::{partition, take};
use arrow::datatypes::{Float64Type, SchemaRef};
use datafusion::common::{Result as DfResult, exec_err};
use datafusion::physical_plan::PhysicalExpr;

use super::marks::Method;
use crate::timeseries::Bucketing;
use crate::timeseries::time_bucket::{from_ticks, out_of_range, to_ticks};

/// A mistyped width or a stray time could otherwise make rows without end.
const MAX_ADDED_ROWS: u64 = 10_000_000;

#[derive(Debug)]
pub(super) struct Layout {
    pub(super) schema: SchemaRef,
    pub(super) series: Vec<usize>,
    pub(super) bucket: usize,
    pub(super) buckets: Bucketing,
    /// The times to cover. Without one, each series begins or ends with its own data.
    pub(super) first: Option<i64>,
    pub(super) last: Option<i64>,
    pub(super) fills: Vec<(Method, Arc<dyn PhysicalExpr>)>,
}

impl Layout {
    /// The rows of each series. Without series columns there is exactly one, even if it has no rows.
    pub(super) fn series_in(&self, rows: &RecordBatch) -> DfResult<Vec<Range<usize>>> {
        if self.series.is_empty() {
            return Ok(std::iter::once(0..rows.num_rows()).collect());
        }
        let keys: Vec<_> = self.series.iter().map(|column| Arc::clone(rows.column(*column))).collect();
        Ok(partition(&keys)?.ranges())
    }
}

pub(super) struct Filler {
    layout: Arc<Layout>,
    batch_rows: usize,
    added: u64,
    loaded: Option<Loaded>,
}

/// Input rows that make up whole series.
struct Loaded {
    rows: RecordBatch,
    times: Int64Array,
    values: Vec<Known>,
    /// The series that are left, last first.
    series: Vec<Series>,
}

struct Series {
    first_row: usize,
    /// The rows not yet given.
    rows: Range<usize>,
    /// The next bucket to give and the last time to cover, while there is one.
    uncovered: Option<(i64, i64)>,
}

/// A row of output.
struct Slot {
    time: Option<i64>,
    /// The input row, unless this one is added.
    row: Option<usize>,
    /// The series' input rows up to this one, and those after it.
    before: Range<usize>,
    after: Range<usize>,
}

/// A column to fill, and its rows that have both a value and a time.
struct Known {
    values: ArrayRef,
    rows: Vec<usize>,
}

impl Known {
    fn around(&self, slot: &Slot) -> (Option<usize>, Option<usize>) {
        let (before, after) = self.rows.split_at(self.rows.partition_point(|row| *row < slot.after.start));
        (
            before.last().copied().filter(|row| slot.before.contains(row)),
            after.first().copied().filter(|row| slot.after.contains(row)),
        )
    }

    fn previous(&self, slots: &[Slot]) -> DfResult<ArrayRef> {
        let source = |slot: &Slot| if slot.time.is_some() { self.around(slot).0 } else { slot.row };
        Ok(take(&self.values, &indices(slots, source), None)?)
    }

    fn linear(&self, slots: &[Slot], times: &Int64Array) -> ArrayRef {
        let values = self.values.as_primitive::<Float64Type>();
        let value = |slot: &Slot| {
            if let Some(row) = slot.row.filter(|row| values.is_valid(*row)) {
                return Some(values.value(row));
            }
            let (before, after) = self.around(slot);
            let (before, after, start) = (before?, after?, times.value(before?));
            let share = slot.time?.abs_diff(start) as f64 / times.value(after).abs_diff(start) as f64;
            Some(values.value(before) + (values.value(after) - values.value(before)) * share)
        };
        Arc::new(slots.iter().map(value).collect::<Float64Array>())
    }
}

fn indices(slots: &[Slot], row: impl Fn(&Slot) -> Option<usize>) -> UInt64Array {
    slots.iter().map(|slot| row(slot).map(|row| row as u64)).collect()
}

impl Filler {
    pub(super) fn new(layout: Arc<Layout>, batch_rows: usize) -> Self {
        Self { layout, batch_rows, added: 0, loaded: None }
    }

    pub(super) fn load(&mut self, rows: RecordBatch) -> DfResult<()> {
        let times = to_ticks(rows.column(self.layout.bucket))?;
        let known = |(_, value): &(Method, Arc<dyn PhysicalExpr>)| {
            let values = value.evaluate(&rows)?.into_array(rows.num_rows())?;
            let nulls = values.logical_nulls();
            let is_known =
                |row: &usize| times.is_valid(*row) && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
            Ok(Known { rows: (0..rows.num_rows()).filter(is_known).collect(), values })
        };
        let values = self.layout.fills.iter().map(known).collect::<DfResult<_>>()?;
        let series = self.layout.series_in(&rows)?.into_iter().rev().map(|rows| self.survey(rows, &times));
        self.loaded = Some(Loaded { series: series.collect::<DfResult<_>>()?, rows, times, values });
        Ok(())
    }

    /// Finds what a series must cover, and refuses too many rows before making any.
    fn survey(&mut self, rows: Range<usize>, times: &Int64Array) -> DfResult<Series> {
        let Layout { buckets, first, last, schema, bucket, .. } = self.layout.as_ref();
        let timed = rows.clone().take_while(|row| times.is_valid(*row)).count();
        let own = &times.values()[rows.start..rows.start + timed];
        let mut uncovered = None;
        if let (Some(first), Some(last)) = (first.or(own.first().copied()), last.or(own.last().copied())) {
            // A bucket's label may be earlier than the limit that its rows meet.
            let last = if timed > 0 { last.max(first) } else { last };
            if first <= last {
                let beyond = || out_of_range(schema.field(*bucket).data_type());
                let count = buckets.count(first, last).ok_or_else(beyond)?;
                self.added = self.added.saturating_add(count.saturating_sub(timed as u64));
                uncovered = Some((*buckets.span(first).ok_or_else(beyond)?.start(), last));
            }
        }
        if self.added > MAX_ADDED_ROWS {
            return exec_err!(
                "gap filling would add more than {MAX_ADDED_ROWS} rows; use wider buckets or limit the time in WHERE"
            );
        }
        Ok(Series { first_row: rows.start, rows, uncovered })
    }

    pub(super) fn next_batch(&mut self) -> DfResult<Option<RecordBatch>> {
        let Some(loaded) = &mut self.loaded else { return Ok(None) };
        let mut slots = Vec::new();
        while let Some(series) = loaded.series.last_mut().filter(|_| slots.len() < self.batch_rows) {
            match series.next_slot(&loaded.times, &self.layout.buckets) {
                Some(slot) => slots.push(slot),
                None => loaded.series.truncate(loaded.series.len() - 1),
            }
        }
        if slots.is_empty() {
            self.loaded = None;
            return Ok(None);
        }
        loaded.assemble(&slots, &self.layout).map(Some)
    }
}

impl Series {
    fn next_slot(&mut self, times: &Int64Array, buckets: &Bucketing) -> Option<Slot> {
        let row_time = self.rows.clone().next().filter(|row| times.is_valid(*row)).map(|row| times.value(row));
        let gap = self.uncovered.map(|(next, _)| next).filter(|next| row_time.is_none_or(|time| *next < time));
        let row = if gap.is_some() { None } else { Some(self.rows.next()?) };
        let time = gap.or(row_time);
        if let Some((_, last)) = self.uncovered.filter(|(next, _)| time == Some(*next)) {
            let next = time.and_then(|time| buckets.span(time)?.end().checked_add(1));
            self.uncovered = next.filter(|next| *next <= last).map(|next| (next, last));
        }
        Some(Slot { time, row, before: self.first_row..self.rows.start, after: self.rows.clone() })
    }
}

impl Loaded {
    fn assemble(&self, slots: &[Slot], layout: &Layout) -> DfResult<RecordBatch> {
        let (own, of_series) = (indices(slots, |slot| slot.row), indices(slots, |slot| Some(slot.before.start)));
        let mut columns = Vec::new();
        for (position, column) in self.rows.columns().iter().enumerate() {
            columns.push(if position == layout.bucket {
                from_ticks(&slots.iter().map(|slot| slot.time).collect(), column.data_type())?
            } else {
                take(column, if layout.series.contains(&position) { &of_series } else { &own }, None)?
            });
        }
        for ((method, _), known) in layout.fills.iter().zip(&self.values) {
            columns.push(match method {
                Method::Previous => known.previous(slots)?,
                Method::Linear => known.linear(slots, &self.times),
            });
        }
        Ok(RecordBatch::try_new(Arc::clone(&layout.schema), columns)?)
    }
}
