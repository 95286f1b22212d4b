//! Tickwell's SQL: statements, planning and time-series operators, on DataFusion.
//!
//! The public API names no DataFusion type and returns boxed futures, because every crate that awaits one of
//! DataFusion's `async fn`s compiles it again.

mod api;
mod distributed;
mod engine;
mod error;
mod eventql;
mod horaedb;
mod memory;
mod nested;
mod pacing;
mod planning;
mod postgres;
mod running;
mod sort;
mod statements;
mod syntax;
mod system;
mod timeseries;
mod topology;
mod tuned;

pub use api::{
    BatchStream, Description, Dialect, IfExists, Imported, Ingest, Ingested, Output, QueryConfig, Reply, Session,
};
pub use engine::QueryEngine;
pub use planning::ROW_IDS_CATALOG;
pub use postgres::PostgresType;
pub use statements::{PointsWritten, WritePoints};
pub use syntax::lexer::{Kind as TokenKind, Lexer, Token};
pub use syntax::{is_complete, parse_table_name, split_statements};
pub use system::DATABASES as BUILT_IN_DATABASES;
pub use topology::{NodeChannel, NodeInfo, NodeLoad, NodeRef, Topology};
