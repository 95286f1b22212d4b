//! Who waits for whom, so that a writer never waits for a reader that in turn waits for it.

use std::sync::Arc;
use std::thread::ThreadId;

use parking_lot::Mutex;
use tickwell_script_value::cancel;

/// Each waiting party, and the one that it waits for.
static WAITS: Mutex<Vec<(Party, Party)>> = Mutex::new(Vec::new());

/// A thread, together with any others that do parts of its work, as for `peach`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Party {
    thread: ThreadId,
    /// The address of the cancel flag, which all threads of one piece of work share.
    work: Option<usize>,
}

/// Ends the wait when it is dropped.
pub struct Waiting(ThreadId);

impl Party {
    pub fn current() -> Self {
        Self { thread: std::thread::current().id(), work: cancel::current().map(|flag| Arc::as_ptr(&flag).addr()) }
    }

    fn overlaps(self, other: Self) -> bool {
        self.thread == other.thread || (self.work.is_some() && self.work == other.work)
    }

    /// Declares that this thread cannot go on before the party does.
    #[must_use]
    pub fn awaited(self) -> Waiting {
        let waiter = Self::current();
        WAITS.lock().push((waiter, self));
        Waiting(waiter.thread)
    }

    /// Whether it is this thread, or waits for it, directly or through others.
    pub fn needs_this_thread(self) -> bool {
        let (here, mut waits, mut reached) = (Self::current(), WAITS.lock().clone(), vec![self]);
        while let Some(party) = reached.pop() {
            if party.overlaps(here) {
                return true;
            }
            reached.extend(waits.extract_if(.., |(waiter, _)| waiter.overlaps(party)).map(|(_, awaited)| awaited));
        }
        false
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        WAITS.lock().retain(|(waiter, _)| waiter.thread != self.0);
    }
}
