//! Takes the pairs that a function returns. A key's values are gathered as they come, so a job with few keys sorts few rows.

use std::fmt::Write;
use std::hash::BuildHasher;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::StringArray;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use rquickjs::{Coerced, Ctx, Value};
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};

use crate::part::{Part, PartWriter, SEPARATOR};
use crate::sandbox::Fallible;

const MAX_PAIR_BYTES: usize = 16 << 20;
/// A sort sizes its batches by the longest row, so a key with many values gets several.
const ROW_BYTES: usize = 2 << 10;
const BATCH_BYTES: usize = 1 << 20;

struct Row {
    key: Range<usize>,
    values: String,
}

pub(crate) struct Pairs {
    /// The function's name, for errors.
    role: &'static str,
    /// Each key's last row. Without it, pairs keep their order.
    last_rows: Option<HashTable<usize>>,
    hasher: RandomState,
    keys: String,
    rows: Vec<Row>,
    bytes: usize,
    writer: PartWriter,
}

impl Pairs {
    pub fn in_order(role: &'static str, folder: &Path) -> Self {
        let (hasher, keys, rows) = Default::default();
        Self { role, last_rows: None, hasher, keys, rows, bytes: 0, writer: PartWriter::new(folder) }
    }

    pub fn gathered(role: &'static str, folder: &Path) -> Self {
        Self { last_rows: Some(HashTable::new()), ..Self::in_order(role, folder) }
    }

    pub fn take<'js>(&mut self, ctx: &Ctx<'js>, returned: &Value<'js>) -> Fallible<()> {
        let pairs = returned.as_array().ok_or_else(|| self.misshapen(returned, ""))?;
        for index in 0..pairs.len() {
            let pair: Value = pairs.get(index)?;
            let pair = pair
                .as_array()
                .filter(|pair| pair.len() == 2)
                .ok_or_else(|| self.misshapen(&pair, "an array with "))?;
            let key = pair.get::<Coerced<rquickjs::String>>(0)?.0.to_cstring()?.validate()?;
            let value: Value = pair.get(1)?;
            if let Some(number) = value.as_int() {
                self.add(key.as_str(), 0, |values| _ = write!(values, "{number}"))?;
            } else {
                let json = ctx.json_stringify(value)?.map(|json| json.to_cstring()?.validate()).transpose()?;
                let json = json.as_ref().map_or("null", |json| json.as_str());
                self.add(key.as_str(), json.len(), |values| values.push_str(json))?;
            }
        }
        Ok(())
    }

    fn add(&mut self, key: &str, value_bytes: usize, write: impl FnOnce(&mut String)) -> Result<()> {
        if key.len() + value_bytes > MAX_PAIR_BYTES {
            let message = format!("{} returned a pair of more than {}", self.role, format_bytes(MAX_PAIR_BYTES));
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let row = self.row_for(key);
        let values = &mut self.rows[row].values;
        let before = values.len();
        if before > 0 {
            values.push(SEPARATOR);
        }
        write(values);
        self.bytes += values.len() - before;
        if self.bytes < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    fn row_for(&mut self, key: &str) -> usize {
        let (new, keys, rows, hasher) = (self.rows.len(), &self.keys, &self.rows, &self.hasher);
        if let Some(last_rows) = &mut self.last_rows {
            let key_of = |row: &usize| &keys[rows[*row].key.clone()];
            let hash = hasher.hash_one(key);
            match last_rows.find_mut(hash, |row| key_of(row) == key) {
                Some(row) if rows[*row].values.len() < ROW_BYTES => return *row,
                Some(full) => *full = new,
                None => _ = last_rows.insert_unique(hash, new, |row| hasher.hash_one(key_of(row))),
            }
        }
        self.rows.push(Row { key: self.keys.len()..self.keys.len() + key.len(), values: String::new() });
        self.keys.push_str(key);
        self.bytes += key.len() + size_of::<Row>();
        new
    }

    fn flush(&mut self) -> Result<()> {
        let keys = StringArray::from_iter_values(self.rows.iter().map(|row| &self.keys[row.key.clone()]));
        let values = StringArray::from_iter_values(self.rows.drain(..).map(|row| row.values));
        self.last_rows.iter_mut().for_each(HashTable::clear);
        self.keys.clear();
        self.bytes = 0;
        self.writer.write(keys, values)
    }

    /// All pairs since the last call.
    pub fn finish(&mut self) -> Result<Arc<Part>> {
        self.flush()?;
        self.writer.finish()
    }

    fn misshapen(&self, value: &Value, within: &str) -> Error {
        let found = match value.as_array() {
            Some(array) => format!("an array of length {}", array.len()),
            None if value.is_number() => "a number".to_owned(),
            None => format!("a value of type {}", value.type_name()),
        };
        Error::invalid(format!("{} must return an array of [key, value] pairs, not {within}{found}", self.role))
    }
}
