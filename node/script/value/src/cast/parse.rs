//! Scalars from text.

use std::net::IpAddr;

use crate::{Category, Duration, NULL_INT, Result, Scalar, Type, decimal, invalid, temporal};

fn number(text: &str, digits: std::ops::RangeInclusive<usize>) -> Option<i64> {
    (digits.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

/// `2024.03.01`, with `.`, `-` or `/`, as days.
fn date(text: &str) -> Option<i64> {
    let mut parts = text.splitn(3, ['.', '-', '/']);
    let (year, month, day) =
        (number(parts.next()?, 4..=4)?, number(parts.next()?, 1..=2)?, number(parts.next()?, 1..=2)?);
    let exists = (1..=12).contains(&month) && (1..=temporal::days_in_month(year, month)).contains(&day);
    exists.then(|| temporal::days_from_civil(year, month, day))
}

/// Nanoseconds from midnight, and the least precise type that holds what was written.
fn time_of_day(text: &str) -> Option<(i64, Type)> {
    let (clock, fraction) = text.split_once('.').map_or((text, None), |(clock, fraction)| (clock, Some(fraction)));
    let mut parts = clock.splitn(3, ':');
    let hour = number(parts.next()?, 1..=2).filter(|hour| *hour < 24)?;
    let mut sixtieths = parts.map(|part| number(part, 1..=2).filter(|count| *count < 60));
    let (minute, second) = (sixtieths.next(), sixtieths.next());
    let seconds = hour * 3600 + minute.unwrap_or(Some(0))? * 60 + second.unwrap_or(Some(0))?;
    let nanoseconds = fraction.map_or(Some(0), |f| Some(number(f, 1..=9)? * 10i64.pow(9 - f.len() as u32)))?;
    let ty = match (minute, second, fraction) {
        (_, None, Some(_)) => return None,
        (None, ..) => Type::DateHour,
        (_, None, _) => Type::Minute,
        (.., None) => Type::Second,
        (.., Some(fraction)) if fraction.len() <= 3 => Type::Time,
        _ => Type::NanoTime,
    };
    Some((seconds * 1_000_000_000 + nanoseconds, ty))
}

/// The type that the text's shape gives, with its days and nanoseconds.
fn moment(text: &str) -> Option<(Type, i64, i64)> {
    if let Some((day, time)) = text.split_once(['T', ' ']) {
        let (nanoseconds, precision) = time_of_day(time.trim_start())?;
        let ty = match precision {
            Type::Minute | Type::Second => Type::DateTime,
            Type::Time => Type::Timestamp,
            Type::NanoTime => Type::NanoTimestamp,
            other => other,
        };
        return Some((ty, date(day)?, nanoseconds));
    }
    if text.contains(':') {
        let (nanoseconds, ty) = time_of_day(text.strip_suffix('m').unwrap_or(text))?;
        return Some((ty, 0, nanoseconds));
    }
    let month = || Some((Type::Month, date(&format!("{}.01", text.strip_suffix('M').unwrap_or(text)))?, 0));
    date(text).map(|days| (Type::Date, days, 0)).or_else(month)
}

fn temporal_of(ty: Type, days: i64, nanoseconds: i64) -> Option<Scalar> {
    Some(Scalar::Int(ty, Some(temporal::assemble(ty, days, nanoseconds)).filter(|count| *count != NULL_INT)?))
}

fn hexadecimal(text: &str) -> Option<u128> {
    (text.len() == 32 && text.bytes().all(|b| b.is_ascii_hexdigit())).then(|| u128::from_str_radix(text, 16).ok())?
}

fn binary(ty: Type, text: &str) -> Option<Scalar> {
    let bits = match ty {
        Type::Int128 => hexadecimal(text)?,
        Type::Uuid if text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) => hexadecimal(&text.replace('-', ""))?,
        Type::IpAddr => match text.parse().ok()? {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        },
        Type::Point => {
            let (x, y) = text.strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
            return Some(Scalar::halves(ty, x.trim().parse().ok()?, y.trim().parse().ok()?));
        }
        Type::Complex => {
            let body = text.strip_suffix('i')?;
            let (sign, _) = body.rmatch_indices(['+', '-']).find(|(at, _)| !body[..*at].ends_with(['e', 'E']))?;
            return Some(Scalar::halves(ty, body[..sign].parse().ok()?, body[sign..].parse().ok()?));
        }
        _ => return None,
    };
    Some(Scalar::Bits(ty, bits))
}

impl Scalar {
    /// `None` unless the whole text is a value that the type can hold. Empty text is the null.
    pub fn parse(ty: Type, text: &str) -> Option<Self> {
        if ty.category() == Category::Literal {
            return Self::from(text).cast(ty).ok();
        }
        let text = text.trim();
        match ty.category() {
            _ if text.is_empty() => Some(Self::null(ty)),
            Category::Logical if text == "1" || text.eq_ignore_ascii_case("true") => Some(true.into()),
            Category::Logical if text == "0" || text.eq_ignore_ascii_case("false") => Some(false.into()),
            Category::Integral => Self::Int(Type::Long, text.parse().ok()?).conform(ty).ok(),
            Category::Floating => Some(Self::real(ty, text.parse().ok()?)),
            Category::Decimal => decimal::fit(ty, decimal::parse(text, ty.scale())?).ok(),
            Category::Temporal => {
                let (written, days, nanoseconds) = moment(text)?;
                temporal::check_convertible(written, ty).ok()?;
                temporal_of(ty, days, nanoseconds)
            }
            Category::Binary => binary(ty, text),
            _ if ty == Type::Duration => Duration::parse(text).ok().map(Self::from),
            _ => None,
        }
    }

    /// A temporal of the type that the text's shape gives. A DATETIME beyond 2038 is a TIMESTAMP.
    pub fn parse_temporal(text: &str) -> Option<Self> {
        let (ty, days, nanoseconds) = moment(text)?;
        let wider = || (ty == Type::DateTime).then(|| temporal_of(Type::Timestamp, days, nanoseconds))?;
        temporal_of(ty, days, nanoseconds).or_else(wider)
    }
}

/// What a cast makes of text: a number is read as far as it goes, and is null if there is none.
pub(super) fn leniently(ty: Type, text: &str) -> Result<Scalar> {
    if ty == Type::Char && text.len() == 1 && !text.as_bytes()[0].is_ascii_digit() {
        return Ok(Scalar::int(ty, text.as_bytes()[0].into()));
    }
    let named = |value: &f64| ty.is_floating() && !value.is_finite() && !text.contains(|c: char| c.is_ascii_digit());
    if let Some(infinity_or_nan) = text.parse().ok().filter(named) {
        return Ok(Scalar::Real(ty, infinity_or_nan));
    }
    if let Some(scalar) = Scalar::parse(ty, text) {
        return Ok(scalar);
    }
    let text = text.trim();
    let start = |allowed: &str| {
        let sign = usize::from(text.starts_with(['-', '+']));
        &text[..sign + text[sign..].bytes().take_while(|b| b.is_ascii_digit() || allowed.contains(*b as char)).count()]
    };
    let parsed = match ty.category() {
        Category::Integral => Scalar::parse(ty, start("")),
        Category::Floating => Scalar::parse(ty, start(".")),
        Category::Logical => text.parse::<f64>().ok().map(|number| (number != 0.0).into()),
        Category::Temporal => None,
        Category::Decimal if decimal::parse(text, 0).is_some() => return Err(decimal::overflow(ty)),
        _ => return Err(invalid!("'{text}' is not a valid {ty}")),
    };
    Ok(parsed.unwrap_or_else(|| Scalar::null(ty)))
}
