//! The values bound to a statement: a column for each parameter, and a row for each run.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use tickwell_model::{Error, ErrorKind, Result, coerce, types};

use crate::error::from_df;
use crate::planning::{parameter_schema, rows_without_columns};

/// Except in `INSERT ... VALUES`, each row is planned by itself.
const MAX_RUNS: usize = 10_000;

#[derive(Clone)]
pub(crate) struct Parameters(RecordBatch);

impl Parameters {
    /// Without parameters a statement runs once.
    pub fn new(bound: Option<RecordBatch>, expected: usize) -> Result<Self> {
        let columns = bound.as_ref().map_or(&[][..], RecordBatch::columns);
        if columns.len() != expected {
            return Err(Error::invalid(format!(
                "the number of parameters is {expected} in the statement, but {} in the request",
                columns.len()
            )));
        }
        if columns.is_empty() {
            return rows_without_columns(1).map(Self).map_err(from_df);
        }
        let columns = columns.iter().map(plain).collect::<Result<Vec<_>>>()?;
        let schema = parameter_schema(columns.iter().map(|column| column.data_type().clone()).collect());
        Ok(Self(RecordBatch::try_new(schema, columns)?))
    }

    /// Its columns are named `$1`, `$2` and so on.
    pub fn batch(&self) -> &RecordBatch {
        &self.0
    }

    pub fn runs(&self) -> Result<Vec<Vec<ScalarValue>>> {
        if self.0.num_rows() > MAX_RUNS {
            let message = format!("only INSERT ... VALUES takes more than {MAX_RUNS} rows of parameters");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let run = |row| {
            self.0.columns().iter().map(|column| ScalarValue::try_from_array(column, row).map_err(from_df)).collect()
        };
        (0..self.0.num_rows()).map(run).collect()
    }

    pub fn single(&self) -> Result<Vec<ScalarValue>> {
        let [run] = self
            .runs()?
            .try_into()
            .map_err(|_| Error::invalid("this statement takes exactly one row of parameters"))?;
        Ok(run)
    }
}

/// In the layout that a column would have: one kind of string, no dictionary, times in UTC.
fn plain(column: &ArrayRef) -> Result<ArrayRef> {
    match types::storable(column.data_type()) {
        Ok(stored) if *column.data_type() != DataType::Null => Ok(coerce(column, &stored)?.array),
        _ => Ok(Arc::clone(column)),
    }
}
