//! The contents of a table at one moment: named columns of equal length.

use std::ops::Range;
use std::sync::Arc;

use tickwell_model::names::same_ignoring_case;

use crate::{Dict, Result, Text, Value, Vector, bail, ensure, invalid, suggestion};

/// A plain value, cheap to clone. Column names are told apart without regard to case.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    names: Arc<Vec<Text>>,
    columns: Vec<Vector>,
}

impl Frame {
    pub fn new<S: Into<Text>>(columns: impl IntoIterator<Item = (S, Vector)>) -> Result<Self> {
        let (names, columns) = columns.into_iter().map(|(name, column)| (name.into(), column)).unzip();
        Self::from_parts(names, columns)
    }

    pub fn from_parts(names: Vec<Text>, columns: Vec<Vector>) -> Result<Self> {
        ensure!(names.len() == columns.len(), "{} names for {} columns", names.len(), columns.len());
        let mut seen = hashbrown::HashSet::with_capacity(names.len());
        if let Some(name) = names.iter().find(|name| !seen.insert(name.to_lowercase())) {
            bail!("duplicated column name '{name}'");
        }
        Self { names: Arc::new(names), columns: Vec::new() }.with_columns(columns)
    }

    /// The same names over other columns.
    pub fn with_columns(&self, columns: Vec<Vector>) -> Result<Self> {
        ensure!(columns.len() == self.names.len(), "{} columns for a table of {}", columns.len(), self.names.len());
        let rows = columns.first().map_or(0, Vector::len);
        if let Some((name, column)) = self.names.iter().zip(&columns).find(|(_, column)| column.len() != rows) {
            bail!("all columns must be equally long, but '{name}' has {} rows and the first has {rows}", column.len());
        }
        Ok(Self { names: Arc::clone(&self.names), columns })
    }

    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, Vector::len)
    }

    pub fn names(&self) -> &[Text] {
        &self.names
    }

    pub fn columns(&self) -> &[Vector] {
        &self.columns
    }

    /// The columns must end equally long.
    pub fn columns_mut(&mut self) -> &mut [Vector] {
        &mut self.columns
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Text, &Vector)> + Clone {
        self.names.iter().zip(&self.columns)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        let exact = self.names.iter().position(|held| held == name);
        exact.or_else(|| self.names.iter().position(|held| same_ignoring_case(held, name)))
    }

    /// As [`Self::find`], with an error that suggests the nearest name.
    pub fn position(&self, name: &str) -> Result<usize> {
        let names = || self.names.iter().map(Text::as_str);
        self.find(name).ok_or_else(|| invalid!("unrecognized column name '{name}'{}", suggestion(name, names())))
    }

    pub fn column(&self, name: &str) -> Result<&Vector> {
        Ok(&self.columns[self.position(name)?])
    }

    /// Replaces the column of that name, or adds one at the end.
    pub fn set(&mut self, name: &str, column: Vector) -> Result<()> {
        let fits = self.columns.is_empty() || column.len() == self.rows();
        ensure!(fits, "the column '{name}' has {} rows, but the table has {}", column.len(), self.rows());
        match self.find(name) {
            Some(at) => self.columns[at] = column,
            None => {
                Arc::make_mut(&mut self.names).push(name.into());
                self.columns.push(column);
            }
        }
        Ok(())
    }

    /// The columns at these positions.
    pub fn select(&self, positions: &[usize]) -> Result<Self> {
        Self::new(positions.iter().map(|at| (self.names[*at].clone(), self.columns[*at].clone())))
    }

    fn map(&self, f: impl Fn(&Vector) -> Vector) -> Self {
        Self { names: Arc::clone(&self.names), columns: self.columns.iter().map(f).collect() }
    }

    /// The rows at these positions. One past the end gives nulls.
    pub fn take(&self, rows: &[u32]) -> Self {
        self.map(|column| column.take(rows))
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        self.map(|column| column.slice(range.clone()))
    }

    pub fn row(&self, at: usize) -> Dict {
        Dict::record(self.iter().map(|(name, column)| (name, column.get(at))))
    }

    /// `columns`, matched by position and converted to this frame's types.
    pub fn conform(&self, columns: &[Vector]) -> Result<Self> {
        let (given, wanted) = (columns.len(), self.columns.len());
        ensure!(given == wanted, "the table has {wanted} columns, but the rows to add have {given}");
        let conformed = self.iter().zip(columns).map(|((name, held), column)| {
            column.conform(held.declared()).map_err(|error| error.context(format_args!("column '{name}'")))
        });
        self.with_columns(conformed.collect::<Result<_>>()?)
    }

    /// Rows for this frame from one value for each column. Scalars are repeated to the length of the vectors.
    pub fn conform_values(&self, values: &[Value]) -> Result<Self> {
        let is_row = |held: &Vector, value: &Vector| held.as_ragged().is_some() && value.is_flat();
        let lens = self.columns.iter().zip(values).filter_map(|(held, value)| match value {
            Value::Vector(vector) if !is_row(held, vector) => Some(vector.len()),
            _ => None,
        });
        let rows = lens.min().unwrap_or(1);
        let column = |(at, value): (usize, &Value)| match (self.columns.get(at), value) {
            (Some(held), Value::Vector(vector)) if rows == 1 && is_row(held, vector) => Vector::filled(value, 1),
            (Some(held), Value::Vector(vector)) if rows == 1 && !held.is_flat() && vector.len() != 1 => {
                Vector::filled(value, 1)
            }
            (_, Value::Vector(vector)) => Ok(vector.clone()),
            _ => Vector::filled(value, rows),
        };
        self.conform(&values.iter().enumerate().map(column).collect::<Result<Vec<_>>>()?)
    }

    /// Appends all rows, matched by position, or none.
    pub fn append(&mut self, rows: &Self) -> Result<()> {
        let (rows, before) = (self.conform(&rows.columns)?, self.rows());
        let appended = self.columns.iter_mut().zip(&rows.columns).try_for_each(|(column, more)| column.extend(more));
        if appended.is_err() {
            self.columns.iter_mut().for_each(|column| column.truncate(before));
        }
        appended
    }
}
