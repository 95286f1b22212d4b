//! The way of a write: wait for subscribers, stamp, store in the journal, add to memory, purge, wake readers.

use std::sync::{Arc, OnceLock};

use parking_lot::{Condvar, Mutex};
use tickwell_script_value::{Error, Frame, Result, Scalar, Type, Vector, cancel, ensure};

use super::{Cache, Stream};
use crate::{Appended, Journal};

/// One writer at a time changes a stream. Readers never take a turn.
#[derive(Default)]
pub(super) struct Turns {
    queue: Mutex<Queue>,
    freed: Condvar,
}

#[derive(Default)]
struct Queue {
    is_taken: bool,
    /// What the next writer stores together with its own rows. There is at most one for each thread.
    writes: Vec<Arc<Write>>,
}

struct Write {
    rows: Frame,
    added: OnceLock<Result<usize>>,
}

pub(super) struct Turn<'a>(&'a Turns);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.queue.lock().is_taken = false;
        self.0.freed.notify_all();
    }
}

impl Turns {
    pub(super) fn take(&self) -> Result<Turn<'_>> {
        let mut queue = self.queue.lock();
        while queue.is_taken {
            cancel::check()?;
            self.freed.wait_for(&mut queue, cancel::CHECK_PERIOD);
        }
        queue.is_taken = true;
        Ok(Turn(self))
    }

    /// Waits until another writer has stored `write`, or else takes the turn with all writes that wait.
    fn join(&self, write: &Arc<Write>) -> Result<Option<(Turn<'_>, Vec<Arc<Write>>)>> {
        let mut queue = self.queue.lock();
        queue.writes.push(Arc::clone(write));
        while queue.is_taken && write.added.get().is_none() {
            if let Some(at) = queue.writes.iter().position(|queued| Arc::ptr_eq(queued, write)) {
                cancel::check().inspect_err(|_| drop(queue.writes.remove(at)))?;
            }
            self.freed.wait_for(&mut queue, cancel::CHECK_PERIOD);
        }
        if write.added.get().is_some() {
            return Ok(None);
        }
        queue.is_taken = true;
        Ok(Some((Turn(self), std::mem::take(&mut queue.writes))))
    }
}

impl Stream {
    pub(super) fn write(&self, rows: Frame) -> Result<usize> {
        if rows.rows() == 0 {
            return Ok(0);
        }
        self.wait_for_subscribers()?;
        let state = self.shared.state.lock();
        if let Some(successor) = state.successor.clone() {
            drop(state);
            return successor.append(rows);
        }
        let (journal, has_stamp) = (state.open_journal()?, state.has_stamp);
        drop(state);
        let rows = if has_stamp { stamped(rows)? } else { rows };
        match journal {
            Some(journal) if journal.defer(&rows)? => Ok(rows.rows()),
            Some(journal) if !journal.is_write_keyed() => self.store_with_others(rows),
            _ => self.store(&rows),
        }
    }

    /// Adds rows at once: they get no timestamp, and wait for no subscriber. Returns how many the keys allowed.
    pub fn store(&self, rows: &Frame) -> Result<usize> {
        let turn = self.shared.turns.take()?;
        let journal = self.shared.state.lock().open_journal()?;
        let Some(journal) = journal else {
            let (table, before) = (self.table.published(), self.in_memory().end);
            return table.append(rows).inspect(|_| self.publish(&turn, before));
        };
        Ok(self.commit(&turn, Some(&*journal), rows)?.map_or(rows.rows(), |allowed| allowed.len()))
    }

    fn store_with_others(&self, rows: Frame) -> Result<usize> {
        let write = Arc::new(Write { rows, added: OnceLock::new() });
        if let Some((turn, writes)) = self.shared.turns.join(&write)? {
            // The cancelling of one writer must not fail the others.
            let flag = cancel::current().filter(|_| writes.len() == 1);
            let outcome = cancel::scope(flag, || self.commit_all(&turn, &writes));
            let mut start = 0;
            for write in &writes {
                let own = start..start + write.rows.rows();
                let count = |allowed: &Vec<u32>| allowed.iter().filter(|row| own.contains(&(**row as usize))).count();
                let added = outcome.as_ref().map(|allowed| allowed.as_ref().map_or(own.len(), count));
                _ = write.added.set(added.map_err(Error::clone));
                start = own.end;
            }
        }
        write.added.get().cloned().unwrap_or_else(|| Err(Error::internal("a write beside this one hit a fault")))
    }

    fn commit_all(&self, turn: &Turn, writes: &[Arc<Write>]) -> Result<Option<Vec<u32>>> {
        let mut parts = writes.iter().map(|write| self.table.published().conform(&write.rows));
        let Some(mut rows) = parts.next().transpose()? else { return Ok(None) };
        parts.try_for_each(|part| rows.append(&part?))?;
        let journal = self.shared.state.lock().open_journal()?;
        self.commit(turn, journal.as_deref(), &rows)
    }

    /// Returns the positions of the rows that the keys allowed, or `None` for all.
    fn commit(&self, turn: &Turn, journal: Option<&dyn Journal>, rows: &Frame) -> Result<Option<Vec<u32>>> {
        let table = self.table.published();
        let rows = table.conform(rows)?;
        let (mut allowed, mut end, mut new) = (None, 0, rows.clone());
        let mut choose = || {
            journal.map_or(Ok(()), |journal| self.take_in(turn, journal, usize::MAX))?;
            (allowed, end) = (table.allowed(&rows)?, self.in_memory().end);
            allowed.iter().for_each(|allowed| new = rows.take(allowed));
            Ok((end, new.clone()))
        };
        match journal {
            None => choose().and_then(|(end, new)| table.extend(&new).map(|()| self.publish(turn, end)))?,
            Some(journal) => match journal.append(&mut choose)? {
                Appended::Stored => self.add_stored(turn, end, &new),
                Appended::Repeated => self.take_in(turn, journal, usize::MAX)?,
            },
        }
        Ok(allowed)
    }

    /// Rows that the journal has must get their offsets, even if memory cannot hold them.
    fn add_stored(&self, turn: &Turn, first: u64, rows: &Frame) {
        let (table, before) = (self.table.published(), self.in_memory().end);
        if first > before {
            table.forget_before(first);
        }
        if table.extend(rows).is_err() {
            table.forget_before(first + rows.rows() as u64);
        }
        self.publish(turn, before);
    }

    /// Loads the newest of the stored rows that memory lacks.
    fn take_in(&self, turn: &Turn, journal: &dyn Journal, max_rows: usize) -> Result<()> {
        let (span, end) = (journal.span(), self.in_memory().end);
        if span.end > end {
            let max_rows = max_rows.min(self.cache().rows.unwrap_or(usize::MAX));
            let first = span.end.saturating_sub(max_rows as u64).max(span.start).max(end);
            let rows = if first < span.end { journal.read(first..span.end)? } else { self.table.layout()? };
            self.add_stored(turn, first, &self.table.published().conform(&rows)?);
        }
        Ok(())
    }

    /// Takes in the rows that another node has stored.
    pub fn catch_up(&self) -> Result<()> {
        let turn = self.shared.turns.take()?;
        self.journal().map_or(Ok(()), |journal| self.take_in(&turn, &*journal, usize::MAX))
    }

    /// Makes an empty stream durable. It goes on at the journal's end, with up to `preload_rows` in memory.
    pub fn attach(&self, journal: Arc<dyn Journal>, preload_rows: usize) -> Result<()> {
        let turn = self.shared.turns.take()?;
        let state = self.shared.state.lock();
        ensure!(state.open_journal()?.is_none(), "the stream table is persisted already");
        ensure!(self.in_memory().end == 0, "only an empty stream table can be made persistent");
        let is_unread = state.watchers.is_empty() || journal.span().end == 0;
        ensure!(is_unread, "stored rows cannot be loaded into a stream table that has subscribers");
        drop(state);
        self.take_in(&turn, &*journal, preload_rows)?;
        self.shared.state.lock().journal = Some(journal);
        Ok(())
    }

    /// Later rows are only in memory.
    pub fn detach(&self) -> Option<Arc<dyn Journal>> {
        let _turn = cancel::scope(None, || self.shared.turns.take());
        self.shared.state.lock().journal.take()
    }

    /// Tells readers of the rows from `first` on, and frees those that the cache has no room for.
    fn publish(&self, _: &Turn, first: u64) {
        let (table, state) = (self.table.published(), self.shared.state.lock());
        let held = table.offsets();
        if first == held.end {
            return;
        }
        let earlier = first.saturating_sub(held.start);
        let unread = state.watchers.iter().filter_map(|watcher| watcher.position.checked_sub(held.start)).min();
        let read = unread.unwrap_or(earlier).min(earlier);
        // A purge copies the rows that stay, so it waits until subscribers let it take a good part.
        if state.cache != Cache::default() && read >= earlier / 2 {
            let excess = read.min(state.cache.excess(&table.rows(), earlier as usize) as u64);
            if excess > 0 {
                table.forget_before(held.start + excess);
            }
        }
        state.watchers.iter().for_each(|watcher| watcher.wake(first..held.end));
        drop(state);
        self.shared.grown.notify_all();
    }
}

/// With the time now in the last column.
fn stamped(mut rows: Frame) -> Result<Frame> {
    let count = rows.rows();
    if let Some(stamps) = rows.columns_mut().last_mut() {
        ensure!(!stamps.null_mask().contains(&false), "rows must leave out the stream table's timestamp column");
        let now = Scalar::Int(Type::NanoTimestamp, crate::now_ns()).cast(stamps.ty())?;
        *stamps = Vector::filled(&now.into(), count)?;
    }
    Ok(rows)
}
