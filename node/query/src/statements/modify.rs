//! `UPDATE` and `DELETE`, as a query for the rows' ids and their new values.
//!
//! Other writes to the table wait from before the query's snapshot until the commit, so none is lost between them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{Expr, Ident, SelectItem, SetExpr, Value};
use futures::TryStreamExt;
use tickwell_model::names::quote;
use tickwell_model::{Column, Error, ORD_COLUMN, Result, SEQ_COLUMN, TableName, TableSchema};
use tickwell_storage::{Table, WriteReport};

use super::insert::named_columns;
use super::sink::Sink;
use super::{Context, Parameters};
use crate::Reply;
use crate::planning::{ROW_IDS_CATALOG, parameter_position, parameter_schema, result_schema};
use crate::syntax::{self, Modify, ParsedQuery, with_stack_for};

impl Context<'_> {
    pub(super) async fn modify(&self, modify: &Modify, parameters: &Parameters) -> Result<Reply> {
        let table = self.table_to_change(&modify.table)?;
        let (mut changed, mut reply) = (0, Reply::affected(0));
        for (run, values) in parameters.runs()?.iter().enumerate() {
            let key =
                self.idempotency_key.as_ref().map(|key| if run == 0 { key.clone() } else { format!("{key}#{run}") });
            let report = loop {
                match self.modify_once(&table, modify, values, key.clone()).await {
                    Err(error) if self.engine.coordinator.is_some() => self.running.pause_before_retry(error).await?,
                    outcome => break outcome?,
                }
            };
            changed += report.deleted;
            reply.add_warnings(report.warnings);
        }
        Ok(Reply::affected(changed).with_warnings(reply.warnings))
    }

    async fn modify_once(
        &self,
        table: &Arc<Table>,
        modify: &Modify,
        values: &[ScalarValue],
        key: Option<String>,
    ) -> Result<WriteReport> {
        let write = self.running.guard(async { Ok(table.write_exclusive().await) }).await?;
        let mut sink = Sink::new(self, table, write, key)?;
        let schema = table.schema();
        let plan =
            with_stack_for(modify.bytes, || self.planner(values).parsed(query(modify, &table.name(), &schema)?))?;
        if multiplies_rows(&plan) {
            return Err(Error::invalid("UPDATE gives a column one value for each row, so it cannot use unnest"));
        }
        let result = result_schema(&plan);
        let identity: Vec<_> = (0..identity(&schema).count()).collect();
        let new_fields = schema.columns().iter().zip(&result.fields()[identity.len()..]);
        let new_fields: Vec<_> =
            new_fields.map(|(column, value)| Field::new(&column.name, value.data_type().clone(), true)).collect();
        let new_schema = Arc::new(Schema::new(new_fields));
        let mut batches = self.stream(vec![plan], result).batches;
        while let Some(batch) = batches.try_next().await? {
            sink.delete(batch.project(&identity)?).await?;
            if !modify.assignments.is_empty() {
                sink.insert(RecordBatch::try_new(Arc::clone(&new_schema), batch.columns()[identity.len()..].to_vec())?)
                    .await?;
            }
        }
        sink.commit().await
    }

    pub(super) fn modify_parameters(&self, modify: &Modify, count: usize) -> Result<SchemaRef> {
        let table = self.table(&modify.table)?;
        let schema = table.schema();
        let described = with_stack_for(modify.bytes, || {
            self.planner(&[]).describe_parsed(query(modify, &table.name(), &schema)?, count)
        })?;
        let mut types: Vec<DataType> =
            described.parameters.fields().iter().map(|field| field.data_type().clone()).collect();
        for (name, value) in &modify.assignments {
            if let Expr::Value(value) = value
                && let Value::Placeholder(id) = &value.value
                && let Some(data_type) = parameter_position(id).and_then(|position| types.get_mut(position))
            {
                data_type.clone_from(&schema.columns()[schema.position(name)?].data_type);
            }
        }
        Ok(parameter_schema(types))
    }
}

/// A subquery's rows come in through a join, where they are free to multiply.
fn multiplies_rows(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Unnest(_)) || matches!(plan.inputs().as_slice(), [only] if multiplies_rows(only))
}

/// The columns by which storage finds a row.
fn identity(schema: &TableSchema) -> impl Iterator<Item = &str> {
    schema.tags().chain(schema.time_column()).map(|column| column.name.as_str()).chain([SEQ_COLUMN, ORD_COLUMN])
}

/// `SELECT identity, new values FROM table WHERE filter`.
fn query(modify: &Modify, table: &TableName, schema: &TableSchema) -> Result<ParsedQuery> {
    let columns = identity(schema).map(quote).collect::<Vec<_>>().join(", ");
    let from = [ROW_IDS_CATALOG, &table.database, &table.table].map(quote).join(".");
    let alias = quote(modify.alias.as_ref().unwrap_or(&table.table));
    let mut query = syntax::parse_query(&format!("SELECT {columns} FROM {from} AS {alias}"))?;
    if let SetExpr::Select(select) = query.body.as_mut() {
        select.selection.clone_from(&modify.filter);
        if !modify.assignments.is_empty() {
            select.projection.extend(new_values(modify, schema)?);
        }
    }
    Ok(query)
}

fn new_values(modify: &Modify, schema: &TableSchema) -> Result<Vec<SelectItem>> {
    let (names, values): (Vec<_>, Vec<_>) =
        modify.assignments.iter().map(|(name, value)| (name.clone(), value)).unzip();
    let assigned = named_columns(schema, &names)?;
    let item = |column: &Column| {
        let expr = match assigned.iter().position(|other| other.id == column.id).map(|at| values[at]) {
            Some(Expr::Identifier(word))
                if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("DEFAULT") =>
            {
                syntax::parse_expression(column.default.as_deref().unwrap_or("NULL"))?
            }
            Some(value) => exact(value, &column.data_type),
            // Storage computes it from the new tags.
            None if schema.tsid_column() == Some(column) => Expr::value(Value::Null),
            None => Expr::Identifier(Ident::with_quote('"', &column.name)),
        };
        // No column can have a name with a control character.
        Ok(SelectItem::ExprWithAlias { expr, alias: Ident::with_quote('"', format!("new\t{}", column.name)) })
    };
    schema.columns().iter().map(item).collect()
}

/// A number for a decimal column goes as text, since a float would lose its last digits.
fn exact(value: &Expr, to: &DataType) -> Expr {
    let text = value.to_string();
    let plain_number =
        text.strip_prefix('-').unwrap_or(&text).bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    if to.is_decimal() && plain_number { Expr::value(Value::SingleQuotedString(text)) } else { value.clone() }
}
