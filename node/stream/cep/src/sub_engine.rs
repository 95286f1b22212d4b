//! One partition of an engine: a queue of events, and the monitors that take them one at a time.

mod index;
mod listeners;
mod monitors;
mod steps;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use tickwell_script_value::memory::{self, Charge};
use tickwell_script_value::{Error, ErrorKind, Result, Text, Value, cancel, ensure};
use tickwell_stream_core::{Alarm, Party, Registry, Status};

use self::listeners::Listeners;
use self::monitors::Monitors;
use crate::engine::{CepEngine, Task};
use crate::listener::timing::{Clock, Moment};

/// How many events a writer may queue beyond the depth, if the engine cannot make room before that writer goes on.
const ALLOWANCE: usize = 100_000;
/// About what an event, a monitor or a listener takes, besides its large values, which count themselves.
const ITEM_BYTES: usize = 512;
const ITEMS_PER_ADMISSION: usize = 1024;

pub struct SubEngine {
    pub name: Text,
    pub engine: Arc<CepEngine>,
    pub status: Status,
    /// The engines that its monitors have created.
    scope: Arc<Registry>,
    state: Mutex<State>,
    /// The queue has room again, or the phase has changed.
    changed: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    #[default]
    Loading,
    Running,
    Stopping,
    Stopped,
}

#[derive(Default)]
struct State {
    phase: Phase,
    load_error: Option<Error>,
    /// It is in the pool's queue, or running.
    is_scheduled: bool,
    queue: VecDeque<Queued>,
    /// How many of the queued events came from outside.
    from_outside: usize,
    /// The time that the events have reached.
    event_time: Option<Moment>,
    alarm: Option<(Moment, Alarm)>,
    monitors: Monitors,
    listeners: Listeners,
    last_id: u64,
    /// The last number that told two monitors of one class apart.
    clashes: u64,
    counts: Counts,
    charge: Charge,
}

struct Queued {
    event: Value,
    /// Timers that are due by then come before it.
    time: Option<Moment>,
    is_from_outside: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub routed: i64,
    pub sent: i64,
    pub received: i64,
    pub consumed: i64,
    pub last_time: Option<Moment>,
}

/// A sub-engine at one moment.
pub struct Census {
    pub counts: Counts,
    pub queued: usize,
    pub monitors: usize,
    pub listeners: usize,
    pub timers: usize,
}

#[derive(Clone, Copy)]
pub enum End {
    Front,
    Back,
}

impl State {
    fn now(&self, clock: Clock) -> Option<Moment> {
        if clock == Clock::System { Some(Clock::system_now()) } else { self.event_time }
    }

    fn recount(&mut self) {
        self.charge.set((self.queue.len() + self.monitors.len() + self.listeners.len()) * ITEM_BYTES);
    }

    /// Before a collection of `len` items grows.
    fn make_room(&mut self, len: usize) -> Result<()> {
        if !(len + 1).is_multiple_of(ITEMS_PER_ADMISSION) {
            return Ok(());
        }
        self.recount();
        memory::admit(ITEMS_PER_ADMISSION, ITEM_BYTES)
    }
}

impl SubEngine {
    /// It loads its monitors in the background.
    pub fn start(engine: &Arc<CepEngine>, name: Text) -> Arc<Self> {
        let (scope, (status, state, changed)) = (Arc::new(Registry::inside(&engine.views)), Default::default());
        let sub_engine = Arc::new(Self { name, engine: Arc::clone(engine), status, scope, state, changed });
        sub_engine.schedule(&mut sub_engine.state.lock());
        sub_engine
    }

    fn schedule(self: &Arc<Self>, state: &mut State) {
        if !std::mem::replace(&mut state.is_scheduled, true) {
            self.engine.submit(Task::Run(Arc::clone(self)));
        }
    }

    /// Waits until its monitors are loaded, or until `deadline`. Returns the first error of their loading.
    pub fn await_load(&self, deadline: Option<Instant>) -> Result<Option<Error>> {
        let mut state = self.state.lock();
        while state.phase == Phase::Loading && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            cancel::check().and_then(|()| self.engine.check_open())?;
            self.changed.wait_for(&mut state, cancel::CHECK_PERIOD);
        }
        Ok(state.load_error.clone())
    }

    fn check_allowance(&self, queued: usize) -> Result<()> {
        let most = self.engine.depth + ALLOWANCE;
        let full = || format!("the sub-engine '{}' has {most} events queued, and cannot wait for itself", self.name);
        if queued < most { Ok(()) } else { Err(Error::new(ErrorKind::TooLarge, full())) }
    }

    /// Queues an event from outside, once there is room. False if the sub-engine has stopped.
    pub fn receive(self: &Arc<Self>, event: Value, time: Option<Moment>) -> Result<bool> {
        let (mut state, depth) = (self.state.lock(), self.engine.depth);
        while state.phase < Phase::Stopping && state.from_outside >= depth {
            cancel::check().and_then(|()| self.engine.check_open())?;
            let threads = self.engine.threads.get().copied();
            if threads.is_some_and(Party::needs_this_thread) {
                self.check_allowance(state.from_outside)?;
                break;
            }
            let _waiting = threads.map(Party::awaited);
            self.changed.wait_for(&mut state, cancel::CHECK_PERIOD);
        }
        if state.phase >= Phase::Stopping {
            return Ok(false);
        }
        let (len, time) = (state.queue.len(), time.or_else(|| state.now(self.engine.clock)));
        state.make_room(len)?;
        state.queue.push_back(Queued { event, time, is_from_outside: true });
        state.from_outside += 1;
        state.counts.received += 1;
        state.counts.last_time = time;
        self.schedule(&mut state);
        Ok(true)
    }

    /// Queues an event from one of its own monitors.
    pub fn feed(self: &Arc<Self>, event: Value, end: End) -> Result<()> {
        let state = &mut *self.state.lock();
        ensure!(state.phase != Phase::Stopped, "the sub-engine has stopped");
        self.check_allowance(state.queue.len() - state.from_outside)?;
        state.make_room(state.queue.len())?;
        match end {
            End::Front => {
                state.queue.push_front(Queued { event, time: None, is_from_outside: false });
                state.counts.routed += 1;
            }
            End::Back => {
                state.queue.push_back(Queued { event, time: state.now(self.engine.clock), is_from_outside: false });
                state.counts.sent += 1;
            }
        }
        self.schedule(state);
        Ok(())
    }

    /// No handler starts after this. The monitors are unloaded once the running one has returned.
    pub fn stop(self: &Arc<Self>) {
        let state = &mut *self.state.lock();
        state.phase = state.phase.max(Phase::Stopping);
        self.changed.notify_all();
        self.schedule(state);
    }

    /// `None` on event time, before the first event.
    pub fn now(&self) -> Option<Moment> {
        self.state.lock().now(self.engine.clock)
    }

    pub fn has_backlog(&self) -> bool {
        !self.state.lock().queue.is_empty()
    }

    pub fn census(&self) -> Census {
        let State { counts, queue, monitors, listeners, .. } = &*self.state.lock();
        let (monitors, timers) = (monitors.len(), listeners.timers());
        Census { counts: *counts, queued: queue.len(), monitors, listeners: listeners.len(), timers }
    }

    /// Records an error here and in the engine, unless it only says that the engine is being dropped.
    pub fn report(&self, outcome: Result<()>) {
        if let Some(error) = outcome.err().filter(|_| !cancel::is_cancelled()) {
            self.status.note(&error);
            self.engine.record(&error);
        }
    }
}
