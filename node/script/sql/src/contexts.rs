//! `context by`: terms that see one group at a time, and give a value for each of its rows.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Function, Groups, Kind, Result, Type, Value, Vector, memory};

use crate::arrange::{self, Arrangement};
use crate::bind::Sorting;
use crate::measure;
use crate::rows::{Rows, column_of, true_rows};
use crate::term::{Term, kind_of};

/// Groups are evaluated this many rows at a time, so that their results are copied while they are in the cache.
const BATCH_ROWS: usize = 1 << 19;

/// The groups in the order of their keys, each sorted by `csort`.
pub fn arrange(keys: &[Term], csort: &[Sorting], rows: &Rows, interpreter: &mut Interpreter) -> Result<Arrangement> {
    let groups = arrange::sorted_groups(&Term::each_column(keys, rows, interpreter)?, rows.count)?;
    let within = csort.iter().map(|sorting| Ok(sorting.by(sorting.key.column(rows, interpreter)?)));
    Arrangement::new(groups, &within.collect::<Result<Vec<_>>>()?)
}

/// The `width` columns that a term gives over arranged rows.
pub fn spread(
    term: &Term,
    width: usize,
    rows: &Rows,
    ranges: &[Range<usize>],
    interpreter: &mut Interpreter,
) -> Result<Vec<Vector>> {
    let mut rows = rows.clone();
    let term = repeat_aggregates(term, &mut rows, ranges, interpreter)?;
    if term.is_row_wise() || rows.count == 0 {
        let value = match term.value(&rows, interpreter) {
            // With no group there is nothing to fail on, and only the type is in question.
            Err(_) if !term.is_row_wise() => Value::NULL,
            value => value?,
        };
        let fit = |part| if rows.count == 0 { Ok(empty_like(&part)) } else { column_of(part, rows.count) };
        return measure::parts(value, width)?.into_iter().map(fit).collect();
    }
    let term = measure::hoist(&term, &mut rows, interpreter)?;
    let (mut columns, mut rest) = (vec![Vector::empty(Type::Void); width], ranges);
    while let Some(first) = rest.first() {
        let size = rest.partition_point(|range| range.end - first.start <= BATCH_ROWS);
        let batch = rest.split_off(..size.max(2 * rayon::current_num_threads()).min(rest.len())).unwrap_or_default();
        for (value, range) in measure::each(&term, &rows, batch, interpreter)?.into_iter().zip(batch) {
            for (column, part) in columns.iter_mut().zip(measure::parts(value, width)?) {
                append(column, &column_of(part, range.len())?, rows.count)?;
            }
        }
    }
    Ok(columns)
}

fn empty_like(value: &Value) -> Vector {
    value.as_vector().map_or_else(|| Vector::empty(value.ty()), |column| column.slice(0..0))
}

/// Widens the column's type if it must. It will end with `total` rows.
fn append(column: &mut Vector, more: &Vector, total: usize) -> Result<()> {
    let fits = column.declared() == more.declared() || column.ty().common(more.ty()) == Some(column.ty());
    if fits && !column.is_empty() {
        return column.extend(more);
    }
    *column = if column.is_empty() { more.clone() } else { Vector::concat(&[column.clone(), more.clone()])? };
    memory::admit(total, column.width())?;
    column.reserve(total - column.len());
    Ok(())
}

/// Replaces aggregates that are only combined row by row, as in `x - avg(x)`, by columns that repeat their values.
fn repeat_aggregates(
    term: &Term,
    rows: &mut Rows,
    ranges: &[Range<usize>],
    interpreter: &mut Interpreter,
) -> Result<Term> {
    let is_aggregate = |part: &Term| {
        let plain = |(function, args): (&Function, &[Term])| {
            kind_of(function, args) == Kind::Aggregate && args.iter().all(Term::is_row_wise)
        };
        part.is_row_count() || part.as_call().is_some_and(plain)
    };
    let blank = Term::Column(0);
    if !term.rewrite(&mut |part| Ok(is_aggregate(part).then(|| blank.clone())))?.is_row_wise() || term.is_row_wise() {
        return Ok(term.clone());
    }
    let groups =
        Groups { ids: arrange::owners(ranges), firsts: ranges.iter().map(|range| range.start as u32).collect() };
    let mut complete = true;
    let repeated = term.rewrite(&mut |part| {
        if !is_aggregate(part) {
            return Ok(None);
        }
        let values = measure::in_one_pass(part, rows, &groups, interpreter)?.filter(Vector::is_flat);
        complete &= values.is_some();
        Ok(Some(values.map_or_else(|| part.clone(), |values| rows.add(values.take(&groups.ids)))))
    })?;
    Ok(if complete { repeated } else { term.clone() })
}

/// The arranged rows that meet all conditions of `having`, or `None` if there is no condition.
pub fn passing(
    having: &[Term],
    rows: &Rows,
    ranges: &[Range<usize>],
    interpreter: &mut Interpreter,
) -> Result<Option<Vec<u32>>> {
    let mut kept: Option<Vec<u32>> = None;
    for condition in having {
        let truths = spread(condition, 1, rows, ranges, interpreter)?.remove(0);
        kept = Some(match kept {
            Some(kept) => {
                true_rows(&truths.take(&kept).into(), kept.len())?.iter().map(|at| kept[*at as usize]).collect()
            }
            None => true_rows(&truths.into(), rows.count)?,
        });
    }
    Ok(kept)
}
