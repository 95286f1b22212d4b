//! The functions that move a day to the beginning or the end of its period.

use tickwell_script_value::{Call, Library, Result, Type, Value, ensure, shape};

use super::anchors::{Anchors, Pick};
use super::days::{bounds, date, day_argument, days_of, has_date, map_days};
use crate::apply::bounded;

/// The arguments after `X` and before `offset`.
pub struct Settings<'a, 'b>(Option<&'a Call<'b>>);

pub struct Period {
    names: &'static str,
    parameters: &'static [&'static str],
    /// Its name in `resample` and `transFreq`.
    pub rule: &'static str,
    /// Whether a day between two anchors goes to the later.
    pub forward: bool,
    anchors: fn(&Settings) -> Result<Anchors>,
}

const fn back(
    names: &'static str,
    parameters: &'static [&'static str],
    rule: &'static str,
    anchors: fn(&Settings) -> Result<Anchors>,
) -> Period {
    Period { names, parameters, rule, forward: false, anchors }
}

const fn ahead(
    names: &'static str,
    parameters: &'static [&'static str],
    rule: &'static str,
    anchors: fn(&Settings) -> Result<Anchors>,
) -> Period {
    Period { names, parameters, rule, forward: true, anchors }
}

const STARTING: &[&str] = &["[startingMonth=1]"];
const ENDING: &[&str] = &["[endingMonth=12]"];
const FISCAL_YEAR: &[&str] = &["[weekday=0]", "[startingMonth=1]", "[nearest=true]"];
const FISCAL_QUARTER: &[&str] = &["[weekday=0]", "[startingMonth=1]", "[qtrWithExtraWeek=1]", "[nearest=true]"];

pub static PERIODS: [Period; 23] = [
    back("businessDay", &[], "B", |_| Ok(Anchors::BusinessDays)),
    back("weekBegin", &["[weekday=0]"], "", |s| Ok(Anchors::Weeks { weekday: s.weekday(1, 0)? })),
    ahead("weekEnd|week", &["[weekday=6]"], "W", |s| Ok(Anchors::Weeks { weekday: s.weekday(1, 6)? })),
    back("weekOfMonth", &["[week=0]", "[weekday=0]"], "WOM", |s| {
        monthly(Pick::Weekday { week: s.number(1, 0, 0..=3)?, weekday: s.weekday(2, 0)? })
    }),
    back("lastWeekOfMonth", &["[weekday=0]"], "LWOM", |s| monthly(Pick::LastWeekday(s.weekday(1, 0)?))),
    back("semiMonthBegin", &["[dayOfMonth=15]"], "SMS", |s| s.half_months(false)),
    back("semiMonthEnd", &["[dayOfMonth=15]"], "SM", |s| s.half_months(true)),
    back("monthBegin|monthStart", &[], "MS", |_| monthly(Pick::First)),
    ahead("monthEnd", &[], "M", |_| monthly(Pick::Last)),
    back("businessMonthBegin", &[], "BMS", |_| monthly(Pick::FirstBusiness)),
    ahead("businessMonthEnd", &[], "BM", |_| monthly(Pick::LastBusiness)),
    back("quarterBegin", STARTING, "QS", |s| s.months(3, 1, Pick::First)),
    ahead("quarterEnd", ENDING, "Q", |s| s.months(3, 12, Pick::Last)),
    back("businessQuarterBegin", STARTING, "BQS", |s| s.months(3, 1, Pick::FirstBusiness)),
    ahead("businessQuarterEnd", ENDING, "BQ", |s| s.months(3, 12, Pick::LastBusiness)),
    back("semiannualBegin", STARTING, "SAS", |s| s.months(6, 1, Pick::First)),
    ahead("semiannualEnd", ENDING, "SA", |s| s.months(6, 12, Pick::Last)),
    back("yearBegin", STARTING, "AS", |s| s.months(12, 1, Pick::First)),
    ahead("yearEnd", ENDING, "A", |s| s.months(12, 12, Pick::Last)),
    back("businessYearBegin", STARTING, "BAS", |s| s.months(12, 1, Pick::FirstBusiness)),
    ahead("businessYearEnd", ENDING, "BA", |s| s.months(12, 12, Pick::LastBusiness)),
    back("fy5253", FISCAL_YEAR, "RE", |s| {
        Ok(Anchors::Months { span: 12, month: s.number(2, 1, 1..=12)?, pick: s.fiscal_start(3)? })
    }),
    back("fy5253Quarter", FISCAL_QUARTER, "REQ", |s| {
        let (month, long_quarter) = (s.number(2, 1, 1..=12)?, s.number(3, 1, 1..=4)?);
        Ok(Anchors::FiscalQuarters { month, pick: s.fiscal_start(4)?, long_quarter })
    }),
];

pub fn register(library: &mut Library) {
    for period in &PERIODS {
        let parameters = [&["X"], period.parameters, &["[offset]", "[n=1]"]].concat().join(", ");
        library.add(&format!("{}({parameters})", period.names), |call| period.apply(call)).sequence();
    }
}

fn monthly(pick: Pick) -> Result<Anchors> {
    Ok(Anchors::Months { span: 1, month: 1, pick })
}

impl Settings<'_, '_> {
    fn number(&self, at: usize, default: i64, range: std::ops::RangeInclusive<i64>) -> Result<i64> {
        self.0.map_or(Ok(default), |call| bounded(call, at, default, range))
    }

    fn weekday(&self, at: usize, default: i64) -> Result<i64> {
        self.number(at, default, 0..=6)
    }

    fn months(&self, span: i64, default_month: i64, pick: Pick) -> Result<Anchors> {
        Ok(Anchors::Months { span, month: self.number(1, default_month, 1..=12)?, pick })
    }

    fn half_months(&self, ends: bool) -> Result<Anchors> {
        Ok(Anchors::HalfMonths { day: self.number(1, 15, 2..=27)?, ends })
    }

    fn fiscal_start(&self, nearest_at: usize) -> Result<Pick> {
        let (weekday, nearest) = (self.weekday(1, 0)?, self.0.map_or(Ok(true), |call| call.flag(nearest_at, true))?);
        Ok(if nearest { Pick::NearestWeekday(weekday) } else { Pick::LastWeekday(weekday) })
    }
}

impl Period {
    pub fn default_anchors(&self) -> Result<Anchors> {
        (self.anchors)(&Settings(None))
    }

    fn apply(&self, call: &mut Call) -> Result<Value> {
        let (anchors, offset_at) = ((self.anchors)(&Settings(Some(call)))?, 1 + self.parameters.len());
        let every = bounded(call, offset_at + 1, 1, 1..=i32::MAX.into())?;
        let offset = call.optional(offset_at, day_argument)?;
        shape::map(call.take(0), has_date, &|vector| {
            let days = days_of(vector)?;
            let earliest = if every > 1 { bounds(&days.ints()?).map(|(first, _)| first) } else { None };
            ensure!(earliest.is_none() || offset <= earliest, "offset must not be after the earliest value of X");
            let base = anchors.nearest(offset.or(earliest).unwrap_or(0), self.forward)?;
            map_days(days, Type::Date, &|day| {
                let past_base = anchors.nearest(day, self.forward)? - base + if self.forward { every - 1 } else { 0 };
                anchors.day(base + past_base.div_euclid(every) * every).map(date)
            })
        })
    }
}
