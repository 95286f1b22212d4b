//! The first pass: reads every row of a text file, and of a Parquet or Arrow file only the columns that may be keys.

use arrow::array::{Array, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{cast, take};
use arrow::datatypes::DataType;
use tickwell_model::{Error, Result, TableSchema, names, types};

use super::build::Reading;
use super::cells::Block;
use super::columnar::{self, ColumnarFile};
use super::columns::{Claims, Columns};
use super::infer::{RowSample, time_name_rank};
use super::profile::Profile;
use super::reader::{Settings, TextReader};
use super::report::{Report, shown};
use super::source::{Part, too_large};

/// Each column of each file has a profile in memory.
const MAX_FILE_COLUMNS: usize = 200_000;

pub(crate) struct File {
    pub(crate) part: Part,
    pub(crate) is_columnar: bool,
    /// Of a CSV file.
    pub(crate) delimiter: Option<u8>,
    pub(crate) columns: Vec<FileColumn>,
    pub(crate) rows: u64,
}

pub(crate) struct FileColumn {
    pub(crate) slot: usize,
    /// The type in a Parquet or Arrow file.
    pub(crate) declared: Option<DataType>,
    /// Absent for a column with a declared type that is not in question.
    pub(crate) profile: Option<Box<Profile>>,
    /// The line of the first missing value, for a column that may be the time column.
    pub(crate) first_missing: Option<u64>,
    pub(crate) reading: Reading,
}

impl File {
    /// "name, line 7", or "name, row 7" where there are no lines.
    pub(crate) fn place(&self, line: u64) -> String {
        format!("{}, {} {line}", self.part.name, if self.is_columnar { "row" } else { "line" })
    }

    pub(crate) fn error_at(&self, line: u64, column: &str, message: impl std::fmt::Display) -> Error {
        Error::invalid(format!("{}, column {}: {message}", self.place(line), shown(column)))
    }
}

pub(crate) struct Survey<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) target: Option<&'a TableSchema>,
    pub(crate) columns: Columns<'a>,
    pub(crate) sample: RowSample,
    pub(crate) files: Vec<File>,
    file_columns: usize,
}

impl<'a> Survey<'a> {
    pub(crate) fn new(settings: &'a Settings, target: Option<&'a TableSchema>) -> Self {
        let sample = RowSample::new(target.is_none() && settings.options.tags.is_none());
        Self { settings, target, columns: Columns::new(target), sample, files: Vec::new(), file_columns: 0 }
    }

    pub(crate) fn add(&mut self, part: Part, progress_from: u64, report: &mut Report) -> Result<()> {
        let is_columnar = self.settings.is_columnar(&part)?;
        let mut file = File { part, is_columnar, delimiter: None, columns: Vec::new(), rows: 0 };
        if is_columnar {
            self.read_columnar(&mut file, progress_from, report).map_err(|error| error.context(&file.part.name))?;
        } else {
            self.read_text(&mut file, progress_from, report)?;
        }
        self.file_columns += file.columns.len();
        if self.file_columns > MAX_FILE_COLUMNS {
            return Err(too_large(format!(
                "the files have over {MAX_FILE_COLUMNS} columns in all; import fewer at once"
            )));
        }
        self.files.push(file);
        Ok(())
    }

    /// The type that the table, or the user, has already settled for a column.
    pub(crate) fn given_type(&self, slot: usize) -> Option<&'a DataType> {
        let name = &self.columns.names[slot];
        match self.target {
            Some(table) => table.position(name).ok().map(|position| &table.columns()[position].data_type),
            None => {
                let types = &self.settings.options.types;
                let is_meant = |given: &str| self.columns.named_by("types", given).is_ok_and(|named| named == slot);
                types
                    .iter()
                    .find(|(given, _)| names::same_ignoring_case(given, name) && is_meant(given))
                    .map(|(_, given)| given)
            }
        }
    }

    pub(crate) fn is_given_time_column(&self, slot: usize) -> bool {
        let given =
            self.settings.options.time_column.as_ref().and_then(Option::as_ref).filter(|_| self.target.is_none());
        given.is_some_and(|name| self.columns.named_by("time-column", name).is_ok_and(|named| named == slot))
    }

    fn must_be_time(&self, slot: usize) -> bool {
        self.given_type(slot).map_or_else(|| self.is_given_time_column(slot), is_time)
    }

    fn new_profile(&self, slot: usize) -> Box<Profile> {
        let may_be_time = self.must_be_time(slot) || time_name_rank(&self.columns.names[slot]) > 0;
        Box::new(Profile::new(may_be_time, self.settings.options.decimal))
    }

    fn read_text(&mut self, file: &mut File, progress_from: u64, report: &mut Report) -> Result<()> {
        let mut reader = TextReader::open(&file.part, self.settings, progress_from)?;
        let (mut block, mut claims, mut first_line) = (Block::default(), Claims::default(), None);
        file.delimiter = reader.delimiter();
        loop {
            let has_rows = reader.next_block(&mut block)?;
            let slots = self.columns.claim(reader.names(), &mut claims, report);
            for slot in slots.map_err(|error| error.context(&file.part.name))? {
                // A JSON key that comes late was missing from the first row.
                let (profile, first_missing) = (Some(self.new_profile(slot)), first_line);
                file.columns.push(FileColumn {
                    slot,
                    declared: None,
                    profile,
                    first_missing,
                    reading: Reading::default(),
                });
            }
            if !has_rows {
                reader.report(report);
                return Ok(());
            }
            first_line = first_line.or(block.lines.first().copied());
            file.rows += block.lines.len() as u64;
            let picks = self.sample.pick(block.lines.len());
            for (index, column) in file.columns.iter_mut().enumerate() {
                let (Some(cells), Some(profile)) = (block.column(index), &mut column.profile) else { continue };
                profile.observe(cells, |row| block.lines[row], &self.settings.markers);
                column.first_missing = column.first_missing.or(profile.first_missing);
                if profile.numbers.count + profile.dates.count < profile.values
                    || profile.numbers.first_code.is_some()
                    || profile.strings > 0
                {
                    self.sample.record(column.slot, &picks, |_, row| cells.cells[row].text(cells.text));
                }
            }
        }
    }

    fn read_columnar(&mut self, file: &mut File, progress_from: u64, report: &mut Report) -> Result<()> {
        let source = ColumnarFile::open(&file.part)?;
        let fields = source.schema().fields().clone();
        let written: Vec<String> = fields.iter().map(|field| field.name().clone()).collect();
        let slots = self.columns.claim(&written, &mut Claims::default(), report)?;
        let has_time = fields.iter().any(|field| is_time(field.data_type()));
        let mut wanted = Vec::new();
        for (index, (field, slot)) in fields.iter().zip(slots).enumerate() {
            let stored = types::storable(field.data_type())
                .map_err(|error| error.context(format_args!("column {}", shown(field.name()))))?;
            let declared = if field.data_type().is_null() { DataType::Null } else { stored };
            let profile = self.is_in_question(slot, &declared, has_time).then(|| self.new_profile(slot));
            let may_be_key = is_time(&declared) || (declared == DataType::Utf8 && self.sample.wants(slot));
            if profile.is_some() || (may_be_key && self.target.is_none()) {
                wanted.push(index);
            }
            let first_missing = declared.is_null().then_some(1);
            file.columns.push(FileColumn {
                slot,
                declared: Some(declared),
                profile,
                first_missing,
                reading: Reading::default(),
            });
        }
        if let Some(rows) = source.rows().filter(|_| wanted.is_empty()) {
            file.rows = rows;
            return Ok(());
        }
        let mut batches = source.read(Some(&wanted), progress_from)?;
        while let Some(batch) = batches.next_batch()? {
            self.observe_batch(file, &wanted, &batch)?;
            file.rows += batch.num_rows() as u64;
        }
        Ok(())
    }

    /// Whether a column with a declared type is to be read like text, because it may hold times or must change type.
    fn is_in_question(&self, slot: usize, declared: &DataType, file_has_time: bool) -> bool {
        let is_string = *declared == DataType::Utf8;
        let may_be_time = match self.given_type(slot) {
            Some(given) if is_string => return !matches!(given, DataType::Utf8 | DataType::Binary),
            Some(given) => is_time(given),
            None => {
                self.is_given_time_column(slot) || (!file_has_time && time_name_rank(&self.columns.names[slot]) > 0)
            }
        };
        may_be_time && (is_string || declared.is_numeric())
    }

    fn observe_batch(&mut self, file: &mut File, wanted: &[usize], batch: &RecordBatch) -> Result<()> {
        let picks = self.sample.pick(batch.num_rows());
        let first_row = file.rows + 1;
        for (index, array) in wanted.iter().zip(batch.columns()) {
            let column = &mut file.columns[*index];
            let first_null = array.logical_nulls().and_then(|nulls| nulls.iter().position(|valid| !valid));
            column.first_missing = column.first_missing.or(first_null.map(|row| first_row + row as u64));
            if let Some(profile) = &mut column.profile {
                profile.observe(columnar::cells(array)?.view(), |row| first_row + row as u64, &self.settings.markers);
                column.first_missing = column.first_missing.or(profile.first_missing);
            }
            if column.declared == Some(DataType::Utf8) {
                let rows = UInt32Array::from_iter_values(picks.iter().map(|pick| pick.row as u32));
                let picked = cast(&take(array, &rows, None)?, &DataType::Utf8)?;
                let picked = picked.as_string::<i32>();
                self.sample.record(
                    column.slot,
                    &picks,
                    |nth, _| if picked.is_valid(nth) { picked.value(nth) } else { "" },
                );
            }
        }
        Ok(())
    }
}

/// Whether a column of this type can be a table's time column.
pub(crate) fn is_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(..) | DataType::Date32 | DataType::Date64)
}
