//! A minimiser chosen by name, for the functions that fit a model with one.

use rand::rngs::StdRng;

use super::descent::{Bfgs, LimitedBfgs};
use super::evolution::Evolution;
use super::nelder_mead::{self, Settings};
use super::problem::{Bounds, Objective, Problem};
use super::sequential::Sequential;
use super::summary;
use crate::input::Arguments;
use crate::{Call, Result, Value};

pub struct Method {
    pub name: &'static str,
    max_iterations: Option<usize>,
    random: StdRng,
}

impl Method {
    /// From the positions of the arguments `method`, `maxIter` and `seed`.
    pub fn read(call: &mut Call, [name, limit, seed]: [usize; 3], default: &'static str) -> Result<Self> {
        let name = if call.given(name) { call.choice(name, &["nm", "bfgs", "lbfgs", "slsqp", "de"])? } else { default };
        Ok(Self { name, max_iterations: call.optional(limit, Call::count)?, random: call.generator(seed)? })
    }

    /// The best point, and the minimiser's own summary. 'nm' and 'bfgs' know no bounds.
    pub fn minimize(mut self, objective: Objective, start: Vec<f64>, bounds: Bounds) -> Result<(Vec<f64>, Value)> {
        let size = start.len();
        let problem =
            &Problem::new(objective, if matches!(self.name, "nm" | "bfgs") { Bounds::free(size) } else { bounds });
        let limit = |default| self.max_iterations.unwrap_or(default);
        let (summary, minimum) = match self.name {
            "nm" => {
                let minimum =
                    nelder_mead::minimize(problem, start, &Settings::limited(size, self.max_iterations, None))?;
                (summary::simplex(problem, &minimum), minimum)
            }
            "bfgs" => {
                let (minimum, inverse) = Bfgs::limited(limit(200 * size)).minimize(problem, start)?;
                (summary::bfgs(problem, &minimum, inverse)?, minimum)
            }
            "lbfgs" => {
                let settings =
                    LimitedBfgs { max_iterations: limit(LimitedBfgs::DEFAULT.max_iterations), ..LimitedBfgs::DEFAULT };
                let minimum = settings.minimize(problem, start)?;
                (summary::limited_bfgs(problem, &minimum), minimum)
            }
            "slsqp" => {
                let minimum = Sequential { constraints: &[], tolerance: 1e-12, max_iterations: limit(100) }
                    .minimize(problem, start)?;
                (summary::sequential(&minimum), minimum)
            }
            _ => {
                let settings =
                    Evolution { max_iterations: limit(Evolution::DEFAULT.max_iterations), ..Evolution::DEFAULT };
                let minimum = settings.minimize(problem, Some(start), &mut self.random)?;
                (summary::evolution(problem, &minimum), minimum)
            }
        };
        Ok((minimum.at.x, summary))
    }
}

/// The lowest point near `start` of a smooth objective of size about 1, and the iterations it took.
pub fn smooth_minimum(objective: Objective, start: Vec<f64>, max_iterations: usize) -> Result<(Vec<f64>, usize)> {
    let problem = Problem::new(objective, Bounds::free(start.len()));
    let (minimum, _) = Bfgs { gradient_tolerance: 1e-6, ..Bfgs::limited(max_iterations) }.minimize(&problem, start)?;
    Ok((minimum.at.x, minimum.iterations))
}
