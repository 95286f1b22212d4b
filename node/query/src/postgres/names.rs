//! Names as PostgreSQL folds, quotes and makes them up.

use datafusion::sql::sqlparser::ast::{AccessExpr, Expr, Ident, ObjectName, SelectItem, SetExpr};
use tickwell_model::{Error, Result, names};

use crate::syntax::lexer::{Kind, Lexer};

/// Words that a tool must quote when it writes them as names.
pub(super) const RESERVED: &str = "\
    all and any array as asc between both by case cast check collate column constraint create cross current_catalog \
    current_date current_schema current_time current_timestamp current_user default desc distinct do else end except \
    exists extract false fetch for foreign from full grant group having ilike in inner intersect interval into is \
    join lateral leading left like limit natural not null offset on only or order outer position primary qualify \
    references returning right select session_user some table then time timestamp to top trailing true union unique \
    user using values when where window with";

pub(super) fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

/// What stands before the last part of a name, and that part.
pub(super) fn qualified(name: &ObjectName) -> (Option<String>, String) {
    let mut parts = name.0.iter().rev().filter_map(|part| part.as_ident()).map(folded);
    let last = parts.next().unwrap_or_default();
    (parts.next(), last)
}

pub(super) fn quote_ident(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'))
        && !RESERVED.split(' ').any(|word| word == name);
    if is_plain { name.to_owned() } else { names::quote(name) }
}

/// The parts of a name such as `plant."Line 1"`.
pub(super) fn parse_ident(written: &str) -> Result<Vec<String>> {
    let invalid = || Error::invalid(format!("'{written:.100}' is not a name"));
    let (mut tokens, mut parts) = (Lexer::new(written), Vec::new());
    loop {
        let token = tokens.next().ok_or_else(invalid)?;
        parts.push(match (token.kind, token.text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'))) {
            (Kind::Word, _) => token.text.to_ascii_lowercase(),
            (Kind::Other, Some(quoted)) => quoted.replace("\"\"", "\""),
            _ => return Err(invalid()),
        });
        match tokens.next() {
            None => return Ok(parts),
            Some(dot) if dot.is(".") => {}
            Some(_) => return Err(invalid()),
        }
    }
}

/// The function after which an unnamed result column is called, as `count(*)::int` is after `count`.
pub(crate) fn called_function(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Function(call) => Some(qualified(&call.name).1),
        Expr::Cast { expr, .. } | Expr::Nested(expr) => called_function(expr),
        _ => None,
    }
}

/// The name of an unnamed result column.
pub(super) fn label(expr: &Expr) -> String {
    let label = match expr {
        Expr::Identifier(name) => Some(folded(name)),
        Expr::CompoundIdentifier(parts) => parts.last().map(folded),
        Expr::Cast { expr, .. } | Expr::Nested(expr) | Expr::Collate { expr, .. } => Some(label(expr)),
        Expr::CompoundFieldAccess { root, access_chain } => {
            let mut fields = access_chain.iter().filter_map(|access| match access {
                AccessExpr::Dot(field) => Some(field),
                AccessExpr::Subscript(_) => None,
            });
            Some(label(fields.next_back().unwrap_or(root)))
        }
        Expr::Subquery(query) => match &*query.body {
            SetExpr::Select(select) => select.projection.first().and_then(|item| match item {
                SelectItem::UnnamedExpr(expr) => Some(label(expr)),
                SelectItem::ExprWithAlias { alias, .. } => Some(folded(alias)),
                _ => None,
            }),
            _ => None,
        },
        Expr::Case { .. } => Some("case".to_owned()),
        Expr::Array(_) => Some("array".to_owned()),
        Expr::Exists { .. } => Some("exists".to_owned()),
        other => called_function(other),
    };
    label.unwrap_or_else(|| "?column?".to_owned())
}
