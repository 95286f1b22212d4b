//! Whole queries: `WITH`, set operations, `ORDER BY` and `LIMIT`.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::rc::Rc;

use datafusion::sql::sqlparser::ast::{
    self, Cte, Expr, LimitClause, OrderByExpr, OrderByKind, Query, SetExpr, SetOperator, SetQuantifier, TableAlias,
    Values,
};
use tickwell_model::{Error, Result};

use super::scope::{Compiler, Term, common, values};
use super::{Memo, Run, Slot};
use crate::postgres::PostgresType as T;
use crate::postgres::names::folded;
use crate::postgres::value::{Row, Value, unsupported};

/// Names and types.
type Columns = Vec<(String, Option<T>)>;
type KeptRows = Rc<dyn Fn(&Run) -> Result<Rc<[Row]>>>;
type FreshRows = Box<dyn Fn(&Run) -> Result<Vec<Row>>>;

/// A compiled query. It runs again only when a row that it reads from outside has changed.
#[derive(Clone)]
pub(super) struct Plan {
    pub columns: Columns,
    pub reads: Vec<Slot>,
    pub rows: KeptRows,
}

/// A query without its order and limit.
pub(super) struct Body {
    pub columns: Columns,
    pub rows: FreshRows,
}

impl Plan {
    pub fn new(columns: Columns, reads: &[Slot], rows: impl Fn(&Run) -> Result<Vec<Row>> + 'static) -> Self {
        let memo = Memo::new(reads);
        Self { columns, reads: reads.to_vec(), rows: Rc::new(move |run| memo.get(run, &|| rows(run).map(Rc::from))) }
    }

    pub fn renamed(mut self, alias: Option<&TableAlias>) -> Result<Self> {
        for (position, column) in alias.iter().flat_map(|alias| &alias.columns).enumerate() {
            let too_many = || Error::invalid(format!("there is no column for the name '{}'", column.name));
            self.columns.get_mut(position).ok_or_else(too_many)?.0 = folded(&column.name);
        }
        Ok(self)
    }
}

/// For each key its position in a row, whether it ascends, and whether NULLs come first.
pub(super) struct Order(Vec<(usize, bool, bool)>);

impl Order {
    pub fn new(keys: &[OrderByExpr], positions: impl Iterator<Item = usize>) -> Self {
        let key = |(key, position): (&OrderByExpr, usize)| {
            let ascends = key.options.asc.unwrap_or(true);
            (position, ascends, key.options.nulls_first.unwrap_or(!ascends))
        };
        Self(keys.iter().zip(positions).map(key).collect())
    }

    pub fn compare(&self, one: &[Value], other: &[Value]) -> Ordering {
        let by_key = self.0.iter().map(|&(at, ascends, nulls_first)| {
            let is_reversed = if one[at].is_null() || other[at].is_null() { nulls_first } else { !ascends };
            if is_reversed { other[at].cmp(&one[at]) } else { one[at].cmp(&other[at]) }
        });
        by_key.fold(Ordering::Equal, Ordering::then)
    }
}

impl Compiler {
    pub fn query(&mut self, query: &Query) -> Result<Plan> {
        let visible = self.ctes.len();
        let (Body { columns, rows }, reads) = self.tracked(|compiler| compiler.ordered(query))?;
        self.ctes.truncate(visible);
        Ok(Plan::new(columns, &reads, rows))
    }

    fn ordered(&mut self, query: &Query) -> Result<Body> {
        let (keys, limit, offset) = clauses(query).ok_or_else(|| unsupported(format_args!("a clause of '{query}'")))?;
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            let plan = self.cte(cte, query.with.as_ref().is_some_and(|with| with.recursive))?;
            self.ctes.push((folded(&cte.alias.name), plan.renamed(Some(&cte.alias))?));
        }
        let (Body { columns, rows }, order) = match &*query.body {
            SetExpr::Select(select) => self.select(select, keys)?,
            other => {
                let body = self.body(other)?;
                let names: Vec<_> = body.columns.iter().map(|(name, _)| name.clone()).collect();
                let no_column = |key: &OrderByExpr| Error::invalid(format!("ORDER BY {key} is not one of the columns"));
                let positions =
                    keys.iter().map(|key| output_position(&key.expr, &names)?.ok_or_else(|| no_column(key)));
                (body, Order::new(keys, positions.collect::<Result<Vec<_>>>()?.into_iter()))
            }
        };
        let mut bound =
            |expr: Option<&Expr>| expr.map_or(Ok(Term::constant(None, Value::Null)), |n| self.typed(n, T::INT8));
        let (limit, offset, width) = (bound(limit)?, bound(offset)?, columns.len());
        let rows = move |run: &Run| {
            let count = |term: &Term, absent| match term.value(run)? {
                Value::Int(count) => {
                    count.try_into().map_err(|_| Error::invalid("LIMIT and OFFSET cannot be negative"))
                }
                _ => Ok(absent),
            };
            let mut rows = rows(run)?;
            rows.sort_by(|one, other| order.compare(one, other));
            let wanted = rows.into_iter().skip(count(&offset, 0)?).take(count(&limit, usize::MAX)?);
            Ok(wanted.map(|row| if row.len() > width { row[..width].into() } else { row }).collect())
        };
        Ok(Body { columns, rows: Box::new(rows) })
    }

    fn body(&mut self, body: &SetExpr) -> Result<Body> {
        match body {
            SetExpr::Select(select) => Ok(self.select(select, &[])?.0),
            SetExpr::Query(query) => {
                let Plan { columns, rows, .. } = self.query(query)?;
                Ok(Body {
                    columns,
                    rows: Box::new(move |run| rows(run)?.iter().map(|row| run.keep(Rc::clone(row))).collect()),
                })
            }
            SetExpr::Values(rows) => self.values(rows),
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let (op, keeps_all) = (*op, keeps_all(*op, *set_quantifier)?);
                let (left, right) = (self.body(left)?, self.body(right)?);
                let columns = common_columns(&left.columns, &right.columns)?;
                let (left, right) = (converted(left, &columns), converted(right, &columns));
                let rows = move |run: &Run| {
                    let (mut rows, others) = (left(run)?, right(run)?);
                    if op == SetOperator::Union {
                        rows.extend(others);
                    } else {
                        let others: HashSet<_> = others.into_iter().collect();
                        rows.retain(|row| others.contains(row) == (op == SetOperator::Intersect));
                    }
                    Ok(if keeps_all { rows } else { distinct(rows) })
                };
                Ok(Body { columns, rows: Box::new(rows) })
            }
            other => Err(unsupported(other)),
        }
    }

    fn values(&mut self, written: &Values) -> Result<Body> {
        let width = written.rows.first().map_or(0, |row| row.content.len());
        if written.rows.iter().any(|row| row.content.len() != width) {
            return Err(Error::invalid("the rows of VALUES differ in length"));
        }
        let (mut columns, mut rows) = (Vec::new(), vec![Vec::new(); written.rows.len()]);
        for position in 0..width {
            let terms = self.expressions(written.rows.iter().map(|row| &row.content[position]))?;
            let (kind, terms) = self.unify(terms)?;
            columns.push((format!("column{}", position + 1), Some(kind)));
            rows.iter_mut().zip(terms).for_each(|(row, term)| row.push(term));
        }
        Ok(Body {
            columns,
            rows: Box::new(move |run| rows.iter().map(|row| run.keep(values(row, run)?.into())).collect()),
        })
    }

    fn cte(&mut self, cte: &Cte, may_recurse: bool) -> Result<Plan> {
        match (&*cte.query.body, clauses(&cte.query)) {
            (SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right }, Some(([], None, None)))
                if may_recurse && cte.query.with.is_none() =>
            {
                let keeps_all = keeps_all(SetOperator::Union, *set_quantifier)?;
                let (body, reads) = self.tracked(|compiler| compiler.recursion(&cte.alias, left, right, keeps_all))?;
                Ok(Plan::new(body.columns, &reads, body.rows))
            }
            _ => self.query(&cte.query),
        }
    }

    /// A slot holds the rows of the last round, each as an array.
    fn recursion(&mut self, alias: &TableAlias, first: &SetExpr, next: &SetExpr, keeps_all: bool) -> Result<Body> {
        let (slot, first) = (self.slot(), self.body(first)?);
        let last_round = move |run: &Run| Ok(run.save(&[slot])[0].iter().map(|row| row.items().into()).collect());
        self.ctes
            .push((folded(&alias.name), Plan::new(first.columns.clone(), &[slot], last_round).renamed(Some(alias))?));
        let (next, reads) = self.tracked(|compiler| compiler.body(next))?;
        self.ctes.pop();
        let columns = common_columns(&first.columns, &next.columns)?;
        let (first, next) = (converted(first, &columns), converted(next, &columns));
        let rounds = if reads.contains(&slot) { usize::MAX } else { 2 };
        let rows = move |run: &Run| {
            let (mut all, mut seen) = (Vec::new(), HashSet::new());
            for round in 0..rounds {
                let mut new = if round == 0 { first(run)? } else { next(run)? };
                new.retain(|row| keeps_all || seen.insert(Rc::clone(row)));
                if new.is_empty() && round > 0 {
                    break;
                }
                run.set(slot, new.iter().cloned().map(Value::Array).collect())?;
                all.extend(new);
            }
            Ok(all)
        };
        Ok(Body { columns, rows: Box::new(rows) })
    }
}

/// The sort keys, the limit and the offset, unless there is a clause that we do not know.
fn clauses(query: &Query) -> Option<(&[OrderByExpr], Option<&Expr>, Option<&Expr>)> {
    let keys = match query.order_by.as_ref().map(|order| &order.kind) {
        None => &[][..],
        Some(OrderByKind::Expressions(keys)) => keys,
        Some(OrderByKind::All(_)) => return None,
    };
    let is_plain = query.fetch.is_none() && query.for_clause.is_none() && query.pipe_operators.is_empty();
    match &query.limit_clause {
        None if is_plain => Some((keys, None, None)),
        Some(LimitClause::LimitOffset { limit, offset, limit_by }) if is_plain && limit_by.is_empty() => {
            Some((keys, limit.as_ref(), offset.as_ref().map(|offset| &offset.value)))
        }
        _ => None,
    }
}

/// Whether repeated rows stay.
fn keeps_all(op: SetOperator, quantifier: SetQuantifier) -> Result<bool> {
    match quantifier {
        SetQuantifier::None | SetQuantifier::Distinct => Ok(false),
        SetQuantifier::All if op == SetOperator::Union => Ok(true),
        _ => Err(unsupported(format_args!("{op} {quantifier}"))),
    }
}

fn common_columns(left: &Columns, right: &Columns) -> Result<Columns> {
    if left.len() != right.len() {
        return Err(Error::invalid("the two sides of UNION, EXCEPT or INTERSECT have different numbers of columns"));
    }
    left.iter()
        .zip(right)
        .map(|((name, one), (_, other))| Ok((name.clone(), common([*one, *other].into_iter())?)))
        .collect()
}

/// Gives the literals of one side of a set operation the types of the other.
fn converted(body: Body, to: &Columns) -> FreshRows {
    let casts: Vec<_> = body.columns.iter().zip(to).map(|((_, from), (_, to))| to.filter(|_| from.is_none())).collect();
    Box::new(move |run| {
        let cast = |(value, to): (&Value, &Option<T>)| {
            to.map_or_else(|| Ok(value.clone()), |to| run.catalog.cast(value, None, to))
        };
        (body.rows)(run)?.iter().map(|row| row.iter().zip(&casts).map(cast).collect()).collect()
    })
}

/// The result column that a key of `ORDER BY` or `GROUP BY` names or numbers.
pub(super) fn output_position(key: &Expr, names: &[String]) -> Result<Option<usize>> {
    match key {
        Expr::Identifier(name) => Ok(names.iter().position(|known| *known == folded(name))),
        Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) => {
            let number = digits.parse().ok().filter(|number| (1..=names.len()).contains(number));
            number
                .map(|number: usize| Some(number - 1))
                .ok_or_else(|| Error::invalid(format!("there is no column {digits}")))
        }
        _ => Ok(None),
    }
}

pub(super) fn distinct(mut rows: Vec<Row>) -> Vec<Row> {
    let mut seen = HashSet::new();
    rows.retain(|row| seen.insert(Rc::clone(row)));
    rows
}
