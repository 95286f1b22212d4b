//! The two-phase simplex method on a dense tableau. Unlike the interior-point method it ends exactly on a vertex.

use super::model::{Outcome, Program, Row, Solution, leveller};
use crate::numeric::{add_scaled, largest};
use crate::{Result, admit, check};

const TOLERANCE: f64 = 1e-9;
/// After this many pivots without progress, Bland's rule takes over; it is slow but cannot cycle.
const MAX_IDLE_PIVOTS: usize = 50;

/// The columns are each variable's positive part, their negative parts, the slacks, and the right-hand side.
struct Tableau {
    rows: Vec<Vec<f64>>,
    /// The column that each row solves for; `None` for the artificial variable of the first phase.
    basis: Vec<Option<usize>>,
    width: usize,
}

enum End {
    Optimal,
    Unbounded,
    Stalled,
}

/// The program must be linear, and its cones plain inequalities.
pub fn solve(program: &Program) -> Result<Outcome> {
    let size = program.linear.len();
    let mut tableau = Tableau::new(program)?;
    let mut infeasibility = vec![0.0; tableau.width + 1];
    for (row, _) in tableau.rows.iter().zip(&tableau.basis).filter(|(_, column)| column.is_none()) {
        add_scaled(&mut infeasibility, -1.0, row);
    }
    let allowed = TOLERANCE * (1.0 - infeasibility[tableau.width]);
    if let End::Stalled = tableau.descend(&mut infeasibility)? {
        return Ok(Outcome::Stalled);
    }
    if -infeasibility[tableau.width] > allowed {
        return Ok(Outcome::Infeasible);
    }
    tableau.drop_artificials(&mut infeasibility);

    let unit = largest(&program.linear).max(f64::MIN_POSITIVE);
    let mut costs = split(&program.linear, 1.0 / unit, size, tableau.width);
    for (row, column) in tableau.rows.iter().zip(&tableau.basis) {
        let cost = column.map_or(0.0, |column| costs[column]);
        add_scaled(&mut costs, -cost, row);
    }
    Ok(match tableau.descend(&mut costs)? {
        End::Unbounded => Outcome::Unbounded,
        End::Stalled => Outcome::Stalled,
        End::Optimal => {
            let mut x = vec![0.0; size];
            for (row, column) in tableau.rows.iter().zip(&tableau.basis) {
                if let Some(column) = column.filter(|column| *column < 2 * size) {
                    x[column % size] += if column < size { row[tableau.width] } else { -row[tableau.width] };
                }
            }
            Outcome::Solved(Solution { x, multipliers: Vec::new(), rough: false })
        }
    })
}

/// A tableau row for coefficients of free variables.
fn split(coefficients: &[f64], factor: f64, size: usize, width: usize) -> Vec<f64> {
    let mut row = vec![0.0; width + 1];
    add_scaled(&mut row[..size], factor, coefficients);
    add_scaled(&mut row[size..2 * size], -factor, coefficients);
    row
}

impl Tableau {
    fn new(program: &Program) -> Result<Self> {
        let (size, slacks) = (program.linear.len(), program.cones.len());
        let width = 2 * size + slacks;
        admit((slacks + program.equalities.len()).saturating_mul(width + 1))?;
        let (mut rows, mut basis) = (Vec::new(), Vec::new());
        for (at, constraint) in program.cones.iter().flatten().chain(&program.equalities).enumerate() {
            let Row { coefficients, limit } = constraint;
            let sign = if *limit < 0.0 { -1.0 } else { 1.0 };
            let factor = sign * leveller(std::slice::from_ref(constraint));
            let mut row = split(coefficients, factor, size, width);
            row[width] = limit * factor;
            if at < slacks {
                row[2 * size + at] = sign;
            }
            rows.push(row);
            basis.push((at < slacks && sign > 0.0).then_some(2 * size + at));
        }
        Ok(Self { rows, basis, width })
    }

    fn pivot(&mut self, at: usize, column: usize, costs: &mut [f64]) {
        let mut pivot = std::mem::take(&mut self.rows[at]);
        let divisor = pivot[column];
        pivot.iter_mut().for_each(|value| *value /= divisor);
        for row in self.rows.iter_mut().map(Vec::as_mut_slice).chain([costs]) {
            if let Some(&factor) = row.get(column).filter(|factor| **factor != 0.0) {
                add_scaled(row, -factor, &pivot);
            }
        }
        (self.rows[at], self.basis[at]) = (pivot, Some(column));
    }

    fn descend(&mut self, costs: &mut [f64]) -> Result<End> {
        let mut idle = 0;
        for _ in 0..1000 * (self.width + self.rows.len()) {
            check()?;
            let careful = idle > MAX_IDLE_PIVOTS;
            let mut gains = (0..self.width).filter(|column| costs[*column] < -TOLERANCE);
            let entering = if careful { gains.next() } else { gains.min_by(|a, b| costs[*a].total_cmp(&costs[*b])) };
            let Some(column) = entering else { return Ok(End::Optimal) };
            let ratio = |at: usize| self.rows[at][self.width].max(0.0) / self.rows[at][column];
            let tie = |a: usize, b: usize| match careful {
                true => self.basis[a].cmp(&self.basis[b]),
                false => self.rows[b][column].total_cmp(&self.rows[a][column]),
            };
            let blocking = (0..self.rows.len()).filter(|at| self.rows[*at][column] > TOLERANCE);
            let Some(at) = blocking.min_by(|a, b| ratio(*a).total_cmp(&ratio(*b)).then_with(|| tie(*a, *b))) else {
                return Ok(End::Unbounded);
            };
            idle = if ratio(at) > TOLERANCE { 0 } else { idle + 1 };
            self.pivot(at, column, costs);
        }
        Ok(End::Stalled)
    }

    /// Gives each row that still has its artificial variable a real one. A row with none to offer repeats others.
    fn drop_artificials(&mut self, costs: &mut [f64]) {
        for at in 0..self.rows.len() {
            if self.basis[at].is_none() {
                let sizes: Vec<f64> = self.rows[at][..self.width].iter().map(|value| value.abs()).collect();
                let column = crate::numeric::position_of_max(&sizes);
                if sizes[column] > TOLERANCE { self.pivot(at, column, costs) } else { self.rows[at].fill(0.0) }
            }
        }
    }
}
