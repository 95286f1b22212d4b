//! Sequential quadratic programming: minimising under nonlinear equalities and inequalities.

use super::problem::{Bounds, Field, Minimum, Probe, Problem, Stop};
use crate::numeric::dense::{self, Dense};
use crate::numeric::{add_scaled, dot, largest, moved, scaled};
use crate::program::interior;
use crate::program::model::{Outcome, Program, Row, Solution, sparse};
use crate::{Result, bail};

const MAX_HALVINGS: usize = 40;

/// Values that must be zero, or else not negative.
pub struct Constraint<'a> {
    pub equality: bool,
    pub values: Field<'a>,
    /// The gradients of the values, one after another.
    pub gradients: Option<Field<'a>>,
}

/// One constraint value near a point.
struct Tangent {
    equality: bool,
    value: f64,
    gradient: Vec<f64>,
}

fn violation(equality: bool, value: f64) -> f64 {
    if equality || value.is_nan() { value.abs() } else { (-value).max(0.0) }
}

pub struct Sequential<'a> {
    /// The equalities come first.
    pub constraints: &'a [Constraint<'a>],
    pub tolerance: f64,
    pub max_iterations: usize,
}

impl Sequential<'_> {
    pub fn minimize(&self, problem: &Problem, start: Vec<f64>) -> Result<Minimum> {
        let mut hessian = dense::identity(start.len())?;
        let mut at = problem.probe(problem.bounds.clamp(start))?;
        let mut tangents = self.tangents(problem, &at.x)?;
        let (mut penalties, mut iterations) = (vec![0.0; tangents.len()], 0);
        let infeasibility = |tangents: &[Tangent]| tangents.iter().map(|t| violation(t.equality, t.value)).sum::<f64>();
        let stop = loop {
            if !at.is_defined() || tangents.iter().any(|t| !(t.value + largest(&t.gradient)).is_finite()) {
                break Stop::Undefined;
            } else if iterations >= self.max_iterations {
                break Stop::IterationLimit;
            }
            iterations += 1;
            let Some(Solution { x: direction, multipliers, .. }) = subproblem(problem, &at, &hessian, &tangents)?
            else {
                break Stop::Infeasible;
            };
            let owed: f64 =
                tangents.iter().zip(&multipliers).map(|(t, z)| z.abs() * violation(t.equality, t.value)).sum();
            if dot(&at.gradient, &direction).abs() + owed < self.tolerance && infeasibility(&tangents) < self.tolerance
            {
                break Stop::Converged;
            }
            penalties
                .iter_mut()
                .zip(&multipliers)
                .for_each(|(weight, z)| *weight = z.abs().max((*weight + z.abs()) / 2.0));
            let Some(next) = self.backtrack(problem, &at, &direction, &penalties)? else { break Stop::NoProgress };
            let next_tangents = self.tangents(problem, &next.x)?;
            if next_tangents.len() != tangents.len() {
                bail!("a constraint must return the same number of values at every point");
            }
            let mut turn = moved(&next.gradient, -1.0, &at.gradient);
            for ((before, after), multiplier) in tangents.iter().zip(&next_tangents).zip(&multipliers) {
                add_scaled(&mut turn, -multiplier, &moved(&after.gradient, -1.0, &before.gradient));
            }
            update(&mut hessian, &moved(&next.x, -1.0, &at.x), turn);
            (at, tangents) = (next, next_tangents);
        };
        Ok(Minimum { at, iterations, stop })
    }

    fn tangents(&self, problem: &Problem, x: &[f64]) -> Result<Vec<Tangent>> {
        let mut tangents = Vec::new();
        for constraint in self.constraints {
            let values = (constraint.values)(x)?;
            let gradients = match constraint.gradients {
                Some(gradients) => gradients(x)?,
                None => {
                    let mut slopes = dense::zeros(values.len(), x.len())?;
                    for at in 0..x.len() {
                        let (beside, step) = problem.beside(x, at);
                        let rise = moved(&(constraint.values)(&beside)?, -1.0, &values);
                        add_scaled(dense::column_mut(&mut slopes, at), 1.0 / step, &rise);
                    }
                    slopes.transpose().data.into()
                }
            };
            if gradients.len() != values.len() * x.len() {
                bail!("jac must return {} rows, one for each variable, and {} columns", x.len(), values.len());
            }
            let tangent = |(value, gradient): (f64, &[f64])| Tangent {
                equality: constraint.equality,
                value,
                gradient: gradient.to_vec(),
            };
            tangents.extend(values.into_iter().zip(gradients.chunks(x.len())).map(tangent));
        }
        Ok(tangents)
    }

    /// Halves the step until the objective plus the weighted violations falls.
    fn backtrack(
        &self,
        problem: &Problem,
        from: &Probe,
        direction: &[f64],
        penalties: &[f64],
    ) -> Result<Option<Probe>> {
        let penalty = |x: &[f64]| -> Result<f64> {
            let mut violations = Vec::new();
            for constraint in self.constraints {
                violations.extend((constraint.values)(x)?.iter().map(|value| violation(constraint.equality, *value)));
            }
            Ok(dot(&violations, penalties))
        };
        let owed = penalty(&from.x)?;
        let slope = (dot(&from.gradient, direction) - owed).min(0.0);
        for distance in (0..MAX_HALVINGS as i32).map(|halvings| 0.5f64.powi(halvings)) {
            let x = problem.bounds.clamp(moved(&from.x, distance, direction));
            let value = problem.value(&x)?;
            if value + penalty(&x)? <= from.value + owed + 0.01 * distance * slope && x != from.x {
                return problem.complete(x, value).map(Some);
            }
        }
        Ok(None)
    }
}

/// The best step under the linearised constraints. If they contradict each other, one more variable, which is costly,
/// excuses the same share of every violation.
fn subproblem(problem: &Problem, at: &Probe, hessian: &Dense, tangents: &[Tangent]) -> Result<Option<Solution>> {
    let size = at.x.len();
    for relaxed in [false, true] {
        let mut program = Program::new(Some(hessian.clone()), at.gradient.clone());
        for Tangent { equality, value, gradient } in tangents {
            let mut row = Row { coefficients: scaled(gradient, -1.0), limit: *value };
            row.coefficients.extend(Some(*value).filter(|value| relaxed && violation(*equality, *value) > 0.0));
            if *equality { program.equalities.push(row) } else { program.cones.push(vec![row]) }
        }
        let Bounds { lower, upper } = &problem.bounds;
        program.bound(&Bounds { lower: moved(lower, -1.0, &at.x), upper: moved(upper, -1.0, &at.x) })?;
        if relaxed {
            program.linear.push(100.0 * (1.0 + largest(&at.gradient)));
            program.at_most(sparse(&[(size, 1.0)]), 1.0);
            program.at_most(sparse(&[(size, -1.0)]), 0.0);
        }
        if let Outcome::Solved(mut solution) = interior::solve(&program, 1e-13)? {
            let excused = solution.x.split_off(size).first().copied().unwrap_or(0.0);
            return Ok((excused < 1.0 - 1e-6).then_some(solution));
        }
    }
    Ok(None)
}

/// The BFGS update with Powell's damping, which keeps the matrix positive definite.
fn update(hessian: &mut Dense, step: &[f64], mut turn: Vec<f64>) {
    let image = dense::apply(hessian, step);
    let (expected, found) = (dot(step, &image), dot(step, &turn));
    if found < 0.2 * expected {
        let kept = 0.8 * expected / (expected - found);
        turn = moved(&scaled(&turn, kept), 1.0 - kept, &image);
    }
    let found = dot(step, &turn);
    if expected > 0.0 && found > 0.0 {
        for at in 0..step.len() {
            add_scaled(dense::column_mut(hessian, at), turn[at] / found, &turn);
            add_scaled(dense::column_mut(hessian, at), -image[at] / expected, &image);
        }
    }
}
