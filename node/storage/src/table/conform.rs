//! Fits a caller's batch to a table's columns, and counts whatever is not stored exactly as given.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::compute::filter;
use arrow::compute::kernels::cmp::{distinct, neq};
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type};
use tickwell_model::units::format_duration;
use tickwell_model::{
    Coerced, Column, ColumnId, Duplicates, Error, Grain, ORD_COLUMN, Result, SCRIPT_TYPE_KEY, SEQ_COLUMN, TableSchema,
    coerce, types,
};

use super::live_range;
use crate::batch::{Batch, Columns, find, time_values};
use crate::context::Context;

#[derive(Default)]
pub(super) struct Losses {
    expired: u64,
    /// Rows that belong to none of their table's partitions.
    pub outside: u64,
    /// Series ids that were given, and were not those of their rows' tags.
    wrong_ids: u64,
    truncated: BTreeMap<ColumnId, u64>,
}

impl Losses {
    pub fn add(&mut self, other: Self) {
        self.expired += other.expired;
        self.outside += other.outside;
        self.wrong_ids += other.wrong_ids;
        other.truncated.into_iter().for_each(|(id, count)| *self.truncated.entry(id).or_default() += count);
    }

    pub fn warnings(&self, schema: &TableSchema) -> Vec<String> {
        let counted =
            |count: u64, what: &str| if count == 1 { format!("1 {what} was") } else { format!("{count} {what}s were") };
        let ttl = format_duration(std::time::Duration::from_millis(schema.options().ttl_ms.unwrap_or(0)));
        let expired = (self.expired > 0).then(|| {
            format!("{} dropped as expired: older than the table's ttl of {ttl}", counted(self.expired, "row"))
        });
        let truncated = self.truncated.iter().filter_map(|(id, count)| {
            let column = schema.by_id(*id)?;
            Some(format!(
                "{} rounded down to fit column '{}', a {}",
                counted(*count, "time"),
                column.name,
                column.metadata.get(SCRIPT_TYPE_KEY).cloned().unwrap_or_else(|| types::sql_name(&column.data_type))
            ))
        });
        let outside = (self.outside > 0)
            .then(|| format!("{} not stored: outside every partition of the database", counted(self.outside, "row")));
        let wrong_ids = (self.wrong_ids > 0)
            .then(|| format!("{} replaced: tsid is computed from a row's tags", counted(self.wrong_ids, "given tsid")));
        expired.into_iter().chain(outside).chain(wrong_ids).chain(truncated).collect()
    }
}

/// The rows to store, if any are left.
pub(super) fn rows(context: &Context, schema: &TableSchema, batch: &RecordBatch) -> Result<(Option<Batch>, Losses)> {
    let mut given = vec![None; schema.columns().len()];
    for (place, (field, array)) in batch.schema_ref().fields().iter().zip(batch.columns()).enumerate() {
        let in_order = schema.columns().get(place).is_some_and(|column| column.name == *field.name());
        let position = if in_order { place } else { schema.position(field.name())? };
        if given[position].replace(array).is_some() {
            return Err(Error::invalid(format!("column '{}' is given twice", field.name())));
        }
    }
    let (mut columns, mut losses) = (Columns::new(), Losses::default());
    let (tsid, mut given_ids) = (schema.tsid_column().map(|column| column.id), None);
    for (column, array) in schema.columns().iter().zip(given) {
        if Some(column.id) == tsid {
            given_ids = array;
            continue;
        }
        let Some(array) = array else {
            if !column.nullable {
                return Err(Error::invalid(format!(
                    "column '{}' is NOT NULL, and no value was given for it",
                    column.name
                )));
            }
            columns.push((column.id, new_null_array(&column.data_type, batch.num_rows())));
            continue;
        };
        let coerced = coerce(array, &column.data_type)
            .and_then(|coerced| fit_script_type(column, coerced))
            .map_err(|error| error.context(format_args!("column '{}'", column.name)))?;
        if coerced.truncated > 0 {
            losses.truncated.insert(column.id, coerced.truncated as u64);
        }
        columns.push((column.id, column.to_stored(coerced.array)?));
    }
    losses.wrong_ids = given_ids.map_or(Ok(0), |ids| count_wrong_ids(schema, &columns, ids))?;
    losses.outside = keep_partitioned(schema, &mut columns)? as u64;
    let stored = schema.columns().iter().filter(|column| Some(column.id) != tsid);
    stored.zip(&columns).try_for_each(|(column, (_, array))| check_values(column, array))?;
    let (live, mut count) = (live_range(schema), batch.num_rows() - losses.outside as usize);
    if let Some(times) =
        schema.time_column().filter(|_| live.min > i64::MIN).and_then(|column| find(&columns, column.id))
    {
        let keep: BooleanArray =
            time_values(times).iter().map(|time| live.contains(*time)).collect::<Vec<bool>>().into();
        (count, losses.expired) = (keep.true_count(), keep.false_count() as u64);
        keep_only(&mut columns, &keep)?;
    }
    Ok(((count > 0).then(|| Batch::new(context, schema, columns, count)).transpose()?, losses))
}

/// A NULL leaves the id to storage.
fn count_wrong_ids(schema: &TableSchema, columns: &Columns, given: &ArrayRef) -> Result<u64> {
    let given = coerce(given, &DataType::UInt64).map_err(|error| error.context("column 'tsid'"))?.array;
    Ok(neq(&given, &schema.tsids(columns, given.len())?)?.true_count() as u64)
}

fn keep_only(columns: &mut Columns, keep: &BooleanArray) -> Result<()> {
    for (_, array) in columns {
        *array = filter(array, keep)?;
    }
    Ok(())
}

/// Removes the rows that lie in no partition, and counts them.
fn keep_partitioned(schema: &TableSchema, columns: &mut Columns) -> Result<usize> {
    let mut inside = None;
    for (level, values) in schema.levels().filter_map(|(level, column)| Some((level, find(columns, column.id)?))) {
        inside = NullBuffer::union(inside.as_ref(), level.partitions(values)?.nulls());
    }
    let Some(inside) = inside.filter(|inside| inside.null_count() > 0) else { return Ok(0) };
    keep_only(columns, &inside.inner().clone().into())?;
    Ok(inside.null_count())
}

/// Keeps out of a script's column what its type there could not show, so that scripts and SQL see the same values.
fn fit_script_type(column: &Column, mut coerced: Coerced) -> Result<Coerced> {
    let Some(name) = column.metadata.get(SCRIPT_TYPE_KEY) else { return Ok(coerced) };
    let coarse = Grain::named(name).zip(Grain::of(&column.data_type)).filter(|(grain, stored)| grain != stored);
    if let Some((grain, _)) = coarse.filter(|(grain, stored)| grain.contains(*stored)) {
        let rounded = grain.times(&grain.counts(&coerced.array)?, &column.data_type)?;
        coerced.truncated += distinct(&coerced.array, &rounded)?.true_count();
        coerced.array = rounded;
    }
    let is_fixed = ["UUID", "IPADDR", "INT128", "COMPLEX", "POINT"].contains(&name.as_str());
    let values = coerced.array.as_binary_opt::<i32>().filter(|_| is_fixed);
    match values.is_some_and(|values| values.iter().flatten().any(|bytes| bytes.len() != 16)) {
        true => Err(Error::invalid(format!("a value of {name} has 16 bytes"))),
        false => Ok(coerced),
    }
}

fn check_values(column: &Column, array: &dyn Array) -> Result<()> {
    if !column.nullable && array.null_count() > 0 {
        return Err(Error::invalid(format!("column '{}' is NOT NULL, but a row has NULL in it", column.name)));
    }
    check_digits(array).map_err(|error| error.context(format_args!("column '{}'", column.name)))
}

/// Arrow lets a decimal have more digits than its type, and Parquet would cut them off.
fn check_digits(array: &dyn Array) -> Result<()> {
    match array.data_type() {
        DataType::Decimal128(digits, _) => {
            Ok(array.as_primitive::<Decimal128Type>().validate_decimal_precision(*digits)?)
        }
        DataType::Decimal256(digits, _) => {
            Ok(array.as_primitive::<Decimal256Type>().validate_decimal_precision(*digits)?)
        }
        DataType::List(_) => check_digits(array.as_list::<i32>().values()),
        DataType::Map(..) => check_digits(array.as_map().entries()),
        DataType::Struct(_) => array.as_struct().columns().iter().try_for_each(|member| check_digits(member)),
        _ => Ok(()),
    }
}

/// Tombstones for rows that were read from the table.
pub(super) fn tombstones(
    context: &Context,
    schema: &TableSchema,
    batch: &RecordBatch,
) -> Result<(Option<Batch>, Losses)> {
    let row_ids = [(ColumnId::SEQ, SEQ_COLUMN, &DataType::UInt64), (ColumnId::ORD, ORD_COLUMN, &DataType::UInt64)];
    let row_ids = row_ids.into_iter().filter(|_| schema.options().duplicates == Duplicates::All);
    let tsid = schema.tsid_column().map(|column| column.id);
    let keys = schema
        .columns()
        .iter()
        .filter(|column| schema.is_key(column) && Some(column.id) != tsid)
        .map(|column| (column.id, column.name.as_str(), &column.data_type));
    let column = |(id, name, data_type): (ColumnId, &str, &DataType)| {
        let array = batch
            .column_by_name(name)
            .ok_or_else(|| Error::internal(format!("rows to delete lack the column '{name}'")))?;
        Ok((id, if array.data_type() == data_type { Arc::clone(array) } else { coerce(array, data_type)?.array }))
    };
    let columns = row_ids.chain(keys).map(column).collect::<Result<_>>()?;
    Ok((Some(Batch::new(context, schema, columns, batch.num_rows())?), Losses::default()))
}
