//! What a sub-engine does next: load, fire a timer, match an event, forget a monitor, or unload.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tickwell_script_language::{Instance, Interpreter};
use tickwell_script_value::{Context, Result, Value, cancel, invalid};
use tickwell_stream_core::{Party, Registry, Worker, now_ms};

use super::index::Candidate;
use super::{Phase, State, SubEngine};
use crate::listener::timing::{Clock, MILLISECOND};
use crate::listener::{Listener, condition};

/// How long a sub-engine keeps a thread while others may be waiting for it.
const SLICE: Duration = Duration::from_millis(2);

enum Step {
    Load,
    Timer(Arc<Listener>),
    /// With the listeners that may match it.
    Event(Value, Vec<Candidate>),
    /// The instances of monitors that have ended.
    Forget(Vec<Value>),
    Unload,
}

fn forget(instances: &[Value]) {
    instances.iter().filter_map(Value::as_object).for_each(Instance::untie);
}

impl SubEngine {
    /// Returns whether it has more to do, in which case it is still scheduled.
    pub fn run_slice(self: &Arc<Self>, worker: &mut Worker) -> bool {
        let outcome = worker.run(|interpreter| Ok(self.within_scope(|| self.run_steps(interpreter))));
        if let Some(warning) = worker.take_warning() {
            self.report(Err(invalid!("{warning}")));
        }
        outcome.unwrap_or_else(|error| {
            self.end_load();
            self.report(self.engine.check_open().map_or(Ok(()), |()| Err(error)));
            true
        })
    }

    fn within_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        Registry::with_scope(Some(Arc::clone(&self.scope)), work)
    }

    fn run_steps(self: &Arc<Self>, interpreter: &mut Interpreter) -> bool {
        self.engine.threads.get_or_init(Party::current);
        let end = Instant::now() + SLICE;
        while Instant::now() < end && !cancel::is_cancelled() {
            match self.next_step() {
                Some(Step::Load) => self.load(interpreter),
                Some(Step::Timer(listener)) => self.call(&listener, None, interpreter),
                Some(Step::Event(event, listeners)) => self.offer(&event, listeners, interpreter),
                Some(Step::Forget(instances)) => forget(&instances),
                Some(Step::Unload) => self.unload(interpreter),
                None => return false,
            }
        }
        true
    }

    /// With `None` the sub-engine is no longer scheduled.
    fn next_step(self: &Arc<Self>) -> Option<Step> {
        let state = &mut *self.state.lock();
        let step = match state.phase {
            Phase::Loading => Some(Step::Load),
            Phase::Running if !state.monitors.ended.is_empty() => {
                Some(Step::Forget(std::mem::take(&mut state.monitors.ended)))
            }
            Phase::Running => self.next_timer(state).or_else(|| self.next_event(state)),
            Phase::Stopping => Some(Step::Unload),
            Phase::Stopped => None,
        };
        if step.is_none() {
            state.is_scheduled = false;
            state.queue.shrink_to(self.engine.depth.min(1024));
            state.recount();
            self.report(self.set_alarm(state));
        }
        step
    }

    /// A timer comes before the events that arrived after it was due, however long they have been queued.
    fn next_timer(&self, state: &mut State) -> Option<Step> {
        let clock = self.engine.clock;
        if let (Clock::Events, None, Some(first)) =
            (clock, state.event_time, state.queue.front().and_then(|next| next.time))
        {
            state.event_time = Some(first);
            state.listeners.start_timers(first);
        }
        state.listeners.next_due()?;
        let horizon = state.queue.front().map_or_else(|| state.now(clock), |next| next.time)?;
        let (listener, due) = state.listeners.take_due(horizon, clock)?;
        state.event_time = state.event_time.max(Some(due));
        Some(Step::Timer(listener))
    }

    fn next_event(&self, state: &mut State) -> Option<Step> {
        let next = state.queue.pop_front()?;
        state.event_time = state.event_time.max(next.time);
        state.from_outside -= usize::from(next.is_from_outside);
        // Waking writers at every event would cost more than the event. They also look for room by themselves.
        if next.is_from_outside && state.from_outside == self.engine.depth / 2 {
            self.changed.notify_all();
        }
        let listeners = next.event.as_object::<Instance>().map(|event| state.listeners.candidates(event));
        Some(Step::Event(next.event, listeners.unwrap_or_default()))
    }

    fn set_alarm(self: &Arc<Self>, state: &mut State) -> Result<()> {
        let Some(due) = state.listeners.next_due().filter(|_| self.engine.clock == Clock::System) else {
            state.alarm = None;
            return Ok(());
        };
        if state.alarm.as_ref().is_some_and(|(set_for, _)| *set_for <= due) {
            return Ok(());
        }
        let wait_ms = i64::try_from((due - Clock::system_now()) / MILLISECOND + 1).unwrap_or(i64::MAX);
        let sub_engine = Arc::downgrade(self);
        let ring = move || {
            let Some(sub_engine) = sub_engine.upgrade() else { return };
            let state = &mut *sub_engine.state.lock();
            state.alarm = None;
            sub_engine.schedule(state);
        };
        state.alarm = Some((due, self.engine.streams.alarm(now_ms().saturating_add(wait_ms), ring)?));
        Ok(())
    }

    fn load(self: &Arc<Self>, interpreter: &mut Interpreter) {
        for constructor in &self.engine.monitors {
            let mut state = self.state.lock();
            if state.phase != Phase::Loading {
                break;
            }
            let loaded = MutexGuard::unlocked(&mut state, || self.load_monitor(constructor, interpreter));
            let loaded = loaded.map_err(|error| error.context(format_args!("cannot load {constructor}")));
            state.load_error = state.load_error.take().or(loaded.clone().err());
            self.report(loaded);
        }
        self.end_load();
    }

    fn end_load(&self) {
        let phase = &mut self.state.lock().phase;
        *phase = Phase::Running.max(*phase);
        self.changed.notify_all();
    }

    /// All conditions are evaluated before any handler runs, so that no handler changes what the event matches.
    fn offer(self: &Arc<Self>, event: &Value, mut listeners: Vec<Candidate>, interpreter: &mut Interpreter) {
        let mut subject = None;
        listeners.retain(|Candidate { listener, is_proven }| {
            let Some(condition) = listener.condition.as_ref().filter(|_| !is_proven) else { return true };
            let holds = condition.holds(subject.get_or_insert_with(|| condition::subject(event)), interpreter);
            holds.unwrap_or_else(|error| {
                self.report(Err(error.context(format_args!("the condition of the listener '{}'", listener.name))));
                false
            })
        });
        for Candidate { listener, .. } in &listeners {
            let mut state = self.state.lock();
            if state.phase == Phase::Running && state.listeners.matched(listener) {
                drop(state);
                self.call(listener, Some(event), interpreter);
            }
        }
        if !listeners.is_empty() {
            self.state.lock().counts.consumed += 1;
        }
    }

    fn call(self: &Arc<Self>, listener: &Listener, event: Option<&Value>, interpreter: &mut Interpreter) {
        let call = || interpreter.call(&listener.handler, &mut listener.arguments(event));
        self.report(self.place(listener.monitor).enter(call).map(drop));
    }

    /// Ends its monitors and the engines that they created, and leaves the engine.
    pub fn unload(self: &Arc<Self>, interpreter: &mut Interpreter) {
        self.state.lock().phase = Phase::Stopped;
        self.changed.notify_all();
        self.within_scope(|| self.unload_monitors(interpreter));
        self.release();
    }

    /// As [`Self::unload`], but runs no monitor.
    pub fn release(&self) {
        let mut state = self.state.lock();
        let stopped = State { phase: Phase::Stopped, load_error: state.load_error.take(), ..State::default() };
        let left = std::mem::replace(&mut *state, stopped);
        drop(state);
        self.scope.finish();
        forget(&left.monitors.ended);
        self.engine.count_dropped(left.queue.len(), &format_args!("the sub-engine '{}' has stopped", self.name));
        self.engine.retire(&self.name);
    }
}
