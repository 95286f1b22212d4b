//! One HTTP/2 connection to a peer, which is opened when it is first used and again whenever it has broken.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::CertificateError;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};

use super::tls::node_key::{self, NODE_SERVER_NAME};
use super::{MAX_STREAMS, Peer, Tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The peer's kernel accepts a connection, but a handshake needs its process, which may be busy.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(8);
/// The calls that waited for a connection each try again in turn. For this long they share one timeout instead.
const TIMEOUT_SHARED_FOR: Duration = Duration::from_millis(200);
/// A peer that owes an answer and sends nothing is pinged, and given up on after both of these.
const PING_AFTER: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(8);

const STREAM_WINDOW_BYTES: u32 = 4 << 20;
/// Room for every stream's window. With less, streams that a join leaves unread would starve the one that it reads.
const CONNECTION_WINDOW_BYTES: u32 = MAX_STREAMS * STREAM_WINDOW_BYTES;
const MAX_FRAME_BYTES: u32 = 1 << 20;
const READ_BUFFER_BYTES: usize = 32 << 10;

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub(super) struct Dialer {
    address: String,
    peer_key: Vec<u8>,
    peer_has_tls: bool,
    tls: Option<Arc<Tls>>,
    timed_out: Mutex<Option<Instant>>,
    /// Whether the log has said why TLS with this peer fails.
    has_complained: AtomicBool,
}

impl Dialer {
    pub(super) fn new(peer: &Peer, peer_key: Vec<u8>, tls: Option<Arc<Tls>>) -> Arc<Self> {
        let (address, peer_has_tls) = (peer.address.clone(), peer.tls);
        Arc::new(Self {
            address,
            peer_key,
            peer_has_tls,
            tls,
            timed_out: Mutex::new(None),
            has_complained: false.into(),
        })
    }

    pub(super) fn lazy_channel(self: &Arc<Self>) -> Channel {
        // The name only fills the requests' authority. An https scheme would ask for tonic's own TLS.
        let endpoint = Endpoint::from_static("http://tickwell")
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(MAX_FRAME_BYTES)
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT)
            // Data that crosses the cancelling of a query counts towards this, and is no fault of the peer.
            .http2_max_local_error_reset_streams(None);
        let dialer = Arc::clone(self);
        endpoint.connect_with_connector_lazy(tower::service_fn(move |_| Arc::clone(&dialer).dial()))
    }

    async fn dial(self: Arc<Self>) -> io::Result<TokioIo<Box<dyn Socket>>> {
        if self.timed_out.lock().is_some_and(|at| at.elapsed() < TIMEOUT_SHARED_FOR) {
            return Err(no_answer());
        }
        let socket = self.within(CONNECT_TIMEOUT, TcpStream::connect(&self.address)).await?;
        socket.set_nodelay(true)?;
        let ip = socket.peer_addr()?.ip();
        let socket = BufReader::with_capacity(READ_BUFFER_BYTES, socket);
        let (connector, name) = match self.tls.as_ref().map(|tls| tls.connector()) {
            None if !self.peer_has_tls => return Ok(TokioIo::new(Box::new(socket))),
            Some(Some(by_authority)) if self.peer_has_tls => (by_authority, ip.into()),
            Some(Some(_)) => return Err(self.refusal("it has no --tls-cert, which this node's --tls-ca demands")),
            None | Some(None) => (
                node_key::connector(&self.peer_key).map_err(io::Error::other)?,
                ServerName::try_from(NODE_SERVER_NAME).map_err(io::Error::other)?,
            ),
        };
        let secured = self.within(HANDSHAKE_TIMEOUT, connector.connect(name, socket)).await;
        let socket = secured.map_err(|error| match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure)) => {
                self.refusal("what listens there does not have its key")
            }
            Some(cause) => self.refusal(&cause.to_string()),
            None => error,
        })?;
        self.has_complained.store(false, Relaxed);
        Ok(TokioIo::new(Box::new(socket)))
    }

    /// Logged, because requests try again for a long while before they report it, and background work never does.
    fn refusal(&self, why: &str) -> io::Error {
        if !self.has_complained.swap(true, Relaxed) {
            tracing::warn!("the node at {} cannot be called with TLS: {why}", self.address);
        }
        io::Error::other(why)
    }

    async fn within<T>(&self, limit: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        timeout(limit, step).await.unwrap_or_else(|_| {
            *self.timed_out.lock() = Some(Instant::now());
            Err(no_answer())
        })
    }
}

fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "connecting timed out")
}
