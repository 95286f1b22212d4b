//! Linear least squares by QR, which does not square the condition number as the normal equations do.

use super::dense::{self, Dense};
use super::householder::Qr;
use super::spectral::Svd;
use super::{largest, length};
use crate::{Result, bail, check};

/// A column counts as a combination of the others when less than this share of its length is its own.
const DEPENDENT_SHARE: f64 = 1e-11;

pub struct LeastSquares {
    /// The shortest of the coefficient vectors that fit best.
    pub beta: Vec<f64>,
    pub rank: usize,
    /// The pseudo-inverse of R.
    root: Dense,
}

impl LeastSquares {
    pub fn new(design: Dense, target: &[f64]) -> Result<Self> {
        if design.is_empty() {
            bail!("there is no data to fit");
        }
        if !largest(design.as_slice()).is_finite() || !largest(target).is_finite() {
            bail!("the data holds a value that is not a finite number");
        }
        let qr = Qr::new(design, false)?;
        let mut rotated = target.to_vec();
        qr.rotate(&mut rotated);
        let r = qr.r(qr.tau.len())?;
        let lengths: Vec<f64> = dense::columns(&r).map(length).collect();
        let independent = |at: usize| r[(at, at)].abs() > DEPENDENT_SHARE * lengths[at];
        let (root, rank) = if r.is_square() && (0..r.ncols()).all(independent) {
            (invert_upper(&r)?, r.ncols())
        } else {
            // The rank is judged on columns of one length, so that it does not depend on their units.
            let level = |row, at: usize| r[(row, at)] / lengths[at].max(f64::MIN_POSITIVE);
            let rank = Svd::new(&dense::build(r.nrows(), r.ncols(), &level)?)?.rank_above(DEPENDENT_SHARE);
            (Svd::new(&r)?.inverse(rank)?, rank)
        };
        Ok(Self { beta: dense::apply(&root, &rotated), rank, root })
    }

    /// Each coefficient's standard error, given the variance of the residuals.
    pub fn standard_errors(&self, variance: f64) -> Vec<f64> {
        (0..self.beta.len()).map(|at| length(&dense::row(&self.root, at)) * variance.sqrt()).collect()
    }
}

fn invert_upper(upper: &Dense) -> Result<Dense> {
    let mut inverse = dense::identity(upper.ncols())?;
    for at in 0..upper.ncols() {
        check()?;
        let solution = dense::column_mut(&mut inverse, at);
        for row in (0..=at).rev() {
            solution[row] /= upper[(row, row)];
            let solved = solution[row];
            super::add_scaled(&mut solution[..row], -solved, dense::column(upper, row));
        }
    }
    Ok(inverse)
}

/// `target - design × beta`
pub fn residuals(design: &Dense, target: &[f64], beta: &[f64]) -> Vec<f64> {
    super::moved(target, -1.0, &dense::apply(design, beta))
}

/// Least squares in which each row's squared residual is multiplied by its weight.
pub fn weighted(design: &Dense, target: &[f64], weights: &[f64]) -> Result<LeastSquares> {
    let roots: Vec<f64> = weights.iter().map(|weight| weight.sqrt()).collect();
    let design = dense::build(design.nrows(), design.ncols(), &|row, column| design[(row, column)] * roots[row])?;
    LeastSquares::new(design, &target.iter().zip(&roots).map(|(value, root)| value * root).collect::<Vec<_>>())
}
