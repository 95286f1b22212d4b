//! Applies the tuned rules, then hands the plan to DataFusion's physical planner.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Analyze, Explain, LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use futures::future::BoxFuture;

use super::direct::{self, Unoptimized};
use super::premise::Verdicts;
use super::rules::Rules;
use super::{TunedNode, Tuning, extremes, subquery};
use crate::{distributed, timeseries};

/// Plans an optimised logical plan whose parameters are bound.
pub(crate) fn plan<'a>(
    optimized: &'a LogicalPlan,
    state: &'a SessionState,
) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
    Planner.create_physical_plan(optimized, state)
}

pub(crate) fn query_planner() -> Arc<dyn QueryPlanner + Send + Sync> {
    Arc::new(Planner)
}

#[derive(Debug)]
struct Planner;

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        if session.config().get_extension::<Tuning>().is_some_and(|tuning| !tuning.0) {
            return plan_as_given(plan.clone(), false, session).await;
        }
        let settled = subquery::settle_time_bounds(plan, session).await?;
        tuned_plan(settled.as_ref().unwrap_or(plan), session).await
    }
}

/// Without the tuned rules, and if it `is_direct` without the physical optimiser.
pub(crate) async fn plan_as_given(
    plan: LogicalPlan,
    is_direct: bool,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let plan = extremes::replace(plan)?;
    match is_direct {
        true => physical_planner().create_physical_plan(&plan, &Unoptimized(session)).await,
        false => physical_planner().create_physical_plan(&plan, session).await,
    }
}

pub(super) async fn tuned_plan(plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let (plan, is_direct) = tune(plan, session)?;
    match TunedNode::of(&plan) {
        // Nothing above it asks for its order, which is slow to declare.
        Some(node) => TunedNode { order: Vec::new(), ..node.clone() }.to_exec(session),
        None if is_direct => physical_planner().create_physical_plan(&plan, &Unoptimized(session)).await,
        None => physical_planner().create_physical_plan(&plan, session).await,
    }
}

#[async_trait]
impl ExtensionPlanner for Planner {
    async fn plan_extension(
        &self,
        _planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _logical_inputs: &[&LogicalPlan],
        _physical_inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _context: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        node.as_any().downcast_ref::<TunedNode>().map(|node| node.to_exec(session)).transpose()
    }
}

fn physical_planner() -> DefaultPhysicalPlanner {
    let mut planners = timeseries::extension_planners();
    planners.extend([Arc::new(Planner) as _, distributed::extension_planner()]);
    DefaultPhysicalPlanner::with_extension_planners(planners)
}

/// The plan with tuned nodes, and whether it must be run without the physical optimiser.
fn tune(plan: &LogicalPlan, session: &dyn Session) -> Result<(LogicalPlan, bool)> {
    match plan {
        LogicalPlan::Explain(explain) => {
            let (plan, is_direct) = tune(&explain.plan, session)?;
            return Ok((LogicalPlan::Explain(Explain { plan: Arc::new(plan), ..explain.clone() }), is_direct));
        }
        LogicalPlan::Analyze(analyze) => {
            let (input, is_direct) = tune(&analyze.input, session)?;
            return Ok((LogicalPlan::Analyze(Analyze { input: Arc::new(input), ..analyze.clone() }), is_direct));
        }
        _ => {}
    }
    let verdicts = &Verdicts::default();
    let rules = Rules { session, verdicts, drop_sorts: direct::foot(plan).is_some() };
    let plan = rules.apply(plan)?.unwrap_or_else(|| plan.clone());
    if direct::foot(&plan).and_then(TunedNode::of).is_some() {
        return Ok((plan, true));
    }
    let rules = Rules { session, verdicts, drop_sorts: false };
    let tuned = plan.transform_down_with_subqueries(|node| {
        Ok(rules.apply(&node)?.map_or_else(|| Transformed::no(node), Transformed::yes))
    })?;
    Ok((extremes::replace(tuned.data)?, false))
}
