//! Coordinate descent for the lasso and the elastic net.

use crate::numeric::dense::{self, Dense};
use crate::numeric::{add_scaled, dot, largest};
use crate::{Result, check};

/// Minimises `|y - x × w|² / 2 + l1 × sum(|w|) + l2 × |w|² / 2`.
pub struct Descent {
    pub l1: f64,
    pub l2: f64,
    pub positive: bool,
    pub max_iterations: usize,
    pub tolerance: f64,
}

#[derive(Default)]
pub struct Progress {
    pub iterations: usize,
    /// The duality gap, which bounds how far the objective is above its minimum.
    pub gap: f64,
}

impl Descent {
    pub fn fit(&self, x: &Dense, y: &[f64]) -> Result<(Vec<f64>, Progress)> {
        let squares: Vec<f64> = dense::columns(x).map(|column| dot(column, column)).collect();
        let (mut weights, mut residuals, mut progress) = (vec![0.0; x.ncols()], y.to_vec(), Progress::default());
        while progress.iterations < self.max_iterations {
            check()?;
            progress.iterations += 1;
            let mut change = 0.0f64;
            for (at, column) in dense::columns(x).enumerate().filter(|(at, _)| squares[*at] > 0.0) {
                let pull = dot(column, &residuals) + weights[at] * squares[at];
                let blocked = pull.abs() <= self.l1 || self.positive && pull < 0.0;
                let weight = if blocked { 0.0 } else { (pull - self.l1.copysign(pull)) / (squares[at] + self.l2) };
                add_scaled(&mut residuals, weights[at] - weight, column);
                change = change.max((weight - weights[at]).abs());
                weights[at] = weight;
            }
            if change <= self.tolerance * largest(&weights) || progress.iterations == self.max_iterations {
                progress.gap = self.gap(x, y, &weights, &residuals);
                if progress.gap <= self.tolerance * dot(y, y) || change == 0.0 {
                    break;
                }
            }
        }
        Ok((weights, progress))
    }

    fn gap(&self, x: &Dense, y: &[f64], weights: &[f64], residuals: &[f64]) -> f64 {
        let mut pulls = dense::apply_transposed(x, residuals);
        add_scaled(&mut pulls, -self.l2, weights);
        let strongest = if self.positive { pulls.iter().copied().fold(0.0, f64::max) } else { largest(&pulls) };
        let shrink = if strongest > self.l1 { self.l1 / strongest } else { 1.0 };
        let squares = dot(residuals, residuals) + self.l2 * dot(weights, weights);
        let sizes: f64 = weights.iter().map(|weight| weight.abs()).sum();
        (1.0 + shrink * shrink) * squares / 2.0 + self.l1 * sizes - shrink * dot(residuals, y)
    }
}
