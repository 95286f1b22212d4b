//! A primal-dual interior-point method for quadratic programs over second-order cones.
//!
//! It follows Mehrotra's predictor and corrector on the homogeneous embedding, whose iterates tend either to a
//! solution (scaled by `tau`) or to a proof that there is none.

use super::cone::{Cones, Scaling};
use super::model::{Outcome, Program, Row, Solution, leveller};
use crate::numeric::dense::{self, Dense, Lu};
use crate::numeric::{add_scaled, dot, largest, moved, scaled};
use crate::{Result, check};

const MAX_ITERATIONS: usize = 150;
const ROUGH_TOLERANCE: f64 = 1e-6;
const PROOF_TOLERANCE: f64 = 1e-8;
/// Keeps the system solvable when constraints repeat; refinement then takes its effect out again.
const REGULARIZATION: f64 = 1e-10;
const REFINEMENTS: usize = 3;

/// The program as matrices, with rows and objective scaled to about 1. The equalities are the first rows.
struct System {
    quadratic: Dense,
    linear: Vec<f64>,
    rows: Dense,
    limits: Vec<f64>,
    equalities: usize,
    cones: Cones,
    /// Turns each row's multiplier back into the units of the program.
    units: Vec<f64>,
}

#[derive(Clone)]
struct Point {
    x: Vec<f64>,
    /// The multipliers of all rows.
    z: Vec<f64>,
    /// The slacks of the cones' rows.
    s: Vec<f64>,
    tau: f64,
    kappa: f64,
}

struct Residuals {
    dual: Vec<f64>,
    primal: Vec<f64>,
    gap: f64,
    /// `quadratic × x`
    bent: Vec<f64>,
}

pub fn solve(program: &Program, tolerance: f64) -> Result<Outcome> {
    let system = System::new(program)?;
    let (mut point, mut best) = (system.center(), None::<(f64, Point)>);
    for _ in 0..MAX_ITERATIONS {
        check()?;
        let residuals = system.residuals(&point);
        let error = system.error(&point, &residuals);
        if error < best.as_ref().map_or(ROUGH_TOLERANCE, |(least, _)| *least) {
            best = Some((error, point.clone()));
        }
        if error <= tolerance || best.as_ref().is_some_and(|(least, _)| error > 1e3 * least) {
            break;
        }
        if let Some(proof) = system.proof(&point, &residuals) {
            return Ok(proof);
        }
        let Some(next) = system.advance(&point, &residuals)? else { break };
        point = next;
    }
    Ok(best.map_or(Outcome::Stalled, |(error, point)| {
        let multipliers = point.z.iter().zip(&system.units).map(|(z, unit)| z * unit / point.tau).collect();
        Outcome::Solved(Solution {
            x: scaled(&point.x, 1.0 / point.tau),
            multipliers,
            rough: error > tolerance.max(1e-8),
        })
    }))
}

impl System {
    fn new(program: &Program) -> Result<Self> {
        let groups = program.equalities.chunks(1).chain(program.cones.iter().map(Vec::as_slice));
        let rows: Vec<(&Row, f64)> =
            groups.flat_map(|rows| rows.iter().zip(std::iter::repeat(leveller(rows)))).collect();
        let quadratic = program.quadratic.as_ref();
        let most = largest(&program.linear).max(quadratic.map_or(0.0, |matrix| largest(matrix.as_slice())));
        let (cost, size) = (if most > 0.0 { most } else { 1.0 }, program.linear.len());
        let coefficient = |row: usize, at| rows[row].0.coefficients.get(at).map_or(0.0, |value| value * rows[row].1);
        let curvature = |row, at| quadratic.and_then(|matrix| matrix.get((row, at))).map_or(0.0, |value| value / cost);
        Ok(Self {
            quadratic: dense::build(size, size, &curvature)?,
            linear: scaled(&program.linear, 1.0 / cost),
            rows: dense::build(rows.len(), size, &coefficient)?,
            limits: rows.iter().map(|(row, factor)| row.limit * factor).collect(),
            equalities: program.equalities.len(),
            cones: Cones::new(&program.cones.iter().map(Vec::len).collect::<Vec<_>>()),
            units: rows.iter().map(|(_, factor)| factor * cost).collect(),
        })
    }

    fn center(&self) -> Point {
        let mut z = vec![0.0; self.limits.len()];
        self.cones.shift(&mut z[self.equalities..], 1.0);
        Point { x: vec![0.0; self.linear.len()], s: z[self.equalities..].to_vec(), z, tau: 1.0, kappa: 1.0 }
    }

    fn residuals(&self, point: &Point) -> Residuals {
        let bent = dense::apply(&self.quadratic, &point.x);
        let mut dual = moved(&bent, point.tau, &self.linear);
        add_scaled(&mut dual, 1.0, &dense::apply_transposed(&self.rows, &point.z));
        let mut primal = moved(&dense::apply(&self.rows, &point.x), -point.tau, &self.limits);
        add_scaled(&mut primal[self.equalities..], 1.0, &point.s);
        let gap = dot(&self.linear, &point.x) + dot(&self.limits, &point.z) + dot(&bent, &point.x) / point.tau;
        Residuals { dual, primal, gap, bent }
    }

    /// The worst of the relative infeasibilities and the relative duality gap.
    fn error(&self, point: &Point, residuals: &Residuals) -> f64 {
        let objective = dot(&self.linear, &point.x) + dot(&residuals.bent, &point.x) / (2.0 * point.tau);
        largest(&[
            largest(&residuals.primal) / (point.tau + largest(&point.x) + largest(&point.s)),
            largest(&residuals.dual) / (point.tau + largest(&residuals.bent) + largest(&point.z)),
            residuals.gap / (point.tau + objective.abs()),
            dot(&point.s, &point.z[self.equalities..]) / point.tau / (point.tau + objective.abs()),
        ])
    }

    fn proof(&self, point: &Point, residuals: &Residuals) -> Option<Outcome> {
        if point.tau > PROOF_TOLERANCE * point.kappa {
            return None;
        }
        let (shortfall, gain) = (-dot(&self.limits, &point.z), -dot(&self.linear, &point.x));
        if largest(&dense::apply_transposed(&self.rows, &point.z)) < PROOF_TOLERANCE * shortfall {
            return Some(Outcome::Infeasible);
        }
        let drift = largest(&moved(&residuals.primal, point.tau, &self.limits)).max(largest(&residuals.bent));
        (drift < PROOF_TOLERANCE * gain).then_some(Outcome::Unbounded)
    }

    /// One predictor-corrector step, or `None` when rounding allows no more.
    fn advance(&self, point: &Point, residuals: &Residuals) -> Result<Option<Point>> {
        let multipliers = &point.z[self.equalities..];
        let scaling = self.cones.scaling(&point.s, multipliers);
        let Some(newton) = Newton::new(self, &scaling)? else { return Ok(None) };
        let Some(column) = newton.solve(&scaled(&self.linear, -1.0), &self.limits) else { return Ok(None) };
        let direction = |share, slack: &[f64], kappa| newton.direction(point, residuals, &column, share, slack, kappa);
        let Some(affine) = direction(1.0, &point.s, point.kappa * point.tau) else { return Ok(None) };

        let centering = (1.0 - self.room(point, &affine).min(1.0)).powi(3);
        let target =
            centering * (dot(&point.s, multipliers) + point.tau * point.kappa) / (self.cones.count() + 1) as f64;
        let mut miss = self.cones.multiply(&scaling.undo(&affine.s), &scaling.apply(&affine.z[self.equalities..]));
        self.cones.shift(&mut miss, -target);
        let slack = moved(&point.s, 1.0, &scaling.apply(&self.cones.divide(&miss, &scaling.apply(multipliers))));
        let kappa = point.kappa * point.tau + affine.kappa * affine.tau - target;
        let Some(step) = direction(1.0 - centering, &slack, kappa) else { return Ok(None) };

        let distance = (0.99 * self.room(point, &step)).min(1.0);
        Ok((distance > 1e-10).then(|| Point {
            x: moved(&point.x, distance, &step.x),
            z: moved(&point.z, distance, &step.z),
            s: moved(&point.s, distance, &step.s),
            tau: point.tau + distance * step.tau,
            kappa: point.kappa + distance * step.kappa,
        }))
    }

    fn room(&self, point: &Point, step: &Point) -> f64 {
        let own = Cones::new(&[1, 1]).room(&[point.tau, point.kappa], &[step.tau, step.kappa]);
        let multipliers = self.cones.room(&point.z[self.equalities..], &step.z[self.equalities..]);
        own.min(multipliers).min(self.cones.room(&point.s, &step.s))
    }
}

/// The equations `quadratic × x + rows' × z = a` and `rows × x - W² × z = b`, with the cones' rows eliminated.
struct Newton<'a> {
    system: &'a System,
    scaling: &'a Scaling<'a>,
    /// `inverse(W)` times the cones' rows.
    weighted: Dense,
    factors: Lu,
}

type Pair = (Vec<f64>, Vec<f64>);

impl<'a> Newton<'a> {
    fn new(system: &'a System, scaling: &'a Scaling<'a>) -> Result<Option<Self>> {
        let (size, equalities) = (system.linear.len(), system.equalities);
        let columns: Vec<_> = dense::columns(&system.rows).map(|column| scaling.undo(&column[equalities..])).collect();
        let weighted = dense::from_columns(system.limits.len() - equalities, &columns)?;
        let gram = dense::gram(&weighted)?;
        let reduced = dense::build(size + equalities, size + equalities, &|row, column| {
            let diagonal = f64::from(row == column);
            match (row < size, column < size) {
                (true, true) => {
                    let value = system.quadratic[(row, column)] + gram[(row, column)];
                    value + diagonal * (REGULARIZATION + f64::EPSILON * value)
                }
                (false, false) => -diagonal * REGULARIZATION,
                _ => system.rows[(row.max(column) - size, row.min(column))],
            }
        })?;
        if !largest(reduced.as_slice()).is_finite() {
            return Ok(None);
        }
        Ok(Some(Self { system, scaling, weighted, factors: Lu::new(&reduced)? }))
    }

    fn solve_once(&self, a: &[f64], b: &[f64]) -> Option<Pair> {
        let (equalities, cones) = b.split_at(self.system.equalities);
        let cones = self.scaling.undo(cones);
        let top = moved(a, 1.0, &dense::apply_transposed(&self.weighted, &cones));
        let mut x = self.factors.solve([&top, equalities].concat())?;
        let mut z = x.split_off(a.len());
        z.extend(self.scaling.undo(&moved(&dense::apply(&self.weighted, &x), -1.0, &cones)));
        Some((x, z))
    }

    fn solve(&self, a: &[f64], b: &[f64]) -> Option<Pair> {
        let System { quadratic, rows, equalities, .. } = self.system;
        let (mut x, mut z) = self.solve_once(a, b)?;
        for _ in 0..REFINEMENTS {
            let mut a_left = moved(a, -1.0, &dense::apply(quadratic, &x));
            add_scaled(&mut a_left, -1.0, &dense::apply_transposed(rows, &z));
            let mut b_left = moved(b, -1.0, &dense::apply(rows, &x));
            add_scaled(&mut b_left[*equalities..], 1.0, &self.squared(&z));
            let (x_more, z_more) = self.solve_once(&a_left, &b_left)?;
            (x, z) = (moved(&x, 1.0, &x_more), moved(&z, 1.0, &z_more));
        }
        largest(&z).max(largest(&x)).is_finite().then_some((x, z))
    }

    /// `W²` times the cones' part of the multipliers.
    fn squared(&self, z: &[f64]) -> Vec<f64> {
        self.scaling.apply(&self.scaling.apply(&z[self.system.equalities..]))
    }

    /// The step that removes a `share` of the residuals, and the complementarity given by `slack` and `kappa`.
    /// `column` is the solution for one unit of `tau`.
    fn direction(
        &self,
        point: &Point,
        residuals: &Residuals,
        column: &Pair,
        share: f64,
        slack: &[f64],
        kappa: f64,
    ) -> Option<Point> {
        let System { quadratic, linear, limits, equalities, .. } = self.system;
        let mut b = scaled(&residuals.primal, -share);
        add_scaled(&mut b[*equalities..], 1.0, slack);
        let (x, z) = self.solve(&scaled(&residuals.dual, -share), &b)?;
        let gap_change =
            |x: &[f64], z: &[f64]| dot(linear, x) + dot(limits, z) + 2.0 * dot(&residuals.bent, x) / point.tau;
        let curvature = dot(&dense::apply(quadratic, &point.x), &point.x) / point.tau.powi(2);
        let tau = (share * (residuals.gap + point.kappa) - kappa / point.tau + gap_change(&x, &z))
            / (point.kappa / point.tau + curvature - gap_change(&column.0, &column.1));
        let z = moved(&z, tau, &column.1);
        let s = moved(&scaled(slack, -1.0), -1.0, &self.squared(&z));
        let kappa = -(kappa + point.kappa * tau) / point.tau;
        tau.is_finite().then(|| Point { x: moved(&x, tau, &column.0), z, s, tau, kappa })
    }
}
