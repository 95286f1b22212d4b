//! Lists of series, held as columns: there is no allocation for each series, so a table may have millions.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray};
use arrow::compute::interleave;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use hashbrown::HashMap;
use tickwell_model::{Result, TableSchema, TimeRange};

use crate::batch::{Columns, backfill, size_of_columns};

#[derive(Clone)]
pub(crate) struct SeriesKeys {
    tags: Columns,
    /// Bytes that sort as the tags do: ascending, NULLs first. They are never stored.
    keys: BinaryArray,
}

impl SeriesKeys {
    pub fn new(tags: Columns, len: usize) -> Result<Self> {
        if tags.is_empty() {
            return Ok(Self { tags, keys: BinaryArray::from_iter_values(std::iter::repeat_n([], len)) });
        }
        let converter =
            RowConverter::new(tags.iter().map(|(_, array)| SortField::new(array.data_type().clone())).collect())?;
        let rows = converter.convert_columns(&tags.iter().map(|(_, array)| Arc::clone(array)).collect::<Vec<_>>())?;
        Ok(Self { tags, keys: rows.try_into_binary()? })
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn tags(&self) -> &Columns {
        &self.tags
    }

    pub fn bytes(&self) -> usize {
        size_of_columns(&self.tags) + self.keys.get_array_memory_size()
    }

    /// At least the bytes of one series' tags.
    pub fn key_bytes(&self, series: usize) -> usize {
        self.keys.value(series).len()
    }

    /// The same series under `schema`. Tags are only ever added, at the end, which keeps the order.
    pub fn aligned(&self, schema: &TableSchema) -> Result<Cow<'_, Self>> {
        let mut added = schema.tags().skip(self.tags.len()).peekable();
        if added.peek().is_none() {
            return Ok(Cow::Borrowed(self));
        }
        let mut tags = self.tags.clone();
        for column in added {
            tags.push((column.id, backfill(column, self.len())?));
        }
        Ok(Cow::Owned(Self::new(tags, self.len())?))
    }

    /// The sorted, distinct series of all `lists`, and for each list the new places of its series.
    pub fn union(schema: &TableSchema, lists: &[&Self]) -> Result<(Self, Vec<Vec<u32>>)> {
        let lists = lists.iter().map(|list| list.aligned(schema)).collect::<Result<Vec<_>>>()?;
        let mut seen: HashMap<&[u8], u32> =
            HashMap::with_capacity(lists.iter().map(|list| list.len()).max().unwrap_or(0));
        let mut origins: Vec<(usize, usize)> = Vec::new();
        let mut places: Vec<Vec<u32>> = Vec::with_capacity(lists.len());
        for (from, list) in lists.iter().enumerate() {
            let mut intern = |series: usize| {
                *seen.entry(list.keys.value(series)).or_insert_with(|| {
                    origins.push((from, series));
                    origins.len() as u32 - 1
                })
            };
            places.push((0..list.len()).map(&mut intern).collect());
        }
        drop(seen);
        let key = |(from, series): (usize, usize)| lists[from].keys.value(series);
        let mut order: Vec<u32> = (0..origins.len() as u32).collect();
        // The stable sort is quick on input that is made of sorted stretches, as this usually is.
        order.sort_by_key(|id| key(origins[*id as usize]));
        let mut rank = vec![0; order.len()];
        order.iter().zip(0..).for_each(|(id, place)| rank[*id as usize] = place);
        places.iter_mut().flatten().for_each(|id| *id = rank[*id as usize]);
        let picks: Vec<(usize, usize)> = order.iter().map(|id| origins[*id as usize]).collect();
        let pick = |(position, column): (usize, &tickwell_model::Column)| {
            let arrays: Vec<&dyn Array> = lists.iter().map(|list| list.tags[position].1.as_ref()).collect();
            Ok((column.id, if picks.is_empty() { backfill(column, 0)? } else { interleave(&arrays, &picks)? }))
        };
        let tags = schema.tags().enumerate().map(pick).collect::<Result<_>>()?;
        Ok((Self::new(tags, picks.len())?, places))
    }
}

/// Where each series lies in sorted rows.
pub(crate) struct SeriesIndex {
    pub keys: SeriesKeys,
    /// One more than there are series.
    pub offsets: Vec<u32>,
    pub times: Vec<TimeRange>,
}

impl SeriesIndex {
    pub fn rows(&self, series: usize) -> Range<usize> {
        self.offsets[series] as usize..self.offsets[series + 1] as usize
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.times.len() * 20
    }
}

/// Numbers the distinct rows of `tags`. Returns each row's number and each number's first row.
///
/// Groups are split one column at a time. A row that agrees with the first row of its group costs one comparison and no
/// hashing, and that is the rule for every tag that the earlier ones determine, as a host does its rack.
pub(crate) fn group(tags: &[ArrayRef], rows: usize) -> (Vec<u32>, Vec<u32>) {
    let (mut codes, mut first_rows) = (vec![0; rows], vec![0; rows.min(1)]);
    for array in tags {
        match array.data_type() {
            DataType::Utf8 => {
                let strings = array.as_string::<i32>();
                split(&mut codes, &mut first_rows, array, |row| strings.value(row).as_bytes());
            }
            DataType::Binary => {
                let bytes = array.as_binary::<i32>();
                split(&mut codes, &mut first_rows, array, |row| bytes.value(row));
            }
            fixed => {
                let (data, width) = (array.to_data(), fixed.primitive_width().unwrap_or(0));
                let bytes = &data.buffers()[0].as_slice()[data.offset() * width..];
                split(&mut codes, &mut first_rows, array, |row| &bytes[row * width..][..width]);
            }
        }
    }
    (codes, first_rows)
}

fn split<'a>(codes: &mut [u32], first_rows: &mut Vec<u32>, array: &ArrayRef, bytes: impl Fn(usize) -> &'a [u8]) {
    let nulls = array.nulls();
    let value = |row: usize| nulls.is_none_or(|nulls| nulls.is_valid(row)).then(|| bytes(row));
    let expected: Vec<Option<&[u8]>> = first_rows.iter().map(|row| value(*row as usize)).collect();
    let mut splits: HashMap<(u32, Option<&[u8]>), u32> = HashMap::new();
    for (row, code) in codes.iter_mut().enumerate() {
        let found = value(row);
        if !same(found, expected[*code as usize]) {
            *code = *splits.entry((*code, found)).or_insert_with(|| {
                first_rows.push(row as u32);
                first_rows.len() as u32 - 1
            });
        }
    }
}

/// Tags are short, and for them a call to `memcmp` costs more than two overlapping loads.
#[inline(always)]
fn same(a: Option<&[u8]>, b: Option<&[u8]>) -> bool {
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
    }
    let (Some(a), Some(b)) = (a, b) else { return a.is_none() && b.is_none() };
    a.len() == b.len()
        && match a.len() {
            2..4 => same_ends::<2>(a, b),
            4..8 => same_ends::<4>(a, b),
            8..16 => same_ends::<8>(a, b),
            16..=32 => same_ends::<16>(a, b),
            _ => a == b,
        }
}
