//! The largest and smallest values, and the choice of one row among many.

use std::marker::PhantomData;

use tickwell_script_value::{NULL_INT, Number};

use super::{Statistic, Stored, fold_lanes, stored};

/// The largest value if `MAX`, and otherwise the smallest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extreme<T, const MAX: bool>(PhantomData<T>);

/// Null until there is a value.
#[derive(Clone, Copy, Debug)]
pub struct Best<T>(T);

stored!([T: Stored] Best<T>: 0);

impl<T: Number> Default for Best<T> {
    fn default() -> Self {
        Self(T::NULL)
    }
}

/// Numbers whose order can be turned round while the null stays below them, so that a minimum is a maximum.
pub trait Reversible: Number + Stored {
    fn reversed(self) -> Self;
}

impl Reversible for i32 {
    #[inline]
    fn reversed(self) -> Self {
        self.wrapping_neg()
    }
}

impl Reversible for i64 {
    #[inline]
    fn reversed(self) -> Self {
        self.wrapping_neg()
    }
}

impl Reversible for f64 {
    #[inline]
    fn reversed(self) -> Self {
        if self == Self::NULL { self } else { -self }
    }
}

#[inline]
fn larger<T: Number>(best: T, x: T) -> T {
    if x > best { x } else { best }
}

impl<T: Reversible, const MAX: bool> Extreme<T, MAX> {
    #[inline]
    fn turned(x: T) -> T {
        if MAX { x } else { x.reversed() }
    }
}

impl<T: Reversible, const MAX: bool> Statistic for Extreme<T, MAX> {
    type Row = T;
    type State = Best<T>;
    type Out = T;

    #[inline]
    fn add(self, best: Best<T>, x: T) -> Best<T> {
        Best(larger(best.0, Self::turned(x)))
    }

    #[inline]
    fn merge(self, earlier: Best<T>, later: Best<T>) -> Best<T> {
        Best(larger(earlier.0, later.0))
    }

    #[inline]
    fn result(self, best: Best<T>) -> T {
        Self::turned(best.0)
    }

    fn add_all(self, best: Best<T>, rows: &[T]) -> Best<T> {
        Best(fold_lanes(rows, T::NULL, |best, x| larger(best, Self::turned(x))).into_iter().fold(best.0, larger))
    }
}

/// A row's position, with an integer that is ordered as its value is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Keyed {
    pub key: i64,
    pub row: i32,
}

stored!([] Keyed: key, row);

/// Chooses a row, and gives its position or -1. Only `First` and `Last` choose a null.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pick {
    First,
    Last,
    FirstValid,
    LastValid,
    FirstMax,
    LastMax,
    FirstMin,
    LastMin,
}

impl Pick {
    #[inline]
    fn favours_later(self) -> bool {
        matches!(self, Self::Last | Self::LastValid | Self::LastMax | Self::LastMin)
    }
}

impl Statistic for Pick {
    type Row = Keyed;
    /// The best row's merit: its key in the high bits, then its position, each turned so that more is better.
    type State = u128;
    type Out = i32;

    #[inline]
    fn add(self, best: u128, Keyed { key, row }: Keyed) -> u128 {
        let merit = match self {
            Self::First | Self::Last => 1,
            _ if key == NULL_INT => return best,
            Self::FirstValid | Self::LastValid => 1,
            Self::FirstMax | Self::LastMax => key.abs_diff(NULL_INT),
            Self::FirstMin | Self::LastMin => (-key).abs_diff(NULL_INT),
        };
        best.max(u128::from(merit) << 64 | u128::from(if self.favours_later() { row } else { !row } as u32))
    }

    #[inline]
    fn merge(self, earlier: u128, later: u128) -> u128 {
        earlier.max(later)
    }

    #[inline]
    fn result(self, best: u128) -> i32 {
        match best {
            0 => -1,
            _ if self.favours_later() => best as i32,
            _ => !(best as i32),
        }
    }
}
