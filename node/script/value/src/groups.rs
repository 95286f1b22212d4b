//! Finding the rows that have equal keys.

use std::hash::Hash;
use std::ops::Range;

use hashbrown::HashMap;

use crate::{Data, NO_ROW, Number, Result, Vector, display, ensure, parallel, with_numbers};

/// Keys that span no more than this, or than their count, are looked up in an array rather than hashed.
const MIN_DENSE_SPAN: usize = 1 << 10;

/// Groups are numbered in the order in which they first appear. Nulls form a group.
#[derive(Clone, Debug)]
pub struct Groups {
    /// The group of each row.
    pub ids: Vec<u32>,
    /// The first row of each group.
    pub firsts: Vec<u32>,
}

/// The rows of each group side by side, in their order.
#[derive(Clone, Debug)]
pub struct Partition {
    pub rows: Vec<u32>,
    /// Where each group ends in `rows`.
    pub ends: Vec<usize>,
}

impl Groups {
    /// By one key or more, of equal length.
    pub fn of(keys: &[Vector]) -> Result<Self> {
        ensure!(!keys.is_empty(), "grouping needs a key");
        keys[1..].iter().try_fold(Self::by(&keys[0])?, |groups, key| {
            key.check_len(groups.ids.len())?;
            let inner = Self::by(key)?;
            let pairs = groups.ids.iter().zip(&inner.ids).map(|(a, b)| *a as usize * inner.count() + *b as usize);
            let span = groups.count() * inner.count();
            Ok(if span <= key.len().max(MIN_DENSE_SPAN) { Self::dense(pairs, span) } else { Self::hashed(pairs) })
        })
    }

    pub fn by(key: &Vector) -> Result<Self> {
        Ok(match key.data() {
            Data::Symbol(symbols) if symbols.base().len() <= key.len().max(MIN_DENSE_SPAN) => {
                Self::dense(symbols.codes().iter().map(|code| *code as usize), symbols.base().len())
            }
            Data::Symbol(symbols) => Self::hashed(symbols.codes().iter()),
            Data::F32(values) => Self::hashed(values.iter().map(|value| (value + 0.0).to_bits())),
            Data::F64(values) => Self::hashed(values.iter().map(|value| (value + 0.0).to_bits())),
            Data::Text(values) => Self::hashed(values.iter()),
            Data::Any(_) | Data::Ragged(_) => {
                Self::hashed(key.iter().map(|item| display::whole(&item)).collect::<Result<Vec<_>>>()?.into_iter())
            }
            data => with_numbers!(data, values => Self::by_integers(values), _ => Self::hashed(key.scalars())),
        })
    }

    fn by_integers<N: Number>(values: &[N]) -> Self {
        let bounds = |(low, high): (i64, i64), value: &N| {
            (if value.is_null() { low } else { low.min(value.to_int()) }, high.max(value.to_int()))
        };
        let (low, high) = values.iter().fold((i64::MAX, i64::MIN), bounds);
        match high.checked_sub(low).filter(|span| (0..values.len().max(MIN_DENSE_SPAN) as i64).contains(span)) {
            Some(span) => {
                let slot = |value: &N| if value.is_null() { 0 } else { (value.to_int() - low) as usize + 1 };
                Self::dense(values.iter().map(slot), span as usize + 2)
            }
            None => Self::hashed(values.iter().map(|value| value.to_int())),
        }
    }

    fn dense(slots: impl Iterator<Item = usize>, span: usize) -> Self {
        let (mut numbers, mut firsts) = (vec![NO_ROW; span], Vec::new());
        let ids = slots.enumerate().map(|(row, slot)| {
            if numbers[slot] == NO_ROW {
                numbers[slot] = firsts.len() as u32;
                firsts.push(row as u32);
            }
            numbers[slot]
        });
        Self { ids: ids.collect(), firsts }
    }

    fn hashed<K: Hash + Eq + Clone>(keys: impl Iterator<Item = K>) -> Self {
        let (mut numbers, mut firsts, mut last) = (HashMap::new(), Vec::new(), None);
        let ids = keys.enumerate().map(|(row, key)| match &last {
            // Time buckets and sorted keys come in runs.
            Some((same, id)) if *same == key => *id,
            _ => {
                let id = *numbers.entry(key.clone()).or_insert_with(|| {
                    firsts.push(row as u32);
                    firsts.len() as u32 - 1
                });
                last = Some((key, id));
                id
            }
        });
        Self { ids: ids.collect(), firsts }
    }

    pub fn count(&self) -> usize {
        self.firsts.len()
    }

    pub fn sizes(&self) -> Vec<usize> {
        let mut sizes = vec![0; self.count()];
        self.ids.iter().for_each(|id| sizes[*id as usize] += 1);
        sizes
    }

    /// The same groups, numbered so that `order[n]` becomes group `n`.
    pub fn renumbered(mut self, order: &[u32]) -> Self {
        let mut numbers = vec![0; order.len()];
        order.iter().enumerate().for_each(|(number, old)| numbers[*old as usize] = number as u32);
        parallel::update(&mut self.ids, &|_, ids| ids.iter_mut().for_each(|id| *id = numbers[*id as usize]));
        Self { ids: self.ids, firsts: order.iter().map(|old| self.firsts[*old as usize]).collect() }
    }

    pub fn partition(&self) -> Partition {
        Partition::of(&self.ids, self.count())
    }
}

impl Partition {
    /// A counting sort of the rows by `ids`, which are below `count`.
    pub fn of(ids: &[u32], count: usize) -> Self {
        let mut next = vec![0; count];
        ids.iter().for_each(|id| next[*id as usize] += 1);
        next.iter_mut().fold(0, |start, size| start + std::mem::replace(size, start));
        let mut rows = vec![0; ids.len()];
        for (row, id) in ids.iter().enumerate() {
            rows[next[*id as usize]] = row as u32;
            next[*id as usize] += 1;
        }
        Self { rows, ends: next }
    }

    /// Where a group lies in `rows`.
    pub fn range(&self, group: usize) -> Range<usize> {
        group.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[group]
    }

    /// The rows of each group.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u32]> {
        (0..self.ends.len()).map(|group| &self.rows[self.range(group)])
    }
}
