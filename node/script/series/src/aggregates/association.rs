//! Rank correlations, weighted regression and distances.

use tickwell_script_value::{Call, Library, NULL_REAL, Result, Value, Vector, cancel, ensure, sort};

use super::per_part;
use crate::forms::{NUMERIC, flat, reduce, stretched};
use crate::input::{complete_rows, numbers};
use crate::kernel::{Joint, Sorted};
use crate::over::{Over, Parts};
use crate::stat::Stat;

pub(super) fn register(library: &mut Library) {
    library.add("spearmanr(X, Y)", |call| of_pairs(call, spearman)).aggregate();
    library.add("kendall(X, Y)", |call| of_pairs(call, kendall)).aggregate();
    library.add("crossStat(X, Y)", cross_stat).aggregate();
    library.add("wcovar(X, Y, W)", |call| Ok(Weighted::of(call)?.covariance().into())).aggregate();
    library.add("wslr(Y, X, W, [mse=false])", weighted_regression).aggregate();
    library.add("minkowski(X, Y, p, [weights])", minkowski).aggregate();
    library.add("seuclidean(X, Y, Z)", standardized_euclidean).aggregate();
    library.add("mahalanobis(X, Y, Z)", mahalanobis).aggregate();
}

fn of_pairs(call: &Call, f: fn(&[Vector]) -> Result<Value>) -> Result<Value> {
    reduce(call.args, NUMERIC, &mut |columns, parts| per_part(columns, parts, &mut |part| f(&complete_rows(part))))
}

fn average_ranks(x: &Vector) -> Result<Vector> {
    let (keys, order) = (sort::ordinals(x)?, sort::order_by(x, true)?);
    let (mut ranks, mut below) = (vec![0.0; x.len()], 0);
    for ties in order.chunk_by(|a, b| keys[*a as usize] == keys[*b as usize]) {
        ties.iter().for_each(|row| ranks[*row as usize] = below as f64 + (ties.len() - 1) as f64 / 2.0);
        below += ties.len();
    }
    Ok(Vector::from_reals(ranks))
}

fn spearman(columns: &[Vector]) -> Result<Value> {
    let ranks = [average_ranks(&columns[0])?, average_ranks(&columns[1])?];
    Ok(Stat::Joint(Joint::Correlation).compute(&ranks, Over::Each(Parts::Whole))?.get(0))
}

/// Kendall's tau-b. Going up X, each row is compared with the sorted Y of all rows of smaller X.
fn kendall(columns: &[Vector]) -> Result<Value> {
    let (x, y, order) =
        (sort::ordinals(&columns[0])?, sort::ordinals(&columns[1])?, sort::order_by(&columns[0], true)?);
    let (mut earlier, mut surplus, mut untied) = (Sorted::default(), 0.0, [0.0; 2]);
    for ties in order.chunk_by(|a, b| x[*a as usize] == x[*b as usize]) {
        cancel::check()?;
        let keys = ties.iter().map(|row| y[*row as usize]);
        for key in keys.clone() {
            let above = earlier.len() - earlier.count(|other| *other <= key);
            surplus += earlier.count(|other| *other < key) as f64 - above as f64;
            untied[0] += earlier.len() as f64;
        }
        keys.for_each(|key| earlier.add(key));
    }
    untied[1] = y.iter().map(|key| earlier.count(|other| other < key) as f64).sum();
    Ok((surplus / (untied[0] * untied[1]).sqrt()).into())
}

/// The rows of these arguments in which none is null.
fn complete<const N: usize>(call: &Call, arguments: [&Value; N]) -> Result<Vec<[f64; N]>> {
    let len = flat(call.arg(0))?.len();
    let columns = arguments.iter().map(|value| numbers(&stretched(value, len)?)).collect::<Result<Vec<_>>>()?;
    let columns = columns.iter().map(Vector::reals).collect::<Result<Vec<_>>>()?;
    let rows = (0..len).map(|row| std::array::from_fn(|column| columns[column][row]));
    Ok(rows.filter(|row: &[f64; N]| !row.contains(&NULL_REAL)).collect())
}

/// Null if there are no rows.
fn sum<const N: usize>(rows: &[[f64; N]], term: impl Fn([f64; N]) -> f64) -> f64 {
    if rows.is_empty() { f64::NAN } else { rows.iter().copied().map(term).sum() }
}

fn cross_stat(call: &mut Call) -> Result<Value> {
    let rows = complete(call, [call.arg(0), call.arg(1)])?;
    let terms: [fn([f64; 2]) -> f64; 5] = [|[x, _]| x, |[_, y]| y, |[x, _]| x * x, |[_, y]| y * y, |[x, y]| x * y];
    Ok(Value::tuple(std::iter::once(rows.len().into()).chain(terms.map(|term| sum(&rows, term).into()))))
}

/// Two series about their weighted means, with the weights.
struct Weighted {
    rows: Vec<[f64; 3]>,
    means: [f64; 2],
}

impl Weighted {
    fn of(call: &Call) -> Result<Self> {
        let rows = complete(call, [call.arg(0), call.arg(1), call.arg(2)])?;
        ensure!(rows.iter().all(|row| row[2] >= 0.0), "the weights must not be negative");
        let means = [0, 1].map(|i| sum(&rows, |row| row[i] * row[2]) / sum(&rows, |row| row[2]));
        Ok(Self { rows: rows.into_iter().map(|[a, b, weight]| [a - means[0], b - means[1], weight]).collect(), means })
    }

    fn covariance(&self) -> f64 {
        let n = self.rows.len() as f64;
        sum(&self.rows, |[a, b, weight]| a * b * weight) / sum(&self.rows, |row| row[2]) * n / (n - 1.0)
    }
}

fn weighted_regression(call: &mut Call) -> Result<Value> {
    let Weighted { rows, means } = Weighted::of(call)?;
    let slope = sum(&rows, |[y, x, weight]| y * x * weight) / sum(&rows, |[_, x, weight]| x * x * weight);
    let residuals = sum(&rows, |[y, x, weight]| (y - slope * x).powi(2) * weight);
    let error =
        call.flag(3, false)?.then_some(if rows.len() > 2 { residuals / (rows.len() - 2) as f64 } else { f64::NAN });
    Ok(Value::tuple([means[0] - slope * means[1], slope].into_iter().chain(error).map(Value::from)))
}

fn minkowski(call: &mut Call) -> Result<Value> {
    let rows = complete(call, [call.arg(0), call.arg(1), &if call.given(3) { call.arg(3).clone() } else { 1.into() }])?;
    ensure!(rows.iter().all(|row| row[2] >= 0.0), "the weights must not be negative");
    let largest = rows.iter().filter(|row| row[2] > 0.0).map(|[x, y, _]| (x - y).abs()).reduce(f64::max);
    let power = if call.arg(2).is_null() { f64::INFINITY } else { call.real(2)? };
    ensure!(power > 0.0, "p must be positive, or NULL for infinity, not {power}");
    // Relative to the largest difference, no power overflows.
    let distance = largest.map(|largest| match () {
        () if largest == 0.0 || power.is_infinite() => largest,
        () => {
            largest
                * sum(&rows, |[x, y, weight]| weight * ((x - y).abs() / largest).min(1.0).powf(power))
                    .powf(power.recip())
        }
    });
    Ok(distance.unwrap_or(f64::NAN).into())
}

fn standardized_euclidean(call: &mut Call) -> Result<Value> {
    let rows = complete(call, [call.arg(0), call.arg(1), call.arg(2)])?;
    Ok(sum(&rows, |[x, y, variance]| (x - y).powi(2) / variance).sqrt().into())
}

fn mahalanobis(call: &mut Call) -> Result<Value> {
    let (x, inverse) = (flat(call.arg(0))?.nans()?, call.matrix(2)?);
    let differences: Vec<f64> = x.iter().zip(stretched(call.arg(1), x.len())?.nans()?).map(|(x, y)| x - y).collect();
    ensure!(inverse.rows() == x.len() && inverse.columns() == x.len(), "Z must be a square matrix of {} rows", x.len());
    let inner = |column: &[f64]| column.iter().zip(&differences).map(|(z, d)| z * d).sum::<f64>();
    let products: Vec<f64> = inverse.values().nans()?.chunks(x.len().max(1)).map(inner).collect();
    Ok(inner(&products).sqrt().into())
}
