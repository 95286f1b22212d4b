//! A subscription: rows are pulled from a feed by offset, filtered, gathered into messages and given to a handler.

mod lane;
mod reader;
mod task;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Frame, Result, Text};
use tickwell_stream_core::{Gate, Status, Stop, Streams, Worker};

pub(crate) use self::lane::{Lane, Lanes};
use self::task::Task;
use crate::Hub;
use crate::feed::{SharedFeed, start_of};
use crate::filter::Filter;

/// Writers wait while a subscriber has this many rows to read.
pub(crate) const MAX_LAG_ROWS: u64 = 1_000_000;
const END_WAIT: Duration = Duration::from_secs(1);
const CANCEL_WAIT: Duration = Duration::from_millis(200);

/// The arguments of `subscribeTable`.
#[derive(Default)]
pub(crate) struct Terms {
    pub table: Text,
    pub action: Text,
    pub as_table: bool,
    pub batch_rows: usize,
    pub throttle: Duration,
    pub hash: Option<usize>,
    /// The column or the function that filters.
    pub filtered_by: Text,
    pub saves_offset: bool,
    pub is_timed: bool,
    pub needs_id: bool,
    pub max_lag: u64,
}

type Take = Box<dyn FnMut(&mut Interpreter, &Frame, i64) -> Result<()> + Send>;

pub(crate) struct Handler {
    /// Gets a message's rows, and the offset of the last.
    pub take: Take,
    /// Whether it does all or nothing, so that it can be given a message again. A function may have done half.
    pub is_atomic: bool,
}

#[derive(Default)]
pub(crate) struct Progress {
    /// The next offset to read.
    pub read: u64,
    /// All rows before this offset are done with.
    pub handled: u64,
    pub processed: u64,
    pub last_id: Option<u64>,
    pub failed: u64,
    pub last_failed_id: Option<u64>,
    pub received: u64,
    pub received_ms: Option<i64>,
    /// From the writing of a row to its reading, for all rows and for the last.
    pub total_latency: Duration,
    pub last_latency: Duration,
    is_hurried: bool,
    is_retired: bool,
    forgets_offset: bool,
}

pub(crate) struct Subscription {
    id: u64,
    pub terms: Terms,
    pub feed: SharedFeed,
    pub lane: Arc<Lane>,
    pub status: Status,
    progress: Mutex<Progress>,
    stop: Stop,
    /// Held while its task runs.
    running: Gate<()>,
}

impl Subscription {
    pub(crate) fn new(creator: &Interpreter, feed: SharedFeed, terms: Terms) -> Arc<Self> {
        let lane = Hub::of(creator.environment()).lanes.choose(terms.hash);
        let (stop, running, (status, progress)) = (Streams::of(creator).new_stop(), Gate::new(()), Default::default());
        Arc::new(Self { id: rand::random(), terms, feed, lane, status, progress, stop, running })
    }

    /// After an error the subscription has ended.
    pub(crate) fn start(
        self: &Arc<Self>,
        creator: &Interpreter,
        offset: i64,
        filter: Option<Filter>,
        handler: Handler,
    ) -> Result<()> {
        let stream = self.feed.stream();
        let watch = |from| stream.iter().for_each(|stream| stream.watch(self.id, &self.lane, from, self.terms.max_lag));
        let begin = || {
            // Nothing may be purged between the choice of the start and the first read.
            watch(stream.map_or(0, |stream| stream.in_memory().start));
            let outline = self.feed.outline()?;
            let start = start_of(&*self.feed, &outline.offsets, &self.terms.action, offset)?;
            watch(start);
            let mut progress = self.progress();
            (progress.read, progress.handled) = (start, start);
            drop(progress);
            if self.terms.saves_offset && offset == -1 && start > 0 {
                // Otherwise a restart before the first message would go back to rows that were not asked for.
                self.feed.save_offset(&self.terms.action, Some(start - 1))?;
            }
            let task = Task::new(self, Worker::new(creator, &self.stop)?, outline.layout, filter, handler);
            self.lane.add(task, &Streams::of(creator))
        };
        begin().inspect_err(|_| self.retire(true))?;
        stream.iter().map(|stream| stream.in_memory().end).for_each(|end| self.lane.wake(self.id, end..end));
        Ok(())
    }

    pub(crate) fn is(&self, table: &str, action: &str) -> bool {
        self.terms.table == table && self.terms.action == action
    }

    pub(crate) fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock()
    }

    /// The rows on this node that the handler has yet to be done with.
    pub(crate) fn depth(&self) -> u64 {
        let end = self.feed.stream().map(|stream| stream.in_memory().end);
        let progress = self.progress();
        end.unwrap_or(progress.read).saturating_sub(progress.handled)
    }

    fn subject(&self) -> String {
        format!("{}/{}", self.terms.table, self.terms.action)
    }

    fn record(&self, error: &dyn std::fmt::Display) {
        self.status.record(&self.subject(), error);
    }

    fn count_failed(&self, rows: u64, last_id: u64) {
        let mut progress = self.progress();
        (progress.failed, progress.last_failed_id) = (progress.failed + rows, Some(last_id));
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.stop.is_set() || self.progress().is_retired
    }

    /// From now on rows wait for no batch.
    fn hurry(&self) {
        let was_hurried = std::mem::replace(&mut self.progress().is_hurried, true);
        if !was_hurried {
            self.lane.wake(self.id, 0..0);
        }
    }

    /// Lets no further message start, and releases the stream's writers.
    pub(crate) fn retire(&self, keeps_offset: bool) {
        let mut progress = self.progress();
        (progress.is_retired, progress.forgets_offset) = (true, !keeps_offset);
        drop(progress);
        self.unwatch();
        self.lane.wake(self.id, 0..0);
    }

    fn unwatch(&self) {
        self.feed.stream().iter().for_each(|stream| stream.unwatch(self.id));
    }

    /// Lets a retired subscription's handler end its message, and cancels it after `wait`.
    pub(crate) fn join(&self, wait: Duration) {
        let is_caller = self.running.enter_within(Duration::ZERO, |()| ()).is_none()
            && self.lane.party().is_some_and(|party| party.needs_this_thread());
        if !is_caller {
            self.running.enter_within(wait, |()| ());
            self.stop.set();
            self.running.enter_within(CANCEL_WAIT, |()| ());
        }
    }
}

/// Has subscriptions hand over all rows, however few: a stream that is not persisted has no other copy. Returns their
/// progress, for [`Streams::await_rest`].
pub(crate) fn drain(subscriptions: &[Arc<Subscription>]) -> Option<u64> {
    subscriptions.iter().for_each(|subscription| subscription.hurry());
    let is_done = |one: &Subscription| {
        let deferred = one.feed.stream().and_then(|stream| stream.journal()?.queue());
        deferred.is_none_or(|(bytes, _)| bytes == 0) && one.depth() == 0
    };
    subscriptions.iter().map(|one| is_done(one).then(|| one.progress().handled)).sum()
}

pub(crate) fn end_all(subscriptions: &[Arc<Subscription>]) {
    subscriptions.iter().for_each(|subscription| subscription.retire(true));
    let started = Instant::now();
    subscriptions.iter().for_each(|subscription| subscription.join(END_WAIT.saturating_sub(started.elapsed())));
    for subscription in subscriptions.iter().filter(|subscription| subscription.depth() > 0) {
        let loss = format!("it was ended with {} rows not handled", subscription.depth());
        subscription.status.record_last(&subscription.subject(), &loss);
    }
}
