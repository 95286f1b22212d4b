//! The node as its scripts see it. Their threads wait here for the calls that every protocol makes.

mod exclusive;
mod peers;

use std::pin::pin;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::{StreamExt, stream};
use tickwell_model::names::quote;
use tickwell_model::{Alteration, DatabaseOptions, Error, Result, TableName, TableSchema, TableSpec};
use tickwell_query::{IfExists, Ingest, Output, ROW_IDS_CATALOG, Session};
use tickwell_script::{
    Access, AlterDatabase, Batches, ChangeDefinition, Exclusive, Host, Peer, Written, check_cancelled,
};
use tokio::runtime::Handle;

use self::exclusive::ExclusiveWrite;
use crate::Node;

/// How soon a waiting script notices that it was cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(25);

pub(crate) struct ScriptHost {
    /// The node holds this in turn.
    node: OnceLock<Weak<Node>>,
    runtime: Handle,
}

impl ScriptHost {
    /// Needs a tokio runtime, and is to be followed by [`Self::attach`].
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { node: OnceLock::new(), runtime: Handle::current() })
    }

    pub(crate) fn attach(self: &Arc<Self>, node: &Arc<Node>) {
        let _ = self.node.set(Arc::downgrade(node));
        if let Some(cluster) = node.cluster() {
            cluster.serve_scripts(Arc::downgrade(self) as _);
        }
    }

    fn node(&self) -> Result<Arc<Node>> {
        self.node.get().and_then(Weak::upgrade).ok_or_else(|| Error::unavailable("the node is starting or stopping"))
    }

    /// The node, once its view of the catalog is current.
    fn serving(&self) -> Result<Arc<Node>> {
        let node = self.node()?;
        self.wait(node.serving(None))?;
        Ok(node)
    }

    fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        wait(&self.runtime, work)
    }

    fn ingest(&self, access: &Access, request: Ingest, rows: RecordBatch) -> Result<Written> {
        let (node, session) = (self.node()?, session(access));
        let ingested = self.wait(node.ingest(&session, request, stream::iter([Ok(rows)]).boxed()))?;
        Ok(Written { inserted: ingested.rows, warnings: ingested.warnings, is_repeat: false })
    }
}

fn wait<T>(runtime: &Handle, work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut work = pin!(work);
    runtime.block_on(async {
        loop {
            check_cancelled()?;
            if let Ok(outcome) = tokio::time::timeout(CANCEL_POLL, &mut work).await {
                return outcome;
            }
        }
    })
}

fn session(access: &Access) -> Session {
    let Access { user, protocol, is_journal } = access.clone();
    Session { user, protocol, is_journal, file_access: false, ..Session::default() }
}

impl Host for ScriptHost {
    fn databases(&self) -> Result<Vec<String>> {
        Ok(self.serving()?.databases())
    }

    fn database(&self, name: &str) -> Result<(String, Option<Arc<DatabaseOptions>>)> {
        let node = self.serving()?;
        Ok((node.storage().resolve_database(name)?, node.storage().database_options(name)?))
    }

    fn create_database(&self, name: &str, options: DatabaseOptions) -> Result<()> {
        self.wait(self.serving()?.storage().create_database_with(name, Some(options)))
    }

    fn alter_database(&self, name: &str, alter: AlterDatabase) -> Result<()> {
        self.wait(self.serving()?.storage().alter_database(name, alter))
    }

    fn tables(&self) -> Result<Vec<TableName>> {
        Ok(self.serving()?.tables().into_iter().map(|table| table.name).collect())
    }

    fn table(&self, name: &TableName) -> Result<(TableName, Arc<TableSchema>)> {
        self.serving()?.table(name).map(|table| (table.name, table.schema))
    }

    fn create_table(
        &self,
        access: &Access,
        table: TableName,
        spec: TableSpec,
        replacing_with: Option<RecordBatch>,
    ) -> Result<()> {
        let Some(rows) = replacing_with else {
            return self.wait(self.serving()?.storage().create_table(table, spec)).map(drop);
        };
        let request = Ingest { table, if_exists: IfExists::Replace, create: Some(spec), idempotency_key: None };
        self.ingest(access, request, rows).map(drop)
    }

    fn alter_table(&self, access: &Access, name: &TableName, alterations: Vec<Alteration>) -> Result<()> {
        let node = self.serving()?;
        self.wait(node.storage().alter_table(&*node.table_to_change(&session(access), name)?, alterations))
    }

    fn execute(&self, access: &Access, sql: &str, parameters: Option<RecordBatch>) -> Result<Batches> {
        let reply = self.wait(self.node()?.execute(&mut session(access), sql, parameters, None))?;
        let Output::Rows { mut batches, .. } = reply.output else { return Ok(Box::new(std::iter::empty())) };
        let runtime = self.runtime.clone();
        Ok(Box::new(std::iter::from_fn(move || wait(&runtime, async { batches.next().await.transpose() }).transpose())))
    }

    fn with_row_ids(&self, name: &TableName) -> String {
        [ROW_IDS_CATALOG, &name.database, &name.table].map(quote).join(".")
    }

    fn append(&self, access: &Access, name: &TableName, rows: RecordBatch, key: Option<String>) -> Result<Written> {
        let request = Ingest { table: name.clone(), if_exists: IfExists::Append, create: None, idempotency_key: key };
        self.ingest(access, request, rows)
    }

    fn write_exclusive(&self, access: &Access, name: &TableName, key: Option<String>) -> Result<Box<dyn Exclusive>> {
        Ok(Box::new(ExclusiveWrite::begin(&self.runtime, &*self.serving()?, &session(access), name, key)?))
    }

    fn empty_caches(&self) -> Result<()> {
        self.node().map(|node| node.memory().empty_caches())
    }

    fn definitions(&self, kind: &str) -> Result<Vec<(String, String)>> {
        Ok(self.serving()?.storage().definitions(kind))
    }

    fn change_definition(&self, kind: &str, name: &str, change: ChangeDefinition) -> Result<()> {
        self.wait(self.serving()?.storage().change_definition(kind, name, change))
    }

    fn peers(&self) -> Result<Vec<Peer>> {
        Ok(peers::of(&*self.serving()?))
    }

    fn call(&self, peer_id: &str, request: Vec<u8>) -> Result<Vec<u8>> {
        let node = self.node()?;
        self.wait(peers::call(&node, peer_id, request))
    }
}
