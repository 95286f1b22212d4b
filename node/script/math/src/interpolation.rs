//! Curves through given points: straight, cubic, polynomial and B-spline.

mod basis;
mod cubic;
mod newton;
mod resample;

use basis::CUBIC;
use cubic::End;

use crate::elementwise::map_costly;
use crate::input::{self, Arguments, require_same_len};
use crate::models::{Model, model};
use crate::numeric::ascending;
use crate::numeric::dense::{self, Dense};
use crate::output::{self, reals};
use crate::{Body, Call, Library, Result, Value, ensure};

pub fn register(library: &mut Library) {
    let functions: [(&str, Body); 12] = [
        ("linearInterpolateFit(X, Y, [fillValue], [sorted=false])", fit_linear),
        ("linearInterpolatePredict(model, X)", predict_linear),
        ("cubicSpline(x, y, [bc_type='not-a-knot'])", fit_spline),
        ("cubicSplinePredict(model, x)", |call| {
            let model = Model::read(call)?;
            predict_cubic(call, &model.numbers("x")?, &model.numbers("c")?, true)
        }),
        ("pchipInterpolateFit(X, Y, [extrapolate=true])", |call| {
            let (x, y) = rising_points(call, 2)?;
            hermite(call, "PchipInterpolate", &cubic::pieces(&x, &y, &cubic::monotone_slopes(&x, &y)), x, 2)
        }),
        ("cubicHermiteSplineFit(X, Y, derivative, [extrapolate=true])", |call| {
            let ((x, y), slopes) = (rising_points(call, 2)?, call.finite(2)?);
            require_same_len(x.len(), slopes.len(), "X and derivative")?;
            hermite(call, "CubicHermiteSpline", &cubic::pieces(&x, &y, &slopes), x, 3)
        }),
        ("cubicHermiteSplinePredict(model, X)", |call| {
            let model = Model::read(call)?;
            let coefficients = model.grid("coeffs")?.transpose();
            predict_cubic(call, &model.numbers("X")?, coefficients.as_slice(), model.number("extrapolate")? != 0.0)
        }),
        ("kroghInterpolate(X, Y, newX, [der=0])", |call| {
            let ((x, coefficients), derivative) = (fit_polynomial(call)?, call.count_or(3, 0)?);
            map_costly(call.take(2), &|point| newton::evaluate(&x, &coefficients, point, derivative))
        }),
        ("kroghInterpolateFit(X, Y, [der=0])", |call| {
            let (x, coefficients) = fit_polynomial(call)?;
            let fields = vec![("X", reals(x)), ("der", call.count_or(2, 0)?.into()), ("coeffs", reals(coefficients))];
            model(call, "kroghInterpolate", "kroghInterpolateFitPredict", fields)
        }),
        ("kroghInterpolateFitPredict(model, X)", |call| {
            let model = Model::read(call)?;
            let (x, coefficients, derivative) = (model.numbers("X")?, model.numbers("coeffs")?, model.number("der")?);
            map_costly(call.take(1), &|point| newton::evaluate(&x, &coefficients, point, derivative as usize))
        }),
        ("splrep(x, y, [t])", fit_basis),
        ("splev(x, tck)", evaluate_basis),
    ];
    for (signature, body) in functions {
        library.add(signature, body);
    }
    resample::register(library);
}

fn points(call: &Call, least: usize) -> Result<(Vec<f64>, Vec<f64>)> {
    let (x, y) = (call.finite(0)?, call.finite(1)?);
    require_same_len(x.len(), y.len(), "X and Y")?;
    ensure!(x.len() >= least, "at least {least} points are needed, not {}", x.len());
    Ok((x, y))
}

fn require_rising(x: &[f64]) -> Result<()> {
    ensure!(x.is_sorted_by(|a, b| a < b), "X must rise strictly");
    Ok(())
}

fn rising_points(call: &Call, least: usize) -> Result<(Vec<f64>, Vec<f64>)> {
    let (x, y) = points(call, least)?;
    require_rising(&x).map(|()| (x, y))
}

/// The values to give below and above the points, or `None` to extrapolate.
fn fill_values(fill: &Value) -> Result<Option<Vec<f64>>> {
    if fill.is_void() || fill.as_str() == Some("extrapolate") {
        return Ok(None);
    }
    let values = input::numbers(fill).unwrap_or_default();
    ensure!(values.len() == 2, "fillValue must be 'extrapolate', or the values for below and above");
    Ok(Some(values))
}

fn fit_linear(call: &mut Call) -> Result<Value> {
    let (mut x, mut y) = points(call, 2)?;
    if !call.flag(3, false)? {
        (x, y) = ascending(&x).into_iter().map(|at| (x[at], y[at])).unzip();
        ensure!(x.is_sorted_by(|a, b| a < b), "the values of X must differ from each other");
    }
    require_rising(&x)?;
    let fill = fill_values(call.arg(2))?.map_or("extrapolate".into(), |_| call.arg(2).clone());
    let fields = vec![("sortedX", reals(x)), ("sortedY", reals(y)), ("fillValue", fill)];
    model(call, "linearInterpolate", "linearInterpolatePredict", fields)
}

fn predict_linear(call: &mut Call) -> Result<Value> {
    let model = Model::read(call)?;
    let (x, y, fill) = (model.numbers("sortedX")?, model.numbers("sortedY")?, fill_values(&model.field("fillValue")?)?);
    if x.len() != y.len() || x.len() < 2 {
        return Err(Model::damaged("sortedX"));
    }
    let value = |point: f64| match (&fill, cubic::interval(&x, point)) {
        (Some(fill), _) if point < x[0] => fill[0],
        (Some(fill), _) if point > x[x.len() - 1] => fill[1],
        (_, at) => y[at] + (point - x[at]) * (y[at + 1] - y[at]) / (x[at + 1] - x[at]),
    };
    Ok(output::like(call.arg(1), call.numbers(1)?.into_iter().map(value).collect()))
}

fn fit_spline(call: &mut Call) -> Result<Value> {
    let (x, y) = rising_points(call, 3)?;
    let names = call.optional(2, Call::texts)?.unwrap_or_else(|| vec!["not-a-knot".into()]);
    let end = |name: Option<&crate::Text>| match name.filter(|_| names.len() <= 2).map(|name| name.as_str()) {
        Some("not-a-knot") => Ok(End::NotAKnot),
        Some("clamped") => Ok(End::Clamped),
        Some("natural") => Ok(End::Natural),
        _ => Err(call.wrong(2, "one or two of 'not-a-knot', 'clamped' and 'natural'")),
    };
    let pieces = cubic::pieces(&x, &y, &cubic::spline_slopes(&x, &y, [end(names.first())?, end(names.last())?]));
    model(call, "cubicSpline", "cubicSplinePredict", vec![("x", reals(x)), ("c", reals(pieces.into_flattened()))])
}

fn hermite(call: &mut Call, name: &str, pieces: &[[f64; 4]], x: Vec<f64>, extrapolate_at: usize) -> Result<Value> {
    let coefficients: Dense = dense::build(pieces.len(), 4, &|piece, power| pieces[piece][power])?;
    let extrapolate = call.flag(extrapolate_at, true)?;
    let fields = vec![("X", reals(x)), ("coeffs", output::matrix(coefficients)?), ("extrapolate", extrapolate.into())];
    model(call, name, "cubicHermiteSplinePredict", fields)
}

fn predict_cubic(call: &Call, x: &[f64], coefficients: &[f64], extrapolate: bool) -> Result<Value> {
    ensure!(coefficients.len() == 4 * (x.len() - 1), "the model must have four coefficients for each interval");
    let value = |point: f64| match extrapolate || (x[0]..=x[x.len() - 1]).contains(&point) {
        true => cubic::evaluate(x, coefficients.as_chunks().0, point),
        false => f64::NAN,
    };
    Ok(output::like(call.arg(1), call.numbers(1)?.into_iter().map(value).collect()))
}

fn fit_polynomial(call: &Call) -> Result<(Vec<f64>, Vec<f64>)> {
    let (x, y) = points(call, 1)?;
    ensure!(x.is_sorted(), "X must be sorted");
    newton::coefficients(&x, &y).map(|coefficients| (x, coefficients))
}

fn fit_basis(call: &mut Call) -> Result<Value> {
    let (x, y) = (call.zeroed(0)?, call.zeroed(1)?);
    require_same_len(x.len(), y.len(), "x and y")?;
    input::require_finite(&x, "x")?;
    ensure!(x.len() > CUBIC && x.is_sorted(), "x must be sorted, and have at least {} values", CUBIC + 1);
    // Without knots, these make the spline pass through every point.
    let inner = call.optional(2, |call, at| call.zeroed(at))?.unwrap_or_else(|| x[2..x.len() - 2].to_vec());
    let knots = [&[x[0]; CUBIC + 1], &inner[..], &[x[x.len() - 1]; CUBIC + 1]].concat();
    ensure!(
        knots[CUBIC..knots.len() - CUBIC].is_sorted_by(|a, b| a < b),
        "the knots must rise strictly, inside the range of x"
    );
    let coefficients = basis::fit(&knots, &x, &y)?;
    Ok(Value::tuple([reals(knots), reals(coefficients), CUBIC.into()]))
}

fn evaluate_basis(call: &mut Call) -> Result<Value> {
    let wrong = || call.wrong(1, "the knots, coefficients and degree that splrep returns");
    let Some([knots, coefficients, degree]) = call.arg(1).as_tuple() else { return Err(wrong()) };
    let (mut knots, mut coefficients) = (input::numbers(knots)?, input::numbers(coefficients)?);
    input::zero_nulls(&mut knots);
    input::zero_nulls(&mut coefficients);
    let degree =
        degree.as_int().map(|degree| degree as usize).filter(|degree| (1..=basis::MAX_DEGREE).contains(degree));
    let fits =
        |degree: &usize| knots.is_sorted() && (2 * degree + 2..=coefficients.len() + degree + 1).contains(&knots.len());
    let degree = degree.filter(fits).ok_or_else(wrong)?;
    let value = |point| basis::evaluate(&knots, &coefficients, degree, point);
    Ok(output::like(call.arg(0), call.zeroed(0)?.into_iter().map(value).collect()))
}
