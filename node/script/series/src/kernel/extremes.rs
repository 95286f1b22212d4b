//! The largest and smallest values, and the choice of one row among many.

use std::marker::PhantomData;

use tickwell_script_value::{NULL_INT, Number};

use super::{Statistic, fold_lanes};

/// The largest value if `MAX`, and otherwise the smallest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extreme<T, const MAX: bool>(PhantomData<T>);

/// Null until there is a value.
#[derive(Clone, Copy, Debug)]
pub struct Best<T>(T);

impl<T: Number> Default for Best<T> {
    fn default() -> Self {
        Self(T::NULL)
    }
}

impl<T: Number, const MAX: bool> Extreme<T, MAX> {
    /// Has no branch, since on random data none could be predicted.
    #[inline]
    fn better(best: T, x: T) -> T {
        let wins = if MAX { x > best } else { (best == T::NULL) | ((x < best) & (x != T::NULL)) };
        std::hint::select_unpredictable(wins, x, best)
    }
}

impl<T: Number, const MAX: bool> Statistic for Extreme<T, MAX> {
    type Row = T;
    type State = Best<T>;
    type Out = T;

    #[inline]
    fn add(self, best: Best<T>, x: T) -> Best<T> {
        Best(Self::better(best.0, x))
    }

    #[inline]
    fn merge(self, earlier: Best<T>, later: Best<T>) -> Best<T> {
        self.add(earlier, later.0)
    }

    #[inline]
    fn result(self, best: Best<T>) -> T {
        best.0
    }

    fn add_all(self, best: Best<T>, rows: &[T]) -> Best<T> {
        Best(fold_lanes(rows, T::NULL, Self::better).into_iter().fold(best.0, Self::better))
    }
}

/// A row's position, with an integer that is ordered as its value is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Keyed {
    pub key: i64,
    pub row: i32,
}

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
