//! A connection after `publishTable`, on which the node only sends.
//!
//! ```text
//! u8 1, i64 time in nanoseconds, i64 offset of the last row that is dealt with, the topic, an object
//! ```
//!
//! The first object is a table without rows, and the others are tuples of columns. A client that reconnects asks for
//! the offset after the last tuple's. So tuples without rows tell it where it began, and what its filter has left out.
//! There is no message for an error: the connection closes.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use futures::TryStreamExt;
use tickwell_model::{Error, Result};
use tickwell_script::outside::{Delivery, Subscriber};
use tickwell_script::wire::{Encoded, Options};
use tickwell_script::{Session, Value};
use tokio::io;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Input;
use super::reply::Replies;
use crate::Shared;
use crate::call::gone;
use crate::feed::{self, Feed};

const LITTLE_ENDIAN: u8 = 1;

pub(super) struct Push {
    opening: Vec<u8>,
    feed: Feed<Vec<u8>>,
    over: DropGuard,
}

impl Push {
    /// Waits for the opening, since a client that does not get it soon after the reply subscribes a second time.
    pub(super) async fn start(
        shared: &Arc<Shared>,
        subscriber: Subscriber,
        topic: String,
        options: Options,
    ) -> Result<Self> {
        let mut messages = Messages { topic, options, has_begun: false };
        let (encode, over) =
            (move |delivery: &_| messages.of(delivery).map(Some), CancellationToken::new().drop_guard());
        let mut feed = feed::start(shared, subscriber, over.token().clone(), encode)?;
        Ok(Self { opening: feed.try_next().await?.unwrap_or_default(), feed, over })
    }

    /// Returns when the connection is to close. A client unsubscribes by closing it.
    pub(super) async fn run(mut self, session: &Session, input: &mut Input, replies: &mut Replies) {
        let pushing = async {
            replies.push(&self.opening).await?;
            while let Some(messages) = self.feed.try_next().await? {
                replies.push(&messages).await?;
            }
            Err::<(), Error>(gone())
        };
        let mut nowhere = io::sink();
        tokio::select! {
            biased;
            () = session.closed() => {}
            () = self.over.token().cancelled() => {}
            Err(error) = pushing => {
                tracing::info!(session = session.id(), reason = error.message(), "a subscription ended");
            }
            _ = io::copy_buf(input, &mut nowhere) => {}
        }
    }
}

struct Messages {
    topic: String,
    options: Options,
    has_begun: bool,
}

impl Messages {
    fn of(&mut self, delivery: &Delivery) -> Result<Vec<u8>> {
        let (mut bytes, last_offset) = (Vec::new(), delivery.offsets.end.cast_signed() - 1);
        if !std::mem::replace(&mut self.has_begun, true) {
            self.write(last_offset, &delivery.to_table(), &mut bytes)?;
        }
        self.write(last_offset, &delivery.to_columns(), &mut bytes)?;
        Ok(bytes)
    }

    fn write(&self, last_offset: i64, object: &Value, bytes: &mut Vec<u8>) -> Result<()> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        bytes.push(LITTLE_ENDIAN);
        bytes.extend((now.as_nanos() as i64).to_le_bytes());
        bytes.extend(last_offset.to_le_bytes());
        bytes.extend(self.topic.bytes().chain([0]));
        let object = Encoded::of_result(object, self.options)?;
        object.iter().flat_map(Encoded::chunks).for_each(|chunk| bytes.extend_from_slice(&chunk));
        Ok(())
    }
}
