//! A stored table as DataFusion sees it.
//!
//! It accepts no pushdown. Filters stay in the logical plan, where the tuned rules find them, so its own `scan` is the
//! plain plan that those rules are tested against.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result, project_schema};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;
use tickwell_model::{ColumnId, Error, ErrorKind, ORD_COLUMN, SEQ_COLUMN, TableSchema};
use tickwell_storage::{Snapshot, Table};

use super::read::Read;
use super::{Source, TunedNode};
use crate::error::to_df;

/// A session extension. `Tuning(false)` plans every table as a full scan under DataFusion's own operators.
pub(crate) struct Tuning(pub bool);

/// A session extension that is made anew for each run, so that a query sees one state of each table.
#[derive(Default)]
pub(crate) struct Snapshots(Mutex<HashMap<u64, Snapshot>>);

/// Holds a table's schema but no snapshot, so a logical plan that names it can be cached.
#[derive(Clone)]
pub(crate) struct StoredTable {
    table: Arc<Table>,
    schema: Arc<TableSchema>,
    arrow: SchemaRef,
}

/// Where a column's values come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stored {
    Tag(ColumnId),
    Rows(ColumnId),
}

impl StoredTable {
    /// `with_row_ids` adds the two hidden columns by which rows are deleted.
    pub(crate) fn new(table: Arc<Table>, with_row_ids: bool) -> Self {
        let schema = table.schema();
        let hidden = [SEQ_COLUMN, ORD_COLUMN].map(|name| Field::new(name, DataType::UInt64, false));
        let visible = schema.columns().iter().map(|column| column.field());
        let fields: Vec<_> = visible.chain(hidden.into_iter().filter(|_| with_row_ids)).collect();
        Self { table, schema, arrow: Arc::new(Schema::new(fields)) }
    }

    pub(crate) fn table(&self) -> &Arc<Table> {
        &self.table
    }

    pub(crate) fn table_schema(&self) -> &TableSchema {
        &self.schema
    }

    pub(super) fn lookup(&self, name: &str) -> Result<(Stored, Arc<Field>)> {
        let position = self.arrow.index_of(name)?;
        let stored = match self.schema.columns().get(position) {
            Some(column) if column.tag => Stored::Tag(column.id),
            Some(column) => Stored::Rows(column.id),
            None => Stored::Rows(if name == SEQ_COLUMN { ColumnId::SEQ } else { ColumnId::ORD }),
        };
        Ok((stored, self.arrow.fields()[position].clone()))
    }

    /// The run's snapshot of this table, which has all of `columns` and the series key that the plan assumed.
    pub(super) fn snapshot(&self, session: &dyn Session, columns: &[ColumnId]) -> Result<Snapshot> {
        let snapshot = match session.config().get_extension::<Snapshots>() {
            Some(taken) => taken.0.lock().entry(self.table.id()).or_insert_with(|| self.table.snapshot()).clone(),
            None => self.table.snapshot(),
        };
        let current = snapshot.schema();
        let dropped = |id: &ColumnId| self.schema.by_id(*id).is_some() && current.by_id(*id).is_none();
        if columns.iter().any(dropped) || current.tags().count() != self.schema.tags().count() {
            let message = format!("{} was altered while the query was planned; run it again", self.table.name());
            return Err(to_df(Error::new(ErrorKind::Unavailable, message)));
        }
        Ok(snapshot)
    }
}

impl fmt::Debug for StoredTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "StoredTable({})", self.table.name())
    }
}

#[async_trait]
impl TableProvider for StoredTable {
    fn schema(&self) -> SchemaRef {
        self.arrow.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = Arc::new(DFSchema::try_from(project_schema(&self.arrow, projection)?)?);
        TunedNode::new(Read::plain(Source::whole(self.clone(), schema.clone())), schema).to_exec(session)
    }
}
