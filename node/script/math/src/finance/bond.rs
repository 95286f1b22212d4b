//! A bond of face value 100: its payments, and its price, yield and risk on a settlement date.

use super::day_count::{self, DayCount};
use crate::numeric::roots::{self, Precision, Root};
use crate::temporal::add_months;
use crate::{Result, bail, ensure};

pub const FACE: f64 = 100.0;
const MAX_YEARS: i64 = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Pays a coupon every so many months after its start.
    Coupons(i64),
    /// Pays all its interest at maturity.
    Bullet,
    /// Pays only its face value, and was issued for less.
    Discount,
}

pub struct Bond {
    pub start: i64,
    pub maturity: i64,
    pub issue_price: f64,
    pub rate: f64,
    pub kind: Kind,
    pub day_count: DayCount,
}

/// What a buyer is still to receive.
pub struct Holding {
    pub accrued: f64,
    /// The years until each payment, and its amount.
    payments: Vec<(f64, f64)>,
    /// The years after which interest compounds.
    compounding: f64,
}

pub struct Risk {
    pub price: f64,
    pub duration: f64,
    pub modified_duration: f64,
    pub convexity: f64,
}

impl Bond {
    /// The years from the start to a date, with ISMA's rule applied to periods of some months.
    fn age(&self, date: i64, months: i64) -> f64 {
        match self.day_count {
            DayCount::Isma => day_count::periods(self.start, months, date) * months as f64 / 12.0,
            count => count.years(self.start, date),
        }
    }

    /// How much of its interest a coupon period has earned by a date.
    fn earned(&self, from: i64, date: i64, months: i64) -> f64 {
        match self.day_count {
            DayCount::Isma => (self.age(date, months) - self.age(from, months)) * 12.0 / months as f64,
            count => count.years(from, date) * 12.0 / months as f64,
        }
    }

    /// Each payment's date, its interest, and the share of a full period that it is for.
    pub fn coupons(&self) -> Result<Vec<(i64, f64, f64)>> {
        ensure!(self.start < self.maturity, "start must be before maturity");
        ensure!(self.maturity - self.start <= 366 * MAX_YEARS, "a bond can run for at most {MAX_YEARS} years");
        let months = match self.kind {
            Kind::Coupons(months) => months,
            Kind::Bullet => return Ok(vec![(self.maturity, FACE * self.rate * self.age(self.maturity, 12), 1.0)]),
            Kind::Discount => return Ok(vec![(self.maturity, 0.0, 1.0)]),
        };
        let (full, mut coupons, mut from) = (FACE * self.rate * months as f64 / 12.0, Vec::new(), self.start);
        while from < self.maturity {
            let to = add_months(self.start, months * (coupons.len() as i64 + 1));
            // A maturity on the eve of a coupon date names the last day of a full period.
            let share = if to <= self.maturity + 1 { 1.0 } else { self.earned(from, self.maturity, months) };
            coupons.push((to.min(self.maturity), full * share, share));
            from = to;
        }
        Ok(coupons)
    }

    /// With `by_interest_year`, the time to a last payment is a share of the year between two anniversaries, as in
    /// China's interbank market; otherwise it is a share of the coupon period, as in a spreadsheet.
    pub fn holding(&self, settlement: i64, by_interest_year: bool) -> Result<Holding> {
        let coupons = self.coupons()?;
        ensure!((self.start..self.maturity).contains(&settlement), "settlement must be from start to before maturity");
        let (paid, left) = coupons.split_at(coupons.partition_point(|(date, ..)| *date <= settlement));
        let remaining = self.age(self.maturity, 12) - self.age(settlement, 12);
        let (accrued, mut payments, compounding) = match self.kind {
            Kind::Coupons(months) => {
                let (period, from) = (months as f64 / 12.0, paid.last().map_or(self.start, |(date, ..)| *date));
                let elapsed = day_count::periods(self.start, months, settlement) - paid.len() as f64;
                let thirty = matches!(self.day_count, DayCount::ThirtyUs | DayCount::ThirtyEu);
                let earned = self.earned(from, settlement, months);
                let wait = |periods: &mut f64, (_, amount, share): &(i64, f64, f64)| {
                    *periods += share;
                    Some((periods.max(0.0) * period, *amount))
                };
                let payments: Vec<_> = left.iter().scan(if thirty { -earned } else { -elapsed }, wait).collect();
                (FACE * self.rate * period * earned, payments, period)
            }
            Kind::Bullet => (FACE * self.rate * self.age(settlement, 12), vec![(remaining, left[0].1)], 1.0),
            Kind::Discount => {
                let share = (settlement - self.start) as f64 / (self.maturity - self.start) as f64;
                ((FACE - self.issue_price) * share, vec![(remaining, 0.0)], 1.0)
            }
        };
        let last = payments.len() - 1;
        payments[last].1 += FACE;
        if last == 0 && by_interest_year {
            payments[0].0 = remaining;
        }
        // One payment within a year earns simple interest, which is compounding just once.
        let simple = last == 0 && payments[0].0 <= 1.0 && payments[0].0 > 0.0;
        Ok(Holding { accrued, compounding: if simple { payments[0].0 } else { compounding }, payments })
    }
}

impl Holding {
    /// The price is the dirty one.
    pub fn risk(&self, rate: f64) -> Risk {
        let growth = 1.0 + rate * self.compounding;
        let weighted = |weight: &dyn Fn(f64) -> f64| -> f64 {
            self.payments
                .iter()
                .map(|(years, amount)| weight(*years) * amount * (-years / self.compounding * growth.ln()).exp())
                .sum()
        };
        let price = weighted(&|_| 1.0);
        let duration = weighted(&|years| years) / price;
        let convexity = weighted(&|years| years * (years + self.compounding)) / price / growth.powi(2);
        Risk { price, duration, modified_duration: duration / growth, convexity }
    }

    pub fn yield_at(&self, dirty_price: f64, max_steps: usize) -> Result<f64> {
        // The logarithm of the price is nearly straight in that of the growth, and defined for all of its values.
        let rate = |log_growth: f64| log_growth.exp_m1() / self.compounding;
        let excess = |log_growth| Ok((self.risk(rate(log_growth)).price.min(f64::MAX) / dirty_price).ln());
        match roots::brent(&excess, -5.0, 5.0, Precision { absolute: 1e-16, max_steps, ..Precision::DEFAULT })? {
            Root::Found(log_growth) => Ok(rate(log_growth)),
            Root::SameSign => bail!("no yield gives the dirty price {dirty_price}"),
            Root::Unconverged(_) => bail!("the yield did not converge in {max_steps} iterations"),
        }
    }
}
