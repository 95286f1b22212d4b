//! What ends a job early: its cancellation, and its time limit.

use std::time::Duration;

use tickwell_model::units::format_duration;
use tickwell_model::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::{CancellationToken, DropGuard};

#[derive(Clone)]
pub(crate) struct Stop {
    token: CancellationToken,
    timeout: Duration,
    deadline: Instant,
    runtime: Handle,
}

impl Stop {
    /// Needs a tokio runtime.
    pub fn new(token: CancellationToken, timeout: Duration) -> Self {
        Self { token, timeout, deadline: Instant::now() + timeout, runtime: Handle::current() }
    }

    /// For a part of the work, which can be cancelled alone.
    pub fn child(&self) -> Self {
        Self { token: self.token.child_token(), ..self.clone() }
    }

    pub fn cancel(&self) {
        self.token.cancel();
    }

    pub fn cancel_on_drop(&self) -> DropGuard {
        self.token.clone().drop_guard()
    }

    pub fn check(&self) -> Result<()> {
        if Instant::now() >= self.deadline {
            let message = format!("the job timed out after {}", format_duration(self.timeout));
            return Err(Error::new(ErrorKind::TimedOut, message));
        }
        if self.token.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }

    pub async fn stopped(&self) -> Error {
        self.token.run_until_cancelled(sleep_until(self.deadline)).await;
        self.check().err().unwrap_or_else(cancelled)
    }

    /// Blocks until `work` is done, or drops it.
    pub fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.check()?;
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                outcome = work => outcome,
                error = self.stopped() => Err(error),
            }
        })
    }
}

pub(crate) fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "the job was cancelled")
}
