//! B-splines: evaluating them, and fitting cubic ones by least squares.

use crate::numeric::dot;
use crate::{Result, bail};

pub const MAX_DEGREE: usize = 5;
pub const CUBIC: usize = 3;

/// The first basis function that is not zero at a point, and the values from that one on.
/// The knots must be sorted, and at least `2 × degree + 2`.
fn basis(knots: &[f64], degree: usize, point: f64) -> (usize, [f64; MAX_DEGREE + 1]) {
    let first = knots[degree + 1..knots.len() - degree - 1].partition_point(|knot| *knot <= point);
    let mut values = [0.0; MAX_DEGREE + 1];
    values[0] = 1.0;
    for raised in 1..=degree {
        let mut carried = 0.0;
        for (at, value) in values[..raised].iter_mut().enumerate() {
            let (left, right) = (knots[first + degree + at + 1 - raised], knots[first + degree + at + 1]);
            let share = if right > left { *value / (right - left) } else { 0.0 };
            *value = carried + (right - point) * share;
            carried = (point - left) * share;
        }
        values[raised] = carried;
    }
    (first, values)
}

pub fn evaluate(knots: &[f64], coefficients: &[f64], degree: usize, point: f64) -> f64 {
    let (first, values) = basis(knots, degree, point);
    dot(&values[..=degree], &coefficients[first..])
}

/// Rotates each point's row into a banded triangle, so time and memory grow only with the number of points.
/// X must be sorted.
pub fn fit(knots: &[f64], x: &[f64], y: &[f64]) -> Result<Vec<f64>> {
    const WIDTH: usize = CUBIC + 1;
    let count = knots.len() - WIDTH;
    let mut band = vec![[0.0f64; WIDTH + 1]; count];
    for (x, y) in x.iter().zip(y) {
        let (first, values) = basis(knots, CUBIC, *x);
        let mut row = [values[0], values[1], values[2], values[3], *y];
        for stored in &mut band[first..first + WIDTH] {
            if row[0] != 0.0 {
                let radius = stored[0].hypot(row[0]);
                let (cos, sin) = (stored[0] / radius, row[0] / radius);
                for (kept, rest) in stored.iter_mut().zip(&mut row) {
                    (*kept, *rest) = (cos * *kept + sin * *rest, cos * *rest - sin * *kept);
                }
            }
            row = [row[1], row[2], row[3], 0.0, row[WIDTH]];
        }
    }
    let mut coefficients = vec![0.0; knots.len()];
    for (at, row) in band.iter().enumerate().rev() {
        if row[0].abs() < 1e-12 {
            bail!("there are too few points between the knots t to determine the spline");
        }
        coefficients[at] = (row[WIDTH] - dot(&row[1..WIDTH], &coefficients[at + 1..])) / row[0];
    }
    Ok(coefficients)
}
