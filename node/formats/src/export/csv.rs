//! CSV in two flavours, because one file cannot both keep `=1+1` exact and stop a spreadsheet from running it.
//!
//! NULL is an empty field. Text that an import could take for NULL, or would trim, is quoted.

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::Schema;
use tickwell_model::Result;

use super::Writer;
use super::json::{Encoder, encoder, simplified};
use super::scalar::{Written, scalar};
use crate::import::markers;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Csv {
    Exact,
    Spreadsheet,
}

impl Csv {
    pub(super) fn start(self, schema: &Schema, out: &mut Vec<u8>) -> Self {
        if self == Self::Spreadsheet {
            // Without the mark, Excel reads the file in the system's code page.
            out.extend_from_slice("\u{feff}".as_bytes());
        }
        for (index, field) in schema.fields().iter().enumerate() {
            if index > 0 {
                out.push(b',');
            }
            let start = out.len();
            out.extend_from_slice(field.name().as_bytes());
            self.protect(out, start);
        }
        self.end_line(out);
        self
    }

    fn end_line(self, out: &mut Vec<u8>) {
        out.extend_from_slice(if self == Self::Spreadsheet { b"\r\n" } else { b"\n" });
    }

    fn cells(self, array: &dyn Array) -> Result<Encoder<'_>> {
        if array.data_type().is_nested() {
            let json = encoder(array)?;
            return Ok(Box::new(move |row, out| {
                let start = out.len();
                json(row, out).map(|()| quote(out, start))
            }));
        }
        let scalar = scalar(array)?;
        Ok(Box::new(move |row, out| {
            let start = out.len();
            match (scalar(row, out)?, self) {
                (Written::Text, _) | (Written::Plain, Self::Spreadsheet) => self.protect(out, start),
                (Written::NotANumber, Self::Exact) => quote(out, start),
                // Spreadsheets take a time with T and Z for text.
                (Written::Time, Self::Spreadsheet) => {
                    out.pop();
                    out[start..].iter_mut().filter(|byte| **byte == b'T').for_each(|byte| *byte = b' ');
                    self.protect(out, start);
                }
                _ => {}
            }
            Ok(())
        }))
    }

    /// Makes the text at `out[start..]` a field that stays text.
    fn protect(self, out: &mut Vec<u8>, start: usize) {
        let text = std::str::from_utf8(&out[start..]).unwrap_or_default();
        let formula = self == Self::Spreadsheet && starts_formula(text);
        let needs_quotes = text.is_empty()
            || text.bytes().any(|byte| matches!(byte, ..b' ' | b'"' | b',' | b';' | b'|'))
            || text.starts_with([' ', '#', '/', '`', '{', '[', '\u{feff}'])
            || text.ends_with(' ')
            || markers::needs_quotes(text);
        if formula {
            out.insert(start, b'\'');
        }
        if needs_quotes {
            quote(out, start);
        }
    }
}

impl Writer for Csv {
    fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let arrays = batch.columns().iter().map(simplified).collect::<Result<Vec<_>>>()?;
        let columns = arrays.iter().map(|array| Ok((array.logical_nulls(), self.cells(array)?)));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            for (index, (nulls, write)) in columns.iter().enumerate() {
                if index > 0 {
                    out.push(b',');
                }
                if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                    write(row, out)?;
                }
            }
            self.end_line(out);
        }
        Ok(())
    }
}

fn starts_formula(text: &str) -> bool {
    text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '\u{ff1d}', '\u{ff0b}', '\u{ff0d}', '\u{ff20}'])
}

fn quote(out: &mut Vec<u8>, start: usize) {
    let text = out.split_off(start);
    out.push(b'"');
    for byte in text {
        if byte == b'"' {
            out.push(b'"');
        }
        out.push(byte);
    }
    out.push(b'"');
}
