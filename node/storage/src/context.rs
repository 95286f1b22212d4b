//! What all parts of one engine share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use hashbrown::HashSet;
use parking_lot::Mutex;
use tickwell_model::{Error, ErrorKind, MemoryBudget, MemoryUse, Reservation, Result};
use tokio::sync::Semaphore;

use crate::Thresholds;
use crate::cache::Cache;
use crate::store::Store;

pub(crate) struct Context {
    pub store: Store,
    pub memory: Arc<MemoryBudget>,
    pub cache: Arc<Cache>,
    pub thresholds: Thresholds,
    pub counters: Counters,
    /// Whether other nodes may be reading what this one replaces.
    pub clustered: bool,
    /// The newest entry of the catalog that the tables here reflect.
    pub catalog_number: AtomicU64,
    /// The runs of files that this process has begun and not let go of. Nothing else may name them yet.
    pub open_runs: Mutex<HashSet<String>>,
    /// One permit for each piece of a large write that is being sorted and encoded.
    pub staging: Arc<Semaphore>,
    pub memtables_bytes: AtomicUsize,
    pub outboxes_bytes: AtomicUsize,
    pub stopping: AtomicBool,
}

impl Context {
    pub fn new(store: Store, memory: Arc<MemoryBudget>, thresholds: Thresholds, clustered: bool) -> Arc<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let affordable = memory.ceiling(MemoryUse::Writes) / 2 / (3 * thresholds.flush_bytes).max(1);
        Arc::new(Self {
            store,
            cache: Cache::new(&memory),
            memory,
            thresholds,
            counters: Counters::default(),
            clustered,
            catalog_number: AtomicU64::new(0),
            open_runs: Mutex::default(),
            staging: Arc::new(Semaphore::new(cores.min(affordable).max(1))),
            memtables_bytes: AtomicUsize::new(0),
            outboxes_bytes: AtomicUsize::new(0),
            stopping: AtomicBool::new(false),
        })
    }

    /// Counts memory that the write path has allocated.
    pub fn charge(&self, bytes: usize) -> Reservation {
        let mut reservation = self.memory.reserve(MemoryUse::Writes);
        reservation.grow(bytes);
        reservation
    }

    pub fn check_running(&self) -> Result<()> {
        if self.stopping.load(Relaxed) { Err(stopped()) } else { Ok(()) }
    }

    pub fn stats(&self) -> EngineStats {
        let counters = &self.counters;
        let (cache_hits, cache_misses) = self.cache.hits_and_misses();
        EngineStats {
            rows_written: counters.rows_written.load(Relaxed),
            log_commits: counters.log_commits.load(Relaxed),
            log_bytes: counters.log_bytes.load(Relaxed),
            flushes: counters.flushes.load(Relaxed),
            compactions: counters.compactions.load(Relaxed),
            background_errors: counters.background_errors.load(Relaxed),
            cache_hits,
            cache_misses,
        }
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub rows_written: AtomicU64,
    pub log_commits: AtomicU64,
    pub log_bytes: AtomicU64,
    pub flushes: AtomicU64,
    pub compactions: AtomicU64,
    pub background_errors: AtomicU64,
}

/// Totals since the engine was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct EngineStats {
    pub rows_written: u64,
    /// Log objects written; each may hold many writes.
    pub log_commits: u64,
    pub log_bytes: u64,
    pub flushes: u64,
    pub compactions: u64,
    pub background_errors: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
}

pub(crate) fn stopped() -> Error {
    Error::new(ErrorKind::Unavailable, "the node is stopping")
}

/// An id that no other file or memtable in this process has.
pub(crate) fn next_uid() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// A name that nothing else has, in any process.
pub(crate) fn unique_name() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Makes an error of a panic, so that the caller undoes its step as after any failure, and its thread lives on.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::internal(format!("storage failed: {}", cause.unwrap_or("a panic"))))
    })
}

/// Runs `work` to its end on a blocking thread, whether or not the caller keeps waiting.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    joined(tokio::task::spawn_blocking(work)).await
}

pub(crate) async fn joined<T>(task: tokio::task::JoinHandle<Result<T>>) -> Result<T> {
    task.await.unwrap_or_else(|error| {
        Err(if error.is_cancelled() { stopped() } else { Error::internal(format!("storage failed: {error}")) })
    })
}
