//! Dates and times in their usual spellings: `2024.01.31T08:30:00.250`, `2024-01-31`, `08:30m`, `2024.01M`.

use tickwell_script_value::temporal::{self, days_from_civil, days_in_month};
use tickwell_script_value::{NULL_INT, Scalar, Type};

#[derive(Clone, Copy)]
pub struct Written {
    /// The type whose precision the text has.
    pub ty: Type,
    pub days: i64,
    /// Since midnight.
    pub nanos: i64,
}

#[inline]
fn number(digits: &[u8]) -> Option<i64> {
    digits.iter().try_fold(0, |value, digit| digit.is_ascii_digit().then(|| value * 10 + i64::from(digit - b'0')))
}

#[inline]
pub fn valid_day(year: i64, month: i64, day: i64) -> Option<i64> {
    let is_valid = (1..=12).contains(&month) && day >= 1 && (day <= 28 || day <= days_in_month(year, month));
    is_valid.then(|| days_from_civil(year, month, day))
}

#[inline]
pub fn valid_time(hour: i64, minute: i64, second: i64) -> Option<i64> {
    (hour < 24 && minute < 60 && second < 60).then(|| (hour * 3600 + minute * 60 + second) * 1_000_000_000)
}

/// The type that adds a date to a time of day.
pub fn with_date(time: Type) -> Type {
    match time {
        Type::Time => Type::Timestamp,
        Type::NanoTime => Type::NanoTimestamp,
        _ => Type::DateTime,
    }
}

#[inline]
fn clock(text: &[u8]) -> Option<(Type, i64)> {
    let [_, _, b':', _, _, rest @ ..] = text else { return None };
    let (hour, minute) = (number(&text[..2])?, number(&text[3..5])?);
    let [b':', _, _, fraction @ ..] = rest else {
        return matches!(rest, [] | [b'm']).then_some((Type::Minute, valid_time(hour, minute, 0)?));
    };
    let whole = valid_time(hour, minute, number(&rest[1..3])?)?;
    match fraction {
        [] => Some((Type::Second, whole)),
        [b'.', digits @ ..] if (1..=9).contains(&digits.len()) => {
            let ty = if digits.len() <= 3 { Type::Time } else { Type::NanoTime };
            Some((ty, whole + number(digits)? * 10i64.pow(9 - digits.len() as u32)))
        }
        _ => None,
    }
}

impl Written {
    #[inline]
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.as_bytes();
        let day = |day| valid_day(number(&text[..4])?, number(&text[5..7])?, day);
        match text {
            [_, _, _, _, b'.', _, _, b'M'] => Some(Self { ty: Type::Month, days: day(1)?, nanos: 0 }),
            [_, _, _, _, first @ (b'.' | b'-' | b'/'), _, _, second, _, _, rest @ ..] if first == second => {
                let (ty, nanos) = match rest {
                    [] => (Type::Date, 0),
                    [b'T', _, _] => (Type::DateHour, valid_time(number(&rest[1..])?, 0, 0)?),
                    [b'T' | b' ', time @ ..] => clock(time).map(|(ty, nanos)| (with_date(ty), nanos))?,
                    _ => return None,
                };
                Some(Self { ty, days: day(number(&text[8..10])?)?, nanos })
            }
            _ => clock(text).map(|(ty, nanos)| Self { ty, days: 0, nanos }),
        }
    }

    /// `20240131`, or `240131`, with a year from 1900 to 2100.
    pub fn from_digits(text: &str) -> Option<Self> {
        let (year, rest) = text.as_bytes().split_at(matches!(text.len(), 6 | 8).then(|| text.len() - 4)?);
        let year = if year.len() == 2 { full_year(number(year)?) } else { number(year)? };
        let days =
            valid_day(year, number(&rest[..2])?, number(&rest[2..])?).filter(|_| (1900..=2100).contains(&year))?;
        Some(Self { ty: Type::Date, days, nanos: 0 })
    }

    /// As a value of `ty`, if that holds it. What is finer than `ty` is dropped.
    #[inline]
    pub fn count(self, ty: Type) -> Option<i64> {
        let fits = ty == self.ty || temporal::check_convertible(self.ty, ty).is_ok();
        fits.then(|| temporal::assemble(ty, self.days, self.nanos)).filter(|count| *count != NULL_INT)
    }

    pub fn scalar(self) -> Option<Scalar> {
        Some(Scalar::Int(self.ty, self.count(self.ty)?))
    }
}

/// 39 is 2039, and 40 is 1940.
pub fn full_year(two_digits: i64) -> i64 {
    two_digits + if two_digits < 40 { 2000 } else { 1900 }
}
