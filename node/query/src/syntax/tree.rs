//! Builds and rewrites parsed expressions.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    ObjectName, Query, Value, VisitMut, VisitorMut,
};
use tickwell_model::{Error, Result};

pub(crate) fn text(text: String) -> Expr {
    Expr::value(Value::SingleQuotedString(text))
}

pub(crate) fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    let args = arguments.into_iter().map(|argument| FunctionArg::Unnamed(argument.into())).collect();
    Expr::Function(Function {
        name: Ident::new(name).into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// Empty for a name of several parts.
pub(crate) fn function_name(name: &ObjectName) -> &str {
    match name.0.as_slice() {
        [only] => only.as_ident().map_or("", |name| &name.value),
        _ => "",
    }
}

/// `None` unless the call is nothing but a list of expressions.
pub(crate) fn arguments(call: &Function) -> Option<Vec<Expr>> {
    let FunctionArguments::List(list) = &call.args else { return None };
    let is_plain = list.duplicate_treatment.is_none() && call.filter.is_none() && call.over.is_none();
    let expression = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) if is_plain => Some(expr.clone()),
        _ => None,
    };
    list.args.iter().map(expression).collect()
}

/// `call WITHIN RECORD`, as an operator that no other text parses to, and that prints as it was written.
pub(crate) fn within_record(call: Expr) -> Expr {
    let record = Expr::value(Value::Placeholder("RECORD".to_owned()));
    Expr::BinaryOp { left: Box::new(call), op: BinaryOperator::Custom("WITHIN".to_owned()), right: Box::new(record) }
}

/// The call in [`within_record`].
pub(crate) fn call_within_record(expr: &Expr) -> Option<&Function> {
    match expr {
        Expr::BinaryOp { left, op: BinaryOperator::Custom(op), .. } if op == "WITHIN" => {
            if let Expr::Function(call) = &**left { Some(call) } else { None }
        }
        _ => None,
    }
}

/// Whether to go on inside an expression.
#[derive(PartialEq)]
pub(crate) enum Next {
    Enter,
    Skip,
}

/// Calls `change` on each expression, outermost first, but not on those in subqueries.
pub(crate) fn rewrite(tree: &mut impl VisitMut, change: &mut dyn FnMut(&mut Expr) -> Result<Next>) -> Result<()> {
    tree.visit(&mut Rewriter { change, skipped: 0 }).break_value().map_or(Ok(()), Err)
}

struct Rewriter<'a> {
    change: &'a mut dyn FnMut(&mut Expr) -> Result<Next>,
    /// A visitor cannot leave anything out, so it counts its way through.
    skipped: usize,
}

impl VisitorMut for Rewriter<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.skipped += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.skipped -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match if self.skipped > 0 { Ok(Next::Skip) } else { (self.change)(expr) } {
            Ok(next) => self.skipped += usize::from(next == Next::Skip),
            Err(error) => return ControlFlow::Break(error),
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.skipped = self.skipped.saturating_sub(1);
        ControlFlow::Continue(())
    }
}
