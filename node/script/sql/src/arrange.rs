//! Puts the rows of each group side by side.

use std::ops::Range;

use rayon::prelude::*;
use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{Data, Element, Groups, Partition, Result, Vector, memory, parallel, with_numbers};

use crate::rows::Rows;

/// With more groups than this, writing to each group's place in turn misses the cache as often as a gather does.
const MAX_DEALT_GROUPS: usize = 1 << 14;

pub struct Arrangement {
    /// Where each group's rows are once arranged.
    pub ranges: Vec<Range<usize>>,
    moves: Moves,
}

enum Moves {
    None,
    /// Each row is dealt to its group. For each stretch of rows that one thread takes: how many each group gets.
    Deal {
        ids: Vec<u32>,
        stretch: usize,
        sizes: Vec<Vec<usize>>,
    },
    Gather(Vec<u32>),
}

/// The groups in rising order of their keys. Without a key, all of the `count` rows are one group.
pub fn sorted_groups(keys: &[Vector], count: usize) -> Result<Groups> {
    let groups = groups(keys, count)?;
    if keys.is_empty() || keys.iter().any(|key| !key.is_flat()) {
        return Ok(groups);
    }
    let order = sort::order(&keys.iter().map(|key| Key::new(key.take(&groups.firsts), true)).collect::<Vec<_>>())?;
    Ok(if order.is_sorted() { groups } else { groups.renumbered(&order) })
}

/// As [`sorted_groups`], in the order in which they first appear.
pub fn groups(keys: &[Vector], count: usize) -> Result<Groups> {
    memory::admit(count, 8)?;
    if keys.is_empty() { Ok(Groups { ids: vec![0; count], firsts: vec![0; count.min(1)] }) } else { Groups::of(keys) }
}

/// For each row, the number of the range that it is in. The ranges follow each other from 0.
pub fn owners(ranges: &[Range<usize>]) -> Vec<u32> {
    let mut ids = Vec::with_capacity(ranges.last().map_or(0, |last| last.end));
    ranges.iter().zip(0..).for_each(|(range, id)| ids.resize(range.end, id));
    ids
}

impl Arrangement {
    /// Within a group the rows keep their order, but for what `within` sorts them by.
    pub fn new(groups: Groups, within: &[Key]) -> Result<Self> {
        let (ids, count) = (groups.ids, groups.firsts.len());
        let stretch = ids.len().div_ceil(rayon::current_num_threads()).max(parallel::MIN_PARALLEL_LEN);
        let stretch = if count > MAX_DEALT_GROUPS { stretch.max(ids.len()) } else { stretch };
        let tally = |ids: &[u32]| {
            let mut sizes = vec![0; count];
            ids.iter().for_each(|id| sizes[*id as usize] += 1);
            sizes
        };
        let sizes: Vec<Vec<usize>> = ids.par_chunks(stretch).map(tally).collect();
        let mut end = 0;
        let ranges = (0..count).map(|group| {
            let start = end;
            end += sizes.iter().map(|sizes| sizes[group]).sum::<usize>();
            start..end
        });
        let ranges = ranges.collect();
        let moves = if ids.is_sorted() {
            Moves::None
        } else if count > MAX_DEALT_GROUPS {
            Moves::Gather(Partition::of(&ids, count).rows)
        } else {
            Moves::Deal { ids, stretch, sizes }
        };
        Self { ranges, moves }.sorted(within)
    }

    fn sorted(self, keys: &[Key]) -> Result<Self> {
        let in_order = match keys {
            [Key { values, ascending: true, nulls_first: true }] => sort::ordinals(values)?.is_sorted(),
            _ => keys.is_empty(),
        };
        if in_order {
            return Ok(self);
        }
        let mut all = vec![Key::new(Vector::from_rows(&owners(&self.ranges)), true)];
        all.extend(keys.iter().map(|key| Key { values: self.column(&key.values), ..*key }));
        if let [_, key @ Key { ascending: true, nulls_first: true, .. }] = &all[..] {
            let ordinals = sort::ordinals(&key.values)?;
            if self.ranges.iter().all(|range| ordinals[range.clone()].is_sorted()) {
                return Ok(self);
            }
        }
        let (order, before) = (sort::order(&all)?, self.origins());
        Ok(Self { ranges: self.ranges, moves: Moves::Gather(parallel::map(&order, |at| before[*at as usize])) })
    }

    pub fn count(&self) -> usize {
        self.ranges.last().map_or(0, |last| last.end)
    }

    /// Where each arranged row was.
    pub fn origins(&self) -> Vec<u32> {
        match &self.moves {
            Moves::None => (0..self.count() as u32).collect(),
            Moves::Deal { .. } => self.deal(|row| row as u32),
            Moves::Gather(rows) => rows.clone(),
        }
    }

    /// Where each row went.
    pub fn destinations(&self) -> Vec<u32> {
        let mut destinations = vec![0; self.count()];
        self.origins().into_iter().zip(0..).for_each(|(origin, at)| destinations[origin as usize] = at);
        destinations
    }

    pub fn rows(&self, rows: Rows) -> Result<Rows> {
        if matches!(self.moves, Moves::None) { Ok(rows) } else { rows.map(self.count(), |column| self.column(column)) }
    }

    pub fn column(&self, column: &Vector) -> Vector {
        let data = match &self.moves {
            Moves::None => return column.clone(),
            Moves::Gather(rows) => return column.take(rows),
            Moves::Deal { .. } => with_numbers!(column.data(), values => Element::wrap(self.deal(|row| values[row])),
                Data::Symbol(symbols) => Data::Symbol(symbols.with_codes(self.deal(|row| symbols.codes()[row]))),
                _ => return column.take(&self.origins()),
            ),
        };
        Vector::from_data(column.ty(), data)
    }

    /// Reads the rows in order, which is much faster than picking each group's rows from all over the column.
    fn deal<T: Copy + Default + Send>(&self, value: impl Fn(usize) -> T + Sync) -> Vec<T> {
        let Moves::Deal { ids, stretch, sizes } = &self.moves else { return Vec::new() };
        let mut dealt = vec![T::default(); ids.len()];
        let mut hands: Vec<Vec<std::slice::IterMut<T>>> = sizes.iter().map(|_| Vec::new()).collect();
        let mut rest = dealt.as_mut_slice();
        for group in 0..self.ranges.len() {
            for (hand, sizes) in hands.iter_mut().zip(sizes) {
                hand.push(rest.split_off_mut(..sizes[group]).unwrap_or_default().iter_mut());
            }
        }
        hands.into_par_iter().zip(ids.par_chunks(*stretch)).enumerate().for_each(|(number, (mut hand, ids))| {
            for (id, row) in ids.iter().zip(number * stretch..) {
                if let Some(place) = hand[*id as usize].next() {
                    *place = value(row);
                }
            }
        });
        dealt
    }
}
