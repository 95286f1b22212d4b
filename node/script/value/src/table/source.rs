//! Tables whose rows are held elsewhere, and the work that can be handed to them.

mod filtering;

use std::any::Any;

pub use self::filtering::{passing, project};
use crate::ops::Binary;
use crate::{Declared, Error, Frame, Result, Scalar, Text, Type, Value, Vector};

/// A condition on rows, with the script language's meaning: a null is smaller than any value, and equals a null.
#[derive(Clone, Debug)]
pub enum Filter {
    /// `column op constant`, for one of the six comparisons.
    Compare(Text, Binary, Scalar),
    /// As `Compare`, with a temporal column first converted to the constant's type, as in `date(ts) = 2024.01.31`.
    CompareAs(Text, Binary, Scalar),
    /// A temporal column is first converted to the type of the list.
    In(Text, Vector),
    /// The rows of one partition of a level: its number from 0, and a [`Part::keys`] entry.
    Partition(usize, Scalar),
    Not(Box<Filter>),
    And(Vec<Filter>),
    Or(Vec<Filter>),
}

/// Which rows and columns to read. The source applies all of it exactly.
#[derive(Clone, Debug, Default)]
pub struct Scan {
    /// `None` for all.
    pub columns: Option<Vec<Text>>,
    pub filters: Vec<Filter>,
    pub limit: Option<usize>,
    /// Set if the order of the rows cannot matter, which spares a sort.
    pub any_order: bool,
}

/// What rows are grouped by.
#[derive(Clone, Debug)]
pub enum GroupKey {
    Column(Text),
    /// A temporal column converted to another type, as by `date` or `minute`.
    Converted(Text, Type),
    /// `bar(column, width)`, with the width in the column's own unit.
    Bar(Text, i64),
}

/// The built-in function of that name, over columns. `Rows` is `count(*)`.
#[derive(Clone, Debug)]
pub enum Aggregate {
    Rows,
    Count(Text),
    Sum(Text),
    Avg(Text),
    Min(Text),
    Max(Text),
    First(Text),
    Last(Text),
    Std(Text),
    Var(Text),
    Wsum(Text, Text),
    Wavg(Text, Text),
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub filters: Vec<Filter>,
    pub keys: Vec<GroupKey>,
    pub aggregates: Vec<Aggregate>,
}

/// One partition of a table.
#[derive(Clone, Debug)]
pub struct Part {
    /// Such as `/20240131/0_50`.
    pub path: Text,
    /// For each level: the value if it is by `VALUE`, and otherwise the partition's number from 0.
    pub keys: Vec<Scalar>,
}

impl Part {
    /// The conditions that its rows meet, and no others do.
    pub fn filters(&self) -> impl Iterator<Item = Filter> {
        self.keys.iter().enumerate().map(|(level, key)| Filter::Partition(level, key.clone()))
    }
}

/// What becomes of some rows of a frame.
pub struct Edit {
    /// Their positions, rising.
    pub rows: Vec<u32>,
    /// A whole new row for each, or `None` to delete them.
    pub replacements: Option<Frame>,
}

/// The options of `upsert!`.
#[derive(Clone, Debug, Default)]
pub struct Upsert {
    pub ignore_null: bool,
    pub key_columns: Vec<Text>,
    pub sort_columns: Vec<Text>,
}

#[derive(Clone, Debug)]
pub enum Alteration {
    AddColumn(Text, Declared),
    DropColumn(Text),
    RenameColumn { from: Text, to: Text },
    Comment { column: Text, comment: Text },
}

/// As `typestr` gives it for a streaming engine.
pub const ENGINE_TYPE_NAME: &str = "STREAM ENGINE";

/// A streaming engine that only takes rows. As a [`Source`] it has none.
pub trait Sink: Any + Send + Sync {
    /// As [`Source::layout`].
    fn input_layout(&self) -> &Frame;

    /// As [`Source::append`].
    fn take_rows(&self, rows: &Frame) -> Result<()>;
}

impl<T: Sink> Source for T {
    fn type_name(&self) -> String {
        ENGINE_TYPE_NAME.to_owned()
    }

    fn layout(&self) -> Result<Frame> {
        Ok(self.input_layout().clone())
    }

    fn rows(&self) -> Result<usize> {
        Ok(0)
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        scan.apply(self.input_layout())
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        self.take_rows(&rows).map(|()| rows.rows())
    }
}

pub trait Source: Any + Send + Sync {
    /// As `typestr` gives it.
    fn type_name(&self) -> String;

    /// The columns, with no rows.
    fn layout(&self) -> Result<Frame>;

    /// What `schema` shows besides the columns. An entry `colDefs` takes the place of the one that it would make.
    fn schema_entries(&self) -> Result<Vec<(Text, Value)>> {
        Ok(Vec::new())
    }

    fn rows(&self) -> Result<usize>;

    fn scan(&self, scan: &Scan) -> Result<Frame>;

    /// Stores all rows, which have the layout's types, or none. Returns their number.
    fn append(&self, rows: Frame) -> Result<usize>;

    /// How many of the last columns were added later, and so may be missing from the rows of an older writer.
    fn added_columns(&self) -> Result<usize> {
        Ok(0)
    }

    /// The position of a column that the source fills itself, and that writers may leave out.
    fn filled_column(&self) -> Option<usize> {
        None
    }

    /// Whether clients are shown its rows, like those of any table in memory, rather than only its columns.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// The keys and then the aggregates, with a row for each group in rising order of the keys, or one row if there is
    /// no key. `None` leaves the work to the caller, as the answer here might differ from the built-in functions'.
    fn summarize(&self, _summary: &Summary) -> Result<Option<Vec<Vector>>> {
        Ok(None)
    }

    /// One for each level of partitions.
    fn partition_columns(&self) -> Result<Vec<Text>> {
        Ok(Vec::new())
    }

    /// In order, the partitions that hold rows which may pass the filters. An unpartitioned table is one, with no keys.
    fn parts(&self, _filters: &[Filter]) -> Result<Vec<Part>> {
        Ok(vec![Part { path: Text::new(), keys: Vec::new() }])
    }

    /// Shows `edit` the whole rows that pass the filters, and makes its change as one atomic step, which no other
    /// write can overtake. Returns the number of rows edited.
    fn rewrite(&self, _filters: &[Filter], _edit: &mut dyn FnMut(&Frame) -> Result<Edit>) -> Result<usize> {
        Err(Error::unsupported(format!("the rows of a {} cannot be changed", self.type_name())))
    }

    /// Deletes the rows that pass the filters, which need not fit in memory. Returns their number.
    fn delete(&self, filters: &[Filter]) -> Result<usize> {
        self.rewrite(filters, &mut |rows| Ok(Edit { rows: (0..rows.rows() as u32).collect(), replacements: None }))
    }

    /// Returns how many rows were added, and how many updated.
    fn upsert(&self, _rows: Frame, _options: &Upsert) -> Result<(usize, usize)> {
        Err(Error::unsupported(format!("a {} takes no upsert", self.type_name())))
    }

    /// Makes all of the changes, or none.
    fn alter(&self, _alterations: &[Alteration]) -> Result<()> {
        Err(Error::unsupported(format!("the columns of a {} cannot be changed", self.type_name())))
    }
}
