//! Binds the clauses of a query.

use tickwell_model::names::same_ignoring_case;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::{self, GroupingKind, HINTS, Order, Select};
use tickwell_script_value::{Error, Result, Text, Value, bail, ensure, invalid};

use super::interval::Interval;
use super::output::HIDDEN;
use super::roll::Roll;
use crate::bind::{Binder, Sorting, call_of, mention};
use crate::naming::{Taken, aliases, derived, name_of, unaliased};
use crate::term::Term;

#[derive(Clone)]
pub struct Item {
    pub term: Term,
    /// One for each column that it gives. An empty name drops its column.
    pub names: Vec<Text>,
    pub aliased: bool,
}

pub struct Key {
    pub term: Term,
    pub name: Text,
    pub interval: Option<Interval>,
}

/// Sorts by a column of the result, which may be a hidden one.
pub struct Ordering {
    pub column: Text,
    pub ascending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Copy)]
pub struct Limit {
    pub offset: usize,
    pub count: usize,
    /// The last rows of each group.
    pub from_end: bool,
}

pub struct Plan {
    pub kind: GroupingKind,
    /// Those that only `order by` needs come last, and are hidden.
    pub items: Vec<Item>,
    /// Those of `cgroup by` come last.
    pub keys: Vec<Key>,
    pub cumulative_keys: usize,
    pub csort: Vec<Sorting>,
    pub having: Vec<Term>,
    pub order: Vec<Ordering>,
    pub limit: Option<Limit>,
    pub roll: Option<Roll>,
    pub distinct: bool,
    /// Whether the result is a scalar, a vector or a matrix.
    pub bare: bool,
    pub sort_groups: bool,
    pub keep_order: bool,
    /// Whether `pivot by` keeps every row of a cell, as `asis` asks.
    pub keep_duplicates: bool,
}

impl Limit {
    pub fn end(self) -> usize {
        self.offset.saturating_add(self.count)
    }

    fn bind(limit: &sql::Limit, per_group: bool, binder: &mut Binder) -> Result<Self> {
        let mut number = |expr: &Expr| {
            let value = binder.fixed(Some(expr), "limit")?;
            value.as_int().ok_or_else(|| invalid!("limit takes integers, not {}", value.type_name()))
        };
        let (offset, count) = match limit {
            sql::Limit::Top(start, end) => {
                let offset = start.unwrap_or(0);
                ensure!(offset <= *end, "the range of top starts after it ends");
                return Ok(Self { offset, count: end - offset, from_end: false });
            }
            sql::Limit::Rows { offset, count } => (offset.as_ref().map_or(Ok(0), &mut number)?, number(count)?),
        };
        ensure!(offset >= 0 && (count >= 0 || per_group), "limit can be negative only with context by");
        Ok(Self { offset: offset as usize, count: count.unsigned_abs() as usize, from_end: count < 0 })
    }
}

/// Puts the columns of `a1...a5` and of `_$$names` in their place, each with its alias.
fn spread(exprs: &[Expr]) -> Result<Vec<Expr>> {
    let mut spread = Vec::new();
    for expr in exprs {
        match (unaliased(expr), aliases(expr)?) {
            (Expr::Columns(columns), None) => spread.extend_from_slice(columns),
            (Expr::Columns(columns), Some(names)) => {
                ensure!(names.len() == columns.len(), "{} names for {} columns", names.len(), columns.len());
                let named = |(column, name): (&Expr, Text)| {
                    Expr::Alias(Box::new(column.clone()), Box::new(Expr::Constant(name.into())))
                };
                spread.extend(columns.iter().zip(names).map(named));
            }
            _ => spread.push(expr.clone()),
        }
    }
    Ok(spread)
}

impl Item {
    pub fn bind_all(exprs: &[Expr], binder: &mut Binder) -> Result<Vec<Self>> {
        Self::bind_with_keys(&spread(exprs)?, &[], binder)
    }

    /// An item that is a key's alias stands for that key, even if a column has the name too.
    fn bind_with_keys(exprs: &[Expr], keys: &[Key], binder: &mut Binder) -> Result<Vec<Self>> {
        let (schema, mut taken, mut items) = (binder.schema, Taken::default(), Vec::new());
        for name in exprs.iter().map(aliases).collect::<Result<Vec<_>>>()?.iter().flatten().flatten() {
            ensure!(name.is_empty() || taken.claim(name), "duplicated column name '{name}'");
        }
        for expr in exprs {
            let all = match expr {
                Expr::Star => Some(schema.visible.clone()),
                Expr::Member(table, column) if &**column == "*" => {
                    let member = table.as_name().and_then(|name| schema.member(name));
                    Some(member.ok_or_else(|| invalid!("the query has no table '{table}'"))?.visible())
                }
                _ => None,
            };
            if let Some(all) = all {
                ensure!(!all.is_empty(), "* needs a table");
                for (name, id) in all {
                    let owner = if schema.members.len() > 1 { schema.owner(id).name.as_str() } else { "" };
                    items.push(Self {
                        term: Term::Column(id),
                        names: vec![taken.unique(&name, owner)],
                        aliased: false,
                    });
                }
                continue;
            }
            let (value, given) = (unaliased(expr), aliases(expr)?);
            let key = value.as_name().and_then(|name| keys.iter().find(|key| same_ignoring_case(&key.name, name)));
            let term = key.map_or_else(|| binder.bind(value), |key| Ok(key.term.clone()))?;
            let (aliased, table) = (given.is_some(), mention(value).and_then(|(table, _)| table));
            let names = given.unwrap_or_else(|| vec![taken.unique(&derived(value), table.unwrap_or_default())]);
            ensure!(!names.is_empty(), "as needs a name");
            items.push(Self { term, names, aliased });
        }
        Ok(items)
    }
}

impl Key {
    /// `items` lend their aliases to keys that name no column.
    fn bind(expr: &Expr, items: &[Expr], binder: &mut Binder) -> Result<Self> {
        let name = name_of(expr)?;
        let is_alias = |item: &&Expr| {
            matches!(item, Expr::Alias(..)) && name_of(item).is_ok_and(|alias| same_ignoring_case(&alias, &name))
        };
        let unknown = expr.as_name().is_some_and(|name| binder.schema.find(None, name).is_none());
        let value = unaliased(items.iter().find(is_alias).filter(|_| unknown).unwrap_or(expr));
        Ok(match call_of(value, "interval") {
            Some(call) => {
                let interval = Interval::bind(call, binder)?;
                Self { term: interval.key(), name, interval: Some(interval) }
            }
            None => Self { term: binder.bind(value)?, name, interval: None },
        })
    }
}

fn has_hint(select: &Select, name: &str) -> bool {
    HINTS.iter().any(|(known, flag)| *known == name && select.hints & flag != 0)
}

impl Plan {
    pub fn new(select: &Select, binder: &mut Binder) -> Result<Self> {
        if let Some(hint) = ["HINT_EXPLAIN", "HINT_SNAPSHOT", "HINT_LOCAL"].iter().find(|hint| has_hint(select, hint)) {
            return Err(Error::unsupported(format!("{hint} is not supported")));
        }
        let (grouping, mut exprs) = (&select.grouping, spread(&select.items)?);
        let (kind, cumulative) = (grouping.kind, spread(&grouping.cumulative)?);
        let key_exprs = spread(&grouping.keys)?.into_iter().chain(cumulative.iter().cloned());
        let keys = key_exprs.map(|key| Key::bind(&key, &exprs, binder)).collect::<Result<Vec<_>>>()?;
        let intervals = keys.iter().filter(|key| key.interval.is_some()).count();
        let most = usize::from(kind == GroupingKind::Group && cumulative.is_empty());
        ensure!(intervals <= most, "interval works only in group by, only once, and not with cgroup by");
        binder.aliases.extend(keys.iter().map(|key| (key.name.clone(), key.term.clone())));
        let roll = Roll::take(&mut exprs, binder)?;
        ensure!(roll.is_none() || kind == GroupingKind::Context, "roll needs context by");
        let keep_duplicates =
            kind == GroupingKind::Pivot && exprs.iter().any(|item| call_of(unaliased(item), "asis").is_some());
        let items = Item::bind_with_keys(&exprs, if kind == GroupingKind::Group { &keys } else { &[] }, binder)?;
        let single =
            items.iter().filter_map(|item| Some((item.names.first().filter(|_| item.names.len() == 1)?, item)));
        binder.aliases.extend(single.map(|(name, item)| (name.clone(), item.term.clone())));
        let csort = binder.sorting(&grouping.csort)?;
        let has_limit = matches!(select.limit, Some(sql::Limit::Rows { .. }));
        let mut plan = Self {
            kind,
            bare: select.exec && items.iter().flat_map(|item| &item.names).count() == 1,
            items,
            keys,
            cumulative_keys: cumulative.len(),
            keep_order: has_hint(select, "HINT_KEEPORDER") || has_limit && csort.is_empty(),
            csort,
            having: binder.bind_all(&grouping.having)?,
            order: Vec::new(),
            limit: select
                .limit
                .as_ref()
                .map(|limit| Limit::bind(limit, kind == GroupingKind::Context, binder))
                .transpose()?,
            roll,
            distinct: select.distinct,
            sort_groups: has_hint(select, "HINT_SORT") || binder.schema.has_source(),
            keep_duplicates,
        };
        if kind == GroupingKind::Group {
            plan.show_keys();
        }
        for order in &select.order {
            plan.add_order(order, binder)?;
        }
        Ok(plan)
    }

    /// Puts the keys that no item shows before the items. For `exec` of one item they are hidden.
    fn show_keys(&mut self) {
        let mut taken = Taken::default();
        self.items.iter().flat_map(|item| &item.names).for_each(|name| _ = taken.claim(name));
        let missing =
            self.keys.iter().filter(|key| !self.bare && !self.items.iter().any(|item| item.term.same(&key.term)));
        let shown =
            missing.map(|key| Item { term: key.term.clone(), names: vec![taken.unique(&key.name, "")], aliased: true });
        let shown: Vec<_> = shown.collect();
        self.items.splice(0..0, shown);
    }

    fn add_order(&mut self, order: &Order, binder: &mut Binder) -> Result<()> {
        let mut names = self.items.iter().flat_map(|item| &item.names).filter(|name| !name.is_empty());
        let column = match &order.key {
            Expr::Constant(position @ Value::Scalar(_)) => {
                let named = position.as_int().and_then(|position| names.nth(usize::try_from(position - 1).ok()?));
                named.ok_or_else(|| invalid!("order by {}: the query has no such column", order.key))?.clone()
            }
            key if self.kind == GroupingKind::Pivot => derived(key),
            key => match key.as_name().and_then(|key| names.find(|name| same_ignoring_case(name, key))) {
                Some(name) => name.clone(),
                None => self.column_for(key, binder)?,
            },
        };
        let (ascending, nulls_first) = (order.ascending, order.nulls_first.unwrap_or(order.ascending));
        self.order.push(Ordering { column, ascending, nulls_first });
        Ok(())
    }

    /// The name of the column that holds an expression. A hidden one is added if none does.
    fn column_for(&mut self, expr: &Expr, binder: &mut Binder) -> Result<Text> {
        let key = expr.as_name().and_then(|name| self.keys.iter().find(|key| same_ignoring_case(&key.name, name)));
        let term = match key.filter(|_| self.kind == GroupingKind::Group) {
            Some(key) => key.term.clone(),
            None if self.roll.as_ref().is_some_and(|roll| expr.as_name() == Some(&roll.name)) => {
                return Ok(derived(expr));
            }
            None => binder.bind(expr)?,
        };
        if let Some([name]) = self.items.iter().find(|item| item.term.same(&term)).map(|item| &item.names[..]) {
            return Ok(name.clone());
        }
        if self.distinct {
            bail!("with distinct, order by takes only what is selected, and {expr} is not");
        }
        let name = Text::from(format!("{HIDDEN}{}", self.order.len()));
        self.items.push(Item { term, names: vec![name.clone()], aliased: true });
        Ok(name)
    }

    /// The items and the conditions of `having`.
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.items.iter().map(|item| &item.term).chain(&self.having)
    }

    pub fn key_terms(&self) -> Vec<Term> {
        self.keys.iter().map(|key| key.term.clone()).collect()
    }
}
