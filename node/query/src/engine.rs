//! The way in: every protocol's statements and loads come through [`QueryEngine`].

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use tickwell_formats::{ImportOptions, ImportSource};
use tickwell_model::{Error, Result, TableName, streams};
use tickwell_storage::{Engine, Table};
use tonic::body::Body;

use crate::distributed::{Coordinator, Worker};
use crate::error::from_df;
use crate::horaedb::text::native_text;
use crate::planning::{PlanCache, Planner, States};
use crate::postgres::{self, Reading};
use crate::running::{Registry, contain};
use crate::statements::{Context, Creations, Parameters};
use crate::syntax::{self, Definition, Rows, Source, Statement};
use crate::{BatchStream, Description, Imported, Ingest, Ingested, Output, QueryConfig, Reply, Session, Topology};

pub struct QueryEngine {
    pub(crate) storage: Arc<Engine>,
    pub(crate) states: Arc<States>,
    pub(crate) plans: PlanCache,
    pub(crate) running: Arc<Registry>,
    pub(crate) creations: Creations,
    pub(crate) topology: Option<Arc<dyn Topology>>,
    /// Both are present in a cluster.
    pub(crate) coordinator: Option<Arc<Coordinator>>,
    worker: Option<Worker>,
    timeout: Option<Duration>,
}

impl QueryEngine {
    pub fn new(storage: Arc<Engine>, config: QueryConfig) -> Result<Arc<Self>> {
        let states = Arc::new(States::new(&storage, &config).map_err(from_df)?);
        let cluster = config.topology.as_ref().filter(|_| storage.is_clustered());
        Ok(Arc::new(Self {
            coordinator: cluster.map(|topology| Coordinator::new(&storage, topology, &states)),
            worker: cluster.map(|_| Worker::new(&storage, &states)),
            storage,
            states,
            plans: PlanCache::default(),
            running: Arc::default(),
            creations: Creations::default(),
            topology: config.topology,
            timeout: config.timeout,
        }))
    }

    /// Runs the statements in `sql` in order, and returns the last one's output. It stops at the first that fails.
    ///
    /// `parameters` has a column for each `$n` or `?`. With several rows the statement runs for each; an `INSERT` is
    /// still one atomic write.
    pub fn execute<'a>(
        &'a self,
        session: &'a mut Session,
        sql: &'a str,
        parameters: Option<RecordBatch>,
        idempotency_key: Option<String>,
    ) -> BoxFuture<'a, Result<Reply>> {
        contain(self.script(session, sql, parameters, idempotency_key)).boxed()
    }

    /// What the last statement in `sql` would take and return. Nothing is run.
    pub fn describe<'a>(&'a self, session: &'a Session, sql: &'a str) -> BoxFuture<'a, Result<Description>> {
        self.describe_for(session, sql, &[])
    }

    /// Like [`Self::describe`], but a query is planned with the `types` of all its parameters, if they are given.
    pub fn describe_for<'a>(
        &'a self,
        session: &'a Session,
        sql: &'a str,
        types: &'a [DataType],
    ) -> BoxFuture<'a, Result<Description>> {
        let describe = async move {
            let sql = native_text(sql, session.dialect)?;
            let sources = syntax::sources(&sql)?;
            let (last, earlier) = sources.split_last().ok_or_else(no_statement)?;
            let mut session = session.clone();
            for source in earlier {
                if let Statement::Use(database) = syntax::parse(source, &session.database)? {
                    session.database = database;
                }
            }
            let bound = (!types.is_empty()).then(|| crate::planning::parameter_schema(types.to_vec()));
            let reading = Reading::new(self, &session, last, bound.as_deref())?;
            if reading.is_of_catalog {
                return postgres::describe(&last.text, last.parameters);
            }
            let statement = reading.parse(&session.database)?;
            if let (Statement::Query(text), [_, ..]) = (&statement, types) {
                let nulls = types.iter().map(ScalarValue::try_from).collect::<Result<Vec<_>, _>>().map_err(from_df)?;
                let planner = Planner { engine: self, session: &session, now: chrono::Utc::now(), parameters: &nulls };
                return planner.describe(text, last.parameters);
            }
            let planned = self.context(&session, &last.text, None, None).describe(statement, last.parameters);
            planned.map(|planned| reading.completed(planned))
        };
        contain(describe).boxed()
    }

    /// Stores all of `batches` or none. Columns match by name, and absent ones get their `DEFAULT`.
    pub fn ingest<'a>(
        &'a self,
        session: &'a Session,
        request: Ingest,
        batches: BatchStream,
    ) -> BoxFuture<'a, Result<Ingested>> {
        let text = format!("-- ingest into {}", request.table);
        contain(async move { self.context(session, &text, session.timeout, None).ingest(request, batches).await })
            .boxed()
    }

    /// Stores all rows of the files or none, in a table that is created if there is none.
    pub fn import<'a>(
        &'a self,
        session: &'a Session,
        table: TableName,
        sources: Vec<ImportSource>,
        options: ImportOptions,
        idempotency_key: Option<String>,
        progress: Arc<dyn Fn(u64, u64) + Send + Sync>,
    ) -> BoxFuture<'a, Result<Imported>> {
        let import = async move {
            let context = self.context(session, &format!("-- import into {table}"), session.timeout, idempotency_key);
            context.import(table, sources, options, progress).await
        };
        contain(import).boxed()
    }

    /// Finds a table whose rows or definition are about to be changed.
    pub fn table_to_change(&self, session: &Session, name: &TableName) -> Result<Arc<Table>> {
        crate::system::check_writable(&name.database)?;
        let table = self.storage.table(&self.meant_table(session, name.clone()))?;
        if !session.is_journal {
            streams::check_changeable(&table.name(), &table.schema())?;
        }
        Ok(table)
    }

    /// Answers another node's call to run part of a query. The caller has authenticated it.
    pub fn serve_worker(&self, request: http::Request<Body>) -> BoxFuture<'static, http::Response<Body>> {
        match &self.worker {
            Some(worker) => worker.serve(request),
            None => std::future::ready(tonic::Status::unimplemented("this node is in no cluster").into_http()).boxed(),
        }
    }

    pub fn cancel_all(&self) {
        self.running.cancel_all();
        self.worker.iter().for_each(Worker::cancel_all);
    }

    pub fn running_queries(&self) -> usize {
        self.running.count()
    }

    pub(crate) fn context<'a>(
        &'a self,
        session: &'a Session,
        text: &str,
        timeout: Option<Duration>,
        key: Option<String>,
    ) -> Context<'a> {
        Context { engine: self, session, running: self.running.start(session, text, timeout), idempotency_key: key }
    }

    async fn script(
        &self,
        session: &mut Session,
        sql: &str,
        parameters: Option<RecordBatch>,
        key: Option<String>,
    ) -> Result<Reply> {
        let sql = native_text(sql, session.dialect)?;
        let sources = syntax::sources(&sql)?;
        let (last, earlier) = sources.split_last().ok_or_else(no_statement)?;
        if earlier.is_empty() {
            return self.statement(session, last, Parameters::new(parameters, last.parameters)?, key).await;
        }
        if sources.iter().any(|source| source.parameters > 0) {
            return Err(Error::unsupported("a statement with parameters must be sent on its own"));
        }
        let none = Parameters::new(parameters, 0)?;
        let mut reply = Reply { output: Output::Affected(0), warnings: Vec::new() };
        for (position, source) in sources.iter().enumerate() {
            // Each write needs a key of its own, or the second would pass for a repeat of the first.
            let key = key.as_ref().map(|key| format!("{key}#{position}"));
            let step = async {
                let mut reply = self.statement(session, source, none.clone(), key).await?;
                if let (Output::Rows { batches, .. }, true) = (&mut reply.output, position < earlier.len()) {
                    while batches.try_next().await?.is_some() {}
                }
                Ok(reply)
            };
            let Reply { output, warnings } =
                step.await.map_err(|error: Error| error.context(format_args!("statement {}", position + 1)))?;
            reply.output = output;
            reply.add_warnings(warnings);
        }
        Ok(reply)
    }

    async fn statement(
        &self,
        session: &mut Session,
        source: &Source<'_>,
        parameters: Parameters,
        key: Option<String>,
    ) -> Result<Reply> {
        let reading = Reading::new(self, session, source, Some(parameters.batch().schema_ref().as_ref()))?;
        let statement = reading.parse(&session.database)?;
        if let Statement::Use(database) = &statement {
            session.database = self.resolve_database(database)?;
        }
        let timeout = [self.timeout, session.timeout].into_iter().flatten().min();
        let context = self.context(session, &source.text, timeout, key);
        if reading.is_of_catalog {
            return postgres::query(&context, &source.text, &parameters).boxed().await;
        }
        if self.coordinator.is_none() || !can_start_again(&statement) {
            return context.run(statement, parameters).await;
        }
        loop {
            match context.run(reading.parse(&session.database)?, parameters.clone()).and_then(begun).await {
                Ok(reply) => return Ok(reply),
                Err(error) => context.running.pause_before_retry(error).await?,
            }
        }
    }

    pub(crate) fn resolve_database(&self, name: &str) -> Result<String> {
        crate::system::database(name).map_or_else(|| self.storage.resolve_database(name), |name| Ok(name.to_owned()))
    }
}

/// Such a statement only reads, or stores all of its query's rows or none. So it can be planned anew after the loss of
/// a node, or after a change to a table that it reads.
fn can_start_again(statement: &Statement) -> bool {
    match statement {
        Statement::Insert(insert) => matches!(insert.rows, Rows::Query(_)),
        Statement::Define(Definition::CreateTable(create)) => create.query.is_some(),
        other => matches!(other, Statement::Query(_) | Statement::Explain { .. } | Statement::CopyTo { .. }),
    }
}

/// Waits for the first rows, since a reply that has been returned has promised its columns.
async fn begun(mut reply: Reply) -> Result<Reply> {
    if let Output::Rows { schema, mut batches } = reply.output {
        let first = batches.try_next().await?;
        reply.output = Output::Rows { schema, batches: stream::iter(first.map(Ok)).chain(batches).boxed() };
    }
    Ok(reply)
}

fn no_statement() -> Error {
    Error::invalid("there is no statement to run")
}
