//! The script functions on bonds.

use tickwell_script_value::Ragged;

use super::bond::{Bond, FACE, Holding, Kind};
use super::day_count::DayCount;
use super::row::{self, Row};
use crate::input::Domain::{Any, Natural, NotNegative, Positive};
use crate::{Call, Library, Result, Type, Value, Vector, output};

const TERMS: &str = "start, maturity, issuePrice, coupon, frequency, dayCountConvention, bondType";
const MAX_STEPS: usize = 100;

pub fn register(library: &mut Library) {
    library.add(&format!("bondAccrInt|fiAccrInt({TERMS}, settlement, [benchmark='Excel'])"), |call| {
        row::numbers(call, |row| Ok(holding(row, 8)?.accrued))
    });
    type Measure = fn(&Holding, f64) -> f64;
    let measures: [(&str, Measure); 3] = [
        ("bondDirtyPrice|fiDirtyPrice", |holding, rate| holding.risk(rate).price),
        ("bondDuration|fiDuration", |holding, rate| holding.risk(rate).duration),
        ("bondConvexity|fiConvexity", |holding, rate| holding.risk(rate).convexity),
    ];
    for (names, measure) in measures {
        library.add(&format!("{names}({TERMS}, settlement, price, priceType, [benchmark='Excel'])"), move |call| {
            row::numbers(call, |row| {
                let holding = holding(row, 10)?;
                Ok(measure(&holding, quoted_yield(row, 8, &holding, MAX_STEPS)?))
            })
        });
    }
    library.add(
        &format!(
            "bondYield({TERMS}, settlement, price, priceType, [method='newton'], [maxIter=100], [benchmark='Excel'])"
        ),
        |call| {
            row::numbers(call, |row| {
                row.allow(10, &["newton", "brent", "brentq", "nm", "bfgs", "lbfgs"])?;
                let max_steps = if row.call.given(11) { row.number(11, Natural)? as usize } else { MAX_STEPS };
                quoted_yield(row, 8, &holding(row, 12)?, max_steps)
            })
        },
    );
    library.add(
        &format!(
            "bondCalculator({TERMS}, calendar, businessDayConvention, settlement, price, priceType, [calcRisk=false], \
             [benchmark='Qeubee'])"
        ),
        |call| row::values(call, calculate),
    );
    library.add(
        "bondCashflow(start, maturity, coupon, frequency, dayCountConvention, bondType, [mode='Vector'])",
        cash_flows,
    );
}

/// Reads the dates, and from `coupon_at` on the arguments `coupon, frequency, dayCountConvention, bondType`.
fn bond(row: &Row, coupon_at: usize, issue_price: f64) -> Result<Bond> {
    let frequencies = [("Once", 0), ("Annual", 1), ("Semiannual", 2), ("Quarterly", 4), ("Monthly", 12)];
    let per_year = match row.scalar(coupon_at + 1).as_int() {
        Some(count @ (0 | 1 | 2 | 4 | 12)) => count,
        Some(_) => return Err(row.wrong(coupon_at + 1, "0, 1, 2, 4 or 12")),
        None => row.choice(coupon_at + 1, &frequencies)?,
    };
    let fixed = if per_year == 0 { Kind::Bullet } else { Kind::Coupons(12 / per_year) };
    Ok(Bond {
        start: row.date(0)?,
        maturity: row.date(1)?,
        issue_price,
        rate: row.number(coupon_at, NotNegative)?,
        day_count: DayCount::read(row, coupon_at + 2)?,
        kind: row.choice(
            coupon_at + 3,
            &[("FixedRate", fixed), ("Discount", Kind::Discount), ("ZeroCoupon", Kind::Bullet)],
        )?,
    })
}

fn holding(row: &Row, benchmark_at: usize) -> Result<Holding> {
    row.allow(benchmark_at, &["Excel"])?;
    bond(row, 3, row.number(2, Positive)?)?.holding(row.date(7)?, false)
}

/// The yield that the arguments `price, priceType` stand for.
fn quoted_yield(row: &Row, at: usize, holding: &Holding, max_steps: usize) -> Result<f64> {
    match row.choice(at + 1, &[("YTM", None), ("CleanPrice", Some(holding.accrued)), ("DirtyPrice", Some(0.0))])? {
        None => row.number(at, Any),
        Some(accrued) => holding.yield_at(row.number(at, Positive)? + accrued, max_steps),
    }
}

fn calculate(row: &Row) -> Result<Value> {
    row.allow(7, &["CFET"]).and(row.allow(8, &["Unadjusted"])).and(row.allow(13, &["Qeubee"]))?;
    let holding = bond(row, 3, row.number(2, Positive)?)?.holding(row.date(9)?, true)?;
    let rate = quoted_yield(row, 10, &holding, MAX_STEPS)?;
    let risk = holding.risk(rate);
    let fields = [
        ("dirtyPrice", risk.price),
        ("cleanPrice", risk.price - holding.accrued),
        ("ytm", rate),
        ("accruedInterest", holding.accrued),
        ("macaulayDuration", risk.duration),
        ("modifiedDuration", risk.modified_duration),
        ("convexity", risk.convexity),
        ("pvbp", risk.modified_duration * risk.price * 1e-4),
    ];
    let count = if row.call.given(12) && row.number(12, Any)? != 0.0 { fields.len() } else { 4 };
    Ok(output::record(fields[..count].iter().map(|(name, value)| (*name, (*value).into())).collect()))
}

fn cash_flows(call: &mut Call) -> Result<Value> {
    let detailed = call.choice(6, &["Vector", "Table"])? == "Table";
    let flows = row::values(call, |row| {
        let coupons = bond(row, 2, FACE)?.coupons()?;
        let notional = |at: usize| if at + 1 == coupons.len() { FACE } else { 0.0 };
        let column = |value: &dyn Fn(usize) -> f64| Vector::from_reals((0..coupons.len()).map(value).collect());
        let total = column(&|at| coupons[at].1 + notional(at));
        if !detailed {
            return Ok(total.into());
        }
        let dates = Vector::from_ints(Type::Date, coupons.iter().map(|(date, ..)| *date).collect());
        output::table(vec![
            ("paymentDate", dates),
            ("coupon", column(&|at| coupons[at].1)),
            ("notional", column(&notional)),
            ("total", total),
        ])
    })?;
    match flows.as_tuple() {
        Some(rows) if !detailed => Ok(Vector::from(Ragged::from_rows(Type::Double, rows.iter().cloned())?).into()),
        _ => Ok(flows),
    }
}
