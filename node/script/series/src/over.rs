//! The sets of rows over which a statistic is taken.

use std::borrow::Cow;
use std::ops::Range;

use tickwell_script_value::{Groups, Partition};

use crate::live::{Pass, Walk};
use crate::window::Window;

/// A division of a vector's rows.
#[derive(Clone, Copy)]
pub(crate) enum Parts<'a> {
    Whole,
    Groups(&'a Groups),
    /// Consecutive runs, by where each ends.
    Segments(&'a [usize]),
    /// The rows of a matrix that has this many.
    Across(usize),
}

#[derive(Clone, Copy)]
pub(crate) enum Over<'a> {
    /// One result for each part.
    Each(Parts<'a>),
    /// For each row, the rows of its part up to it.
    Running(Parts<'a>),
    /// For each row, the window that ends at it.
    Moving(&'a Window),
    /// As `Moving`, or with no window as `Running`, for each key of a stream.
    Live(&'a Pass<'a>, Option<&'a Window>),
}

impl<'a> Over<'a> {
    pub fn is_moving(self) -> bool {
        matches!(self, Self::Moving(_) | Self::Live(_, Some(_)))
    }

    pub fn walk(self) -> Walk<'a> {
        if let Self::Live(pass, _) = self { Walk::Live(pass) } else { Walk::Whole }
    }
}

impl Parts<'_> {
    /// The number of parts.
    pub fn count(self) -> usize {
        match self {
            Self::Whole => 1,
            Self::Groups(groups) => groups.count(),
            Self::Segments(ends) => ends.len(),
            Self::Across(rows) => rows,
        }
    }
}

impl<'a> Parts<'a> {
    /// The order that puts the rows of each part side by side, unless they already are, and where each part then ends.
    pub fn arranged(self, len: usize) -> (Option<Vec<u32>>, Cow<'a, [usize]>) {
        match self {
            Self::Whole => (None, vec![len].into()),
            Self::Segments(ends) => (None, ends.into()),
            Self::Groups(groups) => {
                let Partition { rows, ends } = groups.partition();
                (Some(rows), ends.into())
            }
            Self::Across(rows) => {
                let order = (0..rows).flat_map(|row| (row..len).step_by(rows).map(|at| at as u32)).collect();
                (Some(order), (1..=rows).map(|row| row * (len / rows)).collect())
            }
        }
    }
}

pub(crate) fn range(ends: &[usize], part: usize) -> Range<usize> {
    part.checked_sub(1).map_or(0, |before| ends[before])..ends[part]
}

pub(crate) fn ranges(ends: &[usize]) -> impl ExactSizeIterator<Item = Range<usize>> {
    (0..ends.len()).map(|part| range(ends, part))
}
