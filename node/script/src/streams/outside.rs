//! Subscribers over the network. Each follows its stream on a thread of its own, since to read may mean to fetch stored
//! rows, to ask another node, or to run a filter that is a script.

mod clients;
mod delivery;
mod filter;
mod load;
mod roll;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, ErrorKind, Frame, Result, Value, cancel};
use tickwell_stream_core::Streams;
use tickwell_stream_tables::{Follow, Follower};
use tokio::sync::oneshot;

pub(crate) use self::clients::register;
pub use self::clients::{publish, topic_for_client};
pub use self::delivery::Delivery;
pub use self::filter::Filter;
pub use self::load::StreamLoad;
use self::roll::{Entry, Roll};
use crate::Caller;
use crate::engine::workers::guarded;

const NEXT_NEW_ROW: i64 = -1;
const MAX_BATCH_ROWS: usize = 8192;
/// Even as Arrow, where a value may take four times the room, that fits a message of gRPC.
const MAX_BATCH_BYTES: usize = 256 << 10;

/// What a client of HTTP or Flight asks for.
pub struct Subscription {
    pub table: String,
    pub offset: Option<i64>,
    pub filter: Option<Filter>,
}

pub struct Subscriber {
    follower: Follower,
    entry: Arc<Entry>,
    streams: Arc<Streams>,
}

/// A subscriber at work, which stops when this is dropped.
pub struct Pushing {
    stop: Arc<AtomicBool>,
    end: oneshot::Receiver<Error>,
}

impl Subscriber {
    /// The status shows it with its protocol in the place of an action.
    pub fn open(interpreter: &mut Interpreter, Subscription { table, offset, filter }: Subscription) -> Result<Self> {
        let filter = filter.map_or(Ok(Value::Nothing), |filter| filter.values(interpreter, &table))?;
        let action = Caller::behind(interpreter)?.protocol().to_owned();
        Self::follow(interpreter, table, action, offset.unwrap_or(NEXT_NEW_ROW), filter)
    }

    fn follow(
        interpreter: &mut Interpreter,
        table: String,
        action: String,
        offset: i64,
        filter: Value,
    ) -> Result<Self> {
        let roll = Roll::of(interpreter.environment());
        let entry = roll.enter(Caller::behind(interpreter)?.origin().peer, &table, &action)?;
        let peer = entry.peer.map(|address| address.to_string()).unwrap_or_default();
        let follower = Follower::open(interpreter, Follow { table, action, offset, filter, peer })?;
        Ok(Self { follower, entry, streams: Streams::of(interpreter) })
    }

    /// The columns and the first offset, without rows.
    pub fn opening(&self) -> Delivery {
        let start = self.follower.position();
        Delivery { offsets: start..start, rows: self.follower.layout().clone() }
    }

    /// Calls `deliver` with the opening, then with rows as they come, and without rows after each `silence`. It may
    /// block. Each delivery's offsets begin where those of the one before ended.
    pub fn push(
        mut self,
        silence: Duration,
        mut deliver: impl FnMut(&Delivery) -> Result<()> + Send + 'static,
    ) -> Result<Pushing> {
        let (stop, (to_end, end)) = (Arc::clone(&self.entry.stop), oneshot::channel());
        Arc::clone(&self.streams).spawn("subscriber", move || {
            let flag = Some(Arc::clone(&self.entry.stop));
            if let Err(error) = guarded(|| cancel::scope(flag, || self.deliver_all(silence, &mut deliver))) {
                _ = to_end.send(error);
            }
        })?;
        Ok(Pushing { stop, end })
    }

    fn deliver_all(&mut self, silence: Duration, deliver: &mut dyn FnMut(&Delivery) -> Result<()>) -> Result<()> {
        let mut delivery = self.opening();
        while !cancel::is_cancelled() {
            deliver(&delivery)?;
            let (start, layout) = (delivery.offsets.end, delivery.rows.slice(0..0));
            drop(delivery);
            let rows = self.next_rows(Instant::now() + silence)?.unwrap_or(layout);
            delivery = Delivery { offsets: start..self.follower.position(), rows };
        }
        Ok(())
    }

    fn next_rows(&mut self, deadline: Instant) -> Result<Option<Frame>> {
        while let Some(wait) = deadline.checked_duration_since(Instant::now()) {
            let batch = self.follower.next(MAX_BATCH_ROWS, MAX_BATCH_BYTES, wait)?;
            if let Some(batch) = batch.filter(|batch| batch.rows.rows() > 0) {
                return Ok(Some(batch.rows));
            }
        }
        Ok(None)
    }
}

impl Pushing {
    /// Why there are no more deliveries.
    pub async fn end(&mut self) -> Error {
        let failure = (&mut self.end).await.ok().filter(|error| error.kind() != ErrorKind::Cancelled);
        failure.unwrap_or_else(|| Error::new(ErrorKind::Cancelled, "the subscription was stopped on the node"))
    }
}

impl Drop for Pushing {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
