//! The node as its MapReduce jobs see it. They read and write through the calls that every protocol makes.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tickwell_cluster::{Cluster, Role, ScriptCalls};
use tickwell_formats::JsonRows;
use tickwell_mapreduce::{Batches, Engine, EngineConfig, Events, Host, Limits, Request, TableState};
use tickwell_model::{Error, Result, TableName};
use tickwell_query::{Dialect, IfExists, Ingest, Output, Session, parse_table_name};

use crate::Node;

pub(crate) struct Jobs(Arc<Engine>);

impl Jobs {
    pub fn new(
        limits: Limits,
        storage: &tickwell_storage::Engine,
        threads: usize,
        cluster: Option<&Arc<Cluster>>,
    ) -> Arc<Self> {
        let (memory, temp_dir) = (Arc::clone(storage.memory()), storage.temp_dir().to_owned());
        let jobs = Arc::new(Self(Engine::new(EngineConfig { limits, memory, temp_dir, threads })));
        if let Some(cluster) = cluster {
            cluster.serve_map_tasks(Arc::downgrade(&jobs) as _);
        }
        jobs
    }

    pub fn start(&self, node: &Arc<Node>, session: Session, request: Request) -> Result<Events> {
        let session = Session { dialect: Dialect::Native, file_access: false, ..session };
        self.0.start(Box::new(JobHost { node: Arc::clone(node), session }), request)
    }

    pub fn cancel_all(&self) {
        self.0.cancel_all();
    }
}

#[async_trait]
impl ScriptCalls for Jobs {
    async fn answer(&self, request: Bytes) -> Result<Bytes> {
        self.0.answer(request.into()).await.map(Bytes::from)
    }
}

struct JobHost {
    node: Arc<Node>,
    session: Session,
}

#[async_trait]
impl Host for JobHost {
    fn user(&self) -> &str {
        &self.session.user
    }

    /// EventQL's names may have dots, so the whole text is tried as a table's own name first.
    async fn table(&self, name: &str) -> Result<TableState> {
        self.node.serving(None).await?;
        let (storage, database) = (self.node.storage(), &self.session.database);
        let catalog = storage.catalog_version();
        let table = storage.table(&TableName::new(database, name)).or_else(|missing| {
            parse_table_name(name, database).map_or(Err(missing), |qualified| storage.table(&qualified))
        })?;
        let version = format!("{catalog} {:?}", table.cut().await?);
        Ok(TableState {
            id: table.id(),
            name: table.name(),
            schema: table.schema(),
            version,
            live_from: table.live_from(),
        })
    }

    async fn check(&self, sql: &str) -> Result<()> {
        self.node.describe(&self.session, sql).await.map(drop)
    }

    async fn query(&self, sql: &str) -> Result<Batches> {
        match self.node.execute(&mut self.session.clone(), sql, None, None).await?.output {
            Output::Rows { batches, .. } => Ok(batches),
            Output::Affected(_) => Err(Error::internal("a job's query returned no rows")),
        }
    }

    fn sort(&self, schema: SchemaRef, inputs: Vec<Batches>, keys: usize, batch_rows: usize) -> Result<Batches> {
        self.node.queries().sort(schema, inputs, keys, batch_rows)
    }

    async fn save(&self, table: TableState, objects: BoxStream<'static, Result<String>>) -> Result<Vec<String>> {
        let rows = Arc::new(Mutex::new(JsonRows::new(table.schema)));
        let building = Arc::clone(&rows);
        let ended = objects.map_ok(Some).chain(stream::iter([Ok(None)]));
        let batches = ended.zip(stream::iter(1..)).filter_map(move |(object, number)| {
            let mut rows = building.lock();
            let batch = object.and_then(|object| match object {
                Some(object) => rows.push(number, &object),
                None => rows.take(),
            });
            std::future::ready(batch.transpose())
        });
        let request = Ingest { table: table.name, if_exists: IfExists::Append, create: None, idempotency_key: None };
        let stored = self.node.ingest(&self.session, request, batches.boxed()).await;
        let stored = stored.map_err(|error| error.context("saveToTable"))?;
        Ok([rows.lock().warnings(), stored.warnings].concat())
    }

    /// Compute nodes. Data nodes lend their cores only to a cluster that has no two of those.
    fn peers(&self) -> Vec<String> {
        let mut nodes = self.node.cluster().map(|cluster| cluster.script_nodes()).unwrap_or_default();
        nodes.retain(|node| node.is_serving && node.role != Role::Controller);
        if nodes.iter().filter(|node| node.role == Role::Compute).count() > 1 {
            nodes.retain(|node| node.role == Role::Compute);
        }
        nodes.into_iter().filter(|node| !node.is_self).map(|node| node.id).collect()
    }

    async fn call(&self, peer: &str, request: Vec<u8>) -> Result<Vec<u8>> {
        let cluster = self.node.cluster().ok_or_else(|| Error::internal("a standalone node has no peers"))?;
        cluster.call_map_task(peer, request.into()).await.map(Vec::from)
    }
}
