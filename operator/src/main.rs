//! The `tickwell-operator` binary.

use std::io::{self, IsTerminal, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Parser, Subcommand};
use kube::{Api, Client, Config};
use tickwell_operator::controller::{self, Kinds, Settings};
use tickwell_operator::leader::{Election, Leadership};
use tickwell_operator::metrics::Metrics;
use tickwell_operator::resource::crd;
use tickwell_operator::{http, names};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

const HTTP_PORT: u16 = 8080;
const DEFAULT_IMAGE: &str = concat!("tickwell:", env!("CARGO_PKG_VERSION"));
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(60);

/// Runs Tickwell on Kubernetes, from a pod or against KUBECONFIG
#[derive(Parser)]
#[command(name = "tickwell-operator", version)]
struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// The image of a resource that names none
    #[arg(long, env = "TICKWELL_OPERATOR_DEFAULT_IMAGE", value_name = "IMAGE", default_value = DEFAULT_IMAGE)]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    default_image: String,
    /// Serve only this namespace [default: all]
    #[arg(long, env = "TICKWELL_OPERATOR_NAMESPACE", value_parser = parse_namespace)]
    namespace: Option<String>,
    /// The namespace of the Lease that elects the leader [default: the pod's, or that of the kubeconfig's context]
    #[arg(long, env = "TICKWELL_OPERATOR_LEASE_NAMESPACE", value_name = "NAMESPACE", value_parser = parse_namespace)]
    lease_namespace: Option<String>,
    /// Where to serve /health, /ready and /metrics [default: 0.0.0.0:8080 in a pod, else 127.0.0.1:8080 or a free port]
    #[arg(long, env = "TICKWELL_OPERATOR_HTTP_ADDR", value_name = "IP:PORT")]
    http_addr: Option<SocketAddr>,
    /// What to log on standard error: error, warn, info or debug
    #[arg(long, env = "TICKWELL_OPERATOR_LOG", value_name = "LEVEL", default_value = "info")]
    log: tracing::Level,
}

#[derive(Subcommand)]
enum Command {
    /// Print the CustomResourceDefinition
    Crd,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let outcome = match args.command {
        Some(Command::Crd) => crd::yaml().and_then(|yaml| io::stdout().write_all(yaml.as_bytes()).map_err(text)),
        None => {
            // The work is waiting. A thread for each of a large machine's cores would only cost memory.
            let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
            runtime.map_err(text).and_then(|runtime| runtime.block_on(run(args)))
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            _ = writeln!(io::stderr(), "error: {message}");
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> Result<(), String> {
    start_logging(args.log);
    let mut terminate = signal(SignalKind::terminate()).map_err(text)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(text)?;
    let mut stop = std::pin::pin!(async {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    });

    let (leadership, metrics) = (Leadership::new(), Arc::new(Metrics::default()));
    let listener = listen(args.http_addr).await?;
    tracing::info!("serving /health, /ready and /metrics on http://{}", listener.local_addr().map_err(text)?);
    tokio::spawn(axum::serve(listener, http::router(Arc::clone(&leadership), Arc::clone(&metrics))).into_future());

    let (client, kinds) = tokio::select! {
        connected = tokio::time::timeout(DISCOVERY_TIMEOUT, connect()) => {
            connected.map_err(|_| "the API server did not answer for a minute")??
        }
        () = &mut stop => return Ok(()),
    };
    let lease_namespace = args.lease_namespace.as_deref().unwrap_or(client.default_namespace());
    let name = args.namespace.as_ref().map_or(names::MANAGER.to_owned(), |one| format!("{}-{one}", names::MANAGER));
    let lease = format!("{lease_namespace}/{name}");
    tracing::info!("{} is waiting for the Lease {lease}", leadership.identity());
    let mut election = Election::new(Api::namespaced(client.clone(), lease_namespace), name, Arc::clone(&leadership));
    let Args { namespace, default_image, .. } = args;
    let settings = Arc::new(Settings { client, kinds, namespace, lease, default_image, leadership, metrics });
    tokio::select! {
        () = lead(&mut election, &settings) => {}
        () = stop => tracing::info!("stopping"),
    }
    election.release().await;
    Ok(())
}

/// It never returns. A leader that loses its lease becomes a standby.
async fn lead(election: &mut Election, settings: &Arc<Settings>) {
    loop {
        election.win().await;
        tracing::info!("leading");
        settings.metrics.leader.set(1);
        tokio::select! {
            biased;
            () = election.hold() => tracing::warn!("lost the Lease; standing by"),
            () = controller::run(Arc::clone(settings)) => tracing::warn!("the watches ended; starting them again"),
        }
        settings.metrics.leader.set(0);
    }
}

async fn connect() -> Result<(Client, Kinds), String> {
    let mut config = Config::infer().await.map_err(|error| format!("set KUBECONFIG, or run in a pod: {error}"))?;
    // The client's own retries would send a write later than its check of the lease.
    config.default_retry = false;
    let client = Client::try_from(config).map_err(text)?;
    let kinds = Kinds::discover(&client).await?;
    Ok((client, kinds))
}

async fn listen(chosen: Option<SocketAddr>) -> Result<TcpListener, String> {
    let api_host = std::env::var("KUBERNETES_SERVICE_HOST").ok();
    let ip: IpAddr = match &api_host {
        Some(host) if host.contains(':') => Ipv6Addr::UNSPECIFIED.into(),
        Some(_) => Ipv4Addr::UNSPECIFIED.into(),
        None => Ipv4Addr::LOCALHOST.into(),
    };
    let address = chosen.unwrap_or(SocketAddr::new(ip, HTTP_PORT));
    let listener = match TcpListener::bind(address).await {
        Err(_) if chosen.is_none() && api_host.is_none() => TcpListener::bind((address.ip(), 0)).await,
        listener => listener,
    };
    listener.map_err(|error| format!("cannot listen on {address}: {error}"))
}

/// Libraries do not log: the Kubernetes client would print any reply that it cannot parse, even a Secret.
fn start_logging(level: tracing::Level) {
    let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_ansi(io::stderr().is_terminal());
    let ours = Targets::new().with_target("tickwell_operator", level);
    tracing_subscriber::registry().with(layer.with_target(false)).with(ours).init();
}

fn parse_namespace(text: &str) -> Result<String, &'static str> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    let is_valid = (1..=63).contains(&text.len()) && text.chars().all(is_allowed);
    is_valid.then(|| text.to_owned()).ok_or("a namespace has 1 to 63 lower-case letters, digits and hyphens")
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
