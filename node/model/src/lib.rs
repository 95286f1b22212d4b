//! What every Tickwell crate agrees on: errors, column types, table schemas, time ranges and the memory budget.

mod coerce;
mod error;
mod grain;
mod memory;
pub mod names;
mod options;
mod partition;
mod schema;
mod scheme;
pub mod streams;
mod time_range;
mod time_text;
mod tsid;
pub mod types;
pub mod units;

pub use coerce::{Coerced, coerce};
pub use error::{Error, ErrorKind, Result};
pub use grain::{Grain, SCRIPT_TYPE_KEY};
pub use memory::{MemoryBudget, MemoryUse, Reclaim, Reservation};
pub use names::{DEFAULT_DATABASE, TableName};
pub use options::{Compression, Duplicates, FileOptions, StorageFormat, TableOptions};
pub use partition::{MAX_SHARDS, PartitionMethod, Partitioning};
pub use schema::{
    Alteration, Analytic, Column, ColumnId, ColumnSpec, ORD_COLUMN, SEQ_COLUMN, TSID_COLUMN, TableSchema, TableSpec,
};
pub use scheme::{DatabaseOptions, Key, Layout, Level, Retention, Rule, murmur2};
pub use time_range::TimeRange;
pub use time_text::padded_time;
