//! Resolves names without their case.
//!
//! DataFusion either folds every name to lower case or matches exactly. It is set to match exactly, and this pass first
//! respells each name in a query as the column, alias or table that it means is spelled. An exact match wins; a name
//! with no match, or with several, is left for DataFusion to report.

mod calls;
mod clauses;
mod eventql;
mod expressions;
mod from;
mod joins;
mod labels;
mod members;
mod quotes;
mod records;
mod scope;

use datafusion::sql::sqlparser::ast::{
    Cte, Distinct, ExcludeSelectItem, Expr, Ident, ObjectName, ObjectNamePart, OrderBy, OrderByKind, Query, Select,
    SelectItem, SelectItemQualifiedWildcardKind, SetExpr, WildcardAdditionalOptions,
};
use tickwell_model::{Error, Result, names};

use super::Planner;
use crate::eventql::translate_calls;
pub(super) use calls::Callee;
use from::aliased;
use scope::{Relation, Scope, respell};

type Catalog<'a> = &'a Planner<'a>;

pub(super) fn resolve(query: &mut Query, catalog: Catalog) -> Result<()> {
    Resolver::new(catalog).query(query, true).map(drop)
}

/// For an expression that reads no table.
pub(super) fn resolve_constant(expr: &mut Expr, catalog: Catalog) -> Result<()> {
    if clauses::has_subquery(expr) {
        return Err(Error::unsupported("a subquery is not allowed here"));
    }
    Resolver::new(catalog).expressions(expr, false)?;
    translate_calls(expr, catalog.session.dialect)
}

struct Resolver<'a> {
    catalog: Catalog<'a>,
    ctes: Vec<Relation>,
    /// The CTEs that have been resolved, each with whether it may be recursive.
    definitions: Vec<(bool, Cte)>,
    /// Innermost last.
    scopes: Vec<Scope>,
}

impl<'a> Resolver<'a> {
    fn new(catalog: Catalog<'a>) -> Self {
        Self { catalog, ctes: Vec::new(), definitions: Vec::new(), scopes: Vec::new() }
    }

    /// Returns the names of the query's columns. Those of the `outermost` query are what the user sees.
    fn query(&mut self, query: &mut Query, outermost: bool) -> Result<Vec<String>> {
        clauses::check_query(query)?;
        let (visible, defined) = (self.ctes.len(), self.definitions.len());
        let recursive = query.with.as_ref().is_some_and(|with| with.recursive);
        for cte in query.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
            if recursive && let SetExpr::SetOperation { left, .. } = cte.query.body.as_mut() {
                // Resolving changes a query, and must not meet its own changes.
                let columns = self.body(&mut left.clone(), None, false)?;
                self.ctes.push(aliased(Relation::unnamed(columns), Some(&cte.alias)));
            }
            let columns = self.query(&mut cte.query, false)?;
            self.definitions.push((recursive, cte.clone()));
            self.ctes.push(aliased(Relation::unnamed(columns), Some(&cte.alias)));
        }
        let columns = self.body(&mut query.body, query.order_by.as_mut(), outermost)?;
        if outermost && self.is_eventql() {
            eventql::order_by_titles(query, &columns)?;
        }
        self.ctes.truncate(visible);
        self.definitions.truncate(defined);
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
                translate_calls(values, self.catalog.session.dialect)?;
                (1..=values.rows.first().map_or(0, |row| row.content.len())).map(|n| format!("column{n}")).collect()
            }
            _ => return Err(Error::unsupported("only SELECT and VALUES can stand in a query or follow WITH")),
        };
        if let Some(order_by) = order_by {
            self.scopes.push(Scope { aliases: columns.clone(), ..Scope::default() });
            self.expressions(order_by, true)?;
            translate_calls(order_by, self.catalog.session.dialect)?;
            self.scopes.pop();
        }
        Ok(columns)
    }

    fn select(
        &mut self,
        select: &mut Select,
        mut order_by: Option<&mut OrderBy>,
        outermost: bool,
    ) -> Result<Vec<String>> {
        clauses::check_select(select)?;
        let shares_columns = select.from.iter_mut().any(joins::shares_columns);
        self.scopes.push(Scope { shares_columns, ..Scope::default() });
        select.from.iter_mut().try_for_each(|from| self.joined(from))?;
        joins::expand_wildcards(&mut select.projection, &self.scope().relations)?;
        for window in std::mem::take(&mut select.named_window) {
            self.scope().windows.define(window)?;
        }
        self.expressions(&mut select.selection, false)?;
        let mut columns = Vec::new();
        for item in &mut select.projection {
            self.item(item, &mut columns, outermost)?;
        }
        if outermost {
            let dialect = self.catalog.session.dialect;
            let (drops_tables, relations) = (!self.titles_keep_tables(&select.projection), &self.scope().relations);
            labels::label(&mut select.projection, &columns, dialect, |name| {
                drops_tables && relations.iter().any(|relation| relation.name == name)
            });
        }
        self.scope().aliases.clone_from(&columns);
        self.expressions(&mut select.group_by, false)?;
        self.expressions(&mut select.having, false)?;
        self.expressions(&mut select.qualify, false)?;
        self.expressions(&mut select.distinct, true)?;
        if let Some(order_by) = order_by.as_deref_mut() {
            self.order_by(order_by)?;
            if select.distinct == Some(Distinct::Distinct) {
                labels::order_by_label(order_by, &select.projection);
            }
        }
        self.translate(select, order_by, outermost)?;
        self.scopes.pop();
        Ok(columns)
    }

    /// Respells what DataFusion does not have, now that names are resolved and columns have their titles.
    fn translate(&mut self, select: &mut Select, mut order_by: Option<&mut OrderBy>, outermost: bool) -> Result<()> {
        let dialect = self.catalog.session.dialect;
        translate_calls(select, dialect)?;
        order_by.iter_mut().try_for_each(|order_by| translate_calls(*order_by, dialect))?;
        if self.is_eventql() {
            if outermost {
                self.select_leaves(&mut select.projection);
            }
            self.aggregate_ungrouped(select, order_by.as_deref_mut())?;
        }
        self.flatten(select, order_by)
    }

    fn order_by(&mut self, order_by: &mut OrderBy) -> Result<()> {
        let OrderByKind::Expressions(keys) = &mut order_by.kind else { return Ok(()) };
        for key in keys {
            if let Expr::Identifier(name) = &mut key.expr
                && self.scope().sort_key(name)
            {
                continue;
            }
            self.expressions(key, true)?;
        }
        Ok(())
    }

    fn scope(&mut self) -> &mut Scope {
        self.scopes.last_mut().expect("a SELECT pushes its scope before it resolves anything")
    }

    fn item(&mut self, item: &mut SelectItem, columns: &mut Vec<String>, outermost: bool) -> Result<()> {
        if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item
            && self.scope().column(name, false)
            && let Some(value) = self.scope().shared(&name.value)
            && labels::column_name(value) != Some(&name.value)
        {
            *item = SelectItem::ExprWithAlias { expr: value.clone(), alias: name.clone() };
        }
        self.expressions(item, false)?;
        self.name_member(item, columns, outermost)?;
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
    for name in excluded(options) {
        if let Some(position) = names::find(&name.value, columns.iter().map(String::as_str)) {
            name.value = columns.remove(position);
        }
    }
    columns
}

fn excluded(options: &mut WildcardAdditionalOptions) -> impl Iterator<Item = &mut Ident> {
    let excluded = options.opt_exclude.iter_mut().flat_map(|exclude| match exclude {
        ExcludeSelectItem::Single(name) => std::slice::from_mut(name),
        ExcludeSelectItem::Multiple(names) => names,
    });
    let excepted = options
        .opt_except
        .iter_mut()
        .flat_map(|except| std::iter::once(&mut except.first_element).chain(&mut except.additional_elements));
    excluded.filter_map(last_part).chain(excepted)
}
