//! One log group's write-ahead log. One thread takes all the writes that are waiting, makes them durable as one object, applies
//! them in order, and only then acknowledges them.

mod chain;
mod format;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use hashbrown::HashSet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tickwell_model::{Error, ErrorKind, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

pub(crate) use self::chain::Chain;
pub(crate) use self::format::{Batches, Flushed, Mark, Part, PartHeader, Record, RecordHeader, prefix};
use crate::context::{Context, blocking, stopped};
use crate::file::DataFile;
use crate::manifest::AppliedKey;

const MAX_WAITING_WRITES: usize = 4096;
/// A group stops growing at this size.
const GROUP_BYTES: usize = 8 << 20;

/// The objects and bytes beyond which tables are flushed, to bound the time that recovery takes.
const LONG_LOG: (usize, usize) = (8192, 512 << 20);
/// In a cluster, writers wait for that recovery.
const LONG_CLUSTER_LOG: (usize, usize) = (512, 128 << 20);

/// What became of a record.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Applied {
    Fresh,
    /// Its idempotency key had been used by this earlier write.
    Repeat(AppliedKey),
    /// Its table is gone.
    Skipped,
    /// It is not stored, and never will be.
    Refused(Error),
}

/// The tables, as the log sees them.
pub(crate) trait Tables: Send + Sync {
    /// The outcome of a record that must not be logged.
    fn screen(&self, record: &Record) -> Option<Applied>;
    /// Fails only if a part cannot be decoded.
    fn apply(&self, seq: u64, record: Record) -> Result<Applied>;
    /// The first record that is not yet in all of its shards' manifests.
    fn oldest_unflushed(&self) -> Option<u64>;
    fn mark(&self) -> Mark;
    /// Takes in a mark that was found in the log.
    fn restore(&self, mark: &Mark);
}

pub(crate) struct Commit {
    pub record: Record,
    /// The record's staged files, which go unless it is or may be durable.
    pub staged: Vec<Arc<DataFile>>,
    /// Held until the record is applied, even if its writer stops waiting.
    pub guard: Box<dyn Send>,
    /// Tested when the record's turn has come. Once it fails, it must always fail.
    pub condition: Option<Box<dyn Fn() -> Result<()> + Send>>,
}

struct Waiting {
    commit: Commit,
    reply: oneshot::Sender<Result<Applied>>,
    _place: OwnedSemaphorePermit,
}

pub(crate) struct Log {
    context: Arc<Context>,
    pub chain: Mutex<Chain>,
    tables: Arc<dyn Tables>,
    /// `None` tells the thread to end.
    queue: mpsc::Sender<Option<Waiting>>,
    places: Arc<Semaphore>,
    /// Whether records that were reported as failed may be in the store, to be applied by the next put.
    in_doubt: AtomicBool,
    long: AtomicBool,
    fenced: AtomicBool,
}

impl Log {
    pub fn start(context: &Arc<Context>, chain: Chain, tables: Arc<dyn Tables>) -> Result<(Arc<Self>, JoinHandle<()>)> {
        let (queue, waiting) = mpsc::channel();
        let places = Arc::new(Semaphore::new(MAX_WAITING_WRITES));
        let (context, chain, (in_doubt, long, fenced)) = (Arc::clone(context), Mutex::new(chain), Default::default());
        let log = Arc::new(Self { context, chain, tables, queue, places, in_doubt, long, fenced });
        let writer = Arc::clone(&log);
        Ok((log, std::thread::Builder::new().name("log".into()).spawn(move || writer.run(&waiting))?))
    }

    pub async fn commit(&self, commit: Commit) -> Result<Applied> {
        let place = Arc::clone(&self.places).acquire_owned().await.map_err(|_| stopped())?;
        let (reply, outcome) = oneshot::channel();
        self.queue.send(Some(Waiting { commit, reply, _place: place })).map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }

    /// Returns once every write that has failed is either applied or certain never to be.
    pub async fn settle(self: &Arc<Self>) -> Result<()> {
        if !self.in_doubt.load(Relaxed) {
            return Ok(());
        }
        let log = Arc::clone(self);
        blocking(move || log.settle_now(&mut log.chain.lock())).await
    }

    fn settle_now(&self, chain: &mut Chain) -> Result<()> {
        self.observe(chain, |chain| chain.put_mark(&*self.tables)).inspect(|()| self.in_doubt.store(false, Relaxed))
    }

    /// A log that could not be trimmed is only longer than it need be, so failures are no more than reported.
    pub fn trim(&self) {
        match self.observe(&mut self.chain.lock(), |chain| chain.trim(&*self.tables)) {
            Err(error) if error.kind() != ErrorKind::Unavailable => tracing::warn!("cannot trim the log: {error}"),
            _ => {}
        }
    }

    /// Keeps the flags true to a step of the chain. They can be read while a put holds its lock.
    pub fn observe<T>(&self, chain: &mut Chain, step: impl FnOnce(&mut Chain) -> Result<T>) -> Result<T> {
        let outcome = step(chain);
        let (size, most) = (chain.size(), if self.context.clustered { LONG_CLUSTER_LOG } else { LONG_LOG });
        self.long.store(size.0 > most.0 || size.1 > most.1, Relaxed);
        self.fenced.fetch_or(outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable), Relaxed);
        outcome
    }

    pub fn is_long(&self) -> bool {
        self.long.load(Relaxed)
    }

    /// Whether another writer has been found to have sealed it.
    pub fn is_fenced(&self) -> bool {
        self.fenced.load(Relaxed)
    }

    /// Makes its owner open it anew.
    pub fn give_up(&self) {
        self.fenced.store(true, Relaxed);
    }

    pub fn stop(&self) {
        let _ = self.queue.send(None);
    }

    fn run(&self, waiting: &mpsc::Receiver<Option<Waiting>>) {
        while let Ok(Some(first)) = waiting.recv() {
            let (mut bytes, mut group, mut stopping) = (first.commit.record.bytes(), vec![first], false);
            while bytes < GROUP_BYTES && !stopping {
                match waiting.try_recv() {
                    Ok(Some(next)) => {
                        bytes += next.commit.record.bytes();
                        group.push(next);
                    }
                    Ok(None) => stopping = true,
                    Err(_) => break,
                }
            }
            while !group.is_empty() {
                // Held while the records are applied: a trim in between would find them in no table and delete them.
                let mut chain = self.chain.lock();
                let (now, later) = self.screen(&mut chain, group);
                self.commit_group(&mut chain, now);
                group = later;
            }
            if stopping {
                return;
            }
        }
    }

    /// Answers the writes that must not be logged, since a shard applies whatever it finds there. Returns those to log,
    /// and those that repeat one of them and must wait for its outcome.
    fn screen(&self, chain: &mut Chain, group: Vec<Waiting>) -> (Vec<Waiting>, Vec<Waiting>) {
        let named = |waiting: &Waiting| !waiting.names().is_empty();
        let settled =
            if self.in_doubt.load(Relaxed) && group.iter().any(named) { self.settle_now(chain) } else { Ok(()) };
        let (mut now, mut later, mut taken) = (Vec::new(), Vec::new(), HashSet::new());
        for waiting in group {
            let Commit { record, condition, .. } = &waiting.commit;
            let refused = || condition.as_ref()?().err().map(Applied::Refused);
            if let Err(error) = &settled {
                let _ = waiting.reply.send(Err(error.clone()));
            } else if waiting.names().iter().any(|name| taken.contains(name)) {
                later.push(waiting);
            } else if let Some(outcome) = self.tables.screen(record).or_else(refused) {
                let Waiting { commit, reply, .. } = waiting;
                drop(commit);
                let _ = reply.send(Ok(outcome));
            } else {
                taken.extend(waiting.names());
                now.push(waiting);
            }
        }
        (now, later)
    }

    fn commit_group(&self, chain: &mut Chain, group: Vec<Waiting>) {
        if group.is_empty() {
            return;
        }
        let records: Vec<&Record> = group.iter().map(|waiting| &waiting.commit.record).collect();
        let first_seq = self.observe(chain, |chain| chain.append(&records, &*self.tables));
        let unknown = first_seq
            .as_ref()
            .is_err_and(|error| self.context.store.is_shared() || error.kind() != ErrorKind::DiskFull);
        if unknown || first_seq.is_ok() {
            self.in_doubt.store(unknown, Relaxed);
        }
        for (Waiting { commit: Commit { record, staged, guard, .. }, reply, .. }, offset) in group.into_iter().zip(0..)
        {
            let outcome = first_seq.clone().and_then(|first| self.tables.apply(first + offset, record));
            let may_be_named = unknown || matches!(outcome, Ok(Applied::Fresh));
            staged.into_iter().for_each(|file| file.set_obsolete(!may_be_named));
            drop(guard);
            let _ = reply.send(outcome);
        }
    }
}

impl Waiting {
    /// What another copy of the write would be known by.
    fn names(&self) -> Vec<(u64, String)> {
        let record = &self.commit.record;
        let stamp = record.stamp.as_ref().map(|stamp| (0, stamp.to_string()));
        record.idempotency_key.clone().map(|key| (record.table, key)).into_iter().chain(stamp).collect()
    }
}
