//! Runs the rest of a long result on a task of its own.
//!
//! A connection stops polling a body while its client reads nothing, so the body could never time itself out, and the
//! query would keep its memory and its snapshot for ever. The task also lets the query work while bytes are sent.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use tickwell_model::{Error, ErrorKind, Result};
use tokio::sync::mpsc;

use crate::Shared;
use crate::call::panicked;

/// How long a client may leave a result unread, or an Arrow upload unfinished, without any progress.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(600);
const PIECES_AHEAD: usize = 2;

/// The pieces of `source`, up to its first error. Dropping the result drops `source`.
pub(crate) fn relay<T: Send + 'static>(
    shared: &Shared,
    source: impl Stream<Item = Result<T>> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    // The end is a message of its own, so a task that gave up cannot pass for one that finished.
    let (sender, receiver) = mpsc::channel::<Result<Option<T>>>(PIECES_AHEAD);
    shared.work.spawn(async move {
        let mut source = pin!(AssertUnwindSafe(source).catch_unwind());
        loop {
            let next = tokio::select! {
                biased;
                () = sender.closed() => return,
                next = source.next() => next.map(|piece| piece.unwrap_or_else(|_| Err(panicked()))).transpose(),
            };
            let is_last = !matches!(next, Ok(Some(_)));
            if sender.send_timeout(next, STALL_TIMEOUT).await.is_err() || is_last {
                return;
            }
        }
    });
    let pieces = stream::try_unfold(receiver, |mut receiver| async move {
        let stalled = || Error::new(ErrorKind::TimedOut, format!("the result went unread for {STALL_TIMEOUT:?}"));
        Ok(receiver.recv().await.ok_or_else(stalled)??.map(|piece| (piece, receiver)))
    });
    pieces.boxed()
}
