//! A convex program, stated one constraint at a time.

use crate::minimize::problem::Bounds;
use crate::numeric::dense::{self, Dense};
use crate::numeric::{dot, largest};
use crate::{Result, admit};

/// `coefficients · x` compared with `limit`. Missing coefficients at the end are zero.
#[derive(Clone)]
pub struct Row {
    pub coefficients: Vec<f64>,
    pub limit: f64,
}

/// Minimise `x' × quadratic × x / 2 + linear · x`.
pub struct Program {
    pub quadratic: Option<Dense>,
    pub linear: Vec<f64>,
    pub equalities: Vec<Row>,
    /// In each group, the slacks `limit - coefficients · x` lie in a second-order cone. A group of one says `<=`.
    pub cones: Vec<Vec<Row>>,
}

pub enum Outcome {
    Solved(Solution),
    Infeasible,
    Unbounded,
    Stalled,
}

pub struct Solution {
    pub x: Vec<f64>,
    /// One for each equality, then one for each row of the cones.
    pub multipliers: Vec<f64>,
    /// Rounding stopped the solver a little short of the precision asked for.
    pub rough: bool,
}

impl Program {
    pub fn new(quadratic: Option<Dense>, linear: Vec<f64>) -> Self {
        Self { quadratic, linear, equalities: Vec::new(), cones: Vec::new() }
    }

    pub fn at_most(&mut self, coefficients: Vec<f64>, limit: f64) {
        self.cones.push(vec![Row { coefficients, limit }]);
    }

    pub fn bound(&mut self, bounds: &Bounds) -> Result<()> {
        admit(bounds.lower.len().saturating_mul(bounds.lower.len()))?;
        for (sign, limits) in [(-1.0, &bounds.lower), (1.0, &bounds.upper)] {
            for (at, limit) in limits.iter().enumerate().filter(|(_, limit)| limit.is_finite()) {
                self.at_most(sparse(&[(at, sign)]), sign * limit);
            }
        }
        Ok(())
    }

    /// Requires `sum(abs(x - center)) <= limit`, through one more variable for each distance.
    pub fn within_turnover(&mut self, center: &[f64], limit: f64) -> Result<()> {
        let first = self.linear.len();
        admit(first.saturating_mul(4 * center.len()))?;
        self.linear.resize(first + center.len(), 0.0);
        for (at, center) in center.iter().enumerate() {
            for sign in [1.0, -1.0] {
                self.at_most(sparse(&[(at, sign), (first + at, -1.0)]), sign * center);
            }
        }
        self.at_most((0..self.linear.len()).map(|at| f64::from(at >= first)).collect(), limit);
        Ok(())
    }

    pub fn objective(&self, x: &[f64]) -> f64 {
        dot(&self.linear, x) + self.quadratic.as_ref().map_or(0.0, |matrix| dot(&dense::apply(matrix, x), x) / 2.0)
    }
}

/// Coefficients that are zero but for the given ones.
pub fn sparse(entries: &[(usize, f64)]) -> Vec<f64> {
    let mut coefficients = vec![0.0; entries.iter().map(|(at, _)| at + 1).max().unwrap_or(0)];
    entries.iter().for_each(|(at, value)| coefficients[*at] = *value);
    coefficients
}

/// The factor that brings the largest coefficient of some rows to 1.
pub fn leveller(rows: &[Row]) -> f64 {
    let most = rows.iter().map(|row| largest(&row.coefficients)).fold(0.0, f64::max);
    if most > 0.0 { 1.0 / most } else { 1.0 }
}
