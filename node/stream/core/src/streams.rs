//! A node's engines by name, its streaming threads, and their orderly end.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, ErrorKind, Result, Table, cancel, suggestion};

use crate::alarms::Alarms;
use crate::host::Alone;
use crate::{Alarm, Handle, Host, Registry, Stop};

const MAX_THREADS: usize = 4096;
/// Pages of a stack that are never touched cost nothing.
const STACK_BYTES: usize = 8 << 20;
const DRAIN_TIME: Duration = Duration::from_secs(3);

/// When a hook runs, as the node stops. Engines end between the two.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// What feeds engines: subscriptions.
    Inputs,
    /// What engines feed: the queues of persisted streams.
    Outputs,
}

type Hook = Box<dyn FnOnce() + Send>;
type Progress = Box<dyn Fn() -> Option<u64> + Send>;

#[derive(Default)]
pub struct Streams {
    host: OnceLock<Arc<dyn Host>>,
    engines: Arc<Registry>,
    alarms: Arc<Alarms>,
    stops: Mutex<Vec<Weak<AtomicBool>>>,
    hooks: Mutex<Vec<(Stage, Hook)>>,
    drained: Mutex<Vec<Progress>>,
    threads: Arc<AtomicUsize>,
    is_cancelled: AtomicBool,
}

impl Streams {
    pub fn of(interpreter: &Interpreter) -> Arc<Self> {
        interpreter.environment().extension()
    }

    /// Before any script runs.
    pub fn set_host(&self, host: Arc<dyn Host>) {
        _ = self.host.set(host);
    }

    pub fn host(&self) -> &Arc<dyn Host> {
        self.host.get_or_init(|| Arc::new(Alone))
    }

    /// Where this thread's scripts create engines.
    pub fn registry(&self) -> Arc<Registry> {
        Registry::scope().unwrap_or_else(|| Arc::clone(&self.engines))
    }

    /// Registers an engine, and returns the table that stands for it.
    pub fn add_engine(&self, handle: Arc<dyn Handle>) -> Result<Table> {
        self.registry().add(handle)
    }

    /// An engine of this node.
    pub fn engine(&self, name: &str) -> Option<Table> {
        Registry::scope().and_then(|scope| scope.get(name)).or_else(|| self.engines.get(name))
    }

    /// In the order of their creation.
    pub fn engines(&self) -> Vec<Arc<dyn Handle>> {
        [self.engines.handles(), Registry::scope().map(|scope| scope.handles()).unwrap_or_default()].concat()
    }

    /// Whether this node had it.
    pub fn drop_engine(&self, name: &str) -> bool {
        self.registry().remove(name)
    }

    pub fn unknown_engine(&self, name: &str) -> Error {
        let hint = suggestion(name, self.engines().iter().map(|engine| engine.name()));
        Error::not_found(format!("there is no engine '{name}'{hint}"))
    }

    /// A flag that is also set when the node stops.
    pub fn new_stop(&self) -> Stop {
        let mut stops = self.stops.lock();
        if stops.len() == stops.capacity() {
            stops.retain(|stop| stop.strong_count() > 0);
        }
        let flag = Arc::new(AtomicBool::new(self.is_cancelled.load(SeqCst)));
        stops.push(Arc::downgrade(&flag));
        Stop(flag)
    }

    /// Starts a thread, on which stored tables can be used.
    pub fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        struct Counted(Arc<AtomicUsize>);
        impl Drop for Counted {
            fn drop(&mut self) {
                self.0.fetch_sub(1, SeqCst);
            }
        }
        let (before, counted) = (self.threads.fetch_add(1, SeqCst), Counted(Arc::clone(&self.threads)));
        if before >= MAX_THREADS {
            return Err(Error::unavailable(format!("streams use {MAX_THREADS} threads, which is the most")));
        }
        let (host, mut work) = (Arc::clone(self.host()), Some(work));
        let started = std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES).spawn(move || {
            let _counted = counted;
            host.within(&mut || work.take().into_iter().for_each(|work| work()));
        });
        started.map(drop).map_err(|error| Error::unavailable(format!("cannot start a thread: {error}")))
    }

    /// Calls `ring` at that time of [`crate::now_ms`], or earlier if it is far off. `ring` must not block.
    pub fn alarm(&self, at_ms: i64, ring: impl FnOnce() + Send + 'static) -> Result<Alarm> {
        self.alarms.set(at_ms, Box::new(ring))
    }

    /// Adds a step to [`Self::stop`]. It must end within a few seconds.
    pub fn on_stop(&self, stage: Stage, hook: impl FnOnce() + Send + 'static) {
        self.hooks.lock().push((stage, Box::new(hook)));
    }

    /// Waits a few seconds at most until all is done. `progress` gives `None` while there is work in hand, and otherwise a
    /// count that rises with all work.
    pub fn await_rest(progress: &dyn Fn() -> Option<u64>) {
        let (started, mut last) = (Instant::now(), None);
        while started.elapsed() < DRAIN_TIME && !cancel::is_cancelled() {
            // One part may hand rows to another that has been looked at, so nothing may have moved since the last look.
            let now = progress();
            if now.is_some() && now == last {
                break;
            }
            last = now;
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Has [`Self::stop`] wait for more than the engines, as [`Self::await_rest`] does.
    pub fn drain_on_stop(&self, progress: impl Fn() -> Option<u64> + Send + 'static) {
        self.drained.lock().push(Box::new(progress));
    }

    /// Lets all streaming come to rest, and ends it: inputs, then engines from the heads of their chains, then outputs.
    pub fn stop(&self) {
        let drained = std::mem::take(&mut *self.drained.lock());
        Self::await_rest(&|| {
            let engines = self.engines.handles();
            drained.iter().map(|progress| progress()).chain(engines.iter().map(|engine| engine.progress())).sum()
        });
        let hooks = std::mem::take(&mut *self.hooks.lock());
        let (inputs, outputs): (Vec<_>, Vec<_>) = hooks.into_iter().partition(|(stage, _)| *stage == Stage::Inputs);
        inputs.into_iter().for_each(|(_, hook)| hook());
        self.engines.finish();
        outputs.into_iter().for_each(|(_, hook)| hook());
        self.cancel_all();
    }

    /// Sets every [`Stop`], and any that comes later.
    fn cancel_all(&self) {
        let stops = self.stops.lock();
        self.is_cancelled.store(true, SeqCst);
        stops.iter().filter_map(Weak::upgrade).for_each(|flag| Stop(flag).set());
    }
}

pub(crate) fn taken(name: &str) -> Error {
    Error::new(ErrorKind::AlreadyExists, format!("the engine '{name}' already exists; dropStreamEngine ends it"))
}
