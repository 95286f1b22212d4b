//! Minimising a script function of a vector.

mod descent;
mod evolution;
mod line_search;
mod method;
mod nelder_mead;
pub mod problem;
mod sequential;
mod summary;

use descent::{Bfgs, LimitedBfgs, NewtonCg};
use evolution::Evolution;
use line_search::Wolfe;
pub use method::{Method, smooth_minimum};
use problem::{Bounds, DIFFERENCE_STEP, Field, Problem};
use sequential::{Constraint, Sequential};

use crate::calculus::Caller;
use crate::input::Domain::{Level, Natural, NotNegative, Positive, Share};
use crate::input::{self, Arguments};
use crate::numeric::dense::{self, Dense};
use crate::output::{reals, record};
use crate::{Body, Call, Function, Library, Result, Value, bail, ensure, invalid};

const MAX_GRID_POINTS: f64 = 1e10;

pub fn register(library: &mut Library) {
    let functions: [(&str, Body); 7] = [
        ("fmin(func, X0, [xtol=0.0001], [ftol=0.0001], [maxIter], [maxFun])", simplex),
        (
            "fminBFGS(func, X0, [fprime], [gtol=1e-5], [norm], [epsilon], [maxIter], [xrtol=0], [c1=1e-4], [c2=0.9])",
            bfgs,
        ),
        (
            "fminLBFGSB(func, X0, [fprime], [bounds], [m=10], [factr=1e7], [pgtol=1e-5], [epsilon=1e-8], \
             [maxIter=15000], [maxFun=15000], [maxLS=20])",
            limited_bfgs,
        ),
        ("fminNCG(func, X0, fprime, fhess, [xtol=1e-5], [maxIter], [c1=1e-4], [c2=0.9])", newton),
        ("fminSLSQP(func, X0, [fprime], [constraints], [bounds], [ftol=1e-6], [epsilon], [maxIter=100])", constrained),
        (
            "differentialEvolution(func, bounds, [X0], [maxIter=1000], [popSize=15], [mutation], [recombination=0.7], \
             [tol=0.01], [atol=0], [polish=true], [seed])",
            evolve,
        ),
        ("brute(func, ranges, [ns=20], [finish=fmin])", grid_search),
    ];
    for (signature, body) in functions {
        library.add(signature, body);
    }
}

/// A matrix with the lower and upper bound of each variable as a row. If it is omitted there are none.
pub fn bounds(call: &Call, at: usize, variables: usize) -> Result<Bounds> {
    let Some(matrix) = call.optional(at, |call, at| call.grid(at))? else { return Ok(Bounds::free(variables)) };
    ensure!(
        matrix.shape() == (variables, 2),
        "bounds must have {variables} rows, one for each variable, and 2 columns"
    );
    Bounds::new(dense::column(&matrix, 0), dense::column(&matrix, 1))
}

fn start(call: &Call, at: usize) -> Result<Vec<f64>> {
    Some(call.finite(at)?).filter(|start| !start.is_empty()).ok_or_else(|| call.wrong(at, "one number or more"))
}

fn wolfe(call: &Call, at: usize) -> Result<Wolfe> {
    let (decrease, curvature) = (call.number_or(at, Level, 1e-4)?, call.number_or(at + 1, Level, 0.9)?);
    ensure!(decrease < curvature, "c1 must be less than c2");
    Ok(Wolfe { decrease, curvature, ..Wolfe::DEFAULT })
}

/// Calls a script function of the variables for all the numbers it returns.
type Evaluate<'a> = &'a dyn Fn(&Function, &[f64]) -> Result<Vec<f64>>;

/// Runs a minimiser on the script function that is the first argument.
fn solve(
    call: &mut Call,
    gradient: Option<Function>,
    bounds: Bounds,
    step: f64,
    run: impl FnOnce(&Problem, Evaluate) -> Result<Value>,
) -> Result<Value> {
    let (function, caller) = (call.function(0)?, Caller::new(call));
    let objective = |x: &[f64]| caller.number(&function, vec![reals(x.to_vec())]);
    let evaluate = |function: &Function, x: &[f64]| input::numbers(&caller.apply(function, vec![reals(x.to_vec())])?);
    let gradient = gradient.map(|gradient| move |x: &[f64]| evaluate(&gradient, x));
    let mut problem = Problem::new(&objective, bounds);
    (problem.gradient, problem.step) = (gradient.as_ref().map(|gradient| gradient as Field), step);
    run(&problem, &evaluate)
}

fn simplex(call: &mut Call) -> Result<Value> {
    let start = start(call, 1)?;
    let settings = nelder_mead::Settings {
        x_tolerance: call.number_or(2, Positive, 1e-4)?,
        value_tolerance: call.number_or(3, Positive, 1e-4)?,
        ..nelder_mead::Settings::limited(start.len(), call.optional(4, Call::count)?, call.optional(5, Call::count)?)
    };
    solve(call, None, Bounds::free(start.len()), DIFFERENCE_STEP, |problem, _| {
        Ok(summary::simplex(problem, &nelder_mead::minimize(problem, start, &settings)?))
    })
}

fn bfgs(call: &mut Call) -> Result<Value> {
    let (start, gradient) = (start(call, 1)?, call.optional(2, Call::function)?);
    let norm = if call.arg(4).as_real() == Some(f64::INFINITY) {
        Ok(f64::INFINITY)
    } else {
        call.number_or(4, Positive, f64::INFINITY)
    };
    let settings = Bfgs {
        gradient_tolerance: call.number_or(3, Positive, 1e-5)?,
        norm: norm?,
        max_iterations: call.count_or(6, 200 * start.len())?,
        step_tolerance: call.number_or(7, NotNegative, 0.0)?,
        wolfe: wolfe(call, 8)?,
    };
    let step = call.number_or(5, Positive, DIFFERENCE_STEP)?;
    solve(call, gradient, Bounds::free(start.len()), step, |problem, _| {
        let (minimum, inverse) = settings.minimize(problem, start)?;
        summary::bfgs(problem, &minimum, inverse)
    })
}

fn limited_bfgs(call: &mut Call) -> Result<Value> {
    let (start, gradient, default) = (start(call, 1)?, call.optional(2, Call::function)?, LimitedBfgs::DEFAULT);
    let settings = LimitedBfgs {
        memory: call.natural_or(4, default.memory)?,
        value_tolerance: call.number_or(5, Positive, 1e7)? * f64::EPSILON,
        gradient_tolerance: call.number_or(6, Positive, default.gradient_tolerance)?,
        max_iterations: call.count_or(8, default.max_iterations)?,
        max_calls: call.count_or(9, default.max_calls)?,
        wolfe: Wolfe { max_trials: call.count_or(10, default.wolfe.max_trials)?, ..default.wolfe },
    };
    let (bounds, step) = (bounds(call, 3, start.len())?, call.number_or(7, Positive, 1e-8)?);
    solve(call, gradient, bounds, step, |problem, _| {
        Ok(summary::limited_bfgs(problem, &settings.minimize(problem, start)?))
    })
}

fn newton(call: &mut Call) -> Result<Value> {
    let (start, gradient, second) = (start(call, 1)?, call.function(2)?, call.function(3)?);
    let (size, step_tolerance, wolfe) = (start.len(), call.number_or(4, Positive, 1e-5)?, wolfe(call, 6)?);
    let max_iterations = call.count_or(5, 200 * size)?;
    solve(call, Some(gradient), Bounds::free(size), DIFFERENCE_STEP, |problem, evaluate| {
        let hessian = |x: &[f64]| {
            let values = evaluate(&second, x)?;
            ensure!(values.len() == size * size, "fhess must return a {size}x{size} matrix");
            Ok(Dense::from_vec(size, size, values))
        };
        let minimum = NewtonCg { hessian: &hessian, step_tolerance, max_iterations, wolfe }.minimize(problem, start)?;
        Ok(summary::newton(problem, &minimum))
    })
}

/// Whether it is an equality, its function, and that of its gradients.
fn constraint(value: &Value) -> Result<(bool, Function, Option<Function>)> {
    let field =
        |name| if let Value::Dict(dict) = value { dict.field(name).unwrap_or_default() } else { Value::Nothing };
    match (field("type").as_str(), field("fun"), field("jac")) {
        (Some(kind @ ("eq" | "ineq")), Value::Function(values), Value::Function(jac)) => {
            Ok((kind == "eq", values, Some(jac)))
        }
        (Some(kind @ ("eq" | "ineq")), Value::Function(values), jac) if jac.is_void() => {
            Ok((kind == "eq", values, None))
        }
        _ => {
            bail!("a constraint is a dictionary with a type ('eq' or 'ineq'), a function fun and, optionally, its jac")
        }
    }
}

fn constrained(call: &mut Call) -> Result<Value> {
    let (start, gradient) = (start(call, 1)?, call.optional(2, Call::function)?);
    let stated = if call.given(3) { call.arg(3).as_tuple().unwrap_or(&call.rest(3)[..1]) } else { &[] };
    let mut stated = stated.iter().map(constraint).collect::<Result<Vec<_>>>()?;
    stated.sort_by_key(|(equality, ..)| !equality);
    let (bounds, step) = (bounds(call, 4, start.len())?, call.number_or(6, Positive, DIFFERENCE_STEP)?);
    let (tolerance, max_iterations) = (call.number_or(5, Positive, 1e-6)?, call.count_or(7, 100)?);
    solve(call, gradient, bounds, step, |problem, evaluate| {
        let bind = |function: Function| move |x: &[f64]| evaluate(&function, x);
        let bound: Vec<_> =
            stated.into_iter().map(|(equality, values, jac)| (equality, bind(values), jac.map(bind))).collect();
        let constraints = bound.iter().map(|(equality, values, jac)| Constraint {
            equality: *equality,
            values,
            gradients: jac.as_ref().map(|jac| jac as Field),
        });
        let settings = Sequential { constraints: &constraints.collect::<Vec<_>>(), tolerance, max_iterations };
        Ok(summary::sequential(&settings.minimize(problem, start)?))
    })
}

fn evolve(call: &mut Call) -> Result<Value> {
    let (size, guess, default) = (call.grid(1)?.nrows(), call.optional(2, start)?, Evolution::DEFAULT);
    ensure!(
        size > 0 && guess.as_ref().is_none_or(|guess| guess.len() == size),
        "bounds must have a row for each variable"
    );
    let mutation = match call.optional(5, |call, at| call.finite(at))?.as_deref() {
        None => default.mutation,
        Some(&[least, most]) if 0.0 <= least && least <= most && most < 2.0 => (least, most),
        Some(_) => return Err(call.wrong(5, "a pair with 0 <= min <= max < 2")),
    };
    let settings = Evolution {
        max_iterations: call.count_or(3, default.max_iterations)?,
        members_per_variable: call.natural_or(4, default.members_per_variable)?,
        mutation,
        recombination: call.number_or(6, Share, default.recombination)?,
        relative_tolerance: call.number_or(7, NotNegative, default.relative_tolerance)?,
        absolute_tolerance: call.number_or(8, NotNegative, default.absolute_tolerance)?,
        polish: call.flag(9, true)?,
    };
    let (bounds, mut random) = (bounds(call, 1, size)?, call.generator(10)?);
    solve(call, None, bounds, DIFFERENCE_STEP, |problem, _| {
        Ok(summary::evolution(problem, &settings.minimize(problem, guess, &mut random)?))
    })
}

fn grid_search(call: &mut Call) -> Result<Value> {
    let (function, ranges, default) = (call.function(0)?, call.vector(1)?, call.natural_or(2, 20)? as f64);
    let ranges =
        if ranges.get(0).as_scalar().is_some() { vec![ranges.into()] } else { ranges.iter().collect::<Vec<_>>() };
    let axis = |range: &Value| match input::numbers(range)?[..] {
        [low, high] if (high - low).is_finite() => Ok((low, high, default)),
        [low, high, count] if (high - low).is_finite() && Natural.holds(count) => Ok((low, high, count)),
        _ => Err(invalid!("each of the ranges must be (low, high) or (low, high, count)")),
    };
    let axes = ranges.iter().map(axis).collect::<Result<Vec<_>>>()?;
    let points: f64 = axes.iter().map(|(.., count)| count).product();
    ensure!(points <= MAX_GRID_POINTS, "the grid has {points:e} points; the limit is {MAX_GRID_POINTS:e}");
    let finish = match call.arg(3) {
        Value::Nothing => Some(call.context.function("fmin")?),
        _ => call.optional(3, Call::function)?,
    };
    let point = |mut cell: f64| {
        let coordinate = |&(low, high, count): &(f64, f64, f64)| {
            let step = cell % count;
            cell = (cell / count).floor();
            low + (high - low) * step / (count - 1.0).max(1.0)
        };
        reals(axes.iter().map(coordinate).collect())
    };
    let (caller, mut best, mut lowest) = (Caller::new(call), 0.0, f64::INFINITY);
    for cell in (0..points as u64).map(|cell| cell as f64) {
        let value = caller.number(&function, vec![point(cell)])?;
        if value < lowest {
            (best, lowest) = (cell, value);
        }
    }
    let Some(finish) = finish else { return Ok(record(vec![("xopt", point(best)), ("fopt", lowest.into())])) };
    let result = caller.apply(&finish, vec![function.into(), point(best)])?;
    let field = |name| {
        let found = if let Value::Dict(result) = &result { result.field(name) } else { None };
        found.map(|value| (name, value)).ok_or_else(|| invalid!("finish must return a dictionary with xopt and fopt"))
    };
    Ok(record(vec![field("xopt")?, field("fopt")?]))
}
