//! Double quotes in a native query of a table of `ENGINE=Analytic`, whose users write strings in them.

use datafusion::sql::sqlparser::ast::{BinaryOperator as Op, Expr, Value};

use super::scope::Scope;

/// What something is compared with is a string if it names no column. Anywhere else a misspelt name stays an error.
pub(super) fn compared_strings(expr: &mut Expr, scopes: &[Scope]) {
    if !scopes.iter().flat_map(|scope| &scope.relations).any(|relation| relation.is_analytic) {
        return;
    }
    let operands: Vec<&mut Expr> = match expr {
        Expr::BinaryOp { op: Op::Eq | Op::NotEq | Op::Lt | Op::LtEq | Op::Gt | Op::GtEq, right, .. } => vec![right],
        Expr::Like { pattern, .. } | Expr::ILike { pattern, .. } => vec![pattern],
        Expr::Between { low, high, .. } => vec![low, high],
        Expr::InList { list, .. } => list.iter_mut().collect(),
        _ => return,
    };
    for operand in operands {
        if let Expr::Identifier(name) = operand
            && name.quote_style == Some('"')
            && !scopes.iter().any(|scope| scope.column(name, false))
        {
            *operand = Expr::value(Value::SingleQuotedString(std::mem::take(&mut name.value)));
        }
    }
}
