//! `EXPLAIN` plans a query exactly as running it would, through the plan cache and the tuned rules.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result as DfResult;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;
use tickwell_model::Result;
use tracing::Span;

use super::query::Rows;
use super::{Context, Parameters};
use crate::error::from_df;
use crate::planning::CacheUse;
use crate::{Dialect, Reply, system, tuned};

pub(super) fn schema() -> SchemaRef {
    Arc::new(Schema::new(["plan_type", "plan"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec()))
}

impl Context<'_> {
    pub(super) async fn explain(
        &self,
        query: &str,
        analyze: bool,
        verbose: bool,
        parameters: &Parameters,
    ) -> Result<Reply> {
        let started = Instant::now();
        let planned = self.planner(&parameters.single()?).query(query)?;
        let logical_time = started.elapsed();
        let run = self.running.guard(self.trial(&planned.plan, analyze, verbose)).await?;
        let physical = run.physical.as_ref();
        let mut steps = if analyze {
            let (rows, physical_time) = (run.rows, run.planning_time);
            let run_time = started.elapsed().saturating_sub(logical_time + physical_time);
            let summary = format!(
                "rows={rows}, logical_planning={logical_time:.2?}, physical_planning={physical_time:.2?}, execution={run_time:.2?}"
            );
            vec![("Plan with Metrics", display_plan(physical, analyze, verbose) + &run.tasks), ("summary", summary)]
        } else {
            let logical = match verbose {
                true => planned.plan.display_indent_schema().to_string(),
                false => planned.plan.display_indent().to_string(),
            };
            vec![("logical_plan", logical), ("physical_plan", display_plan(physical, analyze, verbose) + &run.tasks)]
        };
        let cache = match planned.cache {
            CacheUse::Hit => "hit",
            CacheUse::Stored => "miss; stored",
            CacheUse::Unused => "not used",
        };
        if self.session.dialect != Dialect::HoraeDb {
            steps.push(("plan_cache", cache.to_owned()));
        }
        let rows: Vec<_> = steps.into_iter().map(|(kind, text)| vec![kind.into(), text.trim_end().into()]).collect();
        Ok(Rows::from(system::batch(schema(), &rows)?).into())
    }

    async fn trial(&self, plan: &LogicalPlan, analyze: bool, verbose: bool) -> Result<Trial> {
        if let Some(coordinator) = &self.engine.coordinator {
            let query = coordinator.query(plan.clone(), self.session.tuned, &self.running, Span::current());
            return query.explain(analyze, verbose).await;
        }
        let (started, state) = (Instant::now(), self.engine.states.for_run(self.session.tuned));
        let physical = tuned::plan(plan, &state).await.map_err(from_df)?;
        let mut trial = Trial { physical, planning_time: started.elapsed(), rows: 0, tasks: String::new() };
        if analyze {
            trial.count(execute_stream(trial.physical.clone(), state.task_ctx())).await?;
        }
        Ok(trial)
    }
}

/// A query that has been planned, and perhaps run, to be shown.
pub(crate) struct Trial {
    pub physical: Arc<dyn ExecutionPlan>,
    pub planning_time: Duration,
    pub rows: usize,
    /// In a cluster, what the data nodes did.
    pub tasks: String,
}

impl Trial {
    pub async fn count(&mut self, batches: DfResult<SendableRecordBatchStream>) -> Result<()> {
        let count = |rows, batch: RecordBatch| async move { Ok(rows + batch.num_rows()) };
        self.rows = batches.map_err(from_df)?.try_fold(0, count).await.map_err(from_df)?;
        Ok(())
    }
}

pub(crate) fn display_plan(plan: &dyn ExecutionPlan, analyze: bool, verbose: bool) -> String {
    let display = match (analyze, verbose) {
        (false, _) => DisplayableExecutionPlan::new(plan).set_show_schema(verbose),
        (true, false) => DisplayableExecutionPlan::with_metrics(plan),
        (true, true) => DisplayableExecutionPlan::with_full_metrics(plan),
    };
    display.indent(verbose).to_string()
}
