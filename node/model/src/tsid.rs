//! HoraeDB's series id. Stored rows are keyed by it, so it can never change.

use arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type, Float64Type, Int64Type, UInt64Type};

use crate::{Column, ColumnId, Result, TableSchema};

/// The bytes that say how a value is written.
const NULL: u8 = 0;
const BYTES: u8 = 2;
const FLOAT: u8 = 5;
const SIGNED: u8 = 8;
const UNSIGNED: u8 = 9;

impl TableSchema {
    /// The series id of each of `rows` rows. `values` have their declared types; only those of `TAG`s are read.
    pub fn tsids(&self, values: &[(ColumnId, ArrayRef)], rows: usize) -> Result<UInt64Array> {
        let declared = values.iter().filter_map(|(id, array)| Some((self.by_id(*id)?, array)));
        let tags = declared.filter(|(column, _)| column.is_declared_tag());
        let tags = tags.map(|(column, array)| Tag::new(column, array)).collect::<Result<Vec<_>>>()?;
        let mut bytes = Vec::new();
        let hash = |row| {
            bytes.clear();
            tags.iter().for_each(|tag| tag.write(row, &mut bytes));
            Ok(murmur3::murmur3_x64_128(&mut bytes.as_slice(), 0)? as u64)
        };
        Ok((0..rows).map(hash).collect::<Result<Vec<_>>>()?.into())
    }
}

struct Tag {
    /// Counted from 1, as HoraeDB counts columns.
    number: u64,
    values: ArrayRef,
    /// What the rows hold that are older than the column. It adds nothing to the hash, so their series keep their ids.
    absent: Vec<u8>,
}

impl Tag {
    fn new(column: &Column, values: &ArrayRef) -> Result<Self> {
        let mut absent = Vec::new();
        write_value(&widened(&column.backfill_value()?)?, 0, &mut absent);
        Ok(Self { number: u64::from(column.id.0 - ColumnId::FIRST_VISIBLE) + 1, values: widened(values)?, absent })
    }

    fn write(&self, row: usize, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        write_varint(UNSIGNED, self.number, bytes);
        let value = bytes.len();
        write_value(&self.values, row, bytes);
        if bytes[value..] == self.absent {
            bytes.truncate(start);
        }
    }
}

/// In one of the five types that [`write_value`] knows. HoraeDB has no decimals; they count as their text.
fn widened(values: &ArrayRef) -> Result<ArrayRef> {
    Ok(match values.data_type() {
        of if of.is_floating() => values.clone(),
        of if of.is_unsigned_integer() || *of == DataType::Boolean => cast(values, &DataType::UInt64)?,
        of if of.is_integer() || of.is_temporal() => cast(values, &DataType::Int64)?,
        of if of.is_decimal() => cast(&cast(values, &DataType::Utf8)?, &DataType::Binary)?,
        _ => cast(values, &DataType::Binary)?,
    })
}

fn write_value(values: &ArrayRef, row: usize, bytes: &mut Vec<u8>) {
    let zigzag = |number: i64| ((number << 1) ^ (number >> 63)) as u64;
    match values.data_type() {
        _ if values.is_null(row) => bytes.push(NULL),
        DataType::UInt64 => write_varint(UNSIGNED, values.as_primitive::<UInt64Type>().value(row), bytes),
        DataType::Int64 => write_varint(SIGNED, zigzag(values.as_primitive::<Int64Type>().value(row)), bytes),
        DataType::Float32 => {
            bytes.push(FLOAT);
            bytes.extend(values.as_primitive::<Float32Type>().value(row).to_be_bytes());
        }
        DataType::Float64 => {
            bytes.push(FLOAT);
            bytes.extend(values.as_primitive::<Float64Type>().value(row).to_be_bytes());
        }
        _ => {
            let value = values.as_binary::<i32>().value(row);
            write_varint(BYTES, zigzag(value.len() as i64), bytes);
            bytes.extend(value);
        }
    }
}

fn write_varint(kind: u8, mut number: u64, bytes: &mut Vec<u8>) {
    bytes.push(kind);
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}
