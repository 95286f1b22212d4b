//! One pass over rows, which hands a function the state that goes with each.

use std::any::Any;
use std::collections::VecDeque;

use tickwell_script_value::{Call, Function, NO_ROW, Partition, Result, Value, Vector, cancel, ensure, sort};

use super::keys::{KeyRun, Step};
use super::store::{PerKey, Store, Tail, Tails};
use super::{Keys, Run};
use crate::input::{has_number_buffer, positions};
use crate::kernel::Stored;
use crate::over::{Over, Parts};
use crate::window::Window;

#[derive(Clone, Copy)]
pub(crate) enum Walk<'a> {
    /// All rows of one series.
    Whole,
    Live(&'a Pass<'a>),
}

impl<'a> Walk<'a> {
    /// What `step` gives for each row. The state of a series starts as `initial`.
    #[inline]
    pub fn scan<T: Stored, R, O>(
        self,
        mut initial: T,
        rows: impl Iterator<Item = R>,
        mut step: impl FnMut(&mut T, R) -> O,
    ) -> Vec<O> {
        match self {
            Self::Whole => rows.map(|row| step(&mut initial, row)).collect(),
            Self::Live(pass) => pass.scan(initial, rows, step),
        }
    }

    /// As [`Self::scan`] over the rows' positions, for steps that are slow or can fail.
    pub fn try_scan<T: Stored, O>(
        self,
        initial: T,
        len: usize,
        mut step: impl FnMut(&mut T, usize) -> Result<O>,
    ) -> Result<Vec<O>> {
        let (mut results, mut outcome) = (Vec::with_capacity(len), Ok(()));
        self.scan(initial, 0..len, |state, row| {
            if outcome.is_ok() {
                outcome = cancel::check().and_then(|()| step(state, row)).map(|result| results.push(result));
            }
        });
        outcome.map(|()| results)
    }

    /// Calls a user's function. That it fails on made-up rows says nothing.
    pub fn apply(self, call: &mut Call, function: &Function, arguments: Vec<Value>) -> Result<Value> {
        let is_trial = matches!(self, Self::Live(pass) if pass.is_trial());
        call.apply(function, arguments).or_else(|error| if is_trial { Ok(Value::NULL) } else { Err(error) })
    }

    pub fn running(self) -> Over<'a> {
        if let Self::Live(pass) = self { Over::Live(pass, None) } else { Over::Running(Parts::Whole) }
    }

    pub fn moving(self, window: &'a Window) -> Over<'a> {
        if let Self::Live(pass) = self { Over::Live(pass, Some(window)) } else { Over::Moving(window) }
    }

    /// [`sort::ordinals`]. Those of texts and other wide values are ranks, which mean nothing in the next batch.
    pub fn ordinals(self, x: &Vector) -> Result<std::borrow::Cow<'_, [i64]>> {
        ensure!(matches!(self, Self::Whole) || has_number_buffer(x), "it cannot order {} in a stream", x.declared());
        sort::ordinals(x)
    }
}

/// Some rows of a batch.
pub(crate) struct Pass<'a> {
    run: &'a Run,
    keys: &'a Keys<'a>,
    pub(super) columns: &'a [Vector],
    /// Where the rows are in the batch, unless they are all of it.
    places: Option<&'a [u32]>,
    /// Keys whose states start afresh.
    restarted: &'a [u32],
}

/// Computes a column for each result from the rows of a pass.
type Work<'a> = &'a mut dyn FnMut(&Pass) -> Result<Vec<Vector>>;

impl<'a> Pass<'a> {
    pub(super) fn new(run: &'a Run, keys: &'a Keys<'a>, columns: &'a [Vector]) -> Self {
        Self { run, keys, columns, places: None, restarted: &[] }
    }

    pub fn len(&self) -> usize {
        self.keys.ids.len()
    }

    /// Lends the next store, which `new` makes if it is asked for the first time.
    fn with_store<S: Store, O>(&self, new: impl FnOnce() -> S, work: impl FnOnce(&mut S) -> O) -> O {
        let (mut stores, at) = (self.run.stores.borrow_mut(), self.run.next_store.get());
        self.run.next_store.set(at + 1);
        if at == stores.len() {
            stores.push(Box::new(new()));
        }
        stores[at].prepare(self.keys.count, self.restarted);
        work((&mut *stores[at] as &mut dyn Any).downcast_mut().expect("a function asks for its stores in one order"))
    }

    /// See [`Walk::scan`].
    #[inline]
    pub fn scan<T: Stored, R, O>(
        &self,
        initial: T,
        rows: impl Iterator<Item = R>,
        mut step: impl FnMut(&mut T, R) -> O,
    ) -> Vec<O> {
        self.with_store(
            || PerKey::new(initial),
            |store| {
                self.keys.ids.iter().zip(rows).map(|(key, row)| step(&mut store.states[*key as usize], row)).collect()
            },
        )
    }

    /// As [`Self::scan`], with several rows of one key at a time, so that its state can stay in registers.
    /// The keys of a large batch are divided among the cores.
    pub fn scan_runs<T: Stored, R: Copy + Sync, O: Copy + Default + Send>(
        &self,
        initial: T,
        rows: &[R],
        step: Step<T, R, O>,
    ) -> Vec<O> {
        self.with_store(|| PerKey::new(initial), |store| self.keys.map_runs(&mut store.states, rows, step))
    }

    /// The rows that are among the first `count` of their key, in no order.
    pub fn first_rows(&self, count: usize) -> Vec<usize> {
        let mut first = Vec::new();
        let mut note = |seen: &mut usize, rows: &[u32]| {
            if *seen < count {
                first.extend(rows.iter().take(count - *seen).map(|row| *row as usize));
            }
            *seen += rows.len();
        };
        self.with_store(
            || PerKey::new(0),
            |store| self.keys.for_runs(&mut |key, rows| note(&mut store.states[key], rows)),
        );
        first
    }

    /// `f` of the values in each row's window.
    pub fn of_windows(&self, values: &[f64], window: &Window, f: &mut dyn FnMut(&[f64]) -> f64) -> Result<Vec<f64>> {
        Walk::Live(self).try_scan(VecDeque::new(), values.len(), |recent, row| {
            recent.push_back(values[row]);
            recent.drain(..recent.len().saturating_sub(window.size(row)));
            Ok(f(recent.make_contiguous()))
        })
    }

    /// Keeps rows of any type. Each row joins its key's tail, of which `step` then drops what it no longer needs.
    /// The tails' rows are positions in the columns that `step` is given, and that are returned.
    pub fn tails(
        &self,
        columns: &[Vector],
        mut step: impl FnMut(&mut Tail, usize, &[Vector]) -> Result<()>,
    ) -> Result<Vec<Vector>> {
        columns.iter().try_for_each(|column| column.check_len(self.len()))?;
        self.with_store(
            || Tails::new(columns),
            |store| {
                let first = store.take_in(columns)?;
                for (at, key) in self.keys.ids.iter().enumerate() {
                    let tail = &mut store.tails.states[*key as usize];
                    tail.push(first + at as u32);
                    step(tail, at, &store.pool)?;
                }
                Ok(store.pool.clone())
            },
        )
    }

    /// As [`Self::tails`] for one column, key by key as in [`Self::scan_runs`]. `step` is told where the row is in the
    /// pool and in the batch, and adds it to the tail itself. Returns what it gives for each row, and the pool.
    pub(super) fn map_tails(
        &self,
        x: &Vector,
        step: impl Fn(&mut Tail, u32, usize, &Vector) -> u32 + Sync,
    ) -> Result<(Vec<u32>, Vector)> {
        x.check_len(self.len())?;
        let columns = std::slice::from_ref(x);
        self.with_store(
            || Tails::new(columns),
            |store| {
                let (first, pool) = (store.take_in(columns)?, &store.pool[0]);
                let run = |tail: &mut Tail, run: KeyRun<()>, results: &mut [u32]| {
                    for (at, result) in run.places.iter().zip(results) {
                        *result = step(tail, first + at, *at as usize, pool);
                    }
                };
                Ok((self.keys.map_runs(&mut store.tails.states, &vec![(); self.len()], &run), pool.clone()))
            },
        )
    }

    pub(super) fn is_trial(&self) -> bool {
        self.run.is_trial
    }

    /// Runs one of several rounds of `work`, each with stores of its own.
    pub(super) fn repeating<O>(&self, work: impl FnOnce() -> O) -> O {
        let (first, result) = (self.run.next_store.get(), work());
        self.run.period.set(self.run.next_store.get() - first);
        result
    }

    fn place(&self, row: u32) -> u32 {
        self.places.map_or(row, |places| places[row as usize])
    }

    pub(super) fn note_late(&self, timely: &[bool]) {
        let late = timely.iter().zip(0..).filter(|(timely, _)| !**timely).map(|(_, row)| self.place(row));
        self.run.late_rows.borrow_mut().extend(late);
    }

    /// The same rows, with other columns.
    pub(super) fn with_columns<'b>(&'b self, columns: &'b [Vector]) -> Pass<'b> {
        Pass { columns, ..*self }
    }

    /// Runs `work` on these rows alone. The keys of the rows `restarted` start afresh.
    pub(super) fn on_rows<O>(&self, rows: &[u32], restarted: &[u32], work: impl FnOnce(&Pass) -> O) -> O {
        let columns: Vec<_> = self.columns.iter().map(|column| column.take(rows)).collect();
        let places: Vec<_> = rows.iter().map(|row| self.place(*row)).collect();
        let restarted = [self.restarted, &self.keys.of_rows(restarted)].concat();
        let ids = self.keys.of_rows(rows);
        let keys = Keys::new(&ids, self.keys.count);
        work(&Pass { run: self.run, keys: &keys, columns: &columns, places: Some(&places), restarted: &restarted })
    }

    /// Runs `work` on the rows that are `chosen`. The others give null.
    pub(super) fn within(&self, chosen: &[bool], work: Work) -> Result<Vec<Vector>> {
        if !chosen.contains(&false) {
            return work(self);
        }
        let rows: Vec<u32> = positions(chosen).map(|row| row as u32).collect();
        let sources = sources(&rows, self.len());
        Ok(self.on_rows(&rows, &[], work)?.iter().map(|column| column.take(&sources)).collect())
    }

    /// Divides the rows into rounds. A row that `opens` one is in the round after its key's row before.
    pub(super) fn rounds(&self, opens: &dyn Fn(usize) -> bool) -> Partition {
        let mut latest = std::collections::HashMap::new();
        let round = |(row, key): (usize, &u32)| {
            *latest.entry(*key).and_modify(|round| *round += u32::from(opens(row))).or_insert(0)
        };
        let rounds: Vec<u32> = self.keys.ids.iter().enumerate().map(round).collect();
        Partition::of(&rounds, rounds.iter().max().map_or(1, |last| *last as usize + 1))
    }

    /// Returns a function that makes the stores from here on be handed out once more.
    pub(super) fn mark(&self) -> impl Fn() {
        let (next, here) = (&self.run.next_store, self.run.next_store.get());
        move || next.set(here)
    }
}

/// For each of `len` rows, its place among `rows`.
pub(super) fn sources(rows: &[u32], len: usize) -> Vec<u32> {
    let mut sources = vec![NO_ROW; len];
    rows.iter().zip(0..).for_each(|(row, place)| sources[*row as usize] = place);
    sources
}
