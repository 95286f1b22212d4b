//! Makes joins give up their thread in time.
//!
//! DataFusion yields after a number of batches, and a join can spend seconds on each. Meanwhile its query could not be
//! cancelled, and a few such joins would leave the node no thread to answer on.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties};
use futures::{TryStreamExt, stream};

/// How long a join may keep its thread.
const TURN: Duration = Duration::from_millis(10);
const FEWEST_ROWS: usize = 64;

/// It must be the optimiser's last rule: the others would not see through what it adds.
#[derive(Debug)]
pub(crate) struct PaceJoins;

impl PhysicalOptimizerRule for PaceJoins {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let paced = |input, slices| -> Arc<dyn ExecutionPlan> { Arc::new(PacedExec { input, slices }) };
        let probed = |join: Arc<dyn ExecutionPlan>, slices| {
            let (build, probe) = (join.children()[0].clone(), join.children()[1].clone());
            replace_children_if_necessary(join, vec![build, paced(probe, slices)])
        };
        // The joins without keys take each left row through a whole right batch, so slices would slow them down.
        let pace = |node: Arc<dyn ExecutionPlan>| {
            Ok(match node {
                _ if node.is::<HashJoinExec>() => Transformed::yes(probed(node, true)?),
                _ if node.is::<NestedLoopJoinExec>() => Transformed::yes(paced(probed(node, false)?, false)),
                _ if node.is::<CrossJoinExec>() => Transformed::yes(paced(node, false)),
                _ => Transformed::no(node),
            })
        };
        plan.transform_up(pace).data()
    }

    fn name(&self) -> &str {
        "PaceJoins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Gives its input's rows, and yields to other tasks once a turn.
#[derive(Debug)]
struct PacedExec {
    input: Arc<dyn ExecutionPlan>,
    /// Whether batches are cut to as many rows as their reader gets through in a turn.
    slices: bool,
}

impl DisplayAs for PacedExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for PacedExec {
    fn name(&self) -> &str {
        "Paced"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let input = inputs.pop().ok_or_else(|| internal_datafusion_err!("nothing to pace"))?;
        Ok(Arc::new(Self { input, slices: self.slices }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, now) = (self.input.execute(partition, context)?, Instant::now());
        let pace = Pace { input, rest: None, rows: self.slices.then_some(FEWEST_ROWS), given: now, yielded: now };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::try_unfold(pace, Pace::next))))
    }
}

struct Pace {
    input: SendableRecordBatchStream,
    rest: Option<RecordBatch>,
    /// The length of a slice.
    rows: Option<usize>,
    given: Instant,
    yielded: Instant,
}

impl Pace {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        let was_slow = self.given.elapsed() > TURN;
        if self.yielded.elapsed() > TURN {
            tokio::task::yield_now().await;
            self.yielded = Instant::now();
        }
        if self.rest.is_none() {
            self.rest = self.input.try_next().await?;
        }
        let Some(mut batch) = self.rest.take() else { return Ok(None) };
        if let Some(rows) = &mut self.rows {
            *rows = if was_slow { *rows / 2 } else { (*rows * 2).min(batch.num_rows().max(*rows)) }.max(FEWEST_ROWS);
            if batch.num_rows() > *rows {
                self.rest = Some(batch.slice(*rows, batch.num_rows() - *rows));
                batch = batch.slice(0, *rows);
            }
        }
        self.given = Instant::now();
        Ok(Some((batch, self)))
    }
}
