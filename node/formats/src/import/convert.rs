//! The second pass over one file: its rows as batches of the import's schema.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::cast;
use arrow::compute::kernels::cmp::distinct;
use arrow::datatypes::{DataType, SchemaRef};
use tickwell_model::{Error, Result, coerce, types};

use super::build::{Builder, Fault, Tally};
use super::cells::{Block, Cells};
use super::columnar::{self, ColumnarFile, ColumnarReader};
use super::reader::{Settings, TextReader};
use super::survey::{File, FileColumn, is_time};

enum Rows {
    Text(TextReader, Block),
    Columnar(Box<ColumnarReader>),
}

pub(crate) struct Conversion {
    pub(crate) file: File,
    rows: Rows,
    rows_read: u64,
}

/// What a file's columns are converted to, and with.
pub(crate) struct Output {
    pub(crate) settings: Settings,
    pub(crate) schema: SchemaRef,
    /// By slot.
    pub(crate) tallies: Vec<Tally>,
}

impl Conversion {
    pub(crate) fn start(file: File, settings: &Settings, progress_from: u64) -> Result<Self> {
        let rows = match file.is_columnar {
            true => {
                let reader = ColumnarFile::open(&file.part).and_then(|source| source.read(None, progress_from));
                Rows::Columnar(Box::new(reader.map_err(|error| error.context(&file.part.name))?))
            }
            false => Rows::Text(TextReader::open(&file.part, settings, progress_from)?, Block::default()),
        };
        Ok(Self { file, rows, rows_read: 0 })
    }

    pub(crate) fn next_batch(&mut self, output: &mut Output) -> Result<Option<RecordBatch>> {
        let (file, first_row) = (&self.file, self.rows_read + 1);
        let changed = || Error::invalid(format!("{}: the file changed while it was being imported", file.part.name));
        let batch = match &mut self.rows {
            Rows::Text(reader, block) => match reader.next_block(block)? {
                true if block.columns.len() > file.columns.len() => return Err(changed()),
                true => Some(output.assemble(
                    file,
                    block.lines.len(),
                    |row| block.lines[row],
                    |output, index, column| block.column(index).map(|cells| output.parse(cells, column)),
                )?),
                false => None,
            },
            Rows::Columnar(reader) => match reader.next_batch().map_err(|error| error.context(&file.part.name))? {
                Some(batch) if batch.num_columns() != file.columns.len() => return Err(changed()),
                Some(batch) => Some(output.assemble(
                    file,
                    batch.num_rows(),
                    |row| first_row + row as u64,
                    |output, index, column| Some(output.convert(batch.column(index), column)),
                )?),
                None => None,
            },
        };
        match &batch {
            Some(batch) => self.rows_read += batch.num_rows() as u64,
            None if self.rows_read != file.rows => return Err(changed()),
            None => {}
        }
        Ok(batch)
    }
}

impl Output {
    /// `array` gives the values of the file's nth column, unless these rows lack it.
    fn assemble(
        &mut self,
        file: &File,
        rows: usize,
        line_of: impl Fn(usize) -> u64,
        array: impl Fn(&mut Self, usize, &FileColumn) -> Option<Result<ArrayRef, Fault>>,
    ) -> Result<RecordBatch> {
        let schema = Arc::clone(&self.schema);
        let mut outcomes: Vec<_> = schema.fields().iter().map(|_| None).collect();
        for (index, column) in file.columns.iter().enumerate() {
            outcomes[column.slot] = array(self, index, column);
        }
        let (mut arrays, mut faults) = (Vec::new(), Vec::new());
        for (outcome, field) in outcomes.into_iter().zip(schema.fields()) {
            match outcome.unwrap_or_else(|| Ok(new_null_array(field.data_type(), rows))) {
                Ok(array) => {
                    let nulls = array.nulls().filter(|_| !field.is_nullable());
                    let first_null = nulls.and_then(|nulls| nulls.iter().position(|valid| !valid));
                    faults.extend(
                        first_null.map(|row| (row, field, "the value is missing, and cannot be NULL".to_owned())),
                    );
                    arrays.push(array);
                }
                Err(Fault { row, message }) => faults.push((row, field, message)),
            }
        }
        if let Some((row, field, message)) = faults.into_iter().min_by_key(|(row, ..)| *row) {
            return Err(file.error_at(line_of(row), field.name(), message));
        }
        Ok(RecordBatch::try_new_with_options(schema, arrays, &RecordBatchOptions::new().with_row_count(Some(rows)))?)
    }

    fn parse(&mut self, cells: Cells, column: &FileColumn) -> Result<ArrayRef, Fault> {
        let Settings { options, markers, .. } = &self.settings;
        let mut builder = Builder::new(column.reading, markers, options.timezone, &mut self.tallies[column.slot]);
        builder.build(cells, self.schema.field(column.slot).data_type())
    }

    fn convert(&mut self, array: &ArrayRef, column: &FileColumn) -> Result<ArrayRef, Fault> {
        let to = self.schema.field(column.slot).data_type().clone();
        let is_parsed = if column.declared == Some(DataType::Utf8) { to != DataType::Utf8 } else { is_time(&to) };
        if column.profile.is_some() && is_parsed {
            let cells = columnar::cells(array).map_err(|error| Fault { row: 0, message: error.to_string() })?;
            return self.parse(cells.view(), column);
        }
        match exactly(array, &to) {
            Ok((converted, truncated)) => {
                self.tallies[column.slot].truncated += truncated as u64;
                Ok(converted)
            }
            Err(error) => {
                let failing = (0..array.len()).find_map(|row| Some((row, exactly(&array.slice(row, 1), &to).err()?)));
                let (row, error) = failing.unwrap_or((0, error));
                Err(Fault { row, message: super::report::printable(error.message()) })
            }
        }
    }
}

/// Like `coerce`, but also refuses to round an integer or a decimal, as uniting two files' types could.
fn exactly(array: &ArrayRef, to: &DataType) -> Result<(ArrayRef, usize)> {
    let (from, coerced) = (array.data_type(), coerce(array, to)?);
    let may_round =
        from != to && ((from.is_integer() && *to == DataType::Float64) || (from.is_decimal() && to.is_decimal()));
    if may_round && distinct(array, &cast(&coerced.array, from)?)?.true_count() > 0 {
        return Err(Error::invalid(format!("the value would be rounded in {}; see --types", types::sql_name(to))));
    }
    Ok((coerced.array, coerced.truncated))
}
