//! How a subscription gets its rows: from a stream of this node, or through a thread that waits for another node.

use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{ErrorKind, Result};
use tickwell_stream_core::{RETRY_PERIOD, Streams, Worker};

use super::Subscription;
use crate::stream::BACKLOG_STEP_ROWS;
use crate::{Batch, pause};

const REMOTE_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Reader {
    /// Set once the stream is on another node.
    inbox: Option<Receiver<Batch>>,
    /// The end of all writes that it has been told of.
    pub known_end: u64,
}

impl Reader {
    /// The next rows, if any are here: all of the `written` ones, or a step through those before them.
    pub(super) fn next(
        &mut self,
        subscription: &Arc<Subscription>,
        written: &Range<u64>,
        interpreter: &Interpreter,
    ) -> Result<Option<Batch>> {
        let Some(stream) = subscription.feed.stream() else {
            if self.inbox.is_none() {
                self.inbox = Some(start_pump(subscription, interpreter)?);
            }
            let batch = self.inbox.as_ref().and_then(|inbox| inbox.try_recv().ok());
            // Notices that came while the handler was stalled are gone.
            batch.iter().for_each(|_| subscription.lane.wake(subscription.id, 0..0));
            return Ok(batch);
        };
        let position = subscription.progress().read;
        if position >= written.end {
            return Ok(None);
        }
        let rows = match written.start.checked_sub(position) {
            Some(backlog @ 1..) => backlog.min(BACKLOG_STEP_ROWS as u64),
            _ => written.end - position,
        };
        let batch = read(subscription, rows as usize, Duration::ZERO)?;
        let position = subscription.progress().read;
        stream.advance(subscription.id, position);
        if position < written.end {
            // The rest waits behind the lane's other subscriptions.
            subscription.lane.wake(subscription.id, written.clone());
        }
        Ok(batch)
    }
}

/// Rows that the stream no longer has are counted as failed, and passed over.
fn read(subscription: &Subscription, max_rows: usize, wait: Duration) -> Result<Option<Batch>> {
    let (feed, position) = (&subscription.feed, subscription.progress().read);
    let error = match feed.read(position, max_rows, wait) {
        Ok(rows) => {
            subscription.progress().read += rows.rows() as u64;
            return Ok((rows.rows() > 0).then(|| Batch::whole(position, rows)));
        }
        Err(error) if error.kind() == ErrorKind::Invalid => error,
        Err(error) => return Err(error),
    };
    let outline = feed.outline()?;
    let oldest = outline.offsets.start;
    if oldest <= position {
        return Err(error);
    }
    subscription.record(&format!("{} rows were missed: {error}", oldest - position));
    subscription.count_failed(oldest - position, oldest - 1);
    subscription.progress().read = oldest;
    Ok(Some(Batch::whole(oldest, outline.layout)))
}

fn start_pump(subscription: &Arc<Subscription>, creator: &Interpreter) -> Result<Receiver<Batch>> {
    let (subscription, mut worker) = (Arc::clone(subscription), Worker::new(creator, &subscription.stop)?);
    let (outbox, inbox) = sync_channel(1);
    let pump = move || {
        while !subscription.has_ended() {
            match worker.run(|_| read(&subscription, BACKLOG_STEP_ROWS, REMOTE_WAIT)) {
                Ok(None) => {}
                Ok(Some(batch)) => match outbox.send(batch) {
                    Ok(()) => subscription.lane.wake(subscription.id, 0..0),
                    Err(_) => return,
                },
                Err(_) if subscription.has_ended() => {}
                Err(error) if error.kind() == ErrorKind::NotFound => return subscription.record(&error),
                Err(error) => {
                    subscription.record(&error);
                    _ = worker.run(|_| pause(RETRY_PERIOD));
                }
            }
        }
    };
    Streams::of(creator).spawn("remote stream", pump).map(|()| inbox)
}
