//! Encodes one block as a Parquet row group, each column by the quickest means that suits it.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, compute_leaves};
use parquet::arrow::{ArrowWriter, PARQUET_FIELD_ID_META_KEY};
use parquet::basic::Encoding;
use parquet::errors::{ParquetError, Result};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use tickwell_model::{ColumnId, ORD_COLUMN, SEQ_COLUMN, TableSchema};
use zstd::bulk::Compressor;

use super::Stretch;
use crate::batch::{Columns, find};
use crate::file::encoding::{Choice, base_properties, choose, with_encoding};
use crate::file::reader::{byte_range, leaves_by_column};
use crate::file::{numbers, repeats};
use crate::series::SeriesKeys;

const ZSTD_LEVEL: i32 = 1;

/// A Parquet file in the making.
pub(super) struct Sink {
    pub parquet: SerializedFileWriter<Vec<u8>>,
    library: ArrowRowGroupWriterFactory,
}

pub(super) struct BlockEncoder {
    /// The tags and the blocks' columns in their declared order, and then the hidden ones.
    fields: SchemaRef,
    columns: Vec<(ColumnId, Choice)>,
    properties: WriterProperties,
    compressor: Compressor<'static>,
}

impl BlockEncoder {
    /// Chooses the encodings that suit `first`, for it and the blocks after it.
    pub fn new(schema: &TableSchema, first: &Columns) -> tickwell_model::Result<Self> {
        let declared = schema.columns().iter().filter(|column| column.tag || find(first, column.id).is_some());
        let hidden = [(ColumnId::SEQ, SEQ_COLUMN), (ColumnId::ORD, ORD_COLUMN)]
            .map(|(id, name)| (id, Field::new(name, DataType::UInt64, false)));
        let (mut columns, mut fields, mut properties) = (Vec::new(), Vec::new(), base_properties());
        let mut compressor = Compressor::new(ZSTD_LEVEL)?;
        for (id, mut field) in declared.map(|column| (column.id, column.field())).chain(hidden) {
            field.metadata_mut().insert(PARQUET_FIELD_ID_META_KEY.to_owned(), id.0.to_string());
            let choice = find(first, id)
                .map_or(Choice::Library(Encoding::RLE_DICTIONARY), |values| choose(values, &mut compressor));
            if let Choice::Library(encoding) = choice {
                properties = with_encoding(properties, field.name(), encoding);
            }
            columns.push((id, choice));
            fields.push(field);
        }
        Ok(Self { fields: Arc::new(Schema::new(fields)), columns, properties: properties.build(), compressor })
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
    pub fn write(
        &mut self,
        sink: &mut Sink,
        series: &SeriesKeys,
        block: &Columns,
        stretches: &[Stretch],
    ) -> Result<Vec<u32>> {
        let (descriptors, leaves) =
            (sink.parquet.schema_descr().columns().to_vec(), leaves_by_column(sink.parquet.schema_descr()));
        let (number, mut library) = (sink.parquet.flushed_row_groups().len(), Vec::new());
        let mut group = sink.parquet.next_row_group()?;
        for (((id, choice), field), leaves) in self.columns.iter().zip(self.fields.fields()).zip(&leaves) {
            let (tag, given) = (find(series.tags(), *id), find(block, *id));
            let repeats = match (tag, given) {
                (Some(tag), _) => {
                    repeats::of_tag(tag, stretches.iter().map(|stretch| (stretch.series as usize, stretch.rows)))
                }
                (_, given) => {
                    given.filter(|_| [ColumnId::SEQ, ColumnId::ORD].contains(id)).and_then(repeats::of_versions)
                }
            };
            let pages = repeats.map(|pages| (pages, None)).or_else(|| match choice {
                Choice::Numbers(scheme) => Some((numbers::encode(given?, *scheme)?, Some(&mut self.compressor))),
                Choice::Library(_) => None,
            });
            if let Some((pages, compressor)) = pages {
                let (chunk, closed) = pages.into_chunk(Arc::clone(&descriptors[leaves.start]), compressor)?;
                group.append_column(&chunk, closed)?;
                continue;
            }
            // The library makes writers only for all columns at once, each with zstd contexts of its own.
            if library.is_empty() {
                library = sink.library.create_column_writers(number)?.into_iter().map(Some).collect();
            }
            let values = tag.map(|tag| spread(tag, stretches)).transpose()?.or_else(|| given.cloned());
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

/// A tag's value for every row of a block.
fn spread(tag: &ArrayRef, stretches: &[Stretch]) -> Result<ArrayRef> {
    let places = stretches.iter().flat_map(|stretch| std::iter::repeat_n(stretch.series, stretch.rows));
    Ok(take(tag, &UInt32Array::from_iter_values(places), None)?)
}
