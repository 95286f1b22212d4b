//! Numerical methods on plain `f64` data. Nothing here knows about script values or their nulls.

pub mod dense;
pub mod householder;
pub mod law;
pub mod least_squares;
pub mod local;
pub mod quadrature;
pub mod roots;
pub mod schur;
pub mod special;
pub mod spectral;

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    // Independent partial sums let the compiler use vector instructions.
    let len = a.len().min(b.len());
    let (a_blocks, a_rest) = a[..len].as_chunks::<4>();
    let (b_blocks, b_rest) = b[..len].as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..4 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    a_rest.iter().zip(b_rest).fold(sums.iter().sum(), |sum, (a, b)| sum + a * b)
}

/// `target += factor * source`
pub fn add_scaled(target: &mut [f64], factor: f64, source: &[f64]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target += factor * source);
}

/// `origin + factor * direction`
pub fn moved(origin: &[f64], factor: f64, direction: &[f64]) -> Vec<f64> {
    origin.iter().zip(direction).map(|(origin, direction)| origin + factor * direction).collect()
}

pub fn scaled(values: &[f64], factor: f64) -> Vec<f64> {
    values.iter().map(|value| value * factor).collect()
}

/// The Euclidean length, also where the squares would overflow or vanish.
pub fn length(values: &[f64]) -> f64 {
    let squares = dot(values, values);
    if (1e-280..1e280).contains(&squares) {
        return squares.sqrt();
    }
    values.iter().fold(0.0, |length, value| value.hypot(length))
}

/// The largest absolute value, or NaN if any value is NaN.
pub fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |most, value| if value.abs() > most || value.is_nan() { value.abs() } else { most })
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The sum of squared distances from the mean.
pub fn spread(values: &[f64]) -> f64 {
    let mean = mean(values);
    values.iter().map(|value| (value - mean).powi(2)).sum()
}

/// The sample variance.
pub fn variance(values: &[f64]) -> f64 {
    spread(values) / (values.len() as f64 - 1.0)
}

pub fn sorted(mut values: Vec<f64>) -> Vec<f64> {
    values.sort_unstable_by(f64::total_cmp);
    values
}

/// The positions of the values from smallest to largest; equal values keep their order.
pub fn ascending(values: &[f64]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..values.len()).collect();
    order.sort_by(|&a, &b| values[a].total_cmp(&values[b]));
    order
}

/// The position of the first greatest value; 0 if there is none.
pub fn position_of_max(values: &[f64]) -> usize {
    (1..values.len()).fold(0, |best, at| if values[at] > values[best] || values[best].is_nan() { at } else { best })
}

/// The linearly interpolated quantile of sorted values, or NaN if there are none.
pub fn quantile(sorted: &[f64], share: f64) -> f64 {
    let Some(last) = sorted.len().checked_sub(1) else { return f64::NAN };
    let place = share * last as f64;
    let below = (place as usize).min(last);
    sorted[below] + (place - below as f64) * (sorted[(below + 1).min(last)] - sorted[below])
}

pub fn median(values: &[f64]) -> f64 {
    quantile(&sorted(values.to_vec()), 0.5)
}

/// Evaluates a polynomial whose coefficients come in rising powers.
pub fn polynomial(coefficients: &[f64], x: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |sum, coefficient| sum * x + coefficient)
}
