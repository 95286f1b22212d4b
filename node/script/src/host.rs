//! What scripts need of the node that runs them: its stored tables, and the other nodes.
//!
//! Every call blocks, and gives up once [`check_cancelled`] fails.

use std::sync::Arc;

use arrow::array::RecordBatch;
use tickwell_model::{Alteration, DatabaseOptions, Error, ErrorKind, Result, TableName, TableSchema, TableSpec};
pub use tickwell_script_value::cancel::check as check_cancelled;

/// Who asks.
#[derive(Clone, Debug)]
pub struct Access {
    pub user: String,
    pub protocol: &'static str,
    /// Whether it works for persisted streams, and so may change their tables.
    pub is_journal: bool,
}

/// Dropping it cancels the query.
pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>>>;
/// In a cluster these are called again whenever another change to the catalog gets in first.
pub type AlterDatabase = Box<dyn Fn(&mut DatabaseOptions) -> Result<()> + Send + Sync>;
pub type ChangeDefinition = Box<dyn Fn(Option<&str>) -> Result<Option<String>> + Send + Sync>;

#[derive(Clone, Debug, Default)]
pub struct Written {
    pub inserted: u64,
    pub warnings: Vec<String>,
    /// Whether an exclusive write stored nothing, because the table had seen its key.
    pub is_repeat: bool,
}

/// One atomic write, which no other write to its table can overtake. Dropping it stores nothing.
pub trait Exclusive {
    /// The rows were read with their tags, time and row ids.
    fn delete(&mut self, rows: RecordBatch) -> Result<()>;
    fn insert(&mut self, rows: RecordBatch) -> Result<()>;
    /// For a write that was begun without a key.
    fn set_key(&mut self, key: String) -> Result<()>;
    fn commit(self: Box<Self>) -> Result<Written>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerRole {
    Standalone,
    Controller,
    Data,
    Compute,
}

/// A node of the cluster, or the one that stands alone.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Of the process: a node that restarts has a new one.
    pub id: String,
    pub name: String,
    pub role: PeerRole,
    pub is_self: bool,
    pub is_leader: bool,
    pub is_serving: bool,
}

pub trait Host: Send + Sync {
    fn databases(&self) -> Result<Vec<String>>;

    /// Its name as it is stored, and its options if a script created it.
    fn database(&self, name: &str) -> Result<(String, Option<Arc<DatabaseOptions>>)>;

    fn create_database(&self, name: &str, options: DatabaseOptions) -> Result<()>;

    fn alter_database(&self, name: &str, alter: AlterDatabase) -> Result<()>;

    /// Of all databases, sorted.
    fn tables(&self) -> Result<Vec<TableName>>;

    /// Its name as it is stored, and its schema now.
    fn table(&self, name: &TableName) -> Result<(TableName, Arc<TableSchema>)>;

    /// Creates a table with all of `rows`, which may replace another in the same step.
    fn create_table(
        &self,
        access: &Access,
        name: TableName,
        spec: TableSpec,
        replacing_with: Option<RecordBatch>,
    ) -> Result<()>;

    fn alter_table(&self, access: &Access, name: &TableName, alterations: Vec<Alteration>) -> Result<()>;

    /// Runs native SQL, with one row of `parameters`.
    fn execute(&self, access: &Access, sql: &str, parameters: Option<RecordBatch>) -> Result<Batches>;

    /// How SQL names a table so that it also has the columns `__seq` and `__ord`.
    fn with_row_ids(&self, name: &TableName) -> String;

    /// A write whose `key` the table has seen is not applied again.
    fn append(&self, access: &Access, name: &TableName, rows: RecordBatch, key: Option<String>) -> Result<Written>;

    fn write_exclusive(&self, access: &Access, name: &TableName, key: Option<String>) -> Result<Box<dyn Exclusive>>;

    fn empty_caches(&self) -> Result<()>;

    /// The names and texts of one kind, sorted by name. They are durable, and the same on all nodes.
    fn definitions(&self, kind: &str) -> Result<Vec<(String, String)>>;

    /// Replaces a definition by what `change` makes of it, where `None` is no definition.
    fn change_definition(&self, kind: &str, name: &str, change: ChangeDefinition) -> Result<()>;

    /// Sets a definition or removes it. Unless `replace`, one that exists is an error.
    fn put_definition(&self, kind: &str, name: &str, text: Option<&str>, replace: bool) -> Result<()> {
        let exists = Error::new(ErrorKind::AlreadyExists, format!("the {kind} '{name}' already exists"));
        let text = text.map(str::to_owned);
        let change = move |before: Option<&str>| match before.is_some() && text.is_some() && !replace {
            true => Err(exists.clone()),
            false => Ok(text.clone()),
        };
        self.change_definition(kind, name, Box::new(change))
    }

    /// Sorted by role and name.
    fn peers(&self) -> Result<Vec<Peer>>;

    /// Has a node, which may be this one, answer with [`crate::answer_peer`]. It is never repeated.
    fn call(&self, peer_id: &str, request: Vec<u8>) -> Result<Vec<u8>>;
}
