//! Adding to dates and times, and taking their differences.

use tickwell_script_value::temporal::{self, DAY_NS};
use tickwell_script_value::{
    Call, Duration, Library, NO_ROW, NULL_INT, Result, Type, Unit, Value, Vector, ensure, invalid, lanes, shape,
};

use super::anchors::Anchors;
use super::days::{days_of, has_date, map_days};
use super::literal::with_date;
use super::markets::Market;
use crate::apply::paired;

pub fn register(library: &mut Library) {
    let duration = |call: &mut Call| match call.arg(0).ty() {
        Type::Duration => Ok(call.take(0)),
        _ => Ok(Duration::parse(&call.text(0)?)?.into()),
    };
    library.add("duration(X)", duration);
    library.add("temporalAdd|datetimeAdd(obj, duration, [unit])", add).elementwise();
    library.add("temporalDiff|datetimeDiff(X, Y, [unit])", difference).elementwise();
    library.add("temporalDeltas|datetimeDeltas(X, [unit])", deltas).sequence();
    library.add("concatDateTime|concatDT(date, time)", concat).elementwise();
}

/// What a function counts in.
enum Measure {
    /// The unit of the values' own type.
    Own,
    Unit(Unit),
    OpenDays(Anchors),
}

impl Measure {
    fn named(name: &str) -> Result<Self> {
        Ok(match Unit::parse(name) {
            Some(Unit::BusinessDay) => Self::OpenDays(Anchors::BusinessDays),
            Some(Unit::Calendar(_)) => Self::OpenDays(Anchors::Market(Market::named(name)?)),
            Some(unit) => Self::Unit(unit),
            None => Self::OpenDays(Anchors::Market(Market::named(name).map_err(|_| {
                invalid!("unit must be y, M, w, d, B, H, m, s, ms, us, ns or a trading calendar, not '{name}'")
            })?)),
        })
    }

    fn of(call: &Call, at: usize) -> Result<Self> {
        call.optional(at, Call::text)?.map_or(Ok(Self::Own), |name| Self::named(&name))
    }
}

fn add(call: &mut Call) -> Result<Value> {
    let (counts, measure) = match call.arg(1).as_scalar().and_then(|scalar| scalar.as_duration()) {
        Some(_) if call.given(2) => return Err(invalid!("a DURATION has its own unit, so unit must be left out")),
        Some(duration) => (duration.count.into(), Measure::named(&duration.unit.to_string())?),
        None => (call.take(1), Measure::of(call, 2)?),
    };
    shape::zip(call.take(0), counts, Type::is_temporal, &|times, counts| {
        let ty = times.ty();
        ensure!(ty.is_temporal(), "obj must be a date or a time, not {ty}");
        ensure!(counts.ty().is_integral(), "duration must be an integer or a DURATION, not {}", counts.ty());
        let steps = match measure {
            Measure::Own => Some(1),
            Measure::Unit(unit) => temporal::steps(Duration { count: 1, unit }, ty).ok(),
            Measure::OpenDays(_) => None,
        };
        if let Some(steps) = steps {
            let moved = |time, count: i64| temporal::step(ty, time, count.checked_mul(steps).unwrap_or(NULL_INT));
            return lanes::zip_ints(times, counts, ty, moved);
        }
        let ((len, at), values, amounts) = (paired(&times, &counts), times.ints()?, counts.ints()?);
        let moved =
            (0..len).map(|row| add_one(ty, values[at(row, times.len())], amounts[at(row, counts.len())], &measure));
        Ok(Vector::from_ints(ty, moved.collect::<Result<_>>()?))
    })
}

fn add_one(ty: Type, value: i64, count: i64, measure: &Measure) -> Result<i64> {
    if value == NULL_INT || count == NULL_INT {
        return Ok(NULL_INT);
    }
    let small = i32::try_from(count).map_err(|_| invalid!("duration must fit in an INT, unlike {count}"))?;
    match measure {
        Measure::Own => Ok(temporal::step(ty, value, count)),
        Measure::Unit(unit) => temporal::add(ty, value, Duration { count: small, unit: *unit }),
        Measure::OpenDays(anchors) => {
            ensure!(has_date(ty) && ty != Type::Month, "business or trading days cannot be added to {ty}");
            let (day, nanos) = temporal::split(ty, value);
            let day = if count == 0 { day } else { anchors.day(anchors.nearest(day, count < 0)? + count)? };
            Ok(temporal::assemble(ty, day, nanos))
        }
    }
}

fn subtract(later: Vector, earlier: Vector, measure: &Measure) -> Result<Vector> {
    let ty = later.ty();
    ensure!(ty.is_temporal(), "X must be a date or a time, not {ty}");
    ensure!(earlier.ty() == ty, "X and Y must have the same type, not {ty} and {}", earlier.ty());
    ensure!(ty == Type::Date || matches!(measure, Measure::Own), "with a unit, X must be DATE, not {ty}");
    let numbered = |dates: Vector| match measure {
        Measure::Own | Measure::Unit(Unit::Day) => Ok(dates),
        Measure::OpenDays(anchors) => map_days(days_of(dates)?, Type::Long, &|day| anchors.at_or_before(day)),
        Measure::Unit(unit) => Err(invalid!("unit must be d, B or a trading calendar, not {unit}")),
    };
    let result_type = if ty.width() == Some(8) { Type::Long } else { Type::Int };
    let less = |a: i64, b| if a == NULL_INT || b == NULL_INT { NULL_INT } else { a.checked_sub(b).unwrap_or(NULL_INT) };
    lanes::zip_ints(numbered(later)?, numbered(earlier)?, result_type, less)
}

fn difference(call: &mut Call) -> Result<Value> {
    let measure = Measure::of(call, 2)?;
    shape::zip(call.take(0), call.take(1), Type::is_temporal, &|later, earlier| subtract(later, earlier, &measure))
}

fn deltas(call: &mut Call) -> Result<Value> {
    let measure = Measure::of(call, 1)?;
    let column_len = if let Value::Matrix(matrix) = call.arg(0) { matrix.rows() } else { usize::MAX };
    shape::map(call.take(0), Type::is_temporal, &|times| {
        let before = (0..times.len()).map(|row| if row % column_len == 0 { NO_ROW } else { row as u32 - 1 });
        let earlier = times.take(&before.collect::<Vec<_>>());
        subtract(times, earlier, &measure)
    })
}

fn concat(call: &mut Call) -> Result<Value> {
    shape::zip(call.take(0), call.take(1), Type::is_temporal, &|dates, times| {
        ensure!(dates.ty() == Type::Date, "date must be DATE, not {}", dates.ty());
        ensure!(temporal::is_time_of_day(times.ty()), "time must be a time of day, not {}", times.ty());
        let (ty, unit_ns) = (with_date(times.ty()), temporal::unit_ns(times.ty()).unwrap_or(1));
        lanes::zip_ints(dates, times, ty, |day, time| match (day, time) {
            (NULL_INT, _) | (_, NULL_INT) => NULL_INT,
            _ => temporal::assemble(ty, day, time.rem_euclid(DAY_NS / unit_ns) * unit_ns),
        })
    })
}
