//! Applies filters to rows in memory.

use tickwell_model::Level;
use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::source::{Filter, Scan};
use tickwell_script_value::{Frame, Groups, Result, Scalar, Text, Value, Vector, cancel, invalid, memory};

use super::scheme;

/// A table's partitions: each level with its column.
#[derive(Clone, Debug, Default)]
pub(crate) struct Domain {
    pub levels: Vec<Level>,
    pub columns: Vec<Text>,
}

impl Domain {
    pub(crate) fn level(&self, at: usize) -> Result<(&Level, &Text)> {
        self.levels.get(at).zip(self.columns.get(at)).ok_or_else(|| invalid!("the table has no partition level {at}"))
    }

    /// Adds the columns that a filter reads.
    pub(crate) fn add_columns(&self, filter: &Filter, names: &mut Vec<Text>) -> Result<()> {
        memory::descend(|| {
            match filter {
                Filter::Compare(name, ..) | Filter::CompareAs(name, ..) | Filter::In(name, _) => {
                    names.push(name.clone())
                }
                Filter::Partition(at, _) => names.push(self.level(*at)?.1.clone()),
                Filter::Not(inner) => self.add_columns(inner, names)?,
                Filter::And(all) | Filter::Or(all) => all.iter().try_for_each(|one| self.add_columns(one, names))?,
            }
            Ok(())
        })
    }

    /// The positions of the rows that pass all filters.
    pub(crate) fn passing(&self, rows: &Frame, filters: &[Filter]) -> Result<Vec<u32>> {
        let passes = self.combined(rows, filters, true)?;
        Ok((0..).zip(passes).filter_map(|(row, passes)| passes.then_some(row)).collect())
    }

    /// The scan's rows and columns.
    pub(crate) fn scanned(&self, rows: &Frame, scan: &Scan) -> Result<Frame> {
        let (wanted, limit) = (project(rows, scan.columns.as_deref())?, scan.limit.unwrap_or(usize::MAX));
        if scan.filters.is_empty() {
            return Ok(wanted.slice(0..limit));
        }
        let passing = self.passing(rows, &scan.filters)?;
        Ok(wanted.take(&passing[..passing.len().min(limit)]))
    }

    fn combined(&self, rows: &Frame, filters: &[Filter], all: bool) -> Result<Vec<bool>> {
        let mut passes = vec![all; rows.rows()];
        for filter in filters {
            cancel::check()?;
            let more = memory::descend(|| self.mask(rows, filter))?;
            passes
                .iter_mut()
                .zip(more)
                .for_each(|(so_far, more)| *so_far = if all { *so_far & more } else { *so_far | more });
        }
        Ok(passes)
    }

    fn mask(&self, rows: &Frame, filter: &Filter) -> Result<Vec<bool>> {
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
            Filter::Partition(at, key) => {
                let (level, name) = self.level(*at)?;
                compared(scheme::partitions(level, rows.column(name)?)?, Binary::Eq, key)
            }
            Filter::Not(inner) => Ok(memory::descend(|| self.mask(rows, inner))?.into_iter().map(|is| !is).collect()),
            Filter::And(all) => self.combined(rows, all, true),
            Filter::Or(any) => self.combined(rows, any, false),
        }
    }
}

fn compared(values: Vector, op: Binary, constant: &Scalar) -> Result<Vec<bool>> {
    let truths = ops::binary(op, values.into(), Value::Scalar(constant.clone()))?.to_vector()?;
    let flat = truths.as_slice::<i8>().ok_or_else(|| invalid!("a condition must give one truth for each row"))?;
    Ok(flat.iter().map(|truth| *truth > 0).collect())
}

/// `None` keeps all columns.
pub(crate) fn project(rows: &Frame, columns: Option<&[Text]>) -> Result<Frame> {
    let Some(names) = columns else { return Ok(rows.clone()) };
    rows.select(&names.iter().map(|name| rows.position(name)).collect::<Result<Vec<_>>>()?)
}
