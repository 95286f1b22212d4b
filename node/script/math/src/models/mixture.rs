//! Gaussian mixtures, fitted by expectation and maximisation. Samples are columns here.

use std::f64::consts::TAU;

use crate::input::{self, Arguments, Domain};
use crate::numeric::dense::{self, Dense};
use crate::numeric::{dot, largest, moved, scaled};
use crate::{Call, Library, Result, Value, admit, check, ensure, invalid, output};

pub fn register(library: &mut Library) {
    library.add("gmm(X, k, [maxIter=300], [tolerance=1e-4], [randomSeed], [mean], [sigma])", train);
}

/// The logarithm of the normal density, for the Cholesky factor of its covariance.
pub fn log_density(lower: &Dense, mean: &[f64], point: &[f64]) -> f64 {
    let white = dense::solve_lower(lower, moved(point, -1.0, mean));
    let volume: f64 = (0..lower.nrows()).map(|at| lower[(at, at)].ln()).sum();
    -(dot(&white, &white) + point.len() as f64 * TAU.ln()) / 2.0 - volume
}

/// The mean and the covariance of samples whose weights add up to 1.
pub fn moments(samples: &Dense, weights: &[f64]) -> Result<(Vec<f64>, Dense)> {
    let mean = dense::apply(samples, weights);
    let offset = |sample: usize, at: usize| (samples[(at, sample)] - mean[at]) * weights[sample].sqrt();
    let covariance = dense::gram(&dense::build(samples.ncols(), samples.nrows(), &offset)?)?;
    Ok((mean, covariance))
}

struct Component {
    prior: f64,
    mean: Vec<f64>,
    covariance: Dense,
}

impl Component {
    /// A component that has shrunk onto too few samples is widened just enough to have a density.
    fn factor(&self) -> Result<Dense> {
        if let Some(lower) = dense::cholesky(&self.covariance)? {
            return Ok(lower);
        }
        let (mut widened, width) = (self.covariance.clone(), 1e-9 * largest(self.covariance.as_slice()).max(1e-3));
        (0..widened.nrows()).for_each(|at| widened[(at, at)] += width);
        dense::cholesky(&widened)?.ok_or_else(|| invalid!("sigma must be positive definite"))
    }
}

/// Each component's share of each sample (a column for each component), and the logarithm of the likelihood.
fn expect(samples: &Dense, components: &[Component]) -> Result<(Dense, f64)> {
    let factors = components.iter().map(Component::factor).collect::<Result<Vec<_>>>()?;
    let (mut shares, mut likelihood) = (dense::zeros(samples.ncols(), components.len())?, 0.0);
    for (row, sample) in dense::columns(samples).enumerate() {
        check()?;
        let weigh = |(part, lower): (&Component, &Dense)| part.prior.ln() + log_density(lower, &part.mean, sample);
        let logs: Vec<f64> = components.iter().zip(&factors).map(weigh).collect();
        let top = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let total = top + logs.iter().map(|log| (log - top).exp()).sum::<f64>().ln();
        logs.iter().enumerate().for_each(|(at, log)| shares[(row, at)] = (log - total).exp());
        likelihood += total;
    }
    Ok((shares, likelihood))
}

fn start(call: &mut Call, samples: &Dense, count: usize) -> Result<Vec<Component>> {
    let (size, mut random) = (samples.nrows(), call.generator(4)?);
    let means = match call.optional(5, |call, at| call.finite(at))? {
        Some(means) => means,
        None => {
            dense::pick_columns(samples, &rand::seq::index::sample(&mut random, samples.ncols(), count).into_vec())?
                .data
                .into()
        }
    };
    ensure!(means.len() == size * count, "mean must have {size} values for each of the {count} components");
    admit(count.saturating_mul(size * size))?;
    let sigmas = call.optional(6, Call::vector)?;
    let component = |(at, mean): (usize, &[f64])| {
        let mut covariance = dense::identity(size)?;
        if let Some(sigmas) = &sigmas {
            let values = input::numbers(&sigmas.get(at))?;
            ensure!(
                sigmas.len() == count && values.len() == size * size,
                "sigma must have {count} covariances of size {size}"
            );
            covariance = Dense::from_vec(size, size, values);
        }
        Ok(Component { prior: 1.0 / count as f64, mean: mean.to_vec(), covariance })
    };
    means.chunks(size).enumerate().map(component).collect()
}

fn train(call: &mut Call) -> Result<Value> {
    let (samples, count) = (call.finite_grid(0)?, call.natural(1)?);
    let samples = if let Value::Matrix(_) = call.arg(0) { samples } else { samples.transpose() };
    ensure!(
        count <= samples.ncols() && !samples.is_empty(),
        "k can be at most the number of samples, {}",
        samples.ncols()
    );
    let (mut components, mut before) = (start(call, &samples, count)?, f64::NEG_INFINITY);
    let tolerance = call.number_or(3, Domain::NotNegative, 1e-4)?;
    for _ in 0..call.natural_or(2, 300)? {
        let (shares, likelihood) = expect(&samples, &components)?;
        if (likelihood - before).abs() < tolerance {
            break;
        }
        before = likelihood;
        for (component, shares) in components.iter_mut().zip(dense::columns(&shares)) {
            let total: f64 = shares.iter().sum();
            component.prior = total / shares.len() as f64;
            if total > 1e-300 {
                (component.mean, component.covariance) = moments(&samples, &scaled(shares, 1.0 / total))?;
            }
        }
    }
    let means: Vec<_> = components.iter().map(|part| part.mean.clone()).collect();
    let (mean, sigma) = if call.arg(0).as_vector().is_some() && samples.nrows() == 1 {
        (output::reals(means.concat()), output::reals(components.iter().map(|part| part.covariance[0]).collect()))
    } else {
        let sigmas =
            components.iter().map(|part| output::matrix(part.covariance.clone())).collect::<Result<Vec<_>>>()?;
        (output::matrix(dense::from_columns(samples.nrows(), &means)?)?, Value::tuple(sigmas))
    };
    let prior = output::reals(components.iter().map(|part| part.prior).collect());
    Ok(output::record(vec![
        ("sigma", sigma),
        ("modelName", "Gaussian Mixture Model".into()),
        ("prior", prior),
        ("mean", mean),
    ]))
}
