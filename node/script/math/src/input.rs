//! Reading arguments as plain numbers, vectors and matrices, each with its rule for nulls.

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::numeric::dense::{self, Dense};
use crate::numeric::largest;
use crate::{Call, Result, Type, Value, Vector, admit, bail, ensure};

/// The finite numbers that a parameter accepts.
#[derive(Clone, Copy)]
pub enum Domain {
    Any,
    Positive,
    NotNegative,
    /// 0 to 1, with both ends.
    Share,
    /// 0 to 1, without the ends.
    Level,
    /// 1, 2, 3 and so on.
    Natural,
}

impl Domain {
    pub fn holds(self, x: f64) -> bool {
        x.is_finite()
            && match self {
                Self::Any => true,
                Self::Positive => x > 0.0,
                Self::NotNegative => x >= 0.0,
                Self::Share => (0.0..=1.0).contains(&x),
                Self::Level => x > 0.0 && x < 1.0,
                Self::Natural => (1.0..=f64::from(i32::MAX)).contains(&x) && x.fract() == 0.0,
            }
    }

    pub fn wanted(self) -> &'static str {
        match self {
            Self::Any => "a finite number",
            Self::Positive => "a positive number",
            Self::NotNegative => "a number that is not negative",
            Self::Share => "a number from 0 to 1",
            Self::Level => "a number above 0 and below 1",
            Self::Natural => "a positive integer",
        }
    }
}

/// The numbers of a scalar, vector, pair or matrix, with NaN for nulls.
pub fn numbers(value: &Value) -> Result<Vec<f64>> {
    let vector = value.to_vector()?;
    admit(vector.len())?;
    vector.nans()
}

/// Equally long vectors as the columns of a matrix, with NaN for nulls.
pub fn columns(vectors: &[Vector]) -> Result<Dense> {
    let mut matrix = dense::zeros(vectors.first().map_or(0, Vector::len), vectors.len())?;
    for (at, vector) in vectors.iter().enumerate() {
        vector.check_len(matrix.nrows())?;
        dense::column_mut(&mut matrix, at).copy_from_slice(&vector.nans()?);
    }
    Ok(matrix)
}

/// A matrix, the columns of a table, a tuple of columns, or one column. Nulls become NaN.
pub fn grid(value: &Value) -> Result<Dense> {
    match (value, value.as_tuple()) {
        (Value::Matrix(matrix), _) => Ok(Dense::from_vec(matrix.rows(), matrix.columns(), numbers(value)?)),
        (Value::Table(table), _) => columns(table.frame()?.columns()),
        (_, Some(items)) if items.iter().any(|item| item.as_scalar().is_none()) => {
            columns(&items.iter().map(Value::to_vector).collect::<Result<Vec<_>>>()?)
        }
        (Value::Vector(vector) | Value::Pair(vector), _) => columns(std::slice::from_ref(vector)),
        _ => bail!("expected a numeric matrix, not {}", value.type_name()),
    }
}

pub fn zero_nulls(values: &mut [f64]) {
    values.iter_mut().filter(|value| value.is_nan()).for_each(|value| *value = 0.0);
}

pub fn require_finite(values: &[f64], what: &str) -> Result<()> {
    ensure!(largest(values).is_finite(), "{what} must not hold a null, NaN or infinite value");
    Ok(())
}

pub fn require_same_len(a: usize, b: usize, what: &str) -> Result<()> {
    ensure!(a == b, "{what} must be equally long, not {a} and {b}");
    Ok(())
}

/// Lets through numbers and the untyped null, but not times, which the value crate would also read as numbers.
pub fn numeric(vector: Vector) -> Result<Vector> {
    ensure!(vector.ty().is_numeric() || vector.ty() == Type::Void, "expected numbers, not {}", vector.ty());
    Ok(vector)
}

pub trait Arguments {
    fn number(&self, at: usize, domain: Domain) -> Result<f64>;
    fn number_or(&self, at: usize, domain: Domain, default: f64) -> Result<f64>;
    fn natural(&self, at: usize) -> Result<usize>;
    fn natural_or(&self, at: usize, default: usize) -> Result<usize>;
    fn count_or(&self, at: usize, default: usize) -> Result<usize>;
    /// Nulls become NaN.
    fn numbers(&self, at: usize) -> Result<Vec<f64>>;
    /// Nulls are refused.
    fn finite(&self, at: usize) -> Result<Vec<f64>>;
    /// Nulls are left out, and at least `least` values must remain.
    fn sample(&self, at: usize, least: usize) -> Result<Vec<f64>>;
    /// Nulls become 0.
    fn zeroed(&self, at: usize) -> Result<Vec<f64>>;
    /// One weight for each of `len` rows: none negative, and not all 0.
    fn weights(&self, at: usize, len: usize) -> Result<Vec<f64>>;
    /// Nulls become NaN.
    fn grid(&self, at: usize) -> Result<Dense>;
    /// Nulls are refused.
    fn finite_grid(&self, at: usize) -> Result<Dense>;
    fn square(&self, at: usize) -> Result<Dense>;
    /// A generator from the seed argument if it was given, and otherwise from the session's.
    fn generator(&mut self, at: usize) -> Result<StdRng>;
}

impl Arguments for Call<'_> {
    fn number(&self, at: usize, domain: Domain) -> Result<f64> {
        self.arg(at).as_real().filter(|x| domain.holds(*x)).ok_or_else(|| self.wrong(at, domain.wanted()))
    }

    fn number_or(&self, at: usize, domain: Domain, default: f64) -> Result<f64> {
        if self.given(at) { self.number(at, domain) } else { Ok(default) }
    }

    fn natural(&self, at: usize) -> Result<usize> {
        Ok(self.number(at, Domain::Natural)? as usize)
    }

    fn natural_or(&self, at: usize, default: usize) -> Result<usize> {
        if self.given(at) { self.natural(at) } else { Ok(default) }
    }

    fn count_or(&self, at: usize, default: usize) -> Result<usize> {
        if self.given(at) { self.count(at) } else { Ok(default) }
    }

    fn numbers(&self, at: usize) -> Result<Vec<f64>> {
        let vector = self.vector(at)?;
        admit(vector.len())?;
        vector.nans().map_err(|_| self.wrong(at, "numeric"))
    }

    fn finite(&self, at: usize) -> Result<Vec<f64>> {
        let values = self.numbers(at)?;
        if largest(&values).is_finite() { Ok(values) } else { Err(not_finite(self, at)) }
    }

    fn sample(&self, at: usize, least: usize) -> Result<Vec<f64>> {
        let mut values = self.numbers(at)?;
        values.retain(|value| !value.is_nan());
        ensure!(values.len() >= least, "{} needs at least {least} values that are not null", name(self, at));
        if largest(&values).is_finite() { Ok(values) } else { Err(not_finite(self, at)) }
    }

    fn zeroed(&self, at: usize) -> Result<Vec<f64>> {
        let mut values = self.numbers(at)?;
        zero_nulls(&mut values);
        Ok(values)
    }

    fn weights(&self, at: usize, len: usize) -> Result<Vec<f64>> {
        let weights = self.finite(at)?;
        require_same_len(weights.len(), len, &format!("{} and the data", name(self, at)))?;
        require_weights(&weights)?;
        Ok(weights)
    }

    fn grid(&self, at: usize) -> Result<Dense> {
        grid(self.arg(at)).map_err(|error| error.context(name(self, at)))
    }

    fn finite_grid(&self, at: usize) -> Result<Dense> {
        let matrix = self.grid(at)?;
        if largest(matrix.as_slice()).is_finite() { Ok(matrix) } else { Err(not_finite(self, at)) }
    }

    fn square(&self, at: usize) -> Result<Dense> {
        let matrix = self.finite_grid(at)?;
        require_square(&matrix)?;
        Ok(matrix)
    }

    fn generator(&mut self, at: usize) -> Result<StdRng> {
        match self.arg(at).is_null() {
            true => Ok(StdRng::from_rng(self.context.random()?)),
            false => Ok(StdRng::seed_from_u64(self.int(at)?.cast_unsigned())),
        }
    }
}

pub fn require_weights(weights: &[f64]) -> Result<()> {
    let usable = weights.iter().all(|weight| *weight >= 0.0) && Domain::Positive.holds(weights.iter().sum());
    ensure!(usable, "weights must not be negative, nor all 0");
    Ok(())
}

pub fn require_square(matrix: &Dense) -> Result<()> {
    let (rows, columns) = matrix.shape();
    ensure!(rows == columns && rows > 0, "the matrix must be square and not empty, but it is {rows}x{columns}");
    Ok(())
}

/// The parameter's name, with which [`Call::wrong`] begins.
pub fn name(call: &Call, at: usize) -> String {
    call.wrong(at, "").message().split(' ').next().unwrap_or_default().to_owned()
}

fn not_finite(call: &Call, at: usize) -> tickwell_script_value::Error {
    crate::invalid!("{} must not hold a null, NaN or infinite value", name(call, at))
}
