//! Runs one statement.

mod alter;
mod copy;
mod defaults;
mod define;
mod explain;
mod insert;
mod layout;
mod load;
mod modify;
mod parameters;
mod points;
mod query;
mod recreate;
mod show;
mod sink;
mod values;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use futures::FutureExt;
use tickwell_model::{Result, TableName};
use tickwell_storage::Table;

pub(crate) use explain::{Trial, display_plan};
pub(crate) use layout::{key_position, key_positions};
pub(crate) use load::Creations;
pub(crate) use parameters::Parameters;
pub use points::{PointsWritten, WritePoints};
pub(crate) use query::conform_columns;

use crate::planning::{Planner, parameter_schema};
use crate::running::Running;
use crate::syntax::{CopySource, Statement};
use crate::{Description, Output, QueryEngine, Reply, Session, system};

/// A reply keeps this many warnings, however long its script.
const MAX_WARNINGS: usize = 100;

pub(crate) struct Context<'a> {
    pub engine: &'a QueryEngine,
    pub session: &'a Session,
    pub running: Arc<Running>,
    pub idempotency_key: Option<String>,
}

impl Context<'_> {
    /// The arms are boxed so that a query does not carry the state of the largest of them.
    pub async fn run(&self, statement: Statement<'_>, parameters: Parameters) -> Result<Reply> {
        match statement {
            Statement::Query(text) => self.query(text, &parameters),
            Statement::Explain { analyze, verbose, query } => {
                self.explain(query, analyze, verbose, &parameters).boxed().await
            }
            Statement::Show(show) => self.show(show),
            Statement::Use(_) => Ok(Reply::affected(0)),
            Statement::Define(definition) => self.define(definition, &parameters).boxed().await,
            Statement::Insert(insert) => self.insert(insert, &parameters).boxed().await,
            Statement::Modify(modify) => self.modify(&modify, &parameters).boxed().await,
            Statement::CopyTo { from, path, options } => self.copy_to(from, &path, options, &parameters).boxed().await,
            Statement::CopyFrom { table, path, options } => self.copy_from(table, path, options).boxed().await,
            Statement::Kill(id) => self.engine.running.cancel(id).map(|()| Reply::affected(1)),
        }
    }

    /// `count` is the number of the statement's parameters.
    pub fn describe(&self, statement: Statement, count: usize) -> Result<Description> {
        let planner = self.planner(&[]);
        let parameters_of = |query| planner.describe(query, count).map(|description| description.parameters);
        let (result, parameters) = match statement {
            Statement::Query(text) => return planner.describe(text, count),
            Statement::Explain { query, .. } => (Some(explain::schema()), parameters_of(query)?),
            Statement::Show(show) => (self.show(show)?.schema(), parameter_schema(Vec::new())),
            Statement::Insert(insert) if count > 0 => (None, self.insert_parameters(&insert, count)?),
            Statement::Modify(modify) if count > 0 => (None, self.modify_parameters(&modify, count)?),
            Statement::CopyTo { from: CopySource::Query(query), .. } if count > 0 => (None, parameters_of(query)?),
            _ => (None, parameter_schema(vec![DataType::Null; count])),
        };
        Ok(Description { result, parameters })
    }

    fn planner<'a>(&'a self, parameters: &'a [ScalarValue]) -> Planner<'a> {
        Planner { engine: self.engine, session: self.session, now: self.running.started(), parameters }
    }

    fn table_to_change(&self, name: &TableName) -> Result<Arc<Table>> {
        self.engine.table_to_change(self.session, name)
    }

    /// A stored table, as opposed to one of the node's own.
    fn table(&self, name: &TableName) -> Result<Arc<Table>> {
        system::check_writable(&name.database)?;
        self.engine.storage.table(&self.engine.meant_table(self.session, name.clone()))
    }
}

impl Reply {
    fn affected(rows: u64) -> Self {
        Self { output: Output::Affected(rows), warnings: Vec::new() }
    }

    fn with_warnings(mut self, warnings: Vec<String>) -> Self {
        self.add_warnings(warnings);
        self
    }

    pub(crate) fn add_warnings(&mut self, warnings: Vec<String>) {
        for warning in warnings {
            match self.warnings.len() {
                ..MAX_WARNINGS => self.warnings.push(warning),
                MAX_WARNINGS => self.warnings.push("further warnings are not shown".to_owned()),
                _ => break,
            }
        }
    }

    fn schema(&self) -> Option<arrow::datatypes::SchemaRef> {
        match &self.output {
            Output::Rows { schema, .. } => Some(Arc::clone(schema)),
            Output::Affected(_) => None,
        }
    }
}
