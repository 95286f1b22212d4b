//! The functions of series on rows that arrive in batches, with a state for each key.
//!
//! A function is written once, against a [`Walk`]. Over a whole vector, a walk gives it one fresh state. Over a batch,
//! it gives it the state that each row's key was left with. So both give the same values, of the same type.

mod catalog;
mod invocation;
mod keys;
mod nested;
mod pass;
mod picks;
mod scripted;
mod store;

use std::cell::{Cell, RefCell};

use tickwell_script_value::{Context, Declared, Function, Result, Value, Vector, ensure};

pub(crate) use catalog::Catalog;
pub use catalog::is_stateful;
use invocation::Invocation;
pub use invocation::{Argument, driven_argument};
pub(crate) use keys::KeyRun;
pub use keys::Keys;
pub(crate) use pass::{Pass, Walk};
pub(crate) use picks::{picked, position, shifted, windows};
use store::Store;
pub(crate) use store::{Held, Tail};

use crate::kernel::{Record, mismatch};

pub(crate) fn register(catalog: &mut Catalog) {
    nested::register(catalog);
    picks::register(catalog);
    scripted::register(catalog);
}

/// One call of a state function, and what it remembers of each key.
pub struct Series {
    invocation: Invocation,
    /// Of the columns.
    types: Vec<Declared>,
    /// In the order in which the function asks for them, which never depends on the rows' values.
    stores: Vec<Box<dyn Store>>,
    /// A function that drives another on ever more columns repeats its last stores, this many for each.
    period: usize,
    /// How many stores there were at [`Self::checkpoint`].
    checkpoint: Option<usize>,
}

/// What one batch gave.
pub struct Advanced {
    /// One column, unless the function has several results. That of a user's function is a tuple of what it returned.
    pub columns: Vec<Vector>,
    /// The rows that were left out because their time is null, or before an earlier row's of their key.
    pub late_rows: Vec<u32>,
}

/// What the passes over one batch have in common.
struct Run {
    stores: RefCell<Vec<Box<dyn Store>>>,
    next_store: Cell<usize>,
    late_rows: RefCell<Vec<u32>>,
    is_trial: bool,
    /// See [`Series::period`].
    period: Cell<usize>,
}

impl Series {
    /// Checks the arguments by a run on `samples`, two made-up rows of each column. Also returns what that gave.
    pub fn new(
        context: &mut dyn Context,
        function: Function,
        arguments: Vec<Argument>,
        samples: &[Vector],
    ) -> Result<(Self, Vec<Vector>)> {
        let (invocation, types) =
            (Invocation::new(function, arguments, samples)?, samples.iter().map(Vector::declared));
        let mut series = Self { invocation, types: types.collect(), stores: Vec::new(), period: 0, checkpoint: None };
        let trial = series.run(context, &Keys::new(&[0, 0], 1), samples, true)?;
        series.retain(&[]);
        Ok((series, trial.columns))
    }

    pub fn calls_script(&self) -> bool {
        self.invocation.calls_script()
    }

    /// Whether some values can make [`Self::advance`] fail.
    pub fn may_fail(&self) -> bool {
        self.invocation.may_fail() || self.types.iter().any(|declared| declared.ty.is_decimal() || declared.array)
    }

    pub fn advance(&mut self, context: &mut dyn Context, keys: &Keys, columns: &[Vector]) -> Result<Advanced> {
        let conformed = columns.iter().zip(&self.types).map(|(column, declared)| column.conform(*declared));
        self.run(context, keys, &conformed.collect::<Result<Vec<_>>>()?, false)
    }

    fn run(&mut self, context: &mut dyn Context, keys: &Keys, columns: &[Vector], is_trial: bool) -> Result<Advanced> {
        let stores = RefCell::new(std::mem::take(&mut self.stores));
        let (next_store, period) = (Cell::new(0), Cell::new(self.period));
        let run = Run { stores, next_store, late_rows: RefCell::default(), is_trial, period };
        let columns = self.invocation.run(context, &Pass::new(&run, keys, columns));
        (self.stores, self.period) = (run.stores.into_inner(), run.period.get());
        let columns = columns?;
        let fits = !columns.is_empty() && columns.iter().all(|column| column.len() == keys.ids.len());
        ensure!(fits, "{} does not give a value for each row of these arguments", self.invocation.name());
        Ok(Advanced { columns, late_rows: run.late_rows.into_inner() })
    }

    /// Copies the states of these keys, which are all that may advance before [`Self::settle`].
    pub fn checkpoint(&mut self, keys: &[u32]) {
        self.checkpoint = Some(self.stores.len());
        self.stores.iter_mut().for_each(|store| store.checkpoint(keys));
    }

    /// Ends a batch. With `undo`, the states go back to the checkpoint, if there is one.
    pub fn settle(&mut self, undo: bool) {
        if let Some(stores) = self.checkpoint.take().filter(|_| undo) {
            self.stores.truncate(stores);
        }
        self.stores.iter_mut().for_each(|store| store.settle(undo));
    }

    /// Keeps only these keys, which rise, and numbers them anew from 0.
    pub fn retain(&mut self, keys: &[u32]) {
        self.stores.iter_mut().for_each(|store| store.retain(keys));
    }

    /// It takes a look at every key.
    pub fn bytes(&self) -> usize {
        self.stores.iter().map(|store| store.bytes()).sum()
    }

    /// A tuple with a [`Record`] for each store.
    pub fn save(&self) -> Value {
        Value::tuple(self.stores.iter().map(|store| {
            let mut record = Record::default();
            store.save(&mut record);
            record.into_value()
        }))
    }

    pub fn load(&mut self, saved: &Value) -> Result<()> {
        let records = saved.as_tuple().ok_or_else(mismatch)?;
        self.retain(&[]);
        while self.period > 0 && self.stores.len() < records.len() {
            self.stores.push(self.stores[self.stores.len() - self.period].copy());
        }
        if records.len() != self.stores.len() {
            return Err(mismatch());
        }
        self.stores.iter_mut().zip(records).try_for_each(|(store, record)| {
            let mut record = Record::of(record)?;
            store.load(&mut record)?;
            record.finish()
        })
    }
}
