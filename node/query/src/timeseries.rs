//! What time series add to SQL: calendar buckets, gap filling, counter rates and the as-of join.
//!
//! Each has a general form that works on any input. [`tune`] swaps in the forms that read a stored table series by
//! series.

mod asof;
mod bucket;
mod calendar;
mod flow;
mod gapfill;
mod period;
mod pushdown;
mod rates;
mod time_bucket;
mod window;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result as DfResult};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, LogicalPlan, UserDefinedLogicalNode};
use datafusion::optimizer::Optimizer;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

pub(crate) use asof::{AsofJoin, nest_asof_joins};
pub(crate) use bucket::Bucketing;
pub(crate) use window::{is_stable_sum, stable_sum};

/// Adds the functions and planning rules. A statement must also pass through [`nest_asof_joins`] before it is planned.
pub(crate) fn install(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    builder.scalar_functions().get_or_insert_default().extend(time_bucket::functions().chain(gapfill::functions()));
    builder.aggregate_functions().get_or_insert_default().extend(rates::functions());
    builder.relation_planners().get_or_insert_default().push(Arc::new(asof::AsofPlanner));
    builder.expr_planners().get_or_insert_default().insert(0, Arc::new(window::StableSums));
    pushdown::install(builder.optimizer().get_or_insert_with(Optimizer::new));
    builder.with_analyzer_rule(Arc::new(gapfill::PlanGapFill))
}

pub(crate) fn extension_planners() -> Vec<Arc<dyn ExtensionPlanner + Send + Sync>> {
    vec![Arc::new(Planner)]
}

/// The series-by-series form of the node at the root of `plan`, if it has one.
pub(crate) fn tune(plan: &LogicalPlan) -> DfResult<Option<LogicalPlan>> {
    Ok(flow::tune(plan))
}

/// Turns a logical expression over a schema into a physical one.
type Compile<'a> = &'a dyn Fn(&Expr, &DFSchema) -> DfResult<Arc<dyn PhysicalExpr>>;

struct Planner;

#[async_trait]
impl ExtensionPlanner for Planner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _logical_inputs: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        context: &PhysicalPlanningContext,
    ) -> DfResult<Option<Arc<dyn ExecutionPlan>>> {
        let compile = |expr: &Expr, schema: &DFSchema| planner.create_physical_expr(expr, schema, session, context);
        let node = node.as_any();
        if let (Some(join), [left, right]) = (node.downcast_ref::<AsofJoin>(), inputs) {
            return asof::plan(join, left, right, &compile).map(Some);
        }
        if let (Some(fill), [input]) = (node.downcast_ref::<gapfill::GapFill>(), inputs) {
            return gapfill::plan(fill, input, &compile).map(Some);
        }
        Ok(None)
    }
}
