//! What callers pass in and get back. No type here names DataFusion, so no caller compiles it again.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use tickwell_model::{DEFAULT_DATABASE, Result, TableName, TableSpec};
use tokio_util::sync::CancellationToken;

use crate::Topology;

#[derive(Clone)]
pub struct QueryConfig {
    /// The longest that any statement may run. A session may only shorten it.
    pub timeout: Option<Duration>,
    /// How many cores one query may use.
    pub threads: usize,
    /// The nodes. Queries are spread over them if the storage is a cluster's.
    pub topology: Option<Arc<dyn Topology>>,
}

impl Default for QueryConfig {
    fn default() -> Self {
        Self { timeout: None, threads: std::thread::available_parallelism().map_or(1, usize::from), topology: None }
    }
}

/// Whose meaning a statement has, where systems disagree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Dialect {
    #[default]
    Native,
    HoraeDb,
    EventQl,
    /// EventQL's, for a query whose rows are stored: its lists and records stay whole, and its columns keep their names.
    EventQlStored,
    /// Native SQL, with the catalog and the functions that PostgreSQL's clients ask for.
    Postgres,
}

/// Who asks, and with which defaults.
#[derive(Clone, Debug)]
pub struct Session {
    pub database: String,
    pub user: String,
    /// Shown in `system.queries`.
    pub protocol: &'static str,
    pub dialect: Dialect,
    /// A PostgreSQL session's settings, by name, for `current_setting` and `pg_settings`.
    pub settings: Arc<BTreeMap<String, String>>,
    pub timeout: Option<Duration>,
    /// Stops its statements as `KILL` does, so that a write which reports this has stored nothing.
    pub cancel: Option<CancellationToken>,
    /// False asks for the plain plan: full scans, no tuned operator and no plan cache.
    pub tuned: bool,
    /// Whether `COPY` may read and write the node's files.
    pub file_access: bool,
    /// Whether it works for persisted streams, and so may change their tables.
    pub is_journal: bool,
}

impl Default for Session {
    fn default() -> Self {
        Self {
            database: DEFAULT_DATABASE.to_owned(),
            user: "admin".to_owned(),
            protocol: "local",
            dialect: Dialect::Native,
            settings: Arc::default(),
            timeout: None,
            cancel: None,
            tuned: true,
            file_access: true,
            is_journal: false,
        }
    }
}

/// Dropping the stream cancels the query behind it.
pub type BatchStream = BoxStream<'static, Result<RecordBatch>>;

pub enum Output {
    Rows { schema: SchemaRef, batches: BatchStream },
    Affected(u64),
}

impl fmt::Debug for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rows { schema, .. } => f.debug_struct("Rows").field("schema", schema).finish_non_exhaustive(),
            Self::Affected(rows) => f.debug_tuple("Affected").field(rows).finish(),
        }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub output: Output,
    pub warnings: Vec<String>,
}

/// What a statement would take and return.
#[derive(Clone, Debug)]
pub struct Description {
    /// `None` for a statement that returns no rows.
    pub result: Option<SchemaRef>,
    /// A field for each of `$1`, `$2`, ... Its type is `Null` where the statement does not settle it.
    pub parameters: SchemaRef,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfExists {
    Append,
    Fail,
    Replace,
}

#[derive(Clone, Debug)]
pub struct Ingest {
    pub table: TableName,
    pub if_exists: IfExists,
    /// The table to create if there is none, or to replace it with. With `None` the table must exist.
    pub create: Option<TableSpec>,
    pub idempotency_key: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Ingested {
    pub rows: u64,
    pub created: bool,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Imported {
    pub rows: u64,
    pub created: bool,
    /// What the import chose, for people.
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}
