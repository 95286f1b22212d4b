//! The command line. A setting comes from its flag, else its `TICKWELL_*` variable, else the `--config` file.

mod cluster;
mod refusal;
mod script;

use std::env;
use std::ffi::OsString;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{ArgMatches, Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use tickwell_gateway::OptionalPort;
use tickwell_model::units::{format_duration, parse_bytes, parse_duration};
use tickwell_model::{DEFAULT_DATABASE, Error, Result};
use tickwell_runtime::NodeConfig;

pub use self::cluster::Role;
use self::cluster::{ClusterArgs, TlsArgs};
pub use self::refusal::is_for_a_node;
pub use self::script::RunArgs;
use self::script::{ScriptArgs, parse_optional_port};
use crate::import::ImportFlags;
use crate::output::Format;
use crate::{config, terminal};

/// Only a variable, never a flag: any user of a machine can read a command line.
const PASSWORD_VARIABLE: &str = "TICKWELL_ADMIN_PASSWORD";
const SERVE_PASSWORD_HELP: &str =
    "To listen beyond loopback, set TICKWELL_ADMIN_PASSWORD. Clients then sign in as admin.";
const CLIENT_PASSWORD_HELP: &str = "If the node has a password, set TICKWELL_ADMIN_PASSWORD.";

/// An open time-series database
#[derive(Parser)]
#[command(name = "tickwell", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a node
    #[command(after_help = SERVE_PASSWORD_HELP)]
    Serve(ServeArgs),
    /// Run SQL: a query, a file, standard input, or a shell
    #[command(after_help = CLIENT_PASSWORD_HELP)]
    Sql(SqlArgs),
    /// Run a script in DolphinDB's language (a file, standard input, or a shell), or a MapReduce job in JavaScript
    #[command(after_help = CLIENT_PASSWORD_HELP)]
    Run(RunArgs),
    /// Load CSV, JSON lines or Parquet files into a table, creating it if need be
    #[command(after_help = CLIENT_PASSWORD_HELP)]
    Import(ImportArgs),
    /// Run a node with sample ticks, and show a few queries
    #[command(after_help = SERVE_PASSWORD_HELP)]
    Demo(ServeArgs),
}

#[derive(Args)]
pub struct ServeArgs {
    /// The folder for the node's data; with --object-store, only for its cache and temporary files [default: tickwell-data, or in a cluster a temporary folder]
    #[arg(long, env = "TICKWELL_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    #[command(flatten)]
    pub storage: StorageArgs,
    /// Where to listen for HTTP; port 0 picks a free one
    #[arg(long, env = "TICKWELL_HTTP_ADDR", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:8440", value_parser = parse_address)]
    pub http_addr: SocketAddr,
    /// Where to listen for Arrow Flight SQL
    #[arg(long, env = "TICKWELL_FLIGHT_ADDR", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:8815", value_parser = parse_address)]
    pub flight_addr: SocketAddr,
    /// Where to listen for DolphinDB's clients, or off [default: port 8848 on the host of --http-addr, if it is free]
    #[arg(long, env = "TICKWELL_DOLPHINDB_ADDR", value_name = "HOST:PORT", value_parser = parse_optional_port)]
    pub dolphindb_addr: Option<OptionalPort>,
    /// Where to listen for PostgreSQL's clients, or off [default: port 5433 on the host of --http-addr, if it is free]
    #[arg(long, env = "TICKWELL_POSTGRES_ADDR", value_name = "HOST:PORT", value_parser = parse_optional_port)]
    pub postgres_addr: Option<OptionalPort>,
    /// The longest that a statement or a script may run, such as 30s or 5m [default: 0, no limit]
    #[arg(long, env = "TICKWELL_QUERY_TIMEOUT", value_name = "DURATION", value_parser = parse_duration)]
    pub query_timeout: Option<Duration>,
    /// How long to serve on after SIGTERM with /ready false, so that a load balancer can notice
    #[arg(long, env = "TICKWELL_STOP_DELAY", value_name = "DURATION")]
    #[arg(default_value = "0", value_parser = parse_stop_delay)]
    pub stop_delay: Duration,
    /// How long a subscriber to a stream table may leave rows unread before it is cut off
    #[arg(long, env = "TICKWELL_SUBSCRIBER_TIMEOUT", value_name = "DURATION")]
    #[arg(default_value = "1m", value_parser = parse_subscriber_timeout)]
    pub subscriber_timeout: Duration,
    /// Send traces to this OpenTelemetry collector
    #[arg(long, env = "TICKWELL_OTLP_ENDPOINT", value_name = "URL", hide_env_values = true)]
    pub otlp_endpoint: Option<String>,
    /// What to log on standard error: error, warn, info, debug, or a filter such as warn,tickwell_storage=debug
    #[arg(long, env = "TICKWELL_LOG", value_name = "FILTER", default_value = "info")]
    pub log: String,
    /// A TOML file with any of these settings, such as: memory-limit = "4GiB"
    #[arg(long, env = "TICKWELL_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// How long a named script session of the HTTP API outlives its last request [default: 30m]
    #[arg(long, env = "TICKWELL_SESSION_TIMEOUT", value_name = "DURATION", value_parser = parse_session_timeout)]
    session_timeout: Option<Duration>,
    #[command(flatten)]
    script: ScriptArgs,
    #[command(flatten)]
    pub cluster: ClusterArgs,
    #[command(flatten)]
    pub tls: TlsArgs,
}

impl ServeArgs {
    pub fn node_config(&self, data_dir: PathBuf) -> Result<NodeConfig> {
        let mut config = self.storage.node_config(data_dir);
        config.query_timeout = self.query_timeout.filter(|timeout| !timeout.is_zero());
        config.session_timeout = self.session_timeout.unwrap_or(config.session_timeout);
        self.script.apply(&mut config);
        config.admin_password = admin_password()?;
        config.tls = self.tls.load(self.cluster.role)?;
        self.cluster.apply(&mut config)?;
        Ok(config)
    }
}

/// What every process that opens a data folder may set.
#[derive(Args)]
pub struct StorageArgs {
    /// Keep the data at file:///folder or s3://bucket/prefix; S3 takes the usual AWS_* variables
    #[arg(long, env = "TICKWELL_OBJECT_STORE", value_name = "URL", hide_env_values = true)]
    object_store: Option<String>,
    /// The memory for writes, caches and queries together, such as 4GiB [default: about half of the machine's or the container's]
    #[arg(long, env = "TICKWELL_MEMORY_LIMIT", value_name = "SIZE", value_parser = parse_bytes)]
    memory_limit: Option<usize>,
    /// The room in the data folder for copies of an S3 bucket's files, such as 50GiB; 0 turns the cache off
    #[arg(long, env = "TICKWELL_DISK_CACHE", value_name = "SIZE", value_parser = parse_bytes)]
    disk_cache: Option<usize>,
}

impl StorageArgs {
    pub fn node_config(&self, data_dir: PathBuf) -> NodeConfig {
        let mut config = NodeConfig::new(data_dir);
        config.object_store = self.object_store.clone();
        config.memory_limit = self.memory_limit;
        config.disk_cache_bytes = self.disk_cache.map(|bytes| bytes as u64);
        let is_folder = self.object_store.as_ref().is_none_or(|url| url.to_ascii_lowercase().starts_with("file:"));
        if is_folder && self.disk_cache.is_some_and(|bytes| bytes > 0) {
            terminal::warning("--disk-cache has no effect unless --object-store is a bucket");
        }
        config
    }
}

/// Which database a command works on.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// The node's HTTP address
    #[arg(long, env = "TICKWELL_URL", default_value = "http://127.0.0.1:8440", hide_env_values = true)]
    pub url: String,
    /// With an https URL: trust the PEM certificates in this file, and not the system's
    #[arg(long, env = "TICKWELL_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// With --tls-ca: the name that the node's certificate must have, as through a tunnel [default: the URL's host]
    #[arg(long, env = "TICKWELL_TLS_NAME", value_name = "HOST")]
    pub tls_name: Option<String>,
    /// Open this data folder in place of a running node
    #[arg(long, env = "TICKWELL_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The database of names that do not state one
    #[arg(long, env = "TICKWELL_DB", value_name = "NAME", default_value = DEFAULT_DATABASE)]
    pub db: String,
    #[command(flatten, next_help_heading = "With --data-dir")]
    pub storage: StorageArgs,
}

impl Target {
    /// Chooses between a node and a folder. clap's own conflicts would not let a flag override a variable.
    fn settle(&mut self, matches: &ArgMatches) -> Result<()> {
        let typed = |id| matches.value_source(id) == Some(ValueSource::CommandLine);
        if typed("url") && typed("data_dir") {
            return Err(Error::invalid("give --url or --data-dir, not both"));
        }
        if matches.value_source("url") >= matches.value_source("data_dir") {
            self.data_dir = None;
        }
        if self.data_dir.is_none() && ["object_store", "memory_limit", "disk_cache"].into_iter().any(typed) {
            return Err(Error::invalid(
                "--object-store, --disk-cache and --memory-limit need --data-dir; a running node has its own",
            ));
        }
        // Going on in plain text would send the password of someone who meant to protect it.
        let is_secure = self.data_dir.is_none() && self.url.to_ascii_lowercase().starts_with("https://");
        for (id, flag) in [("tls_ca", "--tls-ca"), ("tls_name", "--tls-name")] {
            if typed(id) && !is_secure {
                return Err(Error::invalid(format!("{flag} needs a --url that begins with https://")));
            }
        }
        if is_secure && self.tls_name.is_some() && self.tls_ca.is_none() {
            return Err(Error::invalid("--tls-name needs --tls-ca"));
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct SqlArgs {
    /// Statements, separated by semicolons. With none: standard input, or at a terminal a shell
    pub query: Option<String>,
    /// Run the statements in this file; - is standard input
    #[arg(short, long, env = "TICKWELL_FILE")]
    pub file: Option<PathBuf>,
    /// How to print rows
    #[arg(long, env = "TICKWELL_FORMAT", default_value = "table")]
    pub format: Format,
    /// The most rows that a table shows; 0 shows all [default: 1000 at a terminal, else all]
    #[arg(long, env = "TICKWELL_MAX_ROWS", value_name = "N")]
    pub max_rows: Option<usize>,
    #[command(flatten)]
    pub target: Target,
}

#[derive(Args)]
pub struct ImportArgs {
    /// The table, as NAME or DATABASE.NAME
    pub table: String,
    /// The files, which may be gzipped or zipped; - is standard input. All are stored, or none
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    #[command(flatten)]
    pub flags: ImportFlags,
    #[command(flatten)]
    pub target: Target,
}

/// Reads the process's arguments. It exits for `--help`, and with status 2 for a command line that is malformed.
pub fn parse() -> Result<Command> {
    let mut arguments: Vec<OsString> = env::args_os().map(shield_comment).collect();
    let matches = Cli::command().try_get_matches_from(&arguments).unwrap_or_else(|error| refusal::exit(&error));
    let mut command = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    let (_, given) = matches.subcommand().ok_or_else(|| Error::invalid("no command given"))?;
    match &mut command {
        Command::Serve(args) | Command::Demo(args) => {
            if let Some(path) = &args.config {
                let context = format!("in {}", path.display());
                let flags = config::read_flags(path, given).map_err(|error| error.context(&context))?;
                // Straight after the subcommand, where no `--` can precede them.
                arguments.splice(2..2, flags);
                return Ok(Cli::try_parse_from(arguments)
                    .map_err(|error| refusal::cause(&error).context(context))?
                    .command);
            }
        }
        Command::Sql(args) => {
            args.target.settle(given)?;
            if args.query.is_some() && given.value_source("file") == Some(ValueSource::CommandLine) {
                return Err(Error::invalid("give a query or --file, not both"));
            }
            if args.format != Format::Table && given.value_source("max_rows") == Some(ValueSource::CommandLine) {
                terminal::warning("--max-rows has no effect unless the format is table; use LIMIT");
            }
        }
        Command::Run(args) => {
            args.target.settle(given)?;
            let typed = |id| given.value_source(id) == Some(ValueSource::CommandLine);
            if args.target.data_dir.is_none() && ScriptArgs::IDS.into_iter().any(typed) {
                let why = "--job-*, --modules-dir and --enable-shell need --data-dir; a running node has its own";
                return Err(Error::invalid(why));
            }
            if typed("cache") && !args.is_job() {
                terminal::warning("--cache has no effect unless the file is a MapReduce job");
            }
            if typed("db") && !args.is_job() {
                terminal::warning("--db has no effect on a script, which names its databases");
            }
        }
        Command::Import(args) => args.target.settle(given)?,
    }
    Ok(command)
}

/// SQL that opens with a comment, as in `tickwell sql "$(cat query.sql)"`, would be taken for a flag.
fn shield_comment(argument: OsString) -> OsString {
    match argument.to_str() {
        Some(text) if text.starts_with("-- ") => format!(" {text}").into(),
        _ => argument,
    }
}

pub fn admin_password() -> Result<Option<String>> {
    match env::var(PASSWORD_VARIABLE) {
        Ok(password) => Ok(Some(password)),
        Err(env::VarError::NotPresent) => Ok(None),
        Err(env::VarError::NotUnicode(_)) => Err(Error::invalid(format!("{PASSWORD_VARIABLE} is not UTF-8"))),
    }
}

fn duration_within(text: &str, least: Duration, most: Duration) -> Result<Duration> {
    let from = if least.is_zero() { "at most".to_owned() } else { format!("from {} to", format_duration(least)) };
    let outside = || Error::invalid(format!("it must be {from} {}", format_duration(most)));
    Some(parse_duration(text)?).filter(|duration| (least..=most).contains(duration)).ok_or_else(outside)
}

fn parse_stop_delay(text: &str) -> Result<Duration> {
    duration_within(text, Duration::ZERO, Duration::from_secs(600))
}

/// A connection whose bytes stay unread for ten minutes is closed in any case.
fn parse_subscriber_timeout(text: &str) -> Result<Duration> {
    duration_within(text, Duration::from_millis(100), Duration::from_secs(600))
}

fn parse_session_timeout(text: &str) -> Result<Duration> {
    Some(parse_duration(text)?).filter(|timeout| !timeout.is_zero()).ok_or_else(|| Error::invalid("it must be over 0"))
}

/// Takes a name as well as an address. Of `localhost`'s addresses, IPv4 is the one that every client tries.
fn parse_address(text: &str) -> Result<SocketAddr> {
    let found = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| Error::invalid("write a host of this machine and a port, such as 127.0.0.1:8440"))
}
