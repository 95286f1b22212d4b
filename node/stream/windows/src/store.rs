//! What the open windows of all keys hold, and the evaluation of those that are due, many at once.
//!
//! Rows are added to numbered slots. A slot has a partial state of each aggregate that has one, and lists its rows only
//! if some other metric needs them. A window is read from slots, which keep nothing about keys or time.

mod fill;
mod held;
mod metrics;
mod partial;

use tickwell_script_language::Interpreter;
use tickwell_script_value::memory::{self, Charge};
use tickwell_script_value::{Error, Frame, Result, Value, Vector};
use tickwell_stream_core::saved::{self, Record};
use tickwell_stream_core::{KeyIndex, Turn};

pub use self::fill::Fill;
use self::held::Held;
pub use self::metrics::{MetricSet, fit_output};
use self::partial::Partial;
use crate::STATE_VERSION;
use crate::input::{Batch, Input};

pub type Slot = u32;
/// It never has rows.
pub const EMPTY: Slot = 0;
/// Due windows are evaluated once they, or the rows that are gathered for them, are this many.
const MAX_GATHERED: usize = 1 << 20;
/// About what a slot costs its key, besides its states.
const SLOT_BYTES: usize = 48;

/// One row of results.
#[derive(Clone, Copy)]
pub struct Due {
    pub key: u32,
    /// The row of the batch that brought it about.
    pub cause: u32,
    pub time: i64,
}

#[derive(Default)]
pub struct Results {
    pub rows: Vec<Due>,
    pub columns: Vec<Vector>,
    /// The first error of a metric, which gave a null instead.
    pub fault: Option<Error>,
}

pub struct Store {
    /// One for each size of window.
    pub sets: Vec<MetricSet>,
    held: Held,
    slots: u32,
    free: Vec<Slot>,
    due: Vec<Due>,
    results: Results,
    charge: Charge,
}

impl Results {
    /// By cause, and then by time.
    fn sort(&mut self) {
        let rank = |row: &Due| (row.cause, row.time);
        if !self.rows.is_sorted_by_key(rank) {
            let mut order: Vec<u32> = (0..self.rows.len() as u32).collect();
            order.sort_by_key(|at| rank(&self.rows[*at as usize]));
            self.rows = order.iter().map(|at| self.rows[*at as usize]).collect();
            self.columns.iter_mut().for_each(|column| *column = column.take(&order));
        }
    }
}

impl Store {
    pub fn new(sets: Vec<MetricSet>, layout: &Frame) -> Self {
        let held = Held::new(layout, sets.iter().flat_map(MetricSet::columns_needed));
        let (free, due, results, charge) = Default::default();
        let mut store = Self { sets, held, slots: 1, free, due, results, charge };
        store.clear(EMPTY);
        store
    }

    fn partials(&mut self) -> impl Iterator<Item = &mut Box<dyn Partial>> {
        self.sets.iter_mut().flat_map(|set| set.partials.iter_mut().flatten())
    }

    fn slot_bytes(&self) -> usize {
        let partials = self.sets.iter().flat_map(|set| set.partials.iter().flatten());
        SLOT_BYTES + partials.map(|partial| partial.state_bytes()).sum::<usize>()
    }

    pub fn bytes(&self) -> usize {
        self.slots as usize * self.slot_bytes() + self.held.list_bytes() + self.held.value_bytes()
    }

    /// Refuses a batch for which there is no room to work.
    pub fn admit(&self, rows: &Frame) -> Result<()> {
        memory::admit(rows.rows(), self.slot_bytes() - SLOT_BYTES / 2)
    }

    /// Makes ready the batch whose rows [`Self::add`] takes. After an error it has been dropped as a whole.
    pub fn load(&mut self, input: &mut Input, rows: &Frame, turn: &mut Turn) -> Result<Batch> {
        let loaded = input.prepare(rows, turn).and_then(|batch| {
            self.sets.iter_mut().try_for_each(|set| set.load(&batch.rows, turn.interpreter))?;
            self.held.load(&batch.rows).map(|()| batch)
        });
        loaded.inspect_err(|_| {
            self.partials().for_each(|partial| partial.unload());
            turn.count_dropped(rows.rows());
        })
    }

    pub fn open(&mut self) -> Result<Slot> {
        if let Some(slot) = self.free.pop() {
            return Ok(slot);
        }
        if self.slots.is_power_of_two() {
            memory::admit(self.slots as usize, self.slot_bytes())?;
        }
        self.clear(self.slots);
        self.slots += 1;
        Ok(self.slots - 1)
    }

    fn clear(&mut self, slot: Slot) {
        self.partials().for_each(|partial| partial.clear(slot));
        self.held.clear(slot);
    }

    pub fn release(&mut self, slot: Slot) {
        if slot != EMPTY {
            self.clear(slot);
            self.free.push(slot);
        }
    }

    #[inline]
    pub fn add(&mut self, slot: Slot, row: usize) {
        self.partials().for_each(|partial| partial.add(slot, row));
        self.held.add(slot, row);
    }

    /// Gives one set its part of the next result. `merged` hold the same rows as `slots`, both in order of time.
    pub fn read(&mut self, set: usize, merged: [Slot; 3], slots: impl ExactSizeIterator<Item = Slot>) {
        let is_empty = slots.len() == 0;
        self.sets[set].read((!is_empty).then_some(merged), slots.map(|slot| self.held.rows(slot)));
    }

    /// Completes a result, of which each set has had its part.
    pub fn push(&mut self, due: Due, keys: &KeyIndex, interpreter: &mut Interpreter) -> Result<()> {
        self.due.push(due);
        let gathered = self.due.len() + self.sets.iter().map(MetricSet::gathered).sum::<usize>();
        if gathered >= MAX_GATHERED { self.evaluate(keys, interpreter) } else { Ok(()) }
    }

    fn evaluate(&mut self, keys: &KeyIndex, interpreter: &mut Interpreter) -> Result<()> {
        if self.due.is_empty() {
            return Ok(());
        }
        let (due, Results { rows, columns, fault }) = (std::mem::take(&mut self.due), &mut self.results);
        let ids: Vec<u32> = due.iter().map(|due| due.key).collect();
        // Every set must give up what it has read, even if one fails.
        let sets = self.sets.iter_mut().map(|set| set.evaluate(&ids, keys, &self.held, fault, interpreter));
        let more = sets.collect::<Vec<_>>().into_iter().collect::<Result<Vec<_>>>()?.concat();
        if rows.is_empty() {
            (*rows, *columns) = (due, more);
            return Ok(());
        }
        let extended = memory::admit(rows.len(), size_of::<Due>())
            .and_then(|()| columns.iter_mut().zip(&more).try_for_each(|(column, more)| column.extend(more)));
        extended.inspect_err(|_| columns.iter_mut().for_each(|column| column.truncate(rows.len())))?;
        rows.extend(due);
        Ok(())
    }

    /// Ends a batch, and gives its results. `key_bytes` is what the engine holds besides.
    pub fn finish(&mut self, keys: &KeyIndex, key_bytes: usize, interpreter: &mut Interpreter) -> Results {
        let evaluated = self.evaluate(keys, interpreter);
        self.partials().for_each(|partial| partial.unload());
        self.held.compact();
        self.charge.set(self.bytes() - self.held.value_bytes() + key_bytes);
        let mut results = std::mem::take(&mut self.results);
        results.fault = evaluated.err().or(results.fault);
        if results.rows.is_empty() {
            results.columns = self.sets.iter().flat_map(MetricSet::no_results).collect();
        }
        results.sort();
        results
    }

    /// `kept[n]` becomes the key `n`.
    pub fn retain_keys(&mut self, kept: &[u32]) {
        self.sets.iter_mut().flat_map(|set| &mut set.fills).for_each(|fill| fill.retain_keys(kept));
    }

    /// The contents of these slots, and what `ffill` remembers.
    pub fn save(&self, slots: &[Slot]) -> Value {
        let partials = self.sets.iter().flat_map(|set| set.partials.iter().flatten());
        let states = ("states", Value::tuple(partials.map(|partial| partial.save(slots))));
        let previous = ("previous", Fill::save_all(self.sets.iter().flat_map(|set| &set.fills)));
        saved::record(STATE_VERSION, [states, previous].into_iter().chain(self.held.save(slots)))
    }

    /// Forgets everything. The `count` saved slots get the numbers from 1.
    pub fn restore(&mut self, state: &Value, count: usize) -> Result<()> {
        let record = Record::open(state, STATE_VERSION)?;
        let states = record.tuple("states", self.partials().count())?;
        self.partials().zip(&states).try_for_each(|(partial, states)| partial.restore(states, count))?;
        Fill::restore_all(self.sets.iter_mut().flat_map(|set| &mut set.fills), &record, "previous")?;
        self.held.restore(&record, count)?;
        (self.slots, self.free) = (count as u32 + 1, Vec::new());
        Ok(())
    }
}
