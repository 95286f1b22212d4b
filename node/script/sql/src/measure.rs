//! Computes one value for each group, or for each range of rows.

mod sliding;
mod split;

use std::ops::Range;

use rayon::prelude::*;
use tickwell_script_language::Interpreter;
use tickwell_script_value::{
    ErrorKind, Groups, Kind, Ragged, Result, Type, Value, Vector, bail, cancel, ensure, memory, parallel,
};

pub use self::split::Splitter;
use crate::arrange::Arrangement;
use crate::rows::Rows;
use crate::term::{Session, Term};

/// Less work than this many rows stays on the calling thread.
const MIN_PARALLEL_ROWS: usize = 1 << 14;

pub fn by_groups(measures: &[Term], rows: Rows, groups: Groups, interpreter: &mut Interpreter) -> Result<Vec<Vector>> {
    let quick = measures.iter().map(|measure| in_one_pass(measure, &rows, &groups, interpreter));
    let quick = quick.collect::<Result<Vec<_>>>()?;
    let slow = measures.iter().zip(&quick).filter(|(_, quick)| quick.is_none()).map(|(measure, _)| measure);
    if slow.clone().next().is_none() {
        return Ok(quick.into_iter().flatten().collect());
    }
    let arrangement = Arrangement::new(groups, &[])?;
    let rows = arrangement.rows(rows.keep(&Term::columns_of(slow)))?;
    let finish = |(measure, quick): (&Term, Option<Vector>)| {
        quick.map_or_else(|| by_ranges(measure, &rows, &arrangement.ranges, interpreter), Ok)
    };
    measures.iter().zip(quick).map(finish).collect()
}

/// All groups at once, if the aggregate has a kernel for that.
pub fn in_one_pass(
    measure: &Term,
    rows: &Rows,
    groups: &Groups,
    interpreter: &mut Interpreter,
) -> Result<Option<Vector>> {
    cancel::check()?;
    if measure.is_row_count() {
        return Ok(Some(Vector::new(Type::Int, groups.sizes().into_iter().map(|size| size as i32).collect())));
    }
    let Some((function, args)) = measure.as_call() else { return Ok(None) };
    let usable = function.kind() == Kind::Aggregate && args.iter().all(Term::is_row_wise);
    let Some(builtin) = function.as_builtin().filter(|_| usable) else { return Ok(None) };
    let values = builtin.call_grouped(&Term::each_value(args, rows, interpreter)?, groups)?;
    Ok(values.filter(|values| values.len() == groups.count()))
}

/// The ranges may overlap, and may be empty.
pub fn by_ranges(
    measure: &Term,
    rows: &Rows,
    ranges: &[Range<usize>],
    interpreter: &mut Interpreter,
) -> Result<Vector> {
    memory::admit(ranges.len(), size_of::<Value>())?;
    if measure.is_row_count() {
        return Ok(Vector::new(Type::Int, parallel::map(ranges, |range| range.len() as i32)));
    }
    let mut rows = rows.clone();
    let measure = hoist(measure, &mut rows, interpreter)?;
    if let Some((function, args)) = measure.as_named_call() {
        let column = |arg: &Term| if let Term::Column(id) = arg { rows.column(*id).ok() } else { None };
        if let Some(columns) = args.iter().map(column).collect::<Option<Vec<_>>>()
            && let Some(values) = sliding::aggregate(function, &columns, ranges)?
        {
            return Ok(values);
        }
    }
    if ranges.is_empty() {
        let sample = measure.evaluate(&rows, &(0..0), &mut Some(interpreter));
        return Ok(Vector::empty(sample.map_or(Type::Void, |value| value.ty())));
    }
    // All rows of a partition often share one frame.
    let mut distinct: Vec<Range<usize>> = Vec::new();
    let number = |range: &Range<usize>| {
        distinct.extend((distinct.last() != Some(range)).then(|| range.clone()));
        distinct.len() as u32 - 1
    };
    let picks: Vec<u32> = ranges.iter().map(number).collect();
    Ok(pack(each(&measure, &rows, &distinct, interpreter)?)?.take(&picks))
}

/// Computes the row-wise parts of a term once for all rows, as columns that the returned term reads.
pub fn hoist(term: &Term, rows: &mut Rows, interpreter: &mut Interpreter) -> Result<Term> {
    term.rewrite(&mut |part| {
        if part.as_apply().is_none() || !part.is_row_wise() {
            return Ok(None);
        }
        // A pair of columns, say, is no column.
        Ok(match part.value(rows, interpreter)? {
            Value::Vector(column) if column.len() == rows.count => Some(rows.add(column)),
            _ => None,
        })
    })
}

/// The value of a term over each range. A function that refuses no rows gives null for an empty range.
pub fn each(term: &Term, rows: &Rows, ranges: &[Range<usize>], interpreter: &mut Interpreter) -> Result<Vec<Value>> {
    let one = |range: &Range<usize>, session: &mut Session| {
        cancel::check()?;
        match term.evaluate(rows, range, session) {
            Err(error) if range.is_empty() && error.kind() == ErrorKind::Invalid => Ok(Value::NULL),
            result => result,
        }
    };
    if term.is_pure() && ranges.len() > 1 && ranges.iter().map(Range::len).sum::<usize>() >= MIN_PARALLEL_ROWS {
        let flag = cancel::current();
        match ranges
            .par_iter()
            .map(|range| cancel::scope(flag.clone(), || one(range, &mut None)))
            .collect::<Result<_>>()
        {
            Err(error) if error.kind() == ErrorKind::Unsupported => {}
            result => return result,
        }
    }
    ranges.iter().map(|range| one(range, &mut Some(interpreter))).collect()
}

/// A list of one value becomes that, and an empty one a null.
pub fn unlisted(value: Value) -> Value {
    value.as_vector().filter(|list| list.is_flat() && list.len() <= 1).map(|list| list.get(0)).unwrap_or(value)
}

/// A column of one value for each group: scalars if they all are, else an array vector if they can be, else a tuple.
fn pack(values: Vec<Value>) -> Result<Vector> {
    let is_list = |value: &Value| value.as_vector().is_some_and(Vector::is_flat);
    if !values.iter().any(is_list) || !values.iter().all(|value| is_list(value) || value.as_scalar().is_some()) {
        return Ok(Vector::from_values(values));
    }
    if values.iter().all(|value| value.as_vector().is_none_or(|list| list.len() <= 1)) {
        return Ok(Vector::from_values(values.into_iter().map(unlisted).collect()));
    }
    match values.iter().try_fold(Type::Void, |ty, value| ty.common(value.ty())).filter(|ty| ty.width().is_some()) {
        Some(ty) => Ok(Ragged::from_rows(ty, values)?.into()),
        None => Ok(Vector::tuple(values)),
    }
}

/// The `count` results that one value holds, for an item with as many names.
pub fn parts(value: Value, count: usize) -> Result<Vec<Value>> {
    let parts: Vec<Value> = match value {
        _ if count == 1 => vec![value],
        _ if value.is_null() => vec![value; count],
        Value::Table(table) => table.frame()?.columns().iter().cloned().map(Value::from).collect(),
        Value::Matrix(matrix) => {
            let matrix = if matrix.columns() == count { matrix } else { matrix.transposed() };
            matrix.column_vectors().into_iter().map(Value::from).collect()
        }
        Value::Dict(dict) => dict.values().iter().collect(),
        Value::Vector(rows) if rows.as_ragged().is_some() || rows.as_tuple().is_some() && rows.len() != count => {
            parts_of_rows(&rows, count)?.into_iter().map(Value::from).collect()
        }
        Value::Vector(items) | Value::Pair(items) => items.iter().take(count + 1).collect(),
        other => bail!("{count} names follow as, but the expression gives one {}", other.type_name()),
    };
    ensure!(parts.len() == count, "{count} names follow as, but the expression gives another number of results");
    Ok(parts)
}

/// As [`parts`], for a column that holds the results of each row.
pub fn parts_of_rows(rows: &Vector, count: usize) -> Result<Vec<Vector>> {
    if count == 1 || rows.is_empty() {
        let empty = || Vector::empty(if rows.ty() == Type::Any { Type::Double } else { rows.ty() });
        return Ok(if count == 1 { vec![rows.clone()] } else { vec![empty(); count] });
    }
    memory::admit(rows.len().saturating_mul(count), size_of::<Value>())?;
    let mut columns = vec![Vec::with_capacity(rows.len()); count];
    for (at, row) in rows.iter().enumerate() {
        let parts = memory::descend(|| parts(if rows.is_null(at) { Value::NULL } else { row }, count))?;
        columns.iter_mut().zip(parts).for_each(|(column, part)| column.push(part));
    }
    columns.into_iter().map(pack).collect()
}
