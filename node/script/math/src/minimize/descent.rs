//! Minimisers that follow the gradient: BFGS, its limited-memory form with bounds, and Newton's method.

use std::collections::VecDeque;

use super::line_search::Wolfe;
use super::problem::{Minimum, Probe, Problem, Stop};
use crate::numeric::dense::{self, Dense};
use crate::numeric::{add_scaled, dot, largest, length, moved, scaled};
use crate::{Result, admit, check};

/// The move from one point to the next, and the change of the gradient over it.
fn change(from: &Probe, to: &Probe) -> (Vec<f64>, Vec<f64>) {
    (moved(&to.x, -1.0, &from.x), moved(&to.gradient, -1.0, &from.gradient))
}

pub struct Bfgs {
    pub gradient_tolerance: f64,
    pub norm: f64,
    pub step_tolerance: f64,
    pub max_iterations: usize,
    pub wolfe: Wolfe,
}

impl Bfgs {
    pub fn limited(max_iterations: usize) -> Self {
        Self {
            gradient_tolerance: 1e-5,
            norm: f64::INFINITY,
            step_tolerance: 0.0,
            max_iterations,
            wolfe: Wolfe::DEFAULT,
        }
    }

    fn is_flat(&self, gradient: &[f64]) -> bool {
        let powers = || gradient.iter().map(|slope| slope.abs().powf(self.norm)).sum::<f64>().powf(1.0 / self.norm);
        (if self.norm.is_finite() { powers() } else { largest(gradient) }) <= self.gradient_tolerance
    }

    /// Also returns the estimate of the inverse Hessian.
    pub fn minimize(&self, problem: &Problem, start: Vec<f64>) -> Result<(Minimum, Dense)> {
        let size = start.len();
        let (mut at, mut inverse, mut iterations) = (problem.probe(start)?, dense::identity(size)?, 0);
        let mut last_fall = length(&at.gradient) / 2.0;
        let stop = loop {
            if !at.is_defined() {
                break Stop::Undefined;
            } else if self.is_flat(&at.gradient) {
                break Stop::Converged;
            } else if iterations >= self.max_iterations {
                break Stop::IterationLimit;
            }
            let direction = scaled(&dense::apply(&inverse, &at.gradient), -1.0);
            // The first trial expects the value to fall as far as it did last time.
            let first = (2.02 * last_fall / dot(&at.gradient, &direction).abs()).min(1.0);
            let Some(next) = self.wolfe.search(problem, &at, &direction, first)? else { break Stop::NoProgress };
            let (step, turn) = change(&at, &next);
            (last_fall, at, iterations) = (at.value - next.value, next, iterations + 1);
            if length(&step) <= self.step_tolerance * (self.step_tolerance + length(&at.x)) {
                break Stop::Converged;
            }
            let (curvature, image) = (dot(&step, &turn), dense::apply(&inverse, &turn));
            if curvature > 0.0 && !self.is_flat(&at.gradient) {
                let stretch = 1.0 + dot(&turn, &image) / curvature;
                for index in 0..size {
                    let column = dense::column_mut(&mut inverse, index);
                    add_scaled(column, (stretch * step[index] - image[index]) / curvature, &step);
                    add_scaled(column, -step[index] / curvature, &image);
                }
            }
        };
        Ok((Minimum { at, iterations, stop }, inverse))
    }
}

/// Limited-memory BFGS over the variables that are not held by a bound.
pub struct LimitedBfgs {
    pub memory: usize,
    pub value_tolerance: f64,
    pub gradient_tolerance: f64,
    pub max_iterations: usize,
    pub max_calls: usize,
    pub wolfe: Wolfe,
}

type History = VecDeque<(Vec<f64>, Vec<f64>)>;

impl LimitedBfgs {
    pub const DEFAULT: Self = Self {
        memory: 10,
        value_tolerance: 1e7 * f64::EPSILON,
        gradient_tolerance: 1e-5,
        max_iterations: 15_000,
        max_calls: 15_000,
        wolfe: Wolfe { max_trials: 20, ..Wolfe::DEFAULT },
    };

    pub fn minimize(&self, problem: &Problem, start: Vec<f64>) -> Result<Minimum> {
        admit(self.memory.min(self.max_iterations).saturating_mul(4 * start.len()))?;
        let (mut at, mut history, mut iterations) = (problem.probe(problem.bounds.clamp(start))?, History::new(), 0);
        let stop = loop {
            let downhill = moved(&problem.bounds.clamp(moved(&at.x, -1.0, &at.gradient)), -1.0, &at.x);
            if !at.is_defined() {
                break Stop::Undefined;
            } else if largest(&downhill) <= self.gradient_tolerance {
                break Stop::Converged;
            } else if iterations >= self.max_iterations {
                break Stop::IterationLimit;
            } else if problem.calls.get() >= self.max_calls {
                break Stop::CallLimit;
            }
            let direction = limited_direction(&history, &at.gradient, &downhill);
            let first = if history.is_empty() { (1.0 / length(&direction)).min(1.0) } else { 1.0 };
            let Some(next) = self.wolfe.search(problem, &at, &direction, first)? else {
                if history.is_empty() {
                    break Stop::NoProgress;
                }
                history.clear();
                continue;
            };
            history.push_back(change(&at, &next));
            if history.len() > self.memory {
                history.pop_front();
            }
            let settled = at.value - next.value <= self.value_tolerance * largest(&[at.value, next.value, 1.0]);
            (at, iterations) = (next, iterations + 1);
            if settled {
                break Stop::Converged;
            }
        };
        Ok(Minimum { at, iterations, stop })
    }
}

/// The two-loop recursion, on the variables that can move `downhill`.
fn limited_direction(history: &History, gradient: &[f64], downhill: &[f64]) -> Vec<f64> {
    let held = |at: usize| downhill[at] == 0.0 && gradient[at] != 0.0;
    let free = |values: &[f64]| (0..values.len()).map(|at| if held(at) { 0.0 } else { values[at] }).collect::<Vec<_>>();
    let curved = |(step, turn): &(Vec<f64>, Vec<f64>)| dot(step, turn) > f64::EPSILON * dot(turn, turn);
    let pairs: Vec<_> = history.iter().map(|(step, turn)| (free(step), free(turn))).filter(curved).collect();
    let mut direction = scaled(&free(gradient), -1.0);
    let mut shares = Vec::new();
    for (step, turn) in pairs.iter().rev() {
        let share = dot(step, &direction) / dot(step, turn);
        add_scaled(&mut direction, -share, turn);
        shares.push(share);
    }
    direction = scaled(&direction, pairs.last().map_or(1.0, |(step, turn)| dot(step, turn) / dot(turn, turn)));
    for ((step, turn), share) in pairs.iter().zip(shares.iter().rev()) {
        let correction = share - dot(turn, &direction) / dot(step, turn);
        add_scaled(&mut direction, correction, step);
    }
    direction
}

/// Newton's method, with each step found by conjugate gradients.
pub struct NewtonCg<'a> {
    pub hessian: &'a dyn Fn(&[f64]) -> Result<Dense>,
    pub step_tolerance: f64,
    pub max_iterations: usize,
    pub wolfe: Wolfe,
}

impl NewtonCg<'_> {
    pub fn minimize(&self, problem: &Problem, start: Vec<f64>) -> Result<Minimum> {
        let (mut at, mut iterations) = (problem.probe(start)?, 0);
        let small =
            |step: &[f64]| step.iter().map(|part| part.abs()).sum::<f64>() <= self.step_tolerance * step.len() as f64;
        let stop = loop {
            if !at.is_defined() {
                break Stop::Undefined;
            } else if iterations >= self.max_iterations {
                break Stop::IterationLimit;
            }
            iterations += 1;
            let direction = newton_direction(&(self.hessian)(&at.x)?, &at.gradient)?;
            let Some(next) = self.wolfe.search(problem, &at, &direction, 1.0)? else {
                break if small(&direction) { Stop::Converged } else { Stop::NoProgress };
            };
            let (step, _) = change(&at, &next);
            at = next;
            if small(&step) {
                break Stop::Converged;
            }
        };
        Ok(Minimum { at, iterations, stop })
    }
}

/// Solves `hessian × step = -gradient` roughly, stopping where the curvature is not positive.
fn newton_direction(hessian: &Dense, gradient: &[f64]) -> Result<Vec<f64>> {
    let enough = length(gradient) * length(gradient).sqrt().min(0.01);
    let (mut step, mut residual) = (vec![0.0; gradient.len()], scaled(gradient, -1.0));
    let mut direction = residual.clone();
    for round in 0..20 * gradient.len() {
        check()?;
        let (image, before) = (dense::apply(hessian, &direction), dot(&residual, &residual));
        let curvature = dot(&direction, &image);
        if curvature <= 0.0 || before.sqrt() <= enough {
            return Ok(if round == 0 { direction } else { step });
        }
        add_scaled(&mut step, before / curvature, &direction);
        add_scaled(&mut residual, -before / curvature, &image);
        direction = moved(&residual, dot(&residual, &residual) / before, &direction);
    }
    Ok(step)
}
