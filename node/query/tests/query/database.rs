//! A database in a temporary folder, which answers in plain values.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use futures::{StreamExt, TryStreamExt};
use tempfile::TempDir;
use tickwell_model::{DEFAULT_DATABASE, MemoryBudget, Result};
use tickwell_query::{IfExists, Ingest, Output, QueryConfig, QueryEngine, Session, parse_table_name};
use tickwell_storage::{Engine, EngineConfig};

use crate::answer::{Row, Value};

pub const AMPLE_MEMORY: usize = 1 << 30;
/// More than a small machine has cores, so that work is divided everywhere.
const THREADS: usize = 3;

pub struct Database {
    folder: TempDir,
    memory: usize,
    storage: Arc<Engine>,
    pub engine: Arc<QueryEngine>,
}

impl Database {
    pub async fn new(memory: usize) -> Self {
        Self::open(TempDir::new().unwrap(), memory).await
    }

    async fn open(folder: TempDir, memory: usize) -> Self {
        let storage = Engine::open(EngineConfig::new(folder.path(), MemoryBudget::new(memory))).await.unwrap();
        let engine =
            QueryEngine::new(storage.clone(), QueryConfig { threads: THREADS, ..QueryConfig::default() }).unwrap();
        Self { folder, memory, storage, engine }
    }

    pub async fn restart(self) -> Self {
        self.storage.close().await.unwrap();
        let Self { folder, memory, storage, engine } = self;
        drop((engine, storage));
        Self::open(folder, memory).await
    }

    pub async fn try_batches(&self, sql: &str, tuned: bool) -> Result<Vec<RecordBatch>> {
        match self.engine.execute(&mut Session { tuned, ..Session::default() }, sql, None, None).await?.output {
            Output::Rows { batches, .. } => batches.try_collect().await,
            Output::Affected(_) => Ok(Vec::new()),
        }
    }

    pub async fn batches(&self, sql: &str, tuned: bool) -> Vec<RecordBatch> {
        self.try_batches(sql, tuned).await.unwrap_or_else(|error| panic!("{sql} (tuned: {tuned}): {error}"))
    }

    pub async fn run(&self, sql: &str) -> Vec<Row> {
        rows(&self.batches(sql, true).await)
    }

    /// The text of `EXPLAIN`.
    pub async fn plan(&self, sql: &str, tuned: bool) -> String {
        let cells = rows(&self.batches(&format!("EXPLAIN {sql}"), tuned).await).into_iter().flatten();
        cells.map(|cell| if let Value::Text(text) = cell { text + "\n" } else { String::new() }).collect()
    }

    pub async fn insert(&self, table: &str, batch: RecordBatch) {
        let table = parse_table_name(table, DEFAULT_DATABASE).unwrap();
        let request = Ingest { table, if_exists: IfExists::Append, create: None, idempotency_key: None };
        self.engine.ingest(&Session::default(), request, futures::stream::iter([Ok(batch)]).boxed()).await.unwrap();
    }
}

pub fn rows(batches: &[RecordBatch]) -> Vec<Row> {
    let of_batch = |batch: &RecordBatch| {
        let mut rows = vec![Row::new(); batch.num_rows()];
        for column in batch.columns() {
            rows.iter_mut().zip(values(column)).for_each(|(row, value)| row.push(value));
        }
        rows
    };
    batches.iter().flat_map(of_batch).collect()
}

/// Times become integers in their own unit.
fn values(column: &ArrayRef) -> Vec<Value> {
    let to = |data_type| cast(column, &data_type).unwrap();
    match column.data_type() {
        kind if kind.is_floating() => {
            to(DataType::Float64).as_primitive::<Float64Type>().iter().map(Value::from).collect()
        }
        kind if kind.is_integer() || kind.is_temporal() => {
            to(DataType::Int64).as_primitive::<Int64Type>().iter().map(Value::from).collect()
        }
        _ => to(DataType::Utf8).as_string::<i32>().iter().map(Value::from).collect(),
    }
}
