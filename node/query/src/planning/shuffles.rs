//! `ORDER BY random()` over rows of which no column is used. DataFusion cannot sort a batch without columns.

use std::sync::Arc;

use datafusion::common::Result as DfResult;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, Window, lit};

use super::rewrite::any_node;

/// `plan` has been optimised, which is what takes the columns away.
pub(super) fn repair(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    if !any_node(&plan, |node| Ok(sorts_nothing(node)))? {
        return Ok(plan);
    }
    let mend = |node| match node {
        _ if !sorts_nothing(&node) => Ok(Transformed::no(node)),
        // Such rows are all alike.
        LogicalPlan::Sort(sort) => {
            LogicalPlanBuilder::from(sort.input).limit(0, sort.fetch)?.build().map(Transformed::yes)
        }
        LogicalPlan::Window(Window { input, window_expr, schema }) => {
            let rows = LogicalPlan::Projection(Projection::try_new(vec![lit(true).alias("__row")], input)?);
            let window = LogicalPlan::Window(Window::try_new(window_expr, Arc::new(rows))?);
            let calls = schema.columns().into_iter().map(Expr::Column).collect();
            Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(calls, Arc::new(window))?)))
        }
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(mend).data()
}

fn sorts_nothing(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Sort(sort) => sort.input.schema().fields().is_empty(),
        LogicalPlan::Window(window) => {
            window.input.schema().fields().is_empty() && window.window_expr.iter().any(Expr::is_volatile)
        }
        _ => false,
    }
}
