//! Reads CSV into blocks of cells. Every row that is left out is counted and reported.

mod layout;
mod sample;
mod start;
mod tokenize;

use start::Shape;
use tickwell_model::{Error, Result};
use tokenize::{MAX_FIELDS, Stop, Tokenizer};

use super::cells::{Block, Cell, Kind};
use super::markers::Markers;
use super::options::{ImportOptions, RaggedRows};
use super::report::{Occurrences, Report, counted, shown};
use super::source::too_large;
use super::text::{TextInput, next_line};
use super::time;

const TOTAL_LABELS: [&str; 9] =
    ["total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "totale", "合计"];

/// The kinds of row that are not stored as they stand.
#[derive(Clone, Copy)]
enum Odd {
    Empty,
    Comment,
    RepeatedHeader,
    Total,
    Ragged,
}

pub(crate) struct CsvReader {
    input: TextInput,
    tokenizer: Tokenizer,
    shape: Shape,
    ragged_rows: RaggedRows,
    keep_empty_rows: bool,
    markers: Markers,
    odd: [Occurrences; 5],
}

impl CsvReader {
    pub(crate) fn open(
        mut input: TextInput,
        options: &ImportOptions,
        markers: &Markers,
        table: &[String],
    ) -> Result<Self> {
        let shape = Shape::read(&mut input, options, markers, table)?;
        Ok(Self {
            input,
            tokenizer: Tokenizer::new(shape.dialect.clone()),
            shape,
            ragged_rows: options.ragged_rows.unwrap_or(RaggedRows::Fail),
            keep_empty_rows: options.keep_empty_rows.unwrap_or(false),
            markers: markers.clone(),
            odd: Default::default(),
        })
    }

    /// The header's names as written. A file without a header has empty ones.
    pub(crate) fn names(&self) -> &[String] {
        &self.shape.names
    }

    pub(crate) fn delimiter(&self) -> u8 {
        self.shape.dialect.delimiter
    }

    /// Fills `block` with at least one row, or returns false at the end.
    pub(crate) fn next_block(&mut self, block: &mut Block) -> Result<bool> {
        let mut fields = Vec::new();
        loop {
            self.input.fill()?;
            block.reset(&self.input.buffer, self.shape.names.len());
            let (mut at, mut line) = (0, self.input.line);
            while at < self.input.buffer.len() && !block.is_full() {
                let source = (self.input.buffer.as_str(), self.input.at_end);
                match self.tokenizer.record(source, at, &mut fields, &mut block.text) {
                    Ok(record) => {
                        if self.admit(&mut fields, &block.text, line)? {
                            block.columns.iter_mut().zip(&fields).for_each(|(column, cell)| column.push(*cell));
                            block.lines.push(line);
                        }
                        (at, line) = (record.end, line + record.lines);
                    }
                    Err(Stop::Incomplete) => break,
                    // Quotes mean nothing in a comment.
                    Err(_) if source.0[at..].starts_with("# ") => {
                        let Some(end) = next_line(source.0.as_bytes(), at, source.1) else { break };
                        self.odd[Odd::Comment as usize].add(line);
                        (at, line) = (end, line + 1);
                    }
                    Err(stop) => return Err(self.syntax_error(stop, line, fields.len())),
                }
            }
            self.input.consume(at, line);
            if !block.lines.is_empty() || (self.input.at_end && self.input.buffer.is_empty()) {
                return Ok(!block.lines.is_empty());
            }
            if at == 0 {
                self.input.grow("; is a quote never closed?")?;
            }
        }
    }

    /// Whether the record is a row of the table. If so, `fields` has at least the table's width afterwards.
    fn admit(&mut self, fields: &mut Vec<Cell>, text: &str, line: u64) -> Result<bool> {
        let width = self.shape.names.len();
        let Some(odd) = self.oddity(fields, text) else { return Ok(true) };
        let keep = match (odd, self.ragged_rows) {
            (Odd::Empty, _) if self.keep_empty_rows => {
                fields.resize(width, Cell::ABSENT);
                return Ok(true);
            }
            (Odd::Ragged, RaggedRows::Pad) if fields.iter().skip(width).all(|cell| cell.is_empty()) => true,
            (Odd::Ragged, RaggedRows::Fail | RaggedRows::Pad) => return Err(self.ragged_error(fields, text, line)),
            _ => false,
        };
        fields.resize(width, Cell::ABSENT);
        self.odd[odd as usize].add(line);
        Ok(keep)
    }

    #[inline]
    fn oddity(&self, fields: &[Cell], text: &str) -> Option<Odd> {
        let (shape, first) = (&self.shape, fields[0].text(text));
        let width = shape.names.len();
        // A lone "" is a value. A row of them is how a program that quotes everything writes an empty row.
        let is_blank = |cell: &Cell| if width == 1 { cell.kind == Kind::Absent } else { cell.is_empty() };
        if first.is_empty() && fields.iter().all(is_blank) && !shape.has_empty_string(fields) {
            return Some(Odd::Empty);
        }
        let fits = fields.len() == width
            || ((width..=shape.max_fields).contains(&fields.len())
                && fields[width..].iter().all(|cell| cell.is_empty()));
        // With the right number of fields, `#5` or `####` may be a value. A commented-out row starts with its date.
        let is_switched_off = || first.starts_with("# ") || first.strip_prefix('#').and_then(time::parse).is_some();
        let is_comment = if fits {
            shape.first_is_typed && is_switched_off()
        } else {
            sample::is_remark(first) || first == "\u{1a}"
        };
        if is_comment && fields[0].kind == Kind::Bare && self.markers.find(first) == 0 {
            Some(Odd::Comment)
        } else if !fits {
            Some(Odd::Ragged)
        } else if shape.is_header(fields, text) {
            Some(Odd::RepeatedHeader)
        } else {
            shape.date_column.is_some_and(|date| is_total(fields, date, text)).then_some(Odd::Total)
        }
    }

    fn ragged_error(&self, fields: &[Cell], text: &str, line: u64) -> Error {
        let (names, found) = (&self.shape.names, counted(fields.len() as u64, "field"));
        let (detail, remedy) = match names.get(fields.len()) {
            Some(name) if name.is_empty() => (format!("column {} is missing", fields.len() + 1), "pad or skip"),
            Some(name) => (format!("column {} is missing", shown(name)), "pad or skip"),
            None => (format!("column {} holds {}", names.len() + 1, shown(fields[names.len()].text(text))), "skip"),
        };
        let message = format!(
            "the row has {found}, but the table that starts on line {} has {} ({detail}); repair it, or pass \
             --ragged-rows {remedy}, --delimiter or --skip-rows",
            self.shape.first_line,
            names.len(),
        );
        self.input.at(line, Error::invalid(message))
    }

    fn syntax_error(&self, stop: Stop, line: u64, column: usize) -> Error {
        let name = self.shape.names.get(column).filter(|name| !name.is_empty());
        let column = name.map_or_else(|| (column + 1).to_string(), |name| shown(name));
        let error = match stop {
            Stop::TooManyFields => {
                return self.input.at(line, too_large(format!("the row has over {MAX_FIELDS} fields")));
            }
            Stop::TextAfterQuote => {
                "text follows the closing quote; double the quotes inside a value, or pass --escape"
            }
            Stop::UnclosedQuote | Stop::Incomplete => "a quote is never closed; is the file truncated? Repair it",
        };
        Error::invalid(format!("{}, line {line}, column {column}: {error} or --quote none", self.input.part.name))
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let file = &self.input.part.name;
        self.input.report(report);
        self.shape.report(file, report);
        let ragged = if self.ragged_rows == RaggedRows::Pad { "padded" } else { "skipped" };
        let kinds = [
            (Odd::Empty, "skipped", "empty row"),
            (Odd::Comment, "skipped", "comment line"),
            (Odd::RepeatedHeader, "skipped", "repeated header"),
            (Odd::Total, "skipped", "totals row"),
            (Odd::Ragged, ragged, "ragged row"),
        ];
        for (odd, verb, noun) in kinds {
            let Occurrences { count, first_line } = self.odd[odd as usize];
            let list = if let Odd::Empty = odd { &mut report.notes } else { &mut report.warnings };
            if count > 0 {
                list.push(format!("{file}: {verb} {}, starting on line {first_line}", counted(count, noun)));
            }
        }
    }
}

/// A row of totals has a label in front, and no date of its own.
#[inline]
fn is_total(fields: &[Cell], date_column: usize, text: &str) -> bool {
    if fields[date_column].text(text).starts_with(|c: char| c.is_ascii_digit()) {
        return false;
    }
    fields.iter().position(|cell| !cell.is_empty()).is_some_and(|first| {
        let label = fields[first].trimmed(text).trim_end_matches(':');
        (first == date_column || fields[date_column].is_empty())
            && TOTAL_LABELS.iter().any(|known| known.eq_ignore_ascii_case(label))
    })
}
