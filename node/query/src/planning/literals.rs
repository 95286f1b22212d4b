//! Gives a constant the type of what it is compared with, where DataFusion would refuse it or convert the other side.
//!
//! - An integer against a time counts in that time's unit.
//! - A fraction against a `FLOAT` is a `FLOAT`, so that `f = 0.1` finds the 0.1 that was stored.
//! - A zoned time against a time in UTC is that instant. DataFusion would read the UTC time as local to the zone.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result as DfResult};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use tickwell_model::types::tick_ns;

use super::constants::is_constant;
use super::rewrite;

/// For the comparison operators, whose types DataFusion checks as it plans them.
#[derive(Debug)]
pub(super) struct AdaptLiterals;

impl ExprPlanner for AdaptLiterals {
    fn plan_binary_op(&self, mut expr: RawBinaryExpr, schema: &DFSchema) -> DfResult<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        if matches!(expr.op, Eq | NotEq | Lt | LtEq | Gt | GtEq) {
            let _ = adapt([&mut expr.right], &expr.left, schema) || adapt([&mut expr.left], &expr.right, schema);
        }
        Ok(PlannerResult::Original(expr))
    }
}

/// For `BETWEEN` and `IN`, which have no such hook.
pub(super) fn adapt_lists(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    let is_list = |expr: &Expr| matches!(expr, Expr::Between(_) | Expr::InList(_));
    rewrite::expressions(plan, is_list, |mut expr, site| {
        let changed = match &mut expr {
            Expr::Between(between) => adapt([&mut *between.low, &mut *between.high], &between.expr, &site.schema),
            Expr::InList(list) => adapt(&mut list.list, &list.expr, &site.schema),
            _ => false,
        };
        Ok(Transformed::new_transformed(expr, changed))
    })
}

fn adapt<'a>(operands: impl IntoIterator<Item = &'a mut Expr>, subject: &Expr, schema: &DFSchema) -> bool {
    let mut constants = operands.into_iter().filter(|operand| is_constant(operand)).peekable();
    let Some(Ok(wanted)) = constants.peek().map(|_| subject.get_type(schema)) else { return false };
    let mut changed = false;
    for constant in constants {
        let to = match (&wanted, constant.get_type(schema)) {
            (_, Ok(found)) if found.is_integer() && tick_ns(&wanted).is_some() => wanted.clone(),
            (DataType::Float32, Ok(DataType::Float64)) if !is_constant(subject) => DataType::Float32,
            (DataType::Timestamp(_, None), Ok(DataType::Timestamp(unit, Some(_)))) => DataType::Timestamp(unit, None),
            _ => continue,
        };
        *constant = cast(std::mem::take(constant), to);
        changed = true;
    }
    changed
}
