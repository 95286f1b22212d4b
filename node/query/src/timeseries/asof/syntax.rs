//! From `ASOF JOIN r MATCH_CONDITION (...) [ON ...]`, or DuckDB's `ASOF [LEFT] JOIN r ON ...`, to an [`AsofJoin`].
//!
//! DataFusion shows a relation planner single relations, never the joins between them. So each as-of join is first put
//! in parentheses with everything to its left, which makes it one.

use std::convert::Infallible;
use std::mem;
use std::ops::ControlFlow;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result as DfResult, plan_err};
use datafusion::logical_expr::expr_rewriter::normalize_col_with_schemas_and_ambiguity_check;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, ident};
use datafusion::sql::sqlparser::ast::{
    self, JoinConstraint, JoinOperator, Select, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};

use super::AsofJoin;
use crate::syntax::{AsofKind, asof_kind};

/// Prepares a parsed statement or query for [`AsofPlanner`]. Doing it twice is harmless.
pub(crate) fn nest_asof_joins(statement: &mut impl VisitMut) {
    let ControlFlow::Continue(()) = statement.visit(&mut Nester);
}

struct Nester;

impl VisitorMut for Nester {
    type Break = Infallible;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        for from in select.from.iter_mut().filter(|from| from.joins.iter().any(is_asof)) {
            from.relation = as_relation(from.clone());
            from.joins.clear();
        }
        ControlFlow::Continue(())
    }
}

fn is_asof(join: &ast::Join) -> bool {
    matches!(join.join_operator, JoinOperator::AsOf { .. })
}

fn as_relation(from: TableWithJoins) -> TableFactor {
    if from.joins.is_empty() {
        return from.relation;
    }
    TableFactor::NestedJoin { table_with_joins: Box::new(from), alias: None }
}

#[derive(Debug)]
pub(crate) struct AsofPlanner;

impl RelationPlanner for AsofPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> DfResult<RelationPlanning> {
        let TableFactor::NestedJoin { table_with_joins: mut from, alias } = relation else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        if let Some(last) = from.joins.iter().rposition(is_asof) {
            let later = from.joins.split_off(last + 1);
            if !later.is_empty() {
                *from = TableWithJoins { relation: as_relation(*from), joins: later };
            } else if let Some(ast::Join {
                relation,
                join_operator: JoinOperator::AsOf { match_condition, constraint },
                ..
            }) = from.joins.pop()
            {
                let (left, right) = (context.plan(as_relation(*from))?, context.plan(relation)?);
                let plan = plan_join(left, right, match_condition, constraint, context)?;
                return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))));
            }
        }
        Ok(RelationPlanning::Original(Box::new(TableFactor::NestedJoin { table_with_joins: from, alias })))
    }
}

fn plan_join(
    left: LogicalPlan,
    right: LogicalPlan,
    condition: ast::Expr,
    constraint: JoinConstraint,
    context: &mut dyn RelationPlannerContext,
) -> DfResult<LogicalPlan> {
    let sides = Sides { left: left.schema(), right: right.schema() };
    let mut terms = match constraint {
        JoinConstraint::None => Vec::new(),
        JoinConstraint::On(on) => split_conjunction_owned(sides.resolve(on, context)?),
        // USING has become ON by now.
        _ => return plan_err!("an ASOF JOIN cannot be NATURAL; name its keys with USING"),
    };
    let kind = asof_kind(&condition);
    let condition = if kind.is_some() {
        let mut orderings = terms.extract_if(.., |term| sides.ordering(term.clone()).is_some());
        let only = orderings.next().filter(|_| orderings.next().is_none()).and_then(|term| sides.ordering(term));
        only.ok_or("ON of an ASOF JOIN must compare its two sides exactly once with one of >=, >, <= and <")
    } else {
        let condition = sides.ordering(sides.resolve(condition, context)?);
        condition.ok_or("MATCH_CONDITION must compare a value of each side with one of >=, >, <= and <")
    };
    let condition = condition.or_else(|message| plan_err!("{message}"))?;
    let on = sides.equalities(terms)?;
    match kind {
        Some(AsofKind::Inner) => matched_only(left, right, on, condition),
        _ => Ok(AsofJoin::new(left, right, on, condition)?.into_plan()),
    }
}

/// A match has a time, so the rows without one are the unmatched ones.
fn matched_only(
    left: LogicalPlan,
    right: LogicalPlan,
    on: Vec<(Expr, Expr)>,
    (left_time, op, right_time): (Expr, Operator, Expr),
) -> DfResult<LogicalPlan> {
    // No column can have a name with a control character.
    const TIME: &str = "matched\ttime";
    if right_time.try_as_col().is_some() {
        let join = AsofJoin::new(left, right, on, (left_time, op, right_time.clone()))?.into_plan();
        return LogicalPlanBuilder::from(join).filter(right_time.is_not_null())?.build();
    }
    // An expression may make a time out of NULLs, so it is computed before the join.
    let columns = [left.schema().columns(), right.schema().columns()].concat();
    let with_time: Vec<_> = right.schema().iter().map(Expr::from).chain([right_time.alias(TIME)]).collect();
    let right = LogicalPlanBuilder::from(right).project(with_time)?.build()?;
    LogicalPlanBuilder::from(matched_only(left, right, on, (left_time, op, ident(TIME)))?).project(columns)?.build()
}

struct Sides<'a> {
    left: &'a DFSchema,
    right: &'a DFSchema,
}

impl Sides<'_> {
    fn resolve(&self, expr: ast::Expr, context: &mut dyn RelationPlannerContext) -> DfResult<Expr> {
        let expr = context.sql_to_expr(expr, &self.left.join(self.right)?)?;
        let nested = |expr: &Expr| {
            use Expr::{AggregateFunction, Exists, InSubquery, ScalarSubquery, SetComparison, WindowFunction};
            let subquery = matches!(expr, Exists(_) | InSubquery(_) | ScalarSubquery(_) | SetComparison(_));
            Ok(subquery || matches!(expr, AggregateFunction(_) | WindowFunction(_)))
        };
        if expr.is_volatile() || expr.exists(nested)? {
            return plan_err!("the conditions of an ASOF JOIN cannot hold subqueries, aggregates or random values");
        }
        normalize_col_with_schemas_and_ambiguity_check(expr, &[&[self.left, self.right]], &[])
    }

    /// `expr` as `left op right`, if it has one side's columns in each operand.
    fn comparison(&self, expr: Expr) -> Option<(Expr, Operator, Expr)> {
        let Expr::BinaryExpr(BinaryExpr { mut left, mut op, mut right }) = expr else { return None };
        let reads = |expr: &Expr, side: &DFSchema| {
            expr.any_column_refs() && expr.column_refs().into_iter().all(|column| side.has_column(column))
        };
        if !reads(&left, self.left) {
            mem::swap(&mut left, &mut right);
            op = op.swap()?;
        }
        (reads(&left, self.left) && reads(&right, self.right)).then_some((*left, op, *right))
    }

    fn ordering(&self, expr: Expr) -> Option<(Expr, Operator, Expr)> {
        use Operator::{Gt, GtEq, Lt, LtEq};
        self.comparison(expr).filter(|(_, op, _)| matches!(op, GtEq | Gt | LtEq | Lt))
    }

    fn equalities(&self, terms: Vec<Expr>) -> DfResult<Vec<(Expr, Expr)>> {
        let pair = |term: Expr| match self.comparison(term.clone()) {
            Some((left, Operator::Eq, right)) => Ok((left, right)),
            _ => plan_err!(
                "ON of an ASOF JOIN takes only equalities between its two sides, not {}; filter a side in a subquery",
                term.human_display()
            ),
        };
        terms.into_iter().map(pair).collect()
    }
}
