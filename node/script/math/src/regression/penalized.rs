//! Ridge, lasso and elastic-net regression: on a data source, on vectors, and with a cross-validated penalty.

use super::coordinate::{Descent, Progress};
use super::report::{self, Report};
use super::{Factors, with_ones};
use crate::input::{self, Arguments, Domain};
use crate::models::{Model, model};
use crate::numeric::dense::{self, Dense};
use crate::numeric::least_squares::{self, LeastSquares};
use crate::numeric::{ascending, dot, length, mean, scaled};
use crate::source::Training;
use crate::{Call, Library, Result, Value, Vector, ensure, invalid, output};

const FOLDS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
enum Penalty {
    Ridge,
    Lasso,
    ElasticNet,
}

pub fn register(library: &mut Library) {
    let common = "[intercept=true], [normalize=false], [maxIter=1000], [tolerance=0.0001]";
    let descent = format!("{common}, [positive=false], [swColName], [checkInput=true]");
    for (name, penalty, rest) in [
        ("ridge", Penalty::Ridge, format!("{common}, [solver='svd'], [swColName]")),
        ("lasso", Penalty::Lasso, descent.clone()),
        ("elasticNet", Penalty::ElasticNet, format!("[l1Ratio=0.5], {descent}")),
    ] {
        let alphas = if penalty == Penalty::ElasticNet { "alpha" } else { "alphas" };
        library.add(&format!("{name}(ds, yColName, xColNames, [alpha=1.0], {rest})"), move |call| {
            train(call, name, penalty, false)
        });
        library.add(&format!("{name}CV(ds, yColName, xColNames, [{alphas}], {rest})"), move |call| {
            train(call, &format!("{name}CV"), penalty, true)
        });
        library.add(&format!("{name}Basic(Y, X, [mode=0], [alpha=1.0], {rest})"), move |call| basic(call, penalty));
    }
    library.add("coordinateDescentPredict(model, X)", |call| {
        let model = Model::read(call)?;
        let (beta, intercept) = (model.numbers("coefficients")?, model.number("intercept")?);
        let x = model.features(call, beta.len())?;
        Ok(output::reals(dense::apply(&x, &beta).iter().map(|value| value + intercept).collect()))
    });
}

struct Settings {
    /// The share of the penalty that is on absolute values; `None` for ridge, which is solved directly.
    l1_ratio: Option<f64>,
    intercept: bool,
    normalize: bool,
    max_iterations: usize,
    tolerance: f64,
    positive: bool,
    weights_at: usize,
}

struct Fit {
    intercept: f64,
    beta: Vec<f64>,
    progress: Progress,
}

impl Settings {
    /// In all three forms alpha is the fourth argument, and these follow it.
    fn read(call: &Call, penalty: Penalty) -> Result<Self> {
        let (l1_ratio, first) = match penalty {
            Penalty::Ridge => (None, 4),
            Penalty::Lasso => (Some(1.0), 4),
            Penalty::ElasticNet => (Some(call.number_or(4, Domain::Share, 0.5)?), 5),
        };
        let positive = match penalty {
            Penalty::Ridge => call.choice(first + 4, &["svd", "cholesky"]).map(|_| false)?,
            _ => call.flag(first + 4, false)?,
        };
        Ok(Self {
            l1_ratio,
            intercept: call.flag(first, true)?,
            normalize: call.flag(first + 1, false)?,
            max_iterations: call.natural_or(first + 2, 1000)?,
            tolerance: call.number_or(first + 3, Domain::NotNegative, 1e-4)?,
            positive,
            weights_at: first + 5,
        })
    }

    fn fit(&self, x: &Dense, y: &[f64], weights: &[f64], alpha: f64) -> Result<Fit> {
        input::require_weights(weights)?;
        let (rows, total) = (y.len(), weights.iter().sum::<f64>());
        let center = |values: &[f64]| if self.intercept { dot(values, weights) / total } else { 0.0 };
        let weighted = |values: &[f64]| {
            let center = center(values);
            values.iter().zip(weights).map(|(value, weight)| (value - center) * weight.sqrt()).collect::<Vec<_>>()
        };
        let columns: Vec<_> = dense::columns(x).map(weighted).collect();
        let unit =
            |column: &Vec<f64>| Some(length(column)).filter(|unit| self.normalize && self.intercept && *unit > 0.0);
        let units: Vec<f64> = columns.iter().map(|column| unit(column).unwrap_or(1.0)).collect();
        let cell = |row: usize, at: usize| match row.checked_sub(rows) {
            None => columns[at][row] / units[at],
            Some(below) => f64::from(below == at) * alpha.sqrt(),
        };
        let (mut beta, progress) = match self.l1_ratio {
            // Ridge is least squares with one more row for each coefficient, which pulls it towards 0.
            None => {
                let target = [weighted(y), vec![0.0; x.ncols()]].concat();
                (LeastSquares::new(dense::build(target.len(), x.ncols(), &cell)?, &target)?.beta, Progress::default())
            }
            Some(ratio) => {
                let Self { positive, max_iterations, tolerance, .. } = *self;
                let (l1, l2) = (alpha * ratio * total, alpha * (1.0 - ratio) * total);
                Descent { l1, l2, positive, max_iterations, tolerance }
                    .fit(&dense::build(rows, x.ncols(), &cell)?, &weighted(y))?
            }
        };
        beta.iter_mut().zip(&units).for_each(|(beta, unit)| *beta /= unit);
        let intercept = center(y) - dot(&dense::columns(x).map(center).collect::<Vec<_>>(), &beta);
        Ok(Fit { intercept, beta, progress: Progress { gap: progress.gap / total, ..progress } })
    }

    /// The mean, over five runs of consecutive rows, of the squared error when each is left out of the fit.
    fn validation_error(&self, data: &Training, alpha: f64) -> Result<f64> {
        let rows = data.y.len();
        ensure!(rows >= FOLDS, "cross-validation needs at least {FOLDS} rows");
        let start = |fold: usize| fold * (rows / FOLDS) + fold.min(rows % FOLDS);
        let error = |fold| {
            let held = start(fold)..start(fold + 1);
            let mut weights = data.weights.clone();
            weights[held.clone()].fill(0.0);
            let fit = self.fit(&data.x, &data.y, &weights, alpha)?;
            let misses = least_squares::residuals(&data.x, &data.y, &fit.beta);
            Ok(mean(&held.map(|row| data.weights[row] * (misses[row] - fit.intercept).powi(2)).collect::<Vec<_>>()))
        };
        (0..FOLDS).map(error).sum()
    }
}

fn train(call: &mut Call, name: &str, penalty: Penalty, validate: bool) -> Result<Value> {
    let settings = Settings::read(call, penalty)?;
    let data = Training::read(call, Some(settings.weights_at))?;
    let alpha = if validate {
        let alphas = call.optional(3, |call, at| call.finite(at))?.unwrap_or_else(|| vec![0.01, 0.1, 1.0]);
        ensure!(
            !alphas.is_empty() && alphas.iter().all(|alpha| *alpha >= 0.0),
            "the alphas must be one or more, none negative"
        );
        let errors = alphas.iter().map(|alpha| settings.validation_error(&data, *alpha)).collect::<Result<Vec<_>>>()?;
        alphas[ascending(&errors)[0]]
    } else {
        call.number_or(3, Domain::NotNegative, 1.0)?
    };
    let Fit { intercept, beta, progress } = settings.fit(&data.x, &data.y, &data.weights, alpha)?;
    let mut fields = vec![
        ("coefficients", output::reals(beta)),
        ("intercept", intercept.into()),
        ("xColNames", Vector::from_texts(data.names).into()),
    ];
    if penalty != Penalty::Ridge {
        let Progress { gap, iterations } = progress;
        fields.extend([
            ("dual_gap", gap.into()),
            ("tolerance", settings.tolerance.into()),
            ("iterations", iterations.into()),
        ]);
    }
    fields.extend(validate.then(|| ("alpha", alpha.into())));
    model(call, name, "coordinateDescentPredict", fields)
}

fn basic(call: &mut Call, penalty: Penalty) -> Result<Value> {
    let (settings, mode) = (Settings::read(call, penalty)?, report::mode(call, 2)?);
    let Factors { mut names, mut x, y, .. } = Factors::read(call, false, false)?;
    let mut weights = vec![1.0; y.len()];
    if let Some(name) = call.optional(settings.weights_at, Call::text)? {
        let at = names.iter().position(|held| held.eq_ignore_ascii_case(&name));
        let at = at.ok_or_else(|| invalid!("X has no column '{name}' for the weights"))?;
        weights = dense::column(&x, at).to_vec();
        x = dense::pick_columns(&x, &(0..x.ncols()).filter(|other| *other != at).collect::<Vec<_>>())?;
        names.remove(at);
    }
    ensure!(!x.is_empty(), "there is no data to fit");
    let fit = settings.fit(&x, &y, &weights, call.number_or(3, Domain::NotNegative, 1.0)?)?;
    let beta: Vec<f64> = settings.intercept.then_some(fit.intercept).into_iter().chain(fit.beta).collect();
    if mode == 0 {
        return Ok(output::reals(beta));
    }
    let factors =
        Factors { names, x: if settings.intercept { with_ones(&x)? } else { x }, y, intercept: settings.intercept };
    let weights = scaled(&weights, 1.0 / mean(&weights));
    let plain = least_squares::weighted(&factors.x, &factors.y, &weights)?;
    Report::of_rows(&factors, Some(&weights), &plain, &beta).render(mode)
}
