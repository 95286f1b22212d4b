//! Names a result's unnamed columns as they were written, `max(v) + 1`, where DataFusion says `max(m.v) + Int64(1)`.
//! DataFusion also refuses a column that is selected twice, so the repeat gets a suffix.

use std::collections::HashSet;

use datafusion::sql::sqlparser::ast::{Expr, Ident, OrderBy, OrderByKind, SelectItem};

use super::clauses::has_subquery;
use crate::Dialect;
use crate::postgres::called_function;

const MAX_LABEL_BYTES: usize = 200;

/// The column that `expr` merely selects, with what is written before its name.
fn column(expr: &Expr) -> Option<(Option<&str>, &str)> {
    match expr {
        Expr::Identifier(name) => Some((None, &name.value)),
        Expr::CompoundIdentifier(parts) => {
            parts.last_chunk().map(|[table, name]| (Some(table.value.as_str()), name.value.as_str()))
        }
        Expr::Nested(inner) => column(inner),
        _ => None,
    }
}

pub(super) fn column_name(expr: &Expr) -> Option<&str> {
    column(expr).map(|(_, name)| name)
}

/// `named` holds the names that the list has already, its wildcards' included.
pub(super) fn label(items: &mut [SelectItem], named: &[String], dialect: Dialect, is_table: impl Fn(&str) -> bool) {
    let has_wildcard =
        items.iter().any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
    let mut labels: HashSet<String> = HashSet::new();
    let alias = |item: &SelectItem| match item {
        SelectItem::ExprWithAlias { alias, .. } => Some((None, alias.value.clone())),
        _ => None,
    };
    let mut selected: Vec<(Option<String>, String)> = items.iter().filter_map(alias).collect();
    for item in items {
        let SelectItem::UnnamedExpr(expr) = &*item else { continue };
        let wanted = match column(expr).filter(|(table, _)| table.is_none_or(&is_table)) {
            Some((table, name)) => {
                let same = |(other_table, other): &(Option<String>, String)| {
                    other == name && other_table.as_deref().zip(table).is_none_or(|(one, another)| one == another)
                };
                let shared = named.iter().filter(|other| *other == name).count() > 1;
                if !(shared && (has_wildcard || selected.iter().any(same))) {
                    selected.push((table.map(str::to_owned), name.to_owned()));
                    continue;
                }
                name.to_owned()
            }
            // A subquery's text differs between a cached plan and a fresh one.
            None if has_subquery(expr) => continue,
            // It may stand for several columns.
            None if matches!(expr, Expr::Function(call) if call.name.to_string() == "unnest") => continue,
            None => {
                let function = (dialect == Dialect::Postgres).then(|| called_function(expr)).flatten();
                let text = function.unwrap_or_else(|| expr.to_string());
                text[..text.floor_char_boundary(MAX_LABEL_BYTES)].replace(char::is_control, " ")
            }
        };
        let mut candidates = std::iter::once(wanted.clone()).chain((2..).map(|n| format!("{wanted}_{n}")));
        let label = candidates.find(|label| !named.contains(label) && labels.insert(label.clone())).unwrap_or_default();
        *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', label) };
    }
}

/// After `SELECT DISTINCT`, DataFusion finds a sort key among the columns only by its name.
pub(super) fn order_by_label(order_by: &mut OrderBy, items: &[SelectItem]) {
    let OrderByKind::Expressions(keys) = &mut order_by.kind else { return };
    for key in keys.iter_mut().filter(|key| !matches!(key.expr, Expr::Value(_) | Expr::Identifier(_))) {
        let label = items.iter().find_map(|item| match item {
            SelectItem::ExprWithAlias { expr, alias } if *expr == key.expr => Some(alias.clone()),
            _ => None,
        });
        if let Some(label) = label {
            key.expr = Expr::Identifier(label);
        }
    }
}
