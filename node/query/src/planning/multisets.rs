//! `EXCEPT ALL` and `INTERSECT ALL` that count duplicates.
//!
//! DataFusion plans them as an anti or semi join, in which one right row removes or keeps every equal left row. With the
//! equal rows of each side numbered, that join pairs them off.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{NullEquality, Result as DfResult};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, ident};

use super::rewrite::any_node;

/// `plan` is not optimised yet, so only set operations have joins in which NULLs are equal.
pub(super) fn count_duplicates(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    let is_multiset = |join: &Join| {
        matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
            && join.null_equality == NullEquality::NullEqualsNull
            && !matches!(*join.left, LogicalPlan::Distinct(_))
    };
    if !any_node(&plan, |node| Ok(matches!(node, LogicalPlan::Join(join) if is_multiset(join))))? {
        return Ok(plan);
    }
    let rewrite = |node| match node {
        LogicalPlan::Join(join) if is_multiset(&join) => paired(join).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(rewrite).data()
}

fn paired(mut join: Join) -> DfResult<LogicalPlan> {
    // No column can have a name with a control character.
    const COPIES: [&str; 2] = ["left\tcopy", "right\tcopy"];
    let columns = join.schema.columns();
    (join.left, join.right) = (numbered(join.left, COPIES[0])?, numbered(join.right, COPIES[1])?);
    join.on.push((ident(COPIES[0]), ident(COPIES[1])));
    LogicalPlanBuilder::from(LogicalPlan::Join(join).recompute_schema()?).project(columns)?.build()
}

fn numbered(side: Arc<LogicalPlan>, name: &str) -> DfResult<Arc<LogicalPlan>> {
    let columns = side.schema().iter().map(Expr::from).collect();
    let copy = row_number().partition_by(columns).build()?.alias(name);
    LogicalPlanBuilder::from(side).window([copy])?.build().map(Arc::new)
}
