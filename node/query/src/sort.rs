//! The engine's sort, for rows that come from no table. It spills as a query's does.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::Result as DfResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tickwell_model::{Error, Result};

use crate::error::{from_df, to_df};
use crate::{BatchStream, QueryEngine};

impl QueryEngine {
    /// The rows of all `inputs` in the order of their first `keys` columns. Each input is sorted on a core of its own.
    /// Memory use follows `batch_rows`, so long rows need a small number.
    pub fn sort(
        &self,
        schema: SchemaRef,
        inputs: Vec<BatchStream>,
        keys: usize,
        batch_rows: usize,
    ) -> Result<BatchStream> {
        let key = |place| PhysicalSortExpr::new_default(Arc::new(Column::new(schema.field(place).name(), place)));
        let order = LexOrdering::new((0..keys).map(key)).ok_or_else(|| Error::internal("a sort needs a key"))?;
        let mut state = self.states.for_run(false);
        *state.config_mut() = state.config().clone().with_batch_size(batch_rows);
        let input = |batches| Arc::new(Input { schema: Arc::clone(&schema), batches: Mutex::new(Some(batches)) }) as _;
        let start = || -> DfResult<_> {
            let inputs = inputs.into_iter().map(input).collect();
            let rows = StreamingTableExec::try_new(Arc::clone(&schema), inputs, None, [], false, None)?;
            let sorted = SortExec::new(order.clone(), Arc::new(rows)).with_preserve_partitioning(true);
            SortPreservingMergeExec::new(order, Arc::new(sorted)).execute(0, state.task_ctx())
        };
        Ok(start().map_err(from_df)?.map_err(from_df).boxed())
    }
}

/// A plan's partition, which is run once.
struct Input {
    schema: SchemaRef,
    batches: Mutex<Option<BatchStream>>,
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Input")
    }
}

impl PartitionStream for Input {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let spent = || stream::iter([Err(Error::internal("a sort read its input twice"))]).boxed();
        let batches = self.batches.lock().take().unwrap_or_else(spent);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches.map_err(to_df)))
    }
}
