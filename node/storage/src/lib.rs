//! Tickwell's storage engine: a log, memtables and sorted Parquet files over a folder or a bucket.
//!
//! ```text
//! Write ──small──▶ log ──▶ memtable ──flush──▶ files ◀──▶ compaction
//!   └────large───▶ staged files, named by one log record ──┘
//! Snapshot ──▶ SeriesSet ──▶ Reader ──▶ runs of one series, in time order
//! ```
//!
//! A table has one log, shared with the others of its group, and one or more shards, each with its own memtable and
//! files. Standalone, all of them are in one process.
//!
//! The inside of the crate is blocking code. The `async` methods hand it to a blocking thread, so dropping their
//! futures never leaves a step half done.

mod batch;
mod cache;
mod catalog;
mod cluster;
mod config;
mod context;
mod engine;
mod envelope;
mod file;
mod group;
mod ipc;
mod journal;
mod log;
mod manifest;
mod memtable;
mod parallel;
mod read;
mod segment;
mod series;
mod shard;
mod sort;
mod store;
mod table;

pub use batch::time_values;
pub use cluster::{Admission, Board, Callee, ClusterConfig, Peers, Register};
pub use config::{EngineConfig, Thresholds};
pub use context::EngineStats;
pub use engine::{Engine, NewTable, Widening};
pub use read::{BlockTest, Reader, Run, SeriesSet, Snapshot};
pub use store::{Disk, RealDisk, StoreStats};
pub use table::{Cut, FileInfo, ShardReport, Table, TableStats, Write, WriteReport};
