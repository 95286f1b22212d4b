//! `tickwell serve`.

use std::path::PathBuf;
use std::sync::Arc;

use tickwell_gateway::{Gateway, GatewayConfig};
use tickwell_model::{Error, Result};
use tickwell_runtime::telemetry::{self, TelemetryConfig, TelemetryGuard};
use tickwell_runtime::{Node, NodeConfig};
use tokio_util::sync::CancellationToken;

use crate::args::{self, Role, ServeArgs};
use crate::{allocator, process, terminal};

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
    _telemetry: TelemetryGuard,
}

impl Server {
    pub async fn open(args: ServeArgs) -> Result<Self> {
        if args.role != Role::Standalone {
            return Err(Error::unsupported("this release runs a single node: --role must be standalone"));
        }
        // First, so that a signal during recovery also ends in a clean exit.
        let stop = process::stop_on_signal()?;
        let telemetry = telemetry::init(TelemetryConfig { otlp_endpoint: args.otlp_endpoint, log: args.log })?;

        let mut config = args.storage.node_config(args.data_dir.clone());
        config.query_timeout = args.query_timeout.filter(|timeout| !timeout.is_zero());
        config.admin_password = args::admin_password()?;
        let node = open_node(config).await?;

        let addresses = GatewayConfig { http_addr: args.http_addr, flight_addr: args.flight_addr };
        match Gateway::bind(addresses, Arc::clone(&node)).await {
            Ok(gateway) => Ok(Self { node, gateway, stop, data_dir: args.data_dir, _telemetry: telemetry }),
            Err(error) => close(&node, Err(error)).await,
        }
    }

    /// Programs read the addresses from this, which is how they learn the ports that port 0 picked.
    pub fn banner(&self) -> String {
        format!(
            "Tickwell {} is serving {}\n  HTTP        http://{}\n  Flight SQL  grpc://{}",
            env!("CARGO_PKG_VERSION"),
            self.data_dir.display(),
            self.gateway.http_addr(),
            self.gateway.flight_addr(),
        )
    }

    /// Answers requests until a signal comes, lets those under way finish, and closes the node.
    pub async fn serve(self) -> Result<()> {
        let served = self.gateway.serve(self.stop).await;
        close(&self.node, served).await
    }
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
