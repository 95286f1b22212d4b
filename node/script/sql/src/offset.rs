//! The distance from a row to an edge of its window.

use tickwell_script_value::{Duration, NULL_INT, Result, Type, Unit, Value, ensure, invalid, temporal};

/// A distance along a column of integers or times.
pub enum Offset {
    Steps(i64),
    /// One whose length varies, such as a month.
    Calendar(Type, Duration),
}

impl Offset {
    pub fn of(distance: &Value, ty: Type) -> Result<Self> {
        match distance.as_scalar().and_then(|scalar| scalar.as_duration()) {
            Some(duration)
                if ty != Type::Month && matches!(duration.unit, Unit::Month | Unit::Year | Unit::BusinessDay) =>
            {
                ensure!(ty.is_temporal() && !temporal::is_time_of_day(ty), "{duration} cannot be added to {ty}");
                Ok(Self::Calendar(ty, duration))
            }
            Some(duration) => temporal::steps(duration, ty).map(Self::Steps),
            None if distance.is_null() => Err(invalid!("the edge of a window cannot be null")),
            None => (distance.as_int().map(Self::Steps)).ok_or_else(|| {
                invalid!("the edge of a window must be an integer or a duration, not {}", distance.type_name())
            }),
        }
    }

    pub fn reversed(self) -> Self {
        match self {
            Self::Steps(steps) => Self::Steps(-steps),
            Self::Calendar(ty, Duration { count, unit }) => {
                Self::Calendar(ty, Duration { count: count.saturating_neg(), unit })
            }
        }
    }

    /// Never null, and never wrapped around midnight.
    pub fn shift(&self, value: i64) -> Result<i64> {
        Ok(match self {
            Self::Steps(steps) => value.saturating_add(*steps),
            Self::Calendar(ty, duration) => match temporal::add(*ty, value, *duration)? {
                NULL_INT if duration.count > 0 => i64::MAX,
                shifted => shifted,
            },
        }
        .max(NULL_INT + 1))
    }
}
