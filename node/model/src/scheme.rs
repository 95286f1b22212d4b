//! The partitions of a database that a script created. They decide which rows its tables take and which shard a row
//! lies in, so a stored row's partition can never change.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use serde::{Deserialize, Serialize};

use crate::types::sql_name;
use crate::{Error, Grain, Result};

/// A value of a partition column. Times count in their level's grain.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Key {
    Number(i64),
    Text(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    /// Every value has a partition of its own. Those that are listed are the ones that scripts are shown.
    Value(Vec<Key>),
    /// A partition reaches from one bound up to just before the next.
    Range(Vec<Key>),
    List(Vec<Vec<Key>>),
    Hash(u32),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Level {
    pub rule: Rule,
    /// The script type of the keys.
    #[serde(rename = "type")]
    pub type_name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub hours: u32,
    /// The level that partitions by time.
    pub level: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatabaseOptions {
    pub levels: Vec<Level>,
    pub retention: Option<Retention>,
    /// What only scripts read, such as the engine's name.
    pub properties: BTreeMap<String, String>,
}

/// How a table that a script created is partitioned and ordered.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// One for each of the database's levels, or none.
    pub partition_columns: Vec<String>,
    /// A copy of the database's, so that a write needs only its table's schema.
    pub levels: Vec<Level>,
    /// The order of a partition's rows. Ties are in the order of `__seq` and `__ord`.
    pub sort_columns: Vec<String>,
    /// Whether `__ord` counts all of a write's rows in a shard, and not only those of one series and time.
    pub arrival_order: bool,
    /// What only scripts read, and [`Self::FLOOR`].
    pub properties: BTreeMap<String, String>,
}

impl Layout {
    /// The property that holds a number below which the time column's rows have expired.
    pub const FLOOR: &str = "floor";

    pub fn floor(&self) -> Option<i64> {
        self.properties.get(Self::FLOOR)?.parse().ok()
    }
}

impl Level {
    pub fn grain(&self) -> Option<Grain> {
        Grain::named(&self.type_name)
    }

    /// Whether a column of this stored type can be partitioned so.
    pub fn takes(&self, data_type: &DataType) -> bool {
        match (self.grain(), self.type_name.as_str()) {
            (Some(grain), _) => Grain::of(data_type).is_some_and(|stored| grain.contains(stored)),
            (None, "STRING" | "SYMBOL") => *data_type == DataType::Utf8,
            (None, "UUID" | "IPADDR" | "INT128") => *data_type == DataType::Binary,
            (None, _) => data_type.is_signed_integer(),
        }
    }

    /// Without its list of values, which may be long and decides nothing.
    pub fn for_table(&self) -> Self {
        let rule = if let Rule::Value(_) = self.rule { Rule::Value(Vec::new()) } else { self.rule.clone() };
        Self { rule, type_name: self.type_name.clone() }
    }

    /// Each row's partition, or NULL if it has none: for `VALUE` its key, and otherwise its number from 0.
    pub fn partitions(&self, values: &dyn Array) -> Result<ArrayRef> {
        match (values.data_type(), &self.rule, self.grain()) {
            (DataType::Utf8, ..) => Ok(self.of_texts(values.as_string())),
            (DataType::Binary, Rule::Hash(buckets), _) => {
                // They are stored with the most significant byte first, and hashed the other way round.
                let bucket = |bytes: &[u8]| murmur2(&bytes.iter().rev().copied().collect::<Vec<_>>()) % buckets.max(&1);
                let buckets = values.as_binary::<i32>().iter().map(|bytes| Some(i64::from(bucket(bytes?))));
                Ok(Arc::new(buckets.collect::<Int64Array>()))
            }
            (_, _, Some(grain)) => Ok(self.of_numbers(grain.counts(values)?)),
            (integer, ..) if integer.is_integer() => {
                Ok(self.of_numbers(cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().clone()))
            }
            (other, ..) => Err(Error::invalid(format!("{} cannot be partitioned in this way", sql_name(other)))),
        }
    }

    fn of_numbers(&self, values: Int64Array) -> ArrayRef {
        let number = |key: &Key| if let Key::Number(number) = key { *number } else { i64::MIN };
        Arc::new(match &self.rule {
            Rule::Value(_) => values,
            Rule::Range(bounds) => {
                let bounds: Vec<i64> = bounds.iter().map(number).collect();
                values.unary_opt(|value| between(&bounds, &value))
            }
            Rule::List(lists) => {
                let places = places(lists, number);
                values.unary_opt(|value| places.get(&value).copied())
            }
            Rule::Hash(buckets) => {
                let wide = ["LONG", "TIMESTAMP", "NANOTIME", "NANOTIMESTAMP"].contains(&self.type_name.as_str());
                let mask = if wide { u64::MAX } else { u64::from(u32::MAX) };
                values.unary(|value| ((value as u64 & mask) % u64::from(*buckets).max(1)) as i64)
            }
        })
    }

    /// Scripts do not tell an empty string from NULL.
    fn of_texts(&self, values: &StringArray) -> ArrayRef {
        fn text(key: &Key) -> &str {
            if let Key::Text(text) = key { text } else { "" }
        }
        let texts = values.iter().map(Option::unwrap_or_default);
        let numbers: Int64Array = match &self.rule {
            Rule::Value(_) => {
                return Arc::new(texts.map(|text| (!text.is_empty()).then_some(text)).collect::<StringArray>());
            }
            Rule::Range(bounds) => {
                let bounds: Vec<&str> = bounds.iter().map(text).collect();
                texts.map(|text| between(&bounds, &text)).collect()
            }
            Rule::List(lists) => {
                let places = places(lists, text);
                texts.map(|text| places.get(text).copied()).collect()
            }
            Rule::Hash(buckets) => texts.map(|text| i64::from(murmur2(text.as_bytes()) % buckets.max(&1))).collect(),
        };
        Arc::new(numbers)
    }

    /// Adds each row's partition to its sum, from which its shard follows. Neighbouring partitions thus lie apart.
    pub(crate) fn add_to(&self, sums: &mut [i64], values: &dyn Array) -> Result<()> {
        let partitions = self.partitions(values)?;
        let numbers = match partitions.as_string_opt::<i32>() {
            Some(texts) => texts.iter().map(|text| Some(i64::from(murmur2(text?.as_bytes())))).collect(),
            None => partitions.as_primitive::<Int64Type>().clone(),
        };
        sums.iter_mut().zip(&numbers).for_each(|(sum, number)| *sum = sum.wrapping_add(number.unwrap_or(0)));
        Ok(())
    }
}

fn between<T: Ord>(bounds: &[T], value: &T) -> Option<i64> {
    let above = bounds.partition_point(|bound| bound <= value);
    (1..bounds.len()).contains(&above).then(|| above as i64 - 1)
}

fn places<'a, T: Eq + std::hash::Hash>(lists: &'a [Vec<Key>], read: impl Fn(&'a Key) -> T + Copy) -> HashMap<T, i64> {
    lists.iter().zip(0..).flat_map(|(list, place)| list.iter().map(move |key| (read(key), place))).collect()
}

/// The 32-bit MurmurHash2 with seed 0, by which DolphinDB's clients find a string's partition.
pub fn murmur2(bytes: &[u8]) -> u32 {
    const FACTOR: u32 = 0x5bd1_e995;
    let word = |bytes: &[u8]| bytes.iter().rev().fold(0, |word: u32, byte| word << 8 | u32::from(*byte));
    let mut hash = bytes.len() as u32;
    for chunk in bytes.chunks(4) {
        hash = if chunk.len() == 4 {
            let mixed = word(chunk).wrapping_mul(FACTOR);
            hash.wrapping_mul(FACTOR) ^ (mixed ^ (mixed >> 24)).wrapping_mul(FACTOR)
        } else {
            (hash ^ word(chunk)).wrapping_mul(FACTOR)
        };
    }
    hash = (hash ^ (hash >> 13)).wrapping_mul(FACTOR);
    hash ^ (hash >> 15)
}
