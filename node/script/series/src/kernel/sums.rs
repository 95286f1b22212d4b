//! Counts, sums and products.

use std::marker::PhantomData;

use tickwell_script_value::{Element, NULL_REAL};

use super::{Statistic, Stored, count_valid, fold_lanes, real_if, stored, sum_of};

/// What sums are kept in: `i64` wraps around, `f64` overflows to null, and `i128`, a decimal's digits, sticks at its
/// largest value.
pub trait Total: Element + Stored + Copy + Default + PartialOrd {
    fn plus(self, other: Self) -> Self;

    fn times(self, other: Self) -> Self;

    fn finished(self) -> Self {
        self
    }
}

impl Total for i64 {
    #[inline]
    fn plus(self, other: Self) -> Self {
        self.wrapping_add(other)
    }

    #[inline]
    fn times(self, other: Self) -> Self {
        self.wrapping_mul(other)
    }
}

impl Total for f64 {
    #[inline]
    fn plus(self, other: Self) -> Self {
        self + other
    }

    #[inline]
    fn times(self, other: Self) -> Self {
        self * other
    }

    #[inline]
    fn finished(self) -> Self {
        real_if(true, self)
    }
}

impl Total for i128 {
    #[inline]
    fn plus(self, other: Self) -> Self {
        self.checked_add(other).filter(|_| self.max(other) != Self::MAX).unwrap_or(Self::MAX)
    }

    fn times(self, other: Self) -> Self {
        self.checked_mul(other).unwrap_or(Self::MAX)
    }
}

/// The number of rows that are not null.
#[derive(Clone, Copy, Debug)]
pub struct Count;

impl Statistic for Count {
    type Row = f64;
    type State = i64;
    type Out = i32;

    #[inline]
    fn add(self, count: i64, x: f64) -> i64 {
        count + i64::from(x != NULL_REAL)
    }

    #[inline]
    fn merge(self, earlier: i64, later: i64) -> i64 {
        earlier + later
    }

    #[inline]
    fn result(self, count: i64) -> i32 {
        count as i32
    }

    fn add_all(self, count: i64, rows: &[f64]) -> i64 {
        count + count_valid(rows)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sum<T>(PhantomData<T>);

impl<T: Total> Statistic for Sum<T> {
    type Row = T;
    type State = (i64, T);
    type Out = T;

    #[inline]
    fn add(self, (count, sum): (i64, T), x: T) -> (i64, T) {
        (count + i64::from(!x.is_null()), sum.plus(if x.is_null() { T::default() } else { x }))
    }

    #[inline]
    fn merge(self, earlier: (i64, T), later: (i64, T)) -> (i64, T) {
        (earlier.0 + later.0, earlier.1.plus(later.1))
    }

    #[inline]
    fn result(self, (count, sum): (i64, T)) -> T {
        if count == 0 { T::null() } else { sum.finished() }
    }

    fn add_all(self, state: (i64, T), rows: &[T]) -> (i64, T) {
        let lanes = fold_lanes(rows, T::default(), |sum, x| sum.plus(if x.is_null() { T::default() } else { x }));
        self.merge(state, (count_valid(rows), lanes.into_iter().fold(T::default(), T::plus)))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Mean;

impl Statistic for Mean {
    type Row = f64;
    type State = (i64, f64);
    type Out = f64;

    #[inline]
    fn add(self, state: (i64, f64), x: f64) -> (i64, f64) {
        Sum::default().add(state, x)
    }

    #[inline]
    fn merge(self, earlier: (i64, f64), later: (i64, f64)) -> (i64, f64) {
        Sum::default().merge(earlier, later)
    }

    #[inline]
    fn result(self, (count, sum): (i64, f64)) -> f64 {
        real_if(true, sum / count as f64)
    }

    fn add_all(self, state: (i64, f64), rows: &[f64]) -> (i64, f64) {
        Sum::default().add_all(state, rows)
    }
}

/// Sums of powers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    Squares,
    Cubes,
    Fourths,
    RootMeanSquare,
}

impl Power {
    #[inline]
    fn term(self, x: f64) -> f64 {
        match self {
            Self::Squares | Self::RootMeanSquare => x * x,
            Self::Cubes => x * x * x,
            Self::Fourths => (x * x) * (x * x),
        }
    }
}

impl Statistic for Power {
    type Row = f64;
    type State = (i64, f64);
    type Out = f64;

    #[inline]
    fn add(self, (count, sum): (i64, f64), x: f64) -> (i64, f64) {
        if x == NULL_REAL { (count, sum) } else { (count + 1, sum + self.term(x)) }
    }

    #[inline]
    fn merge(self, earlier: (i64, f64), later: (i64, f64)) -> (i64, f64) {
        Sum::default().merge(earlier, later)
    }

    #[inline]
    fn result(self, (count, sum): (i64, f64)) -> f64 {
        real_if(count > 0, if self == Self::RootMeanSquare { (sum / count as f64).sqrt() } else { sum })
    }

    fn add_all(self, state: (i64, f64), rows: &[f64]) -> (i64, f64) {
        self.merge(state, (count_valid(rows), sum_of(rows, |x| self.term(x))))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Product<T>(PhantomData<T>);

impl<T: Total> Statistic for Product<T> {
    type Row = T;
    type State = Option<T>;
    type Out = T;

    #[inline]
    fn add(self, state: Option<T>, x: T) -> Option<T> {
        self.merge(state, (!x.is_null()).then_some(x))
    }

    #[inline]
    fn merge(self, earlier: Option<T>, later: Option<T>) -> Option<T> {
        match (earlier, later) {
            // A zero outweighs a partial product that has overflowed.
            (Some(a), Some(b)) if a == T::default() || b == T::default() => Some(T::default()),
            (Some(a), Some(b)) => Some(a.times(b)),
            _ => earlier.or(later),
        }
    }

    #[inline]
    fn result(self, state: Option<T>) -> T {
        state.map_or(T::null(), T::finished)
    }
}

/// The sum of a run of positive values: of the run that ends at the last row, or of the largest.
#[derive(Clone, Copy, Debug)]
pub struct Streak<T> {
    largest: bool,
    total: PhantomData<T>,
}

impl<T> Streak<T> {
    pub fn new(largest: bool) -> Self {
        Self { largest, total: PhantomData }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Runs<T> {
    broken: bool,
    first: T,
    last: T,
    largest: T,
}

stored!([T: Stored] Runs<T>: broken, first, last, largest);

impl<T: Total> Statistic for Streak<T> {
    type Row = T;
    type State = Runs<T>;
    type Out = T;

    const ORDERED: bool = true;

    #[inline]
    fn add(self, state: Runs<T>, x: T) -> Runs<T> {
        let positive = x > T::default();
        let x = if positive { x } else { T::default() };
        self.merge(state, Runs { broken: !positive, first: x, last: x, largest: x })
    }

    #[inline]
    fn merge(self, a: Runs<T>, b: Runs<T>) -> Runs<T> {
        let (joined, larger) = (a.last.plus(b.first), |a, b| if a > b { a } else { b });
        Runs {
            broken: a.broken || b.broken,
            first: if a.broken { a.first } else { joined },
            last: if b.broken { b.last } else { joined },
            largest: larger(larger(a.largest, b.largest), joined),
        }
    }

    #[inline]
    fn result(self, state: Runs<T>) -> T {
        if self.largest { state.largest } else { state.last }.finished()
    }
}
