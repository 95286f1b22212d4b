//! Linear, quadratic and second-order cone programs.

mod cone;
pub mod interior;
pub mod model;
mod simplex;

use model::{Outcome, Program, Row, Solution};

use crate::input::{self, Arguments, Domain, require_same_len};
use crate::minimize::problem::Bounds;
use crate::numeric::dense::{self, Dense};
use crate::numeric::spectral::symmetric_eigen;
use crate::numeric::{largest, scaled};
use crate::output::reals;
use crate::{Call, Library, Result, Value, bail, ensure};

/// Finer than any `eps` that a script may ask for.
const TOLERANCE: f64 = 1e-12;
/// OSQP's users write this for a missing bound.
const UNBOUNDED: f64 = 1e30;

pub fn register(library: &mut Library) {
    library.add("linprog(f, [A], [b], [Aeq], [beq], [lb], [ub], [method='simplex'])", linear);
    library.add("quadprog(H, f, [A], [b], [Aeq], [beq])", |call| {
        let costs = costs(call, 1)?;
        let mut program = Program::new(Some(convex(symmetric(call, 0, costs.len(), false)?)?), costs);
        constrain(call, 2, &mut program)?;
        optimum(&program, interior::solve(&program, TOLERANCE)?, program.linear.len())
    });
    library.add("qclp(r, V, k, [A], [b], [Aeq], [beq], [x0], [c], [eps], [alpha])", risk_limited);
    library.add("scs(f, [P], [A], [b], [Aeq], [beq], [lb], [ub], [x0], [c], [eps], [alpha])", |call| {
        let costs = costs(call, 0)?;
        let mut program =
            Program::new(call.optional(1, |call, at| convex(symmetric(call, at, costs.len(), true)?))?, costs);
        constrain(call, 2, &mut program)?;
        program.bound(&bounds(call, 6, program.linear.len())?)?;
        solve_with_turnover(call, 8, program)
    });
    library.add("osqp(q, [P], [A], [lb], [ub])", two_sided);
    library.add("socp(f, [G], [h], [l], [q], [A], [b])", conic);
}

fn costs(call: &Call, at: usize) -> Result<Vec<f64>> {
    Some(call.finite(at)?).filter(|costs| !costs.is_empty()).ok_or_else(|| call.wrong(at, "one number or more"))
}

/// A square matrix made symmetric: by mirroring its upper triangle, or else by averaging it with its transpose.
fn symmetric(call: &Call, at: usize, size: usize, upper: bool) -> Result<Dense> {
    let matrix = call.square(at)?;
    ensure!(matrix.nrows() == size, "{} must have a row for each of the {size} variables", input::name(call, at));
    dense::build(size, size, &|a, b| {
        if upper { matrix[(a.min(b), a.max(b))] } else { matrix[(a, b)].midpoint(matrix[(b, a)]) }
    })
}

fn is_convex(matrix: &Dense) -> Result<bool> {
    // The slack lets through a singular covariance matrix whose entries were rounded.
    let (mut padded, slack) = (matrix.clone(), 1e-8 * largest(matrix.as_slice()) + f64::MIN_POSITIVE);
    (0..padded.nrows()).for_each(|at| padded[(at, at)] += slack);
    Ok(dense::cholesky(&padded)?.is_some())
}

fn convex(matrix: Dense) -> Result<Dense> {
    ensure!(is_convex(&matrix)?, "the quadratic form must be positive semidefinite");
    Ok(matrix)
}

/// The rows of a matrix of coefficients; a vector is one row.
fn coefficients(call: &Call, at: usize, size: usize) -> Result<Vec<Vec<f64>>> {
    let matrix = call.finite_grid(at)?;
    let rows = if call.arg(at).as_vector().is_some() && matrix.ncols() != size { matrix } else { matrix.transpose() };
    ensure!(rows.nrows() == size, "{} must have a column for each of the {size} variables", input::name(call, at));
    Ok(dense::columns(&rows).map(<[f64]>::to_vec).collect())
}

/// The constraints given by a matrix and, in the next argument, its right-hand sides.
fn rows(call: &Call, at: usize, size: usize) -> Result<Vec<Row>> {
    if !call.given(at) && !call.given(at + 1) {
        return Ok(Vec::new());
    }
    let (rows, limits) = (coefficients(call, at, size)?, call.finite(at + 1)?);
    let [matrix, vector] = [at, at + 1].map(|at| input::name(call, at));
    ensure!(rows.len() == limits.len(), "{vector} must have a value for each of the {} rows of {matrix}", rows.len());
    Ok(rows.into_iter().zip(limits).map(|(coefficients, limit)| Row { coefficients, limit }).collect())
}

/// Adds the arguments `A, b, Aeq, beq`.
fn constrain(call: &Call, at: usize, program: &mut Program) -> Result<()> {
    program.cones.extend(rows(call, at, program.linear.len())?.into_iter().map(|row| vec![row]));
    program.equalities.extend(rows(call, at + 2, program.linear.len())?);
    Ok(())
}

/// The arguments `lb, ub`: each one for all, or one each. A null is no bound.
fn bounds(call: &Call, at: usize, size: usize) -> Result<Bounds> {
    let side = |at| match call.arg(at) {
        Value::Nothing => Ok(vec![f64::NAN; size]),
        Value::Scalar(_) => Ok(call.numbers(at)?.repeat(size)),
        _ => call
            .numbers(at)
            .and_then(|side| require_same_len(side.len(), size, "the bounds and what they bound").map(|()| side)),
    };
    Bounds::new(&side(at)?, &side(at + 1)?)
}

/// The minimum, and the first `size` variables there.
fn optimum(program: &Program, outcome: Outcome, size: usize) -> Result<Value> {
    match outcome {
        Outcome::Solved(Solution { x, .. }) => {
            Ok(Value::tuple([program.objective(&x).into(), reals(x[..size].to_vec())]))
        }
        Outcome::Infeasible => bail!("the problem is infeasible: no point meets all the constraints"),
        Outcome::Unbounded => bail!("the problem is unbounded: the objective has no minimum under the constraints"),
        Outcome::Stalled => {
            bail!("the solver did not converge; the problem may be badly scaled, or only just feasible")
        }
    }
}

fn linear(call: &mut Call) -> Result<Value> {
    let mut program = Program::new(None, costs(call, 0)?);
    constrain(call, 1, &mut program)?;
    program.bound(&bounds(call, 5, program.linear.len())?)?;
    let outcome = match call.choice(7, &["simplex", "interior-point"])? {
        "simplex" => simplex::solve(&program)?,
        _ => interior::solve(&program, TOLERANCE)?,
    };
    optimum(&program, outcome, program.linear.len())
}

/// Reads the arguments `x0, c, eps, alpha`. The last two tune a first-order solver, so here they are only checked.
fn solve_with_turnover(call: &Call, at: usize, mut program: Program) -> Result<Value> {
    let size = program.linear.len();
    call.optional(at + 2, Call::real).and(call.optional(at + 3, Call::real))?;
    if call.given(at) || call.given(at + 1) {
        let center = call.finite(at)?;
        require_same_len(center.len(), size, "x0 and the variables")?;
        program.within_turnover(&center, call.number(at + 1, Domain::NotNegative)?)?;
    }
    optimum(&program, interior::solve(&program, TOLERANCE)?, size)
}

/// `x' × V × x <= k` is a cone once V is split into its square roots.
fn risk_limited(call: &mut Call) -> Result<Value> {
    let mut program = Program::new(None, costs(call, 0)?);
    let (variances, axes) = symmetric_eigen(&convex(symmetric(call, 1, program.linear.len(), false)?)?)?;
    let head = Row { coefficients: Vec::new(), limit: call.number(2, Domain::Positive)?.sqrt() };
    let root =
        |(axis, variance): (&[f64], &f64)| Row { coefficients: scaled(axis, variance.max(0.0).sqrt()), limit: 0.0 };
    program.cones.push([head].into_iter().chain(dense::columns(&axes).zip(&variances).map(root)).collect());
    constrain(call, 3, &mut program)?;
    solve_with_turnover(call, 7, program)
}

fn two_sided(call: &mut Call) -> Result<Value> {
    let costs = costs(call, 0)?;
    let size = costs.len();
    let mut program = Program::new(call.optional(1, |call, at| symmetric(call, at, size, true))?, costs);
    ensure!(call.given(2) || !(call.given(3) || call.given(4)), "lb and ub need A");
    let rows = call.optional(2, |call, at| coefficients(call, at, size))?.unwrap_or_default();
    let Bounds { lower, upper } = bounds(call, 3, rows.len())?;
    for ((coefficients, lower), upper) in rows.into_iter().zip(lower).zip(upper) {
        if lower == upper {
            program.equalities.push(Row { coefficients, limit: upper });
            continue;
        }
        for (sign, limit) in [(-1.0, -lower), (1.0, upper)].into_iter().filter(|(_, limit)| *limit < UNBOUNDED) {
            program.at_most(scaled(&coefficients, sign), limit);
        }
    }
    let failed = |state: &str| Ok(Value::tuple([state.into(), reals(vec![f64::NAN; size])]));
    if !program.quadratic.as_ref().map_or(Ok(true), is_convex)? {
        return failed("problem non convex");
    }
    match interior::solve(&program, TOLERANCE)? {
        Outcome::Solved(Solution { x, rough, .. }) => {
            Ok(Value::tuple([if rough { "solved inaccurate" } else { "solved" }.into(), reals(x)]))
        }
        Outcome::Infeasible => failed("primal infeasible"),
        Outcome::Unbounded => failed("dual infeasible"),
        Outcome::Stalled => failed("unsolved"),
    }
}

fn conic(call: &mut Call) -> Result<Value> {
    let mut program = Program::new(None, costs(call, 0)?);
    let size = program.linear.len();
    let (slacks, plain) = (rows(call, 1, size)?, call.count_or(3, 0)?);
    let sizes = call.optional(4, |call, at| call.finite(at))?.unwrap_or_default();
    let covered = sizes.iter().all(|size| Domain::Natural.holds(*size))
        && plain as f64 + sizes.iter().sum::<f64>() == slacks.len() as f64;
    ensure!(covered, "l and the positive sizes in q must add up to the {} rows of G", slacks.len());
    let mut slacks = slacks.into_iter();
    for size in std::iter::repeat_n(1, plain).chain(sizes.iter().map(|size| *size as usize)) {
        program.cones.push(slacks.by_ref().take(size).collect());
    }
    program.equalities = rows(call, 5, size)?;
    let unknown = vec![f64::NAN; size];
    let (state, code, x) = match interior::solve(&program, TOLERANCE)? {
        Outcome::Solved(Solution { x, rough: false, .. }) => ("Optimal solution found", 0, x),
        Outcome::Solved(Solution { x, .. }) => ("Optimal solution found subject to reduced tolerances", 10, x),
        Outcome::Infeasible => ("Certificate of primal infeasibility found", 1, unknown),
        Outcome::Unbounded => ("Certificate of dual infeasibility found", 2, unknown),
        Outcome::Stalled => ("Numerical problems (unreliable search direction)", -2, unknown),
    };
    let minimum = program.objective(&x);
    Ok(Value::tuple([state.into(), reals(x), minimum.into(), code.into()]))
}
