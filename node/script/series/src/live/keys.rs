//! The keys of a batch's rows.

use std::cell::OnceCell;
use std::ops::Range;

use tickwell_script_value::Partition;

/// With fewer rows than this, waking another core costs more than it saves.
const MIN_PART_ROWS: usize = 4096;

/// Some rows of one key, in their order.
pub(crate) struct KeyRun<'a, R> {
    /// Where they are in the batch.
    pub places: &'a [u32],
    pub rows: &'a [R],
}

pub(crate) type Step<'a, T, R, O> = &'a (dyn Fn(&mut T, KeyRun<R>, &mut [O]) + Sync);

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

    /// A result for each of `rows`. `step` gets a key's state and a run of its rows, and fills their results.
    pub(super) fn map_runs<T: Send, R: Copy + Sync, O: Copy + Default + Send>(
        &self,
        states: &mut [T],
        rows: &[R],
        step: Step<T, R, O>,
    ) -> Vec<O> {
        let mut results = vec![O::default(); rows.len()];
        let Some(runs) = self.by_key() else {
            for (at, (key, result)) in self.ids.iter().zip(results.chunks_mut(1)).enumerate() {
                step(&mut states[*key as usize], KeyRun { places: &[at as u32], rows: &rows[at..=at] }, result);
            }
            return results;
        };
        // In the order of the keys, each core reads and writes one stretch of memory.
        let sorted_rows: Vec<R> = runs.rows.iter().map(|row| rows[*row as usize]).collect();
        let mut sorted = results.clone();
        let (mut states, mut unfilled) = (states, &mut sorted[..]);
        let parts = divide(runs).map(|(keys, places)| {
            let own = states.split_off_mut(..keys.len()).unwrap_or_default();
            let (mut out, rows) = (unfilled.split_off_mut(..places.len()).unwrap_or_default(), &sorted_rows);
            Box::new(move || {
                let mut start = places.start;
                for (state, end) in own.iter_mut().zip(&runs.ends[keys]) {
                    let run = KeyRun { places: &runs.rows[start..*end], rows: &rows[start..*end] };
                    step(state, run, out.split_off_mut(..end - start).unwrap_or_default());
                    start = *end;
                }
            }) as Part
        });
        run_all(parts.collect());
        runs.rows.iter().zip(sorted).for_each(|(row, result)| results[*row as usize] = result);
        results
    }
}

type Part<'a> = Box<dyn FnOnce() + Send + 'a>;

/// For each core that is worth using, its keys and where their rows lie in `runs`.
fn divide(runs: &Partition) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
    let parts = rayon::current_num_threads().min(runs.rows.len() / MIN_PART_ROWS).max(1);
    let edge = move |part: usize| {
        let keys = runs.ends.partition_point(|end| part > 0 && *end <= runs.rows.len() * part / parts);
        (keys, keys.checked_sub(1).map_or(0, |last| runs.ends[last]))
    };
    (0..parts).map(move |part| (edge(part), edge(part + 1))).map(|(from, to)| (from.0..to.0, from.1..to.1))
}

/// This thread does the last part itself.
fn run_all(mut parts: Vec<Part>) {
    let own = parts.pop();
    rayon::in_place_scope(|scope| {
        parts.into_iter().for_each(|part| scope.spawn(|_| part()));
        own.into_iter().for_each(|part| part());
    });
}
