//! The elements of an array vector: all rows' values in one vector, and where each row ends.

use std::ops::Range;

use crate::{NO_ROW, Result, Type, Value, Vector, ensure};

#[derive(Clone, Debug)]
pub struct Ragged {
    ends: Vec<usize>,
    values: Vector,
}

impl Ragged {
    pub fn new(ends: Vec<usize>, values: Vector) -> Result<Self> {
        ensure!(values.is_flat(), "an array vector holds scalars of one type, not {}", values.declared());
        let covers = ends.is_sorted() && ends.last().copied().unwrap_or(0) == values.len();
        ensure!(covers, "the rows' ends must rise to the number of values, {}", values.len());
        Ok(Self { ends, values })
    }

    pub fn empty(ty: Type) -> Self {
        Self { ends: Vec::new(), values: Vector::empty(ty) }
    }

    /// Each item, a scalar or a vector, becomes a row.
    pub fn from_rows(ty: Type, rows: impl IntoIterator<Item = Value>) -> Result<Self> {
        let (mut ends, mut values) = (Vec::new(), Vector::empty(ty));
        for row in rows {
            values.extend(&row.to_vector()?)?;
            ends.push(values.len());
        }
        Self::new(ends, values)
    }

    pub fn ends(&self) -> &[usize] {
        &self.ends
    }

    pub fn values(&self) -> &Vector {
        &self.values
    }

    /// The same rows with other values.
    pub fn with_values(&self, values: Vector) -> Result<Self> {
        Self::new(self.ends.clone(), values)
    }

    /// Where a row lies among the values. Empty past the end.
    pub fn range(&self, row: usize) -> Range<usize> {
        self.ends.get(row).map_or(0..0, |end| row.checked_sub(1).map_or(0, |before| self.ends[before])..*end)
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<usize>> {
        (0..self.ends.len()).map(|row| self.range(row))
    }

    /// A single null past the end.
    pub fn row(&self, row: usize) -> Vector {
        if row < self.ends.len() { self.values.slice(self.range(row)) } else { self.values.take(&[NO_ROW]) }
    }

    /// The row that each value is in.
    pub fn owners(&self) -> Vec<u32> {
        self.ranges().enumerate().flat_map(|(row, range)| range.map(move |_| row as u32)).collect()
    }

    pub(super) fn is_null(&self, row: usize) -> bool {
        let range = self.range(row);
        range.is_empty() || (range.len() == 1 && self.values.is_null(range.start))
    }

    pub(super) fn take(&self, rows: &[u32]) -> Self {
        let (mut ends, mut picks) = (Vec::with_capacity(rows.len()), Vec::new());
        for row in rows.iter().map(|row| *row as usize) {
            if row < self.ends.len() {
                picks.extend(self.range(row).map(|at| at as u32));
            } else {
                picks.push(NO_ROW);
            }
            ends.push(picks.len());
        }
        Self { ends, values: self.values.take(&picks) }
    }

    pub(super) fn extend(&mut self, other: &Self) -> Result<()> {
        let before = self.values.len();
        self.values.extend(&other.values)?;
        self.ends.extend(other.ends.iter().map(|end| before + end));
        Ok(())
    }

    pub(super) fn truncate(&mut self, rows: usize) {
        self.ends.truncate(rows);
        self.values.truncate(self.ends.last().copied().unwrap_or(0));
    }
}
