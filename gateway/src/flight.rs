//! Arrow Flight and Flight SQL.
//!
//! Messages are arrow-flight's and statuses are tonic's, but gRPC's framing is done here and not by tonic's generated
//! server. That one copies every result twice, hands over uploads unaligned, and reports a cancelled upload as one that
//! ended, which would commit half of a write.
//!
//! The node keeps no state for a client: tickets and prepared statements' handles hold all that is needed to run them.

mod actions;
mod capabilities;
mod catalog;
mod decode;
mod encode;
mod get;
mod handle;
mod inbox;
mod info;
mod ingest;
mod put;
mod reply;
mod rope;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow_flight::HandshakeResponse;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{HeaderMap, Request, Response};
use tickwell_model::{Error, Result};
use tickwell_runtime::{Credentials, Node, Session};

use crate::call::{Call, refuse_while_draining};
use crate::settings::Settings;
use crate::{Shared, headers};
use inbox::Inbox;
pub(crate) use inbox::LARGE_MESSAGES_MIB;
use reply::{Answer, ReplyBody};

const PROTOCOL: &str = "flight";
const SERVICE_PATH: &str = "/arrow.flight.protocol.FlightService/";
/// The only values that the `route` label takes, beside "other".
const METHODS: [&str; 9] = [
    "DoGet",
    "DoPut",
    "GetFlightInfo",
    "PollFlightInfo",
    "GetSchema",
    "DoAction",
    "ListActions",
    "ListFlights",
    "Handshake",
];

/// One connection.
pub(crate) struct Peer {
    pub shared: Arc<Shared>,
    /// Whether any of its calls was.
    pub authenticated: AtomicBool,
}

/// What an authenticated call's metadata asks for.
struct Caller {
    shared: Arc<Shared>,
    session: Session,
    idempotency_key: Option<String>,
}

impl Caller {
    fn new(shared: &Arc<Shared>, user: String, metadata: &HeaderMap) -> Result<Self> {
        let get = |name| headers::text(metadata, name);
        let settings = Settings { database: get("database")?, timeout: get("timeout")?, tuned: get("tuned")? };
        let session = settings.session(&shared.node, user, PROTOCOL)?;
        Ok(Self { shared: Arc::clone(shared), session, idempotency_key: headers::idempotency_key(metadata)? })
    }

    fn node(&self) -> &Node {
        &self.shared.node
    }
}

pub(crate) async fn answer(peer: Arc<Peer>, request: Request<Incoming>) -> Response<ReplyBody> {
    let name = request.uri().path().strip_prefix(SERVICE_PATH);
    let method = METHODS.into_iter().find(|method| Some(*method) == name).unwrap_or("other");
    let call = Call::start(&peer.shared, PROTOCOL, method, request.headers());
    let answer = call.run(dispatch(&peer, method, request)).await;
    reply::respond(answer, call)
}

async fn dispatch(peer: &Peer, method: &str, request: Request<Incoming>) -> Result<Answer> {
    let (head, body) = request.into_parts();
    let credentials = headers::credentials(&head.headers)?;
    let user = peer.shared.node.authenticator().authenticate(&credentials)?;
    peer.authenticated.store(true, Relaxed);
    refuse_while_draining(&peer.shared)?;
    let caller = Caller::new(&peer.shared, user, &head.headers)?;
    let inbox = Inbox::new(body, Arc::clone(&peer.shared));
    // All but DoGet are boxed, or its task would be as large as the largest of them.
    match method {
        "DoGet" => get::do_get(caller, inbox.only().await?).await,
        "DoPut" => Box::pin(put::do_put(caller, inbox)).await,
        "GetFlightInfo" => Box::pin(info::get_flight_info(caller, inbox.only().await?)).await,
        "PollFlightInfo" => Box::pin(info::poll_flight_info(caller, inbox.only().await?)).await,
        "GetSchema" => Box::pin(info::get_schema(caller, inbox.only().await?)).await,
        "DoAction" => Box::pin(actions::do_action(caller, inbox.only().await?)).await,
        "ListActions" => Ok(actions::list()),
        "ListFlights" => info::list_flights(&caller, inbox.only().await?),
        "Handshake" => handshake(&caller, credentials),
        _ => Err(Error::unsupported(format!("there is no method {}", headers::shorten(head.uri.path(), 100)))),
    }
}

/// Trades the credentials in the call's metadata for a bearer token.
fn handshake(caller: &Caller, credentials: Credentials) -> Result<Answer> {
    let token = match credentials {
        Credentials::Bearer(token) => token,
        _ => caller.node().authenticator().issue_token(&caller.session.user),
    };
    let mut header =
        HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| Error::internal("a token is not text"))?;
    header.set_sensitive(true);
    let mut answer = Answer::of([HandshakeResponse { protocol_version: 0, payload: token.into() }]);
    answer.metadata.insert(AUTHORIZATION, header);
    Ok(answer)
}
