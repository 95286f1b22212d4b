//! Encodes a column straight from its stretches of equal values.
//!
//! Sorted by series, a tag changes a few times in a block, and so do `__seq` and `__ord`. The library's writer would hash
//! every row to find that out, and that would be half the cost of a flush.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{ToByteSlice, UInt64Type};
use hashbrown::HashMap;
use parquet::basic::Encoding;
use parquet::data_type::ByteArray;
use parquet::file::statistics::Statistics;

use super::pages::{Pages, index_width, push_repeated};

/// It pays if the stretches average at least this many rows.
const MIN_REPEAT_ROWS: usize = 32;
/// Longer strings are left out of the statistics, which every reader of the footer must load.
const MAX_STATISTIC_BYTES: usize = 64;

/// A value's bytes or NULL, and how many rows have it.
type Repeat<'a> = (Option<&'a [u8]>, usize);

/// A string tag, given the series in a block and their numbers of rows.
pub(super) fn of_tag(tag: &ArrayRef, series: impl Iterator<Item = (usize, usize)>) -> Option<Pages> {
    let strings = tag.as_string_opt::<i32>()?;
    let repeats: Vec<Repeat<'_>> =
        series.map(|(at, rows)| (strings.is_valid(at).then(|| strings.value(at).as_bytes()), rows)).collect();
    let (rows, values) =
        (repeats.iter().map(|(_, rows)| rows).sum::<usize>(), repeats.iter().filter_map(|(value, _)| *value));
    // Not every reader accepts an empty dictionary.
    let (min, max) = values.clone().min().zip(values.max()).filter(|_| repeats.len() * MIN_REPEAT_ROWS <= rows)?;
    let nulls = repeats.iter().filter(|(value, _)| value.is_none()).map(|(_, rows)| *rows as u64).sum();
    let [min, max] =
        [min, max].map(|value| (value.len() <= MAX_STATISTIC_BYTES).then(|| ByteArray::from(value.to_vec())));
    let statistics =
        min.zip(max).map(|(min, max)| Statistics::byte_array(Some(min), Some(max), None, Some(nulls), false));
    Some(Pages { statistics, ..encode(&repeats, true) })
}

/// `__seq` or `__ord`.
pub(super) fn of_versions(values: &ArrayRef) -> Option<Pages> {
    let values = values.as_primitive_opt::<UInt64Type>().filter(|_| cfg!(target_endian = "little"))?.values();
    let most = values.len() / MIN_REPEAT_ROWS;
    let stretches = values.chunk_by(|a, b| a == b).take(most + 1);
    let repeats: Vec<Repeat<'_>> = stretches.map(|same| (Some(same[0].to_byte_slice()), same.len())).collect();
    (repeats.len() <= most).then(|| encode(&repeats, false))
}

fn encode(repeats: &[Repeat<'_>], is_text: bool) -> Pages {
    let (mut dictionary, mut places) = (Vec::new(), HashMap::<&[u8], u32>::new());
    let (mut rows, mut levels, mut indexes) = (0, Vec::new(), Vec::new());
    for group in repeats.chunk_by(|a, b| a.0 == b.0) {
        let (value, count) = (group[0].0, group.iter().map(|(_, count)| count).sum());
        rows += count;
        push_repeated(&mut levels, count, u32::from(value.is_some()), 1);
        let Some(value) = value else { continue };
        let next = places.len() as u32;
        let place = *places.entry(value).or_insert_with(|| {
            dictionary.extend(is_text.then_some((value.len() as u32).to_le_bytes()).into_iter().flatten());
            dictionary.extend_from_slice(value);
            next
        });
        indexes.push((place, count));
    }
    let width = index_width(places.len());
    let mut values = vec![width as u8];
    indexes.into_iter().for_each(|(place, count)| push_repeated(&mut values, count, place, width));
    Pages {
        rows,
        dictionary: Some((dictionary, places.len())),
        encoding: Encoding::RLE_DICTIONARY,
        levels,
        values,
        statistics: None,
    }
}
