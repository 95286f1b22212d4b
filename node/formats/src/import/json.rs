//! Reads JSON objects into blocks of cells: one a line, pretty-printed one after another, or in an array.

mod scan;
mod shape;

use std::borrow::Cow;

use hashbrown::HashMap;
pub(crate) use scan::{Scanner, Stop, Value};
pub(crate) use shape::Shape;
use tickwell_model::{Error, Result};

use super::cells::{Block, Cell, Kind};
use super::columns::{MAX_COLUMNS, too_many_columns};
use super::report::{Report, shown};
use super::text::{TextInput, count_lines, next_line};

/// Whether `text` starts like JSON rather than like CSV.
pub(crate) fn looks_like_json(text: &str) -> bool {
    let mut rest = text.trim_start();
    while is_remark(rest) {
        rest = rest[next_line(rest.as_bytes(), 0, true).unwrap_or(rest.len())..].trim_start();
    }
    // A CSV file may start with `[time]` or with a GUID in braces.
    match (rest.strip_prefix('{'), rest.strip_prefix('[')) {
        (Some(inside), _) => {
            inside.split('}').next().is_some_and(|head| head.contains([':', '"']) || head.trim().is_empty())
        }
        (_, Some(inside)) => {
            let inside = inside.trim_start();
            let is_list = inside.split([']', '\n']).next().is_some_and(|head| head.contains(',') || head.is_empty());
            inside.starts_with(['{', '[', '"']) || (is_list && !inside.starts_with(char::is_alphabetic))
        }
        _ => false,
    }
}

fn is_remark(text: &str) -> bool {
    text.starts_with("//") || text.starts_with('#') || text.starts_with("```")
}

pub(crate) struct JsonReader {
    input: TextInput,
    keys: Keys,
    in_array: bool,
}

/// The keys met so far, each of which is a column.
#[derive(Default)]
struct Keys {
    names: Vec<String>,
    positions: HashMap<String, usize>,
}

impl JsonReader {
    pub(crate) fn new(input: TextInput) -> Self {
        Self { input, keys: Keys::default(), in_array: false }
    }

    /// The keys met so far, in order.
    pub(crate) fn names(&self) -> &[String] {
        &self.keys.names
    }

    pub(crate) fn report(&self, report: &mut Report) {
        self.input.report(report);
    }

    /// Fills `block` with at least one row, or returns false at the end.
    pub(crate) fn next_block(&mut self, block: &mut Block) -> Result<bool> {
        loop {
            self.input.fill()?;
            block.reset(&self.input.buffer, self.keys.names.len());
            let (consumed, line) = self.read_objects(block)?;
            self.input.consume(consumed, line);
            if !block.lines.is_empty() {
                return Ok(true);
            }
            if self.input.at_end && (self.in_array || !self.input.buffer.is_empty()) {
                return Err(self.input.at(line, Error::invalid("the JSON ends too early; is the file truncated?")));
            }
            if self.input.at_end {
                return Ok(false);
            }
            if consumed == 0 {
                self.input.grow("; the file must hold one object for each row")?;
            }
        }
    }

    /// Reads the complete objects in the buffer. Returns where they end, as an offset and a line.
    fn read_objects(&mut self, block: &mut Block) -> Result<(usize, u64)> {
        let (text, at_end) = (self.input.buffer.as_str(), self.input.at_end);
        let (mut at, mut line, mut members) = (0, self.input.line, Vec::new());
        while at < text.len() && !block.is_full() {
            let mut scanner = Scanner::new(text, at);
            let step = match text.as_bytes()[at] {
                b'{' => {
                    members.clear();
                    let read = scanner.object(|key, value| members.push((key, value)));
                    if read.is_ok() {
                        self.keys.store(&members, block).map_err(|error| self.input.at(line, error))?;
                        block.lines.push(line);
                    }
                    read.map(|()| scanner.at)
                }
                b'\r' | b'\n' => next_line(text.as_bytes(), at, at_end).ok_or(Stop::Incomplete),
                b' ' | b'\t' | b',' | 0x1e => Ok(at + 1),
                bracket @ (b'[' | b']') if self.in_array == (bracket == b']') => {
                    self.in_array = !self.in_array;
                    Ok(at + 1)
                }
                _ if is_remark(&text[at..]) => next_line(text.as_bytes(), at, at_end).ok_or(Stop::Incomplete),
                _ if text[at..].starts_with('\u{feff}') => Ok(at + '\u{feff}'.len_utf8()),
                _ if text.len() - at < "```".len() && !at_end => Err(Stop::Incomplete),
                _ => Err(scanner.unexpected("a JSON object, one for each row")),
            };
            match step {
                Ok(end) => (at, line) = (end, line + count_lines(&text[at..end])),
                Err(Stop::Incomplete) => break,
                Err(Stop::Bad(message)) => {
                    let last = line + count_lines(&text[at..scanner.at]);
                    let from = if last > line {
                        format!(" (in the object that starts on line {line})")
                    } else {
                        String::new()
                    };
                    return Err(self.input.at(last, Error::invalid(format!("{message}{from}"))));
                }
            }
        }
        Ok((at, line))
    }
}

impl Keys {
    fn store(&mut self, members: &[(Cow<str>, Value)], block: &mut Block) -> Result<()> {
        let row = block.lines.len();
        let mut expected = 0;
        for (key, value) in members {
            // Keys nearly always come in the same order.
            let position = match self.names.get(expected) {
                Some(name) if name == key => expected,
                _ => self.position(key)?,
            };
            if position == block.columns.len() {
                block.columns.push(vec![Cell::ABSENT; row]);
            }
            if block.columns[position].len() > row {
                return Err(Error::invalid(format!("the key {} appears twice in one object", shown(key))));
            }
            block.columns[position].push(match &value.text {
                _ if value.kind == Kind::Absent => Cell::ABSENT,
                Cow::Borrowed(_) => Cell::new(value.range.start, value.range.end, value.kind),
                Cow::Owned(unescaped) => Cell::append(&mut block.text, unescaped, value.kind),
            });
            expected = position + 1;
        }
        if members.len() < block.columns.len() {
            block.columns.iter_mut().for_each(|column| column.resize(row + 1, Cell::ABSENT));
        }
        Ok(())
    }

    fn position(&mut self, key: &str) -> Result<usize> {
        const MAX_KEY_BYTES: usize = 4096;
        if let Some(position) = self.positions.get(key) {
            return Ok(*position);
        }
        if self.names.len() == MAX_COLUMNS {
            return Err(too_many_columns());
        }
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::invalid(format!("the key {} is longer than {MAX_KEY_BYTES} bytes", shown(key))));
        }
        self.positions.insert(key.to_owned(), self.names.len());
        self.names.push(key.to_owned());
        Ok(self.names.len() - 1)
    }
}
