//! The keys of a batch's rows.

use std::cell::OnceCell;

use tickwell_script_value::Partition;

/// Keys are numbers from 0.
pub struct Keys<'a> {
    pub ids: &'a [u32],
    /// All ids are below it.
    pub count: usize,
    /// Found once for all functions that see these rows.
    by_key: OnceCell<Option<Partition>>,
}

impl<'a> Keys<'a> {
    pub fn new(ids: &'a [u32], count: usize) -> Self {
        Self { ids, count, by_key: OnceCell::new() }
    }

    /// The keys of these rows.
    pub fn of_rows(&self, rows: &[u32]) -> Vec<u32> {
        rows.iter().map(|row| self.ids[*row as usize]).collect()
    }

    /// Calls `visit` with a key and some of its rows, until all rows have been seen, each key's in their order.
    #[inline]
    pub(super) fn for_runs(&self, visit: &mut dyn FnMut(usize, &[u32])) {
        // Sorting pays only if keys have several rows.
        let sorted = || (self.ids.len() >= 4 * self.count).then(|| Partition::of(self.ids, self.count));
        match self.by_key.get_or_init(sorted) {
            Some(runs) => runs.iter().enumerate().for_each(|(key, rows)| visit(key, rows)),
            None => self.ids.iter().zip(0..).for_each(|(key, row)| visit(*key as usize, &[row])),
        }
    }
}
