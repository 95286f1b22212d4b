//! Assembles a node. Every protocol reaches data through [`Node`], so that callers are authenticated, and their work
//! counted and traced, in one place.

mod auth;
mod config;
mod jobs;
mod membership;
mod memory_limit;
mod metrics;
mod node;
mod observe;
mod script_host;
mod scripts;
pub mod telemetry;

pub use auth::{Authenticator, Credentials, ScramExchange};
pub use config::{MemberConfig, NodeConfig};
pub use metrics::{Metrics, kind_label};
pub use node::{Node, TableInfo};
pub use tickwell_cluster as cluster;
pub use tickwell_mapreduce as mapreduce;
pub use tickwell_query::{
    BatchStream, Description, Dialect, IfExists, Imported, Ingest, Ingested, Lexer, Output, PointsWritten,
    PostgresType, Reply, Session, Token, TokenKind, WritePoints, is_complete, parse_table_name, split_statements,
};
