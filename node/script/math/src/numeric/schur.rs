//! The real Schur form, by Francis's double-shift QR steps, with standard 2x2 blocks that can be reordered.

use super::dense::{self, Dense, Lu};
use super::householder::{Qr, reflect, reflection};
use super::{add_scaled, largest};
use crate::{Result, bail, check};

const MAX_STEPS_PER_VALUE: usize = 300;

/// `matrix = z × t × z'`
pub struct Schur {
    pub t: Dense,
    pub z: Dense,
}

impl Schur {
    /// The matrix must be square and finite.
    pub fn new(matrix: &Dense) -> Result<Self> {
        let size = matrix.nrows();
        // A power of two scales without rounding, and keeps the squares below in range.
        let scale = largest(matrix.as_slice()).max(f64::MIN_POSITIVE).log2().floor().exp2();
        let t = dense::build(size, size, &|row, column| matrix[(row, column)] / scale)?;
        let mut schur = Self { t, z: dense::identity(size)? };
        for column in 0..size.saturating_sub(2) {
            check()?;
            schur.clear_below(column, size - column - 1);
        }
        schur.iterate()?;
        schur.t.as_mut_slice().iter_mut().for_each(|value| *value *= scale);
        Ok(schur)
    }

    /// Applies a reflection of the coordinates from `start` on, on both sides.
    fn transform(&mut self, start: usize, tail: &[f64], tau: f64) {
        for at in 0..self.t.ncols() {
            reflect(tail, tau, &mut dense::column_mut(&mut self.t, at)[start..=start + tail.len()]);
        }
        for matrix in [&mut self.t, &mut self.z] {
            let mut along = dense::column(matrix, start).to_vec();
            (start + 1..).zip(tail).for_each(|(at, part)| add_scaled(&mut along, *part, dense::column(matrix, at)));
            for (at, part) in (start..).zip([1.0].iter().chain(tail)) {
                add_scaled(dense::column_mut(matrix, at), -tau * part, &along);
            }
        }
    }

    /// Folds the `count` values under a column's diagonal into the first of them.
    fn clear_below(&mut self, column: usize, count: usize) {
        let mut below = dense::column(&self.t, column)[column + 1..][..count].to_vec();
        let tau = reflection(&mut below);
        self.transform(column + 1, &below[1..], tau);
        dense::column_mut(&mut self.t, column)[column + 2..][..count - 1].fill(0.0);
    }

    fn iterate(&mut self) -> Result<()> {
        let (mut end, mut steps) = (self.t.nrows(), 0);
        while end > 0 {
            check()?;
            let t = &self.t;
            let negligible = |&at: &usize| {
                let beside = t[(at, at)].abs() + t[(at - 1, at - 1)].abs();
                t[(at, at - 1)].abs() <= f64::EPSILON * beside.max(f64::EPSILON)
            };
            let first = (1..end).rev().find(negligible).unwrap_or(0);
            if first > 0 {
                self.t[(first, first - 1)] = 0.0;
            }
            if end - first == 2 {
                self.standardize(first);
            }
            if end - first <= 2 {
                (end, steps) = (first, 0);
                continue;
            }
            steps += 1;
            if steps > MAX_STEPS_PER_VALUE {
                bail!("the Schur decomposition did not converge");
            }
            self.francis_step(first, end - 1, steps % 10 == 0);
        }
        Ok(())
    }

    fn francis_step(&mut self, first: usize, last: usize, stalled: bool) {
        let t = &self.t;
        let [mut a, mut b, mut c, mut d] = self.block(last - 1);
        if stalled {
            // An unrelated shift breaks the cycles that symmetric patterns, such as permutations, fall into.
            c = c.abs() + t[(last - 1, last - 2)].abs();
            (a, b, d) = (d + 0.75 * c, -0.4375 * c, d + 0.75 * c);
        }
        let middle = (a + d) / 2.0;
        let gap = (a - middle) * (d - middle) - b * c;
        let (real, imaginary_squared) =
            if gap >= 0.0 { (middle, gap) } else { (middle + (-gap).sqrt().copysign(d - middle), 0.0) };
        let [a, b, c, d] = self.block(first);
        let mut bulge =
            [(a - real).powi(2) + imaginary_squared + b * c, c * (a + d - 2.0 * real), c * t[(first + 2, first + 1)]];
        let tau = reflection(&mut bulge);
        self.transform(first, &bulge[1..], tau);
        for column in first..last - 1 {
            self.clear_below(column, (last - column).min(3));
        }
    }

    fn block(&self, at: usize) -> [f64; 4] {
        [self.t[(at, at)], self.t[(at, at + 1)], self.t[(at + 1, at)], self.t[(at + 1, at + 1)]]
    }

    fn rotate(&mut self, at: usize, cos: f64, sin: f64) {
        let turn = |matrix: &mut Dense, p: (usize, usize), q: (usize, usize)| {
            (matrix[p], matrix[q]) = (cos * matrix[p] + sin * matrix[q], cos * matrix[q] - sin * matrix[p]);
        };
        (0..self.t.nrows()).for_each(|other| turn(&mut self.t, (at, other), (at + 1, other)));
        for other in 0..self.t.nrows() {
            turn(&mut self.t, (other, at), (other, at + 1));
            turn(&mut self.z, (other, at), (other, at + 1));
        }
    }

    /// Makes a 2x2 block triangular if its eigenvalues are real, and its diagonal equal if they are not.
    fn standardize(&mut self, at: usize) {
        let [a, b, c, d] = self.block(at);
        if a != d && ((a - d) / 2.0).powi(2) + b * c < 0.0 {
            let radius = (b + c).hypot(a - d);
            let cos = (0.5 * (1.0 + (b + c).abs() / radius)).sqrt();
            self.rotate(at, cos, (d - a) / (2.0 * radius * cos) * (b + c).signum());
            self.t[(at, at)] = (a + d) / 2.0;
            self.t[(at + 1, at + 1)] = (a + d) / 2.0;
        }
        let [a, b, c, d] = self.block(at);
        let half = (a - d) / 2.0;
        if c != 0.0 && half * half + b * c >= 0.0 {
            let along = half + (half * half + b * c).sqrt().copysign(half);
            self.rotate(at, along / along.hypot(c), c / along.hypot(c));
            self.t[(at + 1, at)] = 0.0;
        }
    }

    fn size_at(&self, at: usize) -> usize {
        if at + 1 < self.t.nrows() && self.t[(at + 1, at)] != 0.0 { 2 } else { 1 }
    }

    /// Moves the eigenvalues that `wanted(real, imaginary)` accepts to the top left, and counts them.
    pub fn reorder(&mut self, wanted: fn(f64, f64) -> bool) -> Result<usize> {
        let (mut placed, mut next) = (0, 0);
        while next < self.t.nrows() {
            let size = self.size_at(next);
            let imaginary = if size == 2 { (self.t[(next, next + 1)] * self.t[(next + 1, next)]).abs() } else { 0.0 };
            if wanted(self.t[(next, next)], imaginary.sqrt()) {
                let mut at = next;
                while at > placed {
                    check()?;
                    let above = if at >= placed + 2 { self.size_at(at - 2) } else { 1 };
                    at -= above;
                    self.exchange(at, above, size)?;
                }
                placed += size;
            }
            next += size;
        }
        Ok(placed)
    }

    /// Exchanges two neighbouring blocks, by solving `upper × X - X × lower = corner` for the lower one's subspace.
    fn exchange(&mut self, at: usize, upper: usize, lower: usize) -> Result<()> {
        let t = |row: usize, column: usize| self.t[(at + row, at + column)];
        let system = dense::build(upper * lower, upper * lower, &|equation, unknown| {
            let (row, column, from_row, from_column) =
                (equation % upper, equation / upper, unknown % upper, unknown / upper);
            f64::from(column == from_column) * t(row, from_row)
                - f64::from(row == from_row) * t(upper + from_column, upper + column)
        })?;
        let corner = (0..upper * lower).map(|cell| t(cell % upper, upper + cell / upper)).collect();
        let Some(x) = Lu::new(&system)?.solve(corner) else {
            bail!("the eigenvalues are too close to be reordered");
        };
        let basis = |row: usize, column: usize| {
            if row < upper { -x[row + column * upper] } else { f64::from(row - upper == column) }
        };
        let qr = Qr::new(dense::build(upper + lower, lower, &basis)?, false)?;
        for (step, tau) in qr.tau.iter().enumerate() {
            self.transform(at + step, &dense::column(&qr.packed, step)[step + 1..], *tau);
        }
        for column in at..at + lower {
            dense::column_mut(&mut self.t, column)[at + lower..][..upper].fill(0.0);
        }
        for (start, _) in [(at, lower), (at + lower, upper)].into_iter().filter(|(_, size)| *size == 2) {
            self.standardize(start);
        }
        Ok(())
    }
}
