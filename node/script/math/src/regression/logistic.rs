//! Logistic regression with a squared penalty, by Newton's method. With many classes each is fitted against the rest.

use super::general::{ending_in_ones, logistic};
use crate::input::{Arguments, Domain, require_same_len};
use crate::models::{Model, model, require_classes};
use crate::numeric::dense::{self, Dense};
use crate::numeric::least_squares::LeastSquares;
use crate::numeric::{add_scaled, dot, largest, moved, position_of_max};
use crate::source::Training;
use crate::{Call, Library, Result, Value, Vector, admit, check, output};

const MAX_HALVINGS: i32 = 40;

pub fn register(library: &mut Library) {
    library.add(
        "logisticRegression(ds, yColName, xColNames, [intercept=true], [initTheta], [tolerance=1e-3], [maxIter=500], \
         [regularizationCoeff=1.0], [numClasses=2])",
        train,
    );
    library.add("logisticRegressionPredict(model, X)", predict);
}

struct Newton {
    x: Dense,
    /// The number of leading coefficients that are penalised: all but the intercept.
    penalized: usize,
    penalty: f64,
    tolerance: f64,
    max_iterations: usize,
}

impl Newton {
    /// The negative logarithm of the likelihood.
    fn loss(&self, y: &[f64], beta: &[f64]) -> f64 {
        let of_row = |(score, y): (f64, &f64)| score.max(0.0) + (-score.abs()).exp().ln_1p() - y * score;
        dense::apply(&self.x, beta).into_iter().zip(y).map(of_row).sum()
    }

    fn fit(&self, y: &[f64], mut beta: Vec<f64>) -> Result<(Vec<f64>, usize)> {
        let cost = |beta: &[f64]| self.loss(y, beta) + self.penalty * dot(&beta[..self.penalized], beta) / 2.0;
        for iteration in 0..self.max_iterations {
            check()?;
            let chances: Vec<f64> = dense::apply(&self.x, &beta).into_iter().map(logistic).collect();
            let mut gradient = dense::apply_transposed(&self.x, &moved(&chances, -1.0, y));
            add_scaled(&mut gradient[..self.penalized], self.penalty, &beta);
            if largest(&gradient) < self.tolerance {
                return Ok((beta, iteration));
            }
            // The floor keeps a step finite when the start is so far off that every chance is 0 or 1.
            let roots: Vec<f64> = chances.iter().map(|chance| (chance * (1.0 - chance)).max(1e-9).sqrt()).collect();
            let mut hessian =
                dense::gram(&dense::build(y.len(), beta.len(), &|row, at| self.x[(row, at)] * roots[row])?)?;
            (0..self.penalized).for_each(|at| hessian[(at, at)] += self.penalty);
            let step = match dense::Lu::new(&hessian)?.solve(gradient.clone()) {
                Some(step) => step,
                None => LeastSquares::new(hessian, &gradient)?.beta,
            };
            let (now, mut trials) = (cost(&beta), (0..MAX_HALVINGS).map(|n| moved(&beta, -(0.5f64.powi(n)), &step)));
            let Some(next) = trials.find(|trial| cost(trial) < now) else { return Ok((beta, iteration)) };
            beta = next;
        }
        Ok((beta, self.max_iterations))
    }
}

fn train(call: &mut Call) -> Result<Value> {
    let (data, intercept, classes) = (Training::read(call, None)?, call.flag(3, true)?, call.natural_or(8, 2)?);
    require_classes(&data.y, classes)?;
    let newton = Newton {
        penalized: data.x.ncols(),
        x: if intercept { ending_in_ones(&data.x)? } else { data.x },
        penalty: call.number_or(7, Domain::NotNegative, 1.0)?,
        tolerance: call.number_or(5, Domain::Positive, 1e-3)?,
        max_iterations: call.natural_or(6, 500)?,
    };
    let start = call.optional(4, |call, at| call.finite(at))?.unwrap_or_else(|| vec![0.0; newton.x.ncols()]);
    require_same_len(start.len(), newton.x.ncols(), "initTheta and the coefficients")?;
    admit(classes.saturating_mul(start.len() + 8))?;
    let (mut betas, mut iterations, mut losses) = (Vec::new(), Vec::new(), Vec::new());
    for class in usize::from(classes == 2)..classes {
        let y: Vec<f64> = data.y.iter().map(|label| f64::from(*label == class as f64)).collect();
        let (beta, count) = newton.fit(&y, start.clone())?;
        losses.push(newton.loss(&y, &beta));
        betas.push(beta);
        iterations.push(count);
    }
    let (coefficients, iterations, losses) = match classes {
        2 => (output::reals(betas.concat()), iterations[0].into(), losses[0].into()),
        _ => (
            output::matrix(dense::from_columns(start.len(), &betas)?.transpose())?,
            output::positions(iterations).into(),
            output::reals(losses),
        ),
    };
    let fields = vec![
        ("tolerance", newton.tolerance.into()),
        ("xColNames", Vector::from_texts(data.names).into()),
        ("intercept", intercept.into()),
        ("numClasses", classes.into()),
        ("coefficients", coefficients),
        ("iterations", iterations),
        ("logLikelihood", losses),
    ];
    model(call, "Logistic Regression", "logisticRegressionPredict", fields)
}

fn predict(call: &mut Call) -> Result<Value> {
    let model = Model::read(call)?;
    let (betas, binary, intercept) =
        (model.grid("coefficients")?, model.number("numClasses")? == 2.0, model.number("intercept")? != 0.0);
    let betas = if binary { betas.transpose() } else { betas };
    let x = model.features(call, betas.ncols() - usize::from(intercept))?;
    let scores = dense::product(&betas, &if intercept { ending_in_ones(&x)? } else { x }.transpose())?;
    let class = |scores: &[f64]| match scores[0] {
        score if score.is_nan() => score,
        score if binary => f64::from(score > 0.0),
        _ => position_of_max(scores) as f64,
    };
    Ok(output::reals(dense::columns(&scores).map(class).collect()))
}
