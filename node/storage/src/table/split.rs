//! Divides a batch among its table's shards.

use std::sync::Arc;

use arrow::array::{AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::UInt64Type;
use tickwell_model::{Column, ColumnId, Error, Result, TableSchema};

use crate::batch::{Batch, find};
use crate::context::Context;
use crate::manifest::Version;

/// The shards that get rows, each with its rows in their order.
pub(super) fn split(context: &Context, schema: &TableSchema, batch: Batch) -> Result<Vec<(u32, Batch)>> {
    let Some(partitioning) = schema.options().partitioning.as_ref().filter(|by| by.shards > 1) else {
        return Ok(vec![(0, batch)]);
    };
    let shards = match partitioning.columns.is_empty() {
        true => dealt(&batch, partitioning.shards),
        false => by_values(schema, &batch)?,
    };
    if shards.iter().all(|shard| *shard == shards[0]) {
        return Ok(shards.first().map(|only| (*only, batch)).into_iter().collect());
    }
    let mut rows = vec![Vec::new(); partitioning.shards as usize];
    shards.iter().zip(0..).for_each(|(shard, row)| rows[*shard as usize].push(row));
    let filled = (0..).zip(rows).filter(|(_, rows)| !rows.is_empty());
    filled.map(|(shard, rows)| Ok((shard, batch.take(context, rows)?))).collect()
}

fn dealt(batch: &Batch, shards: u32) -> Vec<u32> {
    // Tombstones follow the rows that they name.
    if let Some(ords) = find(&batch.columns, ColumnId::ORD) {
        return ords.as_primitive::<UInt64Type>().values().iter().map(|ord| Version::shard_of(*ord, shards)).collect();
    }
    let first = (uuid::Uuid::new_v4().as_u64_pair().1 % u64::from(shards)) as usize;
    (0..batch.rows()).map(|row| ((first + row * shards as usize / batch.rows()) % shards as usize) as u32).collect()
}

fn by_values(schema: &TableSchema, batch: &Batch) -> Result<Vec<u32>> {
    let stored = |column: &Column| {
        let array = find(if column.tag { batch.series.tags() } else { &batch.columns }, column.id);
        array.map(Arc::clone).ok_or_else(|| Error::internal(format!("written rows lack the column '{}'", column.name)))
    };
    if schema.partition_columns().all(|column| column.tag) {
        let of_series = schema.shards_of(&schema.partition_columns().map(stored).collect::<Result<Vec<_>>>()?)?;
        return Ok(batch.codes.iter().map(|code| of_series[*code as usize]).collect());
    }
    let codes = UInt32Array::new(batch.codes.clone(), None);
    let of_rows = |column: &Column| if column.tag { Ok(take(&stored(column)?, &codes, None)?) } else { stored(column) };
    schema.shards_of(&schema.partition_columns().map(of_rows).collect::<Result<Vec<_>>>()?)
}
