//! The days on which periods begin or end, numbered in rising order.

use std::sync::Arc;

use tickwell_script_value::Result;
use tickwell_script_value::temporal::{days_from_civil, weekday};

use super::markets::Market;

/// The days in 4,800 months, after which the calendar repeats.
const CYCLE: (i64, i64) = (146_097, 4_800);

/// A day of a month. Weekdays count from 0 for Monday.
#[derive(Clone, Copy)]
pub enum Pick {
    First,
    Last,
    FirstBusiness,
    LastBusiness,
    /// The weekday in a week, which counts from 0.
    Weekday {
        week: i64,
        weekday: i64,
    },
    LastWeekday(i64),
    /// The weekday that is nearest to the month's last day.
    NearestWeekday(i64),
}

#[derive(Clone)]
pub enum Anchors {
    /// A day in every `span`th month, among which is `month`, from 1 to 12.
    Months {
        span: i64,
        month: i64,
        pick: Pick,
    },
    /// `day`, and either the first or the last day of each month.
    HalfMonths {
        day: i64,
        ends: bool,
    },
    /// Quarters of 13 weeks in years that start on `pick` of `month`. One quarter, from 1, takes a 53rd week.
    FiscalQuarters {
        month: i64,
        pick: Pick,
        long_quarter: i64,
    },
    Weeks {
        weekday: i64,
    },
    BusinessDays,
    Market(Arc<Market>),
}

/// Months count from January 1970.
fn first_day(month: i64) -> i64 {
    days_from_civil(1970 + month.div_euclid(12), month.rem_euclid(12) + 1, 1)
}

impl Pick {
    fn day(self, month: i64) -> i64 {
        let (first, last) = (first_day(month), first_day(month + 1) - 1);
        let on_or_before = |day: i64, wanted: i64| day - (weekday(day) - wanted).rem_euclid(7);
        match self {
            Self::First => first,
            Self::Last => last,
            Self::FirstBusiness => business_day(business_number(first - 1) + 1),
            Self::LastBusiness => business_day(business_number(last)),
            Self::Weekday { week, weekday } => on_or_before(first + 6, weekday) + 7 * week,
            Self::LastWeekday(weekday) => on_or_before(last, weekday),
            Self::NearestWeekday(weekday) => on_or_before(last + 3, weekday),
        }
    }
}

/// The number of the last day from Monday to Friday that is not after `day`.
pub fn business_number(day: i64) -> i64 {
    (day + 3).div_euclid(7) * 5 + weekday(day).min(4)
}

pub fn business_day(number: i64) -> i64 {
    number.div_euclid(5) * 7 + number.rem_euclid(5) - 3
}

impl Anchors {
    /// Fails only past the ends of a market's list of trading days.
    pub fn day(&self, number: i64) -> Result<i64> {
        Ok(match *self {
            Self::Months { span, month, pick } => pick.day(number * span + month - 1),
            Self::HalfMonths { day, ends } => {
                let first = first_day(number.div_euclid(2));
                if number.rem_euclid(2) == 0 { first - i64::from(ends) } else { first + day - 1 }
            }
            Self::FiscalQuarters { month, pick, long_quarter } => {
                let (year, quarter) = (number.div_euclid(4), number.rem_euclid(4));
                let [start, next] = [year, year + 1].map(|year| pick.day(year * 12 + month - 1));
                start + 91 * quarter + if quarter >= long_quarter { next - start - 364 } else { 0 }
            }
            Self::Weeks { weekday } => 7 * number + weekday - 3,
            Self::BusinessDays => business_day(number),
            Self::Market(ref market) => return market.day(number),
        })
    }

    /// The number of the last anchor that is not after `day`.
    pub fn at_or_before(&self, day: i64) -> Result<i64> {
        let month = (day * CYCLE.1).div_euclid(CYCLE.0);
        let mut number = match *self {
            Self::Months { span, month: first, .. } => (month - first).div_euclid(span),
            Self::HalfMonths { .. } => month * 2,
            Self::FiscalQuarters { month: first, .. } => (month - first).div_euclid(3),
            Self::Weeks { weekday } => return Ok((day + 3 - weekday).div_euclid(7)),
            Self::BusinessDays => return Ok(business_number(day)),
            Self::Market(ref market) => return market.at_or_before(day),
        };
        while self.day(number)? > day {
            number -= 1;
        }
        while self.day(number + 1)? <= day {
            number += 1;
        }
        Ok(number)
    }

    pub fn at_or_after(&self, day: i64) -> Result<i64> {
        let before = self.at_or_before(day)?;
        Ok(before + i64::from(self.day(before).ok() != Some(day)))
    }

    pub fn nearest(&self, day: i64, forward: bool) -> Result<i64> {
        if forward { self.at_or_after(day) } else { self.at_or_before(day) }
    }
}
