//! Hypothesis tests, and statistics of one or two series.

mod histogram;
mod mackinnon;
mod nonparametric;
mod parametric;
mod risk;
mod seasonal;
mod unit_root;
mod variance;

use tickwell_script_value::{Groups, sort};

use crate::input::{self, Arguments, Domain};
use crate::numeric::{self, dot, roots};
use crate::{Call, Library, Matrix, Result, Value, Vector, admit, bail, check, ensure, output};

pub fn register(library: &mut Library) {
    library.add("acf(X, maxLag)", |call| {
        let (deviations, lags) = (deviations(call.finite(0)?), call.count(1)?);
        admit(lags + 1)?;
        let squares = dot(&deviations, &deviations);
        let correlation = |lag| check().map(|()| lagged_products(&deviations, lag) / squares);
        Ok(output::reals((0..=lags).map(correlation).collect::<Result<_>>()?))
    });
    library.add("autocorr(X, lag)", autocorrelation).aggregate();
    library.add("mutualInfo|infoGain(X, Y)", mutual_information).aggregate();
    library.add("winsorize(X, limit, [inclusive=true], [nanPolicy='upper'])", winsorize).sequence();
    library.add("winsorize!(mutable X, limit, [inclusive=true], [nanPolicy='upper'])", |call| {
        call.args[0] = winsorize(call)?;
        Ok(call.arg(0).clone())
    });
    library.add("boxcox(X, [lmbda])", box_cox);
    histogram::register(library);
    nonparametric::register(library);
    parametric::register(library);
    risk::register(library);
    seasonal::register(library);
    unit_root::register(library);
    variance::register(library);
}

/// Distances from the mean. A null has none, so it adds nothing to a sum of products.
fn deviations(values: Vec<f64>) -> Vec<f64> {
    let mean = numeric::mean(&values.iter().copied().filter(|value| !value.is_nan()).collect::<Vec<_>>());
    values.into_iter().map(|value| if value.is_nan() { 0.0 } else { value - mean }).collect()
}

/// NaN for a lag that leaves no pair.
fn lagged_products(values: &[f64], lag: usize) -> f64 {
    if lag < values.len() { dot(values, &values[lag..]) } else { f64::NAN }
}

fn autocorrelation(call: &mut Call) -> Result<Value> {
    let deviations = deviations(call.numbers(0)?);
    Ok((lagged_products(&deviations, call.count(1)?) / dot(&deviations, &deviations)).into())
}

fn mutual_information(call: &mut Call) -> Result<Value> {
    let columns = |at| match call.arg(at) {
        Value::Matrix(matrix) => Ok(matrix.column_vectors()),
        _ => call.vector(at).map(|vector| vec![vector]),
    };
    let (x, y) = (columns(0)?, columns(1)?);
    ensure!(x.len() == y.len() || x.len() == 1 || y.len() == 1, "X and Y must have the same number of columns");
    let count = if x.len() == 1 { y.len() } else { x.len() };
    let values = x.iter().cycle().zip(y.iter().cycle()).take(count).map(|(x, y)| shared_entropy(x, y));
    let values = values.collect::<Result<Vec<f64>>>()?;
    let by_column = call.args.iter().any(|arg| matches!(arg, Value::Matrix(_)));
    Ok(if by_column { output::reals(values) } else { values[0].into() })
}

fn shared_entropy(x: &Vector, y: &Vector) -> Result<f64> {
    let len = if x.len() == 1 { y.len() } else { x.len() };
    let spread = |vector: &Vector| {
        let ty = vector.ty();
        ensure!(vector.is_flat() && (ty.is_counted() || ty.is_text()), "X and Y must be integers or symbols, not {ty}");
        if vector.len() == 1 { vector.repeat_row(0, len) } else { vector.check_len(len).map(|()| vector.clone()) }
    };
    let (x, y) = (spread(x)?, spread(y)?);
    let rows: Vec<u32> = (0..len).filter(|at| !x.is_null(*at) && !y.is_null(*at)).map(|at| at as u32).collect();
    if rows.is_empty() {
        return Ok(f64::NAN);
    }
    let entropy = |keys: &[Vector]| -> Result<f64> {
        let shares = Groups::of(keys)?.sizes().into_iter().map(|size| size as f64 / rows.len() as f64);
        Ok(shares.map(|share| -share * share.ln()).sum())
    };
    let both = [x.take(&rows), y.take(&rows)];
    Ok((entropy(&both[..1])? + entropy(&both[1..])? - entropy(&both)?).max(0.0))
}

/// The setting of each side, from one value for both or from two. A null is 0.
fn sides(call: &Call, at: usize) -> Result<[f64; 2]> {
    match call.zeroed(at)?[..] {
        [both] => Ok([both; 2]),
        [low, high] => Ok([low, high]),
        _ => Err(call.wrong(at, "one value, or two")),
    }
}

fn winsorize(call: &mut Call) -> Result<Value> {
    let (limits, inclusive) = (sides(call, 1)?, call.optional(2, sides)?.unwrap_or([1.0; 2]));
    ensure!(limits.iter().all(|limit| Domain::Share.holds(*limit)), "limit must be from 0 to 1");
    let policy = call.choice(3, &["upper", "lower", "raise", "omit"])?;
    let column = |x: &Vector| {
        ensure!(
            x.is_flat() && (x.ty().is_numeric() || x.ty().is_temporal()),
            "X must be numeric, not {}",
            x.declared()
        );
        let mut order = sort::order_by(x, true)?;
        let nulls = x.null_mask().into_iter().filter(|null| *null).count();
        order.sort_by_key(|row| x.is_null(*row as usize) != (policy == "lower"));
        match policy {
            "raise" if nulls > 0 => bail!("X holds a null"),
            "omit" => order.truncate(x.len() - nulls),
            _ => {}
        }
        let Some(last) = order.len().checked_sub(1) else { return Ok(x.clone()) };
        let [low, high] = [0, 1].map(|side| {
            let count = limits[side] * order.len() as f64;
            (if inclusive[side] != 0.0 { count } else { count.round_ties_even() } as usize).min(last)
        });
        let mut sources: Vec<u32> = (0..x.len() as u32).collect();
        for (rank, row) in order.iter().enumerate() {
            sources[*row as usize] = order[rank.min(last - high).max(low)];
        }
        Ok(x.take(&sources))
    };
    Ok(match call.arg(0) {
        Value::Matrix(matrix) if matrix.columns() > 0 => {
            let columns = matrix.column_vectors().iter().map(column).collect::<Result<Vec<_>>>()?;
            matrix.with_values(Matrix::from_columns(&columns)?.values().clone())?.into()
        }
        _ => column(&call.vector(0)?)?.into(),
    })
}

fn box_cox(call: &mut Call) -> Result<Value> {
    let transform = |log: f64, lambda: f64| if lambda == 0.0 { log } else { (lambda * log).exp_m1() / lambda };
    let logs: Vec<f64> = call.numbers(0)?.iter().map(|x| x.ln()).collect();
    let all = |lambdas: &[f64]| {
        logs.iter().zip(lambdas.iter().cycle()).map(|(log, lambda)| transform(*log, *lambda)).collect()
    };
    if call.given(1) {
        let lambdas = call.numbers(1)?;
        if call.arg(1).as_scalar().is_none() {
            input::require_same_len(logs.len(), lambdas.len(), "X and lmbda")?;
        }
        return Ok(output::like(call.arg(0), all(&lambdas)));
    }
    ensure!(numeric::largest(&logs).is_finite(), "to find lmbda, X must be positive and have no null");
    ensure!(logs.iter().any(|log| *log != logs[0]), "to find lmbda, the values of X must not all be equal");
    // In units of the geometric mean, the likelihood is greatest where the variance is least.
    let centered = deviations(logs.clone());
    let spread = |lambda| Ok(numeric::spread(&centered.iter().map(|log| transform(*log, lambda)).collect::<Vec<_>>()));
    let lambda = roots::valley(&|lambda| spread(lambda).map(|spread: f64| spread.min(f64::MAX)), -2.0, 2.0)?;
    Ok(Value::tuple([output::reals(all(&[lambda])), lambda.into()]))
}
