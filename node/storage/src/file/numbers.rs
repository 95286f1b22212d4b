//! Standard Parquet encodings of doubles, big integers and timestamps, which are most of a time series.
//!
//! The library's writer spends over ten nanoseconds on a value, which made it most of the cost of a load. It also cannot
//! pad dictionary indexes to whole bytes, and only then does zstd find the patterns of a slowly moving value.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use parquet::basic::Encoding;
use parquet::file::statistics::Statistics;

use super::pages::{Pages, index_width, push_bits, push_repeated, push_varint, start_packed};

const TABLE_BITS: u32 = 16;
/// Keeps the hash table at most half full.
const MAX_DICTIONARY: usize = 1 << (TABLE_BITS - 1);
const DELTA_BLOCK: usize = 128;
const DELTA_MINIBLOCK: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scheme {
    Dictionary { whole_bytes: bool },
    Delta,
    ByteStreamSplit,
    Plain,
}

/// The schemes for a type, the one that suits any values first; none if it is not encoded here.
pub(super) fn schemes(data_type: &DataType) -> &'static [Scheme] {
    const BYTES: Scheme = Scheme::Dictionary { whole_bytes: true };
    const BITS: Scheme = Scheme::Dictionary { whole_bytes: false };
    match data_type {
        DataType::Float64 => &[Scheme::ByteStreamSplit, BYTES, BITS, Scheme::Plain],
        DataType::Int64 | DataType::UInt64 | DataType::Timestamp(..) => &[Scheme::Delta, BYTES, BITS],
        _ => &[],
    }
}

/// `None` if the column is all NULL.
pub(super) fn encode(array: &ArrayRef, scheme: Scheme) -> Option<Pages> {
    let data = array.to_data();
    let all = ScalarBuffer::<u64>::new(data.buffers()[0].clone(), data.offset(), data.len());
    let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
    let values: Cow<'_, [u64]> =
        nulls.map_or(Cow::Borrowed(&all), |nulls| nulls.valid_indices().map(|row| all[row]).collect());
    values.first()?;
    let indexed = match scheme {
        Scheme::Dictionary { whole_bytes } => {
            index(&values).map(|(distinct, indexes)| (pack_indexes(&indexes, distinct.len(), whole_bytes), distinct))
        }
        _ => None,
    };
    let statistics =
        statistics(array.data_type(), indexed.as_ref().map_or(&values, |(_, distinct)| distinct), array.null_count());
    let (encoding, values, dictionary) = match (indexed, scheme) {
        (Some((indexes, distinct)), _) => (Encoding::RLE_DICTIONARY, indexes, Some((plain(&distinct), distinct.len()))),
        (None, Scheme::Plain) => (Encoding::PLAIN, plain(&values), None),
        (None, _) if array.data_type().is_floating() => (Encoding::BYTE_STREAM_SPLIT, split_bytes(&values), None),
        (None, _) => (Encoding::DELTA_BINARY_PACKED, deltas(&values), None),
    };
    Some(Pages { rows: array.len(), dictionary, encoding, levels: levels(array.len(), nulls), values, statistics })
}

fn levels(rows: usize, nulls: Option<&NullBuffer>) -> Vec<u8> {
    let mut levels = Vec::new();
    match nulls {
        None => push_repeated(&mut levels, rows, 1, 1),
        // Arrow's validity bits are packed as Parquet packs levels of one bit.
        Some(nulls) => {
            start_packed(&mut levels, rows);
            levels.extend_from_slice(&nulls.inner().sliced()[..rows.div_ceil(8)]);
        }
    }
    levels
}

fn plain(values: &[u64]) -> Vec<u8> {
    values.iter().map(|value| value.to_le_bytes()).collect::<Vec<_>>().into_flattened()
}

fn split_bytes(values: &[u64]) -> Vec<u8> {
    let mut streams = Vec::with_capacity(values.len() * 8);
    (0..8).for_each(|byte| streams.extend(values.iter().map(|value| (value >> (8 * byte)) as u8)));
    streams
}

/// The distinct values and each row's place among them, unless so few repeat that a dictionary would be a loss.
fn index(values: &[u64]) -> Option<(Vec<u64>, Vec<u16>)> {
    // A multiplier that nobody can predict, so that no input makes every value collide.
    let multiplier = std::hash::BuildHasher::hash_one(&foldhash::fast::RandomState::default(), 0u8) | 1;
    let most = (values.len() - values.len() / 4).min(MAX_DICTIONARY);
    // A slot holds a place plus one.
    let (mut slots, mut distinct, mut indexes) = (vec![0u16; 1 << TABLE_BITS], Vec::new(), vec![0; values.len()]);
    for (value, index) in values.iter().zip(&mut indexes) {
        let product = u128::from(value ^ multiplier.rotate_left(32)) * u128::from(multiplier);
        let mut slot =
            ((product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - TABLE_BITS)) as u16;
        *index = loop {
            match slots[usize::from(slot)] {
                0 if distinct.len() == most => return None,
                0 => {
                    distinct.push(*value);
                    slots[usize::from(slot)] = distinct.len() as u16;
                }
                taken if distinct[usize::from(taken - 1)] == *value => break taken - 1,
                _ => slot = slot.wrapping_add(1),
            }
        };
    }
    Some((distinct, indexes))
}

fn pack_indexes(indexes: &[u16], entries: usize, whole_bytes: bool) -> Vec<u8> {
    let width = if whole_bytes { index_width(entries).next_multiple_of(8) } else { index_width(entries) };
    let mut out = Vec::with_capacity(indexes.len() * 2 + 32);
    out.push(width as u8);
    start_packed(&mut out, indexes.len());
    let end = out.len() + indexes.len().div_ceil(8) * width as usize;
    match width {
        8 => out.extend(indexes.iter().map(|index| *index as u8)),
        _ => push_bits(&mut out, indexes.iter().map(|index| u64::from(*index)), width),
    }
    out.resize(end, 0);
    out
}

/// Differences wrap around, as the format allows.
fn deltas(values: &[u64]) -> Vec<u8> {
    let zigzag = |value: i64| ((value << 1) ^ (value >> 63)) as u64;
    let mut out = Vec::with_capacity(values.len() * 2 + 64);
    for number in
        [DELTA_BLOCK as u64, (DELTA_BLOCK / DELTA_MINIBLOCK) as u64, values.len() as u64, zigzag(values[0] as i64)]
    {
        push_varint(&mut out, number);
    }
    for (before, after) in values.chunks(DELTA_BLOCK).zip(values[1..].chunks(DELTA_BLOCK)) {
        let differences = before.iter().zip(after).map(|(before, after)| after.wrapping_sub(*before) as i64);
        let least = differences.clone().min().unwrap_or(0);
        let mut excess = [0u64; DELTA_BLOCK];
        excess
            .iter_mut()
            .zip(differences)
            .for_each(|(excess, difference)| *excess = difference.wrapping_sub(least) as u64);
        let width = |miniblock: &[u64]| 64 - miniblock.iter().fold(0, |all, excess| all | excess).leading_zeros();
        push_varint(&mut out, zigzag(least));
        let widths = out.len();
        out.extend(excess.chunks(DELTA_MINIBLOCK).map(|miniblock| width(miniblock) as u8));
        for (place, miniblock) in excess.chunks(DELTA_MINIBLOCK).enumerate() {
            match out[widths + place] {
                0 => {}
                width => push_bits(&mut out, miniblock.iter().copied(), width.into()),
            }
        }
    }
    out
}

fn statistics(data_type: &DataType, values: &[u64], nulls: usize) -> Option<Statistics> {
    let nulls = Some(nulls as u64);
    if !data_type.is_floating() {
        // Flipping the top bit of unsigned values lets them compare as signed ones.
        let flip = if data_type.is_unsigned_integer() { i64::MIN } else { 0 };
        let bounds =
            |(min, max): (i64, i64), value: &u64| (min.min(*value as i64 ^ flip), max.max(*value as i64 ^ flip));
        let (min, max) = values.iter().fold((i64::MAX, i64::MIN), bounds);
        return Some(Statistics::int64(Some(min ^ flip), Some(max ^ flip), None, nulls, false));
    }
    let (mut min, mut max, mut has_nan) = (f64::INFINITY, f64::NEG_INFINITY, false);
    for value in values.iter().map(|bits| f64::from_bits(*bits)) {
        (min, max) = (if value < min { value } else { min }, if value > max { value } else { max });
        has_nan |= value.is_nan();
    }
    // Readers disagree on where NaN sorts, and the format wants the widest zeros.
    let (min, max) = (if min == 0.0 { -0.0 } else { min }, if max == 0.0 { 0.0 } else { max });
    (!has_nan).then(|| Statistics::double(Some(min), Some(max), None, nulls, false))
}
