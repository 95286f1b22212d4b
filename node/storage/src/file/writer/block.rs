//! Encodes one block as a Parquet row group, each column by the quickest means that suits it.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, compute_leaves};
use parquet::arrow::{ArrowWriter, PARQUET_FIELD_ID_META_KEY};
use parquet::basic::Encoding;
use parquet::errors::{ParquetError, Result};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use tickwell_model::{ColumnId, ORD_COLUMN, SEQ_COLUMN, TableSchema};

use super::Stretch;
use crate::batch::{Columns, find};
use crate::file::codec::Codec;
use crate::file::encoding::{Choice, base_properties, choose, with_encoding};
use crate::file::reader::{byte_range, leaves_by_column};
use crate::file::{hybrid, numbers, repeats};
use crate::series::SeriesKeys;

/// A Parquet file in the making.
pub(super) struct Sink {
    pub parquet: SerializedFileWriter<Vec<u8>>,
    library: ArrowRowGroupWriterFactory,
}

pub(super) struct BlockEncoder {
    pub is_hybrid: bool,
    /// The columns that have one value for each series.
    tags: Columns,
    /// The tags and the blocks' columns, and then the hidden ones.
    fields: SchemaRef,
    columns: Vec<(ColumnId, Choice)>,
    properties: WriterProperties,
    codec: Codec,
}

impl BlockEncoder {
    /// Chooses the encodings that suit `first`, for it and the blocks after it.
    pub fn new(
        schema: &TableSchema,
        series: &SeriesKeys,
        first: &Columns,
        is_hybrid: bool,
    ) -> tickwell_model::Result<Self> {
        let declared = schema.columns().iter().filter(|column| column.tag || find(first, column.id).is_some());
        let mut visible: Vec<_> =
            declared.map(|column| (column.id, column.field().with_data_type(column.stored_type()))).collect();
        let mut tags = series.tags().clone();
        if is_hybrid {
            hybrid::arrange(schema, &mut visible, &mut tags, series.len())?;
        }
        let hidden = [(ColumnId::SEQ, SEQ_COLUMN), (ColumnId::ORD, ORD_COLUMN)]
            .map(|(id, name)| (id, Field::new(name, DataType::UInt64, false)));
        let mut codec = Codec::new(schema.options().files.compression)?;
        let (mut columns, mut fields, mut properties) = (Vec::new(), Vec::new(), base_properties(&codec));
        for (id, mut field) in visible.into_iter().chain(hidden) {
            field.metadata_mut().insert(PARQUET_FIELD_ID_META_KEY.to_owned(), id.0.to_string());
            let values = find(first, id);
            let choice = values.map_or(Choice::Library(Encoding::RLE_DICTIONARY), |values| choose(values, &mut codec));
            let is_collapsed = is_hybrid && values.is_some();
            if let Choice::Library(encoding) = choice {
                let path = if is_collapsed { hybrid::item_path(field.name()) } else { vec![field.name().clone()] };
                properties = with_encoding(properties, path.into(), encoding);
            }
            columns.push((id, choice));
            fields.push(if is_collapsed { hybrid::list_field(field) } else { field });
        }
        let (fields, properties) = (Arc::new(Schema::new(fields)), properties.build());
        Ok(Self { is_hybrid, tags, fields, columns, properties, codec })
    }

    pub fn column_ids(&self) -> Vec<ColumnId> {
        self.columns.iter().map(|(id, _)| *id).collect()
    }

    pub fn start_file(&self) -> Result<Sink> {
        let writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&self.fields), Some(self.properties.clone()))?;
        let (parquet, library) = writer.into_serialized_writer()?;
        Ok(Sink { parquet, library })
    }

    /// Returns the checksum of each column.
    pub fn write(&mut self, sink: &mut Sink, block: &Columns, stretches: &[Stretch]) -> Result<Vec<u32>> {
        let pieces = stretches.chunk_by(|a, b| a.series == b.series);
        let pieces = pieces.map(|parts| (parts[0].series, parts.iter().map(|stretch| stretch.rows).sum::<usize>()));
        let offsets = self.is_hybrid.then(|| OffsetBuffer::from_lengths(pieces.clone().map(|(_, rows)| rows)));
        let parquet_rows: Vec<_> =
            pieces.map(|(series, rows)| (series, if self.is_hybrid { 1 } else { rows })).collect();
        let (descriptors, leaves) =
            (sink.parquet.schema_descr().columns().to_vec(), leaves_by_column(sink.parquet.schema_descr()));
        let (number, mut library) = (sink.parquet.flushed_row_groups().len(), Vec::new());
        let mut group = sink.parquet.next_row_group()?;
        for (((id, choice), field), leaves) in self.columns.iter().zip(self.fields.fields()).zip(&leaves) {
            let (tag, given) = (find(&self.tags, *id), find(block, *id));
            let lists = given.zip(offsets.as_ref()).map(|(values, offsets)| hybrid::collapse(values, offsets));
            let repeats = match tag {
                Some(tag) => repeats::of_tag(tag, parquet_rows.iter().map(|(series, rows)| (*series as usize, *rows))),
                None => given.filter(|_| [ColumnId::SEQ, ColumnId::ORD].contains(id)).and_then(repeats::of_versions),
            };
            // Repeats are too few bytes to gain from zstd, but a table that chose another codec gets it throughout.
            let is_raw = repeats.is_some() && matches!(self.codec, Codec::Zstd(_));
            let pages = repeats.or_else(|| match choice {
                Choice::Numbers(scheme) => numbers::encode(given?, *scheme),
                Choice::Library(_) => None,
            });
            if let Some(pages) = pages {
                let codec = if is_raw { &mut Codec::Uncompressed } else { &mut self.codec };
                let (chunk, closed) =
                    pages.into_chunk(Arc::clone(&descriptors[leaves.start]), lists.as_ref(), codec)?;
                group.append_column(&chunk, closed)?;
                continue;
            }
            // The library makes writers only for all columns at once, each with zstd contexts of its own.
            if library.is_empty() {
                library = sink.library.create_column_writers(number)?.into_iter().map(Some).collect();
            }
            let given = lists.map(|lists| Arc::new(lists) as ArrayRef).or_else(|| given.cloned());
            let values = tag.map(|tag| spread(tag, &parquet_rows)).transpose()?.or(given);
            let values = values.ok_or_else(|| ParquetError::General(format!("a block lacks '{}'", field.name())))?;
            for (leaf, mut writer) in
                compute_leaves(field, &values)?.iter().zip(library[leaves.clone()].iter_mut().filter_map(Option::take))
            {
                writer.write(leaf)?;
                writer.close()?.append_to_row_group(&mut group)?;
            }
        }
        let written = group.close()?;
        sink.parquet.flush()?;
        let ranges = leaves.iter().map(|leaves| byte_range(&written, leaves));
        Ok(ranges
            .map(|range| crc32fast::hash(&sink.parquet.inner()[range.start as usize..range.end as usize]))
            .collect())
    }
}

/// A tag's value for every Parquet row of a block, given each series and its number of them.
fn spread(tag: &ArrayRef, series: &[(u32, usize)]) -> Result<ArrayRef> {
    let places = series.iter().flat_map(|(series, rows)| std::iter::repeat_n(*series, *rows));
    Ok(take(tag, &UInt32Array::from_iter_values(places), None)?)
}
