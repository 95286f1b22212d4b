//! Respells EventQL's functions and operators as DataFusion's, so that the optimiser knows what they do.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, Function, FunctionArguments, Ident, UnaryOperator, Value, VisitMut,
};
use tickwell_model::{Error, Result};

use super::times;
use crate::Dialect;
use crate::planning::parameter_position;
use crate::syntax::parse_expression;
use crate::syntax::tree::{self, Next};
use crate::system::Signature;

/// For `SHOW FUNCTIONS`: the names, the kind, the arguments and a description.
pub(crate) const SIGNATURES: &[Signature] = &[
    (&["count_distinct"], "aggregate", "value", "Counts the different values."),
    (&["date_add"], "scalar", "time, count, unit", "Moves a time forwards."),
    (&["date_sub"], "scalar", "time, count, unit", "Moves a time backwards."),
    (&["endswith"], "scalar", "text, suffix", "Another name for ends_with."),
    (&["fnv32"], "scalar", "text", "The 32-bit FNV-1a hash of a text without its trailing blanks."),
    (&["from_timestamp"], "scalar", "seconds", "The time that many seconds after 1970."),
    (&["if"], "scalar", "condition, a, b", "a if the condition holds, or else b."),
    (&["isnull"], "scalar", "value", "Whether a value is NULL."),
    (&["lcase", "lowercase"], "scalar", "text", "Another name for lower."),
    (&["mod"], "scalar", "a, b", "The remainder a % b."),
    (&["startswith"], "scalar", "text, prefix", "Another name for starts_with."),
    (&["time_at"], "scalar", "text", "A time such as 'now', '-7days' or '2024-01-31 10:20:30'."),
    (&["to_bool"], "scalar", "value", "Casts to BOOLEAN."),
    (&["to_float", "to_int", "to_int64"], "scalar", "value", "A text's leading number, or a time's microseconds."),
    (&["to_str", "to_string"], "scalar", "value", "Casts to STRING."),
    (&["truncate"], "scalar", "number[, digits]", "Another name for trunc."),
    (&["ucase", "uppercase"], "scalar", "text", "Another name for upper."),
];

const RENAMED: &[(&[&str], &str)] = &[
    (&["lcase", "lowercase"], "lower"),
    (&["ucase", "uppercase"], "upper"),
    (&["startswith"], "starts_with"),
    (&["endswith"], "ends_with"),
    (&["truncate"], "trunc"),
    (&["to_int64"], "to_int"),
];

/// Names, the number of arguments, and the meaning. It uses each argument once, so nested calls do not multiply.
const DEFINED: &[(&[&str], usize, &str)] = &[
    (&["if"], 3, "CASE WHEN $1 THEN $2 ELSE $3 END"),
    (&["isnull"], 1, "$1 IS NULL"),
    (&["mod"], 2, "$1 % $2"),
    (&["to_str", "to_string"], 1, "CAST($1 AS STRING)"),
    (&["to_bool"], 1, "CAST($1 AS BOOLEAN)"),
    (&["from_timestamp"], 1, "CAST(CAST(round(CAST($1 AS DOUBLE) * 1000000) AS BIGINT) AS DATETIME)"),
    (&["time_at"], 1, r#""time at"($1, now())"#),
    (&["date_add"], 3, r#"$1 + "interval of"($2, $3)"#),
    (&["date_sub"], 3, r#"$1 - "interval of"($2, $3)"#),
];

/// For a clause whose names are resolved, and whose columns have their titles. Its subqueries are left as they are.
pub(crate) fn translate_calls(clause: &mut impl VisitMut, dialect: Dialect) -> Result<()> {
    tree::rewrite(clause, &mut |expr| translate(expr, dialect).map(|()| Next::Enter))
}

fn translate(expr: &mut Expr, dialect: Dialect) -> Result<()> {
    match expr {
        Expr::Function(call) => {
            if let Some(meaning) = translate_call(call)? {
                *expr = meaning;
            }
        }
        Expr::UnaryOp { op: op @ UnaryOperator::BangNot, .. } => *op = UnaryOperator::Not,
        Expr::RLike { negated, expr: value, pattern, .. } => {
            let op = if *negated { BinaryOperator::PGRegexNotMatch } else { BinaryOperator::PGRegexMatch };
            *expr = Expr::BinaryOp { left: value.clone(), op, right: pattern.clone() };
        }
        Expr::Substring { expr: text, substring_from: Some(from), substring_for, .. }
            if dialect.has_eventql_names() =>
        {
            let length = substring_for.as_deref().cloned().unwrap_or_else(|| tree::text(i64::MAX.to_string()));
            *expr = tree::call("substring from either end", vec![(**text).clone(), (**from).clone(), length]);
        }
        _ => {}
    }
    Ok(())
}

/// Renames the call, or gives the expression that replaces it.
fn translate_call(call: &mut Function) -> Result<Option<Expr>> {
    let name = tree::function_name(&call.name);
    if let Some((_, native)) = RENAMED.iter().find(|(names, _)| names.contains(&name)) {
        call.name = Ident::new(*native).into();
    } else if let ("count_distinct", FunctionArguments::List(list)) = (name, &mut call.args) {
        list.duplicate_treatment = Some(DuplicateTreatment::Distinct);
        call.name = Ident::new("count").into();
    } else if name == "date_trunc" {
        return match tree::arguments(call).as_deref() {
            Some([window, time]) => text_of(window)
                .and_then(times::window)
                .map(|meaning| fill(&meaning, std::slice::from_ref(time)))
                .transpose(),
            _ => Ok(None),
        };
    } else if let Some((_, count, meaning)) = DEFINED.iter().find(|(names, ..)| names.contains(&name)) {
        let wrong = || Error::invalid(format!("{name} takes {count} arguments, and no DISTINCT, FILTER or OVER"));
        let mut arguments = tree::arguments(call).filter(|given| given.len() == *count).ok_or_else(wrong)?;
        // A literal time may be a number of seconds.
        if name.starts_with("date_") && matches!(arguments[0], Expr::Value(_)) {
            arguments[0] = tree::call("time_at", vec![arguments[0].clone()]);
        }
        return fill(meaning, &arguments).map(Some);
    }
    Ok(None)
}

fn text_of(expr: &Expr) -> Option<&str> {
    let Expr::Value(literal) = expr else { return None };
    if let Value::SingleQuotedString(text) = &literal.value { Some(text) } else { None }
}

fn fill(template: &str, arguments: &[Expr]) -> Result<Expr> {
    let mut meaning = parse_expression(template)?;
    tree::rewrite(&mut meaning, &mut |expr| {
        if let Expr::Value(literal) = expr
            && let Value::Placeholder(id) = &literal.value
            && let Some(position) = parameter_position(id)
        {
            *expr = arguments[position].clone();
            return Ok(Next::Skip);
        }
        Ok(Next::Enter)
    })?;
    Ok(meaning)
}
