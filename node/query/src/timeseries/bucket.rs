//! How `time_bucket`, `date_bin` and `date_trunc` cut the time line, in a time column's own unit.
//!
//! A bucket is always one unbroken span, labelled by its first instant. An operator that reads rows in time order
//! can therefore find a bucket's rows with one search instead of labelling each row.

use std::ops::RangeInclusive;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result as DfResult, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::ScalarFunction;
use tickwell_model::types::{sql_name, tick_ns};

use super::calendar::{DAY_S, Zone, first_day_of, month_of};
use super::period;

const SECOND_NS: i128 = 1_000_000_000;
const DAY_NS: i128 = DAY_S as i128 * SECOND_NS;
/// `time_bucket` counts from Monday 3 January 2000, and months from that January, as DuckDB and TimescaleDB do.
const ORIGIN_DAY: i64 = 10_959;
const ORIGIN_MONTH: i64 = 360;

#[derive(Clone, Debug)]
pub(crate) struct Bucketing {
    grid: Grid,
    tick_ns: i64,
    /// The times and labels that the function can represent.
    domain: RangeInclusive<i64>,
}

#[derive(Clone, Copy, Debug)]
enum Grid {
    /// In ticks, with `origin` in `0..width`.
    Fixed {
        width: i64,
        origin: i64,
    },
    Days {
        count: i64,
        zone: Zone,
    },
    Months {
        count: i64,
        origin: i64,
        zone: Zone,
    },
}

/// An interval's three parts, which do not convert into each other.
#[derive(Clone, Copy)]
struct Width {
    months: i64,
    days: i64,
    nanos: i128,
}

impl Width {
    fn of(value: &ScalarValue) -> Option<Self> {
        let (months, days, nanos) = match value {
            ScalarValue::IntervalMonthDayNano(Some(v)) => (v.months, v.days, v.nanoseconds),
            ScalarValue::IntervalDayTime(Some(v)) => (0, v.days, i64::from(v.milliseconds) * 1_000_000),
            ScalarValue::IntervalYearMonth(Some(months)) => (*months, 0, 0),
            _ => return None,
        };
        Some(Self { months: months.into(), days: days.into(), nanos: nanos.into() })
    }

    fn total_ns(self) -> i128 {
        i128::from(self.days) * DAY_NS + self.nanos
    }
}

impl Grid {
    /// `None` if some bucket would start between two ticks.
    fn fixed(width_ns: i128, origin_ns: i128, tick_ns: i64) -> Option<Self> {
        let tick_ns = i128::from(tick_ns);
        if width_ns <= 0 {
            return None;
        }
        if tick_ns % width_ns == 0 && origin_ns % width_ns == 0 {
            return Some(Self::Fixed { width: 1, origin: 0 });
        }
        if width_ns % tick_ns != 0 || origin_ns % tick_ns != 0 {
            return None;
        }
        let width = (width_ns / tick_ns).try_into().ok()?;
        Some(Self::Fixed { width, origin: (origin_ns.rem_euclid(width_ns) / tick_ns) as i64 })
    }
}

impl Bucketing {
    /// The buckets of a call with constant arguments, and the expression that it is applied to, which the caller must
    /// know to be a timestamp in `unit` without a zone.
    pub(crate) fn of_call(call: &ScalarFunction, unit: TimeUnit) -> Option<(Self, &Expr)> {
        let time_type = DataType::Timestamp(unit, None);
        let tick_ns = tick_ns(&time_type)?;
        let [first, time, rest @ ..] = call.args.as_slice() else { return None };
        if call.name() == "time_bucket" && first.as_literal().is_none() {
            let constants = call.args[1..].iter().map(Expr::as_literal).collect::<Option<Vec<_>>>()?;
            return Some((Self::of_period(&constants, &time_type).ok()?, first));
        }
        let third = match rest {
            [] => None,
            [third] => Some(third.as_literal()?),
            _ => return None,
        };
        let first = first.as_literal()?;
        let bucketing = match call.name() {
            "time_bucket" => Self::of_time_bucket(first, third, &time_type).ok()?,
            "date_bin" => Self::of_date_bin(Width::of(first)?, third, tick_ns)?,
            "date_trunc" => Self::of_date_trunc(first.try_as_str()??, tick_ns)?,
            _ => return None,
        };
        Some((bucketing, time))
    }

    pub(super) fn of_time_bucket(width: &ScalarValue, zone: Option<&ScalarValue>, time: &DataType) -> DfResult<Self> {
        let (Some(width), Some(tick_ns)) = (Width::of(width), tick_ns(time)) else {
            return plan_err!("time_bucket needs an INTERVAL that is not NULL, and a TIMESTAMP or DATE");
        };
        let zone = match zone.map(|zone| zone.try_as_str().flatten()) {
            None => Zone::default(),
            Some(None) => return plan_err!("the zone of time_bucket must not be NULL"),
            Some(Some(_)) if *time == DataType::Date32 => return plan_err!("a DATE has no time zone to bucket it in"),
            Some(Some(name)) => Zone::parse(name)?,
        };
        let grid = match width {
            _ if width.months < 0 || width.total_ns() < 0 || (width.months == 0 && width.total_ns() == 0) => {
                return plan_err!("the width of a time bucket must be greater than zero");
            }
            Width { months: count @ 1.., days: 0, nanos: 0 } => Grid::Months { count, origin: ORIGIN_MONTH, zone },
            Width { months: 1.., .. } => return plan_err!("a time bucket of months cannot also have days or hours"),
            Width { days: count, nanos: 0, .. } if !zone.is_utc() => Grid::Days { count, zone },
            Width { days, .. } if days != 0 && !zone.is_utc() => {
                return plan_err!(
                    "in a time zone, days vary in length: give a time bucket in days or in hours, not both"
                );
            }
            _ => {
                let origin_s = zone.start_of(ORIGIN_DAY).unwrap_or(ORIGIN_DAY * DAY_S);
                Grid::fixed(width.total_ns(), i128::from(origin_s) * SECOND_NS, tick_ns).ok_or_else(|| {
                    let name = sql_name(time);
                    plan_datafusion_err!("a {name} cannot hold the starts of time buckets of this width")
                })?
            }
        };
        let domain = if *time == DataType::Date32 { i32::MIN.into()..=i32::MAX.into() } else { i64::MIN..=i64::MAX };
        Ok(Self { grid, tick_ns, domain })
    }

    /// For HoraeDB's `time_bucket(time, period[, format[, zone[, format]]])`, given all but the time.
    pub(super) fn of_period(constants: &[&ScalarValue], time: &DataType) -> DfResult<Self> {
        let width = period::parse(constants[0])?;
        let zone =
            constants.get(2).copied().filter(|zone| zone.try_as_str().flatten().is_some_and(|name| !name.is_empty()));
        let mut bucketing = Self::of_time_bucket(&width, zone, time)?;
        // HoraeDB counts seconds, minutes and hours from 1970.
        if let (Grid::Fixed { origin, .. }, None, Some(Width { days: 0, .. })) =
            (&mut bucketing.grid, zone, Width::of(&width))
        {
            *origin = 0;
        }
        Ok(bucketing)
    }

    /// `date_bin` works on nanoseconds since its origin, which narrows its domain.
    fn of_date_bin(width: Width, origin: Option<&ScalarValue>, tick_ns: i64) -> Option<Self> {
        let origin_ns = match origin {
            None => 0,
            Some(ScalarValue::TimestampNanosecond(origin, _)) => (*origin)?,
            Some(_) => return None,
        };
        let grid = match width {
            Width { months: 0, .. } => {
                Grid::fixed(i64::try_from(width.total_ns()).ok()?.into(), origin_ns.into(), tick_ns)?
            }
            Width { months: count @ 1.., days: 0, nanos: 0 } if origin_ns == 0 => {
                Grid::Months { count, origin: 0, zone: Zone::default() }
            }
            _ => return None,
        };
        let domain = i64::MIN.saturating_add(origin_ns) / tick_ns..=i64::MAX.saturating_add(origin_ns) / tick_ns;
        Some(Self { grid, tick_ns, domain })
    }

    fn of_date_trunc(precision: &str, tick_ns: i64) -> Option<Self> {
        let (all, nanoseconds) = (i64::MIN..=i64::MAX, i64::MIN / tick_ns..=i64::MAX / tick_ns);
        let fixed = |width_ns| Some((Grid::fixed(width_ns, 0, tick_ns)?, all.clone()));
        let months = |count| (Grid::Months { count, origin: 0, zone: Zone::default() }, nanoseconds.clone());
        let (grid, domain) = match precision.to_ascii_lowercase().as_str() {
            "microsecond" => fixed(1_000)?,
            "millisecond" => fixed(1_000_000)?,
            "second" => fixed(SECOND_NS)?,
            "minute" => fixed(60 * SECOND_NS)?,
            "hour" => fixed(3_600 * SECOND_NS)?,
            "day" => fixed(DAY_NS)?,
            "week" => (Grid::fixed(7 * DAY_NS, i128::from(ORIGIN_DAY) * DAY_NS, tick_ns)?, nanoseconds.clone()),
            "month" => months(1),
            "quarter" => months(3),
            "year" => months(12),
            _ => return None,
        };
        Some(Self { grid, tick_ns, domain })
    }

    /// The label of `time`, and an `end > time` such that all of `time..end` has that label. `None` at the edges of
    /// what the function can represent, where it gives NULL or an error: evaluate the function itself there.
    pub(crate) fn bounds(&self, time: i64) -> Option<(i64, i64)> {
        let span = self.span(time)?;
        Some((*span.start(), span.end().saturating_add(1))).filter(|(_, end)| *end > time)
    }

    /// `(width, origin)` with `origin` in `0..width`, if all buckets are equally wide. It holds between any two times
    /// that have [`bounds`](Self::bounds).
    pub(crate) fn fixed(&self) -> Option<(i64, i64)> {
        match self.grid {
            Grid::Fixed { width, origin } => Some((width, origin)),
            Grid::Days { .. } | Grid::Months { .. } => None,
        }
    }

    /// The first and last time of the bucket that holds `time`.
    pub(super) fn span(&self, time: i64) -> Option<RangeInclusive<i64>> {
        let (first, last) = if let Grid::Fixed { width, origin } = self.grid {
            let past = time.rem_euclid(width) - origin;
            let first = time.checked_sub(if past < 0 { past + width } else { past })?;
            (first, first.saturating_add(width - 1))
        } else {
            let mut index = self.index(time)?;
            // A clock that is set back over midnight shows yesterday's date after today has begun.
            while self.start(index + 1).is_some_and(|next| next <= time) {
                index += 1;
            }
            (self.start(index)?, self.start(index + 1).map_or(time, |next| next - 1))
        };
        (self.domain.contains(&first) && self.domain.contains(&time)).then(|| first..=last.min(*self.domain.end()))
    }

    /// How many buckets there are from the one of `first` to the one of `last`.
    pub(super) fn count(&self, first: i64, last: i64) -> Option<u64> {
        Some(self.index(last)?.abs_diff(self.index(first)?).saturating_add(1))
    }

    fn index(&self, time: i64) -> Option<i64> {
        let seconds = || (i128::from(time) * i128::from(self.tick_ns)).div_euclid(SECOND_NS).try_into().ok();
        Some(match self.grid {
            Grid::Fixed { width, origin } => time.div_euclid(width) - i64::from(time.rem_euclid(width) < origin),
            Grid::Days { count, zone } => (zone.day_at(seconds()?)? - ORIGIN_DAY).div_euclid(count),
            Grid::Months { count, origin, zone } => (month_of(zone.day_at(seconds()?)?)? - origin).div_euclid(count),
        })
    }

    fn start(&self, index: i64) -> Option<i64> {
        let start_s = match self.grid {
            Grid::Fixed { width, origin } => return index.checked_mul(width)?.checked_add(origin),
            Grid::Days { count, zone } => zone.start_of(ORIGIN_DAY + index * count)?,
            Grid::Months { count, origin, zone } => zone.start_of(first_day_of(origin + index * count)?)?,
        };
        (i128::from(start_s) * SECOND_NS / i128::from(self.tick_ns)).try_into().ok()
    }
}
