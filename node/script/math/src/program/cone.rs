//! The cones of an interior-point method, and the Nesterov-Todd scaling between a slack and its multiplier.
//!
//! A second-order cone holds the vectors whose head is at least the length of their tail. With no tail that is the
//! half-line of an ordinary inequality, so one set of formulas serves both.

use std::ops::Range;

use crate::numeric::{add_scaled, dot, length, scaled};

/// The rows that each cone occupies.
pub struct Cones(Vec<Range<usize>>);

/// `head² - |tail|²`
fn determinant(x: &[f64]) -> f64 {
    let tail = length(&x[1..]);
    (x[0] - tail) * (x[0] + tail)
}

impl Cones {
    pub fn new(sizes: &[usize]) -> Self {
        let next = |end: &mut usize, size: &usize| {
            *end += size;
            Some(*end - size..*end)
        };
        Self(sizes.iter().scan(0, next).collect())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    fn pairs<'a>(&'a self, a: &'a [f64], b: &'a [f64]) -> impl Iterator<Item = (&'a [f64], &'a [f64])> {
        self.0.iter().map(|rows| (&a[rows.clone()], &b[rows.clone()]))
    }

    /// Adds a multiple of the point at the centre of every cone.
    pub fn shift(&self, x: &mut [f64], amount: f64) {
        self.0.iter().for_each(|rows| x[rows.start] += amount);
    }

    /// The Jordan product.
    pub fn multiply(&self, a: &[f64], b: &[f64]) -> Vec<f64> {
        let mut product = Vec::with_capacity(a.len());
        for (a, b) in self.pairs(a, b) {
            product.push(dot(a, b));
            product.extend((1..a.len()).map(|at| a[0] * b[at] + b[0] * a[at]));
        }
        product
    }

    /// The `x` whose Jordan product with `divisor` is `product`.
    pub fn divide(&self, product: &[f64], divisor: &[f64]) -> Vec<f64> {
        let mut x = Vec::with_capacity(product.len());
        for (product, divisor) in self.pairs(product, divisor) {
            let head = (divisor[0] * product[0] - dot(&divisor[1..], &product[1..])) / determinant(divisor);
            x.push(head);
            x.extend((1..product.len()).map(|at| (product[at] - head * divisor[at]) / divisor[0]));
        }
        x
    }

    /// How far an inner point can go along a direction before it leaves a cone.
    pub fn room(&self, x: &[f64], direction: &[f64]) -> f64 {
        let room = |(x, direction): (&[f64], &[f64])| {
            let to_zero = if direction[0] < 0.0 { -x[0] / direction[0] } else { f64::INFINITY };
            // The first positive root of the determinant along the line, in the form that does not cancel.
            let slope = x[0] * direction[0] - dot(&x[1..], &direction[1..]);
            let divisor = (slope * slope - determinant(direction) * determinant(x)).sqrt() - slope;
            if x.len() > 1 && divisor > 0.0 { to_zero.min(determinant(x) / divisor) } else { to_zero }
        };
        self.pairs(x, direction).map(room).fold(f64::INFINITY, f64::min)
    }

    pub fn scaling(&self, slack: &[f64], multiplier: &[f64]) -> Scaling<'_> {
        let (mut axes, mut factors) = (Vec::with_capacity(slack.len()), Vec::with_capacity(self.count()));
        for (slack, multiplier) in self.pairs(slack, multiplier) {
            let (slack_size, multiplier_size) = (determinant(slack).sqrt(), determinant(multiplier).sqrt());
            let mut axis = scaled(slack, 1.0 / slack_size);
            axis[0] += multiplier[0] / multiplier_size;
            add_scaled(&mut axis[1..], -1.0 / multiplier_size, &multiplier[1..]);
            let size = (2.0 + 2.0 * dot(slack, multiplier) / (slack_size * multiplier_size)).sqrt();
            axes.extend(axis.iter().map(|part| part / size));
            factors.push((slack_size / multiplier_size).sqrt());
        }
        Scaling { cones: self, axes, factors }
    }
}

/// The symmetric map W for which `W × multiplier = inverse(W) × slack`.
pub struct Scaling<'a> {
    cones: &'a Cones,
    axes: Vec<f64>,
    factors: Vec<f64>,
}

impl Scaling<'_> {
    pub fn apply(&self, x: &[f64]) -> Vec<f64> {
        self.turn(x, 1)
    }

    pub fn undo(&self, x: &[f64]) -> Vec<f64> {
        self.turn(x, -1)
    }

    fn turn(&self, x: &[f64], power: i32) -> Vec<f64> {
        let mut image = Vec::with_capacity(x.len());
        for ((axis, x), factor) in self.cones.pairs(&self.axes, x).zip(&self.factors) {
            let (factor, sign, along) = (factor.powi(power), f64::from(power), dot(&axis[1..], &x[1..]));
            image.push(factor * (axis[0] * x[0] + sign * along));
            let pull = sign * x[0] + along / (1.0 + axis[0]);
            image.extend((1..x.len()).map(|at| factor * (x[at] + pull * axis[at])));
        }
        image
    }
}
