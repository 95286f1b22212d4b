//! From `ASOF JOIN r MATCH_CONDITION (...) [ON ... | USING (...)]` to an [`AsofJoin`].
//!
//! DataFusion shows a relation planner single relations, never the joins between them. So each as-of join is first put
//! in parentheses with everything to its left, which makes it one.

use std::convert::Infallible;
use std::mem;
use std::ops::ControlFlow;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, Result as DfResult, plan_datafusion_err, plan_err};
use datafusion::logical_expr::expr_rewriter::normalize_col_with_schemas_and_ambiguity_check;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, Projection};
use datafusion::sql::sqlparser::ast::{
    self, JoinConstraint, JoinOperator, ObjectName, Select, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};
use tickwell_model::names;

use super::AsofJoin;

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
    let ordering = |op| matches!(op, Operator::GtEq | Operator::Gt | Operator::LtEq | Operator::Lt);
    let condition = sides.comparison(sides.resolve(condition, context)?).filter(|(_, op, _)| ordering(*op));
    let Some(condition) = condition else {
        return plan_err!("MATCH_CONDITION must compare a value of each side with one of >=, >, <= and <");
    };
    let using = matches!(constraint, JoinConstraint::Using(_));
    let on = match constraint {
        JoinConstraint::None => Vec::new(),
        JoinConstraint::On(on) => sides.equalities(sides.resolve(on, context)?)?,
        JoinConstraint::Using(keys) => {
            keys.into_iter().map(|key| sides.shared(key, context)).collect::<DfResult<_>>()?
        }
        JoinConstraint::Natural => return plan_err!("an ASOF JOIN cannot be NATURAL; name its keys with USING"),
    };
    let right_keys: Vec<_> = on.iter().map(|(_, right)| right.clone()).collect();
    let join = AsofJoin::new(left, right, on, condition)?.into_plan();
    if !using {
        return Ok(join);
    }
    let kept = join.schema().iter().map(Expr::from).filter(|column| !right_keys.contains(column)).collect();
    Ok(LogicalPlan::Projection(Projection::try_new(kept, join.into())?))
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

    fn equalities(&self, on: Expr) -> DfResult<Vec<(Expr, Expr)>> {
        let pair = |term: Expr| match self.comparison(term.clone()) {
            Some((left, Operator::Eq, right)) => Ok((left, right)),
            _ => plan_err!(
                "ON of an ASOF JOIN takes only equalities between its two sides, not {}; filter a side in a subquery",
                term.human_display()
            ),
        };
        split_conjunction_owned(on).into_iter().map(pair).collect()
    }

    /// The column that USING names, on each side.
    fn shared(&self, key: ObjectName, context: &dyn RelationPlannerContext) -> DfResult<(Expr, Expr)> {
        let Some(name) = (if let [part] = key.0.as_slice() { part.as_ident() } else { None }) else {
            return plan_err!("USING takes column names without a table, not {key}");
        };
        let name = context.normalize_ident(name.clone());
        let find = |side: &DFSchema, which: &str| {
            let found = names::find(&name, side.fields().iter().map(|field| field.name().as_str()))
                .ok_or_else(|| plan_datafusion_err!("the {which} side of the ASOF JOIN has no column '{name}'"))?;
            let column = side.qualified_field_with_unqualified_name(side.field(found).name())?;
            DfResult::<Expr>::Ok(Column::from(column).into())
        };
        Ok((find(self.left, "left")?, find(self.right, "right")?))
    }
}
