//! Turns the list after `INSERT ... VALUES` into batches without planning it.
//!
//! People send thousands of rows in one statement, which as a syntax tree and a plan would take a hundred times their
//! size. Literals go from tokens straight into arrays; only an entry that is an expression is parsed. Each entry is
//! converted to its column's type by itself, so one column may mix `'2024-01-01'`, `1704067200000` and `now()`.

mod cells;
mod column;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use tickwell_model::{Column, Error, ErrorKind, Result, types};

use super::Context;
use super::defaults::Gaps;
use crate::planning::Scalar;
use crate::syntax::lexer::Token;
use cells::{Cell, RowReader};
use column::ColumnBuilder;

const BATCH_CELLS: usize = 1 << 17;
const MAX_COMPILED: usize = 1024;

pub(super) struct Values<'a> {
    context: &'a Context<'a>,
    text: &'a str,
    columns: &'a [&'a Column],
    schema: SchemaRef,
    /// The whole list is written once for each of these rows.
    parameters: &'a RecordBatch,
    /// The first row of parameters that is not finished, and how far the list has been read for it.
    run: usize,
    reader: RowReader<'a>,
    compiled: HashMap<&'a str, Scalar>,
    truncated: Vec<usize>,
    /// Such a table takes strings in double quotes.
    is_analytic: bool,
}

impl<'a> Values<'a> {
    pub fn new(
        context: &'a Context<'a>,
        text: &'a str,
        columns: &'a [&'a Column],
        parameters: &'a RecordBatch,
        is_analytic: bool,
    ) -> Self {
        let schema =
            Arc::new(Schema::new(columns.iter().map(|column| column.field().with_nullable(true)).collect::<Vec<_>>()));
        let (reader, truncated) = (RowReader::new(text, columns.len()), vec![0; columns.len()]);
        Self {
            context,
            text,
            columns,
            schema,
            parameters,
            run: 0,
            reader,
            compiled: HashMap::new(),
            truncated,
            is_analytic,
        }
    }

    pub fn next_batch(&mut self) -> Result<Option<(RecordBatch, Gaps)>> {
        let remaining = self.parameters.num_rows() - self.run;
        if remaining == 0 {
            return Ok(None);
        }
        let first_row = self.reader.rows_read();
        let mut cells = Vec::new();
        while cells.len() < BATCH_CELLS && self.reader.read_row(&mut cells)? {}
        // A list that fits a batch is read once for many rows of parameters.
        let whole = first_row == 0 && self.reader.is_finished();
        let runs = if whole { (BATCH_CELLS / cells.len()).clamp(1, remaining) } else { 1 };
        let parameters = self.parameters.slice(self.run, runs);
        if self.reader.is_finished() {
            (self.run, self.reader) = (self.run + runs, RowReader::new(self.text, self.columns.len()));
        }
        let columns = (0..self.columns.len()).map(|position| {
            let name = &self.columns[position].name;
            let built = self.build(position, &cells, &parameters);
            built.map_err(|error| match error.kind() {
                ErrorKind::Cancelled | ErrorKind::TimedOut => error,
                _ => error.context(format_args!("column '{name}'")),
            })
        });
        let columns = columns.collect::<Result<_>>()?;
        Ok(Some((RecordBatch::try_new(Arc::clone(&self.schema), columns)?, self.gaps(&cells, runs))))
    }

    fn gaps(&self, cells: &[Cell], runs: usize) -> Gaps {
        let with_default = self.columns.iter().enumerate().filter(|(_, column)| column.default.is_some());
        let gap = |(position, column): (usize, &&Column)| {
            let own = cells.iter().skip(position).step_by(self.columns.len());
            let rows: Vec<bool> = own.map(|cell| matches!(cell, Cell::Default)).collect();
            rows.contains(&true).then(|| (column.name.clone(), rows.repeat(runs).into()))
        };
        with_default.filter_map(gap).collect()
    }

    fn build(
        &mut self,
        position: usize,
        cells: &[Cell<'a>],
        parameters: &RecordBatch,
    ) -> Result<arrow::array::ArrayRef> {
        let column = self.columns[position];
        let mut builder = ColumnBuilder::new(&column.data_type, cells.len() / self.columns.len());
        for cell in cells.iter().skip(position).step_by(self.columns.len()) {
            match cell {
                Cell::Null | Cell::Default => builder.null(),
                Cell::Boolean(value) => builder.boolean(*value),
                Cell::Number { negative, digits } => builder.number(*negative, digits)?,
                Cell::Text(token) => builder.text(&token.unquoted()),
                Cell::Time { token, .. } if matches!(column.data_type, arrow::datatypes::DataType::Timestamp(..)) => {
                    builder.text(&token.unquoted())
                }
                Cell::Parameter(number) => builder.each_run(parameters.column(*number), true)?,
                Cell::Quoted(token) if self.is_analytic => builder.text(&token.double_quoted().unwrap_or_default()),
                Cell::Expression(text) | Cell::Time { text, .. } | Cell::Quoted(Token { text, .. }) => {
                    let scalar = self.compile(text)?;
                    builder.each_run(&scalar.evaluate(parameters)?, !scalar.reads_clock)?;
                }
            }
        }
        let built = builder.finish(parameters.num_rows())?;
        self.truncated[position] += built.truncated;
        Ok(built.array)
    }

    fn compile(&mut self, text: &'a str) -> Result<Scalar> {
        if let Some(scalar) = self.compiled.get(text) {
            return Ok(scalar.clone());
        }
        self.context.running.check()?;
        let scalar = self.context.planner(&[]).scalar(text, self.parameters.schema_ref())?;
        if self.compiled.len() == MAX_COMPILED {
            self.compiled.clear();
        }
        self.compiled.insert(text, scalar.clone());
        Ok(scalar)
    }

    pub fn warnings(&self) -> Vec<String> {
        let warning = |(column, count): (&&Column, &usize)| {
            let (name, unit) = (&column.name, types::sql_name(&column.data_type));
            (*count > 0).then(|| {
                format!("{count} of the times in column '{name}' were finer than {unit}, and were rounded down")
            })
        };
        self.columns.iter().zip(&self.truncated).filter_map(warning).collect()
    }
}

/// The number of values in the first row.
pub(super) fn width(text: &str) -> usize {
    RowReader::new(text, 0).first_width()
}

/// For each entry that is a bare parameter, the parameter's position and its column's.
pub(super) fn parameter_columns(text: &str, width: usize) -> Result<Vec<(usize, usize)>, Error> {
    let (mut reader, mut row, mut found) = (RowReader::new(text, width), Vec::new(), Vec::new());
    while reader.read_row(&mut row)? {
        let parameter =
            |(column, cell)| if let Cell::Parameter(parameter) = cell { Some((parameter, column)) } else { None };
        found.extend(row.drain(..).enumerate().filter_map(parameter));
    }
    Ok(found)
}
