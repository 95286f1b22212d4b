//! Least squares with each coefficient between bounds, by Stark and Parker's active-set method.

use super::Factors;
use crate::input::{self, Arguments, Domain};
use crate::minimize::problem::Bounds;
use crate::numeric::dense::{self, Dense};
use crate::numeric::least_squares::{LeastSquares, residuals};
use crate::numeric::{dot, position_of_max};
use crate::{Call, Result, Value, check, ensure, output};

pub fn fit(call: &mut Call) -> Result<Value> {
    let Factors { x, y, intercept, .. } = Factors::read(call, call.flag(5, true)?, true)?;
    ensure!(call.count_or(6, 0)? == 0, "mode can only be 0");
    let (size, sides) = (x.ncols(), call.vector(2)?);
    ensure!(sides.len() == 2, "bounds must hold the lower bounds and the upper ones");
    let side = |at| {
        let values = input::numbers(&sides.get(at))?;
        match values.len() {
            1 if sides.get(at).as_scalar().is_some() => Ok(vec![values[0]; size]),
            len if intercept && len + 1 == size => Ok([vec![f64::NAN], values].concat()),
            len => input::require_same_len(len, size, "the bounds and the coefficients").map(|()| values),
        }
    };
    let bounds = Bounds::new(&side(0)?, &side(1)?)?;
    let (max_iterations, tolerance) = (call.natural_or(3, 3 * size)?, call.number_or(4, Domain::Positive, 1e-10)?);

    let mut beta = bounds.clamp(LeastSquares::new(x.clone(), &y)?.beta);
    let mut free: Vec<usize> =
        (0..size).filter(|at| bounds.lower[*at] < beta[*at] && beta[*at] < bounds.upper[*at]).collect();
    let mut last_cost = f64::INFINITY;
    for iteration in 0..=max_iterations {
        settle(&x, &y, &bounds, &mut beta, &mut free)?;
        let misses = residuals(&x, &y, &beta);
        let inwards = |(at, pull): (usize, f64)| {
            let room = if pull > 0.0 { beta[at] < bounds.upper[at] } else { beta[at] > bounds.lower[at] };
            if room && !free.contains(&at) { pull.abs() } else { 0.0 }
        };
        let pulls: Vec<f64> = dense::apply_transposed(&x, &misses).into_iter().enumerate().map(inwards).collect();
        let (strongest, cost) = (position_of_max(&pulls), dot(&misses, &misses));
        if pulls[strongest] < tolerance || last_cost - cost < tolerance * cost || iteration == max_iterations {
            break;
        }
        free.push(strongest);
        last_cost = cost;
    }
    Ok(output::reals(beta))
}

/// Moves the free coefficients towards their best fit. One that meets a bound on the way stays there.
fn settle(x: &Dense, y: &[f64], bounds: &Bounds, beta: &mut [f64], free: &mut Vec<usize>) -> Result<()> {
    while !free.is_empty() {
        check()?;
        let step = LeastSquares::new(dense::pick_columns(x, free)?, &residuals(x, y, beta))?.beta;
        let wall = |at: usize| if step[at] > 0.0 { bounds.upper[free[at]] } else { bounds.lower[free[at]] };
        let reach = (0..free.len()).map(|at| (at, ((wall(at) - beta[free[at]]) / step[at]).abs()));
        let blocked = reach.filter(|(_, share)| *share < 1.0).min_by(|a, b| a.1.total_cmp(&b.1));
        free.iter().zip(&step).for_each(|(at, step)| beta[*at] += step * blocked.map_or(1.0, |(_, share)| share));
        let Some((at, _)) = blocked else { break };
        beta[free[at]] = wall(at);
        free.remove(at);
    }
    Ok(())
}
