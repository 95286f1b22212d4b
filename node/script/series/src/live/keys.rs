//! The keys of a batch's rows.

use std::cell::OnceCell;

use tickwell_script_value::Partition;

/// With fewer rows than this, waking another core costs more than it saves.
const MIN_PART_ROWS: usize = 4096;

pub(crate) type Step<'a, T, O> = &'a (dyn Fn(&mut T, &[u32], &mut [O]) + Sync);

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

    fn by_key(&self) -> Option<&Partition> {
        // Sorting pays only if keys have several rows.
        let sorted = || (self.ids.len() >= 4 * self.count).then(|| Partition::of(self.ids, self.count));
        self.by_key.get_or_init(sorted).as_ref()
    }

    /// Calls `visit` with a key and some of its rows, until all rows have been seen, each key's in their order.
    #[inline]
    pub(super) fn for_runs(&self, visit: &mut dyn FnMut(usize, &[u32])) {
        match self.by_key() {
            Some(runs) => runs.iter().enumerate().for_each(|(key, rows)| visit(key, rows)),
            None => self.ids.iter().zip(0..).for_each(|(key, row)| visit(*key as usize, &[row])),
        }
    }

    /// A result for each row. `step` gets a key's state, some of its rows in their order, and a result for each to fill.
    pub(super) fn map_runs<T: Send, O: Copy + Default + Send>(&self, states: &mut [T], step: Step<T, O>) -> Vec<O> {
        let mut results = vec![O::default(); self.ids.len()];
        let Some(runs) = self.by_key() else {
            let rows = self.ids.iter().zip(0..).zip(results.chunks_mut(1));
            rows.for_each(|((key, row), result)| step(&mut states[*key as usize], &[row], result));
            return results;
        };
        // In the order of the keys, so that no two cores write to one cache line.
        let mut sorted = results.clone();
        let parts = rayon::current_num_threads().min(self.ids.len() / MIN_PART_ROWS).max(1);
        let (mut states, mut rest, mut first_key) = (&mut states[..self.count], &mut sorted[..], 0);
        rayon::in_place_scope(|scope| {
            for part in 1..=parts {
                let keys = first_key..runs.ends.partition_point(|end| *end <= self.ids.len() * part / parts);
                let rows = keys.clone().map(|key| runs.range(key).len()).sum();
                let (own, mut out);
                (own, states) = std::mem::take(&mut states).split_at_mut(keys.len());
                (out, rest) = std::mem::take(&mut rest).split_at_mut(rows);
                first_key = keys.end;
                let work = move || {
                    for (state, rows) in own.iter_mut().zip(keys.map(|key| &runs.rows[runs.range(key)])) {
                        step(state, rows, out.split_off_mut(..rows.len()).unwrap_or_default());
                    }
                };
                if part < parts { scope.spawn(|_| work()) } else { work() }
            }
        });
        runs.rows.iter().zip(sorted).for_each(|(row, result)| results[*row as usize] = result);
        results
    }
}
