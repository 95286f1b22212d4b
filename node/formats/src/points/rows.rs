//! One table's points, which become whole columns only a slice at a time.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, Int64Array, UInt32Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, TimeUnit};
use hashbrown::HashSet;
use tickwell_model::{ColumnSpec, Result, TableSchema};

use super::columns::Column;
use super::fit::{Fitted, Given, fit};
use super::{Rejections, Table};

const SLICE_BYTES: usize = 16 << 20;

pub struct TableRows {
    pub name: String,
    pub(super) parts: Vec<Part>,
}

pub(super) struct Part {
    series: UInt32Array,
    times: ArrayRef,
    origins: Vec<u64>,
    columns: Vec<Sparse>,
    row_bytes: usize,
}

struct Sparse {
    name: String,
    is_tag: bool,
    values: ArrayRef,
    /// Each value's row, or a tag's series. Without them, the values are those of the first rows or series.
    owners: Vec<u32>,
}

impl TableRows {
    pub fn time_type(&self) -> DataType {
        self.parts[0].times.data_type().clone()
    }

    /// About the most that one step of [`Self::fitted`] takes.
    pub fn slice_bytes(&self) -> usize {
        self.parts.iter().map(|part| SLICE_BYTES.min(part.origins.len() * part.row_bytes)).max().unwrap_or(0)
    }

    /// The tags and fields that `schema` lacks, each with the type that it first came with.
    pub fn columns_beyond(&self, schema: &TableSchema) -> Vec<ColumnSpec> {
        let mut known: HashSet<&str> = schema.columns().iter().map(|column| column.name.as_str()).collect();
        let mut columns = Vec::new();
        for part in &self.parts {
            let mut new: Vec<_> = part.columns.iter().filter(|column| !known.contains(column.name.as_str())).collect();
            new.sort_by_cached_key(|column| part.first_row(column));
            for Sparse { name, is_tag, values, .. } in new.into_iter().filter(|column| known.insert(&column.name)) {
                columns.push(ColumnSpec { tag: *is_tag, ..ColumnSpec::new(name, values.data_type().clone()) });
            }
        }
        columns.sort_by_key(|column| !column.tag);
        columns
    }

    /// The rows in their order, as batches for a table with this schema.
    pub fn fitted<'a>(&'a self, schema: &'a TableSchema) -> impl Iterator<Item = Result<Fitted>> + Send + 'a {
        let slices: Vec<_> = self.parts.iter().flat_map(|part| part.slices().map(move |rows| (part, rows))).collect();
        slices.into_iter().map(|(part, rows)| part.fit(rows, schema))
    }

    pub fn reject_all(&self, why: &str) -> Rejections {
        let mut rejected = Rejections::default();
        self.parts.iter().flat_map(|part| &part.origins).for_each(|origin| rejected.add(*origin, || why.to_owned()));
        rejected
    }
}

impl Part {
    pub fn new(table: Table, unit: TimeUnit) -> Result<Self> {
        let mut row_bytes = 8;
        let tags = table.tags.into_columns().map(|column| (column, true));
        let fields = table.fields.into_columns().map(|column| (column, false));
        let seal = |(mut column, is_tag): (Column, bool)| {
            row_bytes += column.width();
            Ok(Sparse { values: column.take_values()?, name: column.name, is_tag, owners: column.owners })
        };
        let columns = tags.chain(fields).map(seal).collect::<Result<_>>()?;
        let times = cast(&Int64Array::from(table.times), &DataType::Timestamp(unit, None))?;
        Ok(Self { series: table.series.into(), times, origins: table.origins, columns, row_bytes })
    }

    fn first_row(&self, column: &Sparse) -> usize {
        let owner = column.owners.first().copied().unwrap_or(0);
        match column.is_tag {
            true => self.series.values().iter().position(|series| *series == owner).unwrap_or(usize::MAX),
            false => owner as usize,
        }
    }

    fn slices(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let (rows, step) = (self.origins.len(), (SLICE_BYTES / self.row_bytes).max(1));
        (0..rows).step_by(step).map(move |start| start..rows.min(start + step))
    }

    fn fit(&self, rows: Range<usize>, schema: &TableSchema) -> Result<Fitted> {
        let series = self.series.slice(rows.start, rows.len());
        let last_series = series.values().iter().max().map_or(0, |last| *last as usize);
        let mut given = Vec::with_capacity(self.columns.len());
        for column in &self.columns {
            let is_dense = |through| column.owners.is_empty() && through < column.values.len();
            let values = match column.is_tag {
                true if is_dense(last_series) => take(&column.values, &series, None)?,
                true => column.of(series.values().iter().copied())?,
                false if is_dense(rows.end - 1) => column.values.slice(rows.start, rows.len()),
                false => column.of(rows.start as u32..rows.end as u32)?,
            };
            given.push(Given { name: &column.name, is_tag: column.is_tag, values });
        }
        fit(schema, self.times.slice(rows.start, rows.len()), given, &self.origins[rows])
    }
}

impl Sparse {
    /// The values of these owners, with NULL for those that have none.
    fn of(&self, owners: impl Iterator<Item = u32>) -> Result<ArrayRef> {
        // Owners mostly ascend, and then the place after the last one found settles the matter.
        let mut next = 0;
        let place = |owner: u32| {
            if self.owners.is_empty() {
                return Some(owner).filter(|owner| (*owner as usize) < self.values.len());
            }
            let is_passed = next > 0 && self.owners[next - 1] >= owner;
            if is_passed || self.owners.get(next).is_some_and(|found| *found < owner) {
                next = self.owners.partition_point(|found| *found < owner);
            }
            (self.owners.get(next) == Some(&owner)).then(|| {
                next += 1;
                next as u32 - 1
            })
        };
        Ok(take(&self.values, &owners.map(place).collect::<UInt32Array>(), None)?)
    }
}
