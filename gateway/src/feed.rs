//! What the subscribers of every protocol share: rows that are pushed until the client leaves, stalls, or the node stops.
//!
//! ```text
//! the subscriber's thread  ->  a task that keeps time  ->  the connection
//! reads, filters, encodes                                  writes
//! ```
//!
//! Each arrow holds one piece. So a slow client only falls behind in its stream, and no writer waits for it.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use tickwell_model::units::format_duration;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_script::outside::{Delivery, Subscriber, Subscription};
use tickwell_script::{Interpreter, Origin, Task};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::Shared;
use crate::call::{gone, shutting_down};

/// Well within the minute after which proxies close a silent connection.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);
/// How long a subscriber has to read that the node is stopping.
const FAREWELL_TIMEOUT: Duration = Duration::from_millis(500);

/// Never ends without an error that says why.
pub(crate) type Feed<T> = BoxStream<'static, Result<T>>;

/// For a client that has no script session of its own.
pub(crate) async fn subscribe(
    shared: &Shared,
    origin: Origin,
    timeout: Option<Duration>,
    subscription: Subscription,
) -> Result<Subscriber> {
    let mut task = Task::new("subscribe");
    task.timeout = timeout;
    let session = shared.node.scripts().open(origin)?;
    let open = move |interpreter: &mut Interpreter| Subscriber::open(interpreter, subscription);
    shared.node.run_script(&session, task, open).await
}

/// The subscriber's deliveries as `encode` spells them; it may leave out one that has no rows.
///
/// The caller cancels `over` when it has nothing more to write. If a client leaves the feed's end unread, it is
/// cancelled here, and the caller is then to give up on the client.
pub(crate) fn start<T: Send + 'static>(
    shared: &Arc<Shared>,
    subscriber: Subscriber,
    over: CancellationToken,
    mut encode: impl FnMut(&Delivery) -> Result<Option<T>> + Send + 'static,
) -> Result<Feed<T>> {
    let (to_task, from_thread) = mpsc::channel(1);
    let (to_connection, from_task) = mpsc::channel(1);
    let (to_end, end) = oneshot::channel();
    let patience = shared.subscriber_timeout;
    let deliver = move |delivery: &Delivery| match encode(delivery)? {
        Some(piece) => to_task.blocking_send(piece).map_err(|_| gone()),
        None => Ok(()),
    };
    let mut pushing = subscriber.push(LONGEST_SILENCE.min(patience / 4), deliver)?;
    let (work, shared) = (&shared.work, Arc::clone(shared));
    work.spawn(async move {
        let reason = tokio::select! {
            biased;
            () = over.cancelled() => return,
            () = shared.draining.cancelled() => shutting_down(),
            forwarded = forward(&shared, from_thread, to_connection) => match forwarded {
                Ok(()) => pushing.end().await,
                Err(error) => error,
            },
        };
        drop(pushing);
        _ = to_end.send(reason);
        let farewell = async {
            shared.draining.cancelled().await;
            sleep(FAREWELL_TIMEOUT).await;
        };
        over.run_until_cancelled(timeout(patience, farewell)).await;
        over.cancel();
    });
    let pieces = stream::unfold(from_task, |mut pieces| async { Some((Ok(pieces.recv().await?), pieces)) });
    Ok(pieces.chain(stream::once(async { Err(end.await.unwrap_or_else(|_| gone())) })).boxed())
}

/// Succeeds when `source` ends.
async fn forward<T>(shared: &Shared, mut source: mpsc::Receiver<T>, target: mpsc::Sender<T>) -> Result<()> {
    let patience = shared.subscriber_timeout;
    let stalled = |_| {
        shared.node.metrics().count_stalled_subscriber();
        let unread = format!("the subscriber left its rows unread for {}", format_duration(patience));
        Error::new(ErrorKind::TimedOut, format!("{unread}; subscribe again from its next offset"))
    };
    loop {
        let place = timeout(patience, target.reserve()).await.map_err(stalled)?.map_err(|_| gone())?;
        let Some(piece) = source.recv().await else { return Ok(()) };
        place.send(piece);
    }
}
