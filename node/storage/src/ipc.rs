//! Columns as an Arrow IPC stream of one batch, which is how the log and the series index store them.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::ipc::{CompressionType, MetadataVersion};
use tickwell_model::{ColumnId, Result};

use crate::batch::{Columns, compact};
use crate::envelope::corrupt;

/// Below this, setting up the compressor costs more than it saves.
const COMPRESS_FROM_BYTES: usize = 64 << 10;

/// Columns of equal length: those of a table, named by their ids, and then `extra` ones.
pub(crate) fn encode(
    columns: &Columns,
    extra: &[(&str, ArrayRef)],
    rows: usize,
    codec: CompressionType,
) -> Result<Vec<u8>> {
    let named = columns.iter().map(|(id, array)| (id.0.to_string(), array));
    let all = named.chain(extra.iter().map(|(name, array)| (name.to_string(), array)));
    let (fields, arrays): (Vec<_>, Vec<_>) =
        all.map(|(name, array)| (Field::new(name, array.data_type().clone(), true), Arc::clone(array))).unzip();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    let batch = RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?;
    let codec = (batch.get_array_memory_size() >= COMPRESS_FROM_BYTES).then_some(codec);
    let options = IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?.try_with_compression(codec)?;
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), batch.schema_ref(), options)?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

pub(crate) struct Decoded {
    pub rows: usize,
    pub columns: Columns,
    batch: RecordBatch,
}

impl Decoded {
    pub fn extra<T: arrow::datatypes::ArrowPrimitiveType>(&self, name: &str) -> Result<Vec<T::Native>> {
        use arrow::array::AsArray;
        let array = self.batch.column_by_name(name).and_then(|array| array.as_primitive_opt::<T>());
        Ok(array.ok_or_else(|| corrupt(format_args!("it lacks the column '{name}'")))?.values().to_vec())
    }
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Decoded> {
    let mut reader = StreamReader::try_new(bytes, None).map_err(corrupt)?;
    let batch = reader.next().ok_or_else(|| corrupt("it holds no rows"))?.map_err(corrupt)?;
    let by_id = batch.schema_ref().fields().iter().zip(batch.columns());
    let columns =
        by_id.filter_map(|(field, array)| Some((ColumnId(field.name().parse().ok()?), compact(array)))).collect();
    Ok(Decoded { rows: batch.num_rows(), columns, batch })
}
