//! Bonds, options and yield curves.

mod bond;
mod bonds;
mod day_count;
mod option;
mod pricing;
mod row;
mod yield_curve;

use day_count::DayCount;
use row::Row;

use crate::input::Domain::{Natural, NotNegative, Positive};
use crate::{Call, Library, Result, Value, ensure};

pub fn register(library: &mut Library) {
    library.add("yearFrac(dayCountConvention, start, end, [referenceStart], [referenceEnd])", |call| {
        row::numbers(call, year_fraction)
    });
    library.add(
        "treasuryConversionFactor(contractCoupon, deliverableCoupon, monthsToNextCoupon, remainingPayments, frequency)",
        |call| row::numbers(call, conversion_factor),
    );
    library.add("crmwCBond(settlement, maturity, fv, ys, yd)", credit_warrant);
    bonds::register(library);
    option::register(library);
    yield_curve::register(library);
}

fn year_fraction(row: &Row) -> Result<f64> {
    let (count, start, end) = (DayCount::read(row, 0)?, row.date(1)?, row.date(2)?);
    if count != DayCount::Isma || !(row.call.given(3) || row.call.given(4)) {
        return Ok(count.years(start, end));
    }
    let (from, to) = (row.date(3)?, row.date(4)?);
    let months = ((to - from) as f64 * 12.0 / 365.25).round() as i64;
    ensure!(months > 0, "referenceEnd must be at least a month after referenceStart");
    Ok((day_count::periods(from, months, end) - day_count::periods(from, months, start)) * months as f64 / 12.0)
}

/// The China Financial Futures Exchange's formula: the deliverable bond's clean price at the contract's yield.
fn conversion_factor(row: &Row) -> Result<f64> {
    let (rate, coupon, frequency) = (row.number(0, Positive)?, row.number(1, NotNegative)?, row.payments_per_year(4)?);
    let (until_next, growth) = (row.number(2, NotNegative)? * frequency / 12.0, 1.0 + rate / frequency);
    let at_next =
        coupon / frequency + coupon / rate + (1.0 - coupon / rate) / growth.powf(row.number(3, Natural)? - 1.0);
    Ok(at_next / growth.powf(until_next) - coupon / frequency * (1.0 - until_next))
}

/// The protected payment discounted at the guarantor's yield, less the same at the debtor's.
fn credit_warrant(call: &mut Call) -> Result<Value> {
    row::numbers(call, |row| {
        let years = DayCount::Isda.years(row.date(0)?, row.date(1)?);
        ensure!(years > 0.0, "settlement must be before maturity");
        let discount = |at| row.number(at, NotNegative).map(|rate| 1.0 / (1.0 + rate * years));
        Ok(row.number(2, NotNegative)? * (discount(3)? - discount(4)?))
    })
}
