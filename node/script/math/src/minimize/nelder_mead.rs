//! The Nelder-Mead simplex search, which needs no derivatives.

use super::problem::{Minimum, Probe, Problem, Stop};
use crate::numeric::{add_scaled, largest, moved};
use crate::{Result, admit};

pub struct Settings {
    pub x_tolerance: f64,
    pub value_tolerance: f64,
    pub max_iterations: usize,
    pub max_calls: usize,
}

impl Settings {
    /// With neither limit given both are 200 a variable; with one given the other is lifted.
    pub fn limited(variables: usize, iterations: Option<usize>, calls: Option<usize>) -> Self {
        let unset = if iterations.is_none() && calls.is_none() { 200 * variables } else { usize::MAX };
        let (max_iterations, max_calls) = (iterations.unwrap_or(unset), calls.unwrap_or(unset));
        Self { x_tolerance: 1e-4, value_tolerance: 1e-4, max_iterations, max_calls }
    }
}

type Vertex = (Vec<f64>, f64);

pub fn minimize(problem: &Problem, start: Vec<f64>, settings: &Settings) -> Result<Minimum> {
    admit(start.len().saturating_mul(start.len() + 1))?;
    let mut simplex = vec![vertex(problem, start.clone())?];
    for at in 0..start.len() {
        let mut x = start.clone();
        x[at] = if x[at] == 0.0 { 0.00025 } else { 1.05 * x[at] };
        simplex.push(vertex(problem, x)?);
    }
    let mut iterations = 1;
    let stop = loop {
        simplex.sort_by(|a, b| a.1.total_cmp(&b.1));
        let (best, lowest) = &simplex[0];
        let near = |(x, value): &Vertex| {
            largest(&moved(x, -1.0, best)) <= settings.x_tolerance && value - lowest <= settings.value_tolerance
        };
        if problem.calls.get() >= settings.max_calls {
            break Stop::CallLimit;
        } else if iterations >= settings.max_iterations {
            break Stop::IterationLimit;
        } else if simplex.iter().all(near) {
            break Stop::Converged;
        }
        improve(problem, &mut simplex)?;
        iterations += 1;
    };
    let (x, value) = simplex.swap_remove(0);
    Ok(Minimum { at: Probe { x, value, gradient: Vec::new() }, iterations, stop })
}

fn vertex(problem: &Problem, x: Vec<f64>) -> Result<Vertex> {
    let value = problem.value(&x)?;
    Ok((x, value))
}

/// Replaces the worst vertex of a sorted simplex, or else shrinks the simplex towards its best.
fn improve(problem: &Problem, simplex: &mut [Vertex]) -> Result<()> {
    let last = simplex.len() - 1;
    let mut center = vec![0.0; last];
    simplex[..last].iter().for_each(|(x, _)| add_scaled(&mut center, 1.0 / last as f64, x));
    let away = moved(&center, -1.0, &simplex[last].0);
    let along = |distance| vertex(problem, moved(&center, distance, &away));
    let reflected = along(1.0)?;
    let better = if reflected.1 < simplex[0].1 {
        let expanded = along(2.0)?;
        Some(if expanded.1 < reflected.1 { expanded } else { reflected })
    } else if reflected.1 < simplex[last - 1].1 {
        Some(reflected)
    } else if reflected.1 < simplex[last].1 {
        Some(along(0.5)?).filter(|outside| outside.1 <= reflected.1)
    } else {
        Some(along(-0.5)?).filter(|inside| inside.1 < simplex[last].1)
    };
    if let Some(better) = better {
        simplex[last] = better;
        return Ok(());
    }
    for at in 1..=last {
        let best = &simplex[0].0;
        simplex[at] = vertex(problem, moved(best, 0.5, &moved(&simplex[at].0, -1.0, best)))?;
    }
    Ok(())
}
