//! Applies a function of the day to a temporal vector.

use tickwell_script_value::temporal::{self, DAY_NS};
use tickwell_script_value::{Call, NULL_INT, Result, Type, Vector, ensure, lanes};

pub fn has_date(ty: Type) -> bool {
    ty.is_temporal() && !temporal::is_time_of_day(ty)
}

/// The day of each element, from 1970.
pub fn days_of(vector: Vector) -> Result<Vector> {
    let ty = vector.ty();
    ensure!(has_date(ty) || ty == Type::Void, "expected dates or timestamps, not {ty}");
    let per_day = temporal::unit_ns(ty).map(|unit| DAY_NS / unit);
    lanes::map(vector, Type::Long, |value: i64| match per_day {
        _ if value == NULL_INT => NULL_INT,
        Some(per_day) => value.div_euclid(per_day),
        None => temporal::split(ty, value).0,
    })
}

/// The least and the greatest value that is not null.
pub fn bounds(values: &[i64]) -> Option<(i64, i64)> {
    let present = values.iter().filter(|value| **value != NULL_INT);
    let (least, greatest) = present.fold((i64::MAX, i64::MIN), |(a, b), value| (a.min(*value), b.max(*value)));
    (least <= greatest).then_some((least, greatest))
}

/// `f` of each of [`days_of`]'s days. Many rows share few days, so each is worked out once.
pub fn map_days(days: Vector, ty: Type, f: &dyn Fn(i64) -> Result<i64>) -> Result<Vector> {
    let values = days.ints()?;
    match bounds(&values).filter(|(first, last)| ((last - first) as usize) < values.len()) {
        Some((first, last)) => {
            let results = (first..=last).map(f).collect::<Result<Vec<_>>>()?;
            lanes::map_ints(days, ty, |day| if day == NULL_INT { day } else { results[(day - first) as usize] })
        }
        None => {
            let results = values.iter().map(|day| if *day == NULL_INT { Ok(*day) } else { f(*day) });
            Ok(Vector::from_ints(ty, results.collect::<Result<_>>()?))
        }
    }
}

/// A day as a DATE, or null if it is out of range.
pub fn date(day: i64) -> i64 {
    temporal::assemble(Type::Date, day, 0)
}

/// The day of an argument that has a date.
pub fn day_argument(call: &Call, at: usize) -> Result<i64> {
    let (ty, value) = (call.arg(at).ty(), call.arg(at).as_int());
    value.filter(|_| has_date(ty)).map(|value| temporal::split(ty, value).0).ok_or_else(|| call.wrong(at, "a date"))
}
