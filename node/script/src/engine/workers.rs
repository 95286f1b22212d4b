//! The threads on which scripts run. They are made on demand, up to a bound, and end after a while without work.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tickwell_model::{Error, Result};
use tokio::runtime::Handle;

const MAX_THREADS: usize = 512;
const MAX_WAITING: usize = 8192;
/// Pages of a stack that are never touched cost nothing.
const STACK_BYTES: usize = 64 << 20;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

type Work = Box<dyn FnOnce() + Send>;

pub(crate) struct Workers {
    runtime: Handle,
    state: Mutex<State>,
    has_work: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Work>,
    threads: usize,
    idle: usize,
}

impl Workers {
    /// The threads can block on futures of the runtime in which this is called.
    pub(crate) fn new() -> Result<Arc<Self>> {
        let runtime = Handle::try_current().map_err(|error| Error::internal(error.to_string()))?;
        Ok(Arc::new(Self { runtime, state: Mutex::default(), has_work: Condvar::new() }))
    }

    pub(crate) fn spawn(self: &Arc<Self>, work: Work) -> Result<()> {
        let mut state = self.state.lock();
        if state.waiting.len() >= MAX_WAITING {
            return Err(Error::unavailable(format!("{MAX_WAITING} scripts are waiting for a thread; retry later")));
        }
        if state.waiting.len() >= state.idle && state.threads < MAX_THREADS {
            let workers = Arc::clone(self);
            let thread = thread::Builder::new().name("script".to_owned()).stack_size(STACK_BYTES);
            let started = thread.spawn(move || workers.serve());
            started.map_err(|error| Error::unavailable(format!("cannot start a thread for the script: {error}")))?;
            state.threads += 1;
        }
        state.waiting.push_back(work);
        self.has_work.notify_one();
        Ok(())
    }

    fn serve(&self) {
        let _in_runtime = self.runtime.enter();
        while let Some(work) = self.next() {
            _ = catch_unwind(AssertUnwindSafe(work));
        }
    }

    fn next(&self) -> Option<Work> {
        let mut state = self.state.lock();
        state.idle += 1;
        self.has_work.wait_while_for(&mut state, |state| state.waiting.is_empty(), IDLE_TIMEOUT);
        state.idle -= 1;
        let work = state.waiting.pop_front();
        state.threads -= usize::from(work.is_none());
        work
    }
}

/// Makes a panic the failure of this work alone. The panic hook has logged its place.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(fault()))
}

pub(crate) fn fault() -> Error {
    Error::internal("the script hit a fault in Tickwell; the node's log has the details")
}
