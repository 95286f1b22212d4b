//! Calls between nodes: gRPC on the Flight port, beside the clients' calls.
//!
//! A peer is a process, not an address: its id and its key die with it. So a call that was meant for one process is
//! refused by the next one that listens on the same port.

mod dial;
mod link;
mod tls;
mod token;
mod trace;
mod wire;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Request};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_query::NodeChannel;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::Span;

use link::{Link, Traffic};
pub use tls::{Tls, client_trusting};
use token::{Signer, Token};
pub use wire::{grpc_status, is_internal, method, read_body, reply};

/// The calls that the Flight port takes at once on one connection.
pub const MAX_STREAMS: u32 = 256;
/// A longer body would hold up the calls behind it.
const SMALL_CALL_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    /// 32 hex digits.
    pub id: String,
    pub name: String,
    /// `host:port` of its Flight port.
    pub address: String,
    pub public_key: String,
    pub tls: bool,
}

pub struct Transport {
    signer: Signer,
    tls: Option<Arc<Tls>>,
    links: RwLock<HashMap<String, Arc<Link>>>,
}

impl Transport {
    pub fn new(own_id: &str, tls: Option<Arc<Tls>>) -> Result<Self> {
        if let Some(tls) = &tls {
            tls.check_trusts_itself()?;
        }
        Ok(Self { signer: Signer::new(own_id)?, tls, links: RwLock::default() })
    }

    pub fn public_key(&self) -> String {
        self.signer.public_key()
    }

    /// The server name that another node's TLS hello asks for, and what to answer it with.
    pub fn node_tls(&self) -> (&'static str, &TlsAcceptor) {
        (tls::node_key::NODE_SERVER_NAME, &self.signer.acceptor)
    }

    /// The nodes to call and to answer, this one among them. What is in flight to any other fails at once.
    pub fn set_peers(&self, peers: Vec<Peer>) {
        let mut links = self.links.write();
        let mut left_out = std::mem::take(&mut *links);
        for peer in peers {
            let kept = left_out.get(&peer.id).is_some_and(|link| link.peer == peer).then(|| left_out.remove(&peer.id));
            let link = kept.flatten().unwrap_or_else(|| {
                let token = self.signer.token_for(&peer.id);
                Arc::new(Link::new(peer, token, self.tls.clone()))
            });
            links.insert(link.peer.id.clone(), link);
        }
        left_out.values().for_each(|link| link.gone.cancel());
    }

    /// For the worker service. It is cheap, and belongs to the span that it is made in: a request that is sent from
    /// outside any span continues that one's trace. A failure to reach the node is a gRPC status, never an `Err`.
    pub fn channel(&self, id: &str) -> Result<NodeChannel> {
        let link = self.link(id)?;
        let made_in = trace::context(&Span::current());
        Ok(NodeChannel::new(tower::service_fn(move |mut request: Request<_>| {
            trace::inject(trace::context(&Span::current()).as_ref().or(made_in.as_ref()), request.headers_mut());
            let link = Arc::clone(&link);
            async move { Ok(link.send(Traffic::Queries, request).await.unwrap_or_else(|error| reply(Err(error)))) }
        })))
    }

    /// The handler's answer or its error. Any failure on the way is `Unavailable`, and the handler may have run.
    pub async fn call(&self, id: &str, method: &'static str, body: Bytes) -> Result<Bytes> {
        let link = self.link(id)?;
        let traffic = if body.len() <= SMALL_CALL_BYTES { Traffic::SmallCalls } else { Traffic::LargeCalls };
        let mut request = wire::request(method, body)?;
        trace::inject(trace::context(&Span::current()).as_ref(), request.headers_mut());
        let (head, body) = link.send(traffic, request).await?.into_parts();
        if let Some(error) = wire::error_in(&head.headers) {
            return Err(error);
        }
        if let Some(status) = tonic::Status::from_header_map(&head.headers) {
            return Err(link.unreachable(format!("it answered, but not as a node of a cluster: {}", status.message())));
        }
        read_body(body).await.map_err(|error| link.unreachable(error))
    }

    /// The id of the peer that sent a request. `None` for a sender that is no peer, or not yet, and so proves nothing.
    pub fn caller(&self, headers: &HeaderMap) -> Result<Option<String>> {
        Ok(self.link_from(headers)?.map(|link| link.peer.id.clone()))
    }

    /// If a peer sent the request, a token that is cancelled when it ceases to be one.
    pub fn departure_of_caller(&self, headers: &HeaderMap) -> Option<CancellationToken> {
        Some(self.link_from(headers).ok()??.gone.child_token())
    }

    fn link_from(&self, headers: &HeaderMap) -> Result<Option<Arc<Link>>> {
        let token = Token::read(headers)?;
        if token.receiver != self.signer.id() {
            return Err(Error::unavailable("the call is for another node than the one that listens at this address"));
        }
        let Ok(link) = self.link(token.sender) else { return Ok(None) };
        match link.verifier.accepts(&token) {
            true => Ok(Some(link)),
            false => Err(Error::new(ErrorKind::Unauthenticated, "the node token was not signed by the node it names")),
        }
    }

    fn link(&self, id: &str) -> Result<Arc<Link>> {
        let link = self.links.read().get(id).cloned();
        link.ok_or_else(|| Error::unavailable(format!("the node {id} is not a member of the cluster")))
    }
}
