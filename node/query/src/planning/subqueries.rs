//! Subqueries in conditions, where DataFusion's joins alone would give a wrong answer.
//!
//! Its join for `x IN (query)` says FALSE where SQL says NULL. That is the same to a filter, until it is negated.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result as DfResult, ScalarValue, not_impl_err};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{
    BinaryExpr, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, lit, when,
};

use super::rewrite::anywhere;

pub(super) fn repair(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    if !anywhere(&plan, |expr| matches!(expr, Expr::InSubquery(_) | Expr::Exists(_)))? {
        return Ok(plan);
    }
    let node = |node| match node {
        LogicalPlan::Filter(Filter { predicate, input, .. }) => {
            Filter::try_new(condition(predicate, true)?, input).map(LogicalPlan::Filter).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(node).data()
}

/// For an expression whose NULL counts as FALSE. `conjunct`: only `AND`s are above it.
fn condition(expr: Expr, conjunct: bool) -> DfResult<Expr> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            let operand = |operand: Box<Expr>| condition(*operand, conjunct && op == Operator::And).map(Box::new);
            Ok(Expr::BinaryExpr(BinaryExpr::new(operand(left)?, op, operand(right)?)))
        }
        Expr::InSubquery(ref test) if conjunct && (!test.negated || has_own_join(test)) => {
            check_correlated(&test.subquery).map(|()| expr)
        }
        Expr::InSubquery(test) if !test.negated => found(test.expr, test.subquery),
        other => other
            .transform_up(|expr: Expr| match expr {
                Expr::InSubquery(test) => three_valued(test).map(Transformed::yes),
                Expr::Exists(ref test) => check_correlated(&test.subquery).map(|()| Transformed::no(expr)),
                other => Ok(Transformed::no(other)),
            })
            .data(),
    }
}

/// DataFusion has an anti join that knows about NULL, for one key.
fn has_own_join(test: &InSubquery) -> bool {
    test.expr.any_column_refs() && test.subquery.outer_ref_columns.is_empty()
}

/// TRUE or FALSE. DataFusion's join for it fails on a column without a table's name, such as an aggregate's.
fn found(value: Box<Expr>, mut subquery: Subquery) -> DfResult<Expr> {
    check_correlated(&subquery)?;
    if subquery.outer_ref_columns.is_empty() {
        subquery.subquery = Arc::new(LogicalPlanBuilder::from(subquery.subquery).alias("listed")?.build()?);
    }
    Ok(Expr::InSubquery(InSubquery::new(value, subquery, false)))
}

fn three_valued(InSubquery { expr, subquery, negated }: InSubquery) -> DfResult<Expr> {
    // The subject is copied, which must not nest.
    if expr.exists(|part| Ok(matches!(part, Expr::InSubquery(_))))? {
        return not_impl_err!("IN (SELECT ...) on the left of another; compute the first in a join");
    }
    let exists = |rows: LogicalPlanBuilder| {
        let rows = if subquery.outer_ref_columns.is_empty() { rows.limit(0, Some(1))? } else { rows };
        let subquery = Subquery { subquery: Arc::new(rows.build()?), ..subquery.clone() };
        DfResult::<Expr>::Ok(Expr::Exists(Exists::new(subquery, false)))
    };
    let rows = LogicalPlanBuilder::from(Arc::clone(&subquery.subquery));
    let value = rows.schema().iter().next().map(Expr::from).unwrap_or_default();
    let unknown = exists(rows.clone().filter(value.is_null())?)?.or(expr.clone().is_null().and(exists(rows)?));
    when(found(expr, subquery)?, lit(!negated)).when(unknown, lit(ScalarValue::Boolean(None))).otherwise(lit(negated))
}

/// Moving the outer row's values into a join loses an `OFFSET`, and the row that an aggregate gives for no rows.
fn check_correlated(subquery: &Subquery) -> DfResult<()> {
    let is_lost = |node: &LogicalPlan| {
        let lost = match node {
            LogicalPlan::Limit(limit) => limit.skip.is_some(),
            LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
            _ => false,
        };
        Ok(lost && !node.all_out_ref_exprs().is_empty())
    };
    if !subquery.outer_ref_columns.is_empty() && subquery.subquery.exists(is_lost)? {
        return not_impl_err!(
            "OFFSET, or an aggregate without GROUP BY, in an EXISTS or IN that reads the outer row; \
             compare with (SELECT count(*) ...) or another single value"
        );
    }
    Ok(())
}
