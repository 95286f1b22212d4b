//! What a [`Layout`] means for its table's schema.

use arrow::array::ArrayRef;

use super::{Column, TableSchema};
use crate::{DatabaseOptions, Error, Layout, Level, Result, types};

impl TableSchema {
    pub fn layout(&self) -> Option<&Layout> {
        self.options.layout.as_ref()
    }

    pub(super) fn layout_mut(&mut self) -> Result<&mut Layout> {
        self.options.layout.as_mut().ok_or_else(|| Error::invalid("only a table that a script created has properties"))
    }

    /// The levels of the table's partitions, each with its column.
    pub fn levels(&self) -> impl Iterator<Item = (&Level, &Column)> + Clone {
        let named = self.layout().into_iter().flat_map(|layout| layout.levels.iter().zip(&layout.partition_columns));
        named.filter_map(|(level, name)| Some((level, self.columns.iter().find(|column| column.name == *name)?)))
    }

    /// Each row's shard, given the values of [`Self::partition_columns`] in their declared types.
    pub fn shards_of(&self, values: &[ArrayRef]) -> Result<Vec<u32>> {
        let rows = values.first().map_or(0, |first| first.len());
        let Some(partitioning) = &self.options.partitioning else { return Ok(vec![0; rows]) };
        if self.levels().next().is_none() {
            return partitioning.shards_of(values);
        }
        let mut sums = vec![0; rows];
        for (column, values) in self.partition_columns().zip(values) {
            let level = self.levels().find(|(_, of_level)| of_level.id == column.id);
            level.into_iter().try_for_each(|(level, _)| level.add_to(&mut sums, values))?;
        }
        Ok(sums.into_iter().map(|sum| sum.rem_euclid(partitioning.shards.into()) as u32).collect())
    }

    /// The schema with its database's partitions and retention, if the table is partitioned by them.
    pub fn following(&self, database: &DatabaseOptions) -> Result<Self> {
        let mut next = self.clone();
        let Some(layout) = next.options.layout.as_mut().filter(|layout| !layout.levels.is_empty()) else {
            return Ok(next);
        };
        layout.levels = database.levels.iter().map(Level::for_table).collect();
        next.check_layout()?;
        if let Some(retention) = database.retention {
            let column = next.levels().nth(retention.level).map(|(_, column)| column);
            if column.is_none_or(|column| Some(column.id) != next.time) {
                return Err(Error::unsupported(
                    "rows expire by their table's last sort column, which here is not the partition column of time",
                ));
            }
            next.options.set_ttl(Some(u64::from(retention.hours) * 3_600_000), true);
        }
        Ok(next)
    }

    pub(super) fn check_layout(&self) -> Result<()> {
        let Some(layout) = self.layout() else { return Ok(()) };
        let (levels, columns) = (layout.levels.len(), layout.partition_columns.len());
        if levels != columns {
            return Err(Error::invalid(format!("the database needs {levels} partition column(s), not {columns}")));
        }
        let mut named = layout.partition_columns.iter().chain(&layout.sort_columns);
        if let Some(name) = named.find(|name| self.columns.iter().all(|column| column.name != **name)) {
            return Err(Error::invalid(format!("the table needs '{name}', a partition or sort column")));
        }
        match self.levels().find(|(level, column)| !level.takes(&column.data_type)) {
            Some((level, column)) => Err(Error::invalid(format!(
                "the partition column '{}' is {}, but its partitions are of {}",
                column.name,
                types::sql_name(&column.data_type),
                level.type_name
            ))),
            None => Ok(()),
        }
    }
}
