//! The conventions by which the time between two dates becomes a number of years.

use super::row::Row;
use crate::Result;
use crate::temporal::{add_months, civil_from_days, days_from_civil, days_in_month};

#[derive(Clone, Copy, PartialEq)]
pub enum DayCount {
    ThirtyUs,
    Isda,
    Actual360,
    Actual365,
    ThirtyEu,
    Isma,
}

/// The first five are also known by their positions, as in a spreadsheet's `basis`.
const NAMES: [(&str, DayCount); 7] = [
    ("Thirty360US", DayCount::ThirtyUs),
    ("ActualActual", DayCount::Isda),
    ("Actual360", DayCount::Actual360),
    ("Actual365", DayCount::Actual365),
    ("Thirty360EU", DayCount::ThirtyEu),
    ("ActualActualISDA", DayCount::Isda),
    ("ActualActualISMA", DayCount::Isma),
];

/// How many periods of some months, with the fraction of the current one in actual days, a date is after `start`.
pub fn periods(start: i64, months: i64, date: i64) -> f64 {
    let (from, to) = (civil_from_days(start), civil_from_days(date));
    let boundary = |count: i64| add_months(start, count * months);
    let count = (12 * (to.0 - from.0) + to.1 - from.1).div_euclid(months);
    let count = count - i64::from(boundary(count) > date);
    count as f64 + (date - boundary(count)) as f64 / (boundary(count + 1) - boundary(count)) as f64
}

impl DayCount {
    pub fn read(row: &Row, at: usize) -> Result<Self> {
        match row.scalar(at).as_int() {
            Some(basis @ 0..=4) => Ok(NAMES[basis as usize].1),
            _ => row.choice(at, &NAMES),
        }
    }

    /// ISMA's rule counts years from the first date, as if it began a yearly coupon period.
    pub fn years(self, start: i64, end: i64) -> f64 {
        let (from, to) = (civil_from_days(start), civil_from_days(end));
        let thirty =
            |first: i64, last: i64| (360 * (to.0 - from.0) + 30 * (to.1 - from.1) + last - first) as f64 / 360.0;
        let ends_february = |(year, month, day)| month == 2 && day == days_in_month(year, month);
        match self {
            Self::Actual360 => (end - start) as f64 / 360.0,
            Self::Actual365 => (end - start) as f64 / 365.0,
            Self::Isma => periods(start, 12, end),
            Self::Isda => {
                let new_year = days_from_civil(from.0, 1, 1);
                periods(new_year, 12, end) - periods(new_year, 12, start)
            }
            Self::ThirtyEu => thirty(from.2.min(30), to.2.min(30)),
            Self::ThirtyUs => {
                let first = if ends_february(from) { 30 } else { from.2.min(30) };
                let capped = (ends_february(from) && ends_february(to)) || (to.2 == 31 && first == 30);
                thirty(first, if capped { 30 } else { to.2 })
            }
        }
    }
}
