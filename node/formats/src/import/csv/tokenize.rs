//! Splits CSV into fields.
//!
//! The `csv` crates would not do: they do not tell `""` from an empty field, and they read on through a stray quote,
//! which joins rows silently.

use crate::import::cells::{Cell, Kind};
use crate::import::text::{count_lines, next_line};

/// More than a table has columns, since a spreadsheet may write all of its 16,384.
pub(super) const MAX_FIELDS: usize = 20_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Dialect {
    pub(super) delimiter: u8,
    pub(super) quote: Option<u8>,
    pub(super) escape: Option<u8>,
    /// The rest of a delimiter of several bytes.
    pub(super) delimiter_tail: Vec<u8>,
    /// The marks around a list, inside which the delimiter does not end the field.
    pub(super) brackets: Option<(u8, u8)>,
}

pub(super) struct Record {
    /// Where the next record starts.
    pub(super) end: usize,
    pub(super) lines: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// The record goes on past the input.
    Incomplete,
    UnclosedQuote,
    TextAfterQuote,
    TooManyFields,
}

pub(super) struct Tokenizer {
    pub(super) dialect: Dialect,
    ends_field: [bool; 256],
}

impl Tokenizer {
    pub(super) fn new(dialect: Dialect) -> Self {
        let ends_field = std::array::from_fn(|byte| [dialect.delimiter, b'\n', b'\r'].contains(&(byte as u8)));
        Self { dialect, ends_field }
    }

    /// Reads the record at `start` into `fields`, which point into `text`: a copy of `input` that unescaped values are
    /// appended to. After an error, `fields` holds the fields before the faulty one.
    pub(super) fn record(
        &self,
        (input, at_end): (&str, bool),
        start: usize,
        fields: &mut Vec<Cell>,
        text: &mut String,
    ) -> Result<Record, Stop> {
        let bytes = input.as_bytes();
        let (mut at, mut lines) = (start, 1);
        fields.clear();
        loop {
            at = self.skip_blanks(bytes, at);
            if at < bytes.len() && Some(bytes[at]) == self.dialect.quote {
                let (cell, after) = self.quoted((input, at_end), at, text)?;
                lines += count_lines(&input[at..after]);
                at = if bytes.get(after) == Some(&self.dialect.delimiter) {
                    after
                } else {
                    self.skip_blanks(bytes, after)
                };
                if bytes.get(at).is_some_and(|byte| !self.ends_field[usize::from(*byte)]) || self.is_decoy(bytes, at) {
                    if !at_end && at + self.dialect.delimiter_tail.len() >= bytes.len() {
                        return Err(Stop::Incomplete);
                    }
                    return Err(Stop::TextAfterQuote);
                }
                fields.push(cell);
            } else {
                let first = at;
                at = self.bare_end(bytes, at);
                let mut end = at;
                while end > first && matches!(bytes[end - 1], b' ' | b'\t') {
                    end -= 1;
                }
                fields.push(if end == first { Cell::ABSENT } else { Cell::new(first, end, Kind::Bare) });
            }
            match bytes.get(at) {
                Some(&byte) if byte == self.dialect.delimiter && fields.len() < MAX_FIELDS => {
                    at += 1 + self.dialect.delimiter_tail.len();
                }
                Some(&byte) if byte == self.dialect.delimiter => return Err(Stop::TooManyFields),
                Some(b'\n') => return Ok(Record { end: at + 1, lines }),
                _ => return next_line(bytes, at, at_end).map(|end| Record { end, lines }).ok_or(Stop::Incomplete),
            }
        }
    }

    /// Where the unquoted field that starts at `at` ends.
    #[inline]
    fn bare_end(&self, bytes: &[u8], mut at: usize) -> usize {
        if let Some((open, close)) = self.dialect.brackets
            && bytes.get(at) == Some(&open)
        {
            at = memchr::memchr3(close, b'\n', b'\r', &bytes[at + 1..]).map_or(bytes.len(), |found| at + 1 + found);
        }
        loop {
            while at < bytes.len() && !self.ends_field[usize::from(bytes[at])] {
                at += 1;
            }
            if !self.is_decoy(bytes, at) {
                return at;
            }
            at += 1;
        }
    }

    /// Whether only the first byte of a longer delimiter stands at `at`.
    #[inline]
    fn is_decoy(&self, bytes: &[u8], at: usize) -> bool {
        let tail = &self.dialect.delimiter_tail;
        !tail.is_empty() && bytes.get(at) == Some(&self.dialect.delimiter) && !bytes[at + 1..].starts_with(tail)
    }

    /// Skipping spaces even where they separate fields makes a run of them one separator.
    #[inline]
    fn skip_blanks(&self, bytes: &[u8], mut at: usize) -> usize {
        while at < bytes.len() && (bytes[at] == b' ' || (bytes[at] == b'\t' && self.dialect.delimiter != b'\t')) {
            at += 1;
        }
        at
    }

    /// The field whose opening quote is at `open`, and the place after its closing quote.
    fn quoted(&self, (input, at_end): (&str, bool), open: usize, text: &mut String) -> Result<(Cell, usize), Stop> {
        let bytes = input.as_bytes();
        let (quote, unescaped_from) = (bytes[open], text.len());
        let escape = self.dialect.escape.unwrap_or(quote);
        let (mut piece, mut at) = (open + 1, open + 1);
        loop {
            let unclosed = if at_end { Stop::UnclosedQuote } else { Stop::Incomplete };
            at += memchr::memchr2(quote, escape, &bytes[at..]).ok_or(unclosed)?;
            match bytes.get(at + 1) {
                Some(&next) if next == quote || (next == escape && bytes[at] == escape) => {
                    text.push_str(&input[piece..at]);
                    (piece, at) = (at + 1, at + 2);
                }
                _ if bytes[at] != quote => at += 1,
                _ if piece == open + 1 => return Ok((Cell::new(piece, at, Kind::Quoted), at + 1)),
                _ => {
                    text.push_str(&input[piece..at]);
                    return Ok((Cell::new(unescaped_from, text.len(), Kind::Quoted), at + 1));
                }
            }
        }
    }
}
