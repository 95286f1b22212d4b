//! Builds output batches from chunks, whose lengths follow the series rather than the batch size.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, MutableArrayData, RecordBatch, RecordBatchOptions, StringArray, UInt64Array, make_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{Result, exec_err};

use super::Env;

/// Wide rows make shorter batches.
const BATCH_BYTES: usize = 8 << 20;
/// Waiting rows are copied out of their blocks before they keep more than this alive.
const PINNED_BYTES: usize = 16 << 20;
/// The guessed size of a value whose type has no fixed width.
const VARIABLE_BYTES: usize = 24;

/// Rows of one series that wait for a batch.
struct Part {
    columns: Vec<ArrayRef>,
    series: usize,
    rows: usize,
    row_bytes: usize,
}

/// Joins short chunks and cuts long ones. A batch owns its memory, since a slice of a cached block would keep the whole
/// block alive, and be charged for it by a sort.
pub(crate) struct BatchBuilder {
    schema: SchemaRef,
    tags: Vec<Option<ArrayRef>>,
    parts: VecDeque<Part>,
    rows: usize,
    bytes: usize,
    batch_rows: usize,
    pinned: Pinned,
}

/// The blocks that the newest parts are slices of.
#[derive(Default)]
struct Pinned {
    parts: usize,
    bytes: usize,
    /// The address of the last one, which the next series often lies in too.
    address: Option<usize>,
}

impl BatchBuilder {
    /// `tags` has an entry for each column of `schema`: either its value in each series (or group), which is repeated
    /// only when a batch is made, or `None` for a column that is pushed.
    pub(crate) fn new(schema: SchemaRef, tags: Vec<Option<ArrayRef>>, env: &Env) -> Self {
        Self {
            schema,
            tags,
            parts: VecDeque::new(),
            rows: 0,
            bytes: 0,
            batch_rows: env.batch_rows,
            pinned: Pinned::default(),
        }
    }

    /// Adds `rows` rows: the columns that are not tags, in order, and the index of their tags.
    pub(crate) fn push(&mut self, columns: Vec<ArrayRef>, series: usize, rows: usize) {
        let own: usize = columns.iter().map(|column| value_bytes(column, 0, rows)).sum();
        let tags: usize = self.tags.iter().flatten().map(|tag| value_bytes(tag, series, 1)).sum();
        let row_bytes = (own.div_ceil(rows.max(1)) + tags).max(1);
        (self.rows, self.bytes) = (self.rows + rows, self.bytes + rows * row_bytes);
        if rows == 0 {
            return;
        }
        // After a failure the rows stay as they are, and `pop` reports it.
        if self.pinned.bytes > PINNED_BYTES && self.unpin().is_ok() {
            self.pinned = Pinned::default();
        }
        let address =
            columns.first().and_then(|first| Some(first.to_data().buffers().first()?.data_ptr().addr().get()));
        if address.is_none() || address != self.pinned.address {
            self.pinned.bytes += columns.iter().map(|column| column.get_buffer_memory_size()).sum::<usize>();
        }
        (self.pinned.parts, self.pinned.address) = (self.pinned.parts + 1, address);
        self.parts.push_back(Part { columns, series, rows, row_bytes });
    }

    fn unpin(&mut self) -> Result<()> {
        let first = self.parts.len().saturating_sub(self.pinned.parts);
        let parts = &mut self.parts.make_contiguous()[first..];
        for index in 0..parts.first().map_or(0, |part| part.columns.len()) {
            let (copy, mut offset) = (join(parts, index)?, 0);
            for part in parts.iter_mut() {
                part.columns[index] = copy.slice(offset, part.rows);
                offset += part.rows;
            }
        }
        Ok(())
    }

    pub(crate) fn is_full(&self) -> bool {
        self.rows >= self.batch_rows || self.bytes >= BATCH_BYTES
    }

    /// A batch of the oldest rows, full or not; `None` when no row waits.
    pub(crate) fn pop(&mut self) -> Result<Option<RecordBatch>> {
        let parts = self.take_parts();
        if parts.is_empty() {
            return Ok(None);
        }
        let stretches: Vec<_> = parts.iter().map(|part| (part.series, part.rows)).collect();
        let mut pushed = 0;
        let column = |tag: &Option<ArrayRef>| match tag {
            Some(tag) => repeat(tag, &stretches),
            None => {
                pushed += 1;
                join(&parts, pushed - 1)
            }
        };
        let columns = self.tags.iter().map(column).collect::<Result<_>>()?;
        batch(self.schema.clone(), columns, parts.iter().map(|part| part.rows).sum()).map(Some)
    }

    fn take_parts(&mut self) -> Vec<Part> {
        let (mut parts, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while rows < self.batch_rows
            && bytes < BATCH_BYTES
            && let Some(mut part) = self.parts.pop_front()
        {
            let room = (self.batch_rows - rows).min((BATCH_BYTES - bytes).div_ceil(part.row_bytes));
            if part.rows > room {
                let slice = |from, rows| part.columns.iter().map(|column| column.slice(from, rows)).collect();
                self.parts.push_front(Part { columns: slice(room, part.rows - room), rows: part.rows - room, ..part });
                part = Part { columns: slice(0, room), rows: room, ..part };
            }
            (rows, bytes) = (rows + part.rows, bytes + part.rows * part.row_bytes);
            parts.push(part);
        }
        (self.rows, self.bytes) = (self.rows - rows, self.bytes - bytes);
        self.pinned = Pinned { parts: self.parts.len().min(self.pinned.parts), ..Pinned::default() };
        parts
    }
}

/// A batch that may have no columns.
pub(crate) fn batch(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(rows)))?)
}

/// A guess at the size of a row.
pub(crate) fn row_bytes(schema: &Schema) -> usize {
    let widths = schema.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(VARIABLE_BYTES));
    widths.sum::<usize>().max(1)
}

/// About the size of `rows` values from `from` on.
fn value_bytes(array: &dyn Array, from: usize, rows: usize) -> usize {
    let between = |offsets: &[i32]| (offsets[from + rows] - offsets[from]) as usize + rows * size_of::<i32>();
    match array.data_type() {
        DataType::Utf8 => between(array.as_string::<i32>().value_offsets()),
        DataType::Binary => between(array.as_binary::<i32>().value_offsets()),
        other => match other.primitive_width() {
            Some(width) => width * rows,
            None => array.slice(from, rows).to_data().get_slice_memory_size().unwrap_or(rows),
        },
    }
}

fn join(parts: &[Part], column: usize) -> Result<ArrayRef> {
    let arrays: Vec<_> = parts.iter().map(|part| part.columns[column].as_ref()).collect();
    match arrays.as_slice() {
        // `concat` would hand back the slice itself.
        [only] if only.get_buffer_memory_size() > 2 * value_bytes(*only, 0, only.len()) + 1024 => copy(*only),
        _ => Ok(concat(&arrays)?),
    }
}

/// The same values in memory of their own.
pub(crate) fn copy(array: &dyn Array) -> Result<ArrayRef> {
    let data = array.to_data();
    let mut copy = MutableArrayData::new(vec![&data], false, data.len());
    copy.try_extend(0, 0, data.len())?;
    Ok(make_array(copy.freeze()))
}

/// For each `(index, count)`, the value at `index` `count` times.
pub(crate) fn repeat(values: &ArrayRef, stretches: &[(usize, usize)]) -> Result<ArrayRef> {
    if let Some(strings) = values.as_string_opt::<i32>() {
        return repeat_strings(strings, stretches);
    }
    let indices = stretches.iter().flat_map(|(index, count)| std::iter::repeat_n(*index as u64, *count));
    Ok(take(values, &UInt64Array::from(indices.collect::<Vec<_>>()), None)?)
}

/// Doubles each stretch's bytes until it is whole, where `take` would copy them row by row.
fn repeat_strings(strings: &StringArray, stretches: &[(usize, usize)]) -> Result<ArrayRef> {
    let rows: usize = stretches.iter().map(|(_, count)| count).sum();
    let total: usize = stretches.iter().map(|(index, count)| strings.value(*index).len() * count).sum();
    if i32::try_from(total).is_err() {
        return exec_err!("a tag is too long to be repeated for {rows} rows");
    }
    let (mut bytes, mut offsets) = (Vec::with_capacity(total), Vec::with_capacity(rows + 1));
    offsets.push(0);
    for &(index, count) in stretches.iter().filter(|(_, count)| *count > 0) {
        let (value, start) = (strings.value(index).as_bytes(), bytes.len());
        let (first, length) = (start as i32, value.len() as i32);
        offsets.extend((0..count as i32).map(|row| first + (row + 1) * length));
        bytes.extend_from_slice(value);
        let end = start + value.len() * count;
        while bytes.len() < end {
            bytes.extend_from_within(start..start + (bytes.len() - start).min(end - bytes.len()));
        }
    }
    let nulls = strings.nulls().filter(|nulls| stretches.iter().any(|(index, _)| nulls.is_null(*index))).map(|nulls| {
        let valid = stretches.iter().flat_map(|(index, count)| std::iter::repeat_n(nulls.is_valid(*index), *count));
        valid.collect::<NullBuffer>()
    });
    // SAFETY: the offsets start at 0, never fall, and delimit whole copies of valid strings; there is a validity bit
    // for each row.
    Ok(Arc::new(unsafe {
        StringArray::new_unchecked(OffsetBuffer::new_unchecked(offsets.into()), bytes.into(), nulls)
    }))
}
