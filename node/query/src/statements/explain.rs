//! `EXPLAIN` plans a query exactly as running it would, through the plan cache and the tuned rules.

use std::sync::Arc;
use std::time::Instant;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result as DfResult;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;
use tickwell_model::Result;

use super::query::Rows;
use super::{Context, Parameters};
use crate::error::from_df;
use crate::planning::{CacheUse, Planned};
use crate::{Reply, system, tuned};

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
        let steps = self
            .running
            .guard(async { self.explanation(planned, analyze, verbose, started).await.map_err(from_df) })
            .await?;
        let rows: Vec<_> = steps.into_iter().map(|(kind, text)| vec![kind.into(), text.trim_end().into()]).collect();
        Ok(Rows::from(system::batch(schema(), &rows)?).into())
    }

    async fn explanation(
        &self,
        planned: Planned,
        analyze: bool,
        verbose: bool,
        started: Instant,
    ) -> DfResult<Vec<(&'static str, String)>> {
        let logical_time = started.elapsed();
        let state = self.engine.states.for_run(self.session.tuned);
        let physical = tuned::plan(&planned.plan, &state).await?;
        let planning_time = started.elapsed();
        let cache = match planned.cache {
            CacheUse::Hit => "hit",
            CacheUse::Stored => "miss; stored",
            CacheUse::Unused => "not used",
        };
        let cache = ("plan_cache", cache.to_owned());
        if !analyze {
            let logical = if verbose {
                planned.plan.display_indent_schema().to_string()
            } else {
                planned.plan.display_indent().to_string()
            };
            let physical =
                DisplayableExecutionPlan::new(physical.as_ref()).set_show_schema(verbose).indent(verbose).to_string();
            return Ok(vec![("logical_plan", logical), ("physical_plan", physical), cache]);
        }
        let batches = execute_stream(Arc::clone(&physical), state.task_ctx())?;
        let rows = batches.try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows()) }).await?;
        let (physical_time, run_time) = (planning_time - logical_time, started.elapsed() - planning_time);
        let summary = format!(
            "rows={rows}, logical_planning={logical_time:.2?}, physical_planning={physical_time:.2?}, execution={run_time:.2?}"
        );
        let display =
            if verbose { DisplayableExecutionPlan::with_full_metrics } else { DisplayableExecutionPlan::with_metrics };
        let metrics = display(physical.as_ref()).indent(verbose).to_string();
        Ok(vec![("Plan with Metrics", metrics), ("summary", summary), cache])
    }
}
