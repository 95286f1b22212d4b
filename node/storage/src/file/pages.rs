//! Assembles a Parquet column chunk, for a column of numbers or strings or of lists of them, from values that are already encoded.

use arrow::array::{Array, ListArray};
use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::Result;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::codec::Codec;
use super::hybrid;

/// One column of one block: a data page, after a dictionary page if it has one.
pub(super) struct Pages {
    pub rows: usize,
    /// Plainly encoded values, and their number.
    pub dictionary: Option<(Vec<u8>, usize)>,
    pub encoding: Encoding,
    /// Which rows are not NULL, in the RLE encoding.
    pub levels: Vec<u8>,
    pub values: Vec<u8>,
    pub statistics: Option<Statistics>,
}

impl Pages {
    /// The bytes that the pages take when compressed.
    pub fn size(&self, codec: &mut Codec) -> usize {
        let parts = [Some(&self.values), self.dictionary.as_ref().map(|(bytes, _)| bytes)];
        parts.into_iter().flatten().map(|bytes| codec.compress(bytes).map_or(bytes.len(), |packed| packed.len())).sum()
    }

    /// `lists`, if given, are those into which the values are collapsed.
    pub fn into_chunk(
        self,
        column: ColumnDescPtr,
        lists: Option<&ListArray>,
        codec: &mut Codec,
    ) -> Result<(Bytes, ColumnCloseResult)> {
        let compression = codec.format();
        let mut pack = |bytes: Vec<u8>| -> Result<(usize, Bytes)> { Ok((bytes.len(), codec.compress(&bytes)?.into())) };
        let mut sink = TrackedWrite::new(Vec::new());
        let (mut writer, mut unpacked) = (SerializedPageWriter::new(&mut sink), 0);
        let mut encodings = vec![Encoding::RLE, self.encoding];
        let dictionary_offset = self.dictionary.is_some().then_some(0);
        if let Some((bytes, count)) = self.dictionary {
            let (size, buf) = pack(bytes)?;
            let page =
                Page::DictionaryPage { buf, num_values: count as u32, encoding: Encoding::PLAIN, is_sorted: false };
            unpacked += writer.write_page(CompressedPage::new(page, size))?.uncompressed_size;
            encodings.push(Encoding::PLAIN);
        }
        let (size, buf) = pack(match lists {
            Some(lists) => after_levels(&hybrid::levels(lists), &self.values),
            None if column.max_def_level() > 0 => after_levels(&[self.levels], &self.values),
            None => self.values,
        })?;
        let page = Page::DataPage {
            buf,
            num_values: self.rows as u32,
            encoding: self.encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        let data = writer.write_page(CompressedPage::new(page, size))?;
        let chunk = Bytes::from(sink.into_inner()?);

        let mut metadata = ColumnChunkMetaData::builder(column)
            .set_compression(compression)
            .set_encodings(encodings)
            .set_num_values(self.rows as i64)
            .set_total_compressed_size(chunk.len() as i64)
            .set_total_uncompressed_size((unpacked + data.uncompressed_size) as i64)
            .set_dictionary_page_offset(dictionary_offset)
            .set_data_page_offset(data.offset as i64);
        if let Some(statistics) = self.statistics {
            metadata = metadata.set_statistics(statistics);
        }
        let (bytes_written, rows_written, metadata) =
            (chunk.len() as u64, lists.map_or(self.rows, Array::len) as u64, metadata.build()?);
        Ok((
            chunk,
            ColumnCloseResult {
                bytes_written,
                rows_written,
                metadata,
                bloom_filter: None,
                column_index: None,
                offset_index: None,
            },
        ))
    }
}

/// The body of a data page.
fn after_levels(levels: &[Vec<u8>], values: &[u8]) -> Vec<u8> {
    let mut body = Vec::with_capacity(levels.iter().map(|kind| 4 + kind.len()).sum::<usize>() + values.len());
    for kind in levels {
        body.extend_from_slice(&(kind.len() as u32).to_le_bytes());
        body.extend_from_slice(kind);
    }
    body.extend_from_slice(values);
    body
}

pub(super) fn push_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// The bits that an index into a dictionary of this size needs.
pub(super) fn index_width(entries: usize) -> u32 {
    entries.saturating_sub(1).max(1).ilog2() + 1
}

/// A run of the RLE encoding in which one value repeats.
pub(super) fn push_repeated(out: &mut Vec<u8>, count: usize, value: u32, bit_width: u32) {
    push_varint(out, (count as u64) << 1);
    out.extend_from_slice(&value.to_le_bytes()[..bit_width.div_ceil(8) as usize]);
}

/// Starts a run of the RLE encoding in which `count` values follow bit-packed, padded to a multiple of eight.
pub(super) fn start_packed(out: &mut Vec<u8>, count: usize) {
    push_varint(out, (count.div_ceil(8) as u64) << 1 | 1);
}

/// Packs values of `width` bits each, lowest bit first, and pads the last byte.
pub(super) fn push_bits(out: &mut Vec<u8>, values: impl Iterator<Item = u64>, width: u32) {
    let (mut word, mut filled) = (0u64, 0);
    for value in values {
        word |= value << filled;
        filled += width;
        if filled >= 64 {
            out.extend_from_slice(&word.to_le_bytes());
            filled -= 64;
            word = value.checked_shr(width - filled).unwrap_or(0);
        }
    }
    out.extend_from_slice(&word.to_le_bytes()[..filled.div_ceil(8) as usize]);
}
