//! The messages of a gRPC request. Each is copied once, from the connection's frames to where its arrays will live.

use std::sync::Arc;

use arrow_flight::FlightData;
use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use prost::Message;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tokio::task::block_in_place;
use tokio::time::timeout;

use crate::Shared;
use crate::http::gunzip;
use crate::relay::STALL_TIMEOUT;
use crate::settings::MAX_STATEMENT_BYTES;

pub(super) const MAX_DATA_BYTES: usize = 256 << 20;
/// Messages above this take turns, so that many clients together cannot fill the memory.
const LARGE_MESSAGE_BYTES: usize = 16 << 20;
pub(crate) const LARGE_MESSAGES_MIB: usize = 2 * (MAX_DATA_BYTES >> 20);
const PREFIX_BYTES: usize = 5;
const ALIGNMENT: usize = 64;

pub(super) struct Inbox {
    body: Incoming,
    unread: Bytes,
    shared: Arc<Shared>,
}

struct Received {
    bytes: Bytes,
    is_compressed: bool,
}

impl Received {
    fn decode<M: Message + Default>(self) -> Result<M> {
        if self.is_compressed {
            return Err(Error::unsupported("gRPC compression is not supported; compress Arrow's buffers instead"));
        }
        M::decode(self.bytes).map_err(|error| Error::invalid(format!("the request is not a Flight message: {error}")))
    }
}

impl Inbox {
    pub(super) fn new(body: Incoming, shared: Arc<Shared>) -> Self {
        Self { body, unread: Bytes::new(), shared }
    }

    /// The request of a call that takes one message.
    pub(super) async fn only<M: Message + Default>(mut self) -> Result<M> {
        self.single().await?.decode()
    }

    /// The same for another service than Flight, whose message may be compressed as `encoding` says.
    pub(super) async fn only_unpacked(mut self, encoding: Option<&str>) -> Result<Bytes> {
        let Received { bytes, is_compressed } = self.single().await?;
        match encoding {
            _ if !is_compressed => Ok(bytes),
            Some("gzip") => Ok(block_in_place(|| gunzip(&bytes, MAX_STATEMENT_BYTES as u64))?.into()),
            _ => Err(Error::unsupported("the only gRPC compression that is supported is gzip")),
        }
    }

    /// `None` only if the client ended the stream in good order.
    pub(super) async fn next_data(&mut self) -> Result<Option<FlightData>> {
        self.next(MAX_DATA_BYTES).await?.map(Received::decode).transpose()
    }

    async fn single(&mut self) -> Result<Received> {
        let message = self.next(MAX_STATEMENT_BYTES).await?.ok_or_else(|| Error::invalid("the call has no request"))?;
        // Answering before the client has ended its side would make the connection reset the stream.
        if self.has_more().await? { Err(Error::invalid("the call takes a single request")) } else { Ok(message) }
    }

    async fn next(&mut self, max_bytes: usize) -> Result<Option<Received>> {
        if !self.has_more().await? {
            return Ok(None);
        }
        let mut prefix = Vec::with_capacity(PREFIX_BYTES);
        self.read(&mut prefix, PREFIX_BYTES).await?;
        let len = (&prefix[1..]).get_u32() as usize;
        if len > max_bytes {
            let (size, limit) = (format_bytes(len), format_bytes(max_bytes));
            let message = format!("a message of {size} is over the limit of {limit}; send smaller batches");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let shared = Arc::clone(&self.shared);
        let _turn = match len > LARGE_MESSAGE_BYTES {
            true => shared.large_messages.acquire_many((len >> 20) as u32).await.ok(),
            false => None,
        };
        // Arrow's body is a message's last field and is padded, so aligning the end aligns its arrays.
        let mut bytes = Vec::<u8>::with_capacity(ALIGNMENT + len);
        let padding = (bytes.as_ptr().addr() + len).wrapping_neg() % ALIGNMENT;
        bytes.resize(padding, 0);
        self.read(&mut bytes, len).await?;
        Ok(Some(Received { bytes: Bytes::from(bytes).slice(padding..), is_compressed: prefix[0] != 0 }))
    }

    async fn read(&mut self, into: &mut Vec<u8>, mut len: usize) -> Result<()> {
        while len > 0 {
            if !self.has_more().await? {
                return Err(Error::invalid("the stream ended in the middle of a message"));
            }
            let count = len.min(self.unread.len());
            into.extend_from_slice(&self.unread[..count]);
            self.unread.advance(count);
            len -= count;
        }
        Ok(())
    }

    /// Waits for a byte or for the end. A stream that was reset, for whatever reason, is an error.
    async fn has_more(&mut self) -> Result<bool> {
        while self.unread.is_empty() {
            let stalled = |_| Error::new(ErrorKind::TimedOut, format!("the client sent nothing for {STALL_TIMEOUT:?}"));
            let Some(frame) = timeout(STALL_TIMEOUT, self.body.frame()).await.map_err(stalled)? else {
                return Ok(false);
            };
            let frame = frame.map_err(|_| Error::new(ErrorKind::Cancelled, "the client broke off its stream"))?;
            self.unread = frame.into_data().unwrap_or_default();
        }
        Ok(true)
    }
}
