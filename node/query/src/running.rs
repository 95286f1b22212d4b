//! The statements that are running: what `system.queries` lists, and what stops them.
//!
//! Only work that can be dropped without effect is guarded. A commit is not, so a statement that reports a timeout or a
//! cancellation has stored nothing.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tickwell_model::units::format_duration;
use tickwell_model::{Error, ErrorKind, Result};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::error::from_panic;
use crate::{BatchStream, Session};

const LISTED_TEXT_BYTES: usize = 4096;
/// How long a statement goes on trying after it first lost a node. It outlasts a failover.
const PATIENCE: Duration = Duration::from_secs(20);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Registry {
    last_id: AtomicU64,
    active: Mutex<BTreeMap<u64, Arc<Entry>>>,
}

pub(crate) struct Entry {
    pub id: u64,
    pub user: String,
    pub protocol: &'static str,
    pub database: String,
    pub text: String,
    pub started: DateTime<Utc>,
    stop: CancellationToken,
}

impl Registry {
    pub fn start(self: &Arc<Self>, session: &Session, text: &str, timeout: Option<Duration>) -> Arc<Running> {
        let entry = Arc::new(Entry {
            id: self.last_id.fetch_add(1, Relaxed) + 1,
            user: session.user.clone(),
            protocol: session.protocol,
            database: session.database.clone(),
            text: text[..text.floor_char_boundary(LISTED_TEXT_BYTES)].to_owned(),
            started: Utc::now(),
            stop: session.cancel.as_ref().map_or_else(CancellationToken::new, CancellationToken::child_token),
        });
        self.active.lock().insert(entry.id, Arc::clone(&entry));
        let deadline = timeout.and_then(|timeout| Some((Instant::now().checked_add(timeout)?, timeout)));
        Arc::new(Running { registry: Arc::clone(self), entry, deadline, first_loss: OnceLock::new() })
    }

    pub fn list(&self) -> Vec<Arc<Entry>> {
        self.active.lock().values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.active.lock().len()
    }

    pub fn cancel(&self, id: u64) -> Result<()> {
        let entry = self.active.lock().get(&id).cloned();
        let entry = entry.ok_or_else(|| Error::not_found(format!("no query {id} is running; see system.queries")))?;
        entry.stop.cancel();
        Ok(())
    }

    pub fn cancel_all(&self) {
        self.list().iter().for_each(|entry| entry.stop.cancel());
    }
}

/// A statement is listed until this is dropped.
pub(crate) struct Running {
    registry: Arc<Registry>,
    entry: Arc<Entry>,
    deadline: Option<(Instant, Duration)>,
    first_loss: OnceLock<Instant>,
}

impl Running {
    /// The statement's `now()`.
    pub fn started(&self) -> DateTime<Utc> {
        self.entry.started
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.deadline.map(|(_, timeout)| timeout)
    }

    /// For a step that waits out a failover by itself. If it fails, its wait counts against the statement's patience.
    pub async fn patient<T>(&self, step: impl Future<Output = Result<T>>) -> Result<T> {
        let began = Instant::now();
        step.await.inspect_err(|_| _ = self.first_loss.set(began))
    }

    /// Gives `error` back, unless another attempt may succeed where this one failed.
    pub async fn pause_before_retry(&self, error: Error) -> Result<()> {
        if error.kind() != ErrorKind::Unavailable {
            return Err(error);
        }
        let tried = self.first_loss.get_or_init(Instant::now).elapsed();
        if tried >= PATIENCE {
            return Err(error);
        }
        tracing::debug!(query = self.entry.id, %error, "trying again");
        self.guard(tokio::time::sleep((tried / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).map(Ok)).await
    }

    pub fn check(&self) -> Result<()> {
        match self.deadline {
            _ if self.entry.stop.is_cancelled() => Err(self.cancelled()),
            Some((deadline, timeout)) if Instant::now() >= deadline => Err(timed_out(timeout)),
            _ => Ok(()),
        }
    }

    fn cancelled(&self) -> Error {
        Error::new(ErrorKind::Cancelled, format!("query {} was cancelled", self.entry.id))
    }

    /// Drops `work` as soon as the statement is cancelled or out of time.
    pub async fn guard<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.check()?;
        let expiry = async {
            let Some((deadline, timeout)) = self.deadline else { return std::future::pending().await };
            tokio::time::sleep_until(deadline).await;
            timed_out(timeout)
        };
        tokio::select! {
            biased;
            outcome = contain(work) => outcome,
            () = self.entry.stop.cancelled() => Err(self.cancelled()),
            error = expiry => Err(error),
        }
    }

    /// The stream ends at its first error, and frees what it holds then rather than when it is dropped.
    pub fn guard_stream(self: &Arc<Self>, batches: BatchStream) -> BatchStream {
        let step = |(running, mut batches): (Arc<Self>, BatchStream)| async move {
            let batch = running.guard(async { batches.next().await.transpose() }).await?;
            Ok(batch.map(|batch| (batch, (running, batches))))
        };
        futures::stream::try_unfold((Arc::clone(self), batches), step).fuse().boxed()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.registry.active.lock().remove(&self.entry.id);
    }
}

fn timed_out(timeout: Duration) -> Error {
    Error::new(ErrorKind::TimedOut, format!("the query timed out after {}", format_duration(timeout)))
}

/// Turns a panic in `work` into an error.
pub(crate) async fn contain<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|payload| Err(from_panic(payload.as_ref())))
}
