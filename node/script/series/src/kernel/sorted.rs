//! A window kept in order, for medians, percentiles and ranks.

use tickwell_script_value::{NULL_REAL, Result};

use super::{Record, Stored, real_if, save_all};

/// Short enough that making room in a block costs about as much as finding the place.
const MAX_BLOCK_LEN: usize = 512;

/// A multiset in which adding, removing, ranking and selecting take logarithmic time. It must hold no NaN.
#[derive(Clone, Debug)]
pub struct Sorted<T> {
    /// There is always one, and no other is empty.
    blocks: Vec<Vec<T>>,
    /// A Fenwick tree of the blocks' lengths.
    lengths: Vec<usize>,
    len: usize,
}

impl<T> Default for Sorted<T> {
    fn default() -> Self {
        Self { blocks: vec![Vec::new()], lengths: vec![0], len: 0 }
    }
}

impl<T: Copy + PartialOrd> Sorted<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The block and the place in it of the first value that is not `before`.
    #[inline]
    fn find(&self, before: impl Fn(&T) -> bool) -> (usize, usize) {
        let closed = &self.blocks[..self.blocks.len() - 1];
        let block = closed.partition_point(|block| block.last().is_some_and(&before));
        (block, self.blocks[block].partition_point(before))
    }

    pub fn add(&mut self, value: T) {
        let (block, at) = self.find(|other| *other < value);
        self.blocks[block].insert(at, value);
        self.resize(block, 1);
        if self.blocks[block].len() > MAX_BLOCK_LEN {
            let upper = self.blocks[block].split_off(MAX_BLOCK_LEN / 2);
            self.blocks.insert(block + 1, upper);
            self.reindex();
        }
    }

    /// Removes one such value, if there is any.
    pub fn remove(&mut self, value: T) {
        let (block, at) = self.find(|other| *other < value);
        if self.blocks[block].get(at) == Some(&value) {
            self.blocks[block].remove(at);
            self.resize(block, -1);
            if self.blocks[block].is_empty() && self.blocks.len() > 1 {
                self.blocks.remove(block);
                self.reindex();
            }
        }
    }

    fn resize(&mut self, mut block: usize, change: isize) {
        self.len = self.len.wrapping_add_signed(change);
        while let Some(length) = self.lengths.get_mut(block) {
            *length = length.wrapping_add_signed(change);
            block |= block + 1;
        }
    }

    fn reindex(&mut self) {
        self.lengths = self.blocks.iter().map(Vec::len).collect();
        for block in 0..self.lengths.len() {
            let length = self.lengths[block];
            if let Some(parent) = self.lengths.get_mut(block | (block + 1)) {
                *parent += length;
            }
        }
    }

    /// How many values are `before`, which holds of the smallest ones.
    pub fn count(&self, before: impl Fn(&T) -> bool) -> usize {
        let (mut block, mut count) = self.find(before);
        while block > 0 {
            count += self.lengths[block - 1];
            block &= block - 1;
        }
        count
    }

    /// The value that has `rank` others before it.
    pub fn get(&self, mut rank: usize) -> Option<T> {
        let mut block = 0;
        for step in (0..=self.lengths.len().ilog2()).rev().map(|bit| 1 << bit) {
            if let Some(length) = self.lengths.get(block + step - 1).filter(|length| **length <= rank) {
                rank -= length;
                block += step;
            }
        }
        self.blocks.get(block)?.get(rank).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.blocks.iter().flatten().copied()
    }
}

impl<T: Stored + Copy + Default + PartialOrd> Stored for Sorted<T> {
    fn save(&self, record: &mut Record) {
        save_all(self.len, self.iter(), record);
    }

    fn load(&mut self, record: &mut Record) -> Result<()> {
        record.read::<Vec<T>>().map(|values| values.into_iter().for_each(|value| self.add(value)))
    }

    fn heap_bytes(&self) -> usize {
        2 * self.len * size_of::<T>() + self.blocks.len() * size_of::<(Vec<T>, usize)>()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interpolation {
    Linear,
    Lower,
    Higher,
    /// The lower of two that are equally near.
    Nearest,
    Midpoint,
}

#[derive(Clone, Copy, Debug)]
pub struct Quantile {
    /// From 0 to 1.
    pub level: f64,
    pub interpolation: Interpolation,
}

impl Quantile {
    pub const MEDIAN: Self = Self { level: 0.5, interpolation: Interpolation::Midpoint };

    /// The rank at or below the quantile of `len` values, and the fraction of the way to the next.
    fn place(self, len: usize) -> (usize, f64) {
        let place = self.level * len.saturating_sub(1) as f64;
        // A level such as 0.29 is not exact in binary, and must not fall just short of the rank that it names.
        let halves = (2.0 * place + 0.5) as usize as f64 / 2.0;
        let place = if (place - halves).abs() <= 4.0 * f64::EPSILON * place { halves } else { place };
        (place as usize, place - place as usize as f64)
    }

    fn between(self, lower: f64, higher: impl FnOnce() -> f64, fraction: f64) -> f64 {
        let value = match self.interpolation {
            _ if fraction == 0.0 => lower,
            Interpolation::Linear => lower + (higher() - lower) * fraction,
            Interpolation::Lower => lower,
            Interpolation::Nearest if fraction <= 0.5 => lower,
            Interpolation::Higher | Interpolation::Nearest => higher(),
            Interpolation::Midpoint => lower.midpoint(higher()),
        };
        real_if(true, value)
    }

    /// Of `len` values, which `get` gives by their rank.
    pub fn of_ranks(self, len: usize, get: impl Fn(usize) -> Option<f64>) -> f64 {
        let (rank, fraction) = self.place(len);
        get(rank).map_or(NULL_REAL, |lower| self.between(lower, || get(rank + 1).unwrap_or(lower), fraction))
    }

    pub fn of_sorted(self, values: &Sorted<f64>) -> f64 {
        self.of_ranks(values.len(), |rank| values.get(rank))
    }

    /// Of values in any order, none null. It reorders them.
    pub fn select(self, values: &mut [f64]) -> f64 {
        self.select_within(values, 0, values.len()).unwrap_or(NULL_REAL)
    }

    /// Of `len` values, given only those whose ranks start at `first`. `None` unless they suffice.
    pub fn select_within(self, values: &mut [f64], first: usize, len: usize) -> Option<f64> {
        let (rank, fraction) = self.place(len);
        let rank = rank.checked_sub(first).filter(|rank| rank + usize::from(fraction > 0.0) < values.len())?;
        let (_, lower, above) = values.select_nth_unstable_by(rank, f64::total_cmp);
        Some(self.between(*lower, || above.iter().copied().fold(f64::INFINITY, f64::min), fraction))
    }
}
