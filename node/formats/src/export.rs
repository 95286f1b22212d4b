//! Writes batches as a file, piece by piece, so that a reply can start before its query ends.

mod binary;
mod csv;
mod json;
mod scalar;
mod text;

use std::collections::HashSet;
use std::path::Path;
use std::str::FromStr;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
pub use text::as_text;
use tickwell_model::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutputFormat {
    /// Exact: importing it gives the same values.
    Csv,
    /// CSV to open in a spreadsheet, where no cell runs as a formula. Not exact.
    Spreadsheet,
    JsonLines,
    /// One object with `columns`, `rows` and, if there are any, `warnings`.
    Json,
    /// The Arrow IPC stream format.
    Arrow,
    Parquet,
}

impl OutputFormat {
    pub const ALL: [Self; 6] = [Self::Json, Self::JsonLines, Self::Csv, Self::Spreadsheet, Self::Arrow, Self::Parquet];

    /// The name that [`FromStr`] reads.
    pub fn name(self) -> &'static str {
        match self {
            Self::Csv => "csv",
            Self::Spreadsheet => "spreadsheet",
            Self::JsonLines => "jsonl",
            Self::Json => "json",
            Self::Arrow => "arrow",
            Self::Parquet => "parquet",
        }
    }

    pub fn content_type(self) -> &'static str {
        match self {
            Self::Csv | Self::Spreadsheet => "text/csv; charset=utf-8",
            Self::JsonLines => "application/x-ndjson",
            Self::Json => "application/json",
            Self::Arrow => "application/vnd.apache.arrow.stream",
            Self::Parquet => "application/vnd.apache.parquet",
        }
    }

    /// A `.json` file gets JSON lines, which can be imported again.
    pub fn from_extension(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "csv" => Some(Self::Csv),
            "json" | "jsonl" | "ndjson" => Some(Self::JsonLines),
            "arrow" | "arrows" => Some(Self::Arrow),
            "parquet" | "pq" => Some(Self::Parquet),
            _ => None,
        }
    }
}

impl FromStr for OutputFormat {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let wanted = if name.eq_ignore_ascii_case("ndjson") { "jsonl" } else { name };
        Self::ALL.into_iter().find(|format| format.name().eq_ignore_ascii_case(wanted)).ok_or_else(|| {
            Error::invalid(format!("unknown format '{name}'; the formats are {}", Self::ALL.map(Self::name).join(", ")))
        })
    }
}

trait Writer: Send {
    fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()>;

    fn finish(self: Box<Self>, _warnings: &[String], _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }
}

/// The file is what [`Self::write`] and [`Self::finish`] return, in order. Any piece may be empty.
pub struct Exporter {
    writer: Box<dyn Writer>,
    columns: usize,
    ready: Vec<u8>,
}

impl Exporter {
    pub fn new(format: OutputFormat, schema: SchemaRef) -> Result<Self> {
        let mut ready = Vec::new();
        let writer: Box<dyn Writer> = match format {
            OutputFormat::Csv => Box::new(csv::Csv::Exact.start(&schema, &mut ready)),
            OutputFormat::Spreadsheet => Box::new(csv::Csv::Spreadsheet.start(&schema, &mut ready)),
            OutputFormat::JsonLines => Box::new(json::Lines::new(&schema)),
            OutputFormat::Json => Box::new(json::Document::start(&schema, &mut ready)),
            OutputFormat::Arrow => Box::new(binary::Ipc::new(&schema)?),
            OutputFormat::Parquet => Box::new(binary::Parquet::new(&schema)?),
        };
        Ok(Self { writer, columns: schema.fields().len(), ready })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<Vec<u8>> {
        if batch.num_columns() != self.columns {
            let found = batch.num_columns();
            return Err(Error::internal(format!("a batch has {found} columns, but its result has {}", self.columns)));
        }
        self.writer.write(batch, &mut self.ready)?;
        Ok(std::mem::take(&mut self.ready))
    }

    /// Only [`OutputFormat::Json`] has a place for `warnings`.
    pub fn finish(mut self, warnings: &[String]) -> Result<Vec<u8>> {
        self.writer.finish(warnings, &mut self.ready)?;
        Ok(self.ready)
    }
}

/// The column names, with `_2`, `_3` and so on after repeats, for formats in which a name is a key.
fn distinct_names(schema: &Schema) -> Vec<String> {
    let original: HashSet<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
    let mut used = HashSet::new();
    let distinct = |name: &String| {
        let mut candidate = name.clone();
        let mut count = 1;
        while (count > 1 && original.contains(candidate.as_str())) || !used.insert(candidate.clone()) {
            count += 1;
            candidate = format!("{name}_{count}");
        }
        candidate
    };
    schema.fields().iter().map(|field| field.name()).map(distinct).collect()
}
