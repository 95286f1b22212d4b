//! Days and months on a zone's wall clock, counted from 1970.
//!
//! A day begins at the first instant that bears its date. Days therefore tile the time line even where a clock change
//! skips or repeats midnight.

use arrow::array::timezone::Tz;
use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeZone};
use datafusion::common::{Result as DfResult, plan_datafusion_err};

pub(super) const DAY_S: i64 = 86_400;

/// `None` is UTC, which needs no look-ups.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Zone(Option<Tz>);

impl Zone {
    pub(super) fn parse(name: &str) -> DfResult<Self> {
        let ignoring_case = || {
            let known = chrono_tz::TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(name))?;
            known.name().parse().ok()
        };
        let zone = name.parse().ok().or_else(ignoring_case).ok_or_else(|| {
            plan_datafusion_err!("'{name}' is not a time zone; write it like 'Europe/Paris', 'UTC' or '+05:30'")
        })?;
        Ok(Self(Some(zone)))
    }

    pub(super) fn is_utc(self) -> bool {
        self.0.is_none()
    }

    /// What the wall clock shows at an instant, both in seconds.
    fn wall_clock(self, instant_s: i64) -> Option<i64> {
        let Some(zone) = self.0 else { return Some(instant_s) };
        let offset = zone.offset_from_utc_datetime(&DateTime::from_timestamp(instant_s, 0)?.naive_utc());
        Some(instant_s + i64::from(offset.fix().local_minus_utc()))
    }

    pub(super) fn day_at(self, instant_s: i64) -> Option<i64> {
        Some(self.wall_clock(instant_s)?.div_euclid(DAY_S))
    }

    /// The instant at which `day` begins, in seconds.
    pub(super) fn start_of(self, day: i64) -> Option<i64> {
        let midnight = day.checked_mul(DAY_S)?;
        let Some(zone) = self.0 else { return Some(midnight) };
        if let Some(start) = zone.from_local_datetime(&DateTime::from_timestamp(midnight, 0)?.naive_utc()).earliest() {
            return Some(start.timestamp());
        }
        // The clock jumped over midnight. No zone is a whole day from UTC, so the jump is between these two.
        let (mut before, mut after) = (midnight - DAY_S, midnight + DAY_S);
        while after - before > 1 {
            let middle = before.midpoint(after);
            *(if self.wall_clock(middle)? < midnight { &mut before } else { &mut after }) = middle;
        }
        Some(after)
    }
}

pub(super) fn month_of(day: i64) -> Option<i64> {
    let date = NaiveDate::from_epoch_days(day.try_into().ok()?)?;
    Some(i64::from(date.year() - 1970) * 12 + i64::from(date.month0()))
}

pub(super) fn first_day_of(month: i64) -> Option<i64> {
    let year = (1970 + month.div_euclid(12)).try_into().ok()?;
    Some(NaiveDate::from_ymd_opt(year, month.rem_euclid(12) as u32 + 1, 1)?.to_epoch_days().into())
}
