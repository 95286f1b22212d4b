//! Filters as native SQL. Scripts have two truth values and a null below all others, so each NULL is spelt out.
//!
//! Names are quoted and values are parameters, which also lets all queries of one shape share a plan.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use tickwell_model::names::quote;
use tickwell_model::{Column, Key, Level, Rule, coerce};
use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::source::Filter;
use tickwell_script_value::{Category, Result, Scalar, Text, Type, Value, Vector};

use super::opened::Opened;
use super::scheme;
use crate::arrow::{grain, is_read_as_text, script_type, to_arrow};

/// Well within the limits of SQL. What passes them is applied to the rows as they arrive.
const MAX_PARAMETERS: usize = 8192;
const MAX_TERMS: usize = 256;
const MAX_DEPTH: usize = 24;

#[derive(Default)]
pub(super) struct Conditions {
    terms: Vec<String>,
    parameters: Vec<ArrayRef>,
    /// The filters that SQL does not apply.
    pub rest: Vec<Filter>,
}

impl Conditions {
    pub(super) fn of(table: &Opened, filters: &[Filter]) -> Result<Self> {
        let mut conditions = Self::default();
        for filter in filters {
            let kept = conditions.parameters.len();
            match conditions.term(table, filter, false, 0)?.filter(|_| conditions.terms.len() < MAX_TERMS) {
                Some(term) => conditions.terms.push(term),
                None => {
                    conditions.parameters.truncate(kept);
                    conditions.rest.push(filter.clone());
                }
            }
        }
        Ok(conditions)
    }

    /// Empty, or ` WHERE` and the conditions.
    pub(super) fn clause(&self) -> String {
        if self.terms.is_empty() { String::new() } else { format!(" WHERE {}", self.terms.join(" AND ")) }
    }

    pub(super) fn parameters(&self) -> Result<Option<RecordBatch>> {
        let named = self.parameters.iter().enumerate().map(|(at, value)| (format!("${}", at + 1), Arc::clone(value)));
        Ok((!self.parameters.is_empty()).then(|| RecordBatch::try_from_iter(named)).transpose()?)
    }

    fn term(&mut self, table: &Opened, filter: &Filter, negated: bool, depth: usize) -> Result<Option<String>> {
        if depth > MAX_DEPTH {
            return Ok(None);
        }
        let plainer = match filter {
            Filter::Not(inner) => return self.term(table, inner, !negated, depth + 1),
            Filter::And(parts) | Filter::Or(parts) => {
                let all = matches!(filter, Filter::And(_)) != negated;
                return self.joined(table, parts, all, negated, depth);
            }
            Filter::Compare(name, op, constant) => {
                let op = if negated { opposite(*op) } else { *op };
                return Ok(comparable(table.column(name)?).and_then(|column| self.comparison(column, op, constant)));
            }
            Filter::In(name, list) if list.ty().is_temporal() && list.ty() != script_type(table.column(name)?).ty => {
                let equal = |value| Filter::CompareAs(name.clone(), Binary::Eq, value);
                (list.len() <= MAX_TERMS).then(|| Filter::Or(list.scalars().map(equal).collect()))
            }
            Filter::In(name, list) => {
                return Ok(comparable(table.column(name)?).and_then(|column| self.membership(column, list, negated)));
            }
            Filter::CompareAs(name, op, constant) => span(name, script_type(table.column(name)?).ty, *op, constant),
            Filter::Partition(at, key) => {
                let (level, name) = table.domain.level(*at)?;
                partition(table, level, name, key)?
            }
        };
        plainer.map_or(Ok(None), |plainer| self.term(table, &plainer, negated, depth + 1))
    }

    fn joined(
        &mut self,
        table: &Opened,
        parts: &[Filter],
        all: bool,
        negated: bool,
        depth: usize,
    ) -> Result<Option<String>> {
        if parts.is_empty() || parts.len() > MAX_TERMS {
            return Ok(parts.is_empty().then(|| all.to_string()));
        }
        let terms = parts.iter().map(|part| self.term(table, part, negated, depth + 1));
        let terms = terms.collect::<Result<Option<Vec<_>>>>()?;
        Ok(terms.map(|terms| format!("({})", terms.join(if all { " AND " } else { " OR " }))))
    }

    fn comparison(&mut self, column: &Column, op: Binary, constant: &Scalar) -> Option<String> {
        let name = quote(&column.name);
        if constant.is_null() {
            return match op {
                Binary::Eq | Binary::Le => Some(is_null(column)),
                Binary::Ne | Binary::Gt => Some(format!("NOT {}", is_null(column))),
                Binary::Ge | Binary::Lt => Some((op == Binary::Ge).to_string()),
                _ => None,
            };
        }
        // No value of the column's type lies between the constant and its neighbour.
        let (neighbour, exact, below) = neighbour(column, constant)?;
        let op = match op {
            _ if exact => op,
            Binary::Eq | Binary::Ne => return Some((op == Binary::Ne).to_string()),
            Binary::Lt | Binary::Le if below => Binary::Le,
            Binary::Lt | Binary::Le => Binary::Lt,
            _ if below => Binary::Gt,
            _ => Binary::Ge,
        };
        let sign = if op == Binary::Eq { "=" } else { op.symbol() };
        let compared = format!("{name} {sign} {}", self.parameter(column, neighbour)?);
        let keeps_nulls = column.nullable && matches!(op, Binary::Lt | Binary::Le | Binary::Ne);
        Some(if keeps_nulls { format!("({compared} OR {name} IS NULL)") } else { compared })
    }

    fn membership(&mut self, column: &Column, list: &Vector, negated: bool) -> Option<String> {
        if !list.is_flat() || list.len() > MAX_PARAMETERS {
            return None;
        }
        let (name, mut listed) = (quote(&column.name), Vec::new());
        for value in list.scalars().filter(|value| !value.is_null()) {
            if let (value, true, _) = neighbour(column, &value)? {
                listed.push(self.parameter(column, value)?);
            }
        }
        let among = match listed.is_empty() {
            true => negated.to_string(),
            false => format!("{name} {}IN ({})", if negated { "NOT " } else { "" }, listed.join(", ")),
        };
        Some(match (list.has_nulls(), negated) {
            (false, false) => among,
            (true, true) => format!("({among} AND NOT {})", is_null(column)),
            _ => format!("({among} OR {})", is_null(column)),
        })
    }

    fn parameter(&mut self, column: &Column, value: Scalar) -> Option<String> {
        let stored = coerce(&to_arrow(&value.into()).ok()?, &column.data_type).ok()?;
        self.parameters.push(stored.array);
        (stored.truncated == 0 && self.parameters.len() <= MAX_PARAMETERS)
            .then(|| format!("${}", self.parameters.len()))
    }
}

/// The column, if SQL orders its values as scripts do.
pub(super) fn comparable(column: &Column) -> Option<&Column> {
    let declared = script_type(column);
    let is_ordered = !declared.array && !matches!(declared.ty, Type::Complex | Type::Point);
    (is_ordered && !is_read_as_text(column)).then_some(column)
}

/// SQL may have written an empty string, which to scripts is a null.
fn is_null(column: &Column) -> String {
    let name = quote(&column.name);
    match script_type(column).ty {
        Type::Blob => format!("({name} IS NULL OR {name} = X'')"),
        ty if ty.is_text() => format!("({name} IS NULL OR {name} = '')"),
        _ => format!("({name} IS NULL)"),
    }
}

/// The constant in the column's type, whether that equals it, and whether it is less.
fn neighbour(column: &Column, constant: &Scalar) -> Option<(Scalar, bool, bool)> {
    let (ty, given) = (script_type(column).ty, constant.ty());
    let is_number = |ty: Type| ty.is_numeric() && ty != Type::Bool;
    let alike = match (grain(ty), grain(given)) {
        (Some(own), Some(other)) => own.contains(other) || other.contains(own),
        _ if ty.category() == Category::Literal => given.category() == Category::Literal,
        _ => ty == given || (is_number(ty) && is_number(given)),
    };
    let neighbour = alike.then(|| constant.clone().conform(ty).ok()).flatten().filter(|value| !value.is_null())?;
    // A conversion to an integer may wrap around.
    if ty.is_integral() && (neighbour.as_real()? - constant.as_real()?).abs() > 1.0 {
        return None;
    }
    let holds = |op| ops::binary(op, neighbour.clone().into(), Value::Scalar(constant.clone())).ok()?.is_true().ok();
    let (exact, below) = (holds(Binary::Eq)?, holds(Binary::Lt)?);
    Some((neighbour, exact, below))
}

fn opposite(op: Binary) -> Binary {
    let pairs = [(Binary::Eq, Binary::Ne), (Binary::Lt, Binary::Ge), (Binary::Gt, Binary::Le)];
    pairs.iter().flat_map(|(a, b)| [(*a, *b), (*b, *a)]).find(|pair| pair.0 == op).map_or(op, |pair| pair.1)
}

/// A comparison of times that are rounded down to the constant's type, as one of the times themselves.
fn span(name: &Text, ty: Type, op: Binary, constant: &Scalar) -> Option<Filter> {
    let compare = |op, constant| Filter::Compare(name.clone(), op, constant);
    if ty == constant.ty() || !constant.ty().is_temporal() {
        return Some(compare(op, constant.clone()));
    }
    let (coarse, fine) = grain(constant.ty()).zip(grain(ty)).filter(|(coarse, fine)| coarse.contains(*fine))?;
    let fitting = |ticks| Some(Scalar::int(ty, ticks)).filter(|bound| bound.as_int() == Some(ticks));
    let bound = |count| coarse.start(fine, count).and_then(fitting);
    let count = constant.as_int()?;
    let (first, next) = (bound(count)?, bound(count.checked_add(1)?)?);
    let within = || Filter::And(vec![compare(Binary::Ge, first.clone()), compare(Binary::Lt, next.clone())]);
    Some(match op {
        Binary::Eq => within(),
        Binary::Ne => Filter::Not(Box::new(within())),
        Binary::Lt | Binary::Ge => compare(op, first),
        Binary::Le => compare(Binary::Lt, next),
        _ => compare(Binary::Ge, next),
    })
}

/// A partition's rows, by the values of its column.
fn partition(table: &Opened, level: &Level, name: &Text, key: &Scalar) -> Result<Option<Filter>> {
    let compare = |op, key: &Key| scheme::comparison(level, name, op, key);
    let number = key.as_int().and_then(|number| usize::try_from(number).ok()).unwrap_or(usize::MAX);
    Ok(match &level.rule {
        Rule::Value(_) => Some(Filter::CompareAs(name.clone(), Binary::Eq, key.clone())),
        Rule::Range(bounds) => bounds
            .get(number..)
            .and_then(|from| from.first().zip(from.get(1)))
            .map(|(low, high)| Filter::And(vec![compare(Binary::Ge, low), compare(Binary::Lt, high)])),
        Rule::List(lists) => match lists.get(number) {
            Some(list) if level.grain().is_none() => Some(Filter::In(name.clone(), scheme::vector(level, list)?)),
            list => list.map(|list| Filter::Or(list.iter().map(|key| compare(Binary::Eq, key)).collect())),
        },
        // SQL has no such hash, but a tag's values are listed by its index. Later ones belong to later writes.
        Rule::Hash(_) if table.column(name)?.tag => {
            let values = table.distinct(name)?;
            let buckets = scheme::partitions(level, &values)?;
            let rows: Vec<u32> =
                (0..).zip(buckets.scalars()).filter(|(_, own)| own == key).map(|(row, _)| row).collect();
            Some(Filter::In(name.clone(), values.take(&rows)))
        }
        Rule::Hash(_) => None,
    })
}
