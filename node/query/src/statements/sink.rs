//! One atomic write to a table, which fills in `DEFAULT`s and stops when its statement does.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, FieldRef, Schema};
use futures::{StreamExt, TryStreamExt};
use tickwell_model::{Column, Error, Result};
use tickwell_storage::{Table, Write, WriteReport};

use super::Context;
use super::defaults::{Defaults, Gaps};
use super::query::Rows;
use crate::BatchStream;

pub(super) struct Sink<'a> {
    context: &'a Context<'a>,
    write: Write,
    defaults: Defaults,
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
        Ok(Self { context, write, defaults: Defaults::new(table.schema())? })
    }

    pub async fn write_all(&mut self, mut batches: BatchStream) -> Result<()> {
        while let Some(batch) = self.context.running.guard(batches.try_next()).await? {
            self.insert(batch).await?;
        }
        Ok(())
    }

    pub async fn insert(&mut self, batch: RecordBatch) -> Result<()> {
        self.insert_with_gaps(batch, Gaps::new()).await
    }

    pub async fn insert_with_gaps(&mut self, batch: RecordBatch, gaps: Gaps) -> Result<()> {
        let batch = self.defaults.fill(self.context, batch, &gaps)?;
        self.context.running.guard(self.write.insert(batch)).await
    }

    pub async fn delete(&mut self, batch: RecordBatch) -> Result<()> {
        self.context.running.guard(self.write.delete(batch)).await
    }

    pub async fn commit(self) -> Result<WriteReport> {
        self.context.running.check()?;
        self.write.commit().await
    }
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
