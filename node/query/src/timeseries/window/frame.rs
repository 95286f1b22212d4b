//! Window frames as ranges of rows. Both ends only ever move forward.

use std::fmt;
use std::ops::Range;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};

/// Offsets from the current row, both included; `None` is unbounded.
#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    /// Whether the offsets are ticks of the time column rather than rows.
    pub(super) by_time: bool,
    pub(super) from: Option<i64>,
    pub(super) to: Option<i64>,
}

impl Frame {
    pub(super) const WHOLE_SERIES: Self = Self { by_time: false, from: None, to: None };

    pub(super) fn row_at(offset: i64) -> Self {
        Self { by_time: false, from: Some(offset), to: Some(offset) }
    }

    /// `tick_ns` is that of the time column, if the window is ordered by it.
    pub(super) fn of(frame: &WindowFrame, tick_ns: Option<i64>) -> Option<Self> {
        let by_time = match frame.units {
            WindowFrameUnits::Rows => false,
            WindowFrameUnits::Range if tick_ns.is_some() => true,
            _ => return None,
        };
        let distance = |value: &ScalarValue| match value {
            ScalarValue::UInt64(Some(rows)) if !by_time => i64::try_from(*rows).ok(),
            ScalarValue::IntervalMonthDayNano(Some(time)) if by_time && time.months == 0 => {
                let ns = i64::from(time.days).checked_mul(86_400_000_000_000)?.checked_add(time.nanoseconds)?;
                (ns >= 0 && ns % tick_ns? == 0).then_some(ns / tick_ns?)
            }
            _ => None,
        };
        let offset = |bound: &WindowFrameBound| match bound {
            _ if bound.is_unbounded() => Some(None),
            WindowFrameBound::Preceding(value) => Some(Some(-distance(value)?)),
            WindowFrameBound::CurrentRow => Some(Some(0)),
            WindowFrameBound::Following(value) => Some(Some(distance(value)?)),
        };
        Some(Self { by_time, from: offset(&frame.start_bound)?, to: offset(&frame.end_bound)? })
    }

    /// The frames of the rows from `first` on, cut off at the ends of the `rows` rows at hand.
    pub(super) fn ranges(self, first: usize, rows: usize, times: &[i64]) -> Vec<Range<usize>> {
        if !self.by_time {
            // An offset past every row acts as no bound, and clamping it keeps the sums below from overflowing.
            let limit = rows as i64;
            let [from, to] = [self.from.unwrap_or(-limit), self.to.unwrap_or(limit)].map(|by| by.clamp(-limit, limit));
            let at = |row: usize, by: i64| (row as i64 + by).max(0).min(limit) as usize;
            return (first..rows).map(|row| at(row, from.min(to + 1))..at(row, to + 1)).collect();
        }
        let (mut start, mut end) = (0, 0);
        let frame = |time: &i64| {
            let earliest = self.from.map_or(i64::MIN, |from| time.saturating_add(from));
            let latest = self.to.map_or(i64::MAX, |to| time.saturating_add(to));
            end += times[end..].iter().take_while(|time| **time <= latest).count();
            start += times[start..end].iter().take_while(|time| **time < earliest).count();
            start..end
        };
        times[first..].iter().map(frame).collect()
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = [self.from, self.to].map(|offset| offset.map_or(String::new(), |offset| offset.to_string()));
        write!(f, "{} {from}..{to}", if self.by_time { "ticks" } else { "rows" })
    }
}
