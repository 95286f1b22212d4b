//! Where the states of all keys are kept.

use std::any::Any;
use std::collections::VecDeque;

use tickwell_script_value::{NO_ROW, Result, Value, Vector};

use crate::kernel::{Record, Stored, mismatch, stored};

/// Rows that no tail holds are dropped once they outnumber this, the keys, and the rows that are held.
const MIN_SWEPT_ROWS: usize = 1024;

/// See [`super::Series`] for the methods.
pub(super) trait Store: Any + Send {
    /// Makes room for all keys, and starts these afresh.
    fn prepare(&mut self, key_count: usize, restarted: &[u32]);
    fn copy(&self) -> Box<dyn Store>;
    fn checkpoint(&mut self, keys: &[u32]);
    fn settle(&mut self, undo: bool);
    fn retain(&mut self, keys: &[u32]);
    fn bytes(&self) -> usize;
    fn save(&self, record: &mut Record);
    fn load(&mut self, record: &mut Record) -> Result<()>;
}

#[derive(Clone)]
pub(super) struct PerKey<T> {
    initial: T,
    /// The keys past its end have had no row here.
    pub states: Vec<T>,
    copies: Vec<(u32, T)>,
}

impl<T: Stored> PerKey<T> {
    pub fn new(initial: T) -> Self {
        Self { initial, states: Vec::new(), copies: Vec::new() }
    }
}

impl<T: Stored> Store for PerKey<T> {
    fn prepare(&mut self, key_count: usize, restarted: &[u32]) {
        if self.states.len() < key_count {
            self.states.resize(key_count, self.initial.clone());
        }
        restarted.iter().for_each(|key| self.states[*key as usize] = self.initial.clone());
    }

    fn copy(&self) -> Box<dyn Store> {
        Box::new(self.clone())
    }

    fn checkpoint(&mut self, keys: &[u32]) {
        let copy = |key: &u32| (*key, self.states.get(*key as usize).unwrap_or(&self.initial).clone());
        self.copies = keys.iter().map(copy).collect();
    }

    fn settle(&mut self, undo: bool) {
        for (key, copy) in std::mem::take(&mut self.copies).into_iter().filter(|_| undo) {
            if let Some(state) = self.states.get_mut(key as usize) {
                *state = copy;
            }
        }
    }

    fn retain(&mut self, keys: &[u32]) {
        let (mut kept, mut key) = (keys.iter().peekable(), 0..);
        self.states.retain(|_| kept.next_if_eq(&&key.next().unwrap_or_default()).is_some());
        self.states.shrink_to_fit();
    }

    fn bytes(&self) -> usize {
        self.states.capacity() * size_of::<T>() + self.states.iter().map(T::heap_bytes).sum::<usize>()
    }

    fn save(&self, record: &mut Record) {
        self.states.len().save(record);
        self.states.iter().for_each(|state| state.save(record));
    }

    fn load(&mut self, record: &mut Record) -> Result<()> {
        self.states.clear();
        for _ in 0..record.read::<usize>()? {
            let mut state = self.initial.clone();
            state.load(record)?;
            self.states.push(state);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Held {
    /// Where it is in the pool.
    pub row: u32,
    /// How many rows its key had before it.
    pub number: usize,
}

/// Some of a key's rows.
#[derive(Clone, Default)]
pub(crate) struct Tail {
    pub seen: usize,
    pub held: VecDeque<Held>,
}

stored!([] Held: row, number);
stored!([] Tail: seen, held);

impl Tail {
    #[inline]
    pub(super) fn push(&mut self, row: u32) {
        self.held.push_back(Held { row, number: self.seen });
        self.seen += 1;
    }

    /// Adds a row to a tail of the last `steps`, and returns the one that is that far before it.
    #[inline]
    pub(super) fn shift(&mut self, row: u32, steps: usize) -> u32 {
        if let (1, Some(last)) = (steps, self.held.front_mut()) {
            self.seen += 1;
            return std::mem::replace(last, Held { row, number: self.seen - 1 }).row;
        }
        self.push(row);
        if self.held.len() > steps { self.held.pop_front().map_or(NO_ROW, |held| held.row) } else { NO_ROW }
    }

    /// The number of the first row in a window of `size` rows.
    #[inline]
    pub fn start(&self, size: usize) -> usize {
        self.seen.saturating_sub(size)
    }

    /// Drops the rows before such a window, if the oldest come first.
    #[inline]
    pub fn trim(&mut self, size: usize) {
        while self.held.front().is_some_and(|held| held.number < self.start(size)) {
            self.held.pop_front();
        }
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = u32> {
        self.held.iter().map(|held| held.row)
    }
}

/// The rows of all keys lie in one pool of columns, so that results of any type are gathered in one pass.
#[derive(Clone)]
pub(super) struct Tails {
    pub tails: PerKey<Tail>,
    pub pool: Vec<Vector>,
    sweep_at: usize,
}

impl Tails {
    pub fn new(columns: &[Vector]) -> Self {
        let pool = columns.iter().map(|column| Vector::empty(column.declared())).collect();
        Self { tails: PerKey::new(Tail::default()), pool, sweep_at: MIN_SWEPT_ROWS }
    }

    /// Adds rows to the pool, and returns where they start.
    pub fn take_in(&mut self, columns: &[Vector]) -> Result<u32> {
        let first = self.pool[0].len();
        let added = self.pool.iter_mut().zip(columns).try_for_each(|(pool, column)| pool.extend(column));
        if added.is_err() {
            self.pool.iter_mut().for_each(|pool| pool.truncate(first));
        }
        added.map(|()| first as u32)
    }

    fn sweep(&mut self) {
        let mut rows = Vec::new();
        for held in self.tails.states.iter_mut().flat_map(|tail| &mut tail.held) {
            rows.push(std::mem::replace(&mut held.row, rows.len() as u32));
        }
        self.pool.iter_mut().for_each(|pool| *pool = pool.take(&rows).with_lean_base());
        self.sweep_at = 2 * rows.len() + self.tails.states.len() + MIN_SWEPT_ROWS;
    }
}

impl Store for Tails {
    fn prepare(&mut self, key_count: usize, restarted: &[u32]) {
        self.tails.prepare(key_count, restarted);
    }

    fn copy(&self) -> Box<dyn Store> {
        Box::new(self.clone())
    }

    fn checkpoint(&mut self, keys: &[u32]) {
        self.tails.checkpoint(keys);
    }

    fn settle(&mut self, undo: bool) {
        self.tails.settle(undo);
        if self.pool[0].len() >= self.sweep_at {
            self.sweep();
        }
    }

    fn retain(&mut self, keys: &[u32]) {
        self.tails.retain(keys);
        self.sweep();
    }

    fn bytes(&self) -> usize {
        self.tails.bytes() + self.pool.iter().map(Vector::bytes).sum::<usize>()
    }

    fn save(&self, record: &mut Record) {
        let mut swept = self.clone();
        swept.sweep();
        swept.tails.save(record);
        swept.pool.into_iter().for_each(|pool| Value::from(pool).save(record));
    }

    fn load(&mut self, record: &mut Record) -> Result<()> {
        self.tails.load(record)?;
        for pool in &mut self.pool {
            *pool = record.read::<Value>()?.to_vector()?.conform(pool.declared())?;
        }
        let len = self.pool.iter().map(Vector::len).min().unwrap_or(0);
        let is_sound = |tail: &Tail| tail.held.iter().all(|held| (held.row as usize) < len && held.number < tail.seen);
        if !self.tails.states.iter().all(is_sound) {
            return Err(mismatch());
        }
        self.sweep();
        Ok(())
    }
}
