//! `COPY`'s three formats: their options, how a row is written, and how one is cut into its values.

use std::borrow::Cow;

use arrow::datatypes::Schema;
use bytes::{Buf, BufMut, BytesMut};
use tickwell_model::{Error, Result};

use crate::postgres::failure::Outcome;
use crate::postgres::rows::{Formats, write_values};
use crate::postgres::settings::switch;
use crate::postgres::values::{Column, take_value, unescape};
use crate::postgres::words::Words;

/// The signature, no flags, and no extension.
pub(super) const BINARY_HEAD: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub(super) const BINARY_END: [u8; 2] = [0xff; 2];
/// A line of this ends the data. Before version 18, `psql` sends it after CSV too.
const END_MARK: &[u8] = b"\\.";

/// More than any table has columns, so a row that reaches it is refused.
const MAX_VALUES: usize = i16::MAX as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Text,
    Csv,
    Binary,
}

pub(super) struct Format {
    kind: Kind,
    delimiter: u8,
    null: String,
    quote: u8,
    escape: u8,
    pub has_header: bool,
}

pub(super) enum Record<'a> {
    Values(Vec<Option<Cow<'a, [u8]>>>),
    EndOfData,
}

impl Format {
    /// Takes both `(FORMAT csv, HEADER true)` and the older `CSV HEADER`.
    pub fn read(words: &mut Words) -> Outcome<Self> {
        let (mut kind, mut has_header) = (Kind::Text, false);
        let (mut delimiter, mut null, mut quote, mut escape) = (None, None, None, None);
        words.accept("WITH");
        let is_listed = words.accept("(");
        while words.peek().is_some_and(|next| !next.is(")")) {
            let mut option = words.name()?.to_lowercase();
            if option == "format" {
                option = words.value()?.to_lowercase();
            }
            words.accept("AS");
            match option.as_str() {
                "text" => kind = Kind::Text,
                "csv" => kind = Kind::Csv,
                "binary" => kind = Kind::Binary,
                "header" => {
                    let is_bare = !is_listed || words.peek().is_some_and(|next| next.is_any(&[",", ")"]));
                    has_header = is_bare || switch(&words.value()?).map_err(|error| error.context("HEADER"))?;
                }
                "delimiter" => delimiter = Some(character(words)?),
                "quote" => quote = Some(character(words)?),
                "escape" => escape = Some(character(words)?),
                "null" => null = Some(words.value()?),
                "encoding" if words.value()?.replace('-', "").eq_ignore_ascii_case("utf8") => {}
                _ => return Err(Error::unsupported(format!("COPY does not take this {option:.40} option")).into()),
            }
            words.accept(",");
        }
        if is_listed {
            words.expect(&[")"])?;
        }
        let is_csv = kind == Kind::Csv;
        let is_misplaced = (!is_csv && quote.or(escape).is_some())
            || (kind == Kind::Binary && (has_header || delimiter.is_some() || null.is_some()));
        let null = null.unwrap_or_else(|| if is_csv { "" } else { "\\N" }.to_owned());
        let (delimiter, quote) = (delimiter.unwrap_or(if is_csv { b',' } else { b'\t' }), quote.unwrap_or(b'"'));
        let clashes = if is_csv {
            delimiter == quote
        } else {
            delimiter.is_ascii_alphanumeric() || END_MARK.contains(&delimiter)
        };
        if is_misplaced || clashes || null.bytes().any(|byte| [delimiter, b'\n', b'\r'].contains(&byte)) {
            return Err(Error::invalid("the options of COPY do not fit its format, or each other").into());
        }
        Ok(Self { kind, delimiter, null, quote, escape: escape.unwrap_or(quote), has_header })
    }

    pub fn is_binary(&self) -> bool {
        self.kind == Kind::Binary
    }

    pub fn code(&self) -> i8 {
        self.is_binary().into()
    }

    /// What precedes the rows.
    pub fn head(&self, schema: &Schema) -> BytesMut {
        let mut head = BytesMut::from(if self.is_binary() { BINARY_HEAD } else { &[] });
        for (at, field) in schema.fields().iter().enumerate().filter(|_| self.has_header) {
            self.write_value(field.name().as_bytes(), &mut head);
            head.put_u8(if at + 1 == schema.fields().len() { b'\n' } else { self.delimiter });
        }
        head
    }

    pub fn write_row(&self, columns: &[Column], row: usize, out: &mut BytesMut) -> Result<()> {
        if self.is_binary() {
            return write_values(columns, row, &Formats(vec![1]), out);
        }
        let mut text = BytesMut::new();
        for (at, column) in columns.iter().enumerate() {
            if column.is_null(row) {
                out.put_slice(self.null.as_bytes());
            } else {
                text.clear();
                column.write_text(row, &mut text)?;
                self.write_value(&text, out);
            }
            out.put_u8(if at + 1 == columns.len() { b'\n' } else { self.delimiter });
        }
        Ok(())
    }

    fn write_value(&self, text: &[u8], out: &mut BytesMut) {
        if self.kind == Kind::Text {
            return text.iter().for_each(|byte| match *byte {
                0 => out.put_slice(b"\\000"),
                control @ 8..=13 => out.put_slice(&[b'\\', b"btnvfr"[usize::from(control - 8)]]),
                byte if byte == b'\\' || byte == self.delimiter => out.put_slice(&[b'\\', byte]),
                byte => out.put_u8(byte),
            });
        }
        let is_special = |byte: &u8| [self.delimiter, self.quote, b'\n', b'\r'].contains(byte);
        if text != self.null.as_bytes() && text != END_MARK && !text.iter().any(is_special) {
            return out.put_slice(text);
        }
        out.put_u8(self.quote);
        for byte in text {
            if [self.quote, self.escape].contains(byte) {
                out.put_u8(self.escape);
            }
            out.put_u8(*byte);
        }
        out.put_u8(self.quote);
    }

    /// Takes a record from the front of `bytes`, if all of it is there.
    pub fn take_record<'a>(&self, bytes: &mut &'a [u8]) -> Option<Record<'a>> {
        let mut rest = *bytes;
        let mut values = Vec::new();
        if self.is_binary() {
            let Ok(count) = u16::try_from(rest.try_get_i16().ok()?) else {
                *bytes = rest;
                return Some(Record::EndOfData);
            };
            for _ in 0..count {
                values.push(take_value(&mut rest)?.map(Cow::Borrowed));
            }
        } else if let Some(after) = rest.strip_prefix(END_MARK)
            && let Some(after) = after.strip_prefix(b"\n").or(after.strip_prefix(b"\r\n"))
        {
            *bytes = after;
            return Some(Record::EndOfData);
        } else {
            loop {
                let (length, value) =
                    if self.kind == Kind::Csv { self.csv_value(rest)? } else { self.text_value(rest)? };
                if values.len() < MAX_VALUES {
                    values.push(Some(value).filter(|_| &rest[..length] != self.null.as_bytes()));
                }
                let is_last = rest[length] != self.delimiter;
                rest = &rest[length + 1 + usize::from(rest[length] == b'\r')..];
                if is_last {
                    break;
                }
            }
        }
        *bytes = rest;
        Some(Record::Values(values))
    }

    fn ends_value(&self, rest: &[u8]) -> bool {
        matches!(rest, [b'\n', ..] | [b'\r', b'\n', ..]) || rest.first() == Some(&self.delimiter)
    }

    /// How many bytes the first value takes, and what it is.
    fn text_value<'a>(&self, bytes: &'a [u8]) -> Option<(usize, Cow<'a, [u8]>)> {
        let mut at = 0;
        while !self.ends_value(bytes.get(at..)?) {
            at += if *bytes.get(at)? == b'\\' { 2 } else { 1 };
        }
        Some((at, unescape(&bytes[..at])))
    }

    fn csv_value<'a>(&self, bytes: &'a [u8]) -> Option<(usize, Cow<'a, [u8]>)> {
        let (mut at, mut is_quoted, mut value) = (0, false, Vec::new());
        while is_quoted || !self.ends_value(&bytes[at..]) {
            match *bytes.get(at)? {
                byte if is_quoted && byte == self.escape && [self.quote, self.escape].contains(bytes.get(at + 1)?) => {
                    at += 1;
                    value.push(bytes[at]);
                }
                byte if byte == self.quote => is_quoted = !is_quoted,
                byte => value.push(byte),
            }
            at += 1;
        }
        Some((at, Cow::Owned(value)))
    }
}

fn character(words: &mut Words) -> Outcome<u8> {
    match words.value()?.as_bytes() {
        [byte] if !b"\r\n".contains(byte) => Ok(*byte),
        _ => Err(Error::invalid("DELIMITER, QUOTE and ESCAPE are each one ASCII character, and no line break").into()),
    }
}
