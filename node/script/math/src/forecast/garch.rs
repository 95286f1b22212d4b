//! GARCH: returns of a constant mean, whose variance follows its own past and that of the squared shocks.

use std::f64::consts::TAU;

use super::{criteria, field, one_series, orders};
use crate::input::Arguments;
use crate::minimize::smooth_minimum;
use crate::models::{Model, model};
use crate::numeric::dense::Dense;
use crate::numeric::{mean, scaled, spread};
use crate::{Call, Result, Value, admit, check, ensure, output};

struct Garch {
    mean: f64,
    constant: f64,
    /// The weights of the earlier variances, and of the earlier squared shocks, from the latest back.
    garch: Vec<f64>,
    arch: Vec<f64>,
}

impl Garch {
    /// From any numbers, so that the weights are positive and add up to less than 1.
    fn from_free(free: &[f64], garch_terms: usize, center: f64, variance: f64) -> Self {
        let sizes: Vec<f64> = free[2..].iter().map(|free| free.exp()).collect();
        let mut garch = scaled(&sizes, 1.0 / (1.0 + sizes.iter().sum::<f64>()));
        let arch = garch.split_off(garch_terms);
        Self { mean: center + free[0] * variance.sqrt(), constant: free[1].exp() * variance, garch, arch }
    }

    fn lags(&self) -> usize {
        self.garch.len().max(self.arch.len())
    }

    /// The variance at each observation and some steps beyond. The first, which have no past, take the series' own.
    fn variances(&self, returns: &[f64], steps: usize) -> Result<Vec<f64>> {
        admit(2 * (returns.len() + steps))?;
        let mut squares: Vec<f64> = returns.iter().map(|value| (value - self.mean).powi(2)).collect();
        let mut variances = vec![spread(returns) / returns.len() as f64; self.lags()];
        let weighted =
            |weights: &[f64], past: &[f64]| weights.iter().zip(past.iter().rev()).map(|(a, b)| a * b).sum::<f64>();
        for time in self.lags()..returns.len() + steps {
            check()?;
            let variance = self.constant + weighted(&self.garch, &variances) + weighted(&self.arch, &squares[..time]);
            variances.push(variance);
            // A shock still to come is expected to be as large as its variance.
            squares.extend((time >= returns.len()).then_some(variance));
        }
        Ok(variances)
    }

    /// Minus twice the logarithm of the likelihood.
    fn misfit(&self, returns: &[f64]) -> Result<f64> {
        let term = |(value, variance): (&f64, f64)| (TAU * variance).ln() + (value - self.mean).powi(2) / variance;
        Ok(returns.iter().zip(self.variances(returns, 0)?).skip(self.lags()).map(term).sum())
    }
}

pub fn fit(call: &mut Call) -> Result<Value> {
    let returns = one_series(call)?;
    let [garch_terms, arch_terms] = orders(call, 2, returns.len())?;
    ensure!(garch_terms > 0 && arch_terms > 0, "both orders must be positive");
    let (observations, parameters) = (returns.len() - garch_terms.max(arch_terms), 2 + garch_terms + arch_terms);
    ensure!(observations > parameters, "the series is too short for this model");
    ensure!(returns.iter().any(|value| *value != returns[0]), "the values of the series must not all be equal");
    let (center, variance) = (mean(&returns), spread(&returns) / returns.len() as f64);
    let of = |free: &[f64]| Garch::from_free(free, garch_terms, center, variance);
    // The search starts at weights of 0.8 and 0.1, which are typical of returns.
    let share = |total: f64, terms: usize| vec![(total / terms as f64).ln(); terms];
    let start = [vec![0.0, 0.1f64.ln()], share(8.0, garch_terms), share(1.0, arch_terms)].concat();
    let misfit = |free: &[f64]| Ok(of(free).misfit(&returns)? / observations as f64 - variance.ln());
    let (free, iterations) = smooth_minimum(&misfit, start, call.natural_or(3, 50)?)?;
    let best = of(&free);
    let [aic, bic, _] = criteria(best.misfit(&returns)?, parameters as f64, observations).map(field);
    let inner = vec![
        ("order", output::positions([garch_terms, arch_terms]).into()),
        ("coefficients", output::reals([&[best.constant], &best.arch[..], &best.garch, &[best.mean]].concat())),
        ("endog", output::matrix(Dense::from_vec(returns.len(), 1, returns))?),
    ];
    let fields = vec![
        ("volConstant", best.constant.into()),
        ("returnsConstant", best.mean.into()),
        ("archTerm", output::reals(best.arch)),
        ("garchTerm", output::reals(best.garch)),
        aic,
        bic,
        ("nobs", observations.into()),
        ("iterations", iterations.into()),
        ("model", output::record(inner)),
    ];
    model(call, "GARCH", "garchPredict", fields)
}

/// The expected variance of each of the next returns.
pub fn predict(call: &mut Call) -> Result<Value> {
    let model = Model::read(call)?;
    let (mean, constant) = (model.number("returnsConstant")?, model.number("volConstant")?);
    let fitted = Garch { mean, constant, garch: model.numbers("garchTerm")?, arch: model.numbers("archTerm")? };
    let returns = model.part("model")?.numbers("endog")?;
    if returns.len() < fitted.lags() {
        return Err(Model::damaged("endog"));
    }
    Ok(output::reals(fitted.variances(&returns, call.natural(1)?)?.split_off(returns.len())))
}
