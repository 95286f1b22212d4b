//! The units in which scripts count time. Most are coarser than the type that stores them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};

use crate::types::{sql_name, tick_ns};
use crate::{Error, Result};

/// The key, in a field's metadata, of the type that scripts give the column.
pub const SCRIPT_TYPE_KEY: &str = "dolphindb.type";

const SECOND_NS: i64 = 1_000_000_000;
const DAY_NS: i64 = 86_400 * SECOND_NS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grain {
    /// Twelve times the year, plus the months before this one.
    Month,
    /// Steps of so many nanoseconds since 1970.
    Instant(i64),
    /// Steps of so many nanoseconds since midnight.
    TimeOfDay(i64),
}

impl Grain {
    pub const DAY: Self = Self::Instant(DAY_NS);

    /// The grain of a script type, such as `DATEHOUR`.
    pub fn named(type_name: &str) -> Option<Self> {
        Some(match type_name {
            "MONTH" => Self::Month,
            "DATE" => Self::DAY,
            "DATEHOUR" => Self::Instant(3600 * SECOND_NS),
            "DATETIME" => Self::Instant(SECOND_NS),
            "TIMESTAMP" => Self::Instant(1_000_000),
            "NANOTIMESTAMP" => Self::Instant(1),
            "MINUTE" => Self::TimeOfDay(60 * SECOND_NS),
            "SECOND" => Self::TimeOfDay(SECOND_NS),
            "TIME" => Self::TimeOfDay(1_000_000),
            "NANOTIME" => Self::TimeOfDay(1),
            _ => return None,
        })
    }

    /// The finest step of a stored type.
    pub fn of(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Time64(TimeUnit::Nanosecond) => Some(Self::TimeOfDay(1)),
            other => tick_ns(other).map(Self::Instant),
        }
    }

    /// Whether each step of `finer` lies within one step of this.
    pub fn contains(self, finer: Self) -> bool {
        match (self, finer) {
            (Self::Month, Self::Month | Self::Instant(_)) => true,
            (Self::Instant(step), Self::Instant(fine)) | (Self::TimeOfDay(step), Self::TimeOfDay(fine)) => step >= fine,
            _ => false,
        }
    }

    /// The step that holds a step of `finer`, which this must [contain](Self::contains).
    pub fn holding(self, finer: Self, count: i64) -> i64 {
        match (self, finer) {
            (Self::Month, Self::Instant(fine)) => month_of(count.div_euclid(DAY_NS / fine)),
            (Self::Instant(step), Self::Instant(fine)) | (Self::TimeOfDay(step), Self::TimeOfDay(fine)) => {
                count.div_euclid((step / fine).max(1))
            }
            _ => count,
        }
    }

    /// The first step of `finer` within one of these, if it can be counted.
    pub fn start(self, finer: Self, count: i64) -> Option<i64> {
        match (self, finer) {
            (Self::Month, Self::Instant(fine)) => first_day(count)?.checked_mul(DAY_NS / fine),
            (Self::Instant(step), Self::Instant(fine)) | (Self::TimeOfDay(step), Self::TimeOfDay(fine)) => {
                count.checked_mul(step / fine)
            }
            _ => Some(count),
        }
    }

    /// Stored times, rounded down to this grain and counted in it.
    pub fn counts(self, times: &dyn Array) -> Result<Int64Array> {
        let stored = self.within(times.data_type())?;
        let ticks = cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone();
        Ok(if stored == self { ticks } else { ticks.unary(|tick| self.holding(stored, tick)) })
    }

    /// The opposite of [`Self::counts`].
    pub fn times(self, counts: &Int64Array, to: &DataType) -> Result<ArrayRef> {
        let stored = self.within(to)?;
        let fits = |tick: &i64| *to != DataType::Date32 || i32::try_from(*tick).is_ok();
        let tick = |count| {
            let beyond = || Error::invalid(format!("a time is beyond the range of {}", sql_name(to)));
            self.start(stored, count).filter(fits).ok_or_else(beyond)
        };
        let ticks: ArrayRef = Arc::new(counts.try_unary::<_, Int64Type, _>(tick)?);
        Ok(if *to == DataType::Date32 { cast(&cast(&ticks, &DataType::Int32)?, to) } else { cast(&ticks, to) }?)
    }

    fn within(self, data_type: &DataType) -> Result<Self> {
        let unfit = || Error::invalid(format!("{} cannot hold times of this kind", sql_name(data_type)));
        Self::of(data_type).filter(|stored| self.contains(*stored)).ok_or_else(unfit)
    }
}

/// The Gregorian calendar repeats after 400 years. Years are taken from March, which puts the leap day last.
const ERA_DAYS: i64 = 146_097;
const DAYS_BEFORE_1970: i64 = 719_468;

fn month_of(day: i64) -> i64 {
    let day = day + DAYS_BEFORE_1970;
    let (era, of_era) = (day.div_euclid(ERA_DAYS), day.rem_euclid(ERA_DAYS));
    let year = (of_era - of_era / 1460 + of_era / 36_524 - of_era / (ERA_DAYS - 1)) / 365;
    let of_year = of_era - (365 * year + year / 4 - year / 100);
    (era * 400 + year) * 12 + (5 * of_year + 2) / 153 + 2
}

fn first_day(month: i64) -> Option<i64> {
    let from_march = month.checked_sub(2)?;
    let (era, of_era) = (from_march.div_euclid(4800), from_march.rem_euclid(4800));
    let (year, month) = (of_era / 12, of_era % 12);
    era.checked_mul(ERA_DAYS)?
        .checked_add(365 * year + year / 4 - year / 100 + (153 * month + 2) / 5 - DAYS_BEFORE_1970)
}
