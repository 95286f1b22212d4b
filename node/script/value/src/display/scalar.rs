//! The text of one scalar.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::{Scalar, Type, decimal, temporal};

/// A DOUBLE with up to 15 decimals, or with an exponent if it is very small or large.
pub fn real(value: f64) -> String {
    let shortest = value.to_string();
    if value != 0.0 && value.is_finite() && !(1e-6..1e19).contains(&value.abs()) {
        let scientific = format!("{value:E}");
        let (mantissa, exponent) = scientific.split_once('E').unwrap_or((&scientific, "0"));
        let (sign, digits) = exponent.strip_prefix('-').map_or(('+', exponent), |digits| ('-', digits));
        format!("{mantissa}E{sign}{digits:0>2}")
    } else if shortest.split_once('.').is_some_and(|(_, fraction)| fraction.len() > 15) {
        format!("{value:.15}").trim_end_matches('0').trim_end_matches('.').to_owned()
    } else if value == 0.0 {
        "0".to_owned()
    } else {
        shortest
    }
}

fn moment(ty: Type, value: i64) -> String {
    let (days, nanoseconds) = temporal::split(ty, value);
    let (year, month, day) = temporal::civil_from_days(days);
    let (seconds, fraction) = (nanoseconds / 1_000_000_000, nanoseconds % 1_000_000_000);
    let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    let date = if temporal::is_time_of_day(ty) { String::new() } else { format!("{year:04}.{month:02}.{day:02}T") };
    match ty {
        Type::Month => format!("{year:04}.{month:02}M"),
        Type::Date => format!("{year:04}.{month:02}.{day:02}"),
        Type::DateHour => format!("{date}{hour:02}"),
        Type::Minute => format!("{hour:02}:{minute:02}m"),
        Type::Second | Type::DateTime => format!("{date}{hour:02}:{minute:02}:{second:02}"),
        Type::Time | Type::Timestamp => format!("{date}{hour:02}:{minute:02}:{second:02}.{:03}", fraction / 1_000_000),
        _ => format!("{date}{hour:02}:{minute:02}:{second:02}.{fraction:09}"),
    }
}

fn is_printable(code: i64) -> bool {
    (32..127).contains(&code)
}

/// As the function `string` gives it. A null is empty.
pub fn plain(scalar: &Scalar) -> String {
    match scalar {
        _ if scalar.is_null() => String::new(),
        Scalar::Void => String::new(),
        Scalar::Int(Type::Bool, value) => (*value != 0).to_string(),
        Scalar::Int(Type::Char, code) if is_printable(*code) => char::from(*code as u8).to_string(),
        Scalar::Int(Type::Duration, _) => scalar.as_duration().map(|duration| duration.to_string()).unwrap_or_default(),
        Scalar::Int(ty, value) if ty.is_temporal() => moment(*ty, *value),
        Scalar::Int(_, value) => value.to_string(),
        // Through the FLOAT's own shortest text, so that 0.1f does not show the digits of its widening.
        Scalar::Real(Type::Float, value) => real((*value as f32).to_string().parse().unwrap_or(*value)),
        Scalar::Real(_, value) => real(*value),
        Scalar::Decimal(ty, digits) => decimal::text(*digits, ty.scale()),
        Scalar::Bits(Type::Uuid, bits) => {
            let hex = format!("{bits:032x}");
            format!("{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
        }
        Scalar::Bits(Type::IpAddr, bits) => u32::try_from(*bits)
            .map_or_else(|_| Ipv6Addr::from_bits(*bits).to_string(), |bits| Ipv4Addr::from_bits(bits).to_string()),
        Scalar::Bits(ty, bits) => match scalar.as_halves() {
            Some((x, y)) if *ty == Type::Point => format!("({x:?}, {y:?})"),
            Some((real, imaginary)) => format!("{real:?}{imaginary:+?}i"),
            None => format!("{bits:032x}"),
        },
        Scalar::Text(_, text) => text.to_string(),
        Scalar::Blob(bytes) => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// As a script would write it: a string in quotes, a null with its type's letter.
pub fn quoted(scalar: &Scalar) -> String {
    match scalar {
        Scalar::Text(..) | Scalar::Blob(_) => {
            format!("\"{}\"", plain(scalar).replace('\\', "\\\\").replace('"', "\\\""))
        }
        _ if scalar.is_null() => null_literal(scalar.ty()).to_owned(),
        Scalar::Int(Type::Char, code) if is_printable(*code) => format!("'{}'", plain(scalar)),
        other => plain(other),
    }
}

fn null_literal(ty: Type) -> &'static str {
    match ty {
        Type::Bool => "00b",
        Type::Char => "00c",
        Type::Short => "00h",
        Type::Int => "00i",
        Type::Long => "00l",
        Type::Date => "00d",
        Type::Month => "00M",
        Type::Time => "00t",
        Type::Minute => "00m",
        Type::Second => "00s",
        Type::DateTime => "00D",
        Type::Timestamp => "00T",
        Type::NanoTime => "00n",
        Type::NanoTimestamp => "00N",
        Type::Float => "00f",
        Type::Double => "00F",
        _ => "NULL",
    }
}
