//! Matrices: one vector, column after column, with optional labels.

use std::sync::Arc;

use crate::{NO_ROW, Result, Type, Vector, ensure};

#[derive(Clone, Debug)]
pub struct Matrix(Arc<Inner>);

#[derive(Clone, Debug)]
struct Inner {
    values: Vector,
    rows: usize,
    columns: usize,
    row_labels: Option<Vector>,
    column_labels: Option<Vector>,
    indexed: bool,
    series: bool,
}

impl Matrix {
    pub fn new(values: Vector, rows: usize, columns: usize) -> Result<Self> {
        ensure!(values.is_flat(), "a matrix holds scalars of one type, not {}", values.declared());
        let fits = rows.checked_mul(columns) == Some(values.len()) && rows.max(columns) <= crate::memory::MAX_LEN;
        ensure!(fits, "{} values do not fill a matrix of {rows} rows and {columns} columns", values.len());
        if values.is_empty() {
            // Functions make a vector of each row or column, though these hold nothing.
            crate::memory::admit(rows.max(columns), 128)?;
        }
        let (row_labels, column_labels) = (None, None);
        Ok(Self(Arc::new(Inner { values, rows, columns, row_labels, column_labels, indexed: false, series: false })))
    }

    /// The columns are equally long, and take their common type.
    pub fn from_columns(columns: &[Vector]) -> Result<Self> {
        let rows = columns.first().map_or(0, Vector::len);
        columns.iter().try_for_each(|column| column.check_len(rows))?;
        Self::new(Vector::concat(columns)?, rows, columns.len())
    }

    pub fn ty(&self) -> Type {
        self.0.values.ty()
    }

    pub fn values(&self) -> &Vector {
        &self.0.values
    }

    /// The vector must keep its length.
    pub fn values_mut(&mut self) -> &mut Vector {
        &mut Arc::make_mut(&mut self.0).values
    }

    pub fn rows(&self) -> usize {
        self.0.rows
    }

    pub fn columns(&self) -> usize {
        self.0.columns
    }

    pub fn row_labels(&self) -> Option<&Vector> {
        self.0.row_labels.as_ref()
    }

    pub fn column_labels(&self) -> Option<&Vector> {
        self.0.column_labels.as_ref()
    }

    /// Whether operators and windows go by the labels: true of an indexed matrix and of an indexed series.
    pub fn is_indexed(&self) -> bool {
        self.0.indexed
    }

    pub fn is_series(&self) -> bool {
        self.0.series
    }

    /// Makes an indexed matrix or series. The caller has checked that the labels rise.
    pub fn indexed(mut self, series: bool) -> Self {
        let inner = Arc::make_mut(&mut self.0);
        (inner.indexed, inner.series) = (true, series);
        self
    }

    pub fn with_labels(mut self, rows: Option<Vector>, columns: Option<Vector>) -> Result<Self> {
        for (labels, len, what) in [(&rows, self.rows(), "rows"), (&columns, self.columns(), "columns")] {
            let count = labels.as_ref().map_or(len, Vector::len);
            ensure!(count == len, "{count} labels for {len} {what}");
        }
        let inner = Arc::make_mut(&mut self.0);
        (inner.row_labels, inner.column_labels) = (rows, columns);
        Ok(self)
    }

    /// The same shape and labels with other values.
    pub fn with_values(&self, values: Vector) -> Result<Self> {
        let Inner { values, .. } = Arc::unwrap_or_clone(Self::new(values, self.rows(), self.columns())?.0);
        Ok(Self(Arc::new(Inner { values, ..Inner::clone(&self.0) })))
    }

    /// Nulls past the last column.
    pub fn column(&self, at: usize) -> Vector {
        if at < self.columns() {
            self.values().slice(at * self.rows()..(at + 1) * self.rows())
        } else {
            self.values().take(&vec![NO_ROW; self.rows()])
        }
    }

    /// Nulls past the last row.
    pub fn row(&self, at: usize) -> Vector {
        self.values().take(&(0..self.columns()).map(|column| self.position(at, column)).collect::<Vec<_>>())
    }

    pub fn column_vectors(&self) -> Vec<Vector> {
        (0..self.columns()).map(|at| self.column(at)).collect()
    }

    /// Where a cell is among the values, or [`NO_ROW`].
    pub fn position(&self, row: usize, column: usize) -> u32 {
        if row < self.rows() && column < self.columns() { (column * self.rows() + row) as u32 } else { NO_ROW }
    }

    /// The cells at these rows and columns, with their labels. `None` stands for all.
    pub fn select(&self, rows: Option<&[u32]>, columns: Option<&[u32]>) -> Result<Self> {
        let every = |len: usize| (0..len as u32).collect::<Vec<_>>();
        let rows = rows.map_or_else(|| every(self.rows()), <[u32]>::to_vec);
        let columns = columns.map_or_else(|| every(self.columns()), <[u32]>::to_vec);
        crate::memory::admit(rows.len().saturating_mul(columns.len()), self.values().width() + 4)?;
        let cells = columns.iter().flat_map(|c| rows.iter().map(|r| self.position(*r as usize, *c as usize)));
        let indexed = self.is_indexed() && rows.is_sorted() && (columns.is_sorted() || self.is_series());
        Ok(Self(Arc::new(Inner {
            values: self.values().take(&cells.collect::<Vec<_>>()),
            rows: rows.len(),
            columns: columns.len(),
            row_labels: self.row_labels().map(|labels| labels.take(&rows)),
            column_labels: self.column_labels().map(|labels| labels.take(&columns)),
            indexed,
            series: indexed && self.is_series() && columns.len() == 1,
        })))
    }

    pub fn transposed(&self) -> Self {
        let cells = (0..self.rows()).flat_map(|row| (0..self.columns()).map(move |column| self.position(row, column)));
        Self(Arc::new(Inner {
            values: self.values().take(&cells.collect::<Vec<_>>()),
            rows: self.columns(),
            columns: self.rows(),
            row_labels: self.0.column_labels.clone(),
            column_labels: self.0.row_labels.clone(),
            indexed: self.is_indexed() && !self.is_series(),
            series: false,
        }))
    }
}
