//! Chooses the unit for Parquet's old INT96 timestamps, which have both nanoseconds and any year.
//!
//! The library reads them as 64-bit nanoseconds, and silently wraps years outside 1678 to 2261. So their values are
//! looked at first, and they are read as microseconds unless they need nanoseconds and fit.

use std::fs::File;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema, TimeUnit};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Type;
use parquet::column::reader::ColumnReader;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use tickwell_model::Result;

use super::{BATCH_ROWS, invalid};

/// The Julian days that 64-bit nanoseconds since 1970 cover in full.
const NANOSECOND_DAYS: std::ops::RangeInclusive<u32> = 2_440_588 - 106_751..=2_440_588 + 106_750;

pub(super) fn with_fitting_unit(metadata: ArrowReaderMetadata, file: File) -> Result<ArrowReaderMetadata> {
    let is_int96: Vec<bool> =
        metadata.parquet_schema().columns().iter().map(|leaf| leaf.physical_type() == Type::INT96).collect();
    if !is_int96.contains(&true) {
        return Ok(metadata);
    }
    let reader = SerializedFileReader::new(file).map_err(invalid)?;
    let coarse =
        |(leaf, is_int96): (usize, &bool)| Ok(*is_int96 && !needs_nanoseconds(&reader, leaf).map_err(invalid)?);
    let mut leaves = is_int96.iter().enumerate().map(coarse).collect::<Result<Vec<bool>>>()?.into_iter();
    let fields: Vec<_> = metadata.schema().fields().iter().map(|field| coarsened(field, &mut leaves)).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options).map_err(invalid)
}

fn needs_nanoseconds(reader: &SerializedFileReader<File>, leaf: usize) -> Result<bool, ParquetError> {
    let mut has_nanoseconds = false;
    for group in 0..reader.num_row_groups() {
        let ColumnReader::Int96ColumnReader(mut column) = reader.get_row_group(group)?.get_column_reader(leaf)? else {
            continue;
        };
        loop {
            let mut values = Vec::new();
            if column.read_records(BATCH_ROWS, Some(&mut Vec::new()), Some(&mut Vec::new()), &mut values)?.0 == 0 {
                break;
            }
            if values.iter().any(|value| !NANOSECOND_DAYS.contains(&value.data()[2])) {
                return Ok(false);
            }
            has_nanoseconds |= values.iter().any(|value| value.to_nanos() % 1_000 != 0);
        }
    }
    Ok(has_nanoseconds)
}

/// The field with microseconds in those of its leaves for which `leaves` yields true.
fn coarsened(field: &FieldRef, leaves: &mut impl Iterator<Item = bool>) -> FieldRef {
    use DataType as T;
    let data_type = match field.data_type() {
        T::List(item) => T::List(coarsened(item, leaves)),
        T::LargeList(item) => T::LargeList(coarsened(item, leaves)),
        T::FixedSizeList(item, size) => T::FixedSizeList(coarsened(item, leaves), *size),
        T::Map(entries, sorted) => T::Map(coarsened(entries, leaves), *sorted),
        T::Struct(members) => T::Struct(members.iter().map(|member| coarsened(member, leaves)).collect()),
        leaf => match (leaves.next(), leaf) {
            (Some(true), T::Timestamp(TimeUnit::Nanosecond, zone)) => T::Timestamp(TimeUnit::Microsecond, zone.clone()),
            _ => leaf.clone(),
        },
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
