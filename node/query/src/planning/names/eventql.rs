//! What a `SELECT` means in EventQL alone: `*` is every leaf, and a column outside `GROUP BY` is any of its group's values.

use arrow::datatypes::DataType;
use datafusion::sql::sqlparser::ast::{
    Distinct, Expr, GroupByExpr, Ident, OrderBy, Query, Select, SelectItem, SelectItemQualifiedWildcardKind, SetExpr,
    WildcardAdditionalOptions,
};
use tickwell_model::Result;

use super::members::{dotted, name_of, parts, sort_keys};
use super::{Resolver, labels};
use crate::nested;
use crate::syntax::tree::{self, Next};

impl Resolver<'_> {
    /// Beside a wildcard, DataFusion would take the title `t.a` for a repeat of that column.
    pub(super) fn titles_keep_tables(&self, items: &[SelectItem]) -> bool {
        let is_wildcard = |item: &_| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..));
        self.is_eventql() && !items.iter().any(is_wildcard)
    }

    /// Writes out each `*` that has no options.
    pub(super) fn select_leaves(&self, items: &mut Vec<SelectItem>) {
        for item in std::mem::take(items) {
            let Some(leaves) = self.leaves_of(&item) else {
                items.push(item);
                continue;
            };
            for (qualifiers, path) in leaves {
                let (expr, name) = (name_of([qualifiers.as_slice(), &path].concat()), dotted(&path));
                let is_taken =
                    |item: &_| matches!(item, SelectItem::ExprWithAlias { alias, .. } if alias.value == name);
                let name = if items.iter().any(is_taken) { dotted(parts(&expr)) } else { name };
                items.push(match path.len() == 1 && !matches!(self.repeated(&mut expr.clone()), Ok(Some(_))) {
                    true => SelectItem::UnnamedExpr(expr),
                    false => SelectItem::ExprWithAlias { expr, alias: Ident::new(name) },
                });
            }
        }
    }

    /// The paths that a wildcard stands for, each with its relation's name.
    fn leaves_of(&self, item: &SelectItem) -> Option<Vec<(Vec<Ident>, Vec<Ident>)>> {
        let (only, options) = match item {
            SelectItem::Wildcard(options) => (None, options),
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                (Some(&name.0.last()?.as_ident()?.value), options)
            }
            _ => return None,
        };
        let (scope, mut leaves) = (self.scopes.last()?, Vec::new());
        for relation in scope.relations.iter().filter(|relation| only.is_none_or(|name| *name == relation.name)) {
            let source = scope.sources.iter().find(|source| source.relation.path() == relation.path())?;
            let qualifiers = if relation.name.is_empty() { Vec::new() } else { relation.path() };
            for column in self.schema(source)?.fields() {
                let paths = leaves_below(vec![Ident::new(column.name())], column.data_type());
                leaves.extend(paths.into_iter().map(|path| (qualifiers.clone(), path)));
            }
        }
        (*options == WildcardAdditionalOptions::default() && !leaves.is_empty()).then_some(leaves)
    }

    pub(super) fn aggregate_ungrouped(&self, select: &mut Select, order_by: Option<&mut OrderBy>) -> Result<()> {
        let GroupByExpr::Expressions(keys, _) = &select.group_by else { return Ok(()) };
        let has_sets = |key: &Expr| matches!(key, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_));
        if keys.is_empty() || keys.iter().any(has_sets) {
            return Ok(());
        }
        let mut groups = keys.clone();
        for (item, position) in select.projection.iter().zip(1..) {
            let (expr, alias) = match item {
                SelectItem::ExprWithAlias { expr, alias } => (expr, Some(&alias.value)),
                SelectItem::UnnamedExpr(expr) => (expr, None),
                _ => continue,
            };
            let names_it = |key: &Expr| match key {
                Expr::Identifier(name) => Some(&name.value) == alias && self.reference(parts(key)).is_none(),
                other => other.to_string().parse() == Ok::<usize, _>(position),
            };
            groups.extend(keys.iter().any(names_it).then(|| expr.clone()));
        }
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && let Some(name) = labels::column_name(expr).filter(|_| !self.is_among(expr, &groups))
            {
                *item = SelectItem::ExprWithAlias { alias: Ident::new(name), expr: expr.clone() };
            }
        }
        let mut later = select.having.iter_mut().chain(sort_keys(order_by, &select.projection));
        later.try_for_each(|expr| tree::rewrite(expr, &mut |expr| Ok(self.aggregate(expr, &groups))))?;
        tree::rewrite(&mut select.projection, &mut |expr| Ok(self.aggregate(expr, &groups)))
    }

    /// A name is the same with its table's and without.
    fn is_among(&self, expr: &Expr, groups: &[Expr]) -> bool {
        let meaning = |expr| self.reference(parts(expr)).map(|at| (at.scope, at.source, &parts(expr)[at.column..]));
        let own = meaning(expr);
        groups.iter().any(|group| group == expr || own.is_some() && own == meaning(group))
    }

    fn aggregate(&self, expr: &mut Expr, groups: &[Expr]) -> Next {
        let is_value = match &*expr {
            _ if self.is_among(expr, groups) => return Next::Skip,
            Expr::Function(call) if self.aggregates(call) => return Next::Skip,
            Expr::CompoundFieldAccess { .. } => true,
            other => {
                tree::call_within_record(other).is_some()
                    || self.reference(parts(other)).is_some_and(|found| found.scope + 1 == self.scopes.len())
            }
        };
        if !is_value {
            return Next::Enter;
        }
        *expr = tree::call("first_value", vec![expr.clone()]);
        Next::Skip
    }
}

/// After `DISTINCT` or `UNION` a sort key finds a column only by its title, which for `t.a` is not its name in `columns`.
pub(super) fn order_by_titles(query: &mut Query, columns: &[String]) -> Result<()> {
    let sees_tables = matches!(&*query.body, SetExpr::Select(select) if select.distinct != Some(Distinct::Distinct));
    let Some(select) = first_select(&query.body).filter(|_| !sees_tables) else { return Ok(()) };
    let titles = select.projection.iter().filter_map(|item| match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(alias.value.as_str()),
        SelectItem::UnnamedExpr(expr) => labels::column_name(expr),
        _ => None,
    });
    tree::rewrite(&mut query.order_by, &mut |key| {
        if parts(key).is_empty() {
            return Ok(if matches!(key, Expr::CompoundFieldAccess { .. }) { Next::Skip } else { Next::Enter });
        }
        let written = dotted(parts(key));
        let is_meant = |title: &&str| {
            let is_renamed = columns.contains(&written) && !columns.iter().any(|column| column == title);
            *title == written || is_renamed && title.rsplit_once('.').is_some_and(|(_, name)| name == written)
        };
        if let [title] = titles.clone().filter(is_meant).collect::<Vec<_>>()[..] {
            *key = Expr::Identifier(Ident::with_quote('"', title));
        }
        Ok(Next::Skip)
    })
}

fn first_select(body: &SetExpr) -> Option<&Select> {
    match body {
        SetExpr::Select(select) => Some(select),
        SetExpr::Query(query) => first_select(&query.body),
        SetExpr::SetOperation { left, .. } => first_select(left),
        _ => None,
    }
}

fn leaves_below(path: Vec<Ident>, data_type: &DataType) -> Vec<Vec<Ident>> {
    let DataType::Struct(members) = nested::item_type(data_type) else { return vec![path] };
    let below = |name: &str| path.iter().cloned().chain([Ident::new(name)]).collect();
    members.iter().flat_map(|member| leaves_below(below(member.name()), member.data_type())).collect()
}
