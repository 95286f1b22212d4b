//! What the first pass learns about one column of one file. It only counts; `infer` draws the conclusions.

mod dates;
mod numbers;

pub(crate) use dates::Dates;
pub(crate) use numbers::Numbers;

use super::cells::{Cell, Cells, Kind};
use super::json::Shape;
use super::markers::Markers;
use super::options::DecimalMark;
use super::report::shown;
use super::{number, time};

/// A column with this many words, and mostly words, is text whatever else comes.
const SURELY_TEXT: u64 = 64;
const MAX_CODE_LETTERS: usize = 5;

/// A value, ready to be shown, and where it is.
#[derive(Clone, Debug)]
pub(crate) struct Example {
    pub(crate) line: u64,
    pub(crate) text: String,
}

#[inline]
fn keep_first(example: &mut Option<Example>, line: u64, text: &str) {
    if example.is_none() {
        *example = Some(Example { line, text: shown(text) });
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Empty,
    Boolean,
    Number,
    Date,
    Clock,
    Nested,
    Text,
}

#[derive(Default)]
pub(crate) struct Profile {
    /// The cells that are neither empty nor markers.
    pub(crate) values: u64,
    pub(crate) first_missing: Option<u64>,
    /// The markers that were written without quotes, and with them.
    pub(crate) bare_markers: u32,
    pub(crate) quoted_markers: u32,
    pub(crate) numbers: Numbers,
    pub(crate) dates: Dates,
    pub(crate) shape: Shape,
    booleans: u64,
    clocks: u64,
    words: u64,
    /// The values that JSON or Parquet declares to be strings.
    pub(crate) strings: u64,
    nested: u64,
    pub(crate) has_seconds: bool,
    pub(crate) first_not_number: Option<Example>,
    pub(crate) first_not_date: Option<Example>,
    /// Some value is not a short word in capitals; some value is one of two letters.
    has_other_than_codes: bool,
    has_two_letter_code: bool,
}

impl Profile {
    /// `may_be_time`: whether to find the exact range of the numbers, which takes longer.
    pub(crate) fn new(may_be_time: bool, decimal: Option<DecimalMark>) -> Self {
        Self { numbers: Numbers::new(may_be_time, decimal), ..Self::default() }
    }

    pub(crate) fn observe(&mut self, column: Cells, line_of: impl Fn(usize) -> u64, markers: &Markers) {
        let mut scratch = String::new();
        for (row, cell) in column.cells.iter().enumerate() {
            let text = cell.trimmed(column.text);
            let marker = markers.find(text);
            if text.is_empty() || marker != 0 || markers.is_not_a_number(cell.kind, text) {
                self.observe_missing(*cell, text, marker, line_of(row), markers);
                continue;
            }
            self.values += 1;
            self.strings += u64::from(cell.kind == Kind::String);
            if !self.has_other_than_codes {
                self.has_other_than_codes =
                    text.len() > MAX_CODE_LETTERS || !text.bytes().all(|b| b.is_ascii_uppercase());
                self.has_two_letter_code |= text.len() == 2;
            }
            if self.words >= SURELY_TEXT && self.words * 2 >= self.values {
                self.words += 1;
            } else if let Some(value) = number::plain_integer(text) {
                self.numbers.observe_integer(value);
                keep_first(&mut self.first_not_date, line_of(row), text);
            } else {
                self.observe_value(cell.kind, text, line_of(row), &mut scratch);
            }
        }
    }

    fn observe_missing(&mut self, cell: Cell, text: &str, marker: u32, line: u64, markers: &Markers) {
        self.first_missing.get_or_insert(line);
        match cell.kind {
            _ if markers.is_not_a_number(cell.kind, text) => self.numbers.has_nan = true,
            Kind::Bare | Kind::Literal => self.bare_markers |= marker,
            _ => self.quoted_markers |= marker,
        }
    }

    fn observe_value(&mut self, kind: Kind, text: &str, line: u64, scratch: &mut String) {
        // No text is both a number and a date, so the likelier is tried first.
        let expects_date = self.dates.count > 0;
        let stamp = if expects_date { time::parse(text) } else { None };
        let is_number = stamp.is_none() && self.numbers.observe(kind, text, line, scratch);
        let stamp = if expects_date || is_number { stamp } else { time::parse(text) };
        if !is_number {
            keep_first(&mut self.first_not_number, line, text);
        }
        match stamp {
            Some(stamp) => return self.dates.observe(&stamp, text, line),
            None => keep_first(&mut self.first_not_date, line, text),
        }
        if is_number {
            return;
        }
        if kind == Kind::Nested {
            self.nested += 1;
            self.shape.observe(kind, text);
        } else if number::boolean(text).is_some() {
            self.booleans += 1;
        } else if time::parse_clock(text).is_some() {
            self.clocks += 1;
            self.has_seconds |= text.len() > "00:00".len();
        } else {
            self.words += 1;
        }
    }

    /// The one family that all the values belong to, or else text.
    pub(crate) fn family(&self) -> Family {
        let counts = [
            (0, Family::Empty),
            (self.numbers.count, Family::Number),
            (self.dates.count, Family::Date),
            (self.booleans, Family::Boolean),
            (self.clocks, Family::Clock),
            (self.nested, Family::Nested),
        ];
        counts.into_iter().find(|(count, _)| *count == self.values).map_or(Family::Text, |(_, family)| family)
    }

    /// Whether the values look like codes for countries or regions, among which `NA` is at home.
    pub(crate) fn is_codes(&self) -> bool {
        self.has_two_letter_code && !self.has_other_than_codes
    }
}
