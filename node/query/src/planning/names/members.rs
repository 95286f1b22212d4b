//! Dotted names that reach into lists. Each becomes a column that flattening adds to its relation.
//!
//! It takes types to tell them from the members of plain structs. A relation is planned for its types only once a name
//! has members, so other queries pay nothing.

use std::cell::OnceCell;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, OrderBy, OrderByKind, Select, SelectItem, SetExpr, Statement, TableFactor,
    TableWithJoins, VisitMut, With,
};
use tickwell_model::{Error, Result, types};

use super::Resolver;
use super::scope::{Relation, Scope};
use crate::nested::{self, Path};
use crate::planning::{ROW_IDS_CATALOG, sql_planner};
use crate::syntax::tree::{self, Next};
use crate::{Dialect, syntax, timeseries};

/// A table or a subquery in `FROM`.
pub(super) struct Source {
    pub relation: Relation,
    factor: TableFactor,
    /// How many CTEs it can see.
    ctes: usize,
    /// `None` if it cannot be planned by itself.
    schema: OnceCell<Option<SchemaRef>>,
    /// The columns that flattening is to add.
    flattened: Vec<(String, Path)>,
}

impl Source {
    pub fn new(relation: &Relation, factor: &TableFactor, ctes: usize) -> Self {
        Self {
            relation: relation.clone(),
            factor: factor.clone(),
            ctes,
            schema: OnceCell::new(),
            flattened: Vec::new(),
        }
    }

    pub fn is_flattened(&self) -> bool {
        !self.flattened.is_empty()
    }

    fn is_named(&self, qualifiers: &[Ident]) -> bool {
        let own = [Some(&self.relation.name), self.relation.database.as_ref()];
        qualifiers.iter().rev().zip(own).all(|(written, own)| own == Some(&written.value))
    }
}

/// Where a name leads.
pub(super) struct Reference {
    pub scope: usize,
    pub source: usize,
    /// The position of the column's name among the name's parts.
    pub column: usize,
}

/// The parts of a name. Other expressions have none.
pub(super) fn parts(expr: &Expr) -> &[Ident] {
    match expr {
        Expr::Identifier(name) => std::slice::from_ref(name),
        Expr::CompoundIdentifier(parts) => parts,
        _ => &[],
    }
}

pub(super) fn name_of(mut parts: Vec<Ident>) -> Expr {
    if parts.len() == 1 { Expr::Identifier(parts.remove(0)) } else { Expr::CompoundIdentifier(parts) }
}

pub(super) fn dotted(parts: &[Ident]) -> String {
    parts.iter().map(|part| part.value.as_str()).collect::<Vec<_>>().join(".")
}

impl Reference {
    pub fn path(&self, parts: &[Ident]) -> Path {
        let (root, members) = parts.split_at(self.column + 1);
        Path { root: name_of(root.to_vec()), members: members.iter().map(|member| member.value.clone()).collect() }
    }
}

impl Resolver<'_> {
    pub(super) fn is_eventql(&self) -> bool {
        self.catalog.session.dialect == Dialect::EventQl
    }

    /// `None` for a name that is unknown or ambiguous, which DataFusion reports.
    pub(super) fn reference(&self, parts: &[Ident]) -> Option<Reference> {
        for (scope, Scope { sources, .. }) in self.scopes.iter().enumerate().rev() {
            for column in (0..parts.len().min(3)).rev() {
                let has_it = |(_, source): &(usize, &Source)| {
                    source.is_named(&parts[..column]) && source.relation.columns.contains(&parts[column].value)
                };
                let mut found = sources.iter().enumerate().filter(has_it);
                if let Some((source, _)) = found.next() {
                    return found.next().is_none().then_some(Reference { scope, source, column });
                }
            }
        }
        None
    }

    pub(super) fn schema<'a>(&self, source: &'a Source) -> Option<&'a SchemaRef> {
        let plan = || {
            let mut query = syntax::parse_query("SELECT *").ok()?;
            let SetExpr::Select(select) = query.body.as_mut() else { return None };
            select.from = vec![TableWithJoins { relation: source.factor.clone(), joins: Vec::new() }];
            let (recursive, cte_tables): (Vec<bool>, _) = self.definitions.iter().take(source.ctes).cloned().unzip();
            query.with =
                Some(With { with_token: AttachedToken::empty(), recursive: recursive.contains(&true), cte_tables });
            timeseries::nest_asof_joins(&mut query);
            let (planner, mut context) = (sql_planner(self.catalog), self.catalog.typed_context());
            let plan = planner.sql_statement_to_plan_with_context(Statement::Query(query), &mut context).ok()?;
            Some(plan.schema().inner().clone())
        };
        source.schema.get_or_init(plan).as_ref()
    }

    /// Gives a name's members their exact spelling, and says where it leads if it flattens.
    pub(super) fn repeated(&self, expr: &mut Expr) -> Result<Option<Reference>> {
        let mut parts = parts(expr).to_vec();
        let may_flatten = |found: &Reference| found.column + 1 < parts.len() || self.is_eventql();
        let Some(found) = self.reference(&parts).filter(may_flatten) else { return Ok(None) };
        let source = &self.scopes[found.scope].sources[found.source];
        let column = self.schema(source).and_then(|schema| schema.field_with_name(&parts[found.column].value).ok());
        let Some(mut data_type) = column.map(|column| column.data_type()) else { return Ok(None) };
        let mut enters_list = false;
        for depth in found.column + 1..parts.len() {
            enters_list |= nested::item_type(data_type) != data_type;
            match types::member(data_type, &dotted(&parts[found.column..depth]), &parts[depth].value) {
                Ok(member) => {
                    parts[depth].value.clone_from(member.name());
                    data_type = member.data_type();
                }
                Err(error) if enters_list => return Err(error),
                // A dot also looks a key up in a map.
                Err(_) => return Ok(None),
            }
        }
        *expr = name_of(parts);
        let is_changed = matches!(&source.factor, TableFactor::Table { name, .. }
            if name.0[0].as_ident().is_some_and(|catalog| catalog.value == ROW_IDS_CATALOG));
        if enters_list && is_changed {
            return Err(Error::unsupported(format!(
                "{expr} has many values in a row, and UPDATE and DELETE change whole rows: test it as in \
                 bool_or({expr} = value) WITHIN RECORD"
            )));
        }
        let item = nested::item_type(data_type);
        let is_repeated_value = item != data_type && !matches!(item, DataType::Struct(_));
        Ok((enters_list || is_repeated_value && self.is_eventql() && !is_changed).then_some(found))
    }

    /// Names a selected `lines.sku` just so, which is also how an outer query finds it.
    pub(super) fn name_member(&self, item: &mut SelectItem, taken: &[String], outermost: bool) -> Result<()> {
        let SelectItem::UnnamedExpr(expr) = item else { return Ok(()) };
        if !self.is_eventql() && parts(expr).len() < 2 {
            return Ok(());
        }
        let (repeated, parts) = (self.repeated(expr)?, parts(expr));
        let is_member = |found: &Reference| self.is_eventql() && found.column + 1 < parts.len();
        if let Some(found) = repeated.or_else(|| self.reference(parts).filter(is_member)) {
            let name = dotted(&parts[if outermost && self.is_eventql() { 0 } else { found.column }..]);
            if !(outermost && taken.contains(&name)) {
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', name) };
            }
        }
        Ok(())
    }

    /// Replaces the names that flatten, and aggregates `WITHIN RECORD`, of which `pruning` chooses the rows.
    pub(super) fn flatten_names(&mut self, clause: &mut impl VisitMut, pruning: Option<&Expr>) -> Result<()> {
        tree::rewrite(clause, &mut |expr| self.flatten_name(expr, pruning))
    }

    fn flatten_name(&mut self, expr: &mut Expr, pruning: Option<&Expr>) -> Result<Next> {
        match expr {
            // What is subscripted stays whole.
            Expr::CompoundFieldAccess { .. } => {}
            Expr::Identifier(_) if !self.is_eventql() => {}
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) => {
                let Some(found) = self.repeated(expr)? else { return Ok(Next::Skip) };
                let (source, parts) = (&mut self.scopes[found.scope].sources[found.source], parts(expr));
                let owner = source.relation.path().into_iter().filter(|part| !part.value.is_empty());
                let name = format!("{}[]", name_of(owner.chain(parts[found.column..].to_vec()).map(plain).collect()));
                if !source.flattened.iter().any(|(known, _)| *known == name) {
                    let root = Expr::Identifier(parts[found.column].clone());
                    source.flattened.push((name.clone(), Path { root, ..found.path(parts) }));
                }
                *expr = Expr::Identifier(Ident::with_quote('"', name));
            }
            _ => match tree::call_within_record(expr) {
                Some(call) => *expr = self.within_record(call.clone(), pruning)?,
                None => return Ok(Next::Enter),
            },
        }
        Ok(Next::Skip)
    }

    /// Flattens the relations of a `SELECT` whose names have been resolved.
    pub(super) fn flatten(&mut self, select: &mut Select, order_by: Option<&mut OrderBy>) -> Result<()> {
        let mut keys = sort_keys(order_by, &select.projection);
        let (mut filter, mut has_within) = (select.selection.take(), false);
        let mut look = |expr: &mut Expr| {
            has_within |= tree::call_within_record(expr).is_some();
            Ok(Next::Enter)
        };
        tree::rewrite(select, &mut look)?;
        keys.iter_mut().try_for_each(|key| tree::rewrite(*key, &mut look))?;
        let pruning = if has_within { self.take_pruning(&mut filter)? } else { None };
        self.flatten_names(select, pruning.as_ref())?;
        self.flatten_names(&mut filter, None)?;
        // In `SELECT unnest(stops) AS stops ... ORDER BY stops.town` the key is a member of the result's column.
        let is_flat = self.scope().sources.iter().any(Source::is_flattened);
        for key in keys {
            tree::rewrite(key, &mut |expr| match parts(expr) {
                [first, _, ..] if !is_flat && is_alias(first, &select.projection) => Ok(Next::Skip),
                _ => self.flatten_name(expr, pruning.as_ref()),
            })?;
        }
        select.selection = self.with_pruning(filter, pruning)?;

        let Scope { sources, relations, .. } = self.scope();
        for source in sources.drain(..).filter(Source::is_flattened) {
            // One side of a semi join has no columns.
            if relations.iter().any(|relation| relation.path() == source.relation.path()) {
                hide(&mut select.projection, &source.flattened);
            }
            if let Some(factor) = select.from.iter_mut().find_map(|from| find_factor(from, &source.factor)) {
                nested::flatten(factor, source.flattened);
            }
        }
        Ok(())
    }
}

/// Quoted only if it has a dot, so that one path has one name and two have two.
fn plain(part: Ident) -> Ident {
    if part.value.contains(['.', '"']) { Ident::with_quote('"', part.value) } else { Ident::new(part.value) }
}

/// Those that are more than the alias of one of `items`.
pub(super) fn sort_keys<'a>(order_by: Option<&'a mut OrderBy>, items: &[SelectItem]) -> Vec<&'a mut Expr> {
    let Some(OrderByKind::Expressions(keys)) = order_by.map(|order_by| &mut order_by.kind) else { return Vec::new() };
    let keys = keys.iter_mut().map(|key| &mut key.expr);
    keys.filter(|key| !matches!(parts(key), [name] if is_alias(name, items))).collect()
}

fn is_alias(name: &Ident, items: &[SelectItem]) -> bool {
    items.iter().any(|item| matches!(item, SelectItem::ExprWithAlias { alias, .. } if alias.value == name.value))
}

/// Keeps the added columns out of `*`.
fn hide(items: &mut [SelectItem], added: &[(String, Path)]) {
    for item in items {
        let SelectItem::Wildcard(options) = item else { continue };
        let mut names: Vec<_> = super::excluded(options).map(|name| name.clone().into()).collect();
        names.extend(added.iter().map(|(name, _)| Ident::with_quote('"', name).into()));
        (options.opt_exclude, options.opt_except) = (Some(ExcludeSelectItem::Multiple(names)), None);
    }
}

fn find_factor<'a>(from: &'a mut TableWithJoins, wanted: &TableFactor) -> Option<&'a mut TableFactor> {
    let mut factors = std::iter::once(&mut from.relation).chain(from.joins.iter_mut().map(|join| &mut join.relation));
    factors.find_map(|factor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => find_factor(table_with_joins, wanted),
        other => (other == wanted).then_some(other),
    })
}
