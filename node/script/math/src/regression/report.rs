//! The three modes in which a linear regression reports: coefficients, their tests, or the analysis of variance too.

use super::Factors;
use crate::numeric::law::Law;
use crate::numeric::least_squares::{self, LeastSquares};
use crate::numeric::{dense, dot, moved};
use crate::output::{self, record, table};
use crate::{Call, Result, Text, Value, Vector};

pub fn mode(call: &Call, at: usize) -> Result<usize> {
    let mode = if call.given(at) { call.count(at).ok() } else { Some(0) };
    mode.filter(|mode| *mode <= 2).ok_or_else(|| call.wrong(at, "0, 1 or 2"))
}

/// The columns that test each coefficient against 0.
pub fn coefficient_columns(beta: &[f64], errors: Vec<f64>, law: Law) -> Vec<(&'static str, Vector)> {
    let t: Vec<f64> = beta.iter().zip(&errors).map(|(beta, error)| beta / error).collect();
    let p = t.iter().map(|t| law.tails(*t).two_sided()).collect();
    let columns = [("beta", beta.to_vec()), ("stdError", errors), ("tstat", t), ("pvalue", p)];
    columns.map(|(name, values)| (name, Vector::from_reals(values))).to_vec()
}

pub struct Report<'a> {
    pub factors: &'a Factors,
    /// The unpenalised fit, for the spread of the coefficients.
    pub fit: &'a LeastSquares,
    pub beta: &'a [f64],
    pub observations: usize,
    pub residuals: Option<Vec<f64>>,
    pub explained: f64,
    pub unexplained: f64,
    pub total: f64,
}

impl<'a> Report<'a> {
    pub fn of_rows(factors: &'a Factors, weights: Option<&[f64]>, fit: &'a LeastSquares, beta: &'a [f64]) -> Self {
        let weigh = |a: &[f64], b: &[f64]| match weights {
            Some(weights) => a.iter().zip(b).zip(weights).map(|((a, b), weight)| a * b * weight).sum(),
            None => dot(a, b),
        };
        // What the intercept alone would fit. Its column is all ones only for rows that were not condensed.
        let centered = match factors.intercept {
            true => {
                let ones = dense::column(&factors.x, 0);
                moved(&factors.y, -weigh(ones, &factors.y) / weigh(ones, ones), ones)
            }
            false => factors.y.clone(),
        };
        let residuals = least_squares::residuals(&factors.x, &factors.y, beta);
        let fitted = moved(&centered, -1.0, &residuals);
        let [explained, unexplained, total] = [&fitted, &residuals, &centered].map(|values| weigh(values, values));
        Self {
            factors,
            fit,
            beta,
            observations: residuals.len(),
            residuals: Some(residuals),
            explained,
            unexplained,
            total,
        }
    }

    pub fn render(self, mode: usize) -> Result<Value> {
        if mode == 0 {
            return Ok(output::reals(self.beta.to_vec()));
        }
        let dfs = [
            self.fit.rank.saturating_sub(self.factors.intercept.into()),
            self.observations.saturating_sub(self.fit.rank),
        ];
        let [numerator, denominator] = dfs.map(|df| if df > 0 { df as f64 } else { f64::NAN });
        let variance = self.unexplained / denominator;
        let names =
            self.factors.intercept.then(|| Text::from("intercept")).into_iter().chain(self.factors.names.clone());
        let mut columns = vec![("factor", Vector::from_texts(names))];
        columns.extend(coefficient_columns(
            self.beta,
            self.fit.standard_errors(variance),
            Law::Student { df: denominator },
        ));
        if mode == 1 {
            return table(columns);
        }
        let (r2, statistic) = (self.explained / self.total, self.explained / numerator / variance);
        let adjusted = 1.0 - (1.0 - r2) * (dfs[0] + dfs[1]) as f64 / denominator;
        let summary = table(vec![
            ("item", Vector::from_texts(["R2", "AdjustedR2", "StdError", "Observations"])),
            ("statistics", Vector::from_reals(vec![r2, adjusted, variance.sqrt(), self.observations as f64])),
        ])?;
        let padded = |values: &[f64]| Vector::from_reals(values.iter().copied().chain([f64::NAN; 2]).take(3).collect());
        let analysis = table(vec![
            ("Breakdown", Vector::from_texts(["Regression", "Residual", "Total"])),
            ("DF", output::positions([dfs[0], dfs[1], dfs[0] + dfs[1]])),
            ("SS", padded(&[self.explained, self.unexplained, self.total])),
            ("MS", padded(&[self.explained / numerator, variance])),
            ("F", padded(&[statistic])),
            ("Significance", padded(&[Law::F { numerator, denominator }.tails(statistic).above])),
        ])?;
        let mut fields = vec![("Coefficient", table(columns)?), ("RegressionStat", summary), ("ANOVA", analysis)];
        fields.extend(self.residuals.map(|residuals| ("Residual", output::reals(residuals))));
        Ok(record(fields))
    }
}
