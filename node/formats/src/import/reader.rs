//! Opens a part with the reader for its format.

use tickwell_model::{Error, Result};

use super::cells::Block;
use super::csv::CsvReader;
use super::json::{JsonReader, looks_like_json};
use super::markers::Markers;
use super::options::{ImportOptions, InputFormat};
use super::report::Report;
use super::source::{Content, Part};
use super::text::TextInput;

/// What both passes read with, so that they see the same rows.
pub(crate) struct Settings {
    pub(crate) options: ImportOptions,
    pub(crate) markers: Markers,
    /// The columns of the table, if it exists.
    pub(crate) table_columns: Vec<String>,
}

impl Settings {
    /// Whether the part is Parquet or Arrow. A format that the user named must agree with the file's own signature.
    pub(crate) fn is_columnar(&self, part: &Part) -> Result<bool> {
        let (signed, name) = match part.content {
            Content::Parquet => (Some(InputFormat::Parquet), "Parquet"),
            Content::ArrowFile | Content::ArrowStream => (Some(InputFormat::Arrow), "Arrow"),
            _ => (None, "text"),
        };
        match (self.options.format, signed) {
            (None, _) | (Some(InputFormat::Csv | InputFormat::Json), None) => Ok(signed.is_some()),
            (given, _) if given == signed => Ok(true),
            _ => Err(Error::invalid(format!("{}: the file is {name}, not what --input-format says", part.name))),
        }
    }
}

pub(crate) enum TextReader {
    Csv(Box<CsvReader>),
    Json(Box<JsonReader>),
}

impl TextReader {
    pub(crate) fn open(part: &Part, settings: &Settings, progress_from: u64) -> Result<Self> {
        let Settings { options, markers, table_columns } = settings;
        let input = TextInput::open(part, options.encoding, progress_from)?;
        if options.format.map_or_else(|| looks_like_json(&input.buffer), |format| format == InputFormat::Json) {
            return Ok(Self::Json(Box::new(JsonReader::new(input))));
        }
        let start: String = input.buffer.trim_start().chars().take(16).collect::<String>().to_ascii_lowercase();
        if options.format.is_none() && ["<!doctype", "<html", "<?xml"].iter().any(|tag| start.starts_with(tag)) {
            return Err(Error::invalid(format!(
                "{}: this is HTML or XML, not a table; did a download fail?",
                part.name
            )));
        }
        Ok(Self::Csv(Box::new(CsvReader::open(input, options, markers, table_columns)?)))
    }

    /// The names of the columns met so far, as written.
    pub(crate) fn names(&self) -> &[String] {
        match self {
            Self::Csv(reader) => reader.names(),
            Self::Json(reader) => reader.names(),
        }
    }

    pub(crate) fn delimiter(&self) -> Option<u8> {
        match self {
            Self::Csv(reader) => Some(reader.delimiter()),
            Self::Json(_) => None,
        }
    }

    /// Fills `block` with at least one row, or returns false at the end.
    pub(crate) fn next_block(&mut self, block: &mut Block) -> Result<bool> {
        match self {
            Self::Csv(reader) => reader.next_block(block),
            Self::Json(reader) => reader.next_block(block),
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        match self {
            Self::Csv(reader) => reader.report(report),
            Self::Json(reader) => reader.report(report),
        }
    }
}
