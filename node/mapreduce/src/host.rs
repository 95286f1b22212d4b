//! What a job needs of its node. Each job has a host of its own, which acts as the job's user.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use futures::stream::BoxStream;
use tickwell_model::{Result, TableName, TableSchema};

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// A table at one moment.
pub struct TableState {
    pub id: u64,
    pub name: TableName,
    pub schema: Arc<TableSchema>,
    /// Differs whenever the rows or the columns may, but for expiry.
    pub version: String,
    /// Rows before this time have expired.
    pub live_from: i64,
}

#[async_trait]
pub trait Host: Send + Sync {
    fn user(&self) -> &str;

    /// `name` is as the script wrote it.
    async fn table(&self, name: &str) -> Result<TableState>;

    /// Fails as running the query would for a missing column or grant, but reads nothing.
    async fn check(&self, sql: &str) -> Result<()>;

    async fn query(&self, sql: &str) -> Result<Batches>;

    /// The rows of all `inputs` in the order of their first `keys` columns, spilled if need be.
    fn sort(&self, schema: SchemaRef, inputs: Vec<Batches>, keys: usize, batch_rows: usize) -> Result<Batches>;

    /// Stores JSON objects as rows, all or none, and returns the warnings.
    async fn save(&self, table: TableState, rows: BoxStream<'static, Result<String>>) -> Result<Vec<String>>;

    /// The ids of the other nodes that take map tasks.
    fn peers(&self) -> Vec<String>;

    /// Has a peer's [`crate::Engine::answer`] answer.
    async fn call(&self, peer: &str, request: Vec<u8>) -> Result<Vec<u8>>;
}
