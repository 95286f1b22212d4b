//! Builds one Parquet file, with its index, in memory.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::{concat, take};
use bytes::Bytes;
use parquet::file::metadata::KeyValue;
use tickwell_model::{ColumnId, Reservation, Result, TableSchema, TimeRange};

use super::block::{BlockEncoder, Sink};
use super::{Origin, Stretch};
use crate::batch::Columns;
use crate::context::Context;
use crate::file::index::FileIndex;
use crate::file::{columns_crc, parquet_failure};
use crate::manifest::{FileMeta, Summary};
use crate::series::{SeriesIndex, SeriesKeys};

/// The index keeps the series' last rows if the series average at least this many.
const MIN_ROWS_FOR_LAST: usize = 32;

pub(super) struct FileBuilder {
    sink: Sink,
    columns: Vec<ColumnId>,
    block_times: Vec<i64>,
    collapsed_rows: Option<Vec<u32>>,
    block_bytes: usize,
    checksums: Vec<u32>,
    series: Vec<u32>,
    offsets: Vec<u32>,
    times: Vec<TimeRange>,
    /// For each block, the last row of every series in it; `None` once series have proved short.
    last_rows: Option<Vec<Columns>>,
    memory: Reservation,
}

impl FileBuilder {
    pub fn new(context: &Context, encoder: &BlockEncoder) -> Result<Self> {
        Ok(Self {
            sink: encoder.start_file().map_err(parquet_failure)?,
            columns: encoder.column_ids(),
            block_times: Vec::new(),
            collapsed_rows: encoder.is_hybrid.then(Vec::new),
            block_bytes: 0,
            checksums: Vec::new(),
            series: Vec::new(),
            offsets: vec![0],
            times: Vec::new(),
            last_rows: Some(Vec::new()),
            memory: context.charge(0),
        })
    }

    /// Counts each column of each block for its metadata, which a wide and well compressed table is mostly made of.
    pub fn bytes(&self) -> usize {
        self.sink.parquet.bytes_written() + self.checksums.len() * 500 + self.series.len() * 24
    }

    pub fn blocks(&self) -> usize {
        self.block_times.len()
    }

    pub fn series(&self) -> usize {
        self.series.len()
    }

    pub fn rows(&self) -> usize {
        self.offsets[self.series.len()] as usize
    }

    pub fn add_block(
        &mut self,
        encoder: &mut BlockEncoder,
        block: &Columns,
        stretches: &[Stretch],
        bytes: usize,
    ) -> Result<()> {
        self.checksums.extend(encoder.write(&mut self.sink, block, stretches).map_err(parquet_failure)?);
        self.index_block(block, stretches)?;
        self.block_bytes = self.block_bytes.max(bytes);
        self.memory.resize(self.bytes() + bytes);
        Ok(())
    }

    fn index_block(&mut self, block: &Columns, stretches: &[Stretch]) -> Result<()> {
        self.block_times.push(stretches[0].time.min);
        let (start, continued) = (self.rows() as u32, self.series.last() == Some(&stretches[0].series));
        let (mut end, mut last_rows) = (start, Vec::new());
        for parts in stretches.chunk_by(|a, b| a.series == b.series) {
            let mut time = TimeRange::new(parts[0].time.min, parts[parts.len() - 1].time.max);
            end += parts.iter().map(|stretch| stretch.rows as u32).sum::<u32>();
            if self.series.pop_if(|last| *last == parts[0].series).is_some() {
                self.offsets.pop();
                time = self.times.pop().map_or(time, |earlier| earlier.union(time));
            }
            self.series.push(parts[0].series);
            self.offsets.push(end);
            self.times.push(time);
            last_rows.push(end - 1 - start);
        }
        self.collapsed_rows.iter_mut().for_each(|blocks| blocks.push(end - start));
        if self.series.len() > 1024 && self.series.len() * MIN_ROWS_FOR_LAST > self.rows() {
            self.last_rows = None;
        }
        if let Some(blocks) = &mut self.last_rows {
            for (_, array) in blocks.last_mut().filter(|_| continued).into_iter().flatten() {
                *array = array.slice(0, array.len() - 1);
            }
            let last_rows = UInt32Array::from(last_rows);
            let visible = block.iter().filter(|(id, _)| ![ColumnId::SEQ, ColumnId::ORD].contains(id));
            blocks.push(visible.map(|(id, array)| Ok((*id, take(array, &last_rows, None)?))).collect::<Result<_>>()?);
        }
        Ok(())
    }

    pub fn finish(
        mut self,
        schema: &TableSchema,
        series: &SeriesKeys,
        origin: Origin,
        name: String,
        run: String,
    ) -> Result<(Bytes, FileMeta)> {
        let summary = Summary {
            kind: origin.kind,
            rows: self.rows() as u64,
            series: self.series.len() as u64,
            time: self.times.iter().fold(TimeRange::EMPTY, |all, time| all.union(*time)),
            oldest: origin.oldest,
            newest: origin.newest,
            unmerged: origin.unmerged,
        };
        let long = self.series.len() * MIN_ROWS_FOR_LAST <= self.rows();
        let last_rows = self.last_rows.filter(|_| long).map(|blocks| join(&blocks)).transpose()?;
        let present = UInt32Array::from(self.series);
        let tags =
            series.tags().iter().map(|(id, array)| Ok((*id, take(array, &present, None)?))).collect::<Result<_>>()?;
        let series =
            SeriesIndex { keys: SeriesKeys::new(tags, present.len())?, offsets: self.offsets, times: self.times };
        let index = FileIndex {
            columns: self.columns,
            block_times: self.block_times,
            collapsed_rows: self.collapsed_rows,
            checksums: self.checksums,
            series,
            last_rows,
        }
        .encode()?;

        let tail_offset = self.sink.parquet.bytes_written();
        self.sink.parquet.write_all(&index)?;
        self.sink.parquet.append_key_value_metadata(KeyValue::new(
            "tickwell.index".to_owned(),
            format!("{tail_offset} {}", index.len()),
        ));
        let bytes = Bytes::from(self.sink.parquet.into_inner().map_err(parquet_failure)?);
        let meta = FileMeta {
            name,
            run,
            summary,
            staged: origin.staged,
            bytes: bytes.len() as u64,
            block_bytes: self.block_bytes as u64,
            tail_offset: tail_offset as u64,
            index_bytes: index.len() as u64,
            tail_crc: crc32fast::hash(&bytes[tail_offset..]),
            columns_crc: columns_crc(schema),
        };
        Ok((bytes, meta))
    }
}

fn join(blocks: &[Columns]) -> Result<Columns> {
    let column = |(position, (id, _)): (usize, &(ColumnId, ArrayRef))| {
        Ok((*id, concat(&blocks.iter().map(|block| block[position].1.as_ref()).collect::<Vec<&dyn Array>>())?))
    };
    blocks[0].iter().enumerate().map(column).collect()
}
