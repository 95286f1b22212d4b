//! Tickwell's protocols: HTTP, Arrow Flight SQL, DolphinDB's and PostgreSQL's. They translate; the [`Node`] decides and
//! does the work.

mod allowance;
mod call;
mod connections;
mod dolphindb;
mod feed;
mod flight;
mod headers;
mod horaedb;
mod http;
mod otlp;
mod postgres;
mod protobuf;
mod relay;
mod samples;
mod settings;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tickwell_model::Result;
use tickwell_runtime::Node;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use headers::WARNINGS_HEADER;
pub use http::ARROW_FAILURE_MARK;
pub use settings::MAX_STATEMENT_BYTES;

const DOLPHINDB_PORT: u16 = 8848;
/// Beside PostgreSQL's own, so that both can run on one machine.
const POSTGRES_PORT: u16 = 5433;
/// How long requests may run on after the order to stop. With a hand-over and the final flush it fits Kubernetes' 30 seconds.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long cancelled requests have to tell their clients, and then to unwind.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(1);
/// An idle gRPC client may never answer the notice that its connection ends, so it gets only a moment.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub struct GatewayConfig {
    pub http_addr: SocketAddr,
    pub flight_addr: SocketAddr,
    pub dolphindb_addr: OptionalPort,
    pub postgres_addr: OptionalPort,
    /// How long the node serves on after it has ceased to be ready, for a load balancer to notice.
    pub stop_delay: Duration,
    /// How long a subscriber may leave rows unread before it is cut off.
    pub subscriber_timeout: Duration,
}

/// Where to listen for a protocol that a node can do without.
#[derive(Clone, Copy, Debug)]
pub enum OptionalPort {
    Off,
    /// On the HTTP port's host. If that fails the node starts anyway, since another may have the port.
    Default,
    At(SocketAddr),
}

impl OptionalPort {
    async fn listen(self, default: SocketAddr, system: &str, flag: &str) -> Result<Option<TcpListener>> {
        let clients = format!("{system} clients");
        match self {
            Self::Off => Ok(None),
            Self::At(address) => connections::listen(address, &clients, flag).await.map(Some),
            Self::Default => {
                let listener = connections::listen(default, &clients, flag).await;
                Ok(listener.inspect_err(|error| tracing::warn!("going on without {system}'s protocol: {error}")).ok())
            }
        }
    }
}

/// Bound ports. Connections queue until [`Self::serve`] is called.
pub struct Gateway {
    node: Arc<Node>,
    http: TcpListener,
    flight: TcpListener,
    dolphindb: Option<TcpListener>,
    postgres: Option<TcpListener>,
    bound: GatewayConfig,
}

/// What all connections and requests have in common.
struct Shared {
    node: Arc<Node>,
    subscriber_timeout: Duration,
    /// Cancelled by the order to stop.
    stopping: CancellationToken,
    /// Cancelled when the node stops taking work.
    draining: CancellationToken,
    /// Cancelled when the work is done, or its time is up.
    drained: CancellationToken,
    /// Cancelled when every connection must close at once.
    closing: CancellationToken,
    /// What a drain waits for: requests, the bytes of their replies, and all connections but Flight's.
    work: TaskTracker,
    /// One permit for each MiB of the large Flight messages that are being received.
    large_messages: Semaphore,
    postgres: postgres::Backends,
}

impl Shared {
    /// In a cluster the port outlasts the drain, since the queries under way, here and on other nodes, still call it.
    fn flight_port_closing(&self) -> &CancellationToken {
        if self.node.cluster().is_some() { &self.drained } else { &self.draining }
    }
}

impl Gateway {
    /// Binds the ports. Without a password, any address but loopback is refused before anything is bound.
    pub async fn bind(config: GatewayConfig, node: Arc<Node>) -> Result<Self> {
        node.authenticator().check_listen_address(config.http_addr)?;
        node.authenticator().check_listen_address(config.flight_addr)?;
        for port in [config.dolphindb_addr, config.postgres_addr] {
            if let OptionalPort::At(address) = port {
                node.authenticator().check_listen_address(address)?;
            }
        }
        let http = connections::listen(config.http_addr, "HTTP", "--http-addr").await?;
        let flight = connections::listen(config.flight_addr, "Flight", "--flight-addr").await?;
        let bound = GatewayConfig { http_addr: http.local_addr()?, flight_addr: flight.local_addr()?, ..config };
        let beside_http = |port| SocketAddr::new(config.http_addr.ip(), port);
        let dolphindb =
            config.dolphindb_addr.listen(beside_http(DOLPHINDB_PORT), "DolphinDB", "--dolphindb-addr").await?;
        let postgres = config.postgres_addr.listen(beside_http(POSTGRES_PORT), "PostgreSQL", "--postgres-addr").await?;
        Ok(Self { node, http, flight, dolphindb, postgres, bound })
    }

    pub fn dolphindb_addr(&self) -> Option<SocketAddr> {
        self.dolphindb.as_ref()?.local_addr().ok()
    }

    pub fn postgres_addr(&self) -> Option<SocketAddr> {
        self.postgres.as_ref()?.local_addr().ok()
    }

    pub fn http_addr(&self) -> SocketAddr {
        self.bound.http_addr
    }

    pub fn flight_addr(&self) -> SocketAddr {
        self.bound.flight_addr
    }

    /// Where clients connect: the HTTP port's URL, and the Flight port's.
    pub fn urls(&self) -> (String, String) {
        let (http, flight) = if self.node.tls().is_some() { ("https", "grpc+tls") } else { ("http", "grpc") };
        (format!("{http}://{}", self.bound.http_addr), format!("{flight}://{}", self.bound.flight_addr))
    }

    /// Serves until `stop` and on through the node's hand-over and the stop delay. Then it takes no more work from
    /// clients, lets requests finish within a bound, and cancels the rest. The HTTP port stays open meanwhile, so that
    /// `/ready` can say that the node is going.
    pub async fn serve(self, stop: CancellationToken) -> Result<()> {
        let shared = Arc::new(Shared {
            node: self.node,
            subscriber_timeout: self.bound.subscriber_timeout,
            stopping: stop.clone(),
            draining: CancellationToken::new(),
            drained: CancellationToken::new(),
            closing: CancellationToken::new(),
            work: TaskTracker::new(),
            large_messages: Semaphore::new(flight::LARGE_MESSAGES_MIB),
            postgres: postgres::Backends::default(),
        });
        let _close_if_dropped = shared.closing.clone().drop_guard();
        let flight_connections = TaskTracker::new();
        tokio::spawn(connections::accept_http(self.http, Arc::clone(&shared)));
        tokio::spawn(connections::accept_flight(self.flight, Arc::clone(&shared), flight_connections.clone()));
        if let Some(listener) = self.dolphindb {
            tokio::spawn(connections::accept_sessions(listener, Arc::clone(&shared), connections::open_dolphindb));
        }
        if let Some(listener) = self.postgres {
            tokio::spawn(connections::accept_sessions(listener, Arc::clone(&shared), connections::open_postgres));
        }

        stop.cancelled().await;
        tokio::join!(shared.node.hand_over(), sleep(self.bound.stop_delay));
        shared.draining.cancel();
        shared.work.close();
        flight_connections.close();
        if timeout(DRAIN_TIMEOUT, shared.work.wait()).await.is_err() {
            tracing::warn!("cancelling the requests that did not finish within {DRAIN_TIMEOUT:?}");
            shared.node.cancel_all();
            _ = timeout(CANCEL_TIMEOUT, shared.work.wait()).await;
        }
        shared.drained.cancel();
        _ = timeout(GOODBYE_TIMEOUT, flight_connections.wait()).await;
        shared.closing.cancel();
        _ = timeout(CANCEL_TIMEOUT, shared.work.wait()).await;
        Ok(())
    }
}
