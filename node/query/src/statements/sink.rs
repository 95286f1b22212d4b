//! One atomic write to a table, which fills in `DEFAULT`s and stops when its statement does.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use futures::{StreamExt, TryStreamExt};
use tickwell_model::{Column, ColumnSpec, Error, Result, TableSchema, coerce};
use tickwell_storage::{Table, Write, WriteReport};

use super::Context;
use super::query::Rows;
use crate::BatchStream;
use crate::planning::Scalar;

pub(super) struct Sink<'a> {
    context: &'a Context<'a>,
    schema: Arc<TableSchema>,
    write: Write,
    /// For each column that has a default, its position and the default, once it has been needed.
    defaults: Vec<(usize, Option<ColumnDefault>)>,
}

impl<'a> Sink<'a> {
    pub fn new(
        context: &'a Context<'a>,
        table: &Table,
        mut write: Write,
        idempotency_key: Option<String>,
    ) -> Result<Self> {
        if let Some(key) = idempotency_key {
            write.idempotency_key(key)?;
        }
        let schema = table.schema();
        let defaults = schema.columns().iter().enumerate().filter(|(_, column)| column.default.is_some());
        let defaults = defaults.map(|(position, _)| (position, None)).collect();
        Ok(Self { context, schema, write, defaults })
    }

    pub async fn write_all(&mut self, mut batches: BatchStream) -> Result<()> {
        while let Some(batch) = self.context.running.guard(batches.try_next()).await? {
            self.insert(batch).await?;
        }
        Ok(())
    }

    pub async fn insert(&mut self, batch: RecordBatch) -> Result<()> {
        let batch = self.with_defaults(batch)?;
        self.context.running.guard(self.write.insert(batch)).await
    }

    pub async fn delete(&mut self, batch: RecordBatch) -> Result<()> {
        self.context.running.guard(self.write.delete(batch)).await
    }

    pub async fn commit(self) -> Result<WriteReport> {
        self.context.running.check()?;
        self.write.commit().await
    }

    fn with_defaults(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        if self.defaults.is_empty() || batch.num_rows() == 0 {
            return Ok(batch);
        }
        let (schema, mut columns, rows) = batch.into_parts();
        let given: Vec<_> =
            schema.fields().iter().filter_map(|field| self.schema.position(field.name()).ok()).collect();
        let mut fields = schema.fields().to_vec();
        for (position, default) in self.defaults.iter_mut().filter(|(position, _)| !given.contains(position)) {
            let column = &self.schema.columns()[*position];
            if default.is_none() {
                *default = ColumnDefault::of(self.context, column)?;
            }
            if let Some(default) = default {
                columns.push(default.values(rows)?);
                fields.push(Arc::new(column.field().with_nullable(true)));
            }
        }
        Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
    }
}

pub(super) struct ColumnDefault {
    scalar: Scalar,
    name: String,
    data_type: DataType,
}

impl ColumnDefault {
    pub fn of(context: &Context, column: &ColumnSpec) -> Result<Option<Self>> {
        let Some(text) = &column.default else { return Ok(None) };
        let scalar =
            context.planner(&[]).scalar(text, &Schema::empty()).map_err(|error| in_default(error, &column.name))?;
        Ok(Some(Self { scalar, name: column.name.clone(), data_type: column.data_type.clone() }))
    }

    pub fn is_volatile(&self) -> bool {
        self.scalar.volatile
    }

    /// Converted here, so that `DEFAULT now()` does not warn of its lost nanoseconds at every write.
    pub fn values(&self, rows: usize) -> Result<ArrayRef> {
        let values = self.scalar.repeat(rows).and_then(|values| coerce(&values, &self.data_type));
        values.map(|values| values.array).map_err(|error| in_default(error, &self.name))
    }
}

fn in_default(error: Error, column: &str) -> Error {
    error.context(format_args!("the DEFAULT of column '{column}'"))
}

/// A query's columns under the names of `columns`, by position.
pub(super) fn named_as(Rows { schema, batches }: Rows, columns: &[&Column]) -> Result<BatchStream> {
    if schema.fields().len() != columns.len() {
        let (found, wanted) = (schema.fields().len(), columns.len());
        return Err(Error::invalid(format!(
            "the number of columns is {found} in the query, but {wanted} are to be written"
        )));
    }
    let renamed = |(field, column): (&FieldRef, &&Column)| Field::new(&column.name, field.data_type().clone(), true);
    let schema = Arc::new(Schema::new(schema.fields().iter().zip(columns).map(renamed).collect::<Vec<_>>()));
    Ok(batches.map(move |batch| Ok(RecordBatch::try_new(Arc::clone(&schema), batch?.columns().to_vec())?)).boxed())
}
