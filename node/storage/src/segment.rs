//! A segment is a sorted, unchanging set of rows or tombstones: a file, or a layer of a memtable.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use tickwell_model::{ColumnId, Error, Result, TableSchema};

use crate::batch::{Columns, backfill, find};
use crate::file::{Caching, DataFile, Footer};
use crate::manifest::Summary;
use crate::series::SeriesIndex;
use crate::sort::SortedRows;

#[derive(Clone)]
pub(crate) enum Segment {
    File(Arc<DataFile>, Arc<Footer>),
    Memory(Arc<SortedRows>),
}

impl Segment {
    pub fn open(file: &Arc<DataFile>) -> Result<Self> {
        Ok(Self::File(Arc::clone(file), file.footer()?))
    }

    pub fn uid(&self) -> u64 {
        match self {
            Self::File(file, _) => file.uid,
            Self::Memory(sorted) => sorted.uid,
        }
    }

    pub fn summary(&self) -> &Summary {
        match self {
            Self::File(file, _) => &file.meta.summary,
            Self::Memory(sorted) => &sorted.summary,
        }
    }

    pub fn index(&self) -> &SeriesIndex {
        match self {
            Self::File(_, footer) => &footer.index.series,
            Self::Memory(sorted) => &sorted.index,
        }
    }

    pub fn block_of(&self, row: usize) -> usize {
        match self {
            Self::File(_, footer) => footer.block_offsets.partition_point(|start| *start <= row) - 1,
            Self::Memory(_) => 0,
        }
    }

    pub fn block_rows(&self, block: usize) -> Range<usize> {
        match self {
            Self::File(_, footer) => footer.block_offsets[block]..footer.block_offsets[block + 1],
            Self::Memory(sorted) => 0..sorted.summary.rows as usize,
        }
    }

    /// The block in which `rows`, all of one series, first fail `before`; or else their last block.
    pub fn block_where(&self, rows: &Range<usize>, before: impl Fn(i64) -> bool) -> usize {
        let (first, last) = (self.block_of(rows.start), self.block_of(rows.end - 1));
        match self {
            Self::File(_, footer) => {
                first + footer.index.block_times[first + 1..=last].partition_point(|time| before(*time))
            }
            Self::Memory(_) => 0,
        }
    }

    pub fn read(
        &self,
        schema: &TableSchema,
        block: usize,
        ids: &[ColumnId],
        caching: Caching,
    ) -> Result<Vec<ArrayRef>> {
        let stored = match self {
            Self::File(file, footer) => file.read(footer, block, ids, caching)?,
            Self::Memory(sorted) => ids.iter().map(|id| find(&sorted.columns, *id).cloned()).collect(),
        };
        let rows = self.block_rows(block).len();
        stored.into_iter().zip(ids).map(|(array, id)| as_declared(schema, *id, array, rows)).collect()
    }

    /// Columns that hold the last row of every series, where the segment has them at hand.
    pub fn last_rows(&self) -> Option<&Columns> {
        match self {
            Self::File(_, footer) => footer.index.last_rows.as_ref(),
            Self::Memory(sorted) => Some(&sorted.columns),
        }
    }

    /// The place of a series' last row in [`Self::last_rows`].
    pub fn last_row(&self, series: usize) -> usize {
        match self {
            Self::File(..) => series,
            Self::Memory(sorted) => sorted.index.rows(series).end - 1,
        }
    }
}

/// A stored array in its column's type, or what stands for it if the segment is older than the column.
pub(crate) fn as_declared(
    schema: &TableSchema,
    id: ColumnId,
    stored: Option<ArrayRef>,
    rows: usize,
) -> Result<ArrayRef> {
    match (stored, schema.by_id(id)) {
        (Some(array), Some(column)) => column.to_declared(&array),
        (Some(array), None) => Ok(array),
        (None, Some(column)) => backfill(column, rows),
        (None, None) => Err(Error::internal(format!("column {} is not in the table", id.0))),
    }
}
