//! Matrix products, inverses, and matrices built from others.

mod factor;
mod norm;

use crate::input::{self, Arguments, Domain};
use crate::numeric::dense::{self, Dense, Lu};
use crate::numeric::least_squares::LeastSquares;
use crate::numeric::spectral::Svd;
use crate::numeric::{add_scaled, dot, length};
use crate::{
    Body, Call, Library, Matrix, NULL_REAL, Result, Value, Vector, bail, check, ensure, invalid, memory, output, source,
};

pub fn register(library: &mut Library) {
    let functions: [(&str, Body); 16] = [
        ("dot(X, Y)", multiply),
        ("inverse(X)", |call| output::matrix(invert(&call.square(0)?)?)),
        ("pinverse|pinv(X)", |call| {
            let svd = Svd::new(&call.finite_grid(0)?)?;
            output::matrix(svd.inverse(svd.rank())?)
        }),
        ("det(X)", determinant),
        ("solve(X, Y)", solve),
        ("matrixRank(A, [tol])", rank),
        ("diag(X)", diagonal),
        ("eye(n)", |call| output::matrix(dense::identity(call.natural(0)?)?)),
        ("tril(X, [k=0])", |call| triangle(call, |offset, k| offset <= k)),
        ("triu(X, [k=0])", |call| triangle(call, |offset, k| offset >= k)),
        ("repmat(X, rowRep, colRep)", tile),
        ("gram(ds, [colNames], [subMean=true], [normalize=false])", |call| {
            let (centered, standardized) = (call.flag(2, true)?, call.flag(3, false)?);
            output::matrix(dense::gram(&source::condensed(call, centered, standardized)?)?)
        }),
        ("gramSchmidt(X, [normalize=false])", orthogonalize),
        ("covarMatrix(X)", |call| covariances(call, false)),
        ("corrMatrix(X)", |call| covariances(call, true)),
        ("vectorNorm(x, [ord], [axis], [keepDims=false])", norm::norm),
    ];
    for (signature, body) in functions {
        library.add(signature, body);
    }
    factor::register(library);
}

fn invert(matrix: &Dense) -> Result<Dense> {
    dense::inverse(matrix)?.ok_or_else(|| invalid!("the matrix is singular and cannot be inverted"))
}

fn multiply(call: &mut Call) -> Result<Value> {
    let (left, right) = match (call.arg(0), call.arg(1)) {
        (Value::Matrix(_), Value::Scalar(_)) | (Value::Scalar(_), Value::Matrix(_)) => {
            bail!("use * rather than ** to multiply a matrix by a scalar")
        }
        (Value::Scalar(_), _) | (_, Value::Scalar(_)) => {
            let factors = [call.take(0), call.take(1)];
            return call.invoke("mul", factors);
        }
        (Value::Vector(x), Value::Vector(y)) => {
            x.check_len(y.len())?;
            let (x, y) = (x.reals()?, y.reals()?);
            let present = x.iter().zip(y.iter()).filter(|(x, y)| **x != NULL_REAL && **y != NULL_REAL);
            return Ok(present.map(|(x, y)| x * y).reduce(|sum, product| sum + product).unwrap_or(f64::NAN).into());
        }
        _ => (call.grid(0)?, call.grid(1)?),
    };
    // A vector is a column, unless only a row would fit.
    let is_vector = |at| call.arg(at).as_vector().is_some();
    output::matrix(match left.ncols() == right.nrows() {
        false if is_vector(0) => dense::product(&left.transpose(), &right)?,
        false if is_vector(1) && left.ncols() == 1 => dense::product(&left, &right.transpose())?,
        _ => dense::product(&left, &right)?,
    })
}

fn determinant(call: &mut Call) -> Result<Value> {
    let mut matrix = call.grid(0)?;
    input::zero_nulls(matrix.as_mut_slice());
    input::require_square(&matrix)?;
    Ok((Lu::new(&matrix)?.determinant() + 0.0).into())
}

/// A system with more equations than unknowns is solved by least squares.
fn solve(call: &mut Call) -> Result<Value> {
    let (matrix, right) = (call.finite_grid(0)?, call.finite_grid(1)?);
    ensure!(matrix.nrows() == right.nrows(), "X has {} rows, but Y has {}", matrix.nrows(), right.nrows());
    let solution = if matrix.is_square() {
        // The inverse only tells whether rounding has hidden a zero pivot; solving with the factors is more exact.
        invert(&matrix)?;
        Lu::new(&matrix)?.solve_all(right).ok_or_else(|| invalid!("the matrix is singular"))?
    } else {
        let columns = dense::columns(&right).map(|target| Ok(LeastSquares::new(matrix.clone(), target)?.beta));
        dense::from_columns(matrix.ncols(), &columns.collect::<Result<Vec<_>>>()?)?
    };
    if let Value::Matrix(_) = call.arg(1) { output::matrix(solution) } else { Ok(output::reals(solution.data.into())) }
}

fn rank(call: &mut Call) -> Result<Value> {
    let svd = Svd::new(&call.finite_grid(0)?)?;
    let tolerance = call.optional(1, |call, at| call.number(at, Domain::NotNegative))?;
    Ok(tolerance.map_or(svd.rank(), |least| svd.values.iter().filter(|value| **value > least).count()).into())
}

/// A matrix of the same type, whose cells are the given positions of `values`, or else zero.
fn arrange(
    values: &Vector,
    rows: usize,
    columns: usize,
    place: &dyn Fn(usize, usize) -> Option<usize>,
) -> Result<Matrix> {
    ensure!(values.ty().is_numeric() && values.is_flat(), "X must be numeric, not {}", values.declared());
    memory::admit(rows.saturating_mul(columns), values.width() + size_of::<u32>())?;
    let pool = Vector::concat(&[values.clone(), Vector::from_scalars(values.ty(), [0.into()])?])?;
    let cells = (0..rows * columns).map(|cell| place(cell % rows, cell / rows).unwrap_or(values.len()) as u32);
    Matrix::new(pool.take(&cells.collect::<Vec<_>>()), rows, columns)
}

fn diagonal(call: &mut Call) -> Result<Value> {
    let values = call.vector(0)?;
    let Value::Matrix(matrix) = call.arg(0) else {
        return Ok(arrange(&values, values.len(), values.len(), &|row, column| (row == column).then_some(row))?.into());
    };
    ensure!(
        matrix.rows() == matrix.columns(),
        "the matrix must be square, but it is {}x{}",
        matrix.rows(),
        matrix.columns()
    );
    Ok(values.take(&(0..matrix.rows()).map(|at| matrix.position(at, at)).collect::<Vec<_>>()).into())
}

fn triangle(call: &mut Call, kept: fn(i64, i64) -> bool) -> Result<Value> {
    let (matrix, k) = (call.matrix(0)?, call.optional(1, Call::int)?.unwrap_or(0));
    let place = |row: usize, column: usize| kept(column as i64 - row as i64, k).then_some(column * matrix.rows() + row);
    Ok(matrix.with_values(arrange(matrix.values(), matrix.rows(), matrix.columns(), &place)?.values().clone())?.into())
}

fn tile(call: &mut Call) -> Result<Value> {
    let matrix = call.matrix(0)?;
    let (rows, columns) = (matrix.rows() * call.natural(1)?, matrix.columns() * call.natural(2)?);
    memory::admit(rows.saturating_mul(columns), matrix.values().width() + size_of::<u32>())?;
    let cells = (0..rows * columns).map(|cell| matrix.position(cell % matrix.rows(), cell / rows % matrix.columns()));
    Ok(Matrix::new(matrix.values().take(&cells.collect::<Vec<_>>()), rows, columns)?.into())
}

fn orthogonalize(call: &mut Call) -> Result<Value> {
    let (matrix, normalize) = (call.finite_grid(0)?, call.flag(1, false)?);
    let (mut axes, mut lengths) = (Vec::<Vec<f64>>::new(), Vec::new());
    for column in dense::columns(&matrix) {
        check()?;
        let mut rest = column.to_vec();
        // A second pass removes what rounding left of the first.
        for axis in axes.iter().chain(&axes) {
            let along = dot(axis, &rest);
            add_scaled(&mut rest, -along, axis);
        }
        let size = length(&rest);
        ensure!(size > 1e-12 * length(column), "the columns must be linearly independent");
        axes.push(crate::numeric::scaled(&rest, 1.0 / size));
        lengths.push(if normalize { 1.0 } else { size });
    }
    output::matrix(dense::build(matrix.nrows(), matrix.ncols(), &|row, column| axes[column][row] * lengths[column])?)
}

fn covariances(call: &mut Call, correlate: bool) -> Result<Value> {
    let mut data = call.grid(0)?;
    input::zero_nulls(data.as_mut_slice());
    // Measuring from the first row makes a constant column exactly zero, which its rounded mean would not.
    for at in 0..data.ncols() {
        let column = dense::column_mut(&mut data, at);
        let first = column.first().copied().unwrap_or(0.0);
        column.iter_mut().for_each(|value| *value -= first);
    }
    dense::center(&mut data);
    let products = dense::gram(&data)?;
    let scaled = dense::build(data.ncols(), data.ncols(), &|row, column| match correlate {
        true if row == column && products[(row, row)] > 0.0 => 1.0,
        true => {
            (products[(row, column)] / products[(row, row)].sqrt() / products[(column, column)].sqrt()).clamp(-1.0, 1.0)
        }
        false => products[(row, column)] / data.nrows().saturating_sub(1) as f64,
    })?;
    let labels = if let Value::Matrix(matrix) = call.arg(0) { matrix.column_labels().cloned() } else { None };
    Ok(output::to_matrix(scaled)?.with_labels(labels.clone(), labels)?.into())
}
