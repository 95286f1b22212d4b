//! One value, and its text as PostgreSQL writes it with `DateStyle` ISO and the zone UTC.

use std::fmt::{self, Display, Formatter, LowerExp, Write};

use chrono::{Datelike, NaiveDate, NaiveDateTime, Timelike};

pub(super) const DAY_MICROS: i64 = 86_400_000_000;

pub(super) enum Datum<'a> {
    Bool(bool),
    Int(i64),
    Float4(f32),
    Float8(f64),
    /// Plain digits, perhaps with a sign and a point.
    Numeric(&'a str),
    Text(&'a str),
    Bytes(&'a [u8]),
    Date(NaiveDate),
    Time {
        micros: i64,
    },
    Timestamp {
        time: NaiveDateTime,
        is_zoned: bool,
    },
    Interval {
        months: i32,
        days: i32,
        micros: i64,
    },
}

impl Display for Datum<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bool(value) => f.write_char(if value { 't' } else { 'f' }),
            Self::Int(value) => write!(f, "{value}"),
            Self::Float4(value) => float(value, 1e6, f),
            Self::Float8(value) => float(value, 1e15, f),
            Self::Numeric(text) | Self::Text(text) => f.write_str(text),
            Self::Bytes(bytes) => f.write_str("\\x").and_then(|()| bytes.iter().try_for_each(|b| write!(f, "{b:02x}"))),
            Self::Date(date) => dated(date, format_args!(""), f),
            Self::Time { micros } => Clock(micros.unsigned_abs()).fmt(f),
            Self::Timestamp { time, is_zoned } => {
                let micros =
                    u64::from(time.num_seconds_from_midnight()) * 1_000_000 + u64::from(time.nanosecond() / 1000);
                dated(time.date(), format_args!(" {}{}", Clock(micros), if is_zoned { "+00" } else { "" }), f)
            }
            Self::Interval { months, days, micros } => interval(months, days, micros, f),
        }
    }
}

/// The fewest digits that read back as `value`, with an exponent from `plain_below` up.
fn float<T: Display + LowerExp + Into<f64> + Copy>(value: T, plain_below: f64, f: &mut Formatter<'_>) -> fmt::Result {
    // The nearest `f32` lies just below 0.0001.
    const PLAIN_FROM: f64 = 1e-4_f32 as f64;
    match value.into() {
        f64::INFINITY => f.write_str("Infinity"),
        f64::NEG_INFINITY => f.write_str("-Infinity"),
        wide if wide == 0.0 || wide.is_nan() || (PLAIN_FROM..plain_below).contains(&wide.abs()) => write!(f, "{value}"),
        _ => {
            let text = format!("{value:e}");
            let (digits, exponent) = text.split_once('e').unwrap_or((&text, "0"));
            write!(f, "{digits}e{:+03}", exponent.parse::<i32>().unwrap_or(0))
        }
    }
}

fn dated(date: NaiveDate, clock: fmt::Arguments<'_>, f: &mut Formatter<'_>) -> fmt::Result {
    let (is_common_era, year) = date.year_ce();
    write!(f, "{year:04}-{:02}-{:02}{clock}{}", date.month(), date.day(), if is_common_era { "" } else { " BC" })
}

/// Microseconds as `HH:MM:SS.ffffff`, without the fraction's last zeros.
struct Clock(u64);

impl Display for Clock {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (seconds, mut fraction, mut width) = (self.0 / 1_000_000, self.0 % 1_000_000, 6);
        write!(f, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
        if fraction == 0 {
            return Ok(());
        }
        while fraction.is_multiple_of(10) {
            (fraction, width) = (fraction / 10, width - 1);
        }
        write!(f, ".{fraction:0width$}")
    }
}

/// Like `1 year 2 mons -3 days +04:05:06`: a positive part shows its sign only after a negative one.
fn interval(months: i32, days: i32, micros: i64, f: &mut Formatter<'_>) -> fmt::Result {
    let (mut space, mut plus) = ("", "");
    for (count, unit) in [(months / 12, "year"), (months % 12, "mon"), (days, "day")] {
        if count != 0 {
            let (sign, plural) = (if count < 0 { "" } else { plus }, if count == 1 { "" } else { "s" });
            write!(f, "{space}{sign}{count} {unit}{plural}")?;
            (space, plus) = (" ", if count < 0 { "+" } else { "" });
        }
    }
    if micros == 0 && !space.is_empty() {
        return Ok(());
    }
    write!(f, "{space}{}{}", if micros < 0 { "-" } else { plus }, Clock(micros.unsigned_abs()))
}

/// Like `{1,NULL,"a b"}`.
pub(super) fn array_text(elements: &[Option<String>]) -> String {
    let spell = |element: &Option<String>| match element {
        None => "NULL".to_owned(),
        Some(text) => {
            let is_special = |c: char| matches!(c, '{' | '}' | ',' | '"' | '\\' | ' ' | '\t'..='\r');
            match text.is_empty() || text.eq_ignore_ascii_case("NULL") || text.contains(is_special) {
                true => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
                false => text.clone(),
            }
        }
    };
    format!("{{{}}}", elements.iter().map(spell).collect::<Vec<_>>().join(","))
}
