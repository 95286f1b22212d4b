//! Joins the small writes that a connection makes in one turn.
//!
//! The HTTP/2 library flushes after every data frame, so a small result and its trailers would be two packets, and the
//! client would wake for each. Here a flush does nothing, and [`Cork::drive`] sends what is held as soon as the
//! connection has no more to do. Unlike Nagle's algorithm, that never waits.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::secure::Socket;

/// Beyond this, the copy costs more than the system call that it saves.
const MAX_HELD_BYTES: usize = 64 << 10;

/// One clone is the connection's socket, and another drives the connection. Both live on the same task.
#[derive(Clone)]
pub(super) struct Cork(Arc<Mutex<Outbox>>);

struct Outbox {
    socket: Box<dyn Socket>,
    held: Vec<u8>,
}

impl Outbox {
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.held))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => drop(self.held.drain(..sent)),
            }
        }
        // TLS keeps what the socket would not take.
        Pin::new(&mut self.socket).poll_flush(cx)
    }
}

impl Cork {
    pub(super) fn new(socket: Box<dyn Socket>) -> Self {
        Self(Arc::new(Mutex::new(Outbox { socket, held: Vec::new() })))
    }

    /// Polls `connection`, which writes through a clone of this, until it ends or the socket fails.
    pub(super) async fn drive(&self, mut connection: Pin<&mut impl Future>) {
        let turn = |cx: &mut Context<'_>| {
            let has_ended = connection.as_mut().poll(cx).is_ready();
            let has_failed = matches!(self.0.lock().poll_send(cx), Poll::Ready(Err(_)));
            if has_ended || has_failed { Poll::Ready(()) } else { Poll::Pending }
        };
        std::future::poll_fn(turn).await;
    }
}

impl AsyncRead for Cork {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Cork {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut outbox = self.0.lock();
        let len: usize = slices.iter().map(|slice| slice.len()).sum();
        if outbox.held.len() + len > MAX_HELD_BYTES {
            ready!(outbox.poll_send(cx))?;
            return Pin::new(&mut outbox.socket).poll_write_vectored(cx, slices);
        }
        slices.iter().for_each(|slice| outbox.held.extend_from_slice(slice));
        Poll::Ready(Ok(len))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut outbox = self.0.lock();
        ready!(outbox.poll_send(cx))?;
        Pin::new(&mut outbox.socket).poll_shutdown(cx)
    }
}
