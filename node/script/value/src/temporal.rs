//! The calendar, and conversions between temporal types. There are no time zones.
//!
//! A temporal is a count of its unit: from 1970, from midnight or, for MONTH, from January of the year 0.

use crate::{Duration, NULL_INT, Result, Type, Unit, bail, invalid};

pub const DAY_NS: i64 = 86_400_000_000_000;

/// The length of one step of a type. `None` for MONTH, and for what is not temporal.
pub fn unit_ns(ty: Type) -> Option<i64> {
    Some(match ty {
        Type::Date => DAY_NS,
        Type::DateHour => 3_600_000_000_000,
        Type::Minute => 60_000_000_000,
        Type::Second | Type::DateTime => 1_000_000_000,
        Type::Time | Type::Timestamp => 1_000_000,
        Type::NanoTime | Type::NanoTimestamp => 1,
        _ => return None,
    })
}

pub fn is_time_of_day(ty: Type) -> bool {
    matches!(ty, Type::Minute | Type::Second | Type::Time | Type::NanoTime)
}

/// The more precise of two temporal types, unless just one of them has a date.
pub fn finer(a: Type, b: Type) -> Option<Type> {
    let unit = |ty| unit_ns(ty).unwrap_or(i64::MAX);
    (is_time_of_day(a) == is_time_of_day(b)).then(|| if unit(a) <= unit(b) { a } else { b })
}

/// The days from 1970 to a date of the Gregorian calendar. Months and days count from 1.
pub fn days_from_civil(year: i64, month: i64, day: i64) -> i64 {
    // Years begin in March here, so that a leap day is the last of its year.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 719_469
}

/// The year, month and day that lie `days` after 1970.
pub fn civil_from_days(days: i64) -> (i64, i64, i64) {
    let quarter_days = 4 * (days + 719_468) + 3;
    let (century, in_century) = (quarter_days.div_euclid(146_097), quarter_days.rem_euclid(146_097) | 3);
    let (year, in_year) = (100 * century + in_century / 1461, in_century % 1461 / 4);
    let month = (5 * in_year + 2) / 153;
    let day = in_year - (153 * month + 2) / 5 + 1;
    if month < 10 { (year, month + 3, day) } else { (year + 1, month - 9, day) }
}

pub fn days_in_month(year: i64, month: i64) -> i64 {
    days_from_civil(year + month / 12, month % 12 + 1, 1) - days_from_civil(year, month, 1)
}

/// 0 for Monday.
pub fn weekday(days: i64) -> i64 {
    (days + 3).rem_euclid(7)
}

/// A value that is not null, as days from 1970 and nanoseconds into that day.
#[inline]
pub fn split(ty: Type, value: i64) -> (i64, i64) {
    match unit_ns(ty) {
        Some(unit) => (value.div_euclid(DAY_NS / unit), value.rem_euclid(DAY_NS / unit) * unit),
        None => (days_from_civil(value.div_euclid(12), value.rem_euclid(12) + 1, 1), 0),
    }
}

/// The reverse of [`split`], rounding down. Null if the type cannot hold the moment.
#[inline]
pub fn assemble(ty: Type, days: i64, nanoseconds: i64) -> i64 {
    let count = match unit_ns(ty) {
        Some(unit) if is_time_of_day(ty) => i128::from(nanoseconds / unit),
        Some(unit) => i128::from(days) * i128::from(DAY_NS / unit) + i128::from(nanoseconds / unit),
        None => {
            let (year, month, _) = civil_from_days(days);
            i128::from(year * 12 + month - 1)
        }
    };
    fit(ty, count)
}

#[inline]
fn fit(ty: Type, count: i128) -> i64 {
    let most = if ty.width() == Some(4) { i32::MAX.into() } else { i128::from(i64::MAX) };
    if count.abs() <= most { count as i64 } else { NULL_INT }
}

/// Fails if `from` has none of what `to` measures, as from TIME to DATE.
pub fn check_convertible(from: Type, to: Type) -> Result<()> {
    let dateless = is_time_of_day(from) && !is_time_of_day(to);
    let timeless = matches!(from, Type::Date | Type::Month) && is_time_of_day(to);
    if dateless || timeless {
        bail!("cannot convert {from} to {to}");
    }
    Ok(())
}

#[inline]
pub fn convert(value: i64, from: Type, to: Type) -> i64 {
    if value == NULL_INT || from == to {
        return value;
    }
    let (days, nanoseconds) = split(from, value);
    assemble(to, days, nanoseconds)
}

/// A duration as a whole number of steps of `ty`.
pub fn steps(duration: Duration, ty: Type) -> Result<i64> {
    let count = i128::from(duration.count);
    let steps = match (duration.unit, duration.unit.nanoseconds().zip(unit_ns(ty))) {
        (Unit::Month, _) if ty == Type::Month => Some(count),
        (Unit::Year, _) if ty == Type::Month => Some(count * 12),
        (_, Some((length, unit))) => {
            let (total, unit) = (count * i128::from(length), i128::from(unit));
            (total % unit == 0).then_some(total / unit)
        }
        _ => None,
    };
    let steps = steps.and_then(|steps| i64::try_from(steps).ok());
    steps.ok_or_else(|| invalid!("{duration} is not a whole number of the unit of {ty}"))
}

/// Moves a value by steps of its own unit. A time of day wraps around at midnight.
#[inline]
pub fn step(ty: Type, value: i64, steps: i64) -> i64 {
    if value == NULL_INT || steps == NULL_INT {
        return NULL_INT;
    }
    match unit_ns(ty) {
        Some(unit) if is_time_of_day(ty) => value.wrapping_add(steps % (DAY_NS / unit)).rem_euclid(DAY_NS / unit),
        _ => fit(ty, i128::from(value) + i128::from(steps)),
    }
}

/// Moves a value by a duration. A day past the end of its new month becomes that month's last.
pub fn add(ty: Type, value: i64, duration: Duration) -> Result<i64> {
    let (count, has_days) = (i64::from(duration.count), ty != Type::Month && !is_time_of_day(ty));
    let moved = |shift: &dyn Fn(i64) -> i64| {
        let (days, nanoseconds) = split(ty, value);
        if value == NULL_INT { NULL_INT } else { assemble(ty, shift(days), nanoseconds) }
    };
    Ok(match duration.unit {
        Unit::Month if has_days => moved(&|days| add_months(days, count)),
        Unit::Year if has_days => moved(&|days| add_months(days, count * 12)),
        Unit::BusinessDay if has_days => moved(&|days| add_business_days(days, count)),
        Unit::Calendar(_) => bail!("use temporalAdd to add the trading days {duration}"),
        _ => step(ty, value, steps(duration, ty)?),
    })
}

pub fn add_months(days: i64, months: i64) -> i64 {
    let (year, month, day) = civil_from_days(days);
    let months = year * 12 + month - 1 + months;
    let (year, month) = (months.div_euclid(12), months.rem_euclid(12) + 1);
    days_from_civil(year, month, day.min(days_in_month(year, month)))
}

/// From a weekend, the first step forward reaches Monday and the first step back Friday.
pub fn add_business_days(days: i64, count: i64) -> i64 {
    let (monday, day) = (days - weekday(days), weekday(days));
    let position = count + if day < 5 { day } else { 4 + i64::from(count <= 0) };
    if count == 0 { days } else { monday + position.div_euclid(5) * 7 + position.rem_euclid(5) }
}
