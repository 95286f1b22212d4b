//! The first rows of a file, split in each plausible way to see which way gives a table.

use std::collections::BTreeMap;

use super::tokenize::{Dialect, Stop, Tokenizer};
use crate::import::cells::{Cell, Kind};
use crate::import::markers::Markers;
use crate::import::options::{DecimalMark, ImportOptions};
use crate::import::text::{TextInput, next_line};
use crate::import::{number, time};

const SAMPLE_ROWS: usize = 400;
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Missing,
    Text,
    Number,
    Date,
    Boolean,
}

pub(super) struct Row {
    pub(super) start: usize,
    pub(super) line: u64,
    /// Where the next row starts, as an offset and a line.
    pub(super) after: (usize, u64),
    pub(super) cells: Vec<Cell>,
    pub(super) classes: Vec<Class>,
    pub(super) after_blank: bool,
    pub(super) is_comment: bool,
    /// The row could not be split, and stands here as one line of text.
    pub(super) is_faulty: bool,
}

impl Row {
    pub(super) fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The number of fields without the empty ones at the end.
    pub(super) fn used_width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

pub(super) struct Sample {
    pub(super) dialect: Dialect,
    pub(super) text: String,
    /// The rows that are not blank.
    pub(super) rows: Vec<Row>,
    /// The most common number of fields.
    pub(super) width: usize,
    pub(super) is_whole_file: bool,
}

impl Sample {
    pub(super) fn best(input: &TextInput, delimiter: Option<u8>, options: &ImportOptions, markers: &Markers) -> Self {
        let (quote, escape) = (options.quote.unwrap_or(Some(b'"')), options.escape.flatten());
        let (tail, brackets) = (&options.delimiter_tail, options.brackets);
        let take = |delimiter| {
            let dialect = |escape| Dialect { delimiter, quote, escape, delimiter_tail: tail.clone(), brackets };
            let plain = Self::take(input, dialect(escape), markers);
            if options.escape.is_some() || plain.faults() == 0 || !input.buffer.contains("\\\"") {
                return plain;
            }
            let escaped = Self::take(input, dialect(Some(b'\\')), markers);
            if escaped.faults() == 0 { escaped } else { plain }
        };
        let first = take(delimiter.unwrap_or(DELIMITERS[0]));
        let others =
            DELIMITERS[1..].iter().filter(|other| delimiter.is_none() && input.buffer.as_bytes().contains(other));
        others.map(|other| take(*other)).fold(first, |best, next| if next.merit() > best.merit() { next } else { best })
    }

    fn take(input: &TextInput, dialect: Dialect, markers: &Markers) -> Self {
        let (tokenizer, source) = (Tokenizer::new(dialect.clone()), (input.buffer.as_str(), input.at_end));
        let (mut text, mut rows, mut cells) = (input.buffer.clone(), Vec::new(), Vec::new());
        let (mut start, mut line, mut after_blank) = (0, input.line, false);
        while start < source.0.len() && rows.len() < SAMPLE_ROWS {
            let outcome = tokenizer.record(source, start, &mut cells, &mut text);
            let after = match (&outcome, next_line(source.0.as_bytes(), start, source.1)) {
                (Ok(record), _) => (record.end, line + record.lines),
                (Err(Stop::Incomplete), _) | (_, None) => break,
                (Err(_), Some(end)) => {
                    cells = vec![Cell::new(start, end, Kind::Bare)];
                    (end, line + 1)
                }
            };
            let blank = cells.iter().all(|cell| cell.is_empty());
            if !blank {
                let classes = cells.iter().map(|cell| classify(cell.trimmed(&text), markers)).collect();
                let (cells, is_faulty) = (cells.clone(), outcome.is_err());
                rows.push(Row { start, line, after, cells, classes, after_blank, is_comment: false, is_faulty });
            }
            ((start, line), after_blank) = (after, blank);
        }
        let remark = |row: &Row| row.cells[0].kind == Kind::Bare && is_remark(row.cells[0].text(&text));
        let width = common_width(rows.iter().filter(|row| !remark(row))).or(common_width(rows.iter())).unwrap_or(1);
        for row in &mut rows {
            // With the right number of fields, `#id,name` is a header and `#1,Ann` is data.
            let spaced = || source.0[row.start..].trim_start_matches(['#', '/']).starts_with([' ', '\r', '\n']);
            row.is_comment = remark(row) && (row.cells.len() != width || spaced());
        }
        Self { dialect, is_whole_file: source.1 && start == source.0.len(), text, rows, width }
    }

    fn faults(&self) -> usize {
        self.rows.iter().filter(|row| row.is_faulty).count()
    }

    /// Greater for a better table: one of several columns, with rows of one width and cells that parse.
    fn merit(&self) -> (usize, usize) {
        let rows = || self.rows.iter().filter(|row| !row.is_comment);
        let regular = || rows().filter(|row| row.cells.len() == self.width);
        let typed =
            regular().flat_map(|row| &row.classes).filter(|class| !matches!(class, Class::Text | Class::Missing));
        let regular_percent = regular().count() * 100 / rows().count().max(1);
        let typed_percent = typed.count() * 100 / (regular().count() * self.width).max(1);
        if self.width == 1 { (0, 0) } else { (regular_percent * 4 + typed_percent, self.width) }
    }
}

/// Of equally common widths the later one, since titles come before tables.
fn common_width<'a>(rows: impl Iterator<Item = &'a Row>) -> Option<usize> {
    let mut counts = BTreeMap::new();
    for (index, row) in rows.enumerate() {
        let seen = counts.entry(row.cells.len()).or_insert((0, 0));
        *seen = (seen.0 + 1, index);
    }
    // A few title lines may outnumber the rows of a short table.
    let weight = |(width, (count, last)): &(usize, (usize, usize))| {
        (if *width > 1 && *count > 1 { count * 4 } else { *count }, *last)
    };
    counts.into_iter().max_by_key(weight).map(|(width, _)| width)
}

/// Whether a line starts like a comment or a Markdown code fence.
pub(super) fn is_remark(first_field: &str) -> bool {
    ["#", "//", "```"].iter().any(|start| first_field.starts_with(start))
}

fn classify(text: &str, markers: &Markers) -> Class {
    let is_number = |mark| number::parse(text, mark, &mut String::new()).is_some();
    if text.is_empty() || markers.find(text) != 0 {
        Class::Missing
    } else if is_number(DecimalMark::Point) || is_number(DecimalMark::Comma) || time::parse_clock(text).is_some() {
        Class::Number
    } else if time::parse(text).is_some() {
        Class::Date
    } else if number::boolean(text).is_some() {
        Class::Boolean
    } else {
        Class::Text
    }
}
