//! InfluxDB's line protocol: `table,tag=text field=value,field=value time`.
//!
//! A line whose table and tags have been seen costs one lookup of those bytes, and no allocation.

mod pieces;
mod precision;
mod scan;

use hashbrown::HashMap;
use tickwell_model::{Error, Result};

pub use self::pieces::{LinePiece, LineSplitter};
pub use self::precision::{Precision, Timing};
use self::scan::{BLANKS, field_value, name, series_end};
use crate::points::Columns;
use crate::{PointValue, Points, Series};

const EXCERPT_CHARS: usize = 60;

impl LinePiece {
    /// A row's origin is the number of its line. A bad line is rejected alone.
    pub fn parse(&self, timing: Timing) -> Points {
        let (series, buffers) = Default::default();
        let fields = FieldReader { timing, has_escaped_names: false, buffers: Default::default() };
        let mut parser = Parser { points: Points::new(timing.unit()), series, buffers, fields };
        for (number, line) in self.lines() {
            let text = str::from_utf8(line).map_err(|_| Error::invalid("it is not UTF-8"));
            if let Err(error) = text.and_then(|text| parser.line(text, number)) {
                parser.points.reject(number, error);
            }
        }
        parser.points
    }
}

struct Parser<'a> {
    points: Points,
    series: HashMap<&'a str, Series>,
    /// For a table's name, a tag's name and a tag's value, where they have escapes.
    buffers: [String; 3],
    fields: FieldReader,
}

impl<'a> Parser<'a> {
    fn line(&mut self, line: &'a str, number: u64) -> Result<()> {
        let Some(end) = series_end(line.as_bytes()) else {
            return Err(Error::invalid(format!("{} has no fields; they follow a space", excerpt(line))));
        };
        let (key, fields) = line.split_at(end);
        let series = match self.series.get(key) {
            Some(series) => *series,
            None => self.add_series(key)?,
        };
        self.points.row_with(series, number, |columns| self.fields.read(fields.trim_start_matches(BLANKS), columns))
    }

    fn add_series(&mut self, key: &'a str) -> Result<Series> {
        let [table, tag, value] = &mut self.buffers;
        let (table, mut rest) = name(key, b", ", b", ", table);
        let series = self.points.series_with(table, |columns| {
            while let Some(pair) = rest.strip_prefix(',') {
                let (tag, after) = name(pair, b"=, ", b"=, ", tag);
                let (value, after) = name(after.strip_prefix('=').unwrap_or(""), b", ", b"=, ", value);
                if value.is_empty() {
                    return Err(Error::invalid(format!("the tag {} has no value", excerpt(tag))));
                }
                columns.push(tag, PointValue::Str(value))?;
                rest = after;
            }
            Ok(())
        })?;
        self.series.insert(key, series);
        Ok(series)
    }
}

struct FieldReader {
    timing: Timing,
    /// Until then, a line that goes on with the very bytes of a field's name names that field.
    has_escaped_names: bool,
    /// For a name and a value, where they have escapes.
    buffers: [String; 2],
}

impl FieldReader {
    /// Pushes a line's fields, and returns its time.
    fn read(&mut self, mut rest: &str, columns: &mut Columns) -> Result<i64> {
        let [unescaped_name, unescaped_value] = &mut self.buffers;
        loop {
            let expected = columns.expected().filter(|_| !self.has_escaped_names);
            let expected = expected.and_then(|name| rest.strip_prefix(name)).filter(|after| after.starts_with('='));
            let (field, after) = match expected {
                Some(after) => (&rest[..rest.len() - after.len()], after),
                None => name(rest, b"=, ", b"=, ", unescaped_name),
            };
            self.has_escaped_names |= field.len() + after.len() != rest.len();
            let Some(text) = after.strip_prefix('=') else { return Err(no_field(rest)) };
            let in_field = |error: Error| error.context(format_args!("the field {}", excerpt(field)));
            let (value, after) = field_value(text, unescaped_value).map_err(in_field)?;
            if !(expected.is_some() && columns.push_expected(value)) {
                columns.push(field, value)?;
            }
            match after.strip_prefix(',') {
                Some(next) => rest = next,
                None => return self.timing.time(after.trim_start_matches(BLANKS)),
            }
        }
    }
}

#[cold]
fn no_field(text: &str) -> Error {
    Error::invalid(format!("a field is written name=value, but here is {}", excerpt(text)))
}

/// The start of a user's text, quoted, for a message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT_CHARS) {
        Some((end, _)) => format!("'{}...'", &text[..end]),
        None => format!("'{text}'"),
    }
}
