//! A `DoGet` that follows a stream table. Its ticket is a JSON object, and no SQL begins with a brace.

use std::net::SocketAddr;

use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::writer::StreamEncoder;
use futures::StreamExt;
use serde::Deserialize;
use serde_json::json;
use tickwell_model::{Error, Result};
use tickwell_script::Origin;
use tickwell_script::outside::{Delivery, Filter, Subscription};
use tokio_util::sync::CancellationToken;

use super::encode::{conform, split_messages, wire_schema};
use super::reply::Answer;
use super::rope::Rope;
use super::{Caller, PROTOCOL};
use crate::feed;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Ticket {
    stream: String,
    offset: Option<i64>,
    filter: Option<Filter>,
}

pub(super) fn is_ticket(bytes: &[u8]) -> bool {
    bytes.trim_ascii_start().starts_with(b"{")
}

pub(super) async fn follow(caller: Caller, peer: Option<SocketAddr>, ticket: &[u8]) -> Result<Answer> {
    const SHAPE: &str = r#"{"stream": "name", "offset": 0, "filter": [...]}"#;
    let ticket: Ticket = serde_json::from_slice(ticket)
        .map_err(|error| Error::invalid(format!("the ticket is not JSON of the form {SHAPE}: {error}")))?;
    let origin = Origin { user: Some(caller.session.user.clone()), protocol: PROTOCOL, peer };
    let subscription = Subscription { table: ticket.stream, offset: ticket.offset, filter: ticket.filter };
    let subscriber = feed::subscribe(&caller.shared, origin, caller.session.timeout, subscription).await?;

    let (mut batches, over) = (Batches::new(&subscriber.opening())?, CancellationToken::new());
    let feed = feed::start(&caller.shared, subscriber, over.clone(), move |delivery| batches.of(delivery))?;
    let over_when_dropped = over.drop_guard();
    let messages = feed.inspect(move |_| _ = &over_when_dropped);
    Ok(Answer { is_feed: true, ..Answer::streaming(messages.boxed()) })
}

struct Batches {
    schema: SchemaRef,
    ipc: StreamEncoder,
    has_begun: bool,
}

impl Batches {
    fn new(opening: &Delivery) -> Result<Self> {
        let metadata = [("offset".to_owned(), opening.offsets.start.to_string())].into();
        let schema = wire_schema(&Schema::new_with_metadata(opening.to_arrow()?.schema().fields().clone(), metadata));
        Ok(Self { ipc: StreamEncoder::try_new(&schema)?, schema, has_begun: false })
    }

    /// A batch without rows is sent only to move the client past those that its filter left out.
    fn of(&mut self, delivery: &Delivery) -> Result<Option<Rope>> {
        let offsets = &delivery.offsets;
        if std::mem::replace(&mut self.has_begun, true) && offsets.is_empty() {
            return Ok(None);
        }
        let (batch, mut rope) = (delivery.to_arrow()?, Rope::default());
        if batch.num_columns() != self.schema.fields().len() {
            return Err(Error::invalid(format!("the stream has new columns; follow it again from {}", offsets.start)));
        }
        // The first batch brings out the schema, which is all that is sent of the opening.
        for message in split_messages(self.ipc.encode(&conform(&self.schema, batch)?)?)? {
            if !message.is_batch {
                message.write(&[], &mut rope)?;
            } else if !offsets.is_empty() {
                let place = json!({"offset": offsets.start, "next_offset": offsets.end});
                message.write(place.to_string().as_bytes(), &mut rope)?;
            }
        }
        Ok(Some(rope))
    }
}
