//! A grouping by time, in the time column's own unit.
//!
//! A bucket is one unbroken span, and its label is its first instant, so labels rise with time.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::Expr;
use tickwell_model::{TimeRange, types};

use crate::timeseries::Bucketing;
use crate::tuned::kernels::array_of;
use crate::tuned::selection::{divide, span};
use crate::tuned::{Env, Scan, Source};

#[derive(Clone, Debug)]
pub(super) struct Buckets {
    /// `None` groups by the time itself.
    bucketing: Option<Bucketing>,
    /// Labels count in a unit that is this many times finer than the column's.
    scale: i64,
    label_type: DataType,
    /// The length of every bucket, if they have one and labels are in the column's unit.
    width: Option<i64>,
}

impl Buckets {
    pub(super) fn of(source: &Source, resolved: &Expr, label_type: &DataType) -> Option<Self> {
        let label_type = label_type.clone();
        if source.is_time(resolved) {
            return Some(Self { bucketing: None, scale: 1, label_type, width: Some(1) });
        }
        let (Expr::ScalarFunction(call), DataType::Timestamp(unit, None)) = (resolved, &label_type) else {
            return None;
        };
        let (bucketing, time) = Bucketing::of_call(call, *unit)?;
        let (scale, column) = (source.time_scale(time)?, source.table_schema().time_column()?);
        let in_label_unit = types::tick_ns(&label_type)?.checked_mul(scale) == types::tick_ns(&column.data_type);
        let width = bucketing.fixed().map(|(width, _)| width).filter(|_| scale == 1);
        in_label_unit.then_some(Self { bucketing: Some(bucketing), scale, label_type, width })
    }

    /// Whether every time that `source` may give has a label. Outside some range, such as the years that nanoseconds
    /// can count, a function gives NULL or fails, and is left to do so itself.
    pub(super) fn label_all(&self, source: &Source, session: &dyn Session) -> Result<bool> {
        let labels =
            |range: TimeRange| range.is_empty() || (self.find(range.min).is_some() && self.find(range.max).is_some());
        if labels(source.time) {
            return Ok(true);
        }
        let (scan, env) =
            (Scan::bind(source, &[], &[], false, session)?, Env::new(session.config(), session.runtime_env()));
        let selection = tokio::task::block_in_place(|| scan.select(&env))?;
        Ok(labels(selection.bounds(&selection.series)))
    }

    fn find(&self, time: i64) -> Option<(i64, i64)> {
        match &self.bucketing {
            None => Some((time, time)),
            Some(bucketing) if self.scale == 1 => bucketing.bounds(time).map(|(label, end)| (label, end - 1)),
            Some(bucketing) => {
                let (label, end) = bucketing.bounds(time.checked_mul(self.scale)?)?;
                Some((label, (end - 1).div_euclid(self.scale)))
            }
        }
    }

    /// The label and the last time of the bucket that holds `time`.
    pub(super) fn at(&self, time: i64) -> Result<(i64, i64)> {
        self.find(time).ok_or_else(|| internal_datafusion_err!("the time {time} has no bucket"))
    }

    /// Like [`Self::at`], for a time past the bucket that ends at `last`. It is usually in the next one, which is found
    /// without a division, and without waiting for `time` to arrive from memory.
    #[inline]
    pub(super) fn after(&self, last: i64, time: i64) -> Result<(i64, i64)> {
        match self.width.and_then(|width| last.checked_add(width)) {
            Some(next_last) if time <= next_last => Ok((last + 1, next_last)),
            _ => self.at(time),
        }
    }

    /// The first time of the bucket with this label.
    #[inline]
    pub(super) fn start_of(&self, label: i64) -> i64 {
        if self.scale == 1 {
            return label;
        }
        label.div_euclid(self.scale) + i64::from(label.rem_euclid(self.scale) > 0)
    }

    /// The whole bucket that holds `time`.
    pub(super) fn around(&self, time: i64) -> Result<TimeRange> {
        self.at(time).map(|(label, last)| TimeRange::new(self.start_of(label), last))
    }

    /// About how many buckets `range` touches.
    pub(super) fn count(&self, range: TimeRange) -> Result<usize> {
        if range.is_empty() {
            return Ok(0);
        }
        Ok(usize::try_from(span(range) / span(self.around(range.min)?) + 1).unwrap_or(usize::MAX))
    }

    /// Cuts `range` between buckets, into at most `parts` ranges of about equal length.
    pub(super) fn divide(&self, range: TimeRange, parts: usize) -> Result<Vec<TimeRange>> {
        let (mut ranges, mut from) = (Vec::new(), range.min);
        for part in divide(range, parts).skip(1) {
            let edge = self.around(part.min)?.min;
            if edge > from {
                ranges.push(TimeRange::new(from, edge - 1));
                from = edge;
            }
        }
        ranges.push(TimeRange::new(from, range.max));
        Ok(ranges)
    }

    pub(super) fn array(&self, labels: Vec<i64>) -> Result<ArrayRef> {
        match self.label_type {
            DataType::Date32 | DataType::Int32 => {
                array_of(&self.label_type, labels.into_iter().map(|label| label as i32).collect(), None)
            }
            _ => array_of(&self.label_type, labels, None),
        }
    }
}
