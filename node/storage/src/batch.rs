//! Written rows before they are sorted: each distinct series once, and a code for every row.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, MutableArrayData, UInt32Array, make_array, new_null_array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Date32Type, Int32Type, Int64Type, UInt32Type};
use arrow::ipc::CompressionType;
use tickwell_model::{Column, ColumnId, Reservation, Result, TableSchema};

use crate::context::Context;
use crate::envelope::corrupt;
use crate::ipc;
use crate::series::{SeriesKeys, group};

/// Arrays by column id, in the order of the ids.
pub(crate) type Columns = Vec<(ColumnId, ArrayRef)>;

pub(crate) fn find(columns: &Columns, id: ColumnId) -> Option<&ArrayRef> {
    columns.binary_search_by_key(&id, |(id, _)| *id).ok().map(|position| &columns[position].1)
}

pub(crate) fn size_of_columns(columns: &Columns) -> usize {
    columns.iter().map(|(_, array)| array.get_array_memory_size() + 64).sum()
}

/// A copy that owns exactly its own bytes. A decoded array may be a slice that keeps a whole message alive.
pub(crate) fn compact(array: &ArrayRef) -> ArrayRef {
    let data = array.to_data();
    let mut copy = MutableArrayData::new(vec![&data], false, data.len());
    // A part of one array cannot overflow its own offsets.
    copy.try_extend(0, 0, data.len()).map_or_else(|_| Arc::clone(array), |()| make_array(copy.freeze()))
}

/// What a column holds in rows that were written before it existed.
pub(crate) fn backfill(column: &Column, rows: usize) -> Result<ArrayRef> {
    if column.backfill.is_none() {
        return Ok(new_null_array(&column.data_type, rows));
    }
    Ok(take(&column.backfill_value()?, &UInt32Array::from(vec![0; rows]), None)?)
}

/// The values of a time column, or the bits of any other of eight bytes a value.
pub fn time_values(array: &ArrayRef) -> ScalarBuffer<i64> {
    match array.data_type() {
        DataType::Date32 => array.as_primitive::<Date32Type>().values().iter().map(|day| i64::from(*day)).collect(),
        DataType::Int32 => array.as_primitive::<Int32Type>().values().iter().map(|key| i64::from(*key)).collect(),
        // Spares the allocation in `to_data`.
        DataType::Int64 => array.as_primitive::<Int64Type>().values().clone(),
        _ => {
            let data = array.to_data();
            ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
        }
    }
}

pub(crate) struct Batch {
    pub series: SeriesKeys,
    /// For each row, its place in `series`.
    pub codes: ScalarBuffer<u32>,
    /// All but the tags. Tombstones have the time and, if they name rows rather than keys, `__seq` and `__ord`.
    pub columns: Columns,
    memory: Reservation,
}

impl Batch {
    /// `columns` have their declared types, and include every tag but the series id, which is computed here.
    pub fn new(context: &Context, schema: &TableSchema, columns: Columns, rows: usize) -> Result<Self> {
        let is_tag = |id: ColumnId| schema.by_id(id).is_some_and(|column| column.tag);
        let (tags, fields): (Columns, Columns) = columns.into_iter().partition(|(id, _)| is_tag(*id));
        let comparable = |array: &ArrayRef| match array.data_type() {
            DataType::Boolean => cast(array, &DataType::UInt8),
            _ => Ok(Arc::clone(array)),
        };
        let (codes, first_rows) =
            group(&tags.iter().map(|(_, array)| comparable(array)).collect::<Result<Vec<_>, _>>()?, rows);
        let first_rows = UInt32Array::from(first_rows);
        let mut distinct: Columns =
            tags.iter().map(|(id, array)| Ok((*id, take(array, &first_rows, None)?))).collect::<Result<_>>()?;
        if let Some(tsid) = schema.tsid_column() {
            let ids = Arc::new(schema.tsids(&distinct, first_rows.len())?);
            distinct.insert(distinct.partition_point(|(id, _)| *id < tsid.id), (tsid.id, ids));
        }
        let fields = fields.iter().map(|(id, array)| (*id, compact(array))).collect();
        Ok(Self::assemble(context, SeriesKeys::new(distinct, first_rows.len())?, codes.into(), fields))
    }

    fn assemble(context: &Context, series: SeriesKeys, codes: ScalarBuffer<u32>, columns: Columns) -> Self {
        let memory = context.charge(series.bytes() + codes.len() * 4 + size_of_columns(&columns) + 256);
        Self { series, codes, columns, memory }
    }

    /// A batch of the rows at these places.
    pub fn take(&self, context: &Context, rows: Vec<u32>) -> Result<Self> {
        let (mut renumbered, mut kept) = (vec![u32::MAX; self.series.len()], Vec::new());
        let renumber = |row: &u32| {
            let old = self.codes[*row as usize];
            if renumbered[old as usize] == u32::MAX {
                renumbered[old as usize] = kept.len() as u32;
                kept.push(old);
            }
            renumbered[old as usize]
        };
        let codes: Vec<u32> = rows.iter().map(renumber).collect();
        let pick = |columns: &Columns, places: UInt32Array| -> Result<Columns> {
            columns.iter().map(|(id, array)| Ok((*id, take(array, &places, None)?))).collect()
        };
        let count = kept.len();
        let series = SeriesKeys::new(pick(self.series.tags(), kept.into())?, count)?;
        Ok(Self::assemble(context, series, codes.into(), pick(&self.columns, rows.into())?))
    }

    pub fn rows(&self) -> usize {
        self.codes.len()
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }

    /// The series and the rows, as the log stores them.
    pub fn encode(&self) -> Result<[Vec<u8>; 2]> {
        let codes: ArrayRef = Arc::new(UInt32Array::new(self.codes.clone(), None));
        Ok([
            ipc::encode(self.series.tags(), &[], self.series.len(), CompressionType::LZ4_FRAME)?,
            ipc::encode(&self.columns, &[("series", codes)], self.rows(), CompressionType::LZ4_FRAME)?,
        ])
    }

    pub fn decode(context: &Context, series: &[u8], rows: &[u8]) -> Result<Self> {
        let (series, rows) = (ipc::decode(series)?, ipc::decode(rows)?);
        let codes = rows.extra::<UInt32Type>("series")?;
        if codes.iter().any(|code| *code as usize >= series.rows) {
            return Err(corrupt("a row names a series that is not listed"));
        }
        Ok(Self::assemble(context, SeriesKeys::new(series.columns, series.rows)?, codes.into(), rows.columns))
    }
}
