//! What a job tells its caller. The queue between them is bounded in bytes, so a job waits for a slow reader.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use serde::{Deserialize, Serialize};
use tickwell_model::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::stop::{Stop, cancelled};

const QUEUE_BYTES: usize = 1 << 20;
/// How long a job that is to stop may take to say so itself, and to name its line.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub enum Event {
    /// Results, each for a line of its own.
    Lines(Vec<String>),
    /// Output to pass on as it is.
    Text(String),
    Log(String),
    Progress(Progress),
}

/// With the names that EventQL's clients read. Tasks become known as their rows are read.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// From 0 to 1, for the output that is being computed.
    pub progress: f64,
    pub num_tasks_total: u64,
    pub num_tasks_completed: u64,
    pub num_tasks_running: u64,
    /// Of those completed.
    pub num_tasks_cached: u64,
    /// Of those completed, how many other nodes ran.
    pub num_tasks_remote: u64,
}

/// An error is the last item. Dropping the stream cancels the job.
pub type Events = BoxStream<'static, Result<Event>>;

pub(crate) struct Outbox {
    sender: mpsc::UnboundedSender<(Result<Event>, Option<OwnedSemaphorePermit>)>,
    room: Arc<Semaphore>,
}

impl Outbox {
    pub fn new(stop: &Stop) -> (Self, Events) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let outbox = Self { sender, room: Arc::new(Semaphore::new(QUEUE_BYTES)) };
        let reader = (receiver, stop.clone(), stop.cancel_on_drop());
        let events = stream::try_unfold(reader, |(mut receiver, stop, cancel)| async move {
            let next = tokio::select! {
                biased;
                next = receiver.recv() => next.map(|(event, _room)| event),
                error = overdue(&stop) => Some(Err(error)),
            };
            Ok(next.transpose()?.map(|event| (event, (receiver, stop, cancel))))
        });
        (outbox, events.boxed())
    }

    pub fn send(&self, stop: &Stop, event: Event) -> Result<()> {
        let text_bytes = match &event {
            Event::Lines(lines) => lines.iter().map(|line| size_of::<String>() + line.len()).sum(),
            Event::Text(text) | Event::Log(text) => text.len(),
            Event::Progress(_) => 0,
        };
        let bytes = (size_of::<Event>() + text_bytes).min(QUEUE_BYTES) as u32;
        let permit = match Arc::clone(&self.room).try_acquire_many_owned(bytes) {
            Ok(permit) => Some(permit),
            Err(_) => stop.wait(async { Ok(Arc::clone(&self.room).acquire_many_owned(bytes).await.ok()) })?,
        };
        // A script may catch the error, so the job must be known as cancelled by then.
        self.sender.send((Ok(event), permit)).map_err(|_| cancelled()).inspect_err(|_| stop.cancel())
    }

    pub fn finish(&self, outcome: Result<()>) {
        if let Err(error) = outcome {
            _ = self.sender.send((Err(error), None));
        }
    }
}

/// Some of QuickJS's built-in functions cannot be interrupted, and the caller need not wait for them.
async fn overdue(stop: &Stop) -> Error {
    let error = stop.stopped().await;
    tokio::time::sleep(PATIENCE).await;
    tracing::warn!(%error, "a MapReduce job is slow to stop, and keeps its thread until it does");
    error
}
