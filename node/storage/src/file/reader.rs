//! Reads, checks and decodes a data file, one column of one block at a time.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int32Array, Int64Array, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use bytes::{Buf, Bytes};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaDataReader, RowGroupMetaData};
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::statistics::Statistics;
use parquet::schema::types::SchemaDescriptor;
use tickwell_model::{ColumnId, Result};

use super::index::FileIndex;
use super::{DataFile, hybrid};
use crate::cache::{Item, Key};
use crate::envelope::{corrupt, split_off};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caching {
    Keep,
    /// For rows that are read once: compaction would otherwise push out what queries use.
    Bypass,
}

/// The decoded tail of a file.
pub(crate) struct Footer {
    pub index: FileIndex,
    /// The first row of each block, and then the number of rows.
    pub block_offsets: Vec<usize>,
    parquet: ArrowReaderMetadata,
    leaves: Vec<Range<usize>>,
}

/// For each top-level column, its Parquet leaf columns.
pub(super) fn leaves_by_column(schema: &SchemaDescriptor) -> Vec<Range<usize>> {
    let mut leaves: Vec<Range<usize>> = Vec::new();
    for leaf in 0..schema.num_columns() {
        match leaves.get_mut(schema.get_column_root_idx(leaf)) {
            Some(range) => range.end = leaf + 1,
            None => leaves.push(leaf..leaf + 1),
        }
    }
    leaves
}

/// The bytes of one top-level column of a block. Its leaves lie side by side.
pub(super) fn byte_range(block: &RowGroupMetaData, leaves: &Range<usize>) -> Range<u64> {
    let (last_start, last_length) = block.column(leaves.end - 1).byte_range();
    block.column(leaves.start).byte_range().0..last_start + last_length
}

impl Footer {
    fn is_hybrid(&self) -> bool {
        self.index.collapsed_rows.is_some()
    }

    /// The least and the greatest value of a number column in a block, where they are known to bound all its values.
    /// A NULL follows them if the block may have one.
    pub fn extremes(&self, block: usize, id: ColumnId) -> Option<ArrayRef> {
        let position = self.index.columns.iter().position(|stored| *stored == id)?;
        let data_type = match self.parquet.schema().field(position).data_type() {
            DataType::List(item) if self.is_hybrid() => item.data_type(),
            plain => plain,
        };
        let statistics = self.parquet.metadata().row_group(block).column(self.leaves[position].start).statistics()?;
        let len = if statistics.null_count_opt() == Some(0) { 2 } else { 3 };
        let extremes: ArrayRef = match (statistics, data_type) {
            // A block with a NaN is written without these.
            (Statistics::Double(known), DataType::Float64) => {
                Arc::new(Float64Array::from(vec![Some(*known.min_opt()?), Some(*known.max_opt()?), None]))
            }
            (Statistics::Int64(known), DataType::Int64 | DataType::Timestamp(..) | DataType::Time64(_)) => {
                cast(&Int64Array::from(vec![Some(*known.min_opt()?), Some(*known.max_opt()?), None]), data_type).ok()?
            }
            (Statistics::Int32(known), DataType::Int8 | DataType::Int16 | DataType::Int32) => {
                cast(&Int32Array::from(vec![Some(*known.min_opt()?), Some(*known.max_opt()?), None]), data_type).ok()?
            }
            _ => return None,
        };
        Some(extremes.slice(0, len))
    }
}

impl DataFile {
    pub fn footer(&self) -> Result<Arc<Footer>> {
        let key = Key { owner: self.uid, item: Item::Footer };
        if let Some(footer) = self.context.cache.get(key) {
            return Ok(footer);
        }
        let footer = Arc::new(self.load_footer().map_err(|error| self.blame(error))?);
        self.context.cache.put(
            key,
            Arc::clone(&footer),
            footer.index.bytes() + footer.parquet.metadata().memory_size(),
        );
        Ok(footer)
    }

    fn load_footer(&self) -> Result<Footer> {
        let tail = self.extent(self.meta.tail_offset..self.meta.bytes)?;
        let mut tail = self.checked(tail, self.meta.tail_crc, format_args!("its index and footer"))?.bytes;
        let index = FileIndex::decode(&split_off(&mut tail, self.meta.index_bytes as usize)?)?;
        let metadata = ParquetMetaDataReader::new().parse_and_finish(&tail).map_err(corrupt)?;
        let mut block_offsets = vec![0];
        let mut add_block = |rows: usize| block_offsets.push(block_offsets[block_offsets.len() - 1] + rows);
        match &index.collapsed_rows {
            Some(blocks) => blocks.iter().for_each(|rows| add_block(*rows as usize)),
            None => metadata.row_groups().iter().for_each(|block| add_block(block.num_rows() as usize)),
        }
        let leaves = leaves_by_column(metadata.file_metadata().schema_descr());
        let indexed_rows = index.series.offsets.last().map(|rows| *rows as usize);
        if indexed_rows != block_offsets.last().copied()
            || leaves.len() != index.columns.len()
            || metadata.num_row_groups() != index.block_times.len()
            || metadata.num_row_groups() != block_offsets.len() - 1
        {
            return Err(corrupt("its index and its footer disagree"));
        }
        let parquet = ArrowReaderMetadata::try_new(Arc::new(metadata), ArrowReaderOptions::new()).map_err(corrupt)?;
        Ok(Footer { index, block_offsets, parquet, leaves })
    }

    /// The given columns of a block; `None` for those that the file lacks.
    pub fn read(
        &self,
        footer: &Footer,
        block: usize,
        ids: &[ColumnId],
        caching: Caching,
    ) -> Result<Vec<Option<ArrayRef>>> {
        let key = |column| Key { owner: self.uid, item: Item::Block { block: block as u32, column } };
        let mut arrays: Vec<Option<ArrayRef>> = ids
            .iter()
            .map(|id| self.context.cache.get::<ArrayRef>(key(*id)).map(|array| Arc::clone(&*array)))
            .collect();
        let position = |id: ColumnId| footer.index.columns.iter().position(|stored| *stored == id);
        let absent = (0..ids.len()).filter(|slot| arrays[*slot].is_none());
        let wanted: Vec<(usize, usize)> = absent.filter_map(|slot| Some((slot, position(ids[slot])?))).collect();
        if wanted.is_empty() {
            return Ok(arrays);
        }
        let positions: Vec<usize> = wanted.iter().map(|(_, position)| *position).collect();
        for ((slot, position), bytes) in
            wanted.into_iter().zip(self.fetch(footer, block, &positions).map_err(|error| self.blame(error))?)
        {
            let array = self.decode(footer, block, position, bytes).map_err(|error| self.blame(error))?;
            if caching == Caching::Keep {
                self.context.cache.put(key(ids[slot]), Arc::new(Arc::clone(&array)), array.get_array_memory_size());
            }
            arrays[slot] = Some(array);
        }
        Ok(arrays)
    }

    fn fetch(&self, footer: &Footer, block: usize, positions: &[usize]) -> Result<Vec<Extent>> {
        let ranges = positions
            .iter()
            .map(|position| byte_range(footer.parquet.metadata().row_group(block), &footer.leaves[*position]));
        if !self.context.store.prefers_wide_reads() {
            return ranges.map(|range| self.extent(range)).collect();
        }
        let span = ranges.clone().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or(0..0);
        let all = self.extent(span.clone())?.bytes;
        let part =
            |range: Range<u64>| all.slice((range.start - span.start) as usize..(range.end - span.start) as usize);
        Ok(ranges.map(|range| Extent { offset: range.start, bytes: part(range) }).collect())
    }

    fn extent(&self, range: Range<u64>) -> Result<Extent> {
        Ok(Extent { offset: range.start, bytes: self.context.store.read_data(&self.key, range, self.meta.bytes)? })
    }

    /// The extent, if it has this checksum. Damage may lie in the local copy alone, so a bucket is asked once more.
    fn checked(&self, extent: Extent, crc: u32, what: fmt::Arguments<'_>) -> Result<Extent> {
        if crc32fast::hash(&extent.bytes) == crc {
            return Ok(extent);
        }
        let store = &self.context.store;
        if store.is_remote() {
            store.evict(&self.key);
            let bytes = store.read(&self.key, Some(extent.offset..extent.len()))?;
            if crc32fast::hash(&bytes) == crc {
                tracing::warn!("{}: a damaged copy of {what} was read again from the bucket", store.locate(&self.key));
                return Ok(Extent { bytes, ..extent });
            }
        }
        Err(corrupt(format_args!("the checksum of {what} does not match")))
    }

    fn decode(&self, footer: &Footer, block: usize, position: usize, extent: Extent) -> Result<ArrayRef> {
        let rows = footer.block_offsets[block + 1] - footer.block_offsets[block];
        if self.meta.staged && footer.index.columns[position] == ColumnId::SEQ {
            return Ok(Arc::new(UInt64Array::from_value(self.meta.summary.oldest.seq, rows)));
        }
        let name = footer.parquet.schema().field(position).name();
        let crc = footer.index.checksums[block * footer.leaves.len() + position];
        let extent = self.checked(extent, crc, format_args!("column '{name}' in row group {block}"))?;
        let mut reader = ParquetRecordBatchReaderBuilder::new_with_metadata(extent, footer.parquet.clone())
            .with_row_groups(vec![block])
            .with_projection(ProjectionMask::leaves(footer.parquet.parquet_schema(), footer.leaves[position].clone()))
            .with_batch_size(rows)
            .build()
            .map_err(corrupt)?;
        let stored = reader.next().transpose().map_err(corrupt)?.map(|batch| Arc::clone(batch.column(0)));
        let values = if footer.is_hybrid() { stored.and_then(hybrid::items) } else { stored };
        values
            .filter(|values| values.len() == rows)
            .ok_or_else(|| corrupt(format_args!("column '{name}' in row group {block} is short of rows")))
    }
}

/// Some bytes of a file, addressed by their offsets in the whole.
struct Extent {
    offset: u64,
    bytes: Bytes,
}

impl Length for Extent {
    fn len(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

impl ChunkReader for Extent {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(self.get_bytes(start, self.len().saturating_sub(start) as usize)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let start =
            start.checked_sub(self.offset).ok_or_else(|| ParquetError::EOF("a page lies outside its column".into()))?;
        self.bytes.get_bytes(start, length)
    }
}
