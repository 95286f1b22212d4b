//! Turns `USING` and `NATURAL` into `ON`, and gives the shared columns their values.
//!
//! DataFusion takes a shared column from one side whatever the kind of join, so it is NULL in the other side's unmatched
//! rows. Under `*` it takes the side whose name comes first in the alphabet.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, ExcludeSelectItem, Expr, FunctionArg, FunctionArguments, Ident, JoinConstraint, JoinOperator,
    ObjectName, ReplaceSelectElement, ReplaceSelectItem, SelectItem, SelectItemQualifiedWildcardKind, SetExpr,
    TableAlias, TableFactor, TableWithJoins, WildcardAdditionalOptions,
};
use tickwell_model::names::same_ignoring_case;
use tickwell_model::{Error, Result, names};

use super::scope::Relation;
use super::{excluded, last_part};
use crate::syntax::{self, asof_kind};

/// Whether any of these joins shares columns. Every relation then needs a name.
pub(super) fn shares_columns(from: &mut TableWithJoins) -> bool {
    let nested = |factor: &mut TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => shares_columns(table_with_joins),
        _ => false,
    };
    nested(&mut from.relation)
        || from.joins.iter_mut().any(|join| {
            matches!(constraint(&mut join.join_operator), Some(JoinConstraint::Using(_) | JoinConstraint::Natural))
                || nested(&mut join.relation)
        })
}

/// Names the relation at `position` unless it has a name. Joins under one alias become a subquery with the shared columns.
pub(super) fn give_name(factor: &mut TableFactor, position: usize) -> Result<()> {
    use TableFactor as F;
    match factor {
        F::Derived { alias, .. } | F::UNNEST { alias, .. } | F::Table { alias, args: Some(_), .. } => {
            let name = Ident::new(format!("unnamed_{position}"));
            alias.get_or_insert(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
        }
        F::NestedJoin { table_with_joins, alias: alias @ Some(_) } => {
            let mut subquery = syntax::parse_query("SELECT *")?;
            if let SetExpr::Select(select) = subquery.body.as_mut() {
                select.from = vec![table_with_joins.as_ref().clone()];
            }
            *factor = F::Derived { lateral: false, subquery, alias: alias.take(), sample: None };
        }
        _ => {}
    }
    Ok(())
}

fn constraint(join: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator as J;
    match join {
        J::Join(on) | J::Inner(on) | J::Left(on) | J::LeftOuter(on) | J::Right(on) | J::RightOuter(on) => Some(on),
        J::FullOuter(on) | J::LeftSemi(on) | J::RightSemi(on) | J::LeftAnti(on) | J::RightAnti(on) => Some(on),
        J::AsOf { constraint, .. } => Some(constraint),
        _ => None,
    }
}

/// The join's sides are `relations[first..middle]` and `relations[middle..]`.
pub(super) fn resolve(
    join: &mut JoinOperator,
    relations: &mut Vec<Relation>,
    first: usize,
    middle: usize,
) -> Result<()> {
    use JoinOperator as J;
    match join {
        J::Semi(on) => *join = J::LeftSemi(on.clone()),
        J::Anti(on) => *join = J::LeftAnti(on.clone()),
        _ => {}
    }
    let (left, right) = relations[first..].split_at_mut(middle - first);
    let is_asof = matches!(join, J::AsOf { .. });
    let keys = match constraint(join) {
        Some(JoinConstraint::None) if !is_asof => {
            return Err(Error::invalid("a JOIN needs ON or USING; for every pair of rows, write CROSS JOIN"));
        }
        Some(JoinConstraint::Using(keys)) => keys.iter_mut().map(key_name).collect::<Result<_>>()?,
        Some(JoinConstraint::Natural) if !is_asof => {
            let on_right = |name: &&str| visible(right).any(|(_, other)| same_ignoring_case(name, other));
            visible(left).map(|(_, name)| name).filter(on_right).map(str::to_owned).collect()
        }
        _ => Vec::new(),
    };
    let mut conditions = Vec::new();
    for (position, key) in keys.iter().enumerate() {
        // In DuckDB's spelling of an as-of join, the last key is the time.
        let is_time = position + 1 == keys.len()
            && matches!(join, J::AsOf { match_condition, .. } if asof_kind(match_condition).is_some());
        let (left, right) = share(key, join, left, right)?;
        conditions.push(binary(left, if is_time { BinaryOperator::GtEq } else { BinaryOperator::Eq }, right));
    }
    let on = conditions.into_iter().reduce(|all, next| binary(all, BinaryOperator::And, next));
    if let Some((constraint, on)) = constraint(join).zip(on) {
        *constraint = JoinConstraint::On(on);
    }
    match join {
        J::LeftSemi(_) | J::LeftAnti(_) => relations.truncate(middle),
        J::RightSemi(_) | J::RightAnti(_) => drop(relations.drain(first..middle)),
        _ => {}
    }
    Ok(())
}

fn key_name(key: &mut ObjectName) -> Result<String> {
    let unqualified = key.0.len() == 1;
    let name = last_part(key).filter(|_| unqualified).map(|name| name.value.clone());
    name.ok_or_else(|| Error::invalid(format!("USING takes column names without a table, not {key}")))
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}

/// Each column that a bare name can mean, with its relation's position.
pub(super) fn visible(relations: &[Relation]) -> impl Iterator<Item = (usize, &str)> + Clone {
    relations.iter().enumerate().flat_map(|(position, relation)| {
        let shown = relation.columns.iter().filter(|name| !relation.hidden.contains(name));
        shown.map(move |name| (position, name.as_str()))
    })
}

/// Makes the left side's column stand for both, and returns each side's value before the join.
fn share(key: &str, join: &JoinOperator, left: &mut [Relation], right: &mut [Relation]) -> Result<(Expr, Expr)> {
    use JoinOperator as J;
    let ((left, name), (right, right_name)) = (find(key, left, "left")?, find(key, right, "right")?);
    let values = (left.value(&name), right.value(&right_name));
    let shared = match join {
        J::LeftSemi(_) | J::LeftAnti(_) | J::RightSemi(_) | J::RightAnti(_) => return Ok(values),
        J::Right(_) | J::RightOuter(_) => values.1.clone(),
        J::FullOuter(_) => coalesce(values.0.clone(), values.1.clone())?,
        _ => values.0.clone(),
    };
    left.shared.insert(name, shared);
    right.hidden.push(right_name);
    Ok(values)
}

fn find<'a>(key: &str, side: &'a mut [Relation], which: &str) -> Result<(&'a mut Relation, String)> {
    let known = visible(side).map(|(_, name)| name);
    let exact = known.clone().any(|name| name == key);
    let matches = |(_, name): &(usize, &str)| if exact { *name == key } else { same_ignoring_case(name, key) };
    let found: Vec<_> = visible(side).filter(matches).map(|(position, name)| (position, name.to_owned())).collect();
    let hint = names::suggestion(key, known);
    match <[_; 1]>::try_from(found) {
        Ok([(position, name)]) => Ok((&mut side[position], name)),
        Err(none) if none.is_empty() => {
            Err(Error::invalid(format!("the {which} side of the join has no column '{key}'{hint}")))
        }
        Err(_) => Err(Error::invalid(format!("the {which} side of the join has several columns '{key}'; use ON"))),
    }
}

/// A chain of joins adds arguments rather than depth.
fn coalesce(left: Expr, right: Expr) -> Result<Expr> {
    let (mut call, added) = match left {
        Expr::Function(_) => (left, vec![right]),
        _ => (syntax::parse_expression("coalesce()")?, vec![left, right]),
    };
    if let Expr::Function(function) = &mut call
        && let FunctionArguments::List(list) = &mut function.args
    {
        list.args.extend(added.into_iter().map(|value| FunctionArg::Unnamed(value.into())));
    }
    Ok(call)
}

/// Replaces each `*` with a `table.*` for every relation, in which a shared column appears once.
pub(super) fn expand_wildcards(items: &mut Vec<SelectItem>, relations: &[Relation]) -> Result<()> {
    if relations.iter().all(|relation| relation.hidden.is_empty()) {
        return Ok(());
    }
    for item in std::mem::take(items) {
        let SelectItem::Wildcard(mut options) = item else {
            items.push(item);
            continue;
        };
        let dropped: Vec<_> = excluded(&mut options).map(|name| name.value.clone()).collect();
        let is_known = |name: &&String| visible(relations).any(|(_, known)| same_ignoring_case(known, name));
        if let Some(unknown) = dropped.iter().find(|name| !is_known(name)) {
            return Err(Error::invalid(format!("there is no column '{unknown}' to leave out")));
        }
        items.extend(relations.iter().map(|relation| wildcard_of(relation, &options, &dropped)));
    }
    Ok(())
}

fn wildcard_of(relation: &Relation, written: &WildcardAdditionalOptions, dropped: &[String]) -> SelectItem {
    let (left_out, kept): (Vec<_>, Vec<_>) = relation.columns.iter().partition(|name| {
        relation.hidden.contains(name) || dropped.iter().any(|dropped| same_ignoring_case(dropped, name))
    });
    let replacement = |name: &String| {
        let mut replaced = written.opt_replace.iter().flat_map(|replace| &replace.items);
        let expr = match replaced.find(|item| same_ignoring_case(&item.column_name.value, name)) {
            Some(item) => &item.expr,
            None => relation.shared.get(name).filter(|value| **value != relation.column(name))?,
        };
        let column_name = Ident::with_quote('"', name);
        Some(Box::new(ReplaceSelectElement { expr: expr.clone(), column_name, as_keyword: true }))
    };
    let items: Vec<_> = kept.into_iter().filter_map(replacement).collect();
    let left_out: Vec<_> = left_out.into_iter().map(|name| Ident::with_quote('"', name).into()).collect();
    let options = WildcardAdditionalOptions {
        opt_exclude: (!left_out.is_empty()).then_some(ExcludeSelectItem::Multiple(left_out)),
        opt_replace: (!items.is_empty()).then_some(ReplaceSelectItem { items }),
        opt_except: None,
        ..written.clone()
    };
    SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(relation.path().into()), options)
}
