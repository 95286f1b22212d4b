//! Local regression (loess): a polynomial fitted around one place, to points weighted by their nearness.

use super::{dot, median};

/// Points with sorted X, each with a weight of trust.
pub struct Points<'a> {
    pub x: &'a [f64],
    pub y: &'a [f64],
    pub trust: &'a [f64],
}

impl Points<'_> {
    /// Fits a polynomial of degree 0 to 2 to the `window` nearest points; `None` if they all have no weight.
    pub fn fit(&self, place: f64, window: usize, degree: usize) -> Option<f64> {
        let (x, count) = (self.x, window.min(self.x.len()));
        let (mut first, mut end) = (0, x.len() - count);
        while first < end {
            let middle = (first + end) / 2;
            if place - x[middle] > x[middle + count] - place { first = middle + 1 } else { end = middle }
        }
        let near = first..first + count;
        // A window wider than the data reaches past it, as if the points went on at unit spacing.
        let reach = (place - x[first]).max(x[first + count - 1] - place) + ((window - count) / 2) as f64;
        let offsets: Vec<f64> = x[near.clone()].iter().map(|x| (x - place) / reach.max(f64::MIN_POSITIVE)).collect();
        let weigh = |(offset, trust): (&f64, &f64)| trust * (1.0 - offset.abs().powi(3)).max(0.0).powi(3);
        let weights: Vec<f64> = offsets.iter().zip(&self.trust[near.clone()]).map(weigh).collect();
        fit_at_zero(&offsets, &self.y[near], &weights, degree)
    }
}

/// Sums the projections on polynomials that are orthogonal under the weights, made by their three-term recurrence.
fn fit_at_zero(offsets: &[f64], y: &[f64], weights: &[f64], degree: usize) -> Option<f64> {
    let total: f64 = weights.iter().sum();
    let (mut lower, mut current) = (vec![0.0; y.len()], vec![1.0; y.len()]);
    let (mut lower_at_zero, mut at_zero, mut lower_size, mut fitted) = (0.0, 1.0, 1.0, None);
    for _ in 0..=degree {
        let weighted: Vec<f64> = current.iter().zip(weights).map(|(value, weight)| value * weight).collect();
        let size = dot(&weighted, &current);
        if size <= 1e-12 * total {
            break;
        }
        fitted = Some(fitted.unwrap_or(0.0) + at_zero * dot(&weighted, y) / size);
        let center = (0..y.len()).map(|at| weighted[at] * current[at] * offsets[at]).sum::<f64>() / size;
        let raise = |offset: f64, current: f64, lower: f64| (offset - center) * current - size / lower_size * lower;
        let higher = (0..y.len()).map(|at| raise(offsets[at], current[at], lower[at])).collect();
        (lower_at_zero, at_zero) = (at_zero, raise(0.0, at_zero, lower_at_zero));
        (lower, current, lower_size) = (current, higher, size);
    }
    fitted
}

/// The median size of the residuals, and the bisquare weights with which the next round plays down outliers.
pub fn robust_weights(residuals: &[f64]) -> (f64, Vec<f64>) {
    let sizes: Vec<f64> = residuals.iter().map(|residual| residual.abs()).collect();
    let typical = median(&sizes);
    let weight =
        |size: &f64| if typical > 0.0 { (1.0 - (size / (6.0 * typical)).powi(2)).max(0.0).powi(2) } else { 1.0 };
    (typical, sizes.iter().map(weight).collect())
}
