//! Curves fitted to one variable: polynomials, and pieces of them between breaks that are searched for.

use super::{Model, model};
use crate::elementwise::map_costly;
use crate::input::{Arguments, require_same_len};
use crate::minimize::problem::Bounds;
use crate::minimize::{Method, bounds};
use crate::numeric::dense::{self, Dense};
use crate::numeric::least_squares::{LeastSquares, residuals};
use crate::numeric::{dot, polynomial, sorted};
use crate::output::{self, reals};
use crate::{Call, Library, Result, Value, admit, ensure};

pub fn register(library: &mut Library) {
    library.add("polyFit(X, Y, n, [mode=0])", fit_polynomial);
    library.add("polyPredict|poly1d(model, X)", |call| {
        let coefficients =
            if let Value::Dict(_) = call.arg(0) { Model::read(call)?.numbers("z")? } else { call.finite(0)? };
        map_costly(call.take(1), &|x| polynomial(&coefficients, x))
    });
    library.add(
        "piecewiseLinFit(X, Y, numSegments, [XC], [YC], [bounds], [lapackDriver='gelsd'], [degree=1], [weights], \
         [method='de'], [maxIter], [initialGuess], [seed])",
        fit_pieces,
    );
    library.add("pwlfPredict(model, X, [beta], [breaks])", |call| {
        let model = Model::read(call)?;
        let field = |at, name| if call.given(at) { call.finite(at) } else { model.numbers(name) };
        let (beta, breaks, degree) = (field(2, "beta")?, sorted(field(3, "breaks")?), model.number("degree")? as usize);
        ensure!(breaks.len() > 1, "breaks must have at least two values");
        let design = hinges(&call.numbers(1)?, &breaks, degree)?;
        require_same_len(beta.len(), design.ncols(), "beta and the terms of the pieces")?;
        Ok(output::like(call.arg(1), dense::apply(&design, &beta)))
    });
}

fn points(call: &Call) -> Result<(Vec<f64>, Vec<f64>)> {
    let (x, y) = (call.finite(0)?, call.finite(1)?);
    require_same_len(x.len(), y.len(), "X and Y")?;
    ensure!(!x.is_empty(), "X must not be empty");
    Ok((x, y))
}

fn fit_polynomial(call: &mut Call) -> Result<Value> {
    let (x, y) = points(call)?;
    let powers = dense::build(x.len(), call.count(2)? + 1, &|row, power| x[row].powi(power as i32))?;
    let coefficients = reals(LeastSquares::new(powers, &y)?.beta);
    if call.flag(3, false)? {
        model(call, "polyFit", "polyPredict", vec![("z", coefficients)])
    } else {
        Ok(coefficients)
    }
}

/// A constant, then for each power a term that sets in at each break but the last. Degree 0 gives steps.
fn hinges(x: &[f64], breaks: &[f64], degree: usize) -> Result<Dense> {
    let pieces = breaks.len() - 1;
    let terms = if degree == 0 { pieces } else { pieces.saturating_mul(degree).saturating_add(1) };
    dense::build(x.len(), terms, &|row, term| match term {
        _ if x[row].is_nan() => f64::NAN,
        0 => 1.0,
        _ if degree == 0 => f64::from(x[row] > breaks[term]),
        _ => {
            let (piece, power) = ((term - 1) % pieces, (term - 1) / pieces + 1);
            if piece == 0 || x[row] > breaks[piece] { (x[row] - breaks[piece]).powi(power as i32) } else { 0.0 }
        }
    })
}

struct Pieces {
    x: Vec<f64>,
    y: Vec<f64>,
    /// Each multiplies a residual, not its square.
    weights: Vec<f64>,
    forced_x: Vec<f64>,
    forced_y: Vec<f64>,
    degree: usize,
}

impl Pieces {
    /// The coefficients for these breaks, and the sum of squared residuals.
    fn fit(&self, breaks: &[f64]) -> Result<(Vec<f64>, f64)> {
        let terms = hinges(&self.x, breaks, self.degree)?;
        let design = dense::build(terms.nrows(), terms.ncols(), &|row, term| terms[(row, term)] * self.weights[row])?;
        let target: Vec<f64> = self.y.iter().zip(&self.weights).map(|(y, weight)| y * weight).collect();
        let beta = if self.forced_x.is_empty() {
            LeastSquares::new(design.clone(), &target)?.beta
        } else {
            // Lagrange's equations: the normal ones, bordered by the points that must be met.
            let (gram, forced, size) =
                (dense::gram(&design)?, hinges(&self.forced_x, breaks, self.degree)?, design.ncols());
            let cell = |a: usize, b: usize| match a.max(b).checked_sub(size) {
                None => gram[(a, b)],
                Some(point) => forced.get((point, a.min(b))).copied().unwrap_or(0.0),
            };
            let right = [dense::apply_transposed(&design, &target), self.forced_y.clone()].concat();
            LeastSquares::new(dense::build(right.len(), right.len(), &cell)?, &right)?.beta[..size].to_vec()
        };
        let misses = residuals(&design, &target, &beta);
        Ok((beta, dot(&misses, &misses)))
    }
}

fn fit_pieces(call: &mut Call) -> Result<Value> {
    let ((x, y), inner) = (points(call)?, call.natural(2)? - 1);
    ensure!(inner < x.len(), "numSegments can be at most the number of points, {}", x.len());
    let optional = |at| call.optional(at, |call, at| call.finite(at));
    let (forced_x, forced_y) = (optional(3)?.unwrap_or_default(), optional(4)?.unwrap_or_default());
    require_same_len(forced_x.len(), forced_y.len(), "XC and YC")?;
    let weights = call.optional(8, |call, at| call.weights(at, x.len()))?;
    let (driver, order) = (call.choice(6, &["gelsd", "gelsy", "gelss"])?, sorted(x.clone()));
    let (low, high) = (order[0], order[x.len() - 1]);
    admit(inner)?;
    let range =
        if call.given(5) { bounds(call, 5, inner)? } else { Bounds::new(&vec![low; inner], &vec![high; inner])? };
    let evenly = || (1..=inner).map(|at| low + (high - low) * at as f64 / (inner + 1) as f64).collect();
    let guess = optional(11)?.unwrap_or_else(evenly);
    require_same_len(guess.len(), inner, "initialGuess and the inner breaks")?;
    let ones = vec![1.0; x.len()];
    let pieces =
        Pieces { x, y, weights: weights.clone().unwrap_or(ones), forced_x, forced_y, degree: call.count_or(7, 1)? };

    let breaks = |inner: &[f64]| sorted(range.clamp(inner.to_vec()).into_iter().chain([low, high]).collect());
    let method = Method::read(call, [9, 10, 12], "de")?;
    let objective = |inner: &[f64]| Ok(pieces.fit(&breaks(inner))?.1);
    let breaks = breaks(&if inner == 0 { guess } else { method.minimize(&objective, guess, range.clone())?.0 });
    let (beta, _) = pieces.fit(&breaks)?;
    let fields = vec![
        ("breaks", reals(breaks)),
        ("numParameters", beta.len().into()),
        ("beta", reals(beta)),
        ("xData", reals(pieces.x)),
        ("yData", reals(pieces.y)),
        ("XC", reals(pieces.forced_x)),
        ("YC", reals(pieces.forced_y)),
        ("weights", reals(weights.unwrap_or_default())),
        ("degree", pieces.degree.into()),
        ("lapackDriver", driver.into()),
    ];
    model(call, "Piecewise Linear Regression", "pwlfPredict", fields)
}
