//! The connections to one peer.
//!
//! Each kind of traffic has its own, so that a small call never waits behind a query's rows. A connection that is
//! full gets a neighbour: a request that queued for a stream might wait for a query that waits for it.

use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use hyper::body::Frame;
use parking_lot::Mutex;
use tickwell_model::{Error, Result};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::Status;
use tonic::body::Body;
use tonic::transport::Channel;
use tower::ServiceExt;

use super::dial::Dialer;
use super::token::{self, Verifier};
use super::{MAX_STREAMS, Peer, Tls};

/// Short of the peer's limit, since a stream outlives its reply's body by a moment.
const STREAMS_PER_CONNECTION: usize = MAX_STREAMS as usize * 3 / 4;
/// For each kind of traffic.
const MAX_CONNECTIONS: usize = 32;
const GONE: &str = "it is no longer a member of the cluster";

#[derive(Clone, Copy)]
pub(super) enum Traffic {
    SmallCalls,
    LargeCalls,
    Queries,
}

pub(super) struct Link {
    pub peer: Peer,
    pub verifier: Verifier,
    /// Cancelled when the node ceases to be a peer.
    pub gone: CancellationToken,
    token: HeaderValue,
    dialer: Arc<Dialer>,
    /// By traffic. Every open stream holds a count of its connection.
    connections: [Mutex<Vec<Arc<Channel>>>; 3],
}

impl Link {
    pub(super) fn new(peer: Peer, token: HeaderValue, tls: Option<Arc<Tls>>) -> Self {
        let verifier = Verifier::new(&peer.public_key);
        Self {
            gone: CancellationToken::new(),
            token,
            dialer: Dialer::new(&peer, verifier.public_key.clone(), tls),
            verifier,
            connections: Default::default(),
            peer,
        }
    }

    pub(super) async fn send(self: &Arc<Self>, traffic: Traffic, mut request: Request<Body>) -> Result<Response<Body>> {
        let connection = self.connection(traffic)?;
        request.headers_mut().insert(token::HEADER, self.token.clone());
        let sent = self.gone.run_until_cancelled(Channel::clone(&connection).oneshot(request)).await;
        let response = sent.ok_or_else(|| self.unreachable(GONE))?.map_err(|error| self.unreachable(cause(&error)))?;
        let gone = Box::pin(self.gone.clone().cancelled_owned());
        let names_peer = matches!(traffic, Traffic::Queries);
        let link = Arc::clone(self);
        Ok(response.map(|body| Body::new(Watched { body, gone, link, names_peer, _connection: connection })))
    }

    pub(super) fn unreachable(&self, cause: impl Display) -> Error {
        Error::unavailable(format!("the node {} at {} cannot be reached: {cause}", self.peer.name, self.peer.address))
    }

    fn connection(&self, traffic: Traffic) -> Result<Arc<Channel>> {
        let mut connections = self.connections[traffic as usize].lock();
        if let Some(free) = connections.iter().find(|channel| Arc::strong_count(channel) <= STREAMS_PER_CONNECTION) {
            return Ok(Arc::clone(free));
        }
        if connections.len() >= MAX_CONNECTIONS {
            let open = MAX_CONNECTIONS * STREAMS_PER_CONNECTION;
            return Err(self.unreachable(format!("{open} calls to it are under way already")));
        }
        let added = Arc::new(self.dialer.lazy_channel());
        connections.push(Arc::clone(&added));
        Ok(added)
    }
}

/// The libraries' outer errors say only that the transport failed.
fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// A reply's body, which fails as `Unavailable` when the connection breaks or the peer is expelled.
struct Watched {
    body: Body,
    gone: Pin<Box<WaitForCancellationFutureOwned>>,
    link: Arc<Link>,
    /// False where the reader puts the peer's name to an error.
    names_peer: bool,
    _connection: Arc<Channel>,
}

impl Watched {
    fn broken(&self, cause: String) -> Status {
        Status::unavailable(if self.names_peer { self.link.unreachable(cause).to_string() } else { cause })
    }
}

impl hyper::body::Body for Watched {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        match Pin::new(&mut self.body).poll_frame(cx) {
            Poll::Pending => self.gone.as_mut().poll(cx).map(|()| Some(Err(self.broken(GONE.to_owned())))),
            Poll::Ready(Some(Err(status))) => Poll::Ready(Some(Err(self.broken(cause(&status))))),
            ready => ready,
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
