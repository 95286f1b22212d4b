//! The index inside a data file: which rows each series has, and the checksums of the blocks.
//!
//! After its header come three parts: the checksums (32 bits each, little-endian, by block and then column), the series
//! as an Arrow IPC stream (tags by column id, `rows`, `min_time`, `max_time`), and, where series are long, a second
//! stream with each series' last row. That is the latest-value cache, and it is warm as soon as the file is open.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, UInt32Array};
use arrow::datatypes::{Int64Type, UInt32Type};
use arrow::ipc::CompressionType;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tickwell_model::{ColumnId, Result, TimeRange};

use crate::batch::{Columns, size_of_columns};
use crate::envelope::{Format, corrupt, split_off};
use crate::ipc;
use crate::series::{SeriesIndex, SeriesKeys};

/// Version 2 added the hybrid layout. Other files keep version 1, which earlier releases read.
const FORMAT: Format = Format { kind: "index", version: 2 };
const COLUMNAR_FORMAT: Format = Format { version: 1, ..FORMAT };

pub(crate) struct FileIndex {
    /// The ids of the Parquet file's top-level columns.
    pub columns: Vec<ColumnId>,
    /// The time in the first row of each block.
    pub block_times: Vec<i64>,
    /// Set in a hybrid file: the rows of each block, of which Parquet's footer counts only the lists.
    pub collapsed_rows: Option<Vec<u32>>,
    pub checksums: Vec<u32>,
    pub series: SeriesIndex,
    pub last_rows: Option<Columns>,
}

#[derive(Serialize, Deserialize)]
struct Header {
    columns: Vec<ColumnId>,
    block_times: Vec<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    collapsed_rows: Option<Vec<u32>>,
    series_bytes: usize,
    last_rows_bytes: usize,
}

impl FileIndex {
    pub fn bytes(&self) -> usize {
        self.series.bytes()
            + self.checksums.len() * 4
            + self.block_times.len() * 12
            + self.last_rows.as_ref().map_or(0, size_of_columns)
    }

    pub fn encode(&self) -> Result<Bytes> {
        let SeriesIndex { keys, offsets, times } = &self.series;
        let extra: [(&str, ArrayRef); 3] = [
            ("rows", Arc::new(UInt32Array::from_iter_values(offsets.windows(2).map(|pair| pair[1] - pair[0])))),
            ("min_time", Arc::new(Int64Array::from_iter_values(times.iter().map(|time| time.min)))),
            ("max_time", Arc::new(Int64Array::from_iter_values(times.iter().map(|time| time.max)))),
        ];
        let series = ipc::encode(keys.tags(), &extra, keys.len(), CompressionType::ZSTD)?;
        let last_rows =
            self.last_rows.as_ref().map(|columns| ipc::encode(columns, &[], keys.len(), CompressionType::ZSTD));
        let last_rows = last_rows.transpose()?.unwrap_or_default();
        let checksums: Vec<u8> = self.checksums.iter().flat_map(|checksum| checksum.to_le_bytes()).collect();
        let header = Header {
            columns: self.columns.clone(),
            block_times: self.block_times.clone(),
            collapsed_rows: self.collapsed_rows.clone(),
            series_bytes: series.len(),
            last_rows_bytes: last_rows.len(),
        };
        let format = if self.collapsed_rows.is_some() { FORMAT } else { COLUMNAR_FORMAT };
        format.wrap_with_header(&header, &[&checksums, &series, &last_rows])
    }

    pub fn decode(object: &Bytes) -> Result<Self> {
        let (header, mut parts): (Header, _) = FORMAT.unwrap_with_header(object)?;
        let checksums = split_off(&mut parts, header.columns.len() * header.block_times.len() * 4)?;
        let checksums = checksums.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes)).collect();
        let listed = ipc::decode(&split_off(&mut parts, header.series_bytes)?)?;
        let mut offsets = vec![0u32];
        for rows in listed.extra::<UInt32Type>("rows")? {
            let end = offsets[offsets.len() - 1].checked_add(rows).filter(|_| rows > 0);
            offsets.push(end.ok_or_else(|| corrupt("its index miscounts a series"))?);
        }
        let bounds = listed.extra::<Int64Type>("min_time")?.into_iter().zip(listed.extra::<Int64Type>("max_time")?);
        let times = bounds.map(|(min, max)| TimeRange::new(min, max)).collect();
        let series = SeriesIndex { keys: SeriesKeys::new(listed.columns, listed.rows)?, offsets, times };
        let last_rows = match header.last_rows_bytes {
            0 => None,
            length => Some(ipc::decode(&split_off(&mut parts, length)?)?.columns),
        };
        let Header { columns, block_times, collapsed_rows, .. } = header;
        Ok(Self { columns, block_times, collapsed_rows, checksums, series, last_rows })
    }
}
