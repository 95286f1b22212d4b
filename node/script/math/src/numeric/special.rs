//! The incomplete gamma and beta functions, as both tails. Those of statrs stop early for large parameters.

use std::f64::consts::{PI, SQRT_2};

use statrs::function::erf::erfc_inv;
use statrs::function::gamma::ln_gamma;

/// The terms needed grow with the root of the parameters; this is enough for parameters up to about 10^10.
const MAX_TERMS: usize = 1_000_000;
const TINY: f64 = 1e-300;

/// The probabilities of at most, and of more than, some value. The smaller keeps its relative precision.
#[derive(Clone, Copy)]
pub struct Tails {
    pub below: f64,
    pub above: f64,
}

impl Tails {
    pub fn below(below: f64) -> Self {
        Self { below, above: 1.0 - below }
    }

    pub fn above(above: f64) -> Self {
        Self { below: 1.0 - above, above }
    }

    pub fn flipped(self) -> Self {
        Self { below: self.above, above: self.below }
    }

    pub fn two_sided(self) -> f64 {
        let smaller = if self.below < self.above { self.below } else { self.above };
        if smaller > 0.5 { 1.0 } else { 2.0 * smaller }
    }
}

/// Evaluates `1 / (first + a1 / (b1 + a2 / (b2 + ...)))` by Lentz's method; NaN if it does not settle.
fn continued_fraction(first: f64, term: impl Fn(f64) -> (f64, f64)) -> f64 {
    let nonzero = |value: f64| if value.abs() < TINY { TINY } else { value };
    let (mut value, mut c, mut d) = (nonzero(first), nonzero(first), 0.0);
    for at in 1..MAX_TERMS {
        let (a, b) = term(at as f64);
        d = 1.0 / nonzero(b + a * d);
        c = nonzero(b + a / c);
        value *= c * d;
        if (c * d - 1.0).abs() <= f64::EPSILON || value.is_nan() {
            return 1.0 / value;
        }
    }
    f64::NAN
}

pub fn gamma_tails(shape: f64, x: f64) -> Tails {
    if x <= 0.0 || x == f64::INFINITY {
        return Tails::below(f64::from(x > 0.0));
    }
    let front = (shape * x.ln() - x - ln_gamma(shape)).exp();
    if x >= shape + 1.0 {
        let start = x + 1.0 - shape;
        return Tails::above(front * continued_fraction(start, |n| (n * (shape - n), start + 2.0 * n)));
    }
    let (mut term, mut sum) = (1.0 / shape, 1.0 / shape);
    for n in 1..MAX_TERMS {
        term *= x / (shape + n as f64);
        sum += term;
        if term <= sum * f64::EPSILON || sum.is_nan() {
            return Tails::below(front * sum);
        }
    }
    Tails::below(f64::NAN)
}

/// `rest` is `1 - x`, which the caller can often work out more precisely.
pub fn beta_tails(a: f64, b: f64, x: f64, rest: f64) -> Tails {
    if x <= 0.0 || rest <= 0.0 {
        return Tails::below(f64::from(x > 0.0));
    }
    let ln = |x: f64, rest: f64| if x < 0.5 { x.ln() } else { (-rest).ln_1p() };
    let front = (a * ln(x, rest) + b * ln(rest, x) - ln_beta(a, b)).exp();
    let lower_tail = |a: f64, b: f64, x: f64| {
        let term = |n: f64| {
            let half = (n / 2.0).floor();
            let top = if n == 2.0 * half { half * (b - half) } else { -(a + half) * (a + b + half) };
            (top * x / ((a + n - 1.0) * (a + n)), 1.0)
        };
        front / a * continued_fraction(1.0, term)
    };
    if x < (a + 1.0) / (a + b + 2.0) { Tails::below(lower_tail(a, b, x)) } else { Tails::above(lower_tail(b, a, rest)) }
}

pub fn ln_beta(a: f64, b: f64) -> f64 {
    let (small, large) = (a.min(b), a.max(b));
    if large < 1e3 {
        return ln_gamma(a) + ln_gamma(b) - ln_gamma(a + b);
    }
    // Stirling's series gives the difference of the two large logarithms without cancellation.
    let sum = a + b;
    let correction = |x: f64| 1.0 / (12.0 * x) - 1.0 / (360.0 * x.powi(3));
    ln_gamma(small) - (large - 0.5) * (small / large).ln_1p() - small * sum.ln() + small + correction(large)
        - correction(sum)
}

pub fn normal_tails(z: f64) -> Tails {
    let outer = Tails::above(gamma_tails(0.5, z * z / 2.0).above / 2.0);
    if z < 0.0 { outer.flipped() } else { outer }
}

pub fn normal_density(z: f64) -> f64 {
    (-z * z / 2.0).exp() / (2.0 * PI).sqrt()
}

pub fn normal_quantile(probability: f64) -> f64 {
    0.0 - SQRT_2 * erfc_inv(2.0 * probability)
}

/// The probability that Kolmogorov's statistic exceeds `x`.
pub fn kolmogorov_above(x: f64) -> f64 {
    if x <= 0.0 {
        return 1.0;
    }
    // Each of the two series converges within a few terms on its side of 1.
    let terms = (1..=8).map(f64::from);
    if x < 1.0 {
        let sum: f64 = terms.map(|k| (-((2.0 * k - 1.0) * PI / x).powi(2) / 8.0).exp()).sum();
        return 1.0 - sum * (2.0 * PI).sqrt() / x;
    }
    2.0 * terms.map(|k| (-1f64).powf(k - 1.0) * (-2.0 * (k * x).powi(2)).exp()).sum::<f64>()
}
