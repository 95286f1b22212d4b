//! EventQL's spellings of times and of their lengths. Months and years follow the calendar.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit, TimestampMicrosecondType};
use chrono::{DateTime, Months};
use tickwell_model::{Error, Result, coerce};

pub(super) const DATETIME: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
const SECOND: i64 = 1_000_000;

#[derive(Clone, Copy)]
enum Length {
    Micros(i64),
    Months(i64),
}

/// The first spelling is also DataFusion's. All may have an `s` at their end.
const UNITS: [(&[&str], Length); 8] = [
    (&["millisecond", "msec", "ms"], Length::Micros(1000)),
    (&["second", "sec", "s"], Length::Micros(SECOND)),
    (&["minute", "min"], Length::Micros(60 * SECOND)),
    (&["hour", "h"], Length::Micros(3600 * SECOND)),
    (&["day", "d"], Length::Micros(86_400 * SECOND)),
    (&["week", "w"], Length::Micros(7 * 86_400 * SECOND)),
    (&["month"], Length::Months(1)),
    (&["year", "y"], Length::Months(12)),
];

/// Units of several parts, and what stands between the parts.
const COMPOUND_UNITS: [(&str, &[&str], &str); 7] = [
    ("minute_second", &["minute", "second"], ":"),
    ("hour_second", &["hour", "minute", "second"], "::"),
    ("hour_minute", &["hour", "minute"], ":"),
    ("day_second", &["day", "hour", "minute", "second"], " ::"),
    ("day_minute", &["day", "hour", "minute"], " :"),
    ("day_hour", &["day", "hour"], " "),
    ("year_month", &["year", "month"], "-"),
];

fn unit(name: &str) -> Option<(&'static str, Length)> {
    let name = name.trim().to_ascii_lowercase();
    let spellings = [name.as_str(), name.strip_suffix('s').unwrap_or(&name)];
    let found = UNITS.iter().find(|(names, _)| spellings.iter().any(|spelling| names.contains(spelling)));
    found.map(|(names, length)| (names[0], *length))
}

/// `10min` as its digits and its unit.
fn split_count(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()))
}

/// What `date_trunc(window, $1)` means, unless DataFusion's function is to judge the window.
pub(super) fn window(written: &str) -> Option<String> {
    let (count, name) = split_count(written);
    let (name, _) = unit(name).filter(|(native, _)| !native.eq_ignore_ascii_case(written))?;
    Some(match count {
        "" | "1" => format!("date_trunc('{name}', $1)"),
        // Weeks start on Mondays, as single ones do.
        _ if name == "week" => format!("date_bin(INTERVAL '{count} week', $1, TIMESTAMP '1970-01-05')"),
        _ => format!("date_bin(INTERVAL '{count} {name}', $1)"),
    })
}

/// The length that `date_add` is given, such as `'2 12:30'` in `'DAY_MINUTE'`.
pub(super) fn interval(value: &str, unit_name: &str) -> Result<IntervalMonthDayNano> {
    let compound = COMPOUND_UNITS.iter().find(|(name, ..)| name.eq_ignore_ascii_case(unit_name));
    let single = [unit_name];
    let (names, separators) = compound.map_or((&single[..], ""), |(_, names, separators)| (*names, *separators));
    let lengths = names.iter().map(|name| unit(name).map(|(_, length)| length)).collect::<Option<Vec<_>>>();
    let lengths = lengths.ok_or_else(|| Error::invalid(format!("'{unit_name}' is not a unit of time")))?;
    let read = || {
        let (sign, mut rest) = value.trim().strip_prefix('-').map_or((1.0, value.trim()), |rest| (-1.0, rest));
        let (mut months, mut micros, mut separators) = (0.0, 0.0, separators.chars());
        for length in lengths {
            let count;
            (count, rest) = separators.next().map_or(Some((rest, "")), |separator| rest.split_once(separator))?;
            let count = sign * count.parse::<f64>().ok().filter(|count| *count >= 0.0)?;
            match length {
                Length::Micros(each) => micros += count * each as f64,
                Length::Months(each) => months += count * each as f64,
            }
        }
        let (micros, day) = (micros.round() as i64, 86_400 * SECOND);
        let months = i32::try_from(months as i64).ok().filter(|whole| f64::from(*whole) == months)?;
        let days = i32::try_from(micros / day).ok().filter(|_| micros.unsigned_abs() < 1 << 62)?;
        Some(IntervalMonthDayNano::new(months, days, micros % day * 1000))
    };
    read().ok_or_else(|| Error::invalid(format!("'{value}' is not a length of time in {unit_name}")))
}

/// `now`, seconds since 1970, `-7days`, `7days ago`, or a written time. `now` and the result are in microseconds.
pub(super) fn time_at(text: &str, now: i64) -> Result<i64> {
    let text = text.trim();
    let relative = text.strip_prefix('-').or_else(|| text.strip_suffix(" ago")).map(split_count);
    let micros = if text.eq_ignore_ascii_case("now") {
        Some(now)
    } else if let Ok(seconds) = text.parse::<f64>() {
        Some((seconds * SECOND as f64).round())
            .filter(|micros| micros.abs() < i64::MAX as f64)
            .map(|micros| micros as i64)
    } else if let Some((count, name)) = relative {
        count.parse().ok().zip(unit(name)).and_then(|(count, (_, length))| before(now, count, length))
    } else {
        let written: ArrayRef = Arc::new(StringArray::from(vec![text]));
        coerce(&written, &DATETIME).ok().map(|time| time.array.as_primitive::<TimestampMicrosecondType>().value(0))
    };
    micros.ok_or_else(|| {
        Error::invalid(format!("'{text}' is not a time: write now, -7days, 7days ago, seconds since 1970, or a date"))
    })
}

fn before(now: i64, count: i64, length: Length) -> Option<i64> {
    match length {
        Length::Micros(each) => now.checked_sub(count.checked_mul(each)?),
        Length::Months(each) => {
            let months = Months::new(count.checked_mul(each)?.try_into().ok()?);
            Some(DateTime::from_timestamp_micros(now)?.checked_sub_months(months)?.timestamp_micros())
        }
    }
}
