//! Translates conditions, keys and aggregates into the requests that a stored table answers by itself.

use rand::seq::SliceRandom;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::ops::Binary;
use tickwell_script_value::source::{Aggregate, Filter, GroupKey, Summary};
use tickwell_script_value::{Context, Result, Scalar, Text, Type, Value, Vector, ensure, invalid, memory, temporal};

use crate::bind::{Binder, call_of, mention};
use crate::schema::{Member, Schema};
use crate::term::{Op, Term};

/// Each comparison, and the one that has its operands the other way round.
const COMPARISONS: [(&str, Binary, Binary); 6] = [
    ("eq", Binary::Eq, Binary::Eq),
    ("ne", Binary::Ne, Binary::Ne),
    ("lt", Binary::Lt, Binary::Gt),
    ("le", Binary::Le, Binary::Ge),
    ("gt", Binary::Gt, Binary::Lt),
    ("ge", Binary::Ge, Binary::Le),
];

/// The functions that only convert a temporal to the type of their name.
const CONVERSIONS: [Type; 10] = [
    Type::Date,
    Type::Month,
    Type::DateHour,
    Type::DateTime,
    Type::Timestamp,
    Type::NanoTimestamp,
    Type::Minute,
    Type::Second,
    Type::Time,
    Type::NanoTime,
];

/// A longer list of converted values is tested in memory.
const MAX_ALTERNATIVES: usize = 1000;

/// Whether a condition may be applied before those written ahead of it. On a stored table a user's function is taken
/// to judge each row alone, since otherwise no condition after it could keep partitions from being read.
pub fn is_movable(condition: &Term, schema: &Schema) -> bool {
    condition.is_row_wise() || schema.has_source() && !condition.looks_across_rows()
}

/// The conditions that the member's source can apply, and the rest.
pub fn filters(conditions: &[Term], member: &Member, schema: &Schema) -> (Vec<Filter>, Vec<Term>) {
    let (mut filters, mut rest, mut movable) = (Vec::new(), Vec::new(), true);
    for condition in conditions {
        movable &= is_movable(condition, schema);
        let picks_partitions = condition.as_apply().is_some_and(|apply| matches!(apply.op, Op::Partitions(_)));
        match filter(condition, member).filter(|_| movable || picks_partitions) {
            Some(filter) => filters.push(filter),
            None => rest.push(condition.clone()),
        }
    }
    (filters, rest)
}

fn column(term: &Term, member: &Member) -> Option<(Text, Type)> {
    let Term::Column(id) = *term else { return None };
    let flat = member.columns().contains(&id) && member.column(id).is_flat();
    flat.then(|| (member.name_of(id).clone(), member.column(id).ty()))
}

/// A temporal column, and the type that the term converts it to.
fn converted(term: &Term, member: &Member) -> Option<(Text, Type)> {
    let (function, [argument]) = term.as_named_call()? else { return None };
    let to = CONVERSIONS.into_iter().find(|ty| ty.name().eq_ignore_ascii_case(function))?;
    let (name, from) = column(argument, member)?;
    (from.is_temporal() && temporal::check_convertible(from, to).is_ok()).then_some((name, to))
}

fn comparable(column: Type, constant: Type) -> bool {
    constant == Type::Void
        || column == constant
        || column.is_numeric() && constant.is_numeric()
        || column.is_text() && constant.is_text()
        || column.is_temporal() && constant.is_temporal() && temporal::finer(column, constant).is_some()
}

fn compare(subject: &Term, operator: Binary, constant: Scalar, member: &Member) -> Option<Filter> {
    match column(subject, member) {
        Some((name, ty)) => comparable(ty, constant.ty()).then_some(Filter::Compare(name, operator, constant)),
        None => {
            let (name, ty) = converted(subject, member)?;
            (ty == constant.ty()).then_some(Filter::CompareAs(name, operator, constant))
        }
    }
}

/// `in` converts its subject to the list's type, so it is plain equality only where that loses nothing.
fn among(subject: &Term, list: &Vector, member: &Member) -> Option<Filter> {
    let listed = Some(list.ty()).filter(|_| list.is_flat() && !list.is_empty())?;
    let is_exact = |ty: Type| {
        ty == listed
            || ty.is_text() && listed.is_text()
            || ty.is_integral() && (listed.is_integral() || listed == Type::Double)
    };
    let name = match column(subject, member) {
        Some((name, ty)) if is_exact(ty) => return Some(Filter::In(name, list.clone())),
        Some((name, ty)) => (ty.is_temporal() && comparable(ty, listed) && listed.is_temporal()).then_some(name)?,
        None => converted(subject, member).filter(|(_, ty)| *ty == listed)?.0,
    };
    let alternatives = list.scalars().map(|one| Filter::CompareAs(name.clone(), Binary::Eq, one));
    (list.len() <= MAX_ALTERNATIVES).then(|| Filter::Or(alternatives.collect()))
}

fn filter(condition: &Term, member: &Member) -> Option<Filter> {
    if let (Op::Partitions(filter), [subject]) = condition.as_apply().map(|apply| (&apply.op, &apply.args[..]))? {
        return column(subject, member).map(|_| filter.clone());
    }
    let inner = |term: &Term| memory::with_stack(|| filter(term, member));
    let not = |filter| Filter::Not(Box::new(filter));
    let scalar = |term: &Term| term.constant()?.as_scalar().cloned();
    match condition.as_named_call()? {
        ("and", _) => condition.conjuncts().iter().map(inner).collect::<Option<_>>().map(Filter::And),
        ("or", [left, right]) => Some(match (inner(left)?, inner(right)?) {
            (Filter::Or(first), last) => Filter::Or(first.into_iter().chain([last]).collect()),
            (first, last) => Filter::Or(vec![first, last]),
        }),
        ("not", [negated]) => inner(negated).map(not),
        ("isNull", [subject]) => compare(subject, Binary::Eq, Scalar::Void, member),
        ("isValid", [subject]) => compare(subject, Binary::Ne, Scalar::Void, member),
        ("in", [subject, Term::Constant(list)]) => among(subject, &list.to_vector().ok()?, member),
        ("notIn", [subject, Term::Constant(list)]) => among(subject, &list.to_vector().ok()?, member).map(not),
        (test @ ("between" | "notBetween"), [subject, Term::Constant(Value::Pair(ends))]) if !ends.has_nulls() => {
            let end = |operator, at| compare(subject, operator, ends.scalar(at), member);
            let within = Filter::And(vec![end(Binary::Ge, 0)?, end(Binary::Le, 1)?]);
            Some(if test == "between" { within } else { not(within) })
        }
        (function, [left, right]) => {
            let (_, operator, mirrored) = COMPARISONS.into_iter().find(|(name, ..)| *name == function)?;
            match scalar(right) {
                Some(constant) => compare(left, operator, constant, member),
                None => compare(right, mirrored, scalar(left)?, member),
            }
        }
        _ => None,
    }
}

fn group_key(key: &Term, member: &Member) -> Option<GroupKey> {
    if let Some(("bar", [subject, Term::Constant(Value::Scalar(width))])) = key.as_named_call() {
        let (name, ty) = column(subject, member).filter(|(_, ty)| ty.is_counted())?;
        let width = width.as_duration().map_or(width.as_int(), |duration| temporal::steps(duration, ty).ok());
        return width.filter(|width| *width > 0).map(|width| GroupKey::Bar(name, width));
    }
    let plain = column(key, member).map(|(name, _)| GroupKey::Column(name));
    plain.or_else(|| converted(key, member).map(|(name, ty)| GroupKey::Converted(name, ty)))
}

fn aggregate(measure: &Term, member: &Member) -> Option<Aggregate> {
    if measure.is_row_count() {
        return Some(Aggregate::Rows);
    }
    let name = |term| column(term, member).map(|(name, _)| name);
    let is_double = |term| column(term, member).is_some_and(|(_, ty)| ty == Type::Double);
    Some(match measure.as_named_call()? {
        ("count", [x]) => Aggregate::Count(name(x)?),
        ("sum", [x]) => match x.as_named_call() {
            Some(("mul", [x, y])) if is_double(x) || is_double(y) => Aggregate::Wsum(name(x)?, name(y)?),
            _ => Aggregate::Sum(name(x)?),
        },
        ("avg" | "mean", [x]) => Aggregate::Avg(name(x)?),
        ("min", [x]) => Aggregate::Min(name(x)?),
        ("max", [x]) => Aggregate::Max(name(x)?),
        ("first", [x]) => Aggregate::First(name(x)?),
        ("last", [x]) => Aggregate::Last(name(x)?),
        ("std", [x]) => Aggregate::Std(name(x)?),
        ("var", [x]) => Aggregate::Var(name(x)?),
        ("wsum", [x, y]) => Aggregate::Wsum(name(x)?, name(y)?),
        ("wavg", [x, y]) => Aggregate::Wavg(name(x)?, name(y)?),
        _ => return None,
    })
}

/// The keys and then the measures of each group, if the statement's one table can compute them all.
pub fn summarize(
    conditions: &[Term],
    keys: &[Term],
    measures: &[Term],
    schema: &Schema,
) -> Result<Option<Vec<Vector>>> {
    let [member @ Member { source: Some(source), .. }] = &schema.members[..] else { return Ok(None) };
    let (filters, rest) = filters(conditions, member, schema);
    let keys = keys.iter().map(|key| group_key(key, member)).collect();
    let aggregates = measures.iter().map(|measure| aggregate(measure, member)).collect();
    match (keys, aggregates) {
        (Some(keys), Some(aggregates)) if rest.is_empty() => source.summarize(&Summary { filters, keys, aggregates }),
        _ => Ok(None),
    }
}

/// For `map`: a condition for each partition of the first table that may have rows. None if it is not stored.
pub fn each_partition(conditions: &[Term], schema: &Schema) -> Result<Vec<Term>> {
    let Some(member @ Member { source: Some(source), .. }) = schema.members.first() else { return Ok(Vec::new()) };
    let Some(id) = source.partition_columns()?.first().and_then(|name| member.find(name)) else {
        return Ok(Vec::new());
    };
    let parts = source.parts(&filters(conditions, member, schema).0)?;
    Ok(parts
        .iter()
        .map(|part| Term::new(Op::Partitions(Filter::And(part.filters().collect())), vec![Term::Column(id)]))
        .collect())
}

/// Binds `partition(column, keys)` or `sample(column, size)`.
pub fn bind_partitions(expr: &Expr, binder: &mut Binder) -> Result<Option<Term>> {
    let sample = call_of(expr, "sample");
    let Some([subject, argument]) = sample.or(call_of(expr, "partition")).map(|call| &call.arguments[..]) else {
        return Ok(None);
    };
    let written = match &subject.value {
        Expr::Constant(name) => name.as_str().map(|name| (None, name)),
        other => mention(other),
    };
    let Some(id) = written.and_then(|(table, name)| binder.schema.find(table, name)) else { return Ok(None) };
    let (member, function) = (binder.schema.owner(id), if sample.is_some() { "sample" } else { "partition" });
    let misused = || invalid!("{function}: '{}' is not a column by which its table is partitioned", member.name_of(id));
    let source = member.source.as_ref().ok_or_else(misused)?;
    let level =
        source.partition_columns()?.iter().position(|name| member.find(name) == Some(id)).ok_or_else(misused)?;
    let argument = binder.fixed(Some(&argument.value), function)?;
    let keys: Vec<Scalar> = if sample.is_some() {
        let parts = source.parts(&[])?;
        let keys: indexmap::IndexSet<_> = parts.iter().filter_map(|part| part.keys.get(level).cloned()).collect();
        let size = argument.as_real().filter(|size| *size > 0.0 && (*size < 1.0 || size.fract() == 0.0));
        let size = size.ok_or_else(|| invalid!("sample: size must be a fraction below 1, or a positive integer"))?;
        let mut keys: Vec<_> = keys.into_iter().collect();
        keys.shuffle(Context::random(binder.interpreter)?);
        keys.truncate(if size < 1.0 { keys.len() as f64 * size } else { size } as usize);
        keys
    } else {
        let keys = argument.to_vector()?;
        ensure!(keys.is_flat() && !keys.has_nulls(), "partition: keys must be a scalar or a vector, without nulls");
        keys.scalars().collect()
    };
    let filter = Filter::Or(keys.into_iter().map(|key| Filter::Partition(level, key)).collect());
    Ok(Some(Term::new(Op::Partitions(filter), vec![Term::Column(id)])))
}
