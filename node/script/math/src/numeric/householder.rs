//! Householder reflections, and the QR factorisation stored in LAPACK's packed layout.

use super::dense::{self, Dense};
use super::{add_scaled, dot, length, position_of_max};
use crate::{Result, check};

/// Finds the reflection `I - tau × v × v'` that clears all of `x` but its first value, and returns `tau`.
/// The first value becomes its image, and the others become the tail of `v`, whose head is 1.
pub fn reflection(x: &mut [f64]) -> f64 {
    let Some((head, tail)) = x.split_first_mut() else { return 0.0 };
    let tail_length = length(tail);
    if tail_length == 0.0 {
        return 0.0;
    }
    let image = -head.hypot(tail_length).copysign(*head);
    tail.iter_mut().for_each(|value| *value /= *head - image);
    let tau = (image - *head) / image;
    *head = image;
    tau
}

pub fn reflect(tail: &[f64], tau: f64, target: &mut [f64]) {
    let along = tau * (target[0] + dot(tail, &target[1..]));
    target[0] -= along;
    add_scaled(&mut target[1..], -along, tail);
}

pub struct Qr {
    /// R on and above the diagonal, the reflections' tails below it.
    pub packed: Dense,
    pub tau: Vec<f64>,
    /// The original position of each column.
    pub order: Vec<usize>,
}

impl Qr {
    pub fn new(mut packed: Dense, pivoting: bool) -> Result<Self> {
        let (rows, columns) = packed.shape();
        let mut order: Vec<usize> = (0..columns).collect();
        let mut tau = Vec::new();
        for step in 0..rows.min(columns) {
            check()?;
            if pivoting {
                let lengths: Vec<f64> = dense::columns(&packed).skip(step).map(|rest| length(&rest[step..])).collect();
                let longest = step + position_of_max(&lengths);
                packed.swap_columns(step, longest);
                order.swap(step, longest);
            }
            let (current, later) = packed.as_mut_slice()[step * rows..].split_at_mut(rows);
            tau.push(reflection(&mut current[step..]));
            for column in later.chunks_exact_mut(rows) {
                reflect(&current[step + 1..], tau[step], &mut column[step..]);
            }
        }
        Ok(Self { packed, tau, order })
    }

    fn reflect_at(&self, step: usize, target: &mut [f64]) {
        reflect(&dense::column(&self.packed, step)[step + 1..], self.tau[step], &mut target[step..]);
    }

    /// Multiplies a vector by the transpose of Q.
    pub fn rotate(&self, target: &mut [f64]) {
        (0..self.tau.len()).for_each(|step| self.reflect_at(step, target));
    }

    /// The first `columns` columns of Q.
    pub fn q(&self, columns: usize) -> Result<Dense> {
        let mut q = dense::build(self.packed.nrows(), columns, &|row, column| f64::from(row == column))?;
        for at in 0..columns {
            check()?;
            (0..self.tau.len().min(at + 1)).rev().for_each(|step| self.reflect_at(step, dense::column_mut(&mut q, at)));
        }
        Ok(q)
    }

    /// The first `rows` rows of R.
    pub fn r(&self, rows: usize) -> Result<Dense> {
        dense::build(rows, self.packed.ncols(), &|row, at| if row <= at { self.packed[(row, at)] } else { 0.0 })
    }
}
