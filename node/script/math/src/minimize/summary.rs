//! The dictionary that each minimiser returns. Each has its own numbers for why it stopped.

use super::problem::{Minimum, Problem, Stop};
use crate::numeric::dense::Dense;
use crate::output::{self, reals};
use crate::{Result, Value};

fn summary(minimum: &Minimum, more: Vec<(&str, Value)>) -> Value {
    let Minimum { at, iterations, .. } = minimum;
    let mut fields =
        vec![("xopt", reals(at.x.clone())), ("fopt", at.value.into()), ("iterations", (*iterations).into())];
    fields.extend(more);
    output::record(fields)
}

fn calls(problem: &Problem) -> (&'static str, Value) {
    ("fcalls", problem.calls.get().into())
}

fn gradient(minimum: &Minimum) -> (&'static str, Value) {
    ("gopt", reals(minimum.at.gradient.clone()))
}

/// 0 for success, the position from 1 of a listed reason, and the next number for any other.
fn warning(minimum: &Minimum, reasons: &[&[Stop]]) -> (&'static str, Value) {
    let listed = reasons.iter().position(|stops| stops.contains(&minimum.stop)).unwrap_or(reasons.len());
    ("warnFlag", if minimum.stop == Stop::Converged { 0 } else { listed + 1 }.into())
}

fn descent(problem: &Problem, minimum: &Minimum, mut more: Vec<(&str, Value)>) -> Value {
    let warning = warning(minimum, &[&[Stop::IterationLimit], &[Stop::NoProgress]]);
    more.extend([calls(problem), ("gcalls", problem.gradient_calls.get().into()), warning]);
    summary(minimum, more)
}

pub fn simplex(problem: &Problem, minimum: &Minimum) -> Value {
    summary(minimum, vec![calls(problem), warning(minimum, &[&[Stop::CallLimit]])])
}

pub fn bfgs(problem: &Problem, minimum: &Minimum, inverse: Dense) -> Result<Value> {
    Ok(descent(problem, minimum, vec![gradient(minimum), ("Hinv", output::matrix(inverse)?)]))
}

pub fn newton(problem: &Problem, minimum: &Minimum) -> Value {
    descent(problem, minimum, vec![("hcalls", minimum.iterations.into())])
}

pub fn limited_bfgs(problem: &Problem, minimum: &Minimum) -> Value {
    summary(
        minimum,
        vec![gradient(minimum), calls(problem), warning(minimum, &[&[Stop::CallLimit, Stop::IterationLimit]])],
    )
}

/// The modes are those of Kraft's SLSQP.
pub fn sequential(minimum: &Minimum) -> Value {
    let mode = match minimum.stop {
        Stop::Converged => 0,
        Stop::Infeasible => 4,
        Stop::Undefined => 5,
        Stop::NoProgress => 8,
        Stop::IterationLimit | Stop::CallLimit => 9,
    };
    summary(minimum, vec![("mode", mode.into())])
}

pub fn evolution(problem: &Problem, minimum: &Minimum) -> Value {
    summary(minimum, vec![calls(problem), ("converged", (minimum.stop == Stop::Converged).into())])
}
