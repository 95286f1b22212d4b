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
mod follow;
mod get;
mod handle;
mod inbox;
mod info;
mod ingest;
mod peers;
mod put;
mod reply;
mod rope;
pub(crate) mod unary;

use std::net::SocketAddr;
use std::sync::Arc;

use arrow_flight::HandshakeResponse;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{HeaderMap, Request, Response};
use tickwell_model::{Error, Result};
use tickwell_runtime::cluster::is_internal;
use tickwell_runtime::{Credentials, Node, Session};
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;

use crate::call::{Call, refuse_while_draining};
use crate::connections::tls_required;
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

/// One connection, and who has shown to be at its other end.
pub(crate) struct Connection {
    shared: Arc<Shared>,
    peer: Option<SocketAddr>,
    lacks_tls: bool,
    /// Set by a client's first authenticated call.
    client: SetOnce<()>,
    /// Set by a node's first call, and cancelled when that node is expelled.
    departure: SetOnce<CancellationToken>,
}

impl Connection {
    pub(crate) fn new(shared: Arc<Shared>, peer: Option<SocketAddr>, lacks_tls: bool) -> Self {
        Self { shared, peer, lacks_tls, client: SetOnce::new(), departure: SetOnce::new() }
    }

    pub(crate) async fn shown_to_be_client(&self) {
        self.client.wait().await;
    }

    pub(crate) fn is_authenticated(&self) -> bool {
        self.client.initialized() || self.departure.initialized()
    }

    /// Ends when the node at the other end is expelled. A frozen one would hold its query tasks and its half-sent
    /// messages for good.
    pub(crate) async fn abandoned(&self) {
        self.departure.wait().await.cancelled().await;
    }

    /// The caller's credentials and name.
    fn admit_client(&self, metadata: &HeaderMap) -> Result<(Credentials, String)> {
        if self.lacks_tls {
            return Err(tls_required("grpc+tls"));
        }
        let credentials = headers::credentials(metadata)?;
        let user = self.shared.node.authenticator().authenticate(&credentials)?;
        _ = self.client.set(());
        refuse_while_draining(&self.shared)?;
        Ok((credentials, user))
    }

    fn admit_node(&self, departure: CancellationToken) {
        _ = self.departure.set(departure);
    }
}

/// What an authenticated call's metadata asks for.
struct Caller {
    shared: Arc<Shared>,
    session: Session,
    idempotency_key: Option<String>,
}

impl Caller {
    async fn new(shared: &Arc<Shared>, user: String, metadata: &HeaderMap) -> Result<Self> {
        let get = |name| headers::text(metadata, name);
        let settings = Settings { database: get("database")?, timeout: get("timeout")?, tuned: get("tuned")? };
        let session = settings.session(&shared.node, user, PROTOCOL).await?;
        Ok(Self { shared: Arc::clone(shared), session, idempotency_key: headers::idempotency_key(metadata)? })
    }

    fn node(&self) -> &Node {
        &self.shared.node
    }
}

pub(crate) async fn answer(connection: Arc<Connection>, request: Request<Incoming>) -> Response<ReplyBody> {
    if let Some(cluster) = connection.shared.node.cluster()
        && is_internal(request.uri().path())
        && !connection.lacks_tls
    {
        return Box::pin(peers::answer(&connection, cluster, request)).await;
    }
    if let Some(method) = unary::find(request.uri().path()) {
        return Box::pin(unary::answer(&connection, method, request)).await;
    }
    let name = request.uri().path().strip_prefix(SERVICE_PATH);
    let method = METHODS.into_iter().find(|method| Some(*method) == name).unwrap_or("other");
    let call = Call::start(&connection.shared, PROTOCOL, method, request.headers());
    let answer = call.run(dispatch(&connection, method, request)).await;
    reply::respond(answer, call)
}

async fn dispatch(connection: &Connection, method: &str, request: Request<Incoming>) -> Result<Answer> {
    let shared = &connection.shared;
    let (head, body) = request.into_parts();
    let (credentials, user) = connection.admit_client(&head.headers)?;
    let caller = Caller::new(shared, user, &head.headers).await?;
    let inbox = Inbox::new(body, Arc::clone(shared));
    // All but DoGet are boxed, or its task would be as large as the largest of them.
    let mut answer = match method {
        "DoGet" => get::do_get(caller, connection.peer, inbox.only().await?).await,
        "DoPut" => Box::pin(put::do_put(caller, inbox)).await,
        "GetFlightInfo" => Box::pin(info::get_flight_info(caller, inbox.only().await?)).await,
        "PollFlightInfo" => Box::pin(info::poll_flight_info(caller, inbox.only().await?)).await,
        "GetSchema" => Box::pin(info::get_schema(caller, inbox.only().await?)).await,
        "DoAction" => Box::pin(actions::do_action(caller, inbox.only().await?)).await,
        "ListActions" => Ok(actions::list()),
        "ListFlights" => info::list_flights(&caller, inbox.only().await?),
        "Handshake" => return handshake(&caller, credentials),
        _ => Err(Error::unsupported(format!("there is no method {}", headers::shorten(head.uri.path(), 100)))),
    }?;
    // Drivers take up a token that a reply carries, and none signs in again by itself.
    if let Some(token) = shared.node.authenticator().renew(&credentials) {
        answer.metadata.insert(AUTHORIZATION, bearer(&token)?);
    }
    Ok(answer)
}

/// Trades the credentials in the call's metadata for a bearer token.
fn handshake(caller: &Caller, credentials: Credentials) -> Result<Answer> {
    let authenticator = caller.node().authenticator();
    let token = match &credentials {
        Credentials::Bearer(token) => authenticator.renew(&credentials).unwrap_or_else(|| token.clone()),
        _ => authenticator.issue_token(&caller.session.user),
    };
    let header = bearer(&token)?;
    let mut answer = Answer::of([HandshakeResponse { protocol_version: 0, payload: token.into() }]);
    answer.metadata.insert(AUTHORIZATION, header);
    Ok(answer)
}

fn bearer(token: &str) -> Result<HeaderValue> {
    let mut header =
        HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| Error::internal("a token is not text"))?;
    header.set_sensitive(true);
    Ok(header)
}
