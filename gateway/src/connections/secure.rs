//! The TLS handshake of a connection that was accepted.
//!
//! A client that speaks plain text to a TLS port shows it by its first byte. It is answered in its own protocol, with
//! nothing but an error, since a TLS alert would tell it nothing. In a cluster the Flight port also takes the
//! nodes' own kind of TLS, with or without a certificate.

use std::io;
use std::time::Duration;

use tickwell_model::Error;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::rustls::server::Acceptor;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The type of the record that opens every TLS connection. No HTTP method begins with it.
const HANDSHAKE_RECORD: u8 = 0x16;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {
    fn tcp(&self) -> &TcpStream;
}

impl Socket for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Socket for TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

pub(super) struct Opened {
    pub socket: Box<dyn Socket>,
    /// The port requires TLS, and the client has none.
    pub lacks_tls: bool,
}

/// `None` for a client that failed its handshake, or made none in time. `for_nodes` answers the hellos that ask for its
/// server name.
pub(super) async fn open(
    socket: TcpStream,
    certificate: Option<TlsAcceptor>,
    for_nodes: Option<(&str, &TlsAcceptor)>,
) -> Option<Opened> {
    if certificate.is_none() && for_nodes.is_none() {
        return Some(Opened { socket: Box::new(socket), lacks_tls: false });
    }
    let handshake = async {
        let mut first = [0];
        if socket.peek(&mut first).await? == 1 && first != [HANDSHAKE_RECORD] {
            return Ok(Opened { socket: Box::new(socket), lacks_tls: certificate.is_some() });
        }
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let for_nodes = for_nodes.filter(|(name, _)| start.client_hello().server_name() == Some(*name));
        let acceptor = for_nodes.map(|(_, acceptor)| acceptor).or(certificate.as_ref());
        let config = acceptor.ok_or_else(|| io::Error::other("this node has no --tls-cert"))?.config().clone();
        start.into_stream(config).await.map(|socket| Opened { socket: Box::new(socket), lacks_tls: false })
    };
    // Boxed, or every connection's task would have room for a TLS session.
    let outcome = timeout(HANDSHAKE_TIMEOUT, Box::pin(handshake)).await.unwrap_or_else(|late| Err(late.into()));
    outcome.inspect_err(|error| tracing::debug!("a TLS handshake failed: {error}")).ok()
}

pub(crate) fn tls_required(scheme: &str) -> Error {
    Error::invalid(format!("this port takes only TLS; connect with {scheme}://"))
}
