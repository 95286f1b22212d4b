//! Writing tables as delimited text that `loadText` reads back exactly.

use std::fmt::Write as _;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use rayon::prelude::*;
use tickwell_formats::rows::needs_quotes;
use tickwell_script_value::source::Scan;
use tickwell_script_value::{
    Call, Error, Frame, Library, Result, Scalar, Type, Value, Vector, bail, cancel, display, ensure,
};

use super::Place;
use crate::apply::{bytes_argument, utf8};

/// The cells that one thread writes at a time, and how many such pieces are held at once.
const CELLS_PER_PIECE: usize = 32 << 10;
const PIECES_AT_ONCE: usize = 16;
/// A larger time of modification counts milliseconds.
const MAX_EPOCH_SECONDS: u64 = 100_000_000_000;

pub fn register(library: &mut Library) {
    library.add("saveText(obj, filename, [delimiter=','], [append=false], [header=true], [bom=''])", save_table);
    library.add("saveTextFile(content, filename, [append=false], [lastModified])", save_file);
}

fn create(place: &Place, appends: bool) -> Result<File> {
    place.attempt(|path| OpenOptions::new().create(true).write(true).append(appends).truncate(!appends).open(path))
}

fn save_file(call: &mut Call) -> Result<Value> {
    let (content, place) = (bytes_argument(call, 0)?, Place::of(call, 1)?);
    let modified =
        call.optional(3, |call, at| crate::apply::bounded(call, at, 0, 0..=1 << 53))?.map(|time| time as u64);
    let mut file = create(&place, call.flag(2, false)?)?;
    place.attempt(|_| file.write_all(&content))?;
    if let Some(time) = modified {
        file.set_modified(
            UNIX_EPOCH + Duration::from_millis(if time < MAX_EPOCH_SECONDS { time * 1000 } else { time }),
        )?;
    }
    Ok(Value::Nothing)
}

/// A scalar with every digit that it takes to read the same value back. A null is nothing.
pub fn write_exactly(scalar: &Scalar, out: &mut String) {
    let is_moderate = |value: f64| value == 0.0 || (1e-7..1e16).contains(&value.abs());
    let _ = match *scalar {
        _ if scalar.is_null() => Ok(()),
        Scalar::Int(ty, value) if ty.is_integral() => write!(out, "{value}"),
        Scalar::Real(Type::Float, value) if is_moderate(value) => write!(out, "{}", value as f32),
        Scalar::Real(Type::Float, value) => write!(out, "{:e}", value as f32),
        Scalar::Real(_, value) if is_moderate(value) => write!(out, "{value}"),
        Scalar::Real(_, value) => write!(out, "{value:e}"),
        Scalar::Int(Type::Bool, value) => write!(out, "{}", value != 0),
        _ => out.write_str(&display::plain(scalar)),
    };
}

struct Writer {
    file: File,
    delimiter: String,
}

impl Writer {
    /// Quotes the field that starts at `start`, if a reader could otherwise take it for something else.
    fn protect(&self, out: &mut String, start: usize, always: bool) {
        let field = &out[start..];
        let is_unclear = field.contains(|c| matches!(c, '"' | '\n' | '\r') || self.delimiter.contains(c))
            || field.starts_with([' ', '\t', '#', '/', '{', '[', '<'])
            || field.ends_with([' ', '\t'])
            || needs_quotes(field);
        if is_unclear || always {
            let field = out.split_off(start).replace('"', "\"\"");
            out.extend(["\"", &field, "\""]);
        }
    }

    fn write_cell(&self, cell: &Value, out: &mut String) -> Result<()> {
        let start = out.len();
        match cell {
            Value::Scalar(Scalar::Int(Type::Char, char))
                if u8::try_from(*char).is_ok_and(|c| c.is_ascii_alphabetic()) =>
            {
                out.push(char::from(*char as u8));
            }
            Value::Scalar(Scalar::Text(_, text)) => out.push_str(text),
            Value::Scalar(Scalar::Blob(bytes)) => out.push_str(utf8(bytes)?),
            // No number, date or time holds one of the usual delimiters.
            Value::Scalar(scalar @ (Scalar::Int(..) | Scalar::Real(..)))
                if matches!(self.delimiter.as_bytes(), [b',' | b';' | b'|' | b'\t']) =>
            {
                write_exactly(scalar, out);
                return Ok(());
            }
            Value::Scalar(scalar) => write_exactly(scalar, out),
            Value::Vector(row) if row.is_flat() => row.scalars().enumerate().for_each(|(at, scalar)| {
                out.push_str(if at > 0 { "," } else { "" });
                write_exactly(&scalar, out);
            }),
            other => bail!("a cell that is a {} cannot be written as text", other.type_name()),
        }
        self.protect(out, start, cell.as_vector().is_some());
        Ok(())
    }

    fn lines(&self, columns: &[Vector], rows: std::ops::Range<usize>) -> Result<String> {
        let mut out = String::new();
        for row in rows {
            let start = out.len();
            for (at, column) in columns.iter().enumerate() {
                out.push_str(if at > 0 { &self.delimiter } else { "" });
                self.write_cell(&column.get(row), &mut out)?;
            }
            // A row of nulls must not pass for a blank line.
            if out.len() - start == self.delimiter.len() * (columns.len() - 1) {
                out.insert_str(start, "\"\"");
            }
            out.push('\n');
        }
        Ok(out)
    }

    fn write_rows(&mut self, columns: &[Vector]) -> Result<()> {
        let (rows, piece_rows) =
            (columns.first().map_or(0, Vector::len), CELLS_PER_PIECE.div_ceil(columns.len().max(1)));
        let starts: Vec<usize> = (0..rows).step_by(piece_rows).collect();
        for starts in starts.chunks(PIECES_AT_ONCE) {
            cancel::check()?;
            let pieces = starts.par_iter().map(|start| self.lines(columns, *start..rows.min(start + piece_rows)));
            for piece in pieces.collect::<Result<Vec<_>>>()? {
                self.file.write_all(piece.as_bytes())?;
            }
        }
        Ok(())
    }

    /// A stored table is read a partition at a time.
    fn write_value(&mut self, value: &Value) -> Result<()> {
        match value {
            Value::Table(table) => match table.source() {
                Some(source) => source.parts(&[])?.iter().try_for_each(|part| {
                    let scan = Scan { filters: part.filters().collect(), ..Scan::default() };
                    self.write_rows(source.scan(&scan)?.columns())
                }),
                None => self.write_rows(table.frame()?.columns()),
            },
            Value::Matrix(matrix) => self.write_rows(&matrix.column_vectors()),
            other => self.write_rows(&[other.to_vector()?]),
        }
    }
}

fn save_table(call: &mut Call) -> Result<Value> {
    let (place, value) = (Place::of(call, 1)?, call.take(0));
    let value = if value.ty() == Type::Code { call.context.eval(&value, None)? } else { value };
    let layout = match &value {
        Value::Table(table) => table.layout()?,
        Value::Vector(_) | Value::Matrix(_) | Value::Scalar(_) | Value::Pair(_) | Value::Set(_) => Frame::default(),
        other => bail!("obj must be a table, a matrix, a vector or a query, not {}", other.type_name()),
    };
    let delimiter = call.optional(2, Call::text)?.map_or_else(|| ",".to_owned(), String::from);
    ensure!(
        !delimiter.is_empty() && !delimiter.contains(['"', '\n', '\r']),
        "{}",
        call.wrong(2, "other than empty, a quote or a line end")
    );
    let (has_header, has_mark) = (call.flag(4, true)?, !call.choice(5, &["", "UTF-8"])?.is_empty());
    let mut writer = Writer { file: create(&place, call.flag(3, false)?)?, delimiter };
    let mut write = || {
        if writer.file.metadata()?.len() == 0 {
            writer.file.write_all(if has_mark { "\u{feff}" } else { "" }.as_bytes())?;
            let names = layout.names().iter().filter(|_| has_header).map(|name| Vector::from_texts([name.clone()]));
            writer.write_rows(&names.collect::<Vec<_>>())?;
        }
        writer.write_value(&value)
    };
    write().map(|()| Value::Nothing).map_err(|error: Error| error.context(&place.name))
}
