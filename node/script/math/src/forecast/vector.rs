//! Vector autoregression: each of several series regressed on the past of all.

use std::f64::consts::TAU;

use super::{criteria, exogenous, field, series};
use crate::input::Arguments;
use crate::numeric::ascending;
use crate::numeric::dense::{self, Dense};
use crate::numeric::least_squares::{LeastSquares, residuals};
use crate::{Call, Result, Value, ensure, invalid, output};

const CRITERIA: [&str; 4] = ["aic", "bic", "hqic", "fpe"];

struct Data {
    series: Dense,
    outside: Dense,
    trend_terms: usize,
}

struct Fit {
    /// A column for each series; rows for the trend, the outside variables, then each lag of all series.
    params: Dense,
    /// The sums of the products of the residuals.
    products: Dense,
    observations: usize,
    /// In the order of [`CRITERIA`].
    scores: [f64; 4],
    likelihood: f64,
}

impl Data {
    fn fixed_terms(&self) -> usize {
        self.trend_terms + self.outside.ncols()
    }

    /// Leaves out the first `skipped` observations, which must be at least `lags`.
    fn fit(&self, lags: usize, skipped: usize) -> Result<Fit> {
        let (observations, count) = (self.series.nrows() - skipped, self.series.ncols());
        let cell = |row: usize, term: usize| match (skipped + row, term.checked_sub(self.fixed_terms())) {
            (time, Some(lagged)) => self.series[(time - 1 - lagged / count, lagged % count)],
            (time, None) if term < self.trend_terms => (time as f64 + 1.0).powi(term as i32),
            (time, None) => self.outside[(time, term - self.trend_terms)],
        };
        let design = dense::build(observations, self.fixed_terms() + lags * count, &cell)?;
        let (mut betas, mut misses) = (Vec::new(), Vec::new());
        for target in dense::columns(&self.series).map(|column| &column[skipped..]) {
            let beta = LeastSquares::new(design.clone(), target)?.beta;
            misses.push(residuals(&design, target, &beta));
            betas.push(beta);
        }
        let products = dense::gram(&dense::from_columns(observations, &misses)?)?;
        let lower = dense::cholesky(&products)?.ok_or_else(|| invalid!("the series depend on each other exactly"))?;
        let (n, terms, width) = (observations as f64, design.ncols() as f64, count as f64);
        let volume: f64 = (0..count).map(|at| (lower[(at, at)].powi(2) / n).ln()).sum();
        let [aic, bic, hqic] = criteria(volume, terms * width / n, observations).map(|(_, score)| score);
        Ok(Fit {
            params: dense::from_columns(design.ncols(), &betas)?,
            products,
            observations,
            scores: [aic, bic, hqic, ((n + terms) / (n - terms)).powf(width) * volume.exp()],
            likelihood: -n / 2.0 * (width * (TAU.ln() + 1.0) + volume),
        })
    }
}

pub fn fit(call: &mut Call) -> Result<Value> {
    let (series, trend) = (series(call)?, call.choice(3, &["c", "ct", "ctt", "n"])?);
    let (rows, count) = series.shape();
    let data =
        Data { series, outside: exogenous(call, 2, rows)?, trend_terms: if trend == "n" { 0 } else { trend.len() } };
    let (least, most) =
        (usize::from(data.fixed_terms() == 0), rows.saturating_sub(count + data.fixed_terms()) / (count + 1));
    ensure!(rows >= count + data.fixed_terms() && least <= most, "the series are too short for this model");
    let max_lag = call.count_or(4, most.min((12.0 * (rows as f64 / 100.0).powf(0.25)).round() as usize))?;
    ensure!((least..=most).contains(&max_lag), "maxLag must be from {least} to {most} for these series");
    let mut lags = max_lag;
    if let Some(name) = call.optional(5, |call, at| call.choice(at, &CRITERIA))? {
        let criterion = CRITERIA.iter().position(|other| *other == name).unwrap_or(0);
        let scores = (least..=max_lag).map(|lags| Ok(data.fit(lags, max_lag)?.scores[criterion]));
        lags = least + ascending(&scores.collect::<Result<Vec<_>>>()?)[0];
    }
    let Fit { params, products, observations, scores, likelihood } = data.fit(lags, lags)?;
    let covariance = |df: usize| output::matrix(dense::build(count, count, &|a, b| products[(a, b)] / df as f64)?);
    let mut fields = vec![
        ("kAr", lags.into()),
        ("kTrend", data.trend_terms.into()),
        ("nobs", observations.into()),
        ("sigmaU", covariance(observations - params.nrows())?),
        ("sigmaUMle", covariance(observations)?),
        ("params", output::matrix(params)?),
        ("llf", likelihood.into()),
    ];
    fields.extend(CRITERIA.into_iter().zip(scores).map(field));
    Ok(output::record(fields))
}
