//! The one polynomial through all the points, in Newton's form.

use crate::{Result, check};

/// The divided differences. Where a sorted X repeats, the further values of Y are successive derivatives there.
pub fn coefficients(x: &[f64], y: &[f64]) -> Result<Vec<f64>> {
    let firsts: Vec<usize> = x.iter().map(|point| x.partition_point(|earlier| earlier < point)).collect();
    let mut table: Vec<f64> = firsts.iter().map(|first| y[*first]).collect();
    let mut factorial = 1.0;
    for order in 1..x.len() {
        check()?;
        factorial *= order as f64;
        for at in (order..x.len()).rev() {
            let span = x[at] - x[at - order];
            table[at] =
                if span == 0.0 { y[firsts[at] + order] / factorial } else { (table[at] - table[at - 1]) / span };
        }
    }
    Ok(table)
}

/// A derivative of the polynomial at a point; the 0th is its value.
pub fn evaluate(x: &[f64], coefficients: &[f64], point: f64, derivative: usize) -> f64 {
    if derivative >= x.len() {
        return 0.0;
    }
    let mut derivatives = vec![0.0; derivative + 1];
    for (node, coefficient) in x.iter().zip(coefficients).rev() {
        for order in (1..=derivative).rev() {
            derivatives[order] = derivatives[order] * (point - node) + order as f64 * derivatives[order - 1];
        }
        derivatives[0] = derivatives[0] * (point - node) + coefficient;
    }
    derivatives[derivative]
}
