//! The system tables whose rows come from other nodes.
//!
//! They are asked when the query starts to run, and only for what it reads. The plan then holds the rows themselves,
//! so any node can run the part of it that joins them.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result as DfResult};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use tickwell_model::Result;
use tickwell_storage::{Engine, Table};

use super::{Row, batch, text};
use crate::Topology;
use crate::error::to_df;

/// A view with a row for each table, or for each part of one, begins with these columns.
const NAME_COLUMNS: [&str; 2] = ["database_name", "table_name"];

pub(super) type Gather = fn(Request) -> BoxFuture<'static, Result<Vec<Row>>>;

/// What one query wants of a view.
pub(super) struct Request {
    pub topology: Option<Arc<dyn Topology>>,
    /// The tables that its conditions on names leave.
    pub tables: Vec<Arc<Table>>,
    /// The columns that it reads. The others may be left NULL.
    pub columns: Vec<String>,
}

pub(super) struct Gathered {
    pub schema: SchemaRef,
    pub gather: Gather,
    pub storage: Arc<Engine>,
    pub topology: Option<Arc<dyn Topology>>,
}

impl Gathered {
    fn tables(&self, state: &dyn Session, filters: &[Expr]) -> Vec<Arc<Table>> {
        let tables = self.storage.tables();
        // The query applies its conditions again, so it is the one to report a condition that fails.
        match conjunction(filters.iter().cloned()).map(|filter| self.matches(state, filter, &tables)) {
            Some(Ok(matches)) => {
                tables.into_iter().zip(&matches).filter(|(_, is)| *is == Some(true)).map(|(table, _)| table).collect()
            }
            _ => tables,
        }
    }

    fn matches(&self, state: &dyn Session, filter: Expr, tables: &[Arc<Table>]) -> DfResult<BooleanArray> {
        let names = tables.iter().map(|table| table.name()).map(|name| vec![text(name.database), text(name.table)]);
        let names = batch(Arc::new(self.schema.project(&[0, 1])?), &names.collect::<Vec<_>>()).map_err(to_df)?;
        let filter = state.create_physical_expr(unnormalize_col(filter), &DFSchema::try_from(names.schema())?)?;
        let matches = filter.evaluate(&names)?.into_array(tables.len())?;
        Ok(matches.as_boolean_opt().cloned().unwrap_or_else(|| vec![true; tables.len()].into()))
    }
}

#[async_trait]
impl TableProvider for Gathered {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DfResult<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| {
            let columns = filter.column_refs();
            let on_names = !columns.is_empty() && columns.iter().all(|column| NAME_COLUMNS.contains(&column.name()));
            if on_names && !filter.is_volatile() {
                TableProviderFilterPushDown::Inexact
            } else {
                TableProviderFilterPushDown::Unsupported
            }
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        let fields = self.schema.fields().iter().enumerate();
        let read = fields.filter(|(position, _)| projection.is_none_or(|projection| projection.contains(position)));
        let columns = read.map(|(_, field)| field.name().clone()).collect();
        let request = Request { topology: self.topology.clone(), tables: self.tables(state, filters), columns };
        let rows = (self.gather)(request).await.and_then(|rows| batch(self.schema(), &rows)).map_err(to_df)?;
        Ok(MemorySourceConfig::try_new_exec(&[vec![rows]], self.schema(), projection.cloned())?)
    }
}

impl fmt::Debug for Gathered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gathered").field("schema", &self.schema).finish_non_exhaustive()
    }
}
