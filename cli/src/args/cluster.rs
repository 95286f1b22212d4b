//! The flags of `serve` that concern other nodes, and TLS.
//!
//! One file of settings may serve every role, so a flag that means nothing to this node is a warning and no error.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use tickwell_model::units::format_duration;
use tickwell_model::{Error, MAX_SHARDS, Result};
use tickwell_runtime::cluster::{self, Tls};
use tickwell_runtime::{MemberConfig, NodeConfig};

use super::duration_within;
use crate::terminal;

const DEFAULT_LEASE: Duration = Duration::from_secs(5);
const DEFAULT_GC_GRACE: Duration = Duration::from_secs(3600);
const DEFAULT_LOG_GROUPS: u32 = 12;
const DEFAULT_PARTITIONS: u32 = 12;
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Role {
    Standalone,
    Controller,
    Data,
    Compute,
}

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterArgs {
    /// The node's part. Nodes with the same --object-store and a role other than standalone are one cluster
    #[arg(long, env = "TICKWELL_ROLE", default_value = "standalone")]
    pub role: Role,
    /// The node's name in system.nodes, in errors and in traces [default: its role and its Flight address]
    #[arg(long, env = "TICKWELL_NAME", value_parser = parse_name)]
    name: Option<String>,
    /// The address or name by which other nodes reach this one [default: the address that it listens on]
    #[arg(long, env = "TICKWELL_ADVERTISE_HOST", value_name = "HOST", value_parser = parse_host)]
    pub advertise_host: Option<String>,
    /// How long a node may be silent before it loses its part [default: 5s]
    #[arg(long, env = "TICKWELL_LEASE", value_name = "DURATION", value_parser = parse_lease)]
    lease: Option<Duration>,
    /// How long replaced files are kept, which is also the longest that a statement may run [default: 1h]
    #[arg(long, env = "TICKWELL_GC_GRACE", value_name = "DURATION", value_parser = parse_gc_grace)]
    gc_grace: Option<Duration>,
    /// For controllers: the number of logs, and so the most data nodes that can have work [default: 12]
    #[arg(long, env = "TICKWELL_LOG_GROUPS", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
    log_groups: Option<u32>,
    /// The shards of a new table that has tags and no PARTITION BY [default: 12]
    #[arg(long, env = "TICKWELL_DEFAULT_PARTITIONS", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
    default_partitions: Option<u32>,
}

impl ClusterArgs {
    /// Adds these settings to the others, with which they must agree.
    pub fn apply(&self, config: &mut NodeConfig) -> Result<()> {
        config.name = self.name.clone();
        let role = match self.role {
            Role::Standalone => {
                self.warn_standalone();
                return Ok(());
            }
            Role::Controller => cluster::Role::Controller,
            Role::Data => cluster::Role::Data,
            Role::Compute => cluster::Role::Compute,
        };
        if config.object_store.is_none() {
            return Err(Error::invalid(
                "a node of a cluster needs --object-store: the s3://bucket/prefix or file:///folder that all share",
            ));
        }
        if self.role != Role::Controller && self.log_groups.is_some() {
            terminal::warning("--log-groups has no effect on this node; the leading controller's counts");
        }
        let (lease, gc_grace) = (self.lease.unwrap_or(DEFAULT_LEASE), self.gc_grace.unwrap_or(DEFAULT_GC_GRACE));
        // An expelled node's files are swept, so it must have lost its lease well before.
        if gc_grace < 2 * lease {
            let lease = format_duration(lease);
            return Err(Error::invalid(format!("--gc-grace must be at least twice --lease, which is {lease}")));
        }
        if config.query_timeout.is_some_and(|timeout| timeout > gc_grace) {
            let grace = format_duration(gc_grace);
            terminal::warning(format_args!("--query-timeout has no effect beyond --gc-grace, which is {grace}"));
        }
        config.cluster = Some(MemberConfig {
            role,
            lease,
            gc_grace,
            log_groups: self.log_groups.unwrap_or(DEFAULT_LOG_GROUPS),
            default_partitions: self.default_partitions.unwrap_or(DEFAULT_PARTITIONS),
        });
        Ok(())
    }

    fn warn_standalone(&self) {
        let flags = [
            ("--lease", self.lease.is_some()),
            ("--gc-grace", self.gc_grace.is_some()),
            ("--log-groups", self.log_groups.is_some()),
            ("--default-partitions", self.default_partitions.is_some()),
        ];
        for (flag, _) in flags.into_iter().filter(|(_, is_given)| *is_given) {
            terminal::warning(format_args!("{flag} has no effect on a standalone node"));
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "TLS")]
pub struct TlsArgs {
    /// A PEM certificate, then its chain. With it, all ports and all calls between nodes use TLS
    #[arg(long, env = "TICKWELL_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, env = "TICKWELL_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The PEM certificates that other nodes' must chain to [default: nodes are known by their keys in the bucket]
    #[arg(long, env = "TICKWELL_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

impl TlsArgs {
    pub fn load(&self, role: Role) -> Result<Option<Arc<Tls>>> {
        let mut ca = self.tls_ca.as_deref();
        if role == Role::Standalone && ca.take().is_some() {
            terminal::warning("--tls-ca has no effect on a standalone node; clients are not asked for certificates");
        }
        match (&self.tls_cert, &self.tls_key) {
            (Some(cert), Some(key)) => Tls::load(cert, key, ca).map(Some),
            (None, None) if ca.is_none() => Ok(None),
            _ => Err(Error::invalid("TLS needs both --tls-cert and --tls-key")),
        }
    }
}

fn parse_name(text: &str) -> Result<String> {
    if text.trim().is_empty() || text.len() > MAX_NAME_BYTES || text.contains(char::is_control) {
        return Err(Error::invalid(format!("a name has 1 to {MAX_NAME_BYTES} bytes, and no control characters")));
    }
    Ok(text.to_owned())
}

/// The host as it stands before a port.
fn parse_host(text: &str) -> Result<String> {
    let is_name = |text: &str| {
        let is_label = |label: &str| {
            (1..=63).contains(&label.len()) && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        let labels = text.strip_suffix('.').unwrap_or(text);
        labels.len() <= 253 && labels.split('.').all(is_label) && labels.contains(|c: char| c.is_ascii_alphabetic())
    };
    match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text).parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() => Err(Error::invalid("no node can connect to that; give one of this machine's")),
        Ok(IpAddr::V4(ip)) => Ok(ip.to_string()),
        Ok(IpAddr::V6(ip)) => Ok(format!("[{ip}]")),
        Err(_) if is_name(text) => Ok(text.to_owned()),
        Err(_) => Err(Error::invalid("write an IP address or a host name, without a scheme or a port")),
    }
}

/// A quarter of the lease must hold a few requests to the bucket.
fn parse_lease(text: &str) -> Result<Duration> {
    duration_within(text, Duration::from_millis(500), Duration::from_secs(600))
}

fn parse_gc_grace(text: &str) -> Result<Duration> {
    duration_within(text, Duration::from_secs(1), Duration::from_secs(365 * 86_400))
}
