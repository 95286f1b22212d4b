//! HoraeDB's functions that are other names for what DataFusion has. Every dialect accepts them.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArguments, Ident, ObjectName, Value, VisitMut, visit_expressions_mut,
};
use tickwell_model::{Error, Result};

use crate::syntax::lexer::{Kind, Lexer};
use crate::syntax::tree::{arguments, function_name};
use crate::system::Signature;

pub(crate) const SIGNATURES: &[Signature] = &[
    (&["array"], "scalar", "item, ...", "Another name for make_array."),
    (&["in_list"], "scalar", "value, item, ...", "Whether the value is one of the items."),
    (&["thetasketch_distinct"], "aggregate", "value", "Another name for approx_distinct."),
];

const RENAMED: [(&str, &str); 2] = [("array", "make_array"), ("thetasketch_distinct", "approx_distinct")];

/// Call it once functions' names are in lower case, and results' columns have been named as they were written.
pub(crate) fn modernize(tree: &mut impl VisitMut) -> Result<()> {
    let outcome =
        visit_expressions_mut(tree, |expr| modernize_call(expr).map_or_else(ControlFlow::Break, ControlFlow::Continue));
    outcome.break_value().map_or(Ok(()), Err)
}

fn modernize_call(expr: &mut Expr) -> Result<()> {
    let Expr::Function(call) = expr else { return Ok(()) };
    // DataFusion would take it for a call without arguments.
    if matches!(call.args, FunctionArguments::Subquery(_)) {
        return Err(Error::unsupported("ARRAY(query) is not supported; write (SELECT array_agg(value) FROM ...)"));
    }
    if let Some((_, current)) = RENAMED.iter().find(|(old, _)| *old == function_name(&call.name)) {
        call.name = ObjectName::from(vec![Ident::new(*current)]);
    } else if function_name(&call.name) == "in_list" {
        *expr = in_list(call)?;
    }
    Ok(())
}

/// `in_list(value, item, ...)` or `in_list(value, [item, ...][, negated])`.
fn in_list(call: &Function) -> Result<Expr> {
    let usage = || Error::invalid("write in_list(value, item, ...), or in_list(value, [item, ...])");
    let given = arguments(call).ok_or_else(usage)?;
    let [value, first, rest @ ..] = given.as_slice() else { return Err(usage()) };
    let listed = match first {
        Expr::Array(array) => Some(array.elem.clone()),
        Expr::Function(array) if function_name(&array.name) == "make_array" => arguments(array),
        _ => None,
    };
    let (list, negated) = match (listed, rest) {
        (None, _) => (given[1..].to_vec(), false),
        (Some(list), []) => (list, false),
        (Some(list), [Expr::Value(flag)]) if matches!(flag.value, Value::Boolean(_)) => {
            (list, flag.value == Value::Boolean(true))
        }
        _ => return Err(usage()),
    };
    Ok(Expr::Nested(Box::new(Expr::InList { expr: Box::new(value.clone()), list, negated })))
}

/// The warning for a query that gives a format to `time_bucket(time, period, format, zone, format)`. It is found in
/// the text, since a cached plan is not resolved again.
pub(crate) fn format_warning(query: &str) -> Option<String> {
    if !query.contains("'P") {
        return None;
    }
    // For each open parenthesis, the position of the present argument, as long as it may be such a call's.
    let (mut open, mut after_name) = (Vec::<Option<usize>>::new(), false);
    for token in Lexer::new(query) {
        match (token.text, open.last_mut()) {
            ("(" | "[", _) => open.push(after_name.then_some(0)),
            (")" | "]", _) => _ = open.pop(),
            (",", Some(Some(position))) => *position += 1,
            (text, Some(call @ Some(1))) if !text.starts_with("'P") => *call = None,
            (text, Some(Some(2 | 4))) if token.kind == Kind::Text && text != "''" => {
                return Some("the formats given to time_bucket have no effect: to_char formats a time".to_owned());
            }
            _ => {}
        }
        after_name = token.is("time_bucket");
    }
    None
}
