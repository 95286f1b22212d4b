//! Models of a series by its own past: ARIMA, GARCH and vector autoregression.

mod arima;
mod garch;
mod vector;

use crate::input::{self, Arguments};
use crate::numeric::dense::{self, Dense};
use crate::{Call, Library, Result, Value, source};

pub fn register(library: &mut Library) {
    library.add(
        "arima(ds, endogColName, order, [seasonalOrder], [exog], [trend], [enforceStationarity=true], \
         [enforceInvertibility=true], [concentrateScale=false], [trendOffset=1], [maxIter=50])",
        arima::fit,
    );
    library.add("garch(ds, endogColName, order, [maxIter=50])", garch::fit);
    library.add("garchPredict(model, steps)", garch::predict);
    library.add("vectorAR(ds, endogColNames, [exog], [trend='c'], [maxLag], [ic])", vector::fit);
}

/// The columns of the first argument that the second one names.
fn series(call: &mut Call) -> Result<Dense> {
    let names = call.texts(1)?;
    let (_, series) = source::read(call, Some(names), Ok)?;
    input::require_finite(series.as_slice(), "the series")?;
    Ok(series)
}

fn one_series(call: &mut Call) -> Result<Vec<f64>> {
    call.text(1)?;
    Ok(series(call)?.data.into())
}

/// Outside variables with a row for each observation; no columns if the argument was omitted.
fn exogenous(call: &Call, at: usize, rows: usize) -> Result<Dense> {
    let outside = if call.given(at) { call.finite_grid(at)? } else { dense::zeros(rows, 0)? };
    input::require_same_len(outside.nrows(), rows, "the columns of exog and the series")?;
    Ok(outside)
}

/// `N` integers, none negative, and none longer than the series.
fn orders<const N: usize>(call: &Call, at: usize, rows: usize) -> Result<[usize; N]> {
    let whole = |order: f64| (order.fract() == 0.0 && (0.0..=rows as f64).contains(&order)).then_some(order as usize);
    let orders = call.finite(at)?.into_iter().map(whole).collect::<Option<Vec<_>>>();
    let orders = orders.and_then(|orders| orders.try_into().ok());
    orders.ok_or_else(|| call.wrong(at, &format!("{N} integers from 0 to the length of the series")))
}

/// Akaike's, Schwarz's, and Hannan and Quinn's criteria: the misfit plus a price for each parameter.
fn criteria(misfit: f64, parameters: f64, observations: usize) -> [(&'static str, f64); 3] {
    let log = (observations as f64).ln();
    [("aic", 2.0), ("bic", log), ("hqic", 2.0 * log.ln())].map(|(name, price)| (name, misfit + price * parameters))
}

fn field((name, value): (&'static str, f64)) -> (&'static str, Value) {
    (name, value.into())
}
