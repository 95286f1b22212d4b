//! Resolves names without their case.
//!
//! DataFusion either folds every name to lower case or matches exactly. It is set to match exactly, and this pass first
//! respells each name in a query as the column, alias or table that it means is spelled. An exact match wins; a name
//! with no match, or with several, is left for DataFusion to report.

mod clauses;
mod labels;
mod scope;

use std::ops::ControlFlow;

use datafusion::common::TableReference;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    Distinct, ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, ObjectNamePart, OrderBy, Query,
    Select, SelectItem, SelectItemQualifiedWildcardKind, SetExpr, TableAlias, TableFactor, TableWithJoins, VisitMut,
    VisitorMut, WildcardAdditionalOptions,
};
use tickwell_model::{Error, Result, names};

use scope::{Relation, Scope, respell};

/// The columns of a stored or system table.
type Catalog<'a> = &'a dyn Fn(&TableReference) -> Vec<String>;

pub(super) fn resolve(query: &mut Query, catalog: Catalog) -> Result<()> {
    Resolver { catalog, ctes: Vec::new(), scopes: Vec::new() }.query(query, true).map(drop)
}

/// For an expression that reads no table.
pub(super) fn resolve_constant(expr: &mut Expr) -> Result<()> {
    if clauses::has_subquery(expr) {
        return Err(Error::unsupported("a subquery is not allowed here"));
    }
    Resolver { catalog: &|_| Vec::new(), ctes: Vec::new(), scopes: Vec::new() }.expressions(expr, false)
}

struct Resolver<'a> {
    catalog: Catalog<'a>,
    ctes: Vec<Relation>,
    /// Innermost last.
    scopes: Vec<Scope>,
}

impl Resolver<'_> {
    /// Returns the names of the query's columns. Those of the `outermost` query are what the user sees.
    fn query(&mut self, query: &mut Query, outermost: bool) -> Result<Vec<String>> {
        clauses::check_query(query)?;
        let visible = self.ctes.len();
        let recursive = query.with.as_ref().is_some_and(|with| with.recursive);
        for cte in query.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
            if recursive && let SetExpr::SetOperation { left, .. } = cte.query.body.as_mut() {
                let columns = self.body(left, None, false)?;
                self.ctes.push(aliased(Relation::unnamed(columns), Some(&cte.alias)));
            }
            let columns = self.query(&mut cte.query, false)?;
            self.ctes.push(aliased(Relation::unnamed(columns), Some(&cte.alias)));
        }
        let columns = self.body(&mut query.body, query.order_by.as_mut(), outermost)?;
        self.ctes.truncate(visible);
        Ok(columns)
    }

    fn body(&mut self, body: &mut SetExpr, order_by: Option<&mut OrderBy>, outermost: bool) -> Result<Vec<String>> {
        let columns = match body {
            SetExpr::Select(select) => return self.select(select, order_by, outermost),
            SetExpr::Query(query) => self.query(query, outermost)?,
            SetExpr::SetOperation { left, right, .. } => {
                let columns = self.body(left, None, outermost)?;
                self.body(right, None, outermost).map(|_| columns)?
            }
            SetExpr::Values(values) if clauses::has_subquery(values) => {
                *body = clauses::values_as_selects(values)?;
                self.body(body, None, false)?
            }
            SetExpr::Values(values) => {
                self.expressions(values, false)?;
                (1..=values.rows.first().map_or(0, |row| row.content.len())).map(|n| format!("column{n}")).collect()
            }
            _ => return Err(Error::unsupported("only SELECT and VALUES can stand in a query or follow WITH")),
        };
        if let Some(order_by) = order_by {
            self.scopes.push(Scope { relations: Vec::new(), aliases: columns.clone() });
            self.expressions(order_by, true)?;
            self.scopes.pop();
        }
        Ok(columns)
    }

    fn select(&mut self, select: &mut Select, order_by: Option<&mut OrderBy>, outermost: bool) -> Result<Vec<String>> {
        clauses::check_select(select)?;
        self.scopes.push(Scope::default());
        select.from.iter_mut().try_for_each(|from| self.joined(from))?;
        self.expressions(&mut select.selection, false)?;
        let mut columns = Vec::new();
        for item in &mut select.projection {
            self.item(item, &mut columns)?;
        }
        if outermost {
            let relations = &self.scope().relations;
            labels::label(&mut select.projection, &columns, |name| {
                relations.iter().any(|relation| relation.name == name)
            });
        }
        self.scope().aliases.clone_from(&columns);
        self.expressions(&mut select.group_by, false)?;
        self.expressions(&mut select.having, false)?;
        self.expressions(&mut select.named_window, false)?;
        self.expressions(&mut select.qualify, false)?;
        self.expressions(&mut select.distinct, true)?;
        if let Some(order_by) = order_by {
            self.expressions(order_by, true)?;
            if select.distinct == Some(Distinct::Distinct) {
                labels::order_by_label(order_by, &select.projection);
            }
        }
        self.scopes.pop();
        Ok(columns)
    }

    fn scope(&mut self) -> &mut Scope {
        self.scopes.last_mut().expect("a SELECT pushes its scope before it resolves anything")
    }

    fn item(&mut self, item: &mut SelectItem, columns: &mut Vec<String>) -> Result<()> {
        self.expressions(item, false)?;
        match item {
            SelectItem::ExprWithAlias { alias, .. } => columns.push(alias.value.clone()),
            SelectItem::UnnamedExpr(expr) => columns.extend(labels::column_name(expr).map(str::to_owned)),
            SelectItem::Wildcard(options) => {
                columns.extend(wildcard(options, self.scope().columns().map(str::to_owned).collect()))
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                let relation = last_part(name).and_then(|name| self.scope().relation(name));
                columns
                    .extend(wildcard(options, relation.map(|relation| relation.columns.clone()).unwrap_or_default()));
            }
            _ => {}
        }
        Ok(())
    }

    fn joined(&mut self, from: &mut TableWithJoins) -> Result<()> {
        self.factor(&mut from.relation)?;
        for join in &mut from.joins {
            self.factor(&mut join.relation)?;
            self.expressions(&mut join.join_operator, false)?;
            if let Some(JoinConstraint::Using(keys)) = constraint(&mut join.join_operator) {
                let scope = self.scope();
                for key in keys.iter_mut().filter_map(last_part) {
                    respell(key, scope.columns());
                }
            }
        }
        Ok(())
    }

    fn factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        clauses::check_factor(factor)?;
        let relation = match factor {
            TableFactor::Table { name, alias, args: None, .. } => aliased(self.table(name), alias.as_ref()),
            TableFactor::Table { alias, args: Some(args), .. } => {
                self.expressions(args, false)?;
                aliased(Relation::unnamed(vec!["value".to_owned()]), alias.as_ref())
            }
            TableFactor::Derived { subquery, alias, .. } => {
                aliased(Relation::unnamed(self.query(subquery, false)?), alias.as_ref())
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let before = self.scope().relations.len();
                self.joined(table_with_joins)?;
                let Some(alias) = alias else { return Ok(()) };
                let columns = self.scope().relations.drain(before..).flat_map(|relation| relation.columns).collect();
                aliased(Relation::unnamed(columns), Some(alias))
            }
            TableFactor::UNNEST { alias, array_exprs, .. } => {
                self.expressions(array_exprs, false)?;
                aliased(Relation::unnamed(Vec::new()), alias.as_ref())
            }
            _ => return Ok(()),
        };
        self.scope().relations.push(relation);
        Ok(())
    }

    fn table(&self, name: &mut ObjectName) -> Relation {
        if let [ObjectNamePart::Identifier(only)] = name.0.as_mut_slice()
            && respell(only, self.ctes.iter().map(|cte| cte.name.as_str()))
            && let Some(cte) = self.ctes.iter().rfind(|cte| cte.name == only.value)
        {
            return cte.clone();
        }
        match object_name_to_table_reference(name.clone(), false) {
            Ok(table) => Relation {
                name: table.table().to_owned(),
                database: table.schema().map(str::to_owned),
                columns: (self.catalog)(&table),
            },
            Err(_) => Relation::unnamed(Vec::new()),
        }
    }

    /// `aliases_first`: a name means one of the query's own columns before one of its tables', as in `ORDER BY`.
    fn expressions(&mut self, tree: &mut impl VisitMut, aliases_first: bool) -> Result<()> {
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
            let mut scopes = self.resolver.scopes.iter().rev();
            match expr {
                Expr::Identifier(name) => _ = scopes.any(|scope| scope.column(name, self.aliases_first)),
                Expr::CompoundIdentifier(parts) => _ = scopes.any(|scope| scope.path(parts)),
                Expr::Function(call) => {
                    last_part(&mut call.name).into_iter().for_each(|name| name.value.make_ascii_lowercase())
                }
                other => clauses::complete_time(other),
            }
        }
        ControlFlow::Continue(())
    }
}

fn aliased(mut relation: Relation, alias: Option<&TableAlias>) -> Relation {
    if let Some(alias) = alias {
        (relation.name, relation.database) = (alias.name.value.clone(), None);
        if !alias.columns.is_empty() {
            relation.columns = alias.columns.iter().map(|column| column.name.value.clone()).collect();
        }
    }
    relation
}

fn last_part(name: &mut ObjectName) -> Option<&mut Ident> {
    match name.0.last_mut()? {
        ObjectNamePart::Identifier(part) => Some(part),
        ObjectNamePart::Function(_) => None,
    }
}

/// What remains of `columns` after `EXCLUDE` and `EXCEPT`.
fn wildcard(options: &mut WildcardAdditionalOptions, mut columns: Vec<String>) -> Vec<String> {
    for replaced in options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items) {
        respell(&mut replaced.column_name, columns.iter().map(String::as_str));
    }
    let excluded = options.opt_exclude.iter_mut().flat_map(|exclude| match exclude {
        ExcludeSelectItem::Single(name) => std::slice::from_mut(name),
        ExcludeSelectItem::Multiple(names) => names,
    });
    let excepted = options
        .opt_except
        .iter_mut()
        .flat_map(|except| std::iter::once(&mut except.first_element).chain(&mut except.additional_elements));
    for name in excluded.filter_map(last_part).chain(excepted) {
        if let Some(position) = names::find(&name.value, columns.iter().map(String::as_str)) {
            name.value = columns.remove(position);
        }
    }
    columns
}

fn constraint(join: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator as J;
    match join {
        J::Join(on)
        | J::Inner(on)
        | J::Left(on)
        | J::LeftOuter(on)
        | J::Right(on)
        | J::RightOuter(on)
        | J::FullOuter(on) => Some(on),
        J::Semi(on) | J::LeftSemi(on) | J::RightSemi(on) | J::Anti(on) | J::LeftAnti(on) | J::RightAnti(on) => Some(on),
        _ => None,
    }
}
