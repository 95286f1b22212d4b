//! The write-ahead log. One thread takes all the writes that are waiting, makes them durable as one object, applies
//! them in order, and only then acknowledges them.

mod chain;
mod format;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tickwell_model::{ErrorKind, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

pub(crate) use self::chain::Chain;
pub(crate) use self::format::{Encoded, Mark, Record};
use crate::context::{Context, blocking, stopped};
use crate::file::DataFile;
use crate::manifest::AppliedKey;

const MAX_WAITING_WRITES: usize = 4096;
/// A group stops growing at this size.
const GROUP_BYTES: usize = 8 << 20;

/// What became of a durable record.
pub(crate) enum Applied {
    Fresh,
    /// Its idempotency key had been used by this earlier write.
    Repeat(AppliedKey),
    /// Its table is gone, or already has it in a file.
    Skipped,
}

/// The tables, as the log sees them.
pub(crate) trait Tables: Send + Sync {
    fn apply(&self, seq: u64, record: Record) -> Applied;
    /// The first record that is not yet in any manifest.
    fn oldest_unflushed(&self) -> Option<u64>;
    fn mark(&self) -> Mark;
}

pub(crate) struct Commit {
    pub record: Record,
    pub encoded: Encoded,
    /// The record's staged files, which go unless it is or may be durable.
    pub staged: Vec<Arc<DataFile>>,
    /// Held until the record is applied, even if its writer stops waiting.
    pub guard: Box<dyn Send>,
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
}

impl Log {
    pub fn start(context: &Arc<Context>, chain: Chain, tables: Arc<dyn Tables>) -> Result<(Arc<Self>, JoinHandle<()>)> {
        let (queue, waiting) = mpsc::channel();
        let places = Arc::new(Semaphore::new(MAX_WAITING_WRITES));
        let (context, chain, in_doubt) = (Arc::clone(context), Mutex::new(chain), AtomicBool::new(false));
        let log = Arc::new(Self { context, chain, tables, queue, places, in_doubt });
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
        blocking(move || {
            let mut chain = log.chain.lock();
            chain.put_mark(&*log.tables).inspect(|()| log.in_doubt.store(false, Relaxed))
        })
        .await
    }

    /// A log that could not be trimmed is only longer than it need be, so failures are no more than reported.
    pub fn trim(&self) {
        match self.chain.lock().trim(&*self.tables) {
            Err(error) if error.kind() != ErrorKind::Unavailable => tracing::warn!("cannot trim the log: {error}"),
            _ => {}
        }
    }

    pub fn stop(&self) {
        let _ = self.queue.send(None);
    }

    fn run(&self, waiting: &mpsc::Receiver<Option<Waiting>>) {
        while let Ok(Some(first)) = waiting.recv() {
            let (mut bytes, mut group, mut stopping) = (first.commit.encoded.payload.len(), vec![first], false);
            while bytes < GROUP_BYTES && !stopping {
                match waiting.try_recv() {
                    Ok(Some(next)) => {
                        bytes += next.commit.encoded.payload.len();
                        group.push(next);
                    }
                    Ok(None) => stopping = true,
                    Err(_) => break,
                }
            }
            self.commit_group(group);
            if stopping {
                return;
            }
        }
    }

    fn commit_group(&self, group: Vec<Waiting>) {
        // Held while the records are applied: a trim in between would find them in no table and delete them.
        let mut chain = self.chain.lock();
        let first_seq =
            chain.append(&group.iter().map(|waiting| &waiting.commit.encoded).collect::<Vec<_>>(), &*self.tables);
        let unknown = first_seq
            .as_ref()
            .is_err_and(|error| self.context.store.is_shared() || error.kind() != ErrorKind::DiskFull);
        if unknown || first_seq.is_ok() {
            self.in_doubt.store(unknown, Relaxed);
        }
        for (Waiting { commit: Commit { record, staged, guard, .. }, reply, .. }, offset) in group.into_iter().zip(0..)
        {
            let outcome = first_seq.clone().map(|first| self.tables.apply(first + offset, record));
            let may_be_named = unknown || matches!(outcome, Ok(Applied::Fresh));
            staged.into_iter().for_each(|file| file.set_obsolete(!may_be_named));
            drop(guard);
            let _ = reply.send(outcome);
        }
    }
}
