//! The script function on European and American options.

use tickwell_script_value::Error;

use super::day_count::DayCount;
use super::pricing::{Contract, Greeks, Grid, Regime};
use super::row::{self, Row};
use crate::input::Domain::{self, Any, Natural, NotNegative, Positive};
use crate::{Call, Library, Result, Value, ensure, input, invalid, output};

const KWARGS_AT: usize = 13;
const GREEKS: [&str; 6] = ["npv", "delta", "gamma", "theta", "vega", "rho"];

pub fn register(library: &mut Library) {
    library.add(
        "vanillaOption(settlement, maturity, evalDate, spot, strike, riskFree, divYield, volatility, isCall, style, \
         basis, calendar, [method='BS'], [kwargs], [mode=0])",
        vanilla,
    );
}

fn vanilla(call: &mut Call) -> Result<Value> {
    let method = call.choice(12, &["BS", "FDBS", "heston", "PTDHeston", "FDHeston"])?;
    if method == "FDHeston" {
        return Err(Error::unsupported("the method 'FDHeston' is not supported; 'heston' values European options"));
    }
    let mode = call.optional(14, Call::int)?.unwrap_or(0);
    ensure!((0..=2).contains(&mode), "mode must be 0, 1 or 2");
    let (results, many) = row::each(call, |row| value(row, method, mode > 0))?;
    let measure = |at: usize| {
        if many { output::reals(results.iter().map(|greeks| greeks[at]).collect()) } else { results[0][at].into() }
    };
    let tuple = |greeks: &Greeks| Value::tuple(greeks.map(Value::from));
    Ok(match mode {
        0 => measure(0),
        1 if many => Value::tuple(results.iter().map(tuple)),
        1 => tuple(&results[0]),
        _ => output::record(GREEKS.iter().enumerate().map(|(at, name)| (*name, measure(at))).collect()),
    })
}

/// A setting of the method for one option: a number, or with `listed` a vector of them.
fn setting(row: &Row, name: &str, domain: Domain, listed: bool) -> Result<Vec<f64>> {
    let value = row.call.dict(KWARGS_AT)?.field(name).ok_or_else(|| invalid!("kwargs must have '{name}'"))?;
    let values = match value.as_vector().filter(|vector| vector.is_flat() != listed) {
        Some(vector) => {
            input::require_same_len(
                vector.len(),
                row::count(row.call)?.unwrap_or(1),
                &format!("'{name}' and the options"),
            )?;
            input::numbers(&vector.get(row.at))?
        }
        None => input::numbers(&value)?,
    };
    ensure!(
        !values.is_empty() && values.iter().all(|value| domain.holds(*value)),
        "'{name}' must be {}",
        domain.wanted()
    );
    Ok(values)
}

fn regimes(row: &Row, listed: bool) -> Result<Vec<Regime>> {
    let times = if listed { setting(row, "times", Positive, true)? } else { vec![f64::INFINITY] };
    let read = |name, domain| {
        let values = setting(row, name, domain, listed)?;
        input::require_same_len(values.len(), times.len(), &format!("'{name}' and 'times'")).map(|()| values)
    };
    let (levels, reversions) = (read("theta", NotNegative)?, read("kappa", NotNegative)?);
    let (correlations, noises) = (read("rho", Any)?, read("sigma", Positive)?);
    ensure!(
        times.is_sorted() && correlations.iter().all(|rho| rho.abs() <= 1.0),
        "'times' must rise, and 'rho' be from -1 to 1"
    );
    let regime = |at: usize| Regime {
        until: times[at],
        level: levels[at],
        reversion: reversions[at],
        correlation: correlations[at],
        noise: noises[at],
    };
    Ok((0..times.len()).map(regime).collect())
}

fn value(row: &Row, method: &str, greeks: bool) -> Result<Greeks> {
    let (settlement, maturity) = (row.date(0)?, row.date(1)?);
    let contract = Contract {
        years: DayCount::read(row, 10)?.years(settlement.max(row.date(2)?), maturity),
        spot: row.number(3, Positive)?,
        strike: row.number(4, Positive)?,
        rate: row.number(5, Any)?,
        dividend: row.number(6, Any)?,
        volatility: row.number(7, Positive)?,
        side: if row.number(8, Any)? != 0.0 { 1.0 } else { -1.0 },
        american: row.choice(9, &[("european", false), ("american", true)])?,
    };
    ensure!(contract.years > 0.0, "maturity must be after settlement and evalDate");
    ensure!(!contract.american || method == "FDBS", "an American option needs the method 'FDBS'");
    let measured = |price: &dyn Fn(&Contract) -> Result<f64>| {
        if greeks { contract.bumped(price) } else { Ok([price(&contract)?; 6]) }
    };
    match method {
        "BS" => Ok(contract.black_scholes()),
        "FDBS" => {
            let count = |name, domain| setting(row, name, domain, false).map(|values| values[0].min(1e9) as usize);
            let grid = Grid {
                places: count("xGrid", Natural)?,
                steps: count("tGrid", Natural)?,
                damping_steps: count("dampingSteps", NotNegative)?,
            };
            let mut measures = measured(&|contract| Ok(contract.on_grid(grid)?[0]))?;
            if greeks {
                measures[..3].copy_from_slice(&contract.on_grid(grid)?);
            }
            Ok(measures)
        }
        _ => {
            let regimes = regimes(row, method == "PTDHeston")?;
            measured(&|contract| contract.heston(&regimes))
        }
    }
}
