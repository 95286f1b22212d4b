//! Replies: printed messages, then a head, a line that is `OK` or the error, and perhaps an object.

use tickwell_model::{Error, Result};
use tickwell_script::wire::Encoded;
use tokio::io::{AsyncWriteExt, BufWriter, WriteHalf};
use tokio::time::timeout;

use crate::call::gone;
use crate::connections::Socket;
use crate::headers::shorten;
use crate::relay::STALL_TIMEOUT;

const MAX_ERROR_CHARS: usize = 16 << 10;

pub(super) struct Replies {
    socket: BufWriter<WriteHalf<Box<dyn Socket>>>,
    pub session: i64,
}

impl Replies {
    pub(super) fn new(socket: WriteHalf<Box<dyn Socket>>) -> Self {
        Self { socket: BufWriter::new(socket), session: 0 }
    }

    pub(super) fn into_socket(self) -> WriteHalf<Box<dyn Socket>> {
        self.socket.into_inner()
    }

    pub(super) async fn message(&mut self, text: &str) -> Result<()> {
        self.write(format!("MSG\n{}\0", text.replace('\0', "\\0")).as_bytes()).await?;
        self.flush().await
    }

    pub(super) async fn success(&mut self, object: Option<&Encoded>) -> Result<()> {
        self.write(format!("{} {} 1\nOK\n", self.session, usize::from(object.is_some())).as_bytes()).await?;
        for chunk in object.into_iter().flat_map(Encoded::chunks) {
            self.write(&chunk).await?;
        }
        self.flush().await
    }

    pub(super) async fn error(&mut self, error: &Error) -> Result<()> {
        let line = shorten(error.message(), MAX_ERROR_CHARS).replace(['\n', '\r', '\0'], " ");
        // A script can throw any text, and this one would pass for a success.
        let line = if line == "OK" { "error: OK" } else { &line };
        self.write(format!("{} 0 1\n{line}\n", self.session).as_bytes()).await?;
        self.flush().await
    }

    /// For a subscriber, whose feed bounds the wait.
    pub(super) async fn push(&mut self, messages: &[u8]) -> Result<()> {
        self.socket.write_all(messages).await.map_err(|_| gone())?;
        self.socket.flush().await.map_err(|_| gone())
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        timeout(STALL_TIMEOUT, self.socket.write_all(bytes)).await.map_err(|_| gone())?.map_err(|_| gone())
    }

    async fn flush(&mut self) -> Result<()> {
        timeout(STALL_TIMEOUT, self.socket.flush()).await.map_err(|_| gone())?.map_err(|_| gone())
    }
}
