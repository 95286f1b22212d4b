//! What every minimiser takes and gives: a counted objective, box bounds, and the point found.

use std::cell::Cell;

use crate::{Result, bail, check};

pub type Objective<'a> = &'a dyn Fn(&[f64]) -> Result<f64>;
pub type Field<'a> = &'a dyn Fn(&[f64]) -> Result<Vec<f64>>;

/// The root of the machine's precision, which balances truncation and rounding in a forward difference.
pub const DIFFERENCE_STEP: f64 = 1.490_116_119_384_765_6e-8;

pub struct Problem<'a> {
    objective: Objective<'a>,
    pub gradient: Option<Field<'a>>,
    /// The step of the forward differences that stand in for a missing gradient.
    pub step: f64,
    pub bounds: Bounds,
    pub calls: Cell<usize>,
    pub gradient_calls: Cell<usize>,
}

/// A point with the objective's value and gradient there.
#[derive(Clone)]
pub struct Probe {
    pub x: Vec<f64>,
    pub value: f64,
    pub gradient: Vec<f64>,
}

pub struct Minimum {
    pub at: Probe,
    pub iterations: usize,
    pub stop: Stop,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    Converged,
    IterationLimit,
    CallLimit,
    NoProgress,
    Undefined,
    Infeasible,
}

impl<'a> Problem<'a> {
    pub fn new(objective: Objective<'a>, bounds: Bounds) -> Self {
        Self {
            objective,
            gradient: None,
            step: DIFFERENCE_STEP,
            bounds,
            calls: Cell::new(0),
            gradient_calls: Cell::new(0),
        }
    }

    /// An undefined value counts as infinitely bad, so that searches back away from it.
    pub fn value(&self, x: &[f64]) -> Result<f64> {
        check()?;
        self.calls.set(self.calls.get() + 1);
        let value = (self.objective)(x)?;
        Ok(if value.is_nan() { f64::INFINITY } else { value })
    }

    pub fn probe(&self, x: Vec<f64>) -> Result<Probe> {
        let value = self.value(&x)?;
        self.complete(x, value)
    }

    /// Adds the gradient to a point whose value is known.
    pub fn complete(&self, x: Vec<f64>, value: f64) -> Result<Probe> {
        self.gradient_calls.set(self.gradient_calls.get() + 1);
        let gradient = match self.gradient {
            Some(gradient) => gradient(&x)?,
            None => {
                let slope = |at| {
                    let (beside, step) = self.beside(&x, at);
                    Ok((self.value(&beside)? - value) / step)
                };
                (0..x.len()).map(slope).collect::<Result<_>>()?
            }
        };
        if gradient.len() != x.len() {
            bail!("the gradient has {} values, but there are {} variables", gradient.len(), x.len());
        }
        Ok(Probe { x, value, gradient })
    }

    /// A point one difference step along a variable, backwards at an upper bound, and the step taken.
    pub fn beside(&self, x: &[f64], at: usize) -> (Vec<f64>, f64) {
        let step = if x[at] + self.step == x[at] { DIFFERENCE_STEP * x[at].abs() } else { self.step };
        let mut beside = x.to_vec();
        beside[at] += if x[at] + step > self.bounds.upper[at] { -step } else { step };
        let taken = beside[at] - x[at];
        (beside, taken)
    }
}

impl Probe {
    pub fn is_defined(&self) -> bool {
        self.value.is_finite() && self.gradient.iter().all(|slope| slope.is_finite())
    }
}

/// The range of each variable; a missing bound is infinite.
#[derive(Clone)]
pub struct Bounds {
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl Bounds {
    pub fn free(variables: usize) -> Self {
        Self { lower: vec![f64::NEG_INFINITY; variables], upper: vec![f64::INFINITY; variables] }
    }

    /// A bound that is NaN or infinite, of either sign, is no bound.
    pub fn new(lower: &[f64], upper: &[f64]) -> Result<Self> {
        let or =
            |bounds: &[f64], none| bounds.iter().map(|&bound| if bound.is_finite() { bound } else { none }).collect();
        let bounds = Self { lower: or(lower, f64::NEG_INFINITY), upper: or(upper, f64::INFINITY) };
        if let Some((lower, upper)) = bounds.lower.iter().zip(&bounds.upper).find(|(lower, upper)| lower > upper) {
            bail!("the lower bound {lower} is above its upper bound {upper}");
        }
        Ok(bounds)
    }

    pub fn clamp(&self, mut x: Vec<f64>) -> Vec<f64> {
        x.iter_mut().enumerate().for_each(|(at, value)| *value = value.clamp(self.lower[at], self.upper[at]));
        x
    }
}
