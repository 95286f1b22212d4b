//! The threads of one engine.
//!
//! Engines share no threads, so one whose handlers never return holds up no other. Each keeps one thread, and starts
//! more while it has work for them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tickwell_script_value::{Error, Result};
use tickwell_stream_core::Worker;

use super::CepEngine;
use crate::sub_engine::SubEngine;

/// An engine may have this many threads even on fewer cores, since handlers also wait.
const LEAST_THREAD_LIMIT: usize = 16;
/// Of all engines together, besides the first of each.
const MAX_EXTRA_THREADS: usize = 512;
const IDLE_TIME: Duration = Duration::from_secs(5);

static EXTRA_THREADS: AtomicUsize = AtomicUsize::new(0);

pub enum Task {
    Run(Arc<SubEngine>),
    /// The position of an outbox.
    Flush(usize),
}

pub struct Pool {
    state: Mutex<State>,
    has_work: Condvar,
    is_resting: Condvar,
    thread_limit: usize,
}

#[derive(Default)]
struct State {
    /// A sub-engine or an outbox is here at most once.
    ready: VecDeque<Task>,
    threads: usize,
    busy: usize,
    is_dismissed: bool,
}

impl Default for Pool {
    fn default() -> Self {
        let thread_limit = std::thread::available_parallelism().map_or(1, usize::from).max(LEAST_THREAD_LIMIT);
        Self { state: Mutex::default(), has_work: Condvar::new(), is_resting: Condvar::new(), thread_limit }
    }
}

impl State {
    fn is_working(&self) -> bool {
        self.busy > 0 || !self.ready.is_empty()
    }
}

impl Pool {
    pub fn is_at_rest(&self) -> bool {
        !self.state.lock().is_working()
    }

    /// Waits until there is nothing to do, for a time.
    pub fn await_rest(&self, patience: Duration) {
        self.is_resting.wait_while_for(&mut self.state.lock(), |state| state.is_working(), patience);
    }

    /// Each thread ends after the task that it has.
    pub fn dismiss(&self) {
        let mut state = self.state.lock();
        state.is_dismissed = true;
        let _unwanted = std::mem::take(&mut state.ready);
        drop(state);
        self.has_work.notify_all();
    }
}

/// One of [`MAX_EXTRA_THREADS`].
struct Permit;

impl Permit {
    fn take() -> Option<Self> {
        let permit = Self;
        (EXTRA_THREADS.fetch_add(1, SeqCst) < MAX_EXTRA_THREADS).then_some(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        EXTRA_THREADS.fetch_sub(1, SeqCst);
    }
}

impl CepEngine {
    pub fn submit(&self, task: Task) {
        let mut state = self.pool.state.lock();
        if state.is_dismissed {
            return;
        }
        state.ready.push_back(task);
        let is_short = state.ready.len() + state.busy > state.threads && state.threads < self.pool.thread_limit;
        state.threads += usize::from(is_short);
        drop(state);
        self.pool.has_work.notify_one();
        // Without another thread the task only waits longer.
        if is_short && Permit::take().is_none_or(|permit| self.spawn(Some(permit)).is_err()) {
            self.pool.state.lock().threads -= 1;
        }
    }

    /// The thread that the engine keeps.
    pub(super) fn start_thread(&self) -> Result<()> {
        self.pool.state.lock().threads += 1;
        self.spawn(None)
    }

    fn spawn(&self, permit: Option<Permit>) -> Result<()> {
        let engine = self.itself.upgrade().ok_or_else(|| Error::internal("the engine is gone"))?;
        let worker = self.new_worker(&self.stop)?;
        self.streams.spawn("cep", move || engine.serve(worker, permit))
    }

    fn serve(&self, mut worker: Worker, permit: Option<Permit>) {
        let mut state = self.pool.state.lock();
        while !state.is_dismissed && !self.stop.is_set() {
            let Some(task) = state.ready.pop_front() else {
                let is_idle = self.pool.has_work.wait_for(&mut state, IDLE_TIME).timed_out();
                if is_idle && permit.is_some() && state.ready.is_empty() {
                    break;
                }
                continue;
            };
            state.busy += 1;
            let unfinished = MutexGuard::unlocked(&mut state, || self.perform(task, &mut worker));
            state.busy -= 1;
            if !state.is_dismissed {
                state.ready.extend(unfinished);
            }
            if !state.is_working() {
                self.pool.is_resting.notify_all();
            }
        }
        state.threads -= 1;
    }

    /// Returns the task if it is to go on later.
    fn perform(&self, task: Task, worker: &mut Worker) -> Option<Task> {
        match &task {
            Task::Run(sub_engine) => sub_engine.run_slice(worker).then_some(task),
            Task::Flush(outbox) => {
                worker.run(|_| self.flush(*outbox)).unwrap_or_else(|error| self.record(&error));
                self.outboxes[*outbox].stays_scheduled().then_some(task)
            }
        }
    }
}
