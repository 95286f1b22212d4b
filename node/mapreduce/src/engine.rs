//! A node's jobs: how many may run, their limits, and the cache that they share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use tickwell_model::{Error, MemoryBudget, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use crate::cache::Cache;
use crate::events::Outbox;
use crate::job::Job;
use crate::stop::Stop;
use crate::{Events, Host, driver, map, sandbox};

const MAX_JOBS: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For a whole job. A request may only shorten it.
    pub timeout: Duration,
    /// For the script's own values, and for those of each of its tasks.
    pub memory_bytes: usize,
    /// Of results on disk. Zero turns the cache off.
    pub cache_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(3600), memory_bytes: 256 << 20, cache_bytes: 1 << 30 }
    }
}

pub struct EngineConfig {
    pub limits: Limits,
    pub memory: Arc<MemoryBudget>,
    /// Emptied at every start.
    pub temp_dir: PathBuf,
    /// How many tasks of one job run at once on this node.
    pub threads: usize,
}

pub struct Request {
    pub script: String,
    pub timeout: Option<Duration>,
    /// False neither reads nor fills the cache.
    pub cache: bool,
}

pub struct Engine {
    pub(crate) config: EngineConfig,
    pub(crate) cache: Cache,
    jobs: Arc<Semaphore>,
    peers_tasks: Arc<Semaphore>,
    /// Cancels all that has been started so far.
    running: Mutex<CancellationToken>,
}

impl Engine {
    pub fn new(config: EngineConfig) -> Arc<Self> {
        Arc::new(Self {
            cache: Cache::new(config.limits.cache_bytes),
            jobs: Arc::new(Semaphore::new(MAX_JOBS)),
            peers_tasks: Arc::new(Semaphore::new(MAX_JOBS * config.threads)),
            running: Mutex::default(),
            config,
        })
    }

    /// Needs a tokio runtime.
    pub fn start(self: &Arc<Self>, host: Box<dyn Host>, request: Request) -> Result<Events> {
        let turn = take_turn(&self.jobs, "MapReduce jobs")?;
        let stop = self.stop_after(request.timeout);
        let (outbox, events) = Outbox::new(&stop);
        let may_cache = request.cache && self.config.limits.cache_bytes > 0;
        let job = Arc::new(Job::new(Arc::clone(self), host, stop, outbox, may_cache));
        thread_builder().spawn(move || {
            let outcome = contain(|| driver::run(&job, &request.script));
            drop(turn);
            job.outbox.finish(outcome);
        })?;
        Ok(events)
    }

    /// Runs a map task for another node, which has been authenticated. Dropping the future cancels it.
    pub async fn answer(self: &Arc<Self>, request: Vec<u8>) -> Result<Vec<u8>> {
        let turn = take_turn(&self.peers_tasks, "map tasks of other nodes")?;
        let (engine, stop, (done, outcome)) = (Arc::clone(self), self.stop_after(None), oneshot::channel());
        let _cancel = stop.cancel_on_drop();
        thread_builder().spawn(move || {
            _ = done.send(contain(|| map::answer(&engine.config, &stop, &request)));
            drop(turn);
        })?;
        outcome.await.unwrap_or_else(|_| Err(panicked()))
    }

    pub fn cancel_all(&self) {
        std::mem::take(&mut *self.running.lock()).cancel();
    }

    fn stop_after(&self, timeout: Option<Duration>) -> Stop {
        let longest = self.config.limits.timeout;
        Stop::new(self.running.lock().child_token(), timeout.map_or(longest, |timeout| timeout.min(longest)))
    }
}

fn take_turn(turns: &Arc<Semaphore>, what: &str) -> Result<OwnedSemaphorePermit> {
    let busy = |_| Error::unavailable(format!("the node is running as many {what} as it may; try again"));
    Arc::clone(turns).try_acquire_owned().map_err(busy)
}

pub(crate) fn thread_builder() -> thread::Builder {
    thread::Builder::new().name("mapreduce".to_owned()).stack_size(sandbox::THREAD_STACK_BYTES)
}

/// Turns a panic into an error.
pub(crate) fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(panicked()))
}

fn panicked() -> Error {
    Error::internal("the job hit a fault in Tickwell; the node's log has the details")
}
