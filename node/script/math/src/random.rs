//! Random samples and shuffles, from the session's generator.

use rand::distr::weighted::WeightedIndex;
use rand::distr::{Distribution, Uniform};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;

use crate::input::{Arguments, Domain};
use crate::numeric::dense;
use crate::{Call, Library, Matrix, Result, Scalar, Type, Value, Vector, check, ensure, invalid, memory, output};

/// Draws between two checks for cancellation.
const BATCH: usize = 1 << 20;

pub fn register(library: &mut Library) {
    library.add("setRandomSeed(seed)", |call| {
        let seed = call.int(0)?;
        *call.context.random()? = StdRng::seed_from_u64(seed.cast_unsigned());
        Ok(Value::Nothing)
    });
    library.add("rand(X, [count])", rand);
    library.add("randDiscrete(v, p, count)", discrete);
    library
        .add("randMultivariateNormal|multivariateNormal(mean, covar, count, [sampleAsRow=true])", multivariate_normal);
    library.add("shuffle(X)", shuffled);
    library.add("shuffle!(mutable X)", |call| {
        call.args[0] = shuffled(call)?;
        Ok(call.arg(0).clone())
    });
}

/// How many values to draw, and the form they take.
#[derive(Clone, Copy)]
pub enum Size {
    One,
    Vector(usize),
    Matrix(usize, usize),
}

impl Size {
    pub fn read(call: &Call, at: usize) -> Result<Self> {
        let side = |pair: &Vector, at| pair.scalar(at).as_int().and_then(|side| usize::try_from(side).ok());
        match call.arg(at) {
            Value::Nothing => Ok(Self::One),
            Value::Pair(pair) => {
                let sides = side(pair, 0).zip(side(pair, 1)).map(|(rows, columns)| Self::Matrix(rows, columns));
                sides.ok_or_else(|| call.wrong(at, "a count, or a pair of rows and columns"))
            }
            _ => call.count(at).map(Self::Vector),
        }
    }

    pub fn draw<T>(self, mut next: impl FnMut() -> T) -> Result<Vec<T>> {
        let len = match self {
            Self::One => 1,
            Self::Vector(len) => len,
            Self::Matrix(rows, columns) => rows.saturating_mul(columns),
        };
        memory::admit(len, size_of::<T>())?;
        let mut values = Vec::with_capacity(len);
        while values.len() < len {
            check()?;
            values.extend((0..BATCH.min(len - values.len())).map(|_| next()));
        }
        Ok(values)
    }

    pub fn shape(self, values: Vector) -> Result<Value> {
        Ok(match self {
            Self::One => values.get(0),
            Self::Vector(_) => values.into(),
            Self::Matrix(rows, columns) => Matrix::new(values, rows, columns)?.into(),
        })
    }

    fn pick(self, from: &Vector, row: impl FnMut() -> u32) -> Result<Value> {
        let rows = self.draw(row)?;
        memory::admit(rows.len(), from.bytes() / from.len().max(1))?;
        self.shape(from.take(&rows))
    }
}

fn rand(call: &mut Call) -> Result<Value> {
    let size = Size::read(call, 1)?;
    let Value::Scalar(end) = call.arg(0).clone() else {
        let from = call.vector(0)?;
        let rows = Uniform::new(0, from.len() as u32).map_err(|_| invalid!("X must not be empty"))?;
        let random = call.context.random()?;
        return size.pick(&from, || rows.sample(random));
    };
    if let Scalar::Bits(ty @ (Type::Uuid | Type::IpAddr | Type::Int128), _) = end {
        // These have no range, so X gives only the type. Their null is 0.
        let random = call.context.random()?;
        return size.shape(Vector::new(ty, size.draw(|| random.random::<u128>().max(1))?));
    }
    let limit = call.number(0, Domain::Positive)?;
    let random = call.context.random()?;
    // Rounding can carry a product up to the limit, which the range leaves out.
    size.shape(match end {
        Scalar::Real(Type::Float, _) => {
            let (limit, most) = (limit as f32, (limit as f32).next_down());
            Vector::new(Type::Float, size.draw(|| (random.random::<f32>() * limit).min(most))?)
        }
        Scalar::Int(ty, end) if ty.width() == Some(4) => {
            Vector::new(ty, size.draw(|| random.random_range(0..end as i32))?)
        }
        Scalar::Int(ty, end) => Vector::from_ints(ty, size.draw(|| random.random_range(0..end))?),
        Scalar::Decimal(ty, end) => {
            Vector::from_scalars(ty, size.draw(|| Scalar::Decimal(ty, random.random_range(0..end)))?)?
        }
        _ => {
            let most = limit.next_down();
            Vector::new(Type::Double, size.draw(|| (random.random::<f64>() * limit).min(most))?)
        }
    })
}

fn discrete(call: &mut Call) -> Result<Value> {
    let (from, size) = (call.vector(0)?, Size::read(call, 2)?);
    let rows = WeightedIndex::new(call.weights(1, from.len())?).map_err(|error| invalid!("p is unusable: {error}"))?;
    let random = call.context.random()?;
    size.pick(&from, || rows.sample(random) as u32)
}

fn multivariate_normal(call: &mut Call) -> Result<Value> {
    let (mean, covariance, count, by_row) = (call.finite(0)?, call.square(1)?, call.natural(2)?, call.flag(3, true)?);
    ensure!(covariance.nrows() == mean.len(), "covar must have a row for each of the {} means", mean.len());
    let lower = dense::cholesky(&covariance)?.ok_or_else(|| invalid!("covar must be positive definite"))?;
    let random = call.context.random()?;
    let noise = Size::Matrix(mean.len(), count).draw(|| random.sample::<f64, _>(StandardNormal))?;
    let mut samples = dense::product(&lower, &dense::Dense::from_vec(mean.len(), count, noise))?;
    samples.as_mut_slice().iter_mut().zip(mean.iter().cycle()).for_each(|(value, mean)| *value += mean);
    output::matrix(if by_row { samples.transpose() } else { samples })
}

fn shuffled(call: &mut Call) -> Result<Value> {
    if !matches!(call.arg(0), Value::Vector(_) | Value::Matrix(_)) {
        return Err(call.wrong(0, "a vector or a matrix"));
    }
    let values = call.vector(0)?;
    memory::admit(values.len(), values.width() + size_of::<u32>())?;
    let mut order: Vec<u32> = (0..values.len() as u32).collect();
    order.shuffle(call.context.random()?);
    Ok(match call.arg(0) {
        Value::Matrix(matrix) => matrix.with_values(values.take(&order))?.into(),
        _ => values.take(&order).into(),
    })
}
