//! Rows for many tables as the metrics protocols send them: tags, a time, and whichever fields each row has.

mod columns;
mod fit;
mod rejections;
mod rows;

use std::fmt::Display;

use arrow::datatypes::TimeUnit;
use hashbrown::HashMap;
use tickwell_model::{Result, names};

pub(crate) use self::columns::Columns;
pub use self::columns::PointValue;
pub use self::fit::Fitted;
pub use self::rejections::Rejections;
use self::rows::Part;
pub use self::rows::TableRows;

/// Its memory is linear in what was added, however few of a table's columns each row has.
pub struct Points {
    unit: TimeUnit,
    tables: Vec<Table>,
    places: HashMap<String, u32>,
    rejected: Rejections,
}

/// A table and a set of tags, in the [`Points`] that gave it.
#[derive(Clone, Copy, Debug)]
pub struct Series {
    table: u32,
    number: u32,
}

struct Table {
    name: String,
    /// With a row for each series.
    tags: Columns,
    fields: Columns,
    series: Vec<u32>,
    times: Vec<i64>,
    origins: Vec<u64>,
}

impl Points {
    /// `unit` is that of the rows' times, and of a new table's time column.
    pub fn new(unit: TimeUnit) -> Self {
        Self { unit, tables: Vec::new(), places: HashMap::new(), rejected: Rejections::default() }
    }

    /// The tags may be in any order. To ask twice for one series costs only time.
    pub fn series(&mut self, table: &str, tags: &[(&str, PointValue)]) -> Result<Series> {
        self.series_with(table, |columns| tags.iter().try_for_each(|(name, value)| columns.push(name, *value)))
    }

    /// `origin` is the caller's number for the row, by which a rejection names it. After an error there is no row.
    pub fn row(&mut self, series: Series, origin: u64, time: i64, fields: &[(&str, PointValue)]) -> Result<()> {
        let fill = |columns: &mut Columns| fields.iter().try_for_each(|(name, value)| columns.push(name, *value));
        self.row_with(series, origin, |columns| fill(columns).map(|()| time))
    }

    pub(crate) fn series_with(&mut self, table: &str, fill: impl FnOnce(&mut Columns) -> Result<()>) -> Result<Series> {
        let table = match self.places.get(table) {
            Some(place) => *place,
            None => self.add_table(table)?,
        };
        let tags = &mut self.tables[table as usize].tags;
        let number = tags.rows();
        tags.add_row(fill).map(|()| Series { table, number })
    }

    /// `fill` gives the row's time.
    #[inline]
    pub(crate) fn row_with(
        &mut self,
        series: Series,
        origin: u64,
        fill: impl FnOnce(&mut Columns) -> Result<i64>,
    ) -> Result<()> {
        let table = &mut self.tables[series.table as usize];
        table.times.push(table.fields.add_row(fill)?);
        table.series.push(series.number);
        table.origins.push(origin);
        Ok(())
    }

    fn add_table(&mut self, name: &str) -> Result<u32> {
        names::check("table", name)?;
        let (place, (series, times, origins)) = (self.tables.len() as u32, Default::default());
        let (tags, fields) = (Columns::new("tag"), Columns::new("field"));
        self.tables.push(Table { name: name.to_owned(), tags, fields, series, times, origins });
        self.places.insert(name.to_owned(), place);
        Ok(place)
    }

    /// Counts a row that will not be stored.
    pub fn reject(&mut self, origin: u64, why: impl Display) {
        self.rejected.add(origin, || why.to_string());
    }

    pub fn rows(&self) -> usize {
        self.tables.iter().map(|table| table.times.len()).sum()
    }

    pub fn bytes(&self) -> usize {
        let of_table = |table: &Table| {
            size_of::<Table>() + table.times.capacity() * 20 + table.tags.bytes() + table.fields.bytes()
        };
        self.rejected.bytes() + self.tables.iter().map(of_table).sum::<usize>()
    }

    /// Each table's rows, in the order of `parts`, and all that was rejected.
    pub fn by_table(parts: Vec<Self>) -> Result<(Vec<TableRows>, Rejections)> {
        let (mut tables, mut rejected) = (Vec::<TableRows>::new(), Rejections::default());
        let mut places = HashMap::new();
        for points in parts {
            rejected.merge(points.rejected);
            for table in points.tables.into_iter().filter(|table| !table.times.is_empty()) {
                let place = *places.entry(table.name.clone()).or_insert(tables.len());
                if place == tables.len() {
                    tables.push(TableRows { name: table.name.clone(), parts: Vec::new() });
                }
                tables[place].parts.push(Part::new(table, points.unit)?);
            }
        }
        Ok((tables, rejected))
    }
}
