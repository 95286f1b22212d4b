//! A column's dates, read in each order of day, month and year.

use super::{Example, keep_first};
use crate::import::time::{Stamp, StampZone};

#[derive(Default)]
pub(crate) struct Dates {
    pub(crate) count: u64,
    /// For each `DateOrder`: the first date that it cannot read, and the first and last day that it gives.
    pub(crate) misfit: [Option<Example>; 3],
    pub(crate) span: [Option<(i32, i32)>; 3],
    /// The first date that two orders read differently.
    pub(crate) ambiguous: Option<Example>,
    /// The separator of the dates whose spelling leaves their order open, if there are any.
    pub(crate) open_separator: Option<char>,
    pub(crate) has_time: bool,
    /// Some time does not settle its own zone.
    pub(crate) has_local_time: bool,
    pub(crate) has_microseconds: bool,
    pub(crate) has_nanoseconds: bool,
    /// The values that give only a year and a month.
    pub(crate) months: u64,
}

impl Dates {
    pub(super) fn observe(&mut self, stamp: &Stamp, text: &str, line: u64) {
        self.count += 1;
        for (order, day) in stamp.days.into_iter().enumerate() {
            match (day, self.span[order]) {
                (Some(day), Some((first, last))) => self.span[order] = Some((first.min(day), last.max(day))),
                (Some(day), None) => self.span[order] = Some((day, day)),
                (None, _) => keep_first(&mut self.misfit[order], line, text),
            }
        }
        if stamp.open_separator.is_some() {
            self.open_separator = self.open_separator.filter(|known| *known != '.').or(stamp.open_separator);
            if stamp.day(None).is_err() {
                keep_first(&mut self.ambiguous, line, text);
            }
        }
        self.has_time |= stamp.has_time;
        self.has_local_time |= stamp.has_time && matches!(stamp.zone, None | Some(StampZone::Unclear(_)));
        self.has_microseconds |= stamp.nanos % 1_000_000 != 0;
        self.has_nanoseconds |= stamp.nanos % 1_000 != 0 || stamp.has_excess;
        self.months += u64::from(stamp.is_month);
    }
}
