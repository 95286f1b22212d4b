//! Turns sorted runs of rows into blocks, and blocks into stored files.

mod block;
mod builder;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::concat;
use tickwell_model::{ColumnId, Error, Result, StorageFormat, TableSchema, TimeRange};

use self::block::BlockEncoder;
use self::builder::FileBuilder;
use super::{DataFile, OpenRun};
use crate::context::Context;
use crate::manifest::{Kind, ShardId, Summary, Version};
use crate::read::Run;
use crate::series::SeriesKeys;
use crate::store::Claim;

/// The decoded size at which a block ends, however few its rows, lies between these.
const MIN_BLOCK_BYTES: usize = 64 << 10;
const MAX_BLOCK_BYTES: usize = 8 << 20;
/// A column of a block costs about 500 bytes of metadata, so a wide table's blocks are at least this much a column.
const MIN_COLUMN_BYTES: usize = 1 << 10;
/// Tags are never decoded, but encoding them may take a copy for every row. A block ends when that would be this large.
const MAX_BLOCK_TAG_BYTES: usize = 32 << 20;
/// A reader can hold a block of this many small files at once.
const FILES_AT_HAND: usize = 64;
/// Bounds the index that a reader must load, when series are short.
const MAX_FILE_SERIES: usize = 1 << 20;
/// Row numbers in an index are 32 bits.
const MAX_FILE_ROWS: usize = 1 << 30;
/// Parquet numbers row groups in 16 bits.
const MAX_FILE_BLOCKS: usize = i16::MAX as usize;

/// Where the rows of some files come from.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub kind: Kind,
    pub oldest: Version,
    pub newest: Version,
    pub unmerged: bool,
    pub staged: bool,
    /// At least the number of rows.
    pub rows: u64,
}

impl Origin {
    pub fn of(summary: &Summary, staged: bool) -> Self {
        Self {
            kind: summary.kind,
            oldest: summary.oldest,
            newest: summary.newest,
            unmerged: summary.unmerged,
            staged,
            rows: summary.rows,
        }
    }
}

/// Consecutive rows of one series.
struct Stretch {
    series: u32,
    rows: usize,
    bytes: usize,
    time: TimeRange,
}

pub(crate) struct RunWriter<'a> {
    context: &'a Arc<Context>,
    shard: ShardId,
    schema: &'a TableSchema,
    series: &'a SeriesKeys,
    origin: Origin,
    is_hybrid: bool,
    block_rows: usize,
    run: Arc<OpenRun>,
    /// The columns that pushed runs have: all but the tags, in the order of their ids.
    columns: Vec<ColumnId>,
    /// The block being gathered. Neighbouring rows of the same arrays are joined, so they are not copied.
    pending: Vec<(Vec<ArrayRef>, Range<usize>)>,
    stretches: Vec<Stretch>,
    pending_rows: usize,
    pending_bytes: usize,
    pending_tag_bytes: usize,
    row_bytes: usize,
    encoder: Option<BlockEncoder>,
    file: Option<FileBuilder>,
    written: Vec<Arc<DataFile>>,
}

impl<'a> RunWriter<'a> {
    pub fn new(
        context: &'a Arc<Context>,
        shard: ShardId,
        schema: &'a TableSchema,
        series: &'a SeriesKeys,
        origin: Origin,
    ) -> Self {
        let stored = schema
            .columns()
            .iter()
            .filter(|column| !column.tag && (origin.kind == Kind::Rows || schema.is_key(column)));
        Self {
            context,
            shard,
            schema,
            series,
            origin,
            // Tombstones are for no other reader, and have one layout.
            is_hybrid: origin.kind == Kind::Rows && schema.options().files.storage_format == StorageFormat::Hybrid,
            block_rows: schema
                .options()
                .files
                .row_group_rows
                .map_or(context.thresholds.block_rows, |rows| rows as usize),
            run: OpenRun::begin(context),
            columns: [ColumnId::SEQ, ColumnId::ORD].into_iter().chain(stored.map(|column| column.id)).collect(),
            pending: Vec::new(),
            stretches: Vec::new(),
            pending_rows: 0,
            pending_bytes: 0,
            pending_tag_bytes: 0,
            row_bytes: 1,
            encoder: None,
            file: None,
            written: Vec::new(),
        }
    }

    pub fn columns(&self) -> &[ColumnId] {
        &self.columns
    }

    /// Runs come in the order of series and time, with their times and [`Self::columns`].
    pub fn push(&mut self, series: usize, run: &Run<'_>) -> Result<()> {
        let (mut rows, tag_bytes) = (run.rows.clone(), self.series.key_bytes(series).max(1));
        while !rows.is_empty() {
            let same_arrays = |arrays: &[ArrayRef]| arrays.iter().zip(run.columns).all(|(a, b)| Arc::ptr_eq(a, b));
            if !self.pending.last().is_some_and(|(arrays, taken)| taken.end == rows.start && same_arrays(arrays)) {
                let bytes: usize = run.columns.iter().map(|array| array.get_buffer_memory_size()).sum();
                self.row_bytes = bytes.div_ceil(run.times.len());
                self.pending.push((run.columns.to_vec(), rows.start..rows.start));
            }
            let block_bytes = self.block_bytes();
            let room = block_bytes.saturating_sub(self.pending_bytes).div_ceil(self.row_bytes);
            let room = room.min(MAX_BLOCK_TAG_BYTES.saturating_sub(self.pending_tag_bytes).div_ceil(tag_bytes));
            let count = rows.len().min(self.block_rows - self.pending_rows).min(room.max(1));
            let time = TimeRange::new(run.times[rows.start], run.times[rows.start + count - 1]);
            self.stretches.push(Stretch { series: series as u32, rows: count, bytes: count * self.row_bytes, time });
            rows.start += count;
            self.pending.last_mut().into_iter().for_each(|(_, taken)| taken.end = rows.start);
            self.pending_rows += count;
            self.pending_bytes += count * self.row_bytes;
            self.pending_tag_bytes += count * tag_bytes;
            if self.pending_rows == self.block_rows
                || self.pending_bytes >= block_bytes
                || self.pending_tag_bytes >= MAX_BLOCK_TAG_BYTES
            {
                self.end_block(self.stretches_of_full_block())?;
            }
        }
        Ok(())
    }

    /// Series are read one after another across all files, so a reader holds a block of each, or decodes it again for
    /// every series. With little memory files are small and many, and need small blocks; large ones keep footers short.
    fn block_bytes(&self) -> usize {
        let (reader, run) = (self.context.thresholds.reader_bytes, self.origin.rows as usize * self.row_bytes);
        let size = (run.max(reader) / FILES_AT_HAND).max(self.columns.len() * MIN_COLUMN_BYTES);
        size.min(reader / 4).clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES)
    }

    /// In a hybrid file a series is cut only if it fills a block by itself. So the last one, which may go on, waits.
    fn stretches_of_full_block(&self) -> usize {
        let last_series = self.stretches.chunk_by(|a, b| a.series == b.series).next_back().map_or(0, <[_]>::len);
        let waits = self.is_hybrid && last_series < self.stretches.len();
        self.stretches.len() - if waits { last_series } else { 0 }
    }

    /// Writes the first `count` stretches as a block. The others start the next.
    fn end_block(&mut self, count: usize) -> Result<()> {
        if self.pending_rows == 0 {
            return Ok(());
        }
        let join = |position: usize| {
            let parts: Vec<ArrayRef> =
                self.pending.iter().map(|(arrays, rows)| arrays[position].slice(rows.start, rows.len())).collect();
            Ok((self.columns[position], concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?))
        };
        let mut block = (0..self.columns.len()).map(join).collect::<Result<Vec<_>>>()?;
        let later = self.stretches.split_off(count);
        let later_rows: usize = later.iter().map(|stretch| stretch.rows).sum();
        let later_bytes: usize = later.iter().map(|stretch| stretch.bytes).sum();
        self.pending.clear();
        if later_rows > 0 {
            let rows = self.pending_rows - later_rows;
            self.pending.push((block.iter().map(|(_, array)| Arc::clone(array)).collect(), rows..self.pending_rows));
            block.iter_mut().for_each(|(_, array)| *array = array.slice(0, rows));
        }
        for (id, array) in &mut block {
            if let Some(column) = self.schema.by_id(*id) {
                *array = column.to_stored(Arc::clone(array))?;
            }
        }
        let encoder = match &mut self.encoder {
            Some(encoder) => encoder,
            empty => empty.insert(BlockEncoder::new(self.schema, self.series, &block, self.is_hybrid)?),
        };
        let file = match &mut self.file {
            Some(file) => file,
            empty => empty.insert(FileBuilder::new(self.context, encoder)?),
        };
        file.add_block(encoder, &block, &self.stretches, self.pending_bytes - later_bytes)?;
        let tag_bytes = later.first().map_or(0, |stretch| self.series.key_bytes(stretch.series as usize));
        (self.pending_rows, self.pending_bytes, self.pending_tag_bytes) =
            (later_rows, later_bytes, later_rows * tag_bytes);
        self.stretches.clear();
        self.stretches.extend(later);
        if file.bytes() >= self.context.thresholds.file_bytes
            || file.series() >= MAX_FILE_SERIES
            || file.rows() >= MAX_FILE_ROWS
            || file.blocks() >= MAX_FILE_BLOCKS
        {
            self.store_file()?;
        }
        Ok(())
    }

    /// Ends the current file, so that the next run may start again from the first series.
    pub fn end_file(&mut self) -> Result<()> {
        self.end_block(self.stretches.len())?;
        self.store_file()
    }

    fn store_file(&mut self) -> Result<()> {
        let Some(file) = self.file.take() else { return Ok(()) };
        // Tombstones are Parquet too, but a reader of `*.parquet` must not take them for rows.
        let extension = if self.origin.kind == Kind::Rows { "parquet" } else { "deletes" };
        let name = format!("{}-{:04}.{extension}", self.run.name, self.written.len());
        let (bytes, meta) = file.finish(self.schema, self.series, self.origin, name, self.run.name.clone())?;
        let key = self.shard.file_key(&meta.name);
        if let Claim::Lost(_) = self.context.store.claim(&key, &bytes)? {
            return Err(self.context.store.blame(&key, Error::internal("a new file's name is taken")));
        }
        // A cluster's staged file is read by its shard's holder, which is seldom this node.
        if !(self.origin.staged && self.context.clustered) {
            self.context.store.keep(&key, &bytes);
        }
        self.written.push(DataFile::of_run(self.context, self.shard, meta, Some(Arc::clone(&self.run))));
        Ok(())
    }

    /// The files, which are durable, and deleted on drop until marked as no longer obsolete.
    pub fn finish(mut self) -> Result<Vec<Arc<DataFile>>> {
        self.end_file()?;
        Ok(self.written)
    }
}
