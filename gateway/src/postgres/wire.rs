//! A connection's two directions: messages that are read within bounds, and replies that gather until they are flushed.

use bytes::{Buf, BytesMut};
use pgwire::messages::{DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion};
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Reservation};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::timeout;

use super::failure::{BAD_ENCODING, Failure, Outcome, PROTOCOL_VIOLATION};
use super::values::utf8;
use crate::MAX_STATEMENT_BYTES;
use crate::call::gone;
use crate::connections::Socket;
use crate::relay::STALL_TIMEOUT;

/// For a client that has not signed in. It is PostgreSQL's own limit.
const MAX_GREETING_BYTES: usize = 10_000;
const READ_BYTES: usize = 16 << 10;
/// How far input is read ahead to notice a hang-up, and how much output gathers before it is sent.
const BUFFER_BYTES: usize = 64 << 10;

pub(super) struct Frame {
    /// The letter of the message's type.
    pub kind: u8,
    /// A message that is refused has been passed over, so the next can be read.
    pub message: Outcome<PgWireFrontendMessage>,
}

pub(super) struct Input {
    socket: ReadHalf<Box<dyn Socket>>,
    buffer: BytesMut,
    context: DecodeContext,
    /// For the latest message, if it is large.
    memory: Reservation,
    pub is_signed_in: bool,
}

pub(super) struct Output {
    socket: WriteHalf<Box<dyn Socket>>,
    pub buffer: BytesMut,
}

pub(super) fn split(socket: Box<dyn Socket>, memory: Reservation) -> (Input, Output) {
    let (input, output) = tokio::io::split(socket);
    let mut context = DecodeContext::new(ProtocolVersion::PROTOCOL3_0);
    context.awaiting_frontend_ssl = false;
    let input = Input { socket: input, buffer: BytesMut::new(), context, memory, is_signed_in: false };
    (input, Output { socket: output, buffer: BytesMut::new() })
}

pub(super) fn join(input: Input, output: Output) -> Box<dyn Socket> {
    input.socket.unsplit(output.socket)
}

impl Input {
    /// A connection's first message, which has no letter.
    pub async fn greeting(&mut self) -> Outcome<PgWireFrontendMessage> {
        self.fill(8).await?;
        let length = (&self.buffer[..]).get_u32() as usize;
        if !(8..=MAX_GREETING_BYTES).contains(&length) {
            return Err(violation("this port speaks PostgreSQL's protocol, and that was no start-up message"));
        }
        self.fill(length).await?;
        let message = self.decode();
        self.context.awaiting_frontend_startup = false;
        message
    }

    /// Waits for the start of a message, for as long as it takes. It may be dropped without loss.
    pub async fn wait(&mut self) -> Outcome {
        if self.memory.bytes() > 0 {
            // What was read ahead would keep the large message's allocation alive.
            self.buffer = BytesMut::from(&self.buffer[..]);
            self.memory.resize(0);
        }
        if self.buffer.is_empty() { self.read().await } else { Ok(()) }
    }

    pub async fn next(&mut self) -> Outcome<Frame> {
        self.fill(5).await?;
        let (kind, length) = (self.buffer[0], 1 + (&self.buffer[1..]).get_u32() as usize);
        if length < 5 || (!self.is_signed_in && length > MAX_GREETING_BYTES) {
            return Err(violation("a message has an impossible length"));
        }
        let refusal = match self.make_room(length) {
            Ok(()) => self.fill(length).await.map(|()| check_encoding(kind, &self.buffer[5..length]).err())?,
            Err(error) => Some(error.into()),
        };
        let Some(refusal) = refusal else { return Ok(Frame { kind, message: Ok(self.decode()?) }) };
        let mut left = length;
        while left > self.buffer.len() {
            left -= self.buffer.len();
            self.buffer.clear();
            self.fill(1).await?;
        }
        self.buffer.advance(left);
        Ok(Frame { kind, message: Err(refusal) })
    }

    /// Returns when the client has closed its end. What it sends meanwhile is kept.
    pub async fn hung_up(&mut self) {
        while self.buffer.len() < BUFFER_BYTES {
            if self.read().await.is_err() {
                return;
            }
        }
        std::future::pending().await
    }

    fn make_room(&mut self, length: usize) -> Result<(), Error> {
        if length > MAX_STATEMENT_BYTES {
            let most = format_bytes(MAX_STATEMENT_BYTES);
            return Err(Error::new(ErrorKind::TooLarge, format!("a message is longer than {most}; use COPY")));
        }
        if length > BUFFER_BYTES {
            self.memory.try_grow(length.saturating_sub(self.memory.bytes()))?;
            self.buffer.reserve((length + READ_BYTES).saturating_sub(self.buffer.len()));
        }
        Ok(())
    }

    fn decode(&mut self) -> Outcome<PgWireFrontendMessage> {
        match PgWireFrontendMessage::decode(&mut self.buffer, &self.context) {
            Ok(message) => message.ok_or_else(|| violation("a message is cut short")),
            Err(error) => Err(violation(format!("a message is malformed or not supported: {error}"))),
        }
    }

    async fn fill(&mut self, length: usize) -> Outcome {
        while self.buffer.len() < length {
            timeout(STALL_TIMEOUT, self.read()).await.map_err(|_| stalled())??;
        }
        Ok(())
    }

    async fn read(&mut self) -> Outcome {
        self.buffer.reserve(READ_BYTES);
        match self.socket.read_buf(&mut self.buffer).await {
            Ok(1..) => Ok(()),
            _ => Err(Failure::from(gone()).fatal()),
        }
    }
}

/// pgwire would replace what is not UTF-8, and so run another statement than was sent.
fn check_encoding(kind: u8, body: &[u8]) -> Outcome {
    let strings = match kind {
        b'Q' => 1,
        b'P' => 2,
        _ => 0,
    };
    let checked = body.split(|byte| *byte == 0).take(strings).try_for_each(|text| utf8(text).map(drop));
    checked.map_err(|error| Failure::coded(BAD_ENCODING, error))?;
    match kind == b'Q' && body.iter().position(|byte| *byte == 0) != Some(body.len().wrapping_sub(1)) {
        true => Err(Failure::new(PROTOCOL_VIOLATION, "a query must end at its first NUL")),
        false => Ok(()),
    }
}

impl Output {
    pub fn send(&mut self, message: impl Message) {
        let start = self.buffer.len();
        if let Err(error) = message.encode(&mut self.buffer) {
            tracing::error!("a message for a PostgreSQL client was left out: {error}");
            self.buffer.truncate(start);
        }
    }

    pub fn is_full(&self) -> bool {
        self.buffer.len() >= BUFFER_BYTES
    }

    pub async fn flush(&mut self) -> Outcome {
        let was_large = self.buffer.len() > 4 * BUFFER_BYTES;
        let writing = async {
            self.socket.write_all_buf(&mut self.buffer).await?;
            self.socket.flush().await
        };
        timeout(STALL_TIMEOUT, writing).await.map_err(|_| stalled())?.map_err(|_| Failure::from(gone()).fatal())?;
        if was_large {
            self.buffer = BytesMut::new();
        }
        Ok(())
    }
}

pub(super) fn violation(message: impl Into<String>) -> Failure {
    Failure::new(PROTOCOL_VIOLATION, message).fatal()
}

pub(super) fn stalled() -> Failure {
    let message = format!("the client left its request unfinished for {STALL_TIMEOUT:?}");
    Failure::from(Error::new(ErrorKind::TimedOut, message)).fatal()
}
