//! The rows of a delimited file, still as text, for a caller that has column types of its own.
//!
//! Encodings, compression, titles, comments and ragged rows are treated as in an import.

mod findings;
mod spelling;

use std::path::Path;

pub use findings::{ColumnSurvey, Finding};
pub use spelling::{Moment, Spelling};
use tickwell_model::{Error, Result};

use super::cells::{Block, Kind};
use super::csv::CsvReader;
use super::markers::Markers;
pub use super::markers::needs_quotes;
use super::options::{ImportOptions, InputFormat};
pub use super::profile::Family;
use super::reader::{Settings, TextReader};
use super::report::Report;
pub use super::report::shown;
use super::source::{Meter, Unpacker};
use super::{ImportSource, Progress};

/// What is not given is detected.
#[derive(Clone, Debug, Default)]
pub struct RowOptions {
    pub delimiter: Option<String>,
    pub skip_rows: Option<u64>,
    pub header: Option<bool>,
    /// The marks around a list, inside which the delimiter does not end the field.
    pub brackets: Option<(u8, u8)>,
}

pub struct Rows {
    reader: Box<CsvReader>,
    markers: Markers,
}

/// Consecutive rows.
#[derive(Default)]
pub struct RowBlock(Block);

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub text: &'a str,
    pub is_quoted: bool,
}

impl Rows {
    pub fn open(source: ImportSource, given: &RowOptions, temp_dir: &Path, progress: Progress) -> Result<Self> {
        let delimiter = given.delimiter.as_deref().unwrap_or_default().as_bytes();
        let options = ImportOptions {
            delimiter: delimiter.first().copied(),
            delimiter_tail: delimiter.get(1..).unwrap_or_default().to_vec(),
            brackets: given.brackets,
            // A list at the start of the file would pass for JSON.
            format: given.brackets.map(|_| InputFormat::Csv),
            skip_rows: given.skip_rows,
            header: given.header,
            ..ImportOptions::default()
        };
        let settings = Settings { options, markers: Markers::new(None), table_columns: Vec::new() };
        let (name, meter, mut report) = (source.display_name.clone(), Meter::new(progress), Report::default());
        let mut unpacker = Unpacker { temp_dir, meter: &meter, report: &mut report, parts: Vec::new() };
        unpacker.add_source(source)?;
        let [part] = &unpacker.parts[..] else {
            return Err(Error::invalid(format!("{name}: the archive holds several files")));
        };
        if settings.is_columnar(part)? {
            return Err(Error::invalid(format!("{name}: this is Parquet or Arrow, not delimited text")));
        }
        match TextReader::open(part, &settings, 0).map_err(without_flags)? {
            TextReader::Csv(reader) => Ok(Self { reader, markers: settings.markers }),
            TextReader::Json(_) => Err(Error::invalid(format!("{name}: this is JSON, not delimited text"))),
        }
    }

    /// The header's names as written. A file without a header has empty ones.
    pub fn names(&self) -> &[String] {
        self.reader.names()
    }

    /// Fills `block` with at least one row, or returns false at the end.
    pub fn next_block(&mut self, block: &mut RowBlock) -> Result<bool> {
        self.reader.next_block(&mut block.0).map_err(without_flags)
    }

    /// An empty survey of each column.
    pub fn surveys(&self) -> Vec<ColumnSurvey> {
        self.names().iter().map(|name| ColumnSurvey::new(name, self.reader.delimiter(), &self.markers)).collect()
    }

    /// What has been left out or guessed so far.
    pub fn warnings(&self) -> Vec<String> {
        let mut report = Report::default();
        self.reader.report(&mut report);
        let skipped = report.notes.to_vec().into_iter().filter(|note| note.contains(" skipped "));
        report.warnings.to_vec().into_iter().chain(skipped).map(|text| before_flags(&text).to_owned()).collect()
    }
}

impl RowBlock {
    pub fn rows(&self) -> usize {
        self.0.lines.len()
    }

    /// About how much of the file the rows take.
    pub fn bytes(&self) -> usize {
        self.0.text.len()
    }

    pub fn line(&self, row: usize) -> u64 {
        self.0.lines[row]
    }

    #[inline]
    pub fn column(&self, index: usize) -> impl Iterator<Item = Field<'_>> {
        let cells = self.0.columns.get(index).map_or(&[][..], Vec::as_slice);
        cells.iter().map(|cell| Field { text: cell.text(&self.0.text), is_quoted: cell.kind == Kind::Quoted })
    }
}

/// A message without its last clauses, if they advise flags that only an import has.
pub(super) fn before_flags(message: &str) -> &str {
    let flags = ImportOptions::NAMES.iter().filter_map(|(name, _)| message.rfind(&format!("--{name}")));
    let Some(flag) = flags.min() else { return message };
    let clause = ["; ", " (", ", or ", ", unless "].iter().filter_map(|start| message[..flag].rfind(start)).max();
    message[..clause.unwrap_or(message.len())].trim_end_matches("; if that is wrong")
}

fn without_flags(error: Error) -> Error {
    Error::new(error.kind(), before_flags(error.message()))
}
