//! One incremental kernel for each statistic, shared by the aggregates and every family of windows.
//!
//! A kernel never subtracts a row that leaves a window. Its states merge instead, and a [`Queue`] keeps the partial
//! states from which any window is one merge away. So a result depends only on the rows inside the window, however
//! large the ones before were. Feeding a `Queue` row by row gives the very bits that `msum` and its kin give.

mod extremes;
mod joint;
mod moments;
mod queue;
mod smoothing;
mod sorted;
mod stored;
mod sums;

use multiversion::multiversion;
use tickwell_script_value::{Element, NULL_REAL, Number};

pub use extremes::{Extreme, Keyed, Pick, Reversible};
pub use joint::{Joint, Paired, Trend};
pub use moments::{Shape, Spread};
pub use queue::Queue;
pub use smoothing::{Decay, Ema, Ewm};
pub use sorted::{Interpolation, Quantile, Sorted};
pub use stored::{Record, Stored};
pub(crate) use stored::{mismatch, save_all, stored};
pub use sums::{Count, Mean, Power, Product, Streak, Sum, Total};

/// Rows are plain numbers, with the language's null sentinels. The default state is that of no rows.
pub trait Statistic: Copy + Send + Sync + 'static {
    type Row: Stored + Copy + Default + Sync;
    type State: Stored + Copy + Default + Sync;
    type Out: Element + Copy + Default;

    /// Whether the order of the rows matters.
    const ORDERED: bool = false;

    fn add(self, state: Self::State, row: Self::Row) -> Self::State;

    fn merge(self, earlier: Self::State, later: Self::State) -> Self::State;

    fn result(self, state: Self::State) -> Self::Out;

    /// As [`Self::add`], for a row that comes before the others.
    #[inline]
    fn prepend(self, row: Self::Row, state: Self::State) -> Self::State {
        if Self::ORDERED { self.merge(self.add(Self::State::default(), row), state) } else { self.add(state, row) }
    }

    /// Adds a block of rows, in whichever order is fastest.
    fn add_all(self, state: Self::State, rows: &[Self::Row]) -> Self::State {
        rows.iter().fold(state, |state, row| self.add(state, *row))
    }
}

/// Independent accumulators, which the compiler keeps in vector registers.
const LANES: usize = 16;

#[multiversion(targets("x86_64+avx2"))]
fn fold_lanes<T: Copy, A: Copy, F: Fn(A, T) -> A>(rows: &[T], start: A, step: F) -> [A; LANES] {
    let (mut lanes, (blocks, rest)) = ([start; LANES], rows.as_chunks::<LANES>());
    for block in blocks {
        for (lane, row) in lanes.iter_mut().zip(block) {
            *lane = step(*lane, *row);
        }
    }
    lanes[0] = rest.iter().fold(lanes[0], |lane, row| step(lane, *row));
    lanes
}

/// The sum of `term` of each value that is not null.
fn sum_of(values: &[f64], term: impl Fn(f64) -> f64) -> f64 {
    fold_lanes(values, 0.0, |sum, x| sum + if x == NULL_REAL { 0.0 } else { term(x) }).iter().sum()
}

#[multiversion(targets("x86_64+avx2"))]
fn count_valid<T: Element>(values: &[T]) -> i64 {
    values.iter().filter(|value| !value.is_null()).count() as i64
}

/// Null unless the statistic is defined, and finite.
#[inline]
fn real_if(defined: bool, value: f64) -> f64 {
    if defined { f64::from_real(value) } else { NULL_REAL }
}

/// Rounding can take a sum of squares just below zero. Unlike `max`, this keeps a NaN.
#[inline]
fn not_negative(value: f64) -> f64 {
    if value < 0.0 { 0.0 } else { value }
}
