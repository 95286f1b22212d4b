//! A stream table: a table in memory whose rows have offsets, and whose appends wake its readers.
//!
//! Locks are taken in this order: the writers' turn, the stream's state, then the table or a lane.

mod cache;
mod reading;
mod watchers;
mod writing;

use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};
use tickwell_script_language::Environment;
use tickwell_script_value::published::{Approve, Publisher};
use tickwell_script_value::{Error, Frame, Result, Table, Text, Value, WeakTable, ensure, suggestion};

pub use self::cache::{Age, Cache};
pub(crate) use self::reading::BACKLOG_STEP_ROWS;
use self::watchers::Watcher;
use self::writing::Turns;
use crate::feed::SharedFeed;
use crate::{Feed, Journal};

/// A handle: clones are the same stream.
#[derive(Clone)]
pub struct Stream {
    table: Table,
    shared: Arc<Shared>,
}

pub struct WeakStream(WeakTable);

struct Shared {
    id: u64,
    itself: Weak<Self>,
    turns: Turns,
    state: Mutex<State>,
    /// Rows were added, or the stream has ended.
    grown: Condvar,
    /// A subscriber has moved on or left.
    drained: Condvar,
}

#[derive(Default)]
struct State {
    journal: Option<Arc<dyn Journal>>,
    cache: Cache,
    filter_column: Option<usize>,
    has_stamp: bool,
    watchers: Vec<Watcher>,
    /// By action. They last only as long as the offsets that they refer to.
    saved_offsets: HashMap<Text, u64>,
    is_closed: bool,
    successor: Option<SharedFeed>,
}

impl State {
    fn open_journal(&self) -> Result<Option<Arc<dyn Journal>>> {
        match self.is_closed {
            true => Err(Error::unavailable("this node no longer has the stream table")),
            false => Ok(self.journal.clone()),
        }
    }
}

impl WeakStream {
    pub fn upgrade(&self) -> Option<Stream> {
        Stream::of(&self.0.upgrade()?).ok()
    }
}

impl Stream {
    pub fn of(table: &Table) -> Result<Self> {
        let publisher = table.publish(&|| {
            let (turns, state, grown, drained) = Default::default();
            let id = rand::random();
            Arc::new_cyclic(|itself| Shared { id, itself: itself.clone(), turns, state, grown, drained })
        })?;
        let shared = (Arc::clone(publisher) as Arc<dyn Any + Send + Sync>).downcast();
        Ok(Self { table: table.clone(), shared: shared.map_err(|_| Error::internal("a foreign publisher"))? })
    }

    /// The stream that a value is, if it is one of this node.
    pub(crate) fn in_value(value: &Value) -> Option<Self> {
        if let Value::Table(table) = value { Self::of(table).ok() } else { None }
    }

    /// The stream that this node shares under a name.
    pub fn shared(environment: &Environment, name: &str) -> Result<Self> {
        let Some(value) = environment.shared(name) else {
            let shared = environment.shared_variables();
            let hint = suggestion(name, shared.iter().map(|(name, _)| &**name));
            return Err(Error::not_found(format!("there is no shared stream table '{name}'{hint}")));
        };
        Self::in_value(&value)
            .ok_or_else(|| Error::invalid(format!("'{name}' is not a stream table, but {}", value.type_name())))
    }

    pub fn is_shared_as(&self, environment: &Environment, name: &str) -> bool {
        matches!(environment.shared(name), Some(Value::Table(table)) if table.same(&self.table))
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Tells it from all other streams in any node's memory.
    pub fn id(&self) -> u64 {
        self.shared.id
    }

    pub fn downgrade(&self) -> WeakStream {
        WeakStream(self.table.downgrade())
    }

    pub fn in_memory(&self) -> Range<u64> {
        self.table.published().offsets()
    }

    pub fn journal(&self) -> Option<Arc<dyn Journal>> {
        self.shared.state.lock().journal.clone()
    }

    pub fn cache(&self) -> Cache {
        self.shared.state.lock().cache
    }

    pub fn set_cache(&self, cache: Cache) {
        self.shared.state.lock().cache = cache;
    }

    pub fn filter_column(&self) -> Option<Text> {
        let at = self.shared.state.lock().filter_column?;
        self.table.layout().ok()?.names().get(at).cloned()
    }

    pub fn set_filter_column(&self, name: &str) -> Result<()> {
        let layout = self.table.layout()?;
        let (at, column) = (layout.position(name)?, layout.column(name)?);
        ensure!(column.is_flat(), "the column '{name}' is {}, and cannot be filtered on", column.declared());
        self.shared.state.lock().filter_column = Some(at);
        Ok(())
    }

    /// The column that gets the time of each write.
    pub fn stamp_column(&self) -> Option<Text> {
        let has_stamp = self.shared.state.lock().has_stamp;
        self.table.layout().ok()?.names().last().filter(|_| has_stamp).cloned()
    }

    pub fn set_stamp_column(&self, name: &str) -> Result<()> {
        let _turn = self.shared.turns.take()?;
        let layout = self.table.layout()?;
        let (at, column) = (layout.position(name)?, layout.column(name)?);
        ensure!(at > 0 && at + 1 == layout.names().len(), "'{name}' must be the last column, and not the only one");
        ensure!(column.is_flat() && column.ty().is_temporal(), "'{name}' must be temporal, not {}", column.declared());
        self.table.published().make_last_column_omissible();
        self.shared.state.lock().has_stamp = true;
        Ok(())
    }

    pub fn is_closed(&self) -> bool {
        self.shared.state.lock().is_closed
    }

    /// Gives the stream up, as when another node has taken it over. Its readers go on with `successor`.
    pub fn close(&self, successor: Option<Arc<dyn Feed>>) {
        let (mut state, end) = (self.shared.state.lock(), self.in_memory().end);
        (state.is_closed, state.successor) = (true, successor);
        state.watchers.drain(..).for_each(|watcher| watcher.wake(end..end));
        let journal = state.journal.take();
        drop(state);
        self.wake_readers();
        self.shared.drained.notify_all();
        drop(journal);
    }
}

impl Publisher for Shared {
    fn append(&self, table: &Table, rows: Frame) -> Result<usize> {
        let shared = self.itself.upgrade().ok_or_else(|| Error::internal("a table outlived its stream"))?;
        Stream { table: table.clone(), shared }.write(rows)
    }

    fn settle(&self) -> Result<()> {
        let state = self.state.lock();
        let (journal, successor) = (state.journal.clone(), state.successor.clone());
        drop(state);
        // Its rows are out of date, and must not be taken for the stream's.
        if successor.is_some_and(|successor| successor.publisher().is_some()) {
            return Err(crate::moved());
        }
        journal.map_or(Ok(()), |journal| journal.settle())
    }

    fn alter(&self, change: &mut dyn FnMut(Approve) -> Result<()>) -> Result<()> {
        self.settle()?;
        let _turn = self.turns.take()?;
        let state = self.state.lock();
        let (journal, has_stamp) = (state.open_journal()?, state.has_stamp);
        drop(state);
        change(&|before, after| {
            let (old, all) = (before.names().len(), after.names().len());
            ensure!(!has_stamp || all == old, "no column can be added after a stream table's timestamp column");
            let Some(journal) = &journal else { return Ok(()) };
            let added = after.select(&(old..all).collect::<Vec<_>>())?;
            let is_null = added.columns().iter().all(|column| !column.null_mask().contains(&false));
            let is_added = is_null && after.names().starts_with(before.names());
            ensure!(is_added, "only addColumn can change the columns of a persisted stream table");
            journal.add_columns(&added.slice(0..0))
        })
    }
}
