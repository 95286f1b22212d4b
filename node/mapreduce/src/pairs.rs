//! Takes the pairs that a function returns. A key's values are gathered as they come, so a job with few keys sorts few rows.

use std::hash::BuildHasher;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{BinaryArray, StringArray};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};

use crate::part::{Part, PartWriter, SEPARATOR};
use crate::sandbox::{Fallible, Held};

const MAX_PAIR_BYTES: usize = 16 << 20;
/// A sort sizes its batches by the longest row, so a key with many values gets several.
const ROW_BYTES: usize = 2 << 10;
const BATCH_BYTES: usize = 1 << 20;
/// After a batch in which keys hardly repeated, this many are written without looking for repeats.
const UNGATHERED_BATCHES: u32 = 15;

struct Row {
    key: Range<usize>,
    values: Vec<u8>,
}

pub(crate) struct Pairs {
    /// The function's name, for errors.
    role: &'static str,
    /// Each key's last row. Without it, pairs keep their order.
    last_rows: Option<HashTable<usize>>,
    /// How many batches are still to be written as they come.
    ungathered: u32,
    /// How many pairs of this batch have joined an earlier one.
    repeats: usize,
    hasher: RandomState,
    keys: Vec<u8>,
    rows: Vec<Row>,
    bytes: usize,
    writer: PartWriter,
}

impl Pairs {
    pub fn in_order(role: &'static str, folder: &Path) -> Self {
        let (hasher, keys, rows) = Default::default();
        Self {
            role,
            last_rows: None,
            ungathered: 0,
            repeats: 0,
            hasher,
            keys,
            rows,
            bytes: 0,
            writer: PartWriter::new(folder),
        }
    }

    pub fn gathered(role: &'static str, folder: &Path) -> Self {
        Self { last_rows: Some(HashTable::new()), ..Self::in_order(role, folder) }
    }

    pub fn take(&mut self, returned: &Held) -> Fallible<()> {
        for index in 0..returned.length().ok_or_else(|| self.misshapen(returned, ""))? {
            let pair = returned.item(index)?;
            if pair.length() != Some(2) {
                return Err(self.misshapen(&pair, "an array with ").into());
            }
            let (key, value) = (pair.item(0)?, pair.item(1)?);
            match value.as_number() {
                Some(digit @ 0.0..10.0) if digit == f64::from(digit as u8) => {
                    self.add(&key, |out| out.push(b'0' + digit as u8))?;
                }
                Some(whole) if (whole as i32 as f64) == whole => {
                    self.add(&key, |out| write_number(out, whole as i32))?
                }
                // In this range serde_json spells a fraction as JavaScript does, and much sooner.
                Some(number) if number.fract() != 0.0 && (1e-4..1e15).contains(&number.abs()) => {
                    self.add(&key, |out| write_number(out, number))?;
                }
                _ => match value.to_json()? {
                    Some(json) => json.with_text(|json| self.add(&key, |out| out.extend_from_slice(json)))??,
                    None => self.add(&key, |out| out.extend_from_slice(b"null"))?,
                },
            }
        }
        Ok(())
    }

    fn add(&mut self, key: &Held, write: impl FnOnce(&mut Vec<u8>)) -> Fallible<()> {
        let row = key.with_text(|key| self.row_for(key))?;
        let Row { key, values } = &mut self.rows[row];
        let before = values.len();
        if before > 0 {
            values.push(SEPARATOR as u8);
        }
        write(values);
        if key.len() + values.len() - before > MAX_PAIR_BYTES {
            let message = format!("{} returned a pair of more than {}", self.role, format_bytes(MAX_PAIR_BYTES));
            return Err(Error::new(ErrorKind::TooLarge, message).into());
        }
        self.bytes += values.len() - before;
        if self.bytes < BATCH_BYTES { Ok(()) } else { Ok(self.flush()?) }
    }

    fn row_for(&mut self, key: &[u8]) -> usize {
        let (new, keys, rows, hasher) = (self.rows.len(), &self.keys, &self.rows, &self.hasher);
        if let Some(last_rows) = self.last_rows.as_mut().filter(|_| self.ungathered == 0) {
            let key_of = |row: &usize| &keys[rows[*row].key.clone()];
            let hash = hasher.hash_one(key);
            match last_rows.find_mut(hash, |row| key_of(row) == key) {
                Some(row) if rows[*row].values.len() < ROW_BYTES => {
                    self.repeats += 1;
                    return *row;
                }
                Some(full) => *full = new,
                None => _ = last_rows.insert_unique(hash, new, |row| hasher.hash_one(key_of(row))),
            }
        }
        self.rows.push(Row { key: self.keys.len()..self.keys.len() + key.len(), values: Vec::new() });
        self.keys.extend_from_slice(key);
        self.bytes += key.len() + size_of::<Row>();
        new
    }

    fn flush(&mut self) -> Result<()> {
        let has_few_repeats = std::mem::take(&mut self.repeats) < self.rows.len() / 8;
        self.ungathered =
            self.ungathered.checked_sub(1).unwrap_or(if has_few_repeats { UNGATHERED_BATCHES } else { 0 });
        let keys = BinaryArray::from_iter_values(self.rows.iter().map(|row| &self.keys[row.key.clone()]));
        let values = BinaryArray::from_iter_values(self.rows.drain(..).map(|row| row.values));
        self.last_rows.iter_mut().for_each(HashTable::clear);
        self.keys.clear();
        self.bytes = 0;
        let broken = |_| Error::invalid(format!("{} returned a key with half of a surrogate pair", self.role));
        self.writer.write(StringArray::try_from_binary(keys).map_err(broken)?, StringArray::try_from_binary(values)?)
    }

    /// All pairs since the last call.
    pub fn finish(&mut self) -> Result<Arc<Part>> {
        self.flush()?;
        self.writer.finish()
    }

    fn misshapen(&self, value: &Held, within: &str) -> Error {
        let value = value.clone().into_value();
        let found = match value.as_array() {
            Some(array) => format!("an array of length {}", array.len()),
            None if value.is_number() => "a number".to_owned(),
            None => format!("a value of type {}", value.type_name()),
        };
        Error::invalid(format!("{} must return an array of [key, value] pairs, not {within}{found}", self.role))
    }
}

fn write_number(out: &mut Vec<u8>, number: impl serde::Serialize) {
    // Writing to memory cannot fail.
    _ = serde_json::to_writer(out, &number);
}
