//! Dense matrices: guarded allocation, products, and nalgebra's factorisations made safe for users' input.

use nalgebra::DMatrix;

use super::{add_scaled, dot, largest};
use crate::{Result, admit, bail, check};

pub type Dense = DMatrix<f64>;

/// A library factorisation cannot be cancelled halfway, so its cost (rows × columns × the smaller one) is bounded.
const MAX_FACTOR_WORK: usize = 4096 * 4096 * 4096;
/// Multiplications between two checks for cancellation.
const PRODUCT_BLOCK_WORK: usize = 1 << 28;

pub fn zeros(rows: usize, columns: usize) -> Result<Dense> {
    admit(rows.max(1).saturating_mul(columns.max(1)))?;
    Ok(Dense::from_vec(rows, columns, vec![0.0; rows * columns]))
}

pub fn build(rows: usize, columns: usize, cell: &dyn Fn(usize, usize) -> f64) -> Result<Dense> {
    let mut matrix = zeros(rows, columns)?;
    for at in 0..columns {
        check()?;
        column_mut(&mut matrix, at).iter_mut().enumerate().for_each(|(row, value)| *value = cell(row, at));
    }
    Ok(matrix)
}

pub fn identity(size: usize) -> Result<Dense> {
    build(size, size, &|row, column| f64::from(row == column))
}

/// The columns must all have `rows` values.
pub fn from_columns(rows: usize, columns: &[Vec<f64>]) -> Result<Dense> {
    admit(rows.saturating_mul(columns.len()))?;
    Ok(Dense::from_vec(rows, columns.len(), columns.concat()))
}

pub fn column(matrix: &Dense, at: usize) -> &[f64] {
    &matrix.as_slice()[at * matrix.nrows()..][..matrix.nrows()]
}

pub fn column_mut(matrix: &mut Dense, at: usize) -> &mut [f64] {
    let rows = matrix.nrows();
    &mut matrix.as_mut_slice()[at * rows..][..rows]
}

pub fn columns(matrix: &Dense) -> impl Iterator<Item = &[f64]> {
    (0..matrix.ncols()).map(|at| column(matrix, at))
}

pub fn row(matrix: &Dense, at: usize) -> Vec<f64> {
    columns(matrix).map(|column| column[at]).collect()
}

pub fn pick_columns(matrix: &Dense, picked: &[usize]) -> Result<Dense> {
    build(matrix.nrows(), picked.len(), &|row, column| matrix[(row, picked[column])])
}

/// `matrix × vector`
pub fn apply(matrix: &Dense, vector: &[f64]) -> Vec<f64> {
    let mut result = vec![0.0; matrix.nrows()];
    columns(matrix).zip(vector).for_each(|(column, factor)| add_scaled(&mut result, *factor, column));
    result
}

/// `transpose(matrix) × vector`
pub fn apply_transposed(matrix: &Dense, vector: &[f64]) -> Vec<f64> {
    columns(matrix).map(|column| dot(column, vector)).collect()
}

pub fn product(left: &Dense, right: &Dense) -> Result<Dense> {
    if left.ncols() != right.nrows() {
        bail!(
            "cannot multiply a {}x{} matrix by a {}x{} one",
            left.nrows(),
            left.ncols(),
            right.nrows(),
            right.ncols()
        );
    }
    let mut result = zeros(left.nrows(), right.ncols())?;
    if left.is_empty() {
        return Ok(result);
    }
    let width = (PRODUCT_BLOCK_WORK / left.len()).max(64);
    for start in (0..right.ncols()).step_by(width) {
        check()?;
        let width = width.min(right.ncols() - start);
        result.columns_mut(start, width).gemm(1.0, left, &right.columns(start, width), 0.0);
    }
    Ok(result)
}

/// `transpose(matrix) × matrix`
pub fn gram(matrix: &Dense) -> Result<Dense> {
    admit(matrix.len())?;
    product(&matrix.transpose(), matrix)
}

/// Subtracts each column's mean from it, and returns the means.
pub fn center(matrix: &mut Dense) -> Vec<f64> {
    let means: Vec<f64> = columns(matrix).map(super::mean).collect();
    for (at, mean) in means.iter().enumerate() {
        column_mut(matrix, at).iter_mut().for_each(|value| *value -= mean);
    }
    means
}

pub fn require_factorable(matrix: &Dense) -> Result<()> {
    let (rows, columns) = matrix.shape();
    if matrix.is_empty() {
        bail!("the matrix is empty");
    }
    if matrix.len().saturating_mul(rows.min(columns)) > MAX_FACTOR_WORK {
        bail!("a {rows}x{columns} matrix is too large to factorise; the limit is the work of a 4096x4096 one");
    }
    if !largest(matrix.as_slice()).is_finite() {
        bail!("the matrix holds a value that is not a finite number");
    }
    admit(matrix.len().saturating_mul(3))?;
    check()
}

/// The lower Cholesky factor of a square matrix's lower triangle, if that is positive definite.
pub fn cholesky(matrix: &Dense) -> Result<Option<Dense>> {
    require_factorable(matrix)?;
    Ok(nalgebra::Cholesky::new(matrix.clone()).map(nalgebra::Cholesky::unpack))
}

/// Solves `lower × x = vector` by forward substitution.
pub fn solve_lower(lower: &Dense, mut vector: Vec<f64>) -> Vec<f64> {
    for (at, column) in columns(lower).enumerate() {
        vector[at] /= column[at];
        let solved = vector[at];
        add_scaled(&mut vector[at + 1..], -solved, &column[at + 1..]);
    }
    vector
}

/// An LU factorisation with row exchanges.
pub struct Lu(nalgebra::LU<f64, nalgebra::Dyn, nalgebra::Dyn>);

impl Lu {
    pub fn new(matrix: &Dense) -> Result<Self> {
        require_factorable(matrix)?;
        Ok(Self(nalgebra::LU::new(matrix.clone())))
    }

    /// `(p, l, u)` with `p × matrix = l × u`.
    pub fn factors(&self) -> Result<(Dense, Dense, Dense)> {
        let lower = self.0.l();
        let mut exchanges = identity(lower.nrows())?;
        self.0.p().permute_rows(&mut exchanges);
        Ok((exchanges, lower, self.0.u()))
    }

    /// The matrix must be square.
    pub fn determinant(&self) -> f64 {
        self.0.determinant()
    }

    /// Solves a square system for each column of `right`; `None` if the matrix is singular.
    pub fn solve_all(&self, mut right: Dense) -> Option<Dense> {
        self.0.solve_mut(&mut right).then_some(right)
    }

    pub fn solve(&self, right: Vec<f64>) -> Option<Vec<f64>> {
        Some(self.solve_all(Dense::from_vec(right.len(), 1, right))?.data.into())
    }
}

/// The inverse of a square matrix, or `None` if it is singular to working precision.
pub fn inverse(matrix: &Dense) -> Result<Option<Dense>> {
    let Some(inverse) = Lu::new(matrix)?.solve_all(identity(matrix.nrows())?) else { return Ok(None) };
    // Each term of `inverse × matrix` on the diagonal is unchanged by scaling rows or columns, so a matrix that is
    // merely badly scaled passes, while one whose terms cancel to all their digits does not.
    let terms = |at| (0..matrix.nrows()).map(|inner| (inverse[(at, inner)] * matrix[(inner, at)]).abs()).sum::<f64>();
    let regular = (0..matrix.nrows()).all(|at| terms(at) * f64::EPSILON < 0.25);
    Ok(regular.then_some(inverse))
}
