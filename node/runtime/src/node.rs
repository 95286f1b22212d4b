//! The storage, query and script engines, behind the calls that every protocol shares.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use tickwell_cluster::{Addresses, Cluster, Tls};
use tickwell_formats::{ImportOptions, ImportSource};
use tickwell_model::{MemoryBudget, Result, TableName, TableSchema};
use tickwell_query::{
    BUILT_IN_DATABASES, BatchStream, Description, Imported, Ingest, Ingested, Output, PointsWritten, QueryConfig,
    QueryEngine, Reply, Session, WritePoints,
};
use tickwell_script::{self as script, Interpreter, Task};
use tickwell_storage::{Engine, EngineConfig, Table};

use crate::jobs::Jobs;
use crate::membership::Membership;
use crate::observe::Operation;
use crate::script_host::ScriptHost;
use crate::scripts::{self, ScriptSystem};
use crate::{Authenticator, Metrics, NodeConfig, mapreduce, memory_limit, telemetry};

pub struct Node {
    storage: Arc<Engine>,
    queries: Arc<QueryEngine>,
    scripts: Arc<script::Engine>,
    jobs: Arc<Jobs>,
    membership: Arc<Membership>,
    tls: Option<Arc<Tls>>,
    authenticator: Arc<Authenticator>,
    metrics: Metrics,
}

/// A table as the catalog lists it.
pub struct TableInfo {
    pub name: TableName,
    pub schema: Arc<TableSchema>,
}

impl TableInfo {
    fn of(table: &Arc<Table>) -> Self {
        Self { name: table.name(), schema: table.schema() }
    }
}

impl Node {
    /// Recovers the data folder. Needs a multi-thread tokio runtime, and is to be followed by [`Self::join`].
    pub async fn open(config: NodeConfig) -> Result<Arc<Self>> {
        let authenticator = Arc::new(Authenticator::new(config.admin_password.as_deref())?);
        let memory = MemoryBudget::new(memory_limit::resolve(config.memory_limit)?);
        let membership = Arc::new(Membership::new(&config)?);
        let script_config = scripts::engine_config(&config, Arc::clone(&memory))?;
        let query_config = QueryConfig {
            timeout: config.longest_query(),
            topology: Some(membership.topology()),
            ..QueryConfig::default()
        };
        let mut storage_config = EngineConfig::new(config.data_dir, memory);
        storage_config.object_store = config.object_store.clone();
        storage_config.disk_cache_bytes = config.disk_cache_bytes;
        storage_config.cluster = membership.storage_config();
        let storage = Engine::open(storage_config).await?;
        let jobs = Jobs::new(config.job_limits, &storage, query_config.threads, membership.cluster());
        let queries = QueryEngine::new(Arc::clone(&storage), query_config)?;
        let system = ScriptSystem {
            authenticator: Arc::clone(&authenticator),
            membership: Arc::clone(&membership),
            object_store: config.object_store,
        };
        let host = ScriptHost::new();
        let scripts = script::Engine::new(script_config, Arc::new(system), Arc::clone(&host) as _)?;
        let (tls, metrics) = (config.tls, Metrics::new());
        let node = Arc::new(Self { storage, queries, scripts, jobs, membership, tls, authenticator, metrics });
        host.attach(&node);
        Ok(node)
    }

    /// Says where the node is reached. One of a cluster then sets about joining it, and is ready some time later.
    pub fn join(&self, at: Addresses) -> Result<()> {
        self.membership.join(Arc::clone(&self.storage), Arc::clone(&self.queries), at)?;
        telemetry::name_node(self.name());
        self.scripts.name_topics();
        Ok(())
    }

    /// Whether new work should be sent here. The error says why not.
    pub fn ready(&self) -> Result<()> {
        self.cluster().map_or(Ok(()), |cluster| cluster.ready())
    }

    /// Returns once this node's view of the catalog is current. The calls here that are `async` wait for it
    /// themselves; a request must do so before it uses the others to look up a database or a table.
    pub async fn serving(&self, timeout: Option<Duration>) -> Result<()> {
        self.membership.serving(timeout).await
    }

    /// Gives the node's shards and its lead to others, within a bound. It serves on, but is no longer ready.
    pub async fn hand_over(&self) {
        if let Some(cluster) = self.cluster() {
            cluster.hand_over().await;
        }
    }

    /// Cancels what still runs, flushes, releases the data folder, and leaves the cluster.
    pub async fn close(&self) -> Result<()> {
        // A job that goes on writing would keep its stream's subscribers from ever being done.
        self.scripts.cancel_all();
        self.scripts.stop_streams().await;
        self.cancel_all();
        let closed = self.storage.close().await;
        if let Some(cluster) = self.cluster() {
            cluster.leave().await;
        }
        closed
    }

    pub fn cancel_all(&self) {
        self.scripts.cancel_all();
        self.jobs.cancel_all();
        self.queries.cancel_all();
    }

    /// Runs statements, and returns the last one's output. With several rows of `parameters`, runs once for each.
    pub async fn execute(
        &self,
        session: &mut Session,
        sql: &str,
        parameters: Option<RecordBatch>,
        idempotency_key: Option<String>,
    ) -> Result<Reply> {
        let mut operation = Operation::on_sql("execute", session, sql);
        operation.run(self.serving(session.timeout)).await?;
        let reply = operation.run(self.queries.execute(session, sql, parameters, idempotency_key)).await?;
        let output = match reply.output {
            Output::Rows { schema, batches } => Output::Rows {
                schema,
                batches: operation.follow(batches, self.metrics.rows_returned(session.protocol)),
            },
            Output::Affected(rows) => {
                operation.count(rows, &self.metrics.rows_affected(session.protocol));
                Output::Affected(rows)
            }
        };
        Ok(Reply { output, warnings: reply.warnings })
    }

    /// Gives `work` the session's interpreter, on a thread of its own. Dropping the future cancels it.
    pub async fn run_script<T: Send + 'static>(
        &self,
        session: &script::Session,
        task: Task,
        work: impl FnOnce(&mut Interpreter) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let operation = Operation::on_script(task.description());
        operation.run(self.serving(task.timeout)).await?;
        operation.run(session.submit(task, work)).await
    }

    /// Starts a MapReduce job, which reads and writes as `session` may.
    pub fn start_job(self: &Arc<Self>, session: Session, request: mapreduce::Request) -> Result<mapreduce::Events> {
        self.jobs.start(self, session, request)
    }

    pub(crate) fn queries(&self) -> &QueryEngine {
        &self.queries
    }

    pub(crate) fn storage(&self) -> &Engine {
        &self.storage
    }

    pub fn scripts(&self) -> &Arc<script::Engine> {
        &self.scripts
    }

    /// What a statement takes and returns. Runs nothing.
    pub async fn describe(&self, session: &Session, sql: &str) -> Result<Description> {
        self.describe_for(session, sql, &[]).await
    }

    /// Likewise, but a query is planned with the `types` of all its parameters, if they are given.
    pub async fn describe_for(&self, session: &Session, sql: &str, types: &[DataType]) -> Result<Description> {
        let operation = Operation::on_sql("describe", session, sql);
        operation.run(self.serving(session.timeout)).await?;
        operation.run(self.queries.describe_for(session, sql, types)).await
    }

    /// Stores all of `batches`, or none if the stream fails or this future is dropped before the commit.
    pub async fn ingest(&self, session: &Session, request: Ingest, batches: BatchStream) -> Result<Ingested> {
        let mut operation = Operation::on_table("ingest", session, &request.table);
        operation.run(self.serving(session.timeout)).await?;
        let ingested = operation.run(self.queries.ingest(session, request, batches)).await?;
        operation.count(ingested.rows, &self.metrics.rows_affected(session.protocol));
        Ok(ingested)
    }

    /// Stores all rows of `sources` or none, in a table that is created if need be.
    pub async fn import(
        &self,
        session: &Session,
        table: TableName,
        sources: Vec<ImportSource>,
        options: ImportOptions,
        idempotency_key: Option<String>,
        progress: Arc<dyn Fn(u64, u64) + Send + Sync>,
    ) -> Result<Imported> {
        let mut operation = Operation::on_table("import", session, &table);
        operation.run(self.serving(session.timeout)).await?;
        let imported =
            operation.run(self.queries.import(session, table, sources, options, idempotency_key, progress)).await?;
        operation.count(imported.rows, &self.metrics.rows_affected(session.protocol));
        Ok(imported)
    }

    /// Stores points in the session's database, and creates tables and columns as needed.
    ///
    /// A row that its table cannot hold is rejected alone. After an error, some of the tables may have their rows.
    pub async fn write_points(&self, session: &Session, request: WritePoints) -> Result<PointsWritten> {
        let mut operation = Operation::on_database("write_points", session);
        operation.run(self.serving(session.timeout)).await?;
        let written = operation.run(self.queries.write_points(session, request)).await?;
        operation.count(written.stored, &self.metrics.rows_affected(session.protocol));
        Ok(written)
    }

    pub fn databases(&self) -> Vec<String> {
        self.storage.databases()
    }

    /// The name of a database as it was created.
    pub fn resolve_database(&self, name: &str) -> Result<String> {
        let built_in = BUILT_IN_DATABASES.into_iter().find(|built_in| built_in.eq_ignore_ascii_case(name));
        built_in.map_or_else(|| self.storage.resolve_database(name), |name| Ok(name.to_owned()))
    }

    /// The tables of all databases, sorted by name.
    pub fn tables(&self) -> Vec<TableInfo> {
        self.storage.tables().iter().map(TableInfo::of).collect()
    }

    pub fn table(&self, name: &TableName) -> Result<TableInfo> {
        Ok(TableInfo::of(&self.storage.table(name)?))
    }

    pub(crate) fn table_to_change(&self, session: &Session, name: &TableName) -> Result<Arc<Table>> {
        self.queries.table_to_change(session, name)
    }

    pub fn memory(&self) -> &Arc<MemoryBudget> {
        self.storage.memory()
    }

    /// For uploads. It is emptied at every start.
    pub fn temp_dir(&self) -> &Path {
        self.storage.temp_dir()
    }

    /// `None` for a standalone node.
    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        self.membership.cluster()
    }

    /// Known once the node has joined.
    pub fn name(&self) -> String {
        self.membership.name()
    }

    pub fn tls(&self) -> Option<&Arc<Tls>> {
        self.tls.as_ref()
    }

    pub fn authenticator(&self) -> &Authenticator {
        &self.authenticator
    }

    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// All metrics, as OpenMetrics text.
    pub fn render_metrics(&self) -> Result<String> {
        self.metrics.render(&self.storage, self.queries.running_queries(), self.scripts.load())
    }
}
