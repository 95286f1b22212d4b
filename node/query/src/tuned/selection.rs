//! The series that a query reads, and their division into even shares of work.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{SortColumn, SortOptions, lexsort_to_indices, partition, take_arrays};
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;
use tickwell_model::TimeRange;
use tickwell_storage::SeriesSet;

use super::Env;

/// Several morsels a thread even out wrong estimates and busy cores.
pub(super) const MORSELS_PER_THREAD: usize = 4;
/// Starting a series costs about as much as reading this many of its rows.
pub(super) const SEEK_ROWS: usize = 256;

/// Part or all of one series.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    /// Its index in the `SeriesSet`.
    pub(crate) series: usize,
    pub(crate) time: TimeRange,
}

pub(crate) struct Selection {
    pub(crate) set: Arc<SeriesSet>,
    /// Indices in `set`. Any of them may turn out to have no rows.
    pub(crate) series: Vec<usize>,
    pub(crate) time: TimeRange,
}

impl Selection {
    /// An estimate, before row filters.
    pub(crate) fn rows(&self) -> usize {
        self.series.iter().map(|series| self.set.row_estimate(*series)).sum()
    }

    /// What reading `width` columns of the selection costs, in values.
    pub(crate) fn values(&self, width: usize) -> usize {
        (self.rows() + self.series.len() * SEEK_ROWS).saturating_mul(width)
    }

    /// A morsel size that keeps all cores busy, or the whole selection if it is small.
    pub(crate) fn morsel_rows(&self, width: usize, env: &Env) -> usize {
        let rows = self.values(1);
        match env.threads_for(rows.saturating_mul(width)) {
            1 => usize::MAX,
            threads => rows.div_ceil(threads * MORSELS_PER_THREAD),
        }
    }

    /// An estimate of a piece's rows, supposing that its series is spread evenly over time.
    pub(crate) fn rows_in(&self, piece: Piece) -> usize {
        let rows = self.set.row_estimate(piece.series);
        let bounds = if piece.time.covers(self.time) { self.time } else { self.set.time_bounds(piece.series) };
        if piece.time.covers(bounds) {
            return rows;
        }
        (rows as f64 * span(bounds.intersect(piece.time)) as f64 / span(bounds) as f64).ceil() as usize
    }

    /// The times that any of `series` may have.
    pub(crate) fn bounds(&self, series: &[usize]) -> TimeRange {
        let each = series.iter().map(|series| self.set.time_bounds(*series)).filter(|bounds| !bounds.is_empty());
        each.fold(TimeRange::EMPTY, TimeRange::union).intersect(self.time)
    }

    /// Divides the part of `series` within `time` into morsels of about `rows` rows, keeping their order. With `split`,
    /// a longer series is cut by time; rows of one time always stay together.
    pub(crate) fn morsels(&self, series: &[usize], time: TimeRange, rows: usize, split: bool) -> Vec<Vec<Piece>> {
        let pieces = series.iter().flat_map(|&series| {
            let own = self.rows_in(Piece { series, time });
            let parts = if split { own.div_ceil(rows.max(1)).max(1) } else { 1 };
            let times = divide(time.intersect(self.set.time_bounds(series)), parts);
            times.map(move |time| (Piece { series, time }, own / parts + SEEK_ROWS))
        });
        pack(pieces, rows)
    }
}

/// The number of times in a range.
pub(super) fn span(range: TimeRange) -> u128 {
    (i128::from(range.max) - i128::from(range.min) + 1).max(0) as u128
}

/// At most `parts` ranges of equal length, none empty, that make up `range`.
pub(super) fn divide(range: TimeRange, parts: usize) -> impl Iterator<Item = TimeRange> {
    let length = span(range);
    let parts = length.min(parts.max(1) as u128);
    // Most ranges are not cut, and a wide division is slow.
    let offset = move |part| if parts == 1 { length * part } else { length * part / parts };
    let edge = move |part: u128| i128::from(range.min) + offset(part) as i128;
    (0..parts).map(move |part| TimeRange::new(edge(part) as i64, (edge(part + 1) - 1) as i64))
}

/// Packs consecutive items into lists that weigh about `target`.
pub(super) fn pack<T>(items: impl Iterator<Item = (T, usize)>, target: usize) -> Vec<Vec<T>> {
    let (mut packs, mut weight) = (Vec::<Vec<T>>::new(), 0usize);
    for (item, own) in items {
        match packs.last_mut() {
            Some(last) if weight.saturating_add(own / 2) < target => last.push(item),
            _ => {
                packs.push(vec![item]);
                weight = 0;
            }
        }
        weight = weight.saturating_add(own);
    }
    packs
}

/// Series that agree on some expressions over their tags. NULLs agree.
pub(crate) struct Groups {
    /// Each key's value in each group.
    pub(crate) keys: Vec<ArrayRef>,
    /// Indices in the `SeriesSet`, group after group.
    pub(crate) series: Vec<usize>,
    ranges: Vec<Range<usize>>,
}

impl Groups {
    pub(super) fn new(selection: &Selection, keys: Vec<ArrayRef>, order: &[SortOptions]) -> Result<Self> {
        let count = selection.series.len();
        if keys.is_empty() || count <= 1 {
            let ranges = (count > 0).then_some(0..count).into_iter().collect();
            return Ok(Self {
                keys: keys.iter().map(normalize_float_zero).collect(),
                series: selection.series.clone(),
                ranges,
            });
        }
        let keys: Vec<_> = keys.iter().map(normalize_float_zero).collect();
        let column =
            |(index, key): (usize, &ArrayRef)| SortColumn { values: key.clone(), options: order.get(index).copied() };
        let sorted = lexsort_to_indices(&keys.iter().enumerate().map(column).collect::<Vec<_>>(), None)?;
        let keys = take_arrays(&keys, &sorted, None)?;
        let ranges = partition(&keys)?.ranges();
        let mut series: Vec<_> = sorted.values().iter().map(|index| selection.series[*index as usize]).collect();
        // Neighbours in storage share blocks.
        ranges.iter().for_each(|range| series[range.clone()].sort_unstable());
        let firsts = UInt32Array::from_iter_values(ranges.iter().map(|range| range.start as u32));
        Ok(Self { keys: take_arrays(&keys, &firsts, None)?, series, ranges })
    }

    pub(crate) fn len(&self) -> usize {
        self.ranges.len()
    }

    /// A group's series, of which there is at least one.
    pub(crate) fn members(&self, group: usize) -> &[usize] {
        &self.series[self.ranges[group].clone()]
    }
}
