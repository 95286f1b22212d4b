//! Singular values, and the eigenvalues of symmetric matrices.
//!
//! nalgebra's iterations are fast, but on some singular matrices their factors are wrong in the second digit.
//! So each result is multiplied back, and one that does not give the matrix is redone by Jacobi's slower rotations.

use super::dense::{self, Dense};
use super::householder::Qr;
use super::{ascending, dot, largest, length, moved, scaled};
use crate::{Result, bail, check};

const STEPS_PER_VALUE: usize = 200;
const MAX_SWEEPS: usize = 60;

/// `matrix = u × diag(values) × vt`, with the values in falling order.
pub struct Svd {
    pub u: Dense,
    pub values: Vec<f64>,
    pub vt: Dense,
}

impl Svd {
    pub fn new(matrix: &Dense) -> Result<Self> {
        dense::require_factorable(matrix)?;
        let steps = STEPS_PER_VALUE * matrix.nrows().min(matrix.ncols());
        if let Some(nalgebra::SVD { u: Some(u), v_t: Some(vt), singular_values }) =
            nalgebra::SVD::try_new(matrix.clone(), true, true, 5.0 * f64::EPSILON, steps)
        {
            let svd = Self { u, values: singular_values.as_slice().to_vec(), vt };
            if reproduces(matrix, &svd.u, &svd.values, &svd.vt)? {
                return Ok(svd);
            }
        }
        if matrix.nrows() >= matrix.ncols() {
            return jacobi(matrix);
        }
        let Self { u, values, vt } = jacobi(&matrix.transpose())?;
        Ok(Self { u: vt.transpose(), values, vt: u.transpose() })
    }

    /// The number of singular values that stand out from rounding error.
    pub fn rank(&self) -> usize {
        self.rank_above(self.u.nrows().max(self.vt.ncols()) as f64 * f64::EPSILON)
    }

    /// The number of singular values above a share of the largest.
    pub fn rank_above(&self, share: f64) -> usize {
        self.values.iter().filter(|value| **value > share * self.values[0]).count()
    }

    /// The pseudo-inverse of the matrix cut down to its first `rank` singular values.
    pub fn inverse(&self, rank: usize) -> Result<Dense> {
        let left = dense::build(self.vt.ncols(), rank, &|row, at| self.vt[(at, row)] / self.values[at])?;
        dense::product(&left, &dense::build(rank, self.u.nrows(), &|at, column| self.u[(column, at)])?)
    }
}

/// Rising eigenvalues, and eigenvectors as columns, of the symmetric matrix given by a square one's lower triangle.
pub fn symmetric_eigen(lower: &Dense) -> Result<(Vec<f64>, Dense)> {
    dense::require_factorable(lower)?;
    let size = lower.nrows();
    let matrix = dense::build(size, size, &|a, b| lower[(a.max(b), a.min(b))])?;
    let (values, vectors) =
        match nalgebra::SymmetricEigen::try_new(matrix.clone(), f64::EPSILON, STEPS_PER_VALUE * size) {
            Some(nalgebra::SymmetricEigen { eigenvalues, eigenvectors })
                if reproduces(&matrix, &eigenvectors, eigenvalues.as_slice(), &eigenvectors.transpose())? =>
            {
                (eigenvalues.as_slice().to_vec(), eigenvectors)
            }
            _ => {
                // Shifted until no eigenvalue is negative, the matrix has its eigenvectors as singular vectors.
                let shift = length(matrix.as_slice());
                let vectors = jacobi(&dense::build(size, size, &|a, b| matrix[(a, b)] + shift * f64::from(a == b))?)?
                    .vt
                    .transpose();
                let images = dense::product(&matrix, &vectors)?;
                (
                    dense::columns(&vectors)
                        .zip(dense::columns(&images))
                        .map(|(vector, image)| dot(vector, image))
                        .collect(),
                    vectors,
                )
            }
        };
    let order = ascending(&values);
    Ok((order.iter().map(|at| values[*at]).collect(), dense::pick_columns(&vectors, &order)?))
}

/// Whether `left × diag(values) × right` is the matrix, to within the rounding of a sound factorisation.
fn reproduces(matrix: &Dense, left: &Dense, values: &[f64], right: &Dense) -> Result<bool> {
    let whole =
        dense::product(&dense::build(left.nrows(), left.ncols(), &|row, at| left[(row, at)] * values[at])?, right)?;
    let allowed = 32.0 * ((matrix.nrows() + matrix.ncols()) as f64).sqrt() * f64::EPSILON * length(matrix.as_slice());
    Ok(length(&moved(whole.as_slice(), -1.0, matrix.as_slice())) <= allowed)
}

/// Turns pairs of columns of a matrix that is at least as tall as wide, until all are orthogonal.
fn jacobi(matrix: &Dense) -> Result<Svd> {
    let ((rows, size), unit) = (matrix.shape(), largest(matrix.as_slice()).max(f64::MIN_POSITIVE));
    let mut turned = dense::build(rows, size, &|row, at| matrix[(row, at)] / unit)?;
    let mut v = dense::identity(size)?;
    for _ in 0..MAX_SWEEPS {
        if sweep(&mut turned, &mut v)? {
            continue;
        }
        // QR scales the columns to length 1, and also finds a direction for those that have vanished.
        let order = ascending(&dense::columns(&turned).map(|column| -length(column)).collect::<Vec<_>>());
        let qr = Qr::new(dense::pick_columns(&turned, &order)?, false)?;
        let lengths: Vec<f64> = order.iter().map(|at| length(dense::column(&turned, *at))).collect();
        let vt = dense::build(size, size, &|at, column| qr.packed[(at, at)].signum() * v[(column, order[at])])?;
        return Ok(Svd { u: qr.q(size)?, values: scaled(&lengths, unit), vt });
    }
    bail!("the decomposition did not converge")
}

/// One rotation for each pair of columns that needs it, in both matrices. Returns whether there was any.
fn sweep(turned: &mut Dense, v: &mut Dense) -> Result<bool> {
    let (mut changed, tolerance) = (false, 2.0 * (turned.nrows() as f64).sqrt() * f64::EPSILON);
    for (first, second) in (0..v.ncols()).flat_map(|second| (0..second).map(move |first| (first, second))) {
        check()?;
        let (a, b) = (dense::column(turned, first), dense::column(turned, second));
        let (aa, bb, ab) = (dot(a, a), dot(b, b), dot(a, b));
        if aa.min(bb) < f64::EPSILON.powi(3) || ab.abs() <= tolerance * (aa * bb).sqrt() {
            continue;
        }
        let cotangent = (bb - aa) / (2.0 * ab);
        let tangent = cotangent.signum() / (cotangent.abs() + cotangent.hypot(1.0));
        let (cos, sin) = (1.0 / tangent.hypot(1.0), tangent / tangent.hypot(1.0));
        for matrix in [&mut *turned, &mut *v] {
            let rows = matrix.nrows();
            let (before, after) = matrix.as_mut_slice().split_at_mut(second * rows);
            for (a, b) in before[first * rows..][..rows].iter_mut().zip(after) {
                (*a, *b) = (cos * *a - sin * *b, sin * *a + cos * *b);
            }
        }
        changed = true;
    }
    Ok(changed)
}
