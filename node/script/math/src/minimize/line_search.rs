//! Choosing how far to go along a direction of descent.

use super::problem::{Probe, Problem};
use crate::Result;
use crate::numeric::{dot, moved};

/// The strong Wolfe conditions: the value must fall enough, and the slope must flatten enough.
#[derive(Clone, Copy)]
pub struct Wolfe {
    pub decrease: f64,
    pub curvature: f64,
    pub max_trials: usize,
}

#[derive(Clone, Copy)]
struct Trial {
    distance: f64,
    value: f64,
    slope: f64,
}

impl Wolfe {
    pub const DEFAULT: Self = Self { decrease: 1e-4, curvature: 0.9, max_trials: 50 };

    /// Searches from the distance `first`. Points outside the bounds are moved onto them, and then need only a lower
    /// value. Returns the lowest point tried if none meets both conditions, and `None` if none was lower.
    pub fn search(&self, problem: &Problem, from: &Probe, direction: &[f64], first: f64) -> Result<Option<Probe>> {
        let start_slope = dot(&from.gradient, direction);
        let mut low = Trial { distance: 0.0, value: from.value, slope: start_slope };
        let (mut high, mut best, mut distance) = (None, None, first);
        for _ in 0..self.max_trials {
            let unbounded = moved(&from.x, distance, direction);
            let probe = problem.probe(problem.bounds.clamp(unbounded.clone()))?;
            let trial = Trial { distance, value: probe.value, slope: dot(&probe.gradient, direction) };
            let promised = self.decrease * dot(&from.gradient, &moved(&probe.x, -1.0, &from.x));
            if !probe.is_defined() || trial.value > from.value + promised || trial.value >= low.value {
                high = Some(trial);
            } else if trial.slope.abs() <= -self.curvature * start_slope || probe.x != unbounded {
                return Ok(Some(probe));
            } else {
                if trial.slope * (trial.distance - low.distance) >= 0.0 {
                    high = Some(low);
                }
                (low, best) = (trial, Some(probe));
            }
            distance = high.map_or(4.0 * distance, |high| between(low, high));
        }
        Ok(best)
    }
}

/// The lowest point of the cubic through two trials, kept away from both so that the bracket shrinks.
fn between(low: Trial, high: Trial) -> f64 {
    let width = high.distance - low.distance;
    let bend = low.slope + high.slope - 3.0 * (high.value - low.value) / width;
    let root = (bend * bend - low.slope * high.slope).sqrt().copysign(width);
    let share = 1.0 - (high.slope + root - bend) / (high.slope - low.slope + 2.0 * root);
    low.distance + width * if share.is_finite() { share.clamp(0.05, 0.9) } else { 0.5 }
}
