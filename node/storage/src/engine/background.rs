//! The two threads that flush and compact unasked. A long compaction never delays a flush.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tickwell_model::{ErrorKind, Result};

use super::Registry;
use crate::Table;
use crate::context::guarded;
use crate::log::Log;
use crate::table::Goal;

const TICK: Duration = Duration::from_millis(500);
/// Rows reach Parquet within this time, however few they are.
const MAX_MEMTABLE_AGE: Duration = Duration::from_secs(300);
/// Staged files can be compacted only after a flush.
const MAX_STAGED_AGE: Duration = Duration::from_secs(5);
/// These bound the time that recovery takes.
const MAX_LOG_OBJECTS: usize = 8192;
const MAX_LOG_BYTES: usize = 512 << 20;
/// Compaction leaves the cores to bulk loads, but for no longer than this.
const MAX_COMPACTION_DELAY: Duration = Duration::from_secs(60);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);

pub(super) fn start(registry: &Arc<Registry>, log: &Arc<Log>) -> Result<Vec<JoinHandle<()>>> {
    let spawn = |name: &str, work: fn(&mut Worker)| {
        let mut worker = Worker {
            registry: Arc::clone(registry),
            log: Arc::clone(log),
            failures: HashMap::new(),
            last_round: Instant::now(),
        };
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            while worker.registry.context.check_running().is_ok() {
                work(&mut worker);
                worker.registry.sleep_until_woken(TICK);
            }
        })
    };
    Ok(vec![spawn("flush", Worker::flush_round)?, spawn("compaction", Worker::compaction_round)?])
}

struct Worker {
    registry: Arc<Registry>,
    log: Arc<Log>,
    /// By table: when its work last failed, and how long to leave it.
    failures: HashMap<u64, (Instant, Duration)>,
    last_round: Instant,
}

impl Worker {
    fn flush_round(&mut self) {
        let (objects, bytes) = self.log.chain.lock().size();
        let log_is_long = objects > MAX_LOG_OBJECTS || bytes > MAX_LOG_BYTES;
        for table in self.registry.all() {
            let Some(backlog) = table.backlog() else { continue };
            let max_age = if backlog.staged { MAX_STAGED_AGE } else { MAX_MEMTABLE_AGE };
            if log_is_long
                || backlog.bytes >= self.registry.context.thresholds.flush_bytes
                || backlog.since.elapsed() > max_age
            {
                self.attempt(&table, Table::flush_now);
            }
        }
    }

    fn compaction_round(&mut self) {
        if self.registry.is_staging() && self.last_round.elapsed() < MAX_COMPACTION_DELAY {
            return;
        }
        for table in self.registry.all() {
            self.attempt(&table, |table| table.compact_now(Goal::Upkeep));
        }
        self.last_round = Instant::now();
    }

    fn attempt(&mut self, table: &Table, work: impl FnOnce(&Table) -> Result<()>) {
        let (registry, earlier) = (&self.registry, self.failures.get(&table.id()).copied());
        if earlier.is_some_and(|(failed, delay)| failed.elapsed() < delay) {
            return;
        }
        match guarded(|| work(table)) {
            Err(error) if error.kind() != ErrorKind::Cancelled && registry.context.check_running().is_ok() => {
                let delay = earlier.map_or(TICK * 2, |(_, delay)| (delay * 2).min(MAX_RETRY_DELAY));
                tracing::error!("{error}; trying again in {}s", delay.as_secs());
                registry.context.counters.background_errors.fetch_add(1, Relaxed);
                self.failures.retain(|id, _| registry.get(*id).is_some());
                self.failures.insert(table.id(), (Instant::now(), delay));
            }
            _ => drop(self.failures.remove(&table.id())),
        }
    }
}
