//! Linear regression: ordinary, weighted, bounded, penalised and generalised.

mod bounded;
mod coordinate;
mod general;
mod logistic;
mod penalized;
mod report;

use report::Report;

use crate::input::{self, Arguments};
use crate::numeric::dense::{self, Dense};
use crate::numeric::least_squares::{self, LeastSquares};
use crate::{Call, Library, Result, Text, Value, ensure, output, source};

pub fn register(library: &mut Library) {
    library.add("ols(Y, X, [intercept=true], [mode=0], [method='default'], [usePinv=true])", |call| {
        let singular_allowed = call.choice(4, &["default", "svd"])? == "svd" || call.flag(5, true)?;
        fit(call, &Factors::read(call, call.flag(2, true)?, true)?, None, singular_allowed, 3)
    });
    library.add("wls(Y, X, W, [intercept=true], [mode=0])", |call| {
        let factors = Factors::read(call, call.flag(3, true)?, true)?;
        fit(call, &factors, Some(&call.weights(2, factors.y.len())?), true, 4)
    });
    library.add("olsEx(ds, Y, X, [intercept=true], [mode=0])", fit_sources);
    library.add("residual(Y, X, params, [intercept=true])", |call| {
        let (Factors { x, y, .. }, beta) = (Factors::read(call, call.flag(3, true)?, true)?, call.numbers(2)?);
        ensure!(beta.len() == x.ncols(), "params must hold {} coefficients, not {}", x.ncols(), beta.len());
        Ok(output::reals(least_squares::residuals(&x, &y, &beta)))
    });
    library.add("bvls(Y, X, bounds, [maxIter], [tolerance=1e-10], [intercept=true], [mode=0])", bounded::fit);
    general::register(library);
    logistic::register(library);
    penalized::register(library);
}

/// The arguments `(Y, X)`.
struct Factors {
    /// Of the columns of `x` after the intercept's.
    names: Vec<Text>,
    x: Dense,
    y: Vec<f64>,
    intercept: bool,
}

impl Factors {
    /// With an intercept, `x` begins with a column of ones. Nulls become 0, or else are refused.
    fn read(call: &Call, intercept: bool, zero_nulls: bool) -> Result<Self> {
        let y = if zero_nulls { call.zeroed(0)? } else { call.finite(0)? };
        let mut x = if zero_nulls { call.grid(1)? } else { call.finite_grid(1)? };
        input::zero_nulls(x.as_mut_slice());
        let by_rows = matches!(call.arg(1), Value::Matrix(_)) && x.nrows() != y.len() && x.ncols() == y.len();
        let x = if by_rows { x.transpose() } else { x };
        input::require_same_len(y.len(), x.nrows(), "Y and the columns of X")?;
        let numbered =
            |prefix: &str, first| (first..first + x.ncols()).map(|at| format!("{prefix}{at}").into()).collect();
        let names = match (call.arg(1), call.label(1)) {
            (Value::Table(table), _) => table.layout()?.names().to_vec(),
            (Value::Matrix(matrix), _) => {
                let labels = if by_rows { matrix.row_labels() } else { matrix.column_labels() };
                let labels = labels.and_then(|labels| Some(labels.texts().ok()?.into_owned()));
                labels.unwrap_or_else(|| numbered("beta", usize::from(intercept)))
            }
            (value, Some(label)) if value.as_tuple().is_none() => vec![label.clone()],
            _ => numbered("x", 1),
        };
        Ok(Self { names, x: if intercept { with_ones(&x)? } else { x }, y, intercept })
    }
}

fn with_ones(x: &Dense) -> Result<Dense> {
    let mut design = dense::zeros(x.nrows(), x.ncols() + 1)?;
    let (ones, rest) = design.as_mut_slice().split_at_mut(x.nrows());
    ones.fill(1.0);
    rest.copy_from_slice(x.as_slice());
    Ok(design)
}

fn fit(
    call: &Call,
    factors: &Factors,
    weights: Option<&[f64]>,
    singular_allowed: bool,
    mode_at: usize,
) -> Result<Value> {
    let mode = report::mode(call, mode_at)?;
    let fit = match weights {
        _ if factors.y.is_empty() && mode == 0 => return Ok(output::reals(vec![f64::NAN; factors.x.ncols()])),
        Some(weights) => least_squares::weighted(&factors.x, &factors.y, weights)?,
        None => LeastSquares::new(factors.x.clone(), &factors.y)?,
    };
    ensure!(singular_allowed || fit.rank == fit.beta.len(), "the matrix of factors is singular and cannot be inverted");
    if mode == 0 {
        return Ok(output::reals(fit.beta));
    }
    Report::of_rows(factors, weights, &fit, &fit.beta).render(mode)
}

/// Fits the stacked triangles of the sources, which have the same sums of squares as all their rows.
fn fit_sources(call: &mut Call) -> Result<Value> {
    let (names, intercept, mode) = (call.texts(2)?, call.flag(3, true)?, report::mode(call, 4)?);
    let wanted = names.iter().cloned().chain([call.text(1)?]).collect();
    let (_, triangles) = source::read(call, Some(wanted), source::triangle)?;
    let x = dense::pick_columns(&triangles, &(usize::from(!intercept)..=names.len()).collect::<Vec<_>>())?;
    let y = dense::column(&triangles, names.len() + 1).to_vec();
    let fit = LeastSquares::new(x.clone(), &y)?;
    let factors = Factors { names, x, y, intercept };
    let report = Report::of_rows(&factors, None, &fit, &fit.beta);
    Report { observations: source::row_count(&triangles), residuals: None, ..report }.render(mode)
}
