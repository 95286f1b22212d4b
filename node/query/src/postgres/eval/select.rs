//! One `SELECT`: its joined rows are grouped, then numbered, then projected.

use std::collections::HashMap;

use datafusion::sql::sqlparser::ast::{
    Distinct, Expr, GroupByExpr, OrderByExpr, Select, SelectItem, SelectItemQualifiedWildcardKind,
    WildcardAdditionalOptions,
};
use tickwell_model::{Error, Result};

use super::from::{Step, join};
use super::query::{Body, Order, distinct, output_position};
use super::scope::{Compiler, Scope, Term, values};
use super::{Run, Slot};
use crate::postgres::PostgresType as T;
use crate::postgres::names::{folded, label, qualified};
use crate::postgres::value::{Row, Value, unsupported};

/// As in PostgreSQL.
const MAX_COLUMNS: usize = 1664;

/// Of a group's values and the separator. There is at least one value.
pub(super) type Fold = fn(&[Value], &Value) -> Result<Value>;
/// The rows that a `SELECT`'s slots are at.
type Position = Vec<Row>;

pub(super) struct Aggregate {
    pub input: Term,
    pub separator: Term,
    pub filter: Term,
    pub keys: Vec<Term>,
    pub order: Order,
    pub distinct: bool,
    pub keeps_nulls: bool,
    pub of_nothing: Value,
    pub fold: Fold,
}

/// `row_number() OVER (...)`.
pub(super) struct Numbering {
    pub partition: Vec<Term>,
    pub keys: Vec<Term>,
    pub order: Order,
}

/// The calls whose values do not come from one row. Expressions read the values of each kind from a slot.
#[derive(Default)]
pub(super) struct Deferred {
    slots: [Slot; 3],
    aggregates: Vec<Aggregate>,
    numberings: Vec<Numbering>,
    /// Arrays, which give an item to each of several rows.
    expansions: Vec<Term>,
}

const AGGREGATES: usize = 0;
const NUMBERINGS: usize = 1;
const EXPANSIONS: usize = 2;

impl Deferred {
    pub fn aggregate(&mut self, call: Aggregate, kind: T) -> Result<Term> {
        self.check(AGGREGATES, &mut [&call.input, &call.separator, &call.filter].into_iter().chain(&call.keys))?;
        self.aggregates.push(call);
        Ok(Term::column(Some(kind), self.slots[AGGREGATES], self.aggregates.len() - 1))
    }

    pub fn number(&mut self, call: Numbering) -> Result<Term> {
        self.check(NUMBERINGS, &mut call.partition.iter().chain(&call.keys))?;
        self.numberings.push(call);
        Ok(Term::column(Some(T::INT8), self.slots[NUMBERINGS], self.numberings.len() - 1))
    }

    pub fn expand(&mut self, array: Term) -> Result<Term> {
        self.check(EXPANSIONS, &mut [&array].into_iter())?;
        let item = Term::column(array.kind.and_then(T::item), self.slots[EXPANSIONS], self.expansions.len());
        self.expansions.push(array);
        Ok(item)
    }

    /// What is computed at one stage cannot read that stage's values, or a later one's.
    fn check(&self, stage: usize, inputs: &mut dyn Iterator<Item = &Term>) -> Result<()> {
        match inputs.flat_map(|input| &input.reads).any(|slot| self.slots[stage..].contains(slot)) {
            true => Err(misplaced()),
            false => Ok(()),
        }
    }
}

fn misplaced() -> Error {
    Error::invalid("an aggregate, a window or a function that gives rows stands where it cannot be computed")
}

struct Selection {
    steps: Vec<Step>,
    /// Those of the aggregates and the numberings, then those of the steps.
    slots: Vec<Slot>,
    groups: Option<Vec<Term>>,
    having: Term,
    deferred: Deferred,
    outputs: Vec<Term>,
}

impl Compiler {
    /// After the columns, its rows hold the sort keys that are not among them.
    pub fn select(&mut self, select: &Select, order: &[OrderByExpr]) -> Result<(Body, Order)> {
        let (keys, is_distinct) = check_clauses(select)?;
        let deferred = Deferred { slots: [self.slot(), self.slot(), self.slot()], ..Deferred::default() };
        self.scopes.push(Scope { columns: Vec::new(), deferred });
        let steps = self.from(&select.from, select.selection.as_ref())?;
        let early = &self.scope()?.deferred;
        if early.aggregates.len() + early.numberings.len() + early.expansions.len() > 0 {
            return Err(misplaced());
        }
        let (names, mut outputs): (Vec<_>, Vec<_>) = self.items(&select.projection)?.into_iter().unzip();
        let columns = names.iter().cloned().zip(outputs.iter().map(|output| output.kind)).collect();
        let mut groups = Vec::new();
        for key in keys {
            // A name means one of the tables' columns before one of the result's.
            let is_input = matches!(key, Expr::Identifier(name) if self.column(None, &folded(name)).is_ok());
            let output = if is_input { None } else { output_position(key, &names)? };
            groups.push(output.map_or_else(|| self.expression(key), |position| Ok(outputs[position].clone()))?);
        }
        let having =
            select.having.as_ref().map_or(Ok(Term::constant(T::BOOL, true)), |test| self.typed(test, T::BOOL))?;
        let mut positions = Vec::new();
        for key in order {
            positions.push(output_position(&key.expr, &names)?.unwrap_or(outputs.len()));
            if positions.last() == Some(&outputs.len()) {
                outputs.push(self.expression(&key.expr)?);
            }
        }
        let deferred = self.scopes.pop().map(|scope| scope.deferred).unwrap_or_default();
        deferred.check(AGGREGATES, &mut groups.iter())?;
        deferred.check(NUMBERINGS, &mut [&having].into_iter())?;
        let is_grouped = !groups.is_empty() || !deferred.aggregates.is_empty() || select.having.is_some();
        let slots = deferred.slots[..EXPANSIONS].iter().copied().chain(steps.iter().map(|step| step.slot)).collect();
        let selection = Selection { steps, slots, groups: is_grouped.then_some(groups), having, deferred, outputs };
        let rows = move |run: &Run| selection.rows(run).map(|rows| if is_distinct { distinct(rows) } else { rows });
        Ok((Body { columns, rows: Box::new(rows) }, Order::new(order, positions.into_iter())))
    }

    fn items(&mut self, items: &[SelectItem]) -> Result<Vec<(String, Term)>> {
        let is_plain = |options: &WildcardAdditionalOptions| options.to_string().is_empty();
        let mut outputs = Vec::new();
        for item in items {
            match item {
                SelectItem::UnnamedExpr(expr) => outputs.push((label(expr), self.expression(expr)?)),
                SelectItem::ExprWithAlias { expr, alias } => outputs.push((folded(alias), self.expression(expr)?)),
                SelectItem::Wildcard(options) if is_plain(options) => outputs.extend(self.all_columns(None)?),
                SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), options)
                    if is_plain(options) =>
                {
                    outputs.extend(self.all_columns(Some(qualified(table).1))?);
                }
                other => return Err(unsupported(other)),
            }
            if outputs.len() > MAX_COLUMNS {
                return Err(unsupported(format_args!("a result of more than {MAX_COLUMNS} columns")));
            }
        }
        Ok(outputs)
    }

    fn all_columns(&mut self, table: Option<String>) -> Result<Vec<(String, Term)>> {
        let columns = self.scope()?.columns.iter();
        let columns = columns.filter(|column| table.as_ref().map_or(!column.is_merged, |table| column.table == *table));
        let columns: Vec<_> = columns.map(|column| (column.name.clone(), column.term.clone())).collect();
        if columns.is_empty() { Err(Error::invalid("there is no table for * to stand for")) } else { Ok(columns) }
    }
}

/// Gives the keys of `GROUP BY`, and whether there is a `DISTINCT`.
fn check_clauses(select: &Select) -> Result<(&[Expr], bool)> {
    let is_foreign = select.top.is_some()
        || select.into.is_some()
        || select.exclude.is_some()
        || select.prewhere.is_some()
        || select.qualify.is_some()
        || select.projection.is_empty()
        || matches!(select.distinct, Some(Distinct::On(_)))
        || select.lateral_views.len() + select.connect_by.len() + select.sort_by.len() > 0;
    match &select.group_by {
        GroupByExpr::Expressions(keys, modifiers) if modifiers.is_empty() && !is_foreign => {
            Ok((keys, select.distinct == Some(Distinct::Distinct)))
        }
        _ => Err(unsupported(format_args!("a clause of '{:.150}'", select.to_string()))),
    }
}

impl Selection {
    fn rows(&self, run: &Run) -> Result<Vec<Row>> {
        run.set(self.slots[NUMBERINGS], Row::default())?;
        let mut positions = Vec::new();
        join(&self.steps, run, &mut || {
            run.charge(self.slots.len() * size_of::<Row>()).map(|()| positions.push(run.save(&self.slots)))
        })?;
        if let Some(keys) = &self.groups {
            positions = self.grouped(keys, &positions, run)?;
        }
        for numbering in &self.deferred.numberings {
            self.number(numbering, &mut positions, run)?;
        }
        let mut rows = Vec::new();
        for position in &positions {
            run.restore(&self.slots, position)?;
            let arrays = values(&self.deferred.expansions, run)?;
            for at in 0..arrays.iter().map(|array| array.items().len()).max().unwrap_or(1) {
                let items = arrays.iter().map(|array| array.items().get(at).cloned().into());
                run.set(self.deferred.slots[EXPANSIONS], items.collect())?;
                rows.push(run.keep(values(&self.outputs, run)?.into())?);
            }
        }
        Ok(rows)
    }

    /// The values of `terms` at a position.
    fn at(&self, position: &Position, terms: &[Term], run: &Run) -> Result<Row> {
        run.restore(&self.slots, position)?;
        run.keep(values(terms, run)?.into())
    }

    /// The first position of each group, with its aggregates.
    fn grouped(&self, keys: &[Term], positions: &[Position], run: &Run) -> Result<Vec<Position>> {
        let (mut groups, mut numbers) = (vec![Vec::new(); usize::from(keys.is_empty())], HashMap::new());
        for position in positions {
            let next = numbers.len();
            let number = *numbers.entry(self.at(position, keys, run)?).or_insert(next);
            groups.resize_with(numbers.len(), Vec::new);
            groups[number].push(position);
        }
        let mut kept = Vec::new();
        for group in groups {
            let mut first =
                group.first().map_or_else(|| vec![Row::default(); self.slots.len()], |first| first.to_vec());
            let results = self.deferred.aggregates.iter().map(|aggregate| self.folded(aggregate, &group, run));
            first[AGGREGATES] = run.keep(results.collect::<Result<_>>()?)?;
            run.restore(&self.slots, &first)?;
            if self.having.holds(run)? {
                self.check_agreement(&group, run)?;
                kept.push(first);
            }
        }
        Ok(kept)
    }

    /// A group's first row stands for all, so they must give the same result.
    fn check_agreement(&self, group: &[&Position], run: &Run) -> Result<()> {
        let terms: Vec<_> = self.outputs.iter().chain(&self.deferred.expansions).cloned().collect();
        let wanted = values(&terms, run)?;
        for position in group.iter().skip(1) {
            run.restore(&self.slots[EXPANSIONS..], &position[EXPANSIONS..])?;
            if values(&terms, run)? != wanted {
                return Err(Error::invalid("a column that differs within a group must be in GROUP BY or an aggregate"));
            }
        }
        Ok(())
    }

    fn folded(&self, aggregate: &Aggregate, group: &[&Position], run: &Run) -> Result<Value> {
        let terms: Vec<_> = aggregate.keys.iter().chain([&aggregate.input]).cloned().collect();
        let mut rows = Vec::new();
        for position in group {
            run.restore(&self.slots, position)?;
            if aggregate.filter.holds(run)? {
                rows.push(self.at(position, &terms, run)?);
            }
        }
        rows = if aggregate.distinct { distinct(rows) } else { rows };
        rows.sort_by(|one, other| aggregate.order.compare(one, other));
        let inputs = rows.iter().map(|row| row[aggregate.keys.len()].clone());
        let inputs: Vec<_> = inputs.filter(|input| aggregate.keeps_nulls || !input.is_null()).collect();
        if inputs.is_empty() {
            return Ok(aggregate.of_nothing.clone());
        }
        (aggregate.fold)(&inputs, &aggregate.separator.value(run)?)
    }

    /// Appends to each position's numberings.
    fn number(&self, numbering: &Numbering, positions: &mut [Position], run: &Run) -> Result<()> {
        let keyed = positions.iter_mut().map(|position| Ok((self.at(position, &numbering.keys, run)?, position)));
        let mut keyed = keyed.collect::<Result<Vec<_>>>()?;
        keyed.sort_by(|(one, _), (other, _)| numbering.order.compare(one, other));
        let mut counts = HashMap::new();
        for (_, position) in keyed {
            let count = counts.entry(self.at(position, &numbering.partition, run)?).or_insert(0i64);
            *count += 1;
            let earlier = position[NUMBERINGS].iter().cloned();
            position[NUMBERINGS] = run.keep(earlier.chain([Value::Int(*count)]).collect())?;
        }
        Ok(())
    }
}
