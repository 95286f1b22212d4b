//! Names a result's unnamed columns as they were written, `max(v) + 1`, where DataFusion says `max(m.v) + Int64(1)`.
//! DataFusion also refuses a column that is selected twice, so the repeat gets a suffix.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Ident, SelectItem, visit_expressions};

const MAX_LABEL_BYTES: usize = 200;

/// The name of the column that `expr` merely selects.
pub(super) fn column_name(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Identifier(name) => Some(&name.value),
        Expr::CompoundIdentifier(parts) => parts.last().map(|name| name.value.as_str()),
        Expr::Nested(inner) => column_name(inner),
        _ => None,
    }
}

/// `named` holds the names that the list has already, its wildcards' included.
pub(super) fn label(items: &mut [SelectItem], named: &[String]) {
    let has_wildcard =
        items.iter().any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
    let mut labels: HashSet<String> = HashSet::new();
    let mut selected: HashSet<String> = HashSet::new();
    for item in items {
        let SelectItem::UnnamedExpr(expr) = item else { continue };
        let text = expr.to_string();
        let wanted = match column_name(expr) {
            Some(name) => {
                let shared = named.iter().filter(|other| *other == name).count() > 1;
                if !(shared && (has_wildcard || !selected.insert(text))) {
                    continue;
                }
                name.to_owned()
            }
            None if keeps_its_name(expr) => continue,
            None => text[..text.floor_char_boundary(MAX_LABEL_BYTES)].replace(char::is_control, " "),
        };
        let candidates = std::iter::once(wanted.clone()).chain((1..).map(|n| format!("{wanted}_{n}")));
        let label = candidates.into_iter().find(|label| !named.contains(label) && labels.insert(label.clone()));
        *item =
            SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', label.unwrap_or(wanted)) };
    }
}

/// A subquery's text differs between a cached plan and a fresh one, and `unnest` may stand for several columns.
fn keeps_its_name(expr: &Expr) -> bool {
    let found = visit_expressions(expr, |expr| match expr {
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => ControlFlow::Break(()),
        Expr::Function(call) if call.name.to_string() == "unnest" => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    found.is_break()
}
