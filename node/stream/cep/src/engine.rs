//! A CEP engine: its sub-engines by name, its status, and its end.

mod create;
mod functions;
mod intake;
mod output;
mod pool;

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tickwell_script_language::ast::Expr;
use tickwell_script_language::{Class, Environment, Instance};
use tickwell_script_value::source::Sink;
use tickwell_script_value::{Error, Frame, Result, Value};
use tickwell_stream_core::{Handle, Nameplate, Party, Registry, Stat, Status, Stop, Streams, Worker, now_ms};

pub use self::functions::{engine_argument, register};
use self::intake::{Dispatch, Input, SubEngines};
use self::output::{Outbox, Responses};
use self::pool::Pool;
pub use self::pool::Task;
use crate::listener::timing::Clock;
use crate::schema::Schema;
use crate::sub_engine::SubEngine;

/// How long a dropped engine may go on with the events that it has queued.
const DRAIN_TIME: Duration = Duration::from_secs(1);
/// How long it then waits for its cancelled handlers to return.
const CANCEL_TIME: Duration = Duration::from_secs(2);
/// How long `onDestroy` and `onunload` may then take, all together.
const UNLOAD_TIME_MS: i64 = 5_000;

pub struct CepEngine {
    plate: Nameplate,
    itself: Weak<Self>,
    pub streams: Arc<Streams>,
    environment: Arc<Environment>,
    /// The calls of their constructors.
    pub monitors: Vec<Expr>,
    schema: Schema,
    input: Input,
    dispatch: Option<Dispatch>,
    pub depth: usize,
    pub clock: Clock,
    sub_engines: RwLock<SubEngines>,
    /// The data views that its monitors have created.
    pub views: Arc<Registry>,
    outboxes: Vec<Outbox>,
    responses: Responses,
    pool: Pool,
    /// All of the pool's, for which a writer waits at a full queue.
    pub threads: OnceLock<Party>,
    /// It never runs. Each thread makes a worker of its own from it.
    origin: Mutex<Worker>,
    stop: Stop,
    is_closed: AtomicBool,
    status: Status,
    received: AtomicI64,
    emitted: AtomicI64,
    dropped: AtomicI64,
}

impl CepEngine {
    /// An instance that shares nothing with `values`, so that their owner may go on changing them.
    pub fn event(&self, class: &Arc<Class>, values: &[Value]) -> Result<Value> {
        Instance::from_values(class, Instance::duplicate(values, None, &self.environment)?).map(Value::object)
    }

    pub fn check_open(&self) -> Result<()> {
        if self.is_closed.load(Relaxed) || self.stop.is_set() {
            return Err(Error::not_found(format!("the engine '{}' has been dropped", self.plate.name)));
        }
        Ok(())
    }

    pub fn record(&self, error: &dyn Display) {
        self.status.record(&self.plate.name, error);
    }

    /// Of events that were accepted, and then reached no monitor or no output.
    pub fn count_dropped(&self, events: usize, why: &dyn Display) {
        if events > 0 {
            let total = self.dropped.fetch_add(events as i64, Relaxed) + events as i64;
            self.record(&format_args!("{why}; {total} event(s) dropped so far"));
        }
    }

    fn unwritten(&self) -> i64 {
        self.outboxes.iter().map(Outbox::len).sum::<usize>() as i64
    }

    fn all_sub_engines(&self) -> Vec<Arc<SubEngine>> {
        self.sub_engines.read().running.values().cloned().collect()
    }

    fn new_worker(&self, stop: &Stop) -> Result<Worker> {
        Worker::new(self.origin.lock().interpreter(), stop)
    }

    /// Runs the monitors' last methods on this thread, since the engine's own may be stuck.
    fn unload(&self) -> Result<()> {
        let stop = self.streams.new_stop();
        let mut worker = self.new_worker(&stop)?;
        let _limit = self.streams.alarm(now_ms() + UNLOAD_TIME_MS, move || stop.set())?;
        worker.run(|interpreter| {
            self.all_sub_engines().iter().rev().for_each(|sub_engine| sub_engine.unload(interpreter));
            (0..self.outboxes.len()).try_for_each(|outbox| self.flush(outbox))
        })
    }
}

impl Sink for CepEngine {
    fn input_layout(&self) -> &Frame {
        &self.input.layout
    }

    fn take_rows(&self, rows: &Frame) -> Result<()> {
        self.append_rows(rows)
    }
}

impl Handle for CepEngine {
    fn plate(&self) -> &Nameplate {
        &self.plate
    }

    fn stat(&self) -> Stat {
        let sub_engines = self.sub_engines.read().running.len();
        let has_stopped = self.check_open().is_err() || (self.dispatch.is_none() && sub_engines == 0);
        let rest = vec![
            ("lastErrorMessage", self.status.message()),
            ("lastErrorTimestamp", self.status.time()),
            ("useSystemTime", (self.clock == Clock::System).into()),
            ("numOfSubEngine", sub_engines.into()),
            ("queueDepth", self.depth.into()),
            ("eventsReceived", self.received.load(Relaxed).into()),
            ("eventsEmitted", self.emitted.load(Relaxed).into()),
            ("eventsOnOutputQueue", self.unwritten().into()),
        ];
        self.plate.stat(if has_stopped { "STOPPED" } else { "OK" }, rest)
    }

    fn progress(&self) -> Option<u64> {
        self.pool.is_at_rest().then(|| (self.received.load(Relaxed) + self.emitted.load(Relaxed)) as u64)
    }

    fn close(&self) {
        if self.is_closed.swap(true, Relaxed) {
            return;
        }
        let dropped_before = self.dropped.load(Relaxed);
        self.pool.await_rest(DRAIN_TIME);
        self.stop.set();
        self.pool.dismiss();
        self.pool.await_rest(CANCEL_TIME);
        if let Err(error) = self.unload() {
            self.record(&error);
        }
        self.all_sub_engines().iter().for_each(|sub_engine| sub_engine.release());
        self.views.finish();
        let lost = self.dropped.load(Relaxed) - dropped_before + self.unwritten();
        if lost > 0 {
            self.status
                .record_last(&self.plate.name, &format_args!("it was ended with {lost} events not handled or written"));
        }
    }
}
