//! Regression with seasonal ARIMA errors, by exact maximum likelihood.
//!
//! A Kalman filter turns the series and the regressors into independent errors. Their least-squares fit then gives the
//! trend and the variance, so only the ARMA coefficients are searched for.

use std::f64::consts::TAU;

use super::{criteria, exogenous, field, one_series, orders};
use crate::input::Arguments;
use crate::minimize::smooth_minimum;
use crate::numeric::dense::{self, Dense};
use crate::numeric::least_squares::{LeastSquares, residuals};
use crate::numeric::{add_scaled, dot, largest, moved, scaled};
use crate::{Call, Result, Value, admit, check, ensure, output};

const MAX_LAG: usize = 400;
/// The variance that stands for knowing nothing about the state before the first observation.
const DIFFUSE_VARIANCE: f64 = 1e6;
/// Enough doublings to sum the past of a root within rounding error of 1.
const MAX_DOUBLINGS: usize = 60;

struct Arima {
    /// The differenced regressors, and last the differenced series.
    columns: Vec<Vec<f64>>,
    /// The numbers of AR, MA, seasonal AR and seasonal MA coefficients.
    orders: [usize; 4],
    period: usize,
    stationary: bool,
    invertible: bool,
}

struct Fit {
    beta: Vec<f64>,
    variance: f64,
    likelihood: f64,
    observations: usize,
}

/// Maps any numbers to the coefficients of a stationary autoregression, by taking them as partial autocorrelations.
fn stationary(free: &[f64]) -> Vec<f64> {
    free.iter().fold(Vec::new(), |shorter: Vec<f64>, free| {
        let partial = free / free.hypot(1.0);
        shorter
            .iter()
            .zip(shorter.iter().rev())
            .map(|(own, mirrored)| own - partial * mirrored)
            .chain([partial])
            .collect()
    })
}

/// The product of `1 + sign × plain` in the lag, and `1 + sign × seasonal` in the lag of a period.
fn lag_polynomial(plain: &[f64], seasonal: &[f64], period: usize, sign: f64) -> Vec<f64> {
    let plain = [vec![1.0], scaled(plain, sign)].concat();
    let mut product = [plain.clone(), vec![0.0; seasonal.len() * period]].concat();
    (1..).zip(seasonal).for_each(|(cycles, value)| add_scaled(&mut product[cycles * period..], sign * value, &plain));
    product
}

/// The covariance of the state in the long run: the sum of every past shock's, doubling the horizon each time.
fn settled_covariance(ar: &[f64], shock: &[f64]) -> Result<Dense> {
    let size = ar.len();
    let mut transition = dense::build(size, size, &|row, at| if at == 0 { ar[row] } else { f64::from(at == row + 1) })?;
    let mut covariance = dense::build(size, size, &|row, at| shock[row] * shock[at])?;
    for _ in 0..MAX_DOUBLINGS {
        let older = dense::product(&dense::product(&transition, &covariance)?, &transition.transpose())?;
        add_scaled(covariance.as_mut_slice(), 1.0, older.as_slice());
        transition = dense::product(&transition, &transition)?;
        if largest(transition.as_slice()) < 1e-9 {
            break;
        }
    }
    Ok(covariance)
}

impl Arima {
    fn coefficients(&self, mut free: &[f64]) -> [Vec<f64>; 4] {
        std::array::from_fn(|group| {
            let own;
            (own, free) = free.split_at(self.orders[group]);
            match group % 2 {
                0 if self.stationary => stationary(own),
                1 if self.invertible => scaled(&stationary(own), -1.0),
                _ => own.to_vec(),
            }
        })
    }

    fn state_size(&self) -> usize {
        let [ar, ma, seasonal_ar, seasonal_ma] = self.orders;
        (ar + seasonal_ar * self.period).max(ma + seasonal_ma * self.period + 1)
    }

    /// The observations that a diffuse start uses up.
    fn skipped(&self) -> usize {
        if self.stationary { 0 } else { self.state_size() }
    }

    /// Each column's errors of prediction at unit variance, and the sum of the logarithms of their variances.
    fn whiten(&self, free: &[f64]) -> Result<(Vec<Vec<f64>>, f64)> {
        let ([ar, ma, seasonal_ar, seasonal_ma], size) = (self.coefficients(free), self.state_size());
        let mut ar = scaled(&lag_polynomial(&ar, &seasonal_ar, self.period, -1.0)[1..], -1.0);
        let mut shock = lag_polynomial(&ma, &seasonal_ma, self.period, 1.0);
        ar.resize(size, 0.0);
        shock.resize(size, 0.0);
        let mut covariance = match self.stationary {
            true => settled_covariance(&ar, &shock)?,
            false => dense::build(size, size, &|row, at| DIFFUSE_VARIANCE * f64::from(row == at))?,
        };
        let (mut states, mut errors) =
            (vec![vec![0.0; size + 1]; self.columns.len()], vec![Vec::new(); self.columns.len()]);
        let mut volume = 0.0;
        for time in 0..self.columns[0].len() {
            check()?;
            let variance = covariance[(0, 0)];
            let gain = [scaled(&dense::column(&covariance, 0)[1..], 1.0 / variance), vec![0.0]].concat();
            for ((column, state), errors) in self.columns.iter().zip(&mut states).zip(&mut errors) {
                let error = column[time] - state[0];
                (0..size).for_each(|at| state[at] = ar[at] * column[time] + state[at + 1] + gain[at] * error);
                errors.extend((time >= self.skipped()).then(|| error / variance.sqrt()));
            }
            volume += if time >= self.skipped() { variance.ln() } else { 0.0 };
            // The first element of the state has just been seen, so the others move up with what is left unknown.
            for (at, row) in (0..size).flat_map(|at| (0..size).map(move |row| (at, row))) {
                let before = covariance.get((row + 1, at + 1)).copied().unwrap_or(0.0);
                covariance[(row, at)] = before - gain[row] * gain[at] * variance + shock[row] * shock[at];
            }
        }
        Ok((errors, volume))
    }

    /// `None` where the filter breaks down.
    fn fit(&self, free: &[f64]) -> Result<Option<Fit>> {
        let (mut columns, volume) = self.whiten(free)?;
        if !columns.iter().fold(volume, |sum, column| sum + largest(column)).is_finite() {
            return Ok(None);
        }
        let target = columns.pop().unwrap_or_default();
        let design = dense::from_columns(target.len(), &columns)?;
        let beta = if columns.is_empty() { Vec::new() } else { LeastSquares::new(design.clone(), &target)?.beta };
        let (misses, count) = (residuals(&design, &target, &beta), target.len() as f64);
        let variance = dot(&misses, &misses) / count;
        let likelihood = -(count * ((TAU * variance).ln() + 1.0) + volume) / 2.0;
        Ok(likelihood.is_finite().then_some(Fit { beta, variance, likelihood, observations: target.len() }))
    }
}

fn read(call: &mut Call) -> Result<Arima> {
    let series = one_series(call)?;
    let (rows, [ar, differences, ma]) = (series.len(), orders(call, 2, series.len())?);
    let [seasonal_ar, seasonal_differences, seasonal_ma, period] =
        if call.given(3) { orders(call, 3, rows)? } else { [0; 4] };
    ensure!(
        period > 1 || seasonal_ar + seasonal_differences + seasonal_ma == 0,
        "the period of seasonalOrder must be at least 2"
    );
    let integrated = differences + seasonal_differences;
    let trend = call.choice(5, if integrated > 0 { &["n", "c", "t", "ct"] } else { &["c", "n", "t", "ct"] })?;
    let powers: Vec<usize> = trend.chars().filter_map(|term| "ct".find(term)).collect();
    ensure!(powers.iter().all(|power| *power >= integrated), "differencing would remove the trend '{trend}'");
    let (offset, outside) = (call.optional(9, Call::int)?.unwrap_or(1) as f64, exogenous(call, 4, rows)?);
    admit(2 * rows * (outside.ncols() + 3))?;
    let trends = powers.iter().map(|power| (0..rows).map(|time| (time as f64 + offset).powi(*power as i32)).collect());
    let mut columns: Vec<Vec<f64>> =
        trends.chain(dense::columns(&outside).map(<[f64]>::to_vec)).chain([series]).collect();
    for lag in std::iter::repeat_n(1, differences).chain(std::iter::repeat_n(period, seasonal_differences)) {
        check()?;
        columns.iter_mut().for_each(|column| *column = moved(&column[lag.min(column.len())..], -1.0, column));
    }
    let (stationary, invertible) = (call.flag(6, true)?, call.flag(7, true)?);
    Ok(Arima { columns, orders: [ar, ma, seasonal_ar, seasonal_ma], period, stationary, invertible })
}

pub fn fit(call: &mut Call) -> Result<Value> {
    let model = read(call)?;
    let searched: usize = model.orders.iter().sum();
    let parameters = searched + model.columns.len();
    ensure!(model.state_size() <= MAX_LAG, "the model can look back at most {MAX_LAG} observations");
    ensure!(model.columns[0].len() > parameters + model.skipped(), "the series is too short for this model");
    let misfit = |free: &[f64]| Ok(model.fit(free)?.map_or(f64::NAN, |fit| -fit.likelihood / fit.observations as f64));
    let (free, _) = smooth_minimum(&misfit, vec![0.0; searched], call.natural_or(10, 50)?)?;
    let Some(fit) = model.fit(&free)? else { crate::bail!("the series has no noise to model") };
    let mut params = [fit.beta, model.coefficients(&free).concat()].concat();
    params.extend((!call.flag(8, false)?).then_some(fit.variance));
    let mut fields = vec![("params", output::reals(params)), ("llf", fit.likelihood.into())];
    fields.extend(criteria(-2.0 * fit.likelihood, parameters as f64, fit.observations).map(field));
    Ok(output::record(fields))
}
