//! Builds one Parquet file, with its index, in memory.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, ToByteSlice, UInt64Type};
use bytes::Bytes;
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, compute_leaves};
use parquet::arrow::{ArrowWriter, PARQUET_FIELD_ID_META_KEY};
use parquet::basic::Encoding;
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::writer::SerializedFileWriter;
use tickwell_model::{ColumnId, ORD_COLUMN, Reservation, Result, SEQ_COLUMN, TableSchema, TimeRange};

use super::{Origin, Stretch};
use crate::batch::{Columns, find};
use crate::context::Context;
use crate::file::encoding::{base_properties, with_encoding};
use crate::file::index::FileIndex;
use crate::file::reader::{byte_range, leaves_by_column};
use crate::file::repeats::{self, Repeat};
use crate::file::{columns_crc, parquet_failure};
use crate::manifest::{FileMeta, Summary};
use crate::series::{SeriesIndex, SeriesKeys};

/// A column is written from its repeats if they average at least this many rows.
const MIN_REPEAT_ROWS: usize = 32;
/// The index keeps the series' last rows if the series average at least this many.
const MIN_ROWS_FOR_LAST: usize = 32;

pub(super) struct FileBuilder {
    parquet: SerializedFileWriter<Vec<u8>>,
    encoders: ArrowRowGroupWriterFactory,
    fields: SchemaRef,
    /// The ids of `fields`.
    columns: Vec<ColumnId>,
    block_times: Vec<i64>,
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
    /// The file has the tags and the `given` columns in their declared order, and then the hidden ones.
    pub fn new(context: &Context, schema: &TableSchema, given: &[ColumnId], encodings: &[Encoding]) -> Result<Self> {
        let declared = schema.columns().iter().filter(|column| column.tag || given.binary_search(&column.id).is_ok());
        let hidden = [(ColumnId::SEQ, SEQ_COLUMN), (ColumnId::ORD, ORD_COLUMN)]
            .map(|(id, name)| (id, Field::new(name, DataType::UInt64, false)));
        let (mut columns, mut fields, mut properties) = (Vec::new(), Vec::new(), base_properties());
        for (id, mut field) in declared.map(|column| (column.id, column.field())).chain(hidden) {
            field.metadata_mut().insert(PARQUET_FIELD_ID_META_KEY.to_owned(), id.0.to_string());
            if let Ok(position) = given.binary_search(&id) {
                properties = with_encoding(properties, field.name(), encodings[position]);
            }
            columns.push(id);
            fields.push(field);
        }
        let fields = Arc::new(Schema::new(fields));
        let writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&fields), Some(properties.build()));
        let (parquet, encoders) = writer.and_then(ArrowWriter::into_serialized_writer).map_err(parquet_failure)?;
        Ok(Self {
            parquet,
            encoders,
            fields,
            columns,
            block_times: Vec::new(),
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
        self.parquet.bytes_written() + self.checksums.len() * 500 + self.series.len() * 24
    }

    pub fn series(&self) -> usize {
        self.series.len()
    }

    pub fn rows(&self) -> usize {
        self.offsets[self.series.len()] as usize
    }

    pub fn add_block(
        &mut self,
        series: &SeriesKeys,
        block: &Columns,
        stretches: &[Stretch],
        bytes: usize,
    ) -> Result<()> {
        self.encode_block(series, block, stretches).map_err(parquet_failure)?;
        self.index_block(block, stretches)?;
        self.block_bytes = self.block_bytes.max(bytes);
        self.memory.resize(self.bytes() + bytes);
        Ok(())
    }

    fn encode_block(
        &mut self,
        series: &SeriesKeys,
        block: &Columns,
        stretches: &[Stretch],
    ) -> Result<(), ParquetError> {
        let rows: usize = stretches.iter().map(|stretch| stretch.rows).sum();
        let descriptors = self.parquet.schema_descr().columns().to_vec();
        let leaves = leaves_by_column(self.parquet.schema_descr());
        let mut encoders = self.encoders.create_column_writers(self.block_times.len())?.into_iter();
        let mut group = self.parquet.next_row_group()?;
        for ((id, field), leaves) in self.columns.iter().zip(self.fields.fields()).zip(&leaves) {
            let encoders: Vec<_> = encoders.by_ref().take(leaves.len()).collect();
            let (tag, given) = (find(series.tags(), *id), find(block, *id));
            let repeats = match (tag, given) {
                (Some(tag), _) if stretches.len() * MIN_REPEAT_ROWS <= rows => tag_repeats(tag, stretches),
                (_, Some(values)) if [ColumnId::SEQ, ColumnId::ORD].contains(id) => integer_repeats(values),
                _ => None,
            };
            if let Some(repeats) = repeats {
                let (chunk, closed) = repeats::encode(Arc::clone(&descriptors[leaves.start]), &repeats)?;
                group.append_column(&chunk, closed)?;
                continue;
            }
            let values = match (tag, given) {
                (Some(tag), _) => {
                    let places = stretches.iter().flat_map(|stretch| std::iter::repeat_n(stretch.series, stretch.rows));
                    take(tag, &UInt32Array::from_iter_values(places), None)?
                }
                (_, given) => {
                    Arc::clone(given.ok_or_else(|| ParquetError::General(format!("a block lacks '{}'", field.name())))?)
                }
            };
            for (leaf, mut encoder) in compute_leaves(field, &values)?.iter().zip(encoders) {
                encoder.write(leaf)?;
                encoder.close()?.append_to_row_group(&mut group)?;
            }
        }
        let written = group.close()?;
        self.parquet.flush()?;
        for range in leaves.iter().map(|leaves| byte_range(&written, leaves)) {
            self.checksums.push(crc32fast::hash(&self.parquet.inner()[range.start as usize..range.end as usize]));
        }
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
            checksums: self.checksums,
            series,
            last_rows,
        }
        .encode()?;

        let tail_offset = self.parquet.bytes_written();
        self.parquet.write_all(&index)?;
        self.parquet.append_key_value_metadata(KeyValue::new(
            "tickwell.index".to_owned(),
            format!("{tail_offset} {}", index.len()),
        ));
        let bytes = Bytes::from(self.parquet.into_inner().map_err(parquet_failure)?);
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

fn tag_repeats<'a>(tag: &'a ArrayRef, stretches: &[Stretch]) -> Option<Vec<Repeat<'a>>> {
    let strings = tag.as_string_opt::<i32>()?;
    let value = |series: usize| strings.is_valid(series).then(|| strings.value(series).as_bytes());
    let repeats: Vec<Repeat<'a>> =
        stretches.iter().map(|stretch| (value(stretch.series as usize), stretch.rows)).collect();
    // Not every reader accepts an empty dictionary.
    repeats.iter().any(|(value, _)| value.is_some()).then_some(repeats)
}

fn integer_repeats(values: &ArrayRef) -> Option<Vec<Repeat<'_>>> {
    let values = values.as_primitive_opt::<UInt64Type>().filter(|_| cfg!(target_endian = "little"))?.values();
    let most = values.len() / MIN_REPEAT_ROWS;
    let repeats: Vec<Repeat<'_>> =
        values.chunk_by(|a, b| a == b).take(most + 1).map(|same| (Some(same[0].to_byte_slice()), same.len())).collect();
    (repeats.len() <= most).then_some(repeats)
}
