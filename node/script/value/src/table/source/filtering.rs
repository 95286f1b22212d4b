//! Applies filters and scans to rows in memory.

use super::{Filter, Scan};
use crate::ops::{self, Binary};
use crate::{Frame, Groups, Result, Scalar, Text, Value, Vector, cancel, invalid, memory};

/// Gives each row's partition at a level.
type Partitions<'a> = &'a dyn Fn(usize) -> Result<Vector>;

impl Scan {
    /// The scan's rows and columns, of a table without partitions.
    pub fn apply(&self, rows: &Frame) -> Result<Frame> {
        self.apply_partitioned(rows, &|level| Err(invalid!("the table has no partition level {level}")))
    }

    pub fn apply_partitioned(&self, rows: &Frame, partitions: Partitions) -> Result<Frame> {
        let (wanted, limit) = (project(rows, self.columns.as_deref())?, self.limit.unwrap_or(usize::MAX));
        if self.filters.is_empty() {
            return Ok(wanted.slice(0..limit));
        }
        let passing = passing(rows, &self.filters, partitions)?;
        Ok(wanted.take(&passing[..passing.len().min(limit)]))
    }
}

/// The positions of the rows that pass all filters.
pub fn passing(rows: &Frame, filters: &[Filter], partitions: Partitions) -> Result<Vec<u32>> {
    let passes = combined(rows, filters, true, partitions)?;
    Ok((0..).zip(passes).filter_map(|(row, passes)| passes.then_some(row)).collect())
}

/// `None` keeps all columns.
pub fn project(rows: &Frame, columns: Option<&[Text]>) -> Result<Frame> {
    let Some(names) = columns else { return Ok(rows.clone()) };
    rows.select(&names.iter().map(|name| rows.position(name)).collect::<Result<Vec<_>>>()?)
}

fn combined(rows: &Frame, filters: &[Filter], all: bool, partitions: Partitions) -> Result<Vec<bool>> {
    let mut passes = vec![all; rows.rows()];
    for filter in filters {
        cancel::check()?;
        let more = memory::descend(|| mask(rows, filter, partitions))?;
        passes
            .iter_mut()
            .zip(more)
            .for_each(|(so_far, more)| *so_far = if all { *so_far & more } else { *so_far | more });
    }
    Ok(passes)
}

fn mask(rows: &Frame, filter: &Filter, partitions: Partitions) -> Result<Vec<bool>> {
    match filter {
        Filter::Compare(name, op, constant) => compared(rows.column(name)?.clone(), *op, constant),
        Filter::CompareAs(name, op, constant) => compared(rows.column(name)?.cast(constant.ty())?, *op, constant),
        Filter::In(name, list) => {
            let column = rows.column(name)?;
            let are_times = column.ty().is_temporal() && list.ty().is_temporal();
            let column = if are_times { column.cast(list.ty())? } else { column.clone() };
            let both = Groups::by(&Vector::concat(&[list.clone(), column])?)?;
            Ok(both.ids[list.len()..].iter().map(|id| (both.firsts[*id as usize] as usize) < list.len()).collect())
        }
        Filter::Partition(level, key) => compared(partitions(*level)?, Binary::Eq, key),
        Filter::Not(inner) => {
            Ok(memory::descend(|| mask(rows, inner, partitions))?.into_iter().map(|is| !is).collect())
        }
        Filter::And(all) => combined(rows, all, true, partitions),
        Filter::Or(any) => combined(rows, any, false, partitions),
    }
}

fn compared(values: Vector, op: Binary, constant: &Scalar) -> Result<Vec<bool>> {
    let truths = ops::binary(op, values.into(), Value::Scalar(constant.clone()))?.to_vector()?;
    let flat = truths.as_slice::<i8>().ok_or_else(|| invalid!("a condition must give one truth for each row"))?;
    Ok(flat.iter().map(|truth| *truth > 0).collect())
}
