//! Resolves the names in expressions.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{AccessExpr, Expr, Query, Subscript, VisitMut, VisitorMut};
use tickwell_model::{Error, Result};

use super::{Resolver, calls, clauses, last_part, members, quotes};
use crate::syntax::tree;

impl Resolver<'_> {
    /// `aliases_first`: a name means one of the query's own columns before one of its tables', as in `ORDER BY`.
    pub(super) fn expressions(&mut self, tree: &mut impl VisitMut, aliases_first: bool) -> Result<()> {
        tree.visit(&mut Expressions { resolver: self, aliases_first, subqueries: 0 }).break_value().map_or(Ok(()), Err)
    }
}

struct Expressions<'a, 'b> {
    resolver: &'a mut Resolver<'b>,
    aliases_first: bool,
    /// The visitor cannot skip a subquery that has been resolved in its own scope, so it counts its way out.
    subqueries: usize,
}

impl VisitorMut for Expressions<'_, '_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        self.subqueries += 1;
        match (self.subqueries == 1).then(|| self.resolver.query(query, false)) {
            Some(Err(error)) => ControlFlow::Break(error),
            _ => ControlFlow::Continue(()),
        }
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.subqueries -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        if self.subqueries == 0 {
            return self.expression(expr).map_or_else(ControlFlow::Break, ControlFlow::Continue);
        }
        ControlFlow::Continue(())
    }
}

impl Expressions<'_, '_> {
    fn expression(&self, expr: &mut Expr) -> Result<()> {
        let mut scopes = self.resolver.scopes.iter().rev();
        match expr {
            Expr::Identifier(name) => {
                let scope = scopes.find(|scope| scope.column(name, self.aliases_first));
                if let Some(value) = scope.and_then(|scope| scope.shared(&name.value)) {
                    *expr = value.clone();
                }
            }
            Expr::CompoundIdentifier(parts) => {
                if !scopes.clone().any(|scope| scope.path(parts))
                    && let Some(column) = scopes.find_map(|scope| scope.dotted_column(parts))
                {
                    *expr = column;
                }
            }
            Expr::Function(call) => {
                if let Some((over, scope)) = call.over.as_mut().zip(scopes.next()) {
                    scope.windows.write_out(over)?;
                }
                if let Some(name) = last_part(&mut call.name) {
                    name.value.make_ascii_lowercase();
                    let name = name.value.clone();
                    calls::check(call, &name, self.resolver.catalog.callee(&name))?;
                }
            }
            Expr::CompoundFieldAccess { root, access_chain } => members_by_subscript(root, access_chain),
            other => {
                clauses::check_expression(other)?;
                clauses::complete_time(other);
                clauses::keep_digits(other);
                quotes::compared_strings(other, &self.resolver.scopes);
            }
        }
        Ok(())
    }
}

/// DataFusion reads a dot only within a name, so `stops[1].town` becomes `stops[1]['town']`.
fn members_by_subscript(root: &Expr, chain: &mut [AccessExpr]) {
    let is_name = !members::parts(root).is_empty();
    for access in chain.iter_mut().skip_while(|access| is_name && matches!(access, AccessExpr::Dot(_))) {
        if let AccessExpr::Dot(Expr::Identifier(member)) = access {
            *access = AccessExpr::Subscript(Subscript::Index { index: tree::text(member.value.clone()) });
        }
    }
}
