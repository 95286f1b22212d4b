//! Prints a statement's reply as it arrives, so memory does not grow with the result.

mod table;

use std::io::{self, IsTerminal, Write};
use std::time::Instant;

use arrow::datatypes::SchemaRef;
use clap::ValueEnum;
use futures::TryStreamExt;
use tickwell_formats::{Exporter, OutputFormat};
use tickwell_model::{Error, Result};
use tickwell_runtime::{BatchStream, Output, Reply};

use crate::terminal;

/// More than anyone scrolls through.
const TERMINAL_MAX_ROWS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Spreadsheet,
    Json,
    Jsonl,
    Arrow,
    Parquet,
}

impl Format {
    fn exported(self) -> Option<OutputFormat> {
        match self {
            Self::Table => None,
            Self::Csv => Some(OutputFormat::Csv),
            Self::Spreadsheet => Some(OutputFormat::Spreadsheet),
            Self::Json => Some(OutputFormat::Json),
            Self::Jsonl => Some(OutputFormat::JsonLines),
            Self::Arrow => Some(OutputFormat::Arrow),
            Self::Parquet => Some(OutputFormat::Parquet),
        }
    }

    fn is_binary(self) -> bool {
        matches!(self, Self::Arrow | Self::Parquet)
    }
}

pub struct Printer {
    format: Format,
    max_rows: usize,
    /// Whether footers say how long a statement took. Output for programs stays the same from run to run.
    pub timed: bool,
    has_printed_rows: bool,
    out: Stdout,
}

impl Printer {
    pub fn new(format: Format, max_rows: Option<usize>) -> Result<Self> {
        let is_terminal = io::stdout().is_terminal();
        if is_terminal && format.is_binary() {
            return Err(Error::invalid("that format is binary; send it to a file with > FILE"));
        }
        let max_rows = match max_rows {
            None if is_terminal => TERMINAL_MAX_ROWS,
            None | Some(0) => usize::MAX,
            Some(rows) => rows,
        };
        let out = Stdout { is_terminal, is_closed: false };
        Ok(Self { format, max_rows, timed: is_terminal, has_printed_rows: false, out })
    }

    pub async fn print(&mut self, reply: Reply, started: Instant) -> Result<()> {
        reply.warnings.iter().for_each(terminal::warning);
        match (reply.output, self.format.exported()) {
            (Output::Affected(rows), _) => self.print_affected(rows, &reply.warnings, started),
            (Output::Rows { schema, batches }, Some(format)) => {
                self.export(format, schema, batches, &reply.warnings).await
            }
            (Output::Rows { schema, batches }, None) => {
                let shown = table::print(&mut self.out, &schema, batches, self.max_rows).await?;
                let footer = format!("{}{}\n{}", shown.count(), self.time_since(started), shown.omissions());
                self.out.write_text(&footer)
            }
        }
    }

    fn print_affected(&mut self, rows: u64, warnings: &[String], started: Instant) -> Result<()> {
        let summary = if rows == 0 { "OK".to_owned() } else { format!("OK, {}", terminal::rows(rows)) };
        let summary = summary + &self.time_since(started);
        match self.format {
            Format::Table => self.out.write_text(&format!("{summary}\n")),
            Format::Json => {
                let mut reply = serde_json::json!({ "affected_rows": rows });
                if !warnings.is_empty() {
                    reply["warnings"] = warnings.into();
                }
                self.out.write_text(&format!("{reply}\n"))
            }
            // It would pass for a row.
            _ => {
                terminal::note(summary);
                Ok(())
            }
        }
    }

    async fn export(
        &mut self,
        format: OutputFormat,
        schema: SchemaRef,
        mut batches: BatchStream,
        warnings: &[String],
    ) -> Result<()> {
        if std::mem::replace(&mut self.has_printed_rows, true) && self.format.is_binary() {
            return Err(Error::invalid("an Arrow or Parquet file holds one result; run each query by itself"));
        }
        let mut exporter = Exporter::new(format, schema)?;
        while !self.out.is_closed
            && let Some(batch) = batches.try_next().await?
        {
            self.out.write(&exporter.write(&batch)?)?;
        }
        let mut ending = exporter.finish(warnings)?;
        if self.format == Format::Json && !ending.ends_with(b"\n") {
            ending.push(b'\n');
        }
        self.out.write(&ending)
    }

    fn time_since(&self, started: Instant) -> String {
        if self.timed { format!(" ({})", terminal::elapsed(started.elapsed())) } else { String::new() }
    }
}

/// Standard output. A reader that leaves early, as `head` does, ends the result without an error.
struct Stdout {
    is_terminal: bool,
    is_closed: bool,
}

impl Stdout {
    fn write_text(&mut self, text: &str) -> Result<()> {
        self.write(text.as_bytes())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let mut stdout = io::stdout().lock();
        let written = if self.is_terminal {
            stdout.write_all(terminal::printable(&String::from_utf8_lossy(bytes)).as_bytes())
        } else {
            stdout.write_all(bytes)
        };
        match written.and_then(|()| stdout.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.is_closed = true,
            other => other.map_err(|error| Error::from(error).context("cannot write the output"))?,
        }
        Ok(())
    }
}
