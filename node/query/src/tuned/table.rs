//! A stored table as DataFusion sees it.
//!
//! It accepts no pushdown. Filters stay in the logical plan, where the tuned rules find them, so its own `scan` is the
//! plain plan that those rules are tested against.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result, project_schema};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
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
    /// In a task of a distributed query, which is never cached: the shards that it reads.
    pinned: Option<Snapshot>,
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
        Self::with_schema(table.schema(), table, with_row_ids)
    }

    /// The table as another node's [`Self::layout`] has it, with the rows of `snapshot`.
    pub(crate) fn pinned(table: Arc<Table>, schema: Arc<TableSchema>, with_row_ids: bool, snapshot: Snapshot) -> Self {
        Self { pinned: Some(snapshot), ..Self::with_schema(schema, table, with_row_ids) }
    }

    fn with_schema(schema: Arc<TableSchema>, table: Arc<Table>, with_row_ids: bool) -> Self {
        let hidden = [SEQ_COLUMN, ORD_COLUMN].map(|name| Field::new(name, DataType::UInt64, false));
        let visible = schema.columns().iter().map(|column| column.field());
        let fields: Vec<_> = visible.chain(hidden.into_iter().filter(|_| with_row_ids)).collect();
        Self { table, schema, arrow: Arc::new(Schema::new(fields)), pinned: None }
    }

    /// The table, if `plan` is a scan of one.
    pub(crate) fn scanned_by(plan: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = plan else { return None };
        source_as_provider(&scan.source).ok()?.downcast_ref::<Self>().filter(|_| scan.filters.is_empty()).cloned()
    }

    /// Its schema, and whether it has row ids.
    pub(crate) fn layout(&self) -> (Arc<TableSchema>, bool) {
        (self.schema.clone(), self.arrow.fields().len() > self.schema.columns().len())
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

    /// A recent snapshot, which need not be the one that the query reads.
    pub(crate) fn any_snapshot(&self) -> tickwell_model::Result<Snapshot> {
        self.pinned.clone().map_or_else(|| self.table.snapshot(), Ok)
    }

    /// The run's snapshot of this table, which has all of `columns` and the series key that the plan assumed.
    pub(super) fn snapshot(&self, session: &dyn Session, columns: &[ColumnId]) -> Result<Snapshot> {
        let taken = session.config().get_extension::<Snapshots>().unwrap_or_default();
        let snapshot = match taken.0.lock().entry(self.table.id()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => place.insert(self.any_snapshot().map_err(to_df)?).clone(),
        };
        if self.has_lost(columns.iter().copied(), snapshot.schema()) {
            let message = format!("{} was altered while the query was planned; run it again", self.table.name());
            return Err(to_df(Error::new(ErrorKind::Unavailable, message)));
        }
        Ok(snapshot)
    }

    /// Whether the table has been altered so that a plan for it may no longer run.
    pub(crate) fn is_outdated(&self) -> bool {
        self.has_lost(self.schema.columns().iter().map(|column| column.id), &self.table.schema())
    }

    fn has_lost(&self, mut columns: impl Iterator<Item = ColumnId>, current: &TableSchema) -> bool {
        columns.any(|id| self.schema.by_id(id).is_some() && current.by_id(id).is_none())
            || current.tags().count() != self.schema.tags().count()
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
