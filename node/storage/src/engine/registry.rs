//! All the shards that are open on this node, and the back-pressure that they share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};
use tickwell_model::{Error, ErrorKind, MemoryUse, Result};

use crate::context::{Context, blocking};
use crate::shard::Shard;

/// How long a writer waits for other writes to release memory.
const MEMORY_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Registry {
    pub context: Arc<Context>,
    shards: RwLock<BTreeMap<u64, Arc<Shard>>>,
    staging_writes: Arc<AtomicUsize>,
    /// Writers that must flush queue here, rather than each on a blocking thread.
    relieving: tokio::sync::Mutex<()>,
    wake: (Mutex<()>, Condvar),
}

/// Held by a large write while it arrives.
pub(crate) struct Staging(Arc<AtomicUsize>);

impl Drop for Staging {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Registry {
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        let (shards, staging_writes, relieving, wake) = Default::default();
        Arc::new(Self { context: Arc::clone(context), shards, staging_writes, relieving, wake })
    }

    pub fn add(&self, shard: &Arc<Shard>) {
        self.shards.write().insert(shard.uid, Arc::clone(shard));
    }

    pub fn forget(&self, uid: u64) {
        self.shards.write().remove(&uid);
    }

    pub fn has(&self, uid: u64) -> bool {
        self.shards.read().contains_key(&uid)
    }

    pub fn all(&self) -> Vec<Arc<Shard>> {
        self.shards.read().values().cloned().collect()
    }

    pub fn begin_staging(&self) -> Staging {
        self.staging_writes.fetch_add(1, Relaxed);
        Staging(Arc::clone(&self.staging_writes))
    }

    pub fn is_staging(&self) -> bool {
        self.staging_writes.load(Relaxed) > 0
    }

    pub fn wake_background(&self) {
        self.wake.1.notify_all();
    }

    pub fn sleep_until_woken(&self, longest: Duration) {
        self.wake.1.wait_for(&mut self.wake.0.lock(), longest);
    }

    /// Whether writes in progress should put what they hold into files.
    pub fn memory_is_short(&self) -> bool {
        let memory = &self.context.memory;
        memory.used(MemoryUse::Writes) > memory.ceiling(MemoryUse::Writes) / 4 * 3
    }

    /// Holds a writer back until there is room. If memtables are the cause it flushes them, and so learns of a full disk.
    /// An `exclusive` writer waits for nothing else, since the writes that hold the memory may be waiting for it.
    pub async fn wait_for_memory(&self, exclusive: bool) -> Result<()> {
        let (context, started) = (&self.context, Instant::now());
        let memtables_full = || context.memtables_bytes.load(Relaxed) > context.thresholds.memtables_bytes;
        let writes_full =
            || !exclusive && context.memory.used(MemoryUse::Writes) > context.memory.ceiling(MemoryUse::Writes);
        while memtables_full() || writes_full() {
            context.check_running()?;
            if started.elapsed() > MEMORY_WAIT {
                let message =
                    "out of memory: other writes hold all that writes may use; retry, or raise --memory-limit";
                return Err(Error::new(ErrorKind::OutOfMemory, message));
            }
            let turn = self.relieving.lock().await;
            let largest = self
                .all()
                .into_iter()
                .filter_map(|shard| Some((shard.backlog()?.bytes, shard)))
                .max_by_key(|(bytes, _)| *bytes);
            match largest {
                Some((bytes, shard)) if bytes > 0 && (memtables_full() || writes_full()) => {
                    // A shard that has moved is no concern of this writer's, and its memory is about to be freed.
                    blocking(move || shard.flush_now().or_else(|error| shard.has_moved().then_some(()).ok_or(error)))
                        .await?;
                }
                _ => {
                    drop(turn);
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
            }
        }
        Ok(())
    }
}
