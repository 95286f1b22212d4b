//! Gives a constant the type of what it is compared with, where DataFusion would refuse it or convert the other side.
//!
//! - An integer against a time counts in that time's unit.
//! - A fraction against a `FLOAT` is a `FLOAT`, so that `f = 0.1` finds the 0.1 that was stored.
//! - A zoned time against a time in UTC is that instant. DataFusion would read the UTC time as local to the zone.
//! - A fraction that is added to a `DECIMAL`, or multiplies it, is a `DECIMAL`, so that no digit is lost.
//! - A date that is moved by part of a day becomes a time. DataFusion would drop the hours.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result as DfResult, ScalarValue};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use tickwell_model::types::tick_ns;

use super::constants::is_constant;
use super::rewrite;

/// For the comparison operators, whose types DataFusion checks as it plans them.
#[derive(Debug)]
pub(super) struct AdaptLiterals;

impl ExprPlanner for AdaptLiterals {
    fn plan_binary_op(&self, mut expr: RawBinaryExpr, schema: &DFSchema) -> DfResult<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, Minus, Multiply, NotEq, Plus};
        if matches!(expr.op, Eq | NotEq | Lt | LtEq | Gt | GtEq) {
            let _ = adapt([&mut expr.right], &expr.left, schema) || adapt([&mut expr.left], &expr.right, schema);
        }
        if matches!(expr.op, Plus | Minus | Multiply) {
            adapt_term(&mut expr.left, &expr.right, schema);
            adapt_term(&mut expr.right, &expr.left, schema);
        }
        Ok(PlannerResult::Original(expr))
    }
}

fn adapt_term(term: &mut Expr, other: &Expr, schema: &DFSchema) {
    if let Expr::Literal(ScalarValue::Float64(Some(number)), _) = term {
        if other.get_type(schema).is_ok_and(|of| of.is_decimal())
            && let Some(decimal) = as_decimal(*number)
        {
            *term = lit(decimal);
        }
        return;
    }
    let has_hours = match other {
        Expr::Literal(ScalarValue::IntervalMonthDayNano(span), _) => span.is_some_and(|span| span.nanoseconds != 0),
        // Finding the type of a long chain at each of its links would take quadratic time.
        Expr::BinaryExpr(_) if !matches!(term, Expr::Column(_) | Expr::Cast(_)) => false,
        _ => matches!(other.get_type(schema), Ok(DataType::Interval(_))),
    };
    if has_hours && matches!(term.get_type(schema), Ok(DataType::Date32)) {
        *term = cast(std::mem::take(term), DataType::Timestamp(TimeUnit::Millisecond, None));
    }
}

/// With the fewest digits that read back as `number`, which are the ones that were written.
fn as_decimal(number: f64) -> Option<ScalarValue> {
    let text = number.to_string();
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let precision = u8::try_from(whole.len() + fraction.len()).ok().filter(|digits| *digits <= 18)?;
    Some(ScalarValue::Decimal128(Some(format!("{whole}{fraction}").parse().ok()?), precision, fraction.len() as i8))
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
