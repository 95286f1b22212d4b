//! The two threads that flush and compact unasked. A long compaction never delays a flush.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tickwell_model::{ErrorKind, Result};

use super::Registry;
use crate::context::guarded;
use crate::shard::{Goal, Shard};

const TICK: Duration = Duration::from_millis(500);
/// Compaction leaves the cores to bulk loads, but for no longer than this.
const MAX_COMPACTION_DELAY: Duration = Duration::from_secs(60);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);

pub(super) fn start(registry: &Arc<Registry>) -> Result<Vec<JoinHandle<()>>> {
    let spawn = |name: &str, work: fn(&mut Worker)| {
        let mut worker =
            Worker { registry: Arc::clone(registry), failures: HashMap::new(), last_round: Instant::now() };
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
    /// By shard: when its work last failed, and how long to leave it.
    failures: HashMap<u64, (Instant, Duration)>,
    last_round: Instant,
}

impl Worker {
    fn flush_round(&mut self) {
        let flush_bytes = self.registry.context.thresholds.flush_bytes;
        for shard in self.registry.all() {
            if shard.backlog().is_some_and(|backlog| backlog.is_due(flush_bytes) || shard.log_is_long()) {
                self.attempt(&shard, Shard::flush_now);
            }
        }
    }

    fn compaction_round(&mut self) {
        if self.registry.is_staging() && self.last_round.elapsed() < MAX_COMPACTION_DELAY {
            return;
        }
        for shard in self.registry.all() {
            self.attempt(&shard, |shard| shard.compact_now(Goal::Upkeep));
        }
        self.last_round = Instant::now();
    }

    fn attempt(&mut self, shard: &Shard, work: impl FnOnce(&Shard) -> Result<()>) {
        let (registry, earlier) = (&self.registry, self.failures.get(&shard.uid).copied());
        if earlier.is_some_and(|(failed, delay)| failed.elapsed() < delay) {
            return;
        }
        let is_wanted = || registry.context.check_running().is_ok() && !shard.has_moved();
        match guarded(|| work(shard)) {
            Err(error) if error.kind() != ErrorKind::Cancelled && is_wanted() => {
                let delay = earlier.map_or(TICK * 2, |(_, delay)| (delay * 2).min(MAX_RETRY_DELAY));
                tracing::error!("{error}; trying again in {}s", delay.as_secs());
                registry.context.counters.background_errors.fetch_add(1, Relaxed);
                self.failures.retain(|id, _| registry.has(*id));
                self.failures.insert(shard.uid, (Instant::now(), delay));
            }
            _ => drop(self.failures.remove(&shard.uid)),
        }
    }
}
