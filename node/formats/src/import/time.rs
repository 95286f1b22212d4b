//! Dates and times as people write them.
//!
//! `01/02/03` is not resolved here: a [`Stamp`] holds the day under each order, and the whole column decides.

mod spelled;
mod words;

use chrono::{DateTime, MappedLocalTime, NaiveDate, Offset, TimeZone};
use chrono_tz::{OffsetName, Tz};
use spelled::Cursor;

use super::options::{DateOrder, Zone};

pub(crate) const SECOND_NS: i64 = 1_000_000_000;
pub(crate) const DAY_NS: i64 = 86_400 * SECOND_NS;

#[derive(Clone, Copy, Debug)]
pub(crate) enum StampZone<'a> {
    /// Seconds east of UTC.
    Offset(i32),
    Named(Tz),
    /// An abbreviation that several zones use.
    Unclear(&'a str),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamp<'a> {
    /// Days since 1970 under each [`DateOrder`], where that gives a date.
    pub(crate) days: [Option<i32>; 3],
    /// The character between the numbers, if the spelling leaves their order open.
    pub(crate) open_separator: Option<char>,
    /// Since midnight.
    pub(crate) nanos: i64,
    pub(crate) has_time: bool,
    /// There were digits beyond nanoseconds.
    pub(crate) has_excess: bool,
    /// Only a year and a month were written.
    pub(crate) is_month: bool,
    pub(crate) zone: Option<StampZone<'a>>,
}

#[inline]
pub(crate) fn parse(text: &str) -> Option<Stamp<'_>> {
    iso(text).or_else(|| spelled::parse(text))
}

/// A time of day without a date, in nanoseconds.
pub(crate) fn parse_clock(text: &str) -> Option<i64> {
    let mut cursor = Cursor(text);
    let (nanos, has_excess) = cursor.clock(None)?;
    (cursor.0.is_empty() && nanos < DAY_NS && !has_excess).then_some(nanos)
}

/// `20240131` or `20240131083000`, with or without its seconds.
pub(crate) fn from_digits(value: i64) -> Option<Stamp<'static>> {
    let (date, time, has_time) = match value.checked_ilog10()? + 1 {
        8 => (value, 0, false),
        12 => (value / 10_000, value % 10_000 * 100, true),
        14 => (value / 1_000_000, value % 1_000_000, true),
        _ => return None,
    };
    let (date, time) = (date as u32, time as u32);
    let days = [Some(days(date / 10_000, date / 100 % 100, date % 100)?); 3];
    Some(Stamp {
        days,
        nanos: nanos_of_day(time / 10_000, time / 100 % 100, time % 100, 0)?,
        has_time,
        ..Stamp::default()
    })
}

/// The usual spelling, `2024-01-31T08:30:00.5Z`, without the cost of the general reader.
#[inline]
fn iso(text: &str) -> Option<Stamp<'_>> {
    let bytes = text.as_bytes();
    let two = |at: usize| match bytes.get(at..at + 2)? {
        [tens @ b'0'..=b'9', ones @ b'0'..=b'9'] => Some(u32::from(tens - b'0') * 10 + u32::from(ones - b'0')),
        _ => None,
    };
    let [_, _, _, _, b'-', _, _, b'-', _, _, time @ ..] = bytes else { return None };
    let date = Stamp { days: [Some(days(two(0)? * 100 + two(2)?, two(5)?, two(8)?)?); 3], ..Stamp::default() };
    let [b'T' | b' ', _, _, b':', _, _, b':', _, _, ..] = time else { return time.is_empty().then_some(date) };
    let (hour, minute, second) = (two(11)?, two(14)?, two(17)?);
    let mut rest = Cursor(text[19..].strip_prefix('.').unwrap_or(&text[19..]));
    let (fraction, has_excess) = if bytes.get(19) == Some(&b'.') { rest.fraction() } else { (0, false) };
    let zone = match rest.0 {
        "" => None,
        "Z" | "+00:00" => Some(StampZone::Offset(0)),
        _ => return None,
    };
    Some(Stamp { nanos: nanos_of_day(hour, minute, second, fraction)?, has_time: true, has_excess, zone, ..date })
}

#[inline]
fn days(year: u32, month: u32, day: u32) -> Option<i32> {
    NaiveDate::from_ymd_opt(year as i32, month, day).map(|date| date.to_epoch_days())
}

/// `24:00` is the next midnight, and a leap second runs into the next minute.
#[inline]
fn nanos_of_day(hour: u32, minute: u32, second: u32, nanos: u32) -> Option<i64> {
    let valid = (hour < 24 && minute < 60 && second <= 60) || (hour, minute, second, nanos) == (24, 0, 0, 0);
    valid.then(|| i64::from(hour * 3600 + minute * 60 + second) * SECOND_NS + i64::from(nanos))
}

impl Stamp<'_> {
    /// The day under `order`; without an order, the day that all orders agree on.
    #[inline]
    pub(crate) fn day(&self, order: Option<DateOrder>) -> Result<i32, &'static str> {
        match order {
            Some(order) => self.days[order as usize].ok_or("is not a date in the order that the column is read in"),
            None => {
                let first = self.days.into_iter().flatten().next();
                let agreed = first.filter(|first| self.days.iter().flatten().all(|day| day == first));
                agreed.ok_or("can be read in several orders; pass --date-order dmy, mdy or ymd")
            }
        }
    }
}

/// A local time's distance from UTC.
pub(crate) struct LocalOffset {
    pub(crate) seconds: i32,
    /// The clocks went back, so the time came twice. The offset is that of the first.
    pub(crate) is_repeated: bool,
}

/// The offset at `local_seconds` since 1970, in the zone that the value names or else in `default`.
#[inline]
pub(crate) fn offset_at(
    local_seconds: i64,
    own: Option<StampZone>,
    default: Option<Zone>,
) -> Result<LocalOffset, String> {
    let fixed = |seconds| Ok(LocalOffset { seconds, is_repeated: false });
    match (own, default) {
        (None, None) => fixed(0),
        (Some(StampZone::Offset(seconds)), _) => fixed(seconds),
        (None | Some(StampZone::Unclear(_)), Some(Zone::Fixed(offset))) => fixed(offset.local_minus_utc()),
        (Some(StampZone::Named(zone)), _) | (None, Some(Zone::Named(zone))) => offset_in(zone, local_seconds, None),
        (Some(StampZone::Unclear(name)), Some(Zone::Named(zone))) => offset_in(zone, local_seconds, Some(name)),
        (Some(StampZone::Unclear(name)), None) => {
            Err(format!("is in {name}, which could be several zones; pass --timezone"))
        }
    }
}

fn offset_in(zone: Tz, local_seconds: i64, abbreviation: Option<&str>) -> Result<LocalOffset, String> {
    let local = DateTime::from_timestamp(local_seconds, 0).ok_or("is out of range")?.naive_utc();
    let (first, second) = match zone.offset_from_local_datetime(&local) {
        MappedLocalTime::Single(offset) => (offset, None),
        MappedLocalTime::Ambiguous(first, second) => (first, Some(second)),
        MappedLocalTime::None => return Err(format!("does not exist in {zone}, where the clocks skipped it")),
    };
    let named = std::iter::once(first)
        .chain(second)
        .find(|offset| abbreviation.is_none_or(|name| offset.abbreviation() == Some(name)));
    let offset = named.ok_or_else(|| format!("names another zone than {zone}"))?;
    Ok(LocalOffset { seconds: offset.fix().local_minus_utc(), is_repeated: second.is_some() && abbreviation.is_none() })
}
