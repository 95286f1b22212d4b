//! A stream of this node as a [`Feed`].

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tickwell_script_language::Environment;
use tickwell_script_value::published::Publisher;
use tickwell_script_value::{Error, Frame, Result, Text, cancel};

use super::Stream;
use crate::feed::{SharedFeed, not_held};
use crate::{Feed, Outline};

/// The most rows in one read of history, which may be far larger than memory.
pub(crate) const BACKLOG_STEP_ROWS: usize = 65_536;

struct LocalFeed {
    stream: Stream,
    /// The stream has ended once it is no longer shared there, under that name.
    sharing: Option<(Weak<Environment>, Text)>,
}

impl Stream {
    pub fn feed(&self, environment: &Arc<Environment>, name: &str) -> Arc<dyn Feed> {
        Arc::new(LocalFeed { stream: self.clone(), sharing: Some((Arc::downgrade(environment), name.into())) })
    }

    /// Of a stream that has no name.
    pub(crate) fn private_feed(&self) -> SharedFeed {
        Arc::new(LocalFeed { stream: self.clone(), sharing: None })
    }

    /// Has waiting readers look again.
    pub(crate) fn wake_readers(&self) {
        drop(self.shared.state.lock());
        self.shared.grown.notify_all();
    }

    fn outline(&self) -> Result<Outline> {
        let journal = self.shared.state.lock().open_journal()?;
        let mut offsets = self.in_memory();
        offsets.start = journal.map_or(offsets.start, |journal| journal.span().start.min(offsets.start));
        Ok(Outline { layout: self.table.layout()?, offsets, filter_column: self.filter_column() })
    }

    /// `from` is before the rows in memory.
    fn read_stored(&self, from: u64, max_rows: usize) -> Result<Frame> {
        let Some(journal) = self.journal().filter(|journal| journal.span().contains(&from)) else {
            return Err(not_held(from, &self.outline()?.offsets));
        };
        let end = self.in_memory().start.min(from + max_rows.min(BACKLOG_STEP_ROWS) as u64);
        self.table.published().conform(&journal.read(from..end)?)
    }
}

impl LocalFeed {
    fn successor(&self) -> Option<SharedFeed> {
        self.stream.shared.state.lock().successor.clone()
    }

    fn check_shared(&self) -> Result<()> {
        let Some((environment, name)) = &self.sharing else { return Ok(()) };
        match environment.upgrade().is_some_and(|environment| self.stream.is_shared_as(&environment, name)) {
            true => Ok(()),
            false => Err(Error::not_found(format!("the stream table '{name}' has been dropped or replaced"))),
        }
    }

    fn read_here(&self, from: u64, max_rows: usize, wait: Duration) -> Result<Frame> {
        let (stream, mut since) = (&self.stream, None);
        loop {
            // A table is unshared under a lock that comes before the stream's.
            let is_shared = if stream.in_memory().end == from { self.check_shared() } else { Ok(()) };
            let mut state = stream.shared.state.lock();
            state.open_journal()?;
            if stream.in_memory().end != from {
                break;
            }
            is_shared.and_then(|()| cancel::check())?;
            let left = wait.saturating_sub(since.get_or_insert_with(Instant::now).elapsed());
            if left.is_zero() {
                return stream.table.layout();
            }
            stream.shared.grown.wait_for(&mut state, left.min(5 * cancel::CHECK_PERIOD));
        }
        if from > stream.in_memory().end {
            return Err(not_held(from, &stream.outline()?.offsets));
        }
        stream.table.published().read(from, max_rows).map_or_else(|| stream.read_stored(from, max_rows), Ok)
    }
}

impl Feed for LocalFeed {
    fn outline(&self) -> Result<Outline> {
        let here = || self.stream.shared.settle().and_then(|()| self.stream.outline());
        self.successor().map_or_else(here, |next| next.outline())
    }

    fn read(&self, from: u64, max_rows: usize, wait: Duration) -> Result<Frame> {
        self.read_here(from, max_rows, wait).or_else(|error| self.successor().ok_or(error)?.read(from, max_rows, wait))
    }

    fn saved_offset(&self, action: &str) -> Result<Option<u64>> {
        if let Some(next) = self.successor() {
            return next.saved_offset(action);
        }
        let state = self.stream.shared.state.lock();
        let Some(journal) = state.open_journal()? else { return Ok(state.saved_offsets.get(action).copied()) };
        drop(state);
        journal.saved_offset(action)
    }

    fn save_offset(&self, action: &str, offset: Option<u64>) -> Result<()> {
        if let Some(next) = self.successor() {
            return next.save_offset(action, offset);
        }
        let mut state = self.stream.shared.state.lock();
        if let Some(journal) = state.open_journal()? {
            drop(state);
            return journal.save_offset(action, offset);
        }
        match offset {
            Some(offset) => state.saved_offsets.insert(action.into(), offset),
            None => state.saved_offsets.remove(action),
        };
        Ok(())
    }

    fn publisher(&self) -> Option<String> {
        self.successor()?.publisher()
    }

    fn stream(&self) -> Option<&Stream> {
        Some(&self.stream).filter(|stream| !stream.is_closed())
    }
}
