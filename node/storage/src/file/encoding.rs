//! Chooses each column's Parquet encoding by trying the candidates on its first rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use parquet::arrow::ArrowWriter;
use parquet::basic::Encoding;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::schema::types::ColumnPath;

use super::codec::Codec;
use super::numbers::{self, Scheme};

const SAMPLE_ROWS: usize = 8192;
/// With fewer rows the file is small whatever is chosen.
const MIN_SAMPLE_ROWS: usize = 1024;

/// One page for each column of a block, since a block is always decoded whole.
pub(super) fn base_properties(codec: &Codec) -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_compression(codec.format())
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_write_batch_size(8192)
        .set_data_page_row_count_limit(usize::MAX)
}

/// Who encodes a column, and how.
#[derive(Clone, Copy)]
pub(super) enum Choice {
    Numbers(Scheme),
    Library(Encoding),
}

pub(super) fn with_encoding(
    properties: WriterPropertiesBuilder,
    path: ColumnPath,
    encoding: Encoding,
) -> WriterPropertiesBuilder {
    match encoding {
        Encoding::RLE_DICTIONARY => properties,
        _ => properties.set_column_dictionary_enabled(path.clone(), false).set_column_encoding(path, encoding),
    }
}

/// The usual best comes first. All are ones that DuckDB and pyarrow read for that type.
fn library_encodings(data_type: &DataType) -> &'static [Encoding] {
    use Encoding::{BYTE_STREAM_SPLIT, DELTA_BYTE_ARRAY, PLAIN, RLE_DICTIONARY};
    match data_type {
        DataType::Float32 => &[RLE_DICTIONARY, BYTE_STREAM_SPLIT, PLAIN],
        DataType::Utf8 | DataType::Binary => &[RLE_DICTIONARY, DELTA_BYTE_ARRAY],
        // Some readers refuse the 33-bit deltas that values far apart produce in a 32-bit column.
        DataType::Int32 | DataType::UInt32 => &[RLE_DICTIONARY, PLAIN],
        other if other.is_integer() || other.is_temporal() => &[Encoding::DELTA_BINARY_PACKED, RLE_DICTIONARY],
        _ => &[RLE_DICTIONARY],
    }
}

pub(super) fn choose(values: &ArrayRef, codec: &mut Codec) -> Choice {
    let (schemes, encodings) = (numbers::schemes(values.data_type()), library_encodings(values.data_type()));
    let usual = schemes.first().map_or(Choice::Library(encodings[0]), |scheme| Choice::Numbers(*scheme));
    if values.len() < MIN_SAMPLE_ROWS || encodings.len() + schemes.len() == 1 {
        return usual;
    }
    let sample = values.slice(0, values.len().min(SAMPLE_ROWS));
    // The other schemes give zstd eight times the bytes to work through, both ways, so they must win clearly.
    let cost = |scheme: &&Scheme| {
        let size = numbers::encode(&sample, **scheme).map_or(0, |pages| pages.size(codec));
        size * if matches!(scheme, Scheme::ByteStreamSplit | Scheme::Plain) { 11 } else { 10 }
    };
    if let Some(scheme) = schemes.iter().min_by_key(cost) {
        return Choice::Numbers(*scheme);
    }
    let size = |encoding: &&Encoding| encoded_size(&sample, **encoding, codec).unwrap_or(usize::MAX);
    encodings.iter().min_by_key(size).map_or(usual, |encoding| Choice::Library(*encoding))
}

fn encoded_size(sample: &ArrayRef, encoding: Encoding, codec: &Codec) -> Option<usize> {
    let schema = Arc::new(Schema::new(vec![Field::new("v", sample.data_type().clone(), true)]));
    let properties = base_properties(codec).set_statistics_enabled(EnabledStatistics::None);
    let properties = with_encoding(properties, "v".into(), encoding);
    let mut writer = ArrowWriter::try_new(std::io::sink(), Arc::clone(&schema), Some(properties.build())).ok()?;
    writer.write(&RecordBatch::try_new(schema, vec![Arc::clone(sample)]).ok()?).ok()?;
    writer.flush().ok()?;
    Some(writer.bytes_written())
}
