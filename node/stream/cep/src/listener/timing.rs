//! A sub-engine's time, and when the four kinds of timer are due.

use chrono::{DateTime, Local, Offset, TimeZone, Utc};
use tickwell_script_value::temporal::{self, DAY_NS};
use tickwell_script_value::{Call, Result, Scalar, Type, Value, ensure, invalid, report};

/// Nanoseconds since 1970: in UTC on system time, so that no timer moves with the summer time, and otherwise as the
/// events have them.
pub type Moment = i128;

pub const MILLISECOND: Moment = 1_000_000;
const SECOND: Moment = 1_000 * MILLISECOND;
const DAY_SECONDS: i64 = 86_400;
/// The calendar repeats its weekdays within this many days, also across a century that has no leap day.
const CALENDAR_DAYS: i64 = 41 * 366;
/// The parts of `at`, with their least and greatest values.
const PARTS: [(&str, i64, i64); 6] =
    [("second", 0, 59), ("minute", 0, 59), ("hour", 0, 23), ("weekday", 0, 7), ("day", 1, 31), ("month", 1, 12)];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    System,
    Events,
}

impl Clock {
    pub fn system_now() -> Moment {
        Utc::now().timestamp_nanos_opt().unwrap_or(0).into()
    }

    /// What makes a moment a local time.
    fn offset(self, moment: Moment) -> Moment {
        let utc = DateTime::from_timestamp((moment / SECOND) as i64, 0).filter(|_| self == Self::System);
        utc.map_or(0, |utc| {
            Moment::from(Local.offset_from_utc_datetime(&utc.naive_utc()).fix().local_minus_utc()) * SECOND
        })
    }

    /// As [`Self::timestamp`], but with the nanoseconds that events had.
    pub fn exact_time(self, moment: Option<Moment>) -> Scalar {
        let finer = moment.filter(|moment| self == Self::Events && moment % MILLISECOND != 0);
        let nanoseconds = finer.and_then(|moment| i64::try_from(moment).ok());
        nanoseconds.map_or_else(|| self.timestamp(moment), |count| Scalar::Int(Type::NanoTimestamp, count))
    }

    /// As scripts see it.
    pub fn timestamp(self, moment: Option<Moment>) -> Scalar {
        report::time(moment.and_then(|moment| (moment + self.offset(moment)).div_euclid(MILLISECOND).try_into().ok()))
    }
}

/// Of a time that is not null.
pub fn moment_of(time: &Value) -> Option<Moment> {
    let (days, nanoseconds) = temporal::split(time.ty(), time.as_int().filter(|_| time.ty().is_temporal())?);
    Some(Moment::from(days) * Moment::from(DAY_NS) + Moment::from(nanoseconds))
}

/// An argument that is a length of time.
pub fn span(call: &Call, at: usize) -> Result<Moment> {
    let duration = call.arg(at).as_scalar().and_then(Scalar::as_duration).filter(|span| span.count > 0);
    let span = duration.and_then(|span| Some(Moment::from(span.unit.nanoseconds()?) * Moment::from(span.count)));
    span.ok_or_else(|| call.wrong(at, "a positive duration in a unit from ns to w"))
}

#[derive(Clone, Copy)]
pub enum Timing {
    At(Calendar),
    Wait(Moment),
    Within(Moment),
    Exceed(Moment),
}

impl Timing {
    /// Reads `at`, `wait`, `within` and `exceedTime`.
    pub fn read(call: &Call) -> Result<Option<Self>> {
        let span = |name: &str| call.optional(call.at(name), span);
        let at = call.optional(call.at("at"), Calendar::read)?.map(Self::At);
        let all = [
            at,
            span("wait")?.map(Self::Wait),
            span("within")?.map(Self::Within),
            span("exceedTime")?.map(Self::Exceed),
        ];
        ensure!(all.iter().flatten().count() <= 1, "give only one of at, wait, within and exceedTime");
        Ok(all.into_iter().flatten().next())
    }

    /// When a timer that starts at `from` is due.
    pub fn due(self, from: Moment, clock: Clock) -> Moment {
        match self {
            Self::Wait(span) | Self::Within(span) | Self::Exceed(span) => from + span,
            Self::At(calendar) => {
                let offset = clock.offset(from);
                let Some(local) = calendar.after(from + offset) else { return from + Moment::from(i64::MAX) };
                Some(local - clock.offset(local - offset)).filter(|due| *due > from).unwrap_or(local - offset)
            }
        }
    }
}

/// A value for each of [`PARTS`], or `None` for any.
#[derive(Clone, Copy)]
pub struct Calendar([Option<u8>; 6]);

impl Calendar {
    fn read(call: &Call, at: usize) -> Result<Self> {
        let wrong = || call.wrong(at, "a tuple of second, minute, hour, weekday, day and month");
        let given = call.arg(at).as_vector().filter(|given| given.len() <= PARTS.len()).ok_or_else(wrong)?;
        let mut parts = [None; 6];
        for (at, (value, (name, least, most))) in
            given.iter().zip(PARTS).enumerate().filter(|(_, part)| !part.0.is_null())
        {
            let number = value.as_int().filter(|number| (least..=most).contains(number));
            parts[at] = Some(number.ok_or_else(|| invalid!("the {name} in at must be from {least} to {most}"))? as u8);
        }
        ensure!(parts[0].is_some(), "at must give the second");
        ensure!(Self(parts).after(0).is_some(), "at names a day that no year has");
        Ok(Self(parts))
    }

    fn allows(self, part: usize, value: i64) -> bool {
        self.0[part].is_none_or(|wanted| i64::from(wanted) == value)
    }

    /// The first matching second after a local time.
    fn after(self, local: Moment) -> Option<Moment> {
        let start = i64::try_from(local.div_euclid(SECOND) + 1).ok()?;
        let (today, second) = (start.div_euclid(DAY_SECONDS), i64::from(self.0[0]?));
        let is_day = |days: &i64| {
            let (_, month, day) = temporal::civil_from_days(*days);
            // Sunday is both 0 and 7.
            let weekday = temporal::weekday(*days) + 1;
            (self.allows(3, weekday) || self.allows(3, weekday % 7)) && self.allows(4, day) && self.allows(5, month)
        };
        let minutes = || (0..24 * 60).filter(|minute| self.allows(2, minute / 60) && self.allows(1, minute % 60));
        let seconds = |days: i64| minutes().map(move |minute| days * DAY_SECONDS + minute * 60 + second);
        let due = (today..today + CALENDAR_DAYS).filter(is_day).flat_map(seconds).find(|due| *due >= start)?;
        Some(Moment::from(due) * SECOND)
    }
}
