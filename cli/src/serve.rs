//! `tickwell serve`.

mod advertise;
mod scratch;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;
use tickwell_gateway::{Gateway, GatewayConfig, OptionalPort};
use tickwell_model::Result;
use tickwell_runtime::cluster::Addresses;
use tickwell_runtime::telemetry::{self, TelemetryConfig, TelemetryGuard};
use tickwell_runtime::{Node, NodeConfig};
use tokio_util::sync::CancellationToken;

use crate::args::{Role, ServeArgs};
use crate::{allocator, process, terminal};

const DEFAULT_DATA_DIR: &str = "tickwell-data";

pub async fn run(args: ServeArgs) -> Result<()> {
    let server = Server::open(args).await?;
    terminal::say(server.banner());
    server.serve().await
}

/// A node that has recovered its data and holds its ports. Callers wait until [`Server::serve`].
pub struct Server {
    pub node: Arc<Node>,
    pub gateway: Gateway,
    pub stop: CancellationToken,
    data_dir: PathBuf,
    _scratch: Option<TempDir>,
    _telemetry: TelemetryGuard,
}

impl Server {
    pub async fn open(args: ServeArgs) -> Result<Self> {
        // First, so that a signal during recovery also ends in a clean exit.
        let stop = process::stop_on_signal()?;
        let telemetry = TelemetryConfig { otlp_endpoint: args.otlp_endpoint.clone(), log: args.log.clone() };
        let telemetry = telemetry::init(telemetry)?;

        let needs_scratch = args.data_dir.is_none() && args.cluster.role != Role::Standalone;
        let scratch = needs_scratch.then(scratch::create).transpose()?;
        let chosen = args.data_dir.as_deref().or(scratch.as_ref().map(TempDir::path));
        let data_dir = chosen.unwrap_or(Path::new(DEFAULT_DATA_DIR)).to_owned();
        let node = open_node(args.node_config(data_dir.clone())?).await?;

        match bind_and_join(&args, &node).await {
            Ok(gateway) => Ok(Self { node, gateway, stop, data_dir, _scratch: scratch, _telemetry: telemetry }),
            Err(error) => close(&node, Err(error)).await,
        }
    }

    /// Programs read the addresses from this, which is how they learn the ports that port 0 picked.
    pub fn banner(&self) -> String {
        let what = match self.node.cluster() {
            Some(_) => format!("as the node {} of a cluster", self.node.name()),
            None => self.data_dir.display().to_string(),
        };
        let (version, (http, flight)) = (env!("CARGO_PKG_VERSION"), self.gateway.urls());
        let optional = [("DolphinDB", self.gateway.dolphindb_addr()), ("PostgreSQL", self.gateway.postgres_addr())];
        let optional: String =
            optional.iter().filter_map(|(name, at)| at.map(|at| format!("\n  {name:12}{at}"))).collect();
        format!("Tickwell {version} is serving {what}\n  HTTP        {http}\n  Flight SQL  {flight}{optional}")
    }

    /// Answers requests until a signal comes, hands over, lets those under way finish, and closes the node.
    pub async fn serve(self) -> Result<()> {
        let served = self.gateway.serve(self.stop).await;
        close(&self.node, served).await
    }
}

async fn bind_and_join(args: &ServeArgs, node: &Arc<Node>) -> Result<Gateway> {
    let config = GatewayConfig {
        http_addr: args.http_addr,
        flight_addr: args.flight_addr,
        dolphindb_addr: args.dolphindb_addr.unwrap_or(OptionalPort::Default),
        postgres_addr: args.postgres_addr.unwrap_or(OptionalPort::Default),
        stop_delay: args.stop_delay,
        subscriber_timeout: args.subscriber_timeout,
    };
    let gateway = Gateway::bind(config, Arc::clone(node)).await?;
    let advertised = |bound| advertise::address(args.cluster.advertise_host.as_deref(), bound);
    if let Some(bound) = gateway.dolphindb_addr() {
        node.scripts().set_address(&advertised(bound));
    }
    node.join(Addresses { http: advertised(gateway.http_addr()), flight: advertised(gateway.flight_addr()) })?;
    Ok(gateway)
}

pub async fn open_node(config: NodeConfig) -> Result<Arc<Node>> {
    let node = Node::open(config).await?;
    allocator::fit_to(node.memory().limit());
    Ok(node)
}

/// Closes the node after work that may have failed. The work's error is the one to report.
pub async fn close<T>(node: &Node, outcome: Result<T>) -> Result<T> {
    let closed = node.close().await;
    let value = outcome?;
    closed.map(|()| value)
}
