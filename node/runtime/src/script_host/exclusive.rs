//! A script's update, delete or upsert, which holds its table from its read to its commit.

use arrow::array::RecordBatch;
use prometheus_client::metrics::counter::Counter;
use tickwell_model::{Result, TableName};
use tickwell_query::Session;
use tickwell_script::{Exclusive, Written};
use tickwell_storage::Write;
use tokio::runtime::Handle;

use super::wait;
use crate::Node;
use crate::observe::Operation;

pub(super) struct ExclusiveWrite {
    runtime: Handle,
    write: Write,
    operation: Operation,
    rows_affected: Counter,
}

impl ExclusiveWrite {
    pub(super) fn begin(
        runtime: &Handle,
        node: &Node,
        session: &Session,
        name: &TableName,
        key: Option<String>,
    ) -> Result<Self> {
        let (table, operation) = (node.table_to_change(session, name)?, Operation::on_table("modify", session, name));
        let mut write = wait(runtime, operation.run(async { Ok(table.write_exclusive().await) }))?;
        key.into_iter().try_for_each(|key| write.idempotency_key(key))?;
        let rows_affected = node.metrics().rows_affected(session.protocol);
        Ok(Self { runtime: runtime.clone(), write, operation, rows_affected })
    }
}

impl Exclusive for ExclusiveWrite {
    fn delete(&mut self, rows: RecordBatch) -> Result<()> {
        wait(&self.runtime, self.operation.run(self.write.delete(rows)))
    }

    fn insert(&mut self, rows: RecordBatch) -> Result<()> {
        wait(&self.runtime, self.operation.run(self.write.insert(rows)))
    }

    fn set_key(&mut self, key: String) -> Result<()> {
        self.write.idempotency_key(key)
    }

    fn commit(self: Box<Self>) -> Result<Written> {
        let Self { runtime, write, mut operation, rows_affected } = *self;
        let report = wait(&runtime, operation.run(write.commit()))?;
        operation.count(report.inserted.max(report.deleted), &rows_affected);
        Ok(Written { inserted: report.inserted, warnings: report.warnings, is_repeat: report.is_repeat })
    }
}
