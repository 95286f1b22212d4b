//! Durations and sizes as people write them: `7d`, `1h30m`, `512MiB`.

use std::time::Duration;

use crate::{Error, Result};

const DAY_MS: u64 = 86_400_000;

pub fn parse_duration(text: &str) -> Result<Duration> {
    let bad = || Error::invalid(format!("'{text}' is not a duration; write it like 500ms, 30s, 15m, 12h, 7d or 1y"));
    let mut rest = text.trim();
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut total_ms = 0u64;
    loop {
        let (digits, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).ok_or_else(bad)?);
        let after = after.trim_start();
        let (unit, after) = after.split_at(after.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(after.len()));
        // A lone capital M is a month to some and a minute to others.
        let unit_ms = match if unit == "M" { String::new() } else { unit.to_ascii_lowercase() }.as_str() {
            "ms" | "millisecond" | "milliseconds" => 1,
            "s" | "sec" | "second" | "seconds" => 1_000,
            "m" | "min" | "minute" | "minutes" => 60_000,
            "h" | "hour" | "hours" => 3_600_000,
            "d" | "day" | "days" => DAY_MS,
            "w" | "week" | "weeks" => 7 * DAY_MS,
            "y" | "year" | "years" => 365 * DAY_MS,
            _ => return Err(bad()),
        };
        let part_ms = digits.parse::<u64>().ok().and_then(|count| count.checked_mul(unit_ms));
        total_ms = part_ms.and_then(|ms| total_ms.checked_add(ms)).filter(|ms| *ms < 1 << 62).ok_or_else(bad)?;
        rest = after.trim_start();
        if rest.is_empty() {
            return Ok(Duration::from_millis(total_ms));
        }
    }
}

/// The text in the largest whole unit that [`parse_duration`] reads back.
pub fn format_duration(duration: Duration) -> String {
    let ms = duration.as_millis() as u64;
    let units = [(DAY_MS, "d"), (3_600_000, "h"), (60_000, "m"), (1_000, "s")];
    let (size, name) = units.into_iter().find(|(size, _)| ms.is_multiple_of(*size)).unwrap_or((1, "ms"));
    format!("{}{name}", ms / size)
}

/// `KB`, `MB` and `GB` are powers of 1000; `KiB`, `MiB`, `GiB` and the lone letters are powers of 1024.
pub fn parse_bytes(text: &str) -> Result<usize> {
    let bad = || Error::invalid(format!("'{text}' is not a size; write it like 512MiB or 4GB"));
    let trimmed = text.trim();
    let (number, unit) = trimmed.split_at(trimmed.find(|c: char| c.is_alphabetic()).unwrap_or(trimmed.len()));
    let scale: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "tb" => 1_000_000_000_000,
        "k" | "ki" | "kib" => 1 << 10,
        "m" | "mi" | "mib" => 1 << 20,
        "g" | "gi" | "gib" => 1 << 30,
        "t" | "ti" | "tib" => 1 << 40,
        _ => return Err(bad()),
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| bad())? * scale as f64;
    if (0.0..(1u64 << 60) as f64).contains(&bytes) { Ok(bytes as usize) } else { Err(bad()) }
}

pub fn format_bytes(bytes: usize) -> String {
    [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")].into_iter().find(|(shift, _)| bytes >> shift > 0).map_or_else(
        || format!("{bytes} B"),
        |(shift, unit)| format!("{:.1} {unit}", bytes as f64 / (1u64 << shift) as f64),
    )
}
