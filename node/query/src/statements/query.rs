//! Turns a logical plan into a stream of batches. Nothing runs until the stream is polled.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result as DfResult};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tickwell_model::Result;

use super::{Context, Parameters};
use crate::error::from_df;
use crate::planning::{States, result_schema};
use crate::{BatchStream, Output, Reply, tuned};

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
        self.rows(text, parameters).map(Reply::from)
    }

    /// The query's rows for each row of parameters in turn.
    pub(super) fn rows(&self, text: &str, parameters: &Parameters) -> Result<Rows> {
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
        let batches = stream::iter(plans).then(move |plan| start(Arc::clone(&states), plan, tuned)).try_flatten();
        let batches = batches.map(move |batch| conform(batch.map_err(from_df)?, &wanted));
        Rows { schema, batches: self.running.guard_stream(batches.boxed()) }
    }
}

/// A query that runs out of memory before its first row is tried once more, frugally.
async fn start(
    states: Arc<States>,
    plan: LogicalPlan,
    tuned: bool,
) -> DfResult<BoxStream<'static, DfResult<RecordBatch>>> {
    let mut batches = open(&plan, &states.for_run(tuned)).await?;
    let first = batches.next().await;
    if let Some(Err(error)) = &first
        && matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
    {
        drop(batches);
        return Ok(open(&plan, &states.for_frugal_run(tuned)).await?.boxed());
    }
    Ok(match first {
        Some(first) => stream::iter([first]).chain(batches).boxed(),
        None => stream::empty().boxed(),
    })
}

async fn open(plan: &LogicalPlan, state: &SessionState) -> DfResult<SendableRecordBatchStream> {
    execute_stream(tuned::plan(plan, state).await?, state.task_ctx())
}

fn conform(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    let (_, mut columns, _) = batch.into_parts();
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        if column.data_type() != field.data_type() {
            let strict = CastOptions { safe: false, ..CastOptions::default() };
            *column = cast_with_options(column as &ArrayRef, field.data_type(), &strict)?;
        }
    }
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}
