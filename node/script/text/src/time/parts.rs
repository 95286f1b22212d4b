//! Conversions between temporal types, and the parts of a date or a time.

use tickwell_script_value::temporal::{self, DAY_NS, civil_from_days, days_from_civil, days_in_month, weekday};
use tickwell_script_value::{Call, Library, NULL_INT, Result, Scalar, Type, Value, ensure, lanes, shape};

use super::days::{days_of, has_date, map_days};

const CONVERSIONS: [(&str, Type); 10] = [
    ("date", Type::Date),
    ("month", Type::Month),
    ("time", Type::Time),
    ("minute", Type::Minute),
    ("second", Type::Second),
    ("datetime", Type::DateTime),
    ("datehour", Type::DateHour),
    ("timestamp", Type::Timestamp),
    ("nanotime", Type::NanoTime),
    ("nanotimestamp", Type::NanoTimestamp),
];

#[derive(Clone, Copy)]
struct Day {
    /// From 1970.
    number: i64,
    year: i64,
    month: i64,
    day: i64,
}

type Part<T> = fn(Day) -> T;

const DATE_PARTS: [(&str, Part<i64>); 8] = [
    ("year", |d| d.year),
    ("quarterOfYear", |d| (d.month + 2) / 3),
    ("monthOfYear", |d| d.month),
    ("weekOfYear", iso_week),
    ("dayOfYear", Day::of_year),
    ("dayOfMonth", |d| d.day),
    ("dayOfWeek", |d| weekday(d.number)),
    ("daysInMonth", |d| days_in_month(d.year, d.month)),
];

const DATE_TESTS: [(&str, Part<bool>); 7] = [
    ("isLeapYear", |d| days_in_month(d.year, 2) == 29),
    ("isYearStart|isYearBegin", |d| (d.month, d.day) == (1, 1)),
    ("isYearEnd", |d| (d.month, d.day) == (12, 31)),
    ("isQuarterStart", |d| d.month % 3 == 1 && d.day == 1),
    ("isQuarterEnd", |d| d.month % 3 == 0 && d.ends_month()),
    ("isMonthStart", |d| d.day == 1),
    ("isMonthEnd", Day::ends_month),
];

/// Each part's unit in nanoseconds, and how many of it make the part above.
const TIME_PARTS: [(&str, i64, i64); 6] = [
    ("hour|hourOfDay", 3_600_000_000_000, 24),
    ("minuteOfHour", 60_000_000_000, 60),
    ("secondOfMinute", 1_000_000_000, 60),
    ("millisecond", 1_000_000, 1_000),
    ("microsecond", 1_000, 1_000_000),
    ("nanosecond", 1, 1_000_000_000),
];

pub fn register(library: &mut Library) {
    for (name, ty) in CONVERSIONS {
        library.add(&format!("{name}([X])"), move |call| convert(call.take(0), ty)).elementwise();
    }
    for (name, part) in DATE_PARTS {
        library.add(&format!("{name}(X)"), move |call| date_part(call, Type::Int, &part)).elementwise();
    }
    for (name, test) in DATE_TESTS {
        library.add(&format!("{name}(X)"), move |call| date_part(call, Type::Bool, &|d| test(d).into())).elementwise();
    }
    for (name, unit_ns, count) in TIME_PARTS {
        library.add(&format!("{name}(X)"), move |call| time_part(call, unit_ns, count)).elementwise();
    }
    let day_of_week = |call: &mut Call| {
        let shift = i64::from(call.flag(1, true)?);
        date_part(call, Type::Int, &|d| weekday(d.number + shift))
    };
    library.add("weekday(X, [startFromSunday=true])", day_of_week).elementwise();
}

impl Day {
    fn new(number: i64) -> Self {
        let (year, month, day) = civil_from_days(number);
        Self { number, year, month, day }
    }

    fn of_year(self) -> i64 {
        self.number - days_from_civil(self.year, 1, 1) + 1
    }

    fn ends_month(self) -> bool {
        self.day == days_in_month(self.year, self.month)
    }
}

/// A week belongs to the year of its Thursday.
fn iso_week(day: Day) -> i64 {
    (Day::new(day.number - weekday(day.number) + 3).of_year() + 6) / 7
}

fn convert(value: Value, ty: Type) -> Result<Value> {
    match value {
        Value::Nothing => Ok(Scalar::null(ty).into()),
        Value::Scalar(scalar) => Ok(scalar.cast(ty)?.into()),
        Value::Vector(vector)
            if vector.as_tuple().is_some_and(|items| items.iter().all(|i| i.as_scalar().is_some())) =>
        {
            Ok(tickwell_script_value::Vector::from_scalars(ty, vector.scalars())?.into())
        }
        other => shape::map(other, Type::is_temporal, &|vector| vector.cast(ty)),
    }
}

fn date_part(call: &mut Call, ty: Type, part: &dyn Fn(Day) -> i64) -> Result<Value> {
    shape::map(call.take(0), has_date, &|vector| map_days(days_of(vector)?, ty, &|day| Ok(part(Day::new(day)))))
}

fn time_part(call: &mut Call, part_ns: i64, count: i64) -> Result<Value> {
    let has_time = |ty: Type| ty.is_temporal() && !matches!(ty, Type::Date | Type::Month);
    shape::map(call.take(0), has_time, &|vector| {
        ensure!(
            has_time(vector.ty()) || vector.ty() == Type::Void,
            "X must have a time of day, unlike {}",
            vector.ty()
        );
        let unit_ns = temporal::unit_ns(vector.ty()).unwrap_or(1);
        let per_day = DAY_NS / unit_ns;
        let part = |value: i64| value.rem_euclid(per_day) * unit_ns / part_ns % count;
        lanes::map_ints(vector, Type::Int, |value| if value == NULL_INT { value } else { part(value) })
    })
}
