//! Writes a Parquet column chunk straight from its stretches of equal values.
//!
//! Sorted by series, a tag changes a few times in a block, and so do `__seq` and `__ord`. The library's writer would hash
//! every row to find that out, and that would be half the cost of a flush.

use bytes::Bytes;
use hashbrown::HashMap;
use parquet::basic::{Compression, Encoding, Type};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::data_type::ByteArray;
use parquet::errors::Result;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

/// Longer strings are left out of the statistics, which every reader of the footer must load.
const MAX_STATISTIC_BYTES: usize = 64;

/// A value (a string's bytes, or an integer's in little-endian order) or NULL, and how many rows have it.
pub(super) type Repeat<'a> = (Option<&'a [u8]>, usize);

/// A dictionary page and one data page of run-length encoded indexes, neither worth compressing.
pub(super) fn encode(column: ColumnDescPtr, repeats: &[Repeat<'_>]) -> Result<(Bytes, ColumnCloseResult)> {
    let rows: usize = repeats.iter().map(|(_, count)| count).sum();
    let is_text = column.physical_type() == Type::BYTE_ARRAY;
    let (mut dictionary, mut places) = (Vec::new(), HashMap::<&[u8], u32>::new());
    let (mut levels, mut indexes) = (Vec::new(), Vec::new());
    for group in repeats.chunk_by(|a, b| a.0 == b.0) {
        let (value, count) = (group[0].0, group.iter().map(|(_, count)| count).sum());
        push_run(&mut levels, count, u32::from(value.is_some()), 1);
        let Some(value) = value else { continue };
        let next = places.len() as u32;
        let place = *places.entry(value).or_insert_with(|| {
            dictionary.extend(is_text.then_some((value.len() as u32).to_le_bytes()).into_iter().flatten());
            dictionary.extend_from_slice(value);
            next
        });
        indexes.push((place, count));
    }
    let bit_width = (places.len() as u32).saturating_sub(1).max(1).ilog2() + 1;
    let mut data = Vec::new();
    if column.max_def_level() > 0 {
        data.extend((levels.len() as u32).to_le_bytes());
        data.append(&mut levels);
    }
    data.push(bit_width as u8);
    indexes.into_iter().for_each(|(place, count)| push_run(&mut data, count, place, bit_width));

    let mut sink = TrackedWrite::new(Vec::new());
    let mut pages = SerializedPageWriter::new(&mut sink);
    let mut write = |page: Page| pages.write_page(CompressedPage::new(page.clone(), page.buffer().len()));
    write(Page::DictionaryPage {
        buf: dictionary.into(),
        num_values: places.len() as u32,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    })?;
    let data_page = write(Page::DataPage {
        buf: data.into(),
        num_values: rows as u32,
        encoding: Encoding::RLE_DICTIONARY,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    })?;
    let chunk = Bytes::from(sink.into_inner()?);

    let mut metadata = ColumnChunkMetaData::builder(column)
        .set_compression(Compression::UNCOMPRESSED)
        .set_encodings(vec![Encoding::PLAIN, Encoding::RLE, Encoding::RLE_DICTIONARY])
        .set_num_values(rows as i64)
        .set_total_compressed_size(chunk.len() as i64)
        .set_total_uncompressed_size(chunk.len() as i64)
        .set_dictionary_page_offset(Some(0))
        .set_data_page_offset(data_page.offset as i64);
    if is_text && places.keys().all(|value| value.len() <= MAX_STATISTIC_BYTES) {
        let nulls = repeats.iter().filter(|(value, _)| value.is_none()).map(|(_, count)| *count as u64).sum();
        let [min, max] =
            [places.keys().min(), places.keys().max()].map(|value| value.map(|value| ByteArray::from(value.to_vec())));
        metadata = metadata.set_statistics(Statistics::byte_array(min, max, None, Some(nulls), false));
    }
    let (bytes_written, rows_written, metadata) = (chunk.len() as u64, rows as u64, metadata.build()?);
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

/// One run of Parquet's RLE encoding: twice the count as a varint, then the value in as many bytes as its width needs.
fn push_run(out: &mut Vec<u8>, count: usize, value: u32, bit_width: u32) {
    let mut header = count << 1;
    while header >= 0x80 {
        out.push(header as u8 | 0x80);
        header >>= 7;
    }
    out.push(header as u8);
    out.extend_from_slice(&value.to_le_bytes()[..bit_width.div_ceil(8) as usize]);
}
