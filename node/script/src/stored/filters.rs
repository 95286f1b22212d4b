//! Applies filters to a partitioned table's rows in memory.

use tickwell_model::Level;
use tickwell_script_value::source::{self, Filter, Scan};
use tickwell_script_value::{Frame, Result, Text, Vector, invalid, memory};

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
        source::passing(rows, filters, &|at| self.partitions(rows, at))
    }

    /// The scan's rows and columns.
    pub(crate) fn scanned(&self, rows: &Frame, scan: &Scan) -> Result<Frame> {
        scan.apply_partitioned(rows, &|at| self.partitions(rows, at))
    }

    fn partitions(&self, rows: &Frame, at: usize) -> Result<Vector> {
        let (level, name) = self.level(at)?;
        scheme::partitions(level, rows.column(name)?)
    }
}
