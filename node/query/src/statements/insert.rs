//! `INSERT`, which is one atomic write whatever its size.

use arrow::datatypes::{DataType, SchemaRef};
use tickwell_formats::JsonRows;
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
        let mut sink = Sink::new(self, &table, table.write(), self.idempotency_key.clone())?;
        let mut warnings = Vec::new();
        match insert.rows {
            Rows::Query(query) => {
                let rows = self.rows_to_store(query, parameters)?;
                let columns = inserted_columns(&schema, &insert.columns, || rows.schema.fields().len())?;
                sink.write_all(named_as(rows, &columns)?).await?;
            }
            Rows::Values(text) => {
                let columns = inserted_columns(&schema, &insert.columns, || values::width(text))?;
                let is_analytic = schema.options().analytic.is_some();
                let mut values = Values::new(self, text, &columns, parameters.batch(), is_analytic);
                while let Some((batch, gaps)) = values.next_batch()? {
                    sink.insert_with_gaps(batch, gaps).await?;
                    // Reading a long list never waits for anything, so it makes room for other tasks itself.
                    tokio::task::coop::consume_budget().await;
                }
                warnings = values.warnings();
            }
            Rows::Json(object) => {
                let mut rows = JsonRows::new(schema);
                if let Some(batch) = rows.push(1, &object)?.or(rows.take()?) {
                    sink.insert(batch).await?;
                }
                warnings = rows.warnings();
            }
        }
        let report = sink.commit().await?;
        Ok(Reply::affected(report.inserted).with_warnings(warnings).with_warnings(report.warnings))
    }

    pub(super) fn insert_parameters(&self, insert: &Insert, count: usize) -> Result<SchemaRef> {
        let schema = self.table(&insert.table)?.schema();
        match insert.rows {
            Rows::Query(query) => {
                named_columns(&schema, &insert.columns)?;
                Ok(self.planner(&[]).describe(query, count)?.parameters)
            }
            Rows::Values(text) => {
                let columns = inserted_columns(&schema, &insert.columns, || values::width(text))?;
                let mut types = vec![DataType::Null; count];
                for (parameter, column) in values::parameter_columns(text, columns.len())? {
                    types[parameter] = columns[column].data_type.clone();
                }
                Ok(parameter_schema(types))
            }
            Rows::Json(_) => Ok(parameter_schema(Vec::new())),
        }
    }
}

/// Without `names`, rows may leave out the series id, which their `width` tells.
fn inserted_columns<'a>(
    schema: &'a TableSchema,
    names: &[String],
    width: impl FnOnce() -> usize,
) -> Result<Vec<&'a Column>> {
    let mut columns = named_columns(schema, names)?;
    if let Some(tsid) = schema.tsid_column().filter(|_| names.is_empty() && width() != columns.len()) {
        columns.retain(|column| column.id != tsid.id);
    }
    Ok(columns)
}

/// The columns that a statement writes: all if `names` is empty.
pub(super) fn named_columns<'a>(schema: &'a TableSchema, names: &[String]) -> Result<Vec<&'a Column>> {
    if names.is_empty() {
        return Ok(schema.columns().iter().collect());
    }
    let mut seen = vec![false; schema.columns().len()];
    let column = |name: &String| {
        let position = schema.position(name)?;
        match std::mem::replace(&mut seen[position], true) {
            true => Err(Error::invalid(format!("the column '{name}' is named twice"))),
            false if schema.tsid_column() == Some(&schema.columns()[position]) => {
                Err(Error::invalid("the column 'tsid' is reserved: it is computed from a row's tags, so leave it out"))
            }
            false => Ok(&schema.columns()[position]),
        }
    };
    names.iter().map(column).collect()
}
