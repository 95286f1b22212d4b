//! Turns a logical plan into a stream of batches. Nothing runs until the stream is polled.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tickwell_model::Result;
use tracing::Span;

use super::{Context, Parameters};
use crate::horaedb::calls::format_warning;
use crate::planning::{States, result_schema};
use crate::{BatchStream, Dialect, Output, Reply, Session, tuned};

pub(super) struct Rows {
    pub schema: SchemaRef,
    pub batches: BatchStream,
}

impl From<Rows> for Reply {
    fn from(Rows { schema, batches }: Rows) -> Self {
        Self { output: Output::Rows { schema, batches }, warnings: Vec::new() }
    }
}

impl From<RecordBatch> for Rows {
    fn from(batch: RecordBatch) -> Self {
        Self { schema: batch.schema(), batches: stream::iter([Ok(batch)]).boxed() }
    }
}

impl Context<'_> {
    pub(super) fn query(&self, text: &str, parameters: &Parameters) -> Result<Reply> {
        Ok(Reply::from(self.rows(text, parameters)?).with_warnings(format_warning(text).into_iter().collect()))
    }

    /// For a table or a file. Flat rows that share a key would replace each other, and leave one item of each list.
    pub(super) fn rows_to_store(&self, text: &str, parameters: &Parameters) -> Result<Rows> {
        if self.session.dialect != Dialect::EventQl {
            return self.rows(text, parameters);
        }
        let session = &Session { dialect: Dialect::EventQlStored, ..self.session.clone() };
        let running = Arc::clone(&self.running);
        Context { engine: self.engine, session, running, idempotency_key: None }.rows(text, parameters)
    }

    /// The query's rows for each row of parameters in turn.
    fn rows(&self, text: &str, parameters: &Parameters) -> Result<Rows> {
        let plan = |values: Vec<_>| self.running.check().and_then(|()| Ok(self.planner(&values).query(text)?.plan));
        let plans = parameters.runs()?.into_iter().map(plan).collect::<Result<Vec<_>>>()?;
        let schema = match plans.first() {
            Some(plan) => result_schema(plan),
            None => {
                let described = self.planner(&[]).describe(text, parameters.batch().num_columns())?;
                described.result.unwrap_or_else(|| Arc::new(arrow::datatypes::Schema::empty()))
            }
        };
        Ok(self.stream(plans, schema))
    }

    pub(super) fn stream(&self, plans: Vec<LogicalPlan>, schema: SchemaRef) -> Rows {
        let (states, tuned, wanted) = (Arc::clone(&self.engine.states), self.session.tuned, Arc::clone(&schema));
        let (coordinator, running, span) = (self.engine.coordinator.clone(), self.running.clone(), Span::current());
        let start = move |plan| match &coordinator {
            Some(coordinator) => coordinator.query(plan, tuned, &running, span.clone()).start().boxed(),
            None => start(Arc::clone(&states), plan, tuned).boxed(),
        };
        let batches = stream::iter(plans).then(start).try_flatten().map(move |batch| conform(batch?, &wanted));
        Rows { schema, batches: self.running.guard_stream(batches.boxed()) }
    }
}

async fn start(states: Arc<States>, plan: LogicalPlan, tuned: bool) -> Result<BatchStream> {
    let plan = &plan;
    let open = |state: SessionState| async move { execute_stream(tuned::plan(plan, &state).await?, state.task_ctx()) };
    states.start(tuned, open).await
}

fn conform(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let (_, columns, rows) = batch.into_parts();
    conform_columns(columns, rows, schema)
}

/// A batch of the first columns, in the types of `schema`.
pub(crate) fn conform_columns(mut columns: Vec<ArrayRef>, rows: usize, schema: &SchemaRef) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    columns.truncate(schema.fields().len());
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        if column.data_type() != field.data_type() {
            let strict = CastOptions { safe: false, ..CastOptions::default() };
            *column = cast_with_options(column as &ArrayRef, field.data_type(), &strict)?;
        }
    }
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}
