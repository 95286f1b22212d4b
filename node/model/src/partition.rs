//! How a table's rows are split into shards. The hash decides where stored rows lie, so it can never change.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

pub const MAX_SHARDS: u32 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartitionMethod {
    /// By a hash of the columns.
    Key,
    /// By the remainder of one integer column. NULL counts as 0.
    Hash,
    /// Rows are dealt out evenly. In a keyed table the whole key is hashed instead, so that a key's versions meet.
    Random,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partitioning {
    pub method: PartitionMethod,
    /// The columns that decide a row's shard; none if rows are dealt out. A schema has them as the table spells them.
    pub columns: Vec<String>,
    pub shards: u32,
    /// False for the default that a cluster gives a table without `PARTITION BY`.
    pub declared: bool,
}

impl Partitioning {
    pub fn new(method: PartitionMethod, columns: Vec<String>, shards: u32) -> Self {
        Self { method, columns, shards, declared: true }
    }

    /// Each row's shard, given the values of [`Self::columns`] in their declared types.
    pub fn shards_of(&self, values: &[ArrayRef]) -> Result<Vec<u32>> {
        let first = values.first().ok_or_else(|| Error::internal("dealt rows have no fixed shard"))?;
        if self.method == PartitionMethod::Hash {
            let numbers = cast(first, &DataType::Decimal128(38, 0))?;
            let remainder = |number: Option<i128>| number.unwrap_or(0).rem_euclid(i128::from(self.shards)) as u32;
            return Ok(numbers.as_primitive::<Decimal128Type>().iter().map(remainder).collect());
        }
        let mut hashes = vec![FNV_OFFSET; first.len()];
        values.iter().try_for_each(|array| add_column(&mut hashes, array))?;
        Ok(hashes.into_iter().map(|hash| (finish(hash) % u64::from(self.shards)) as u32).collect())
    }
}

const FNV_OFFSET: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x0100_0000_01b3;

fn add_column(hashes: &mut [u64], array: &ArrayRef) -> Result<()> {
    match array.data_type() {
        DataType::Utf8 => add(hashes, array, |row| array.as_string::<i32>().value(row)),
        DataType::Binary => add(hashes, array, |row| array.as_binary::<i32>().value(row)),
        DataType::FixedSizeBinary(_) => add(hashes, array, |row| array.as_fixed_size_binary().value(row)),
        DataType::Boolean => add(hashes, array, |row| [u8::from(array.as_boolean().value(row))]),
        // Values that SQL may call equal share a shard: both zeros, and all NaNs.
        floating if floating.is_floating() => {
            let wide = cast(array, &DataType::Float64)?;
            let bits = |value: f64| if value.is_nan() { u64::MAX } else { (value + 0.0).to_bits() };
            add(hashes, array, |row| bits(wide.as_primitive::<Float64Type>().value(row)).to_le_bytes());
        }
        other => {
            let width =
                other.primitive_width().ok_or_else(|| Error::invalid(format!("cannot partition by {other}")))?;
            let data = array.to_data();
            let bytes = &data.buffers()[0].as_slice()[data.offset() * width..];
            add(hashes, array, |row| &bytes[row * width..][..width]);
        }
    }
    Ok(())
}

/// FNV-1a over each value's bytes and then the byte 1; a NULL is the one byte 0.
fn add<B: AsRef<[u8]>>(hashes: &mut [u64], array: &ArrayRef, bytes: impl Fn(usize) -> B) {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(FNV_PRIME);
    for (row, hash) in hashes.iter_mut().enumerate() {
        *hash =
            if array.is_null(row) { step(*hash, &0) } else { step(bytes(row).as_ref().iter().fold(*hash, step), &1) };
    }
}

/// SplitMix64's last step. FNV's low bits alone would follow the last byte.
fn finish(hash: u64) -> u64 {
    let hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ (hash >> 31)
}
