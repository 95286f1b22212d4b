//! `INSERT`, which is one atomic write whatever its size.

use arrow::datatypes::{DataType, SchemaRef};
use tickwell_model::{Column, Error, Result, TableSchema};

use super::sink::{Sink, named_as};
use super::values::{self, Values};
use super::{Context, Parameters};
use crate::Reply;
use crate::planning::parameter_schema;
use crate::syntax::{Insert, Rows};

impl Context<'_> {
    pub(super) async fn insert(&self, insert: Insert<'_>, parameters: &Parameters) -> Result<Reply> {
        let table = self.table_to_change(&insert.table)?;
        let schema = table.schema();
        let columns = named_columns(&schema, &insert.columns)?;
        let mut sink = Sink::new(self, &table, table.write(), self.idempotency_key.clone())?;
        let mut warnings = Vec::new();
        match insert.rows {
            Rows::Query(query) => sink.write_all(named_as(self.rows(query, parameters)?, &columns)?).await?,
            Rows::Values(text) => {
                let mut values = Values::new(self, text, &columns, parameters.batch());
                while let Some(batch) = values.next_batch()? {
                    sink.insert(batch).await?;
                    // Reading a long list never waits for anything, so it makes room for other tasks itself.
                    tokio::task::coop::consume_budget().await;
                }
                warnings = values.warnings();
            }
        }
        let report = sink.commit().await?;
        Ok(Reply::affected(report.inserted).with_warnings(warnings).with_warnings(report.warnings))
    }

    pub(super) fn insert_parameters(&self, insert: &Insert, count: usize) -> Result<SchemaRef> {
        let schema = self.table(&insert.table)?.schema();
        let columns = named_columns(&schema, &insert.columns)?;
        match insert.rows {
            Rows::Query(query) => Ok(self.planner(&[]).describe(query, count)?.parameters),
            Rows::Values(text) => {
                let mut types = vec![DataType::Null; count];
                for (parameter, column) in values::parameter_columns(text, columns.len())? {
                    types[parameter] = columns[column].data_type.clone();
                }
                Ok(parameter_schema(types))
            }
        }
    }
}

/// All columns if `names` is empty.
pub(super) fn named_columns<'a>(schema: &'a TableSchema, names: &[String]) -> Result<Vec<&'a Column>> {
    if names.is_empty() {
        return Ok(schema.columns().iter().collect());
    }
    let mut seen = vec![false; schema.columns().len()];
    let column = |name: &String| {
        let position = schema.position(name)?;
        match std::mem::replace(&mut seen[position], true) {
            true => Err(Error::invalid(format!("the column '{name}' is named twice"))),
            false => Ok(&schema.columns()[position]),
        }
    };
    names.iter().map(column).collect()
}
