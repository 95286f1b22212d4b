//! Sorts written rows by series, time and version.
//!
//! Rows are dealt to their series by a counting sort. Most series then turn out to be in time order already.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{concat, take};
use arrow::datatypes::UInt64Type;
use tickwell_model::{ColumnId, Duplicates, Error, Reservation, Result, TableSchema, TimeRange};

use crate::batch::{Batch, Columns, backfill, find, size_of_columns, time_values};
use crate::context::{Context, next_uid};
use crate::manifest::{Kind, Summary, Version};
use crate::series::{SeriesIndex, SeriesKeys};

/// Sorted rows in memory, laid out like a file with one block.
pub(crate) struct SortedRows {
    pub uid: u64,
    pub summary: Summary,
    pub index: SeriesIndex,
    /// All but the tags, with `__seq` and `__ord`.
    pub columns: Columns,
    _memory: Reservation,
}

#[derive(Clone)]
pub(crate) enum Input {
    Written(Arc<Batch>, Version),
    Sorted(Arc<SortedRows>),
}

impl Input {
    fn rows(&self) -> usize {
        match self {
            Self::Written(batch, _) => batch.rows(),
            Self::Sorted(sorted) => sorted.summary.rows as usize,
        }
    }

    fn series(&self) -> &SeriesKeys {
        match self {
            Self::Written(batch, _) => &batch.series,
            Self::Sorted(sorted) => &sorted.index.keys,
        }
    }

    fn column(&self, id: ColumnId) -> Option<&ArrayRef> {
        match self {
            Self::Written(batch, _) => find(&batch.columns, id),
            Self::Sorted(sorted) => find(&sorted.columns, id),
        }
    }

    fn versions(&self) -> (Version, Version) {
        match self {
            Self::Written(_, version) => (*version, *version),
            Self::Sorted(sorted) => (sorted.summary.oldest, sorted.summary.newest),
        }
    }
}

/// The sort keys of all input rows, end to end.
struct Keys {
    times: Vec<i64>,
    seqs: Vec<u64>,
    ords: Vec<u64>,
}

/// `inputs` hold at least one row, and batches of one version come together, in the order written.
pub(crate) fn sort(context: &Context, schema: &TableSchema, kind: Kind, inputs: &[Input]) -> Result<Arc<SortedRows>> {
    let rows: usize = inputs.iter().map(Input::rows).sum();
    let _scratch = context.charge(rows * 36);
    let (series, places) = SeriesKeys::union(schema, &inputs.iter().map(Input::series).collect::<Vec<_>>())?;
    let (mut order, mut offsets) = deal(inputs, &places, series.len(), rows);
    let mut keys = gather_keys(schema, inputs, rows)?;
    let policy = schema.options().duplicates;
    let (mut kept, mut unmerged, mut times) = (0, false, Vec::with_capacity(series.len()));
    for place in 0..series.len() {
        let dealt = offsets[place] as usize..offsets[place + 1] as usize;
        let mut len = dealt.len();
        if order_series(&mut order[dealt.clone()], &mut keys, kind) {
            match (kind, policy) {
                (Kind::Rows, Duplicates::Last) => len = keep_last(&mut order[dealt.clone()], &keys.times),
                // These depend on every version in between, and some may lie in a staged file or be tombstones.
                (Kind::Rows, Duplicates::First | Duplicates::LastNonNull) => unmerged = true,
                (Kind::Rows, Duplicates::All) | (Kind::Deletes, _) => {}
            }
        }
        order.copy_within(dealt.start..dealt.start + len, kept);
        times.push(TimeRange::new(keys.times[order[kept] as usize], keys.times[order[kept + len - 1] as usize]));
        offsets[place] = kept as u32;
        kept += len;
    }
    offsets[series.len()] = kept as u32;
    order.truncate(kept);

    let summary = Summary {
        kind,
        rows: kept as u64,
        series: series.len() as u64,
        time: times.iter().fold(TimeRange::EMPTY, |all, time| all.union(*time)),
        oldest: inputs.iter().map(|input| input.versions().0).min().unwrap_or_default(),
        newest: inputs.iter().map(|input| input.versions().1).max().unwrap_or_default(),
        unmerged,
    };
    let columns = gather_columns(schema, kind, inputs, keys, &UInt32Array::from(order))?;
    let index = SeriesIndex { keys: series, offsets, times };
    let memory = context.charge(index.bytes() + size_of_columns(&columns));
    Ok(Arc::new(SortedRows { uid: next_uid(), summary, index, columns, _memory: memory }))
}

/// The input rows grouped by series, each group in input order, and where each group starts.
fn deal(inputs: &[Input], places: &[Vec<u32>], series: usize, rows: usize) -> (Vec<u32>, Vec<u32>) {
    let mut codes: Vec<u32> = Vec::with_capacity(rows);
    for (input, places) in inputs.iter().zip(places) {
        match input {
            Input::Written(batch, _) => codes.extend(batch.codes.iter().map(|code| places[*code as usize])),
            Input::Sorted(sorted) => {
                places
                    .iter()
                    .enumerate()
                    .for_each(|(old, new)| codes.extend(std::iter::repeat_n(*new, sorted.index.rows(old).len())));
            }
        }
    }
    let mut offsets = vec![0u32; series + 1];
    codes.iter().for_each(|code| offsets[*code as usize + 1] += 1);
    (0..series).for_each(|place| offsets[place + 1] += offsets[place]);
    let (mut next, mut order) = (offsets.clone(), vec![0; rows]);
    for (code, row) in codes.iter().zip(0..) {
        let slot = &mut next[*code as usize];
        order[*slot as usize] = row;
        *slot += 1;
    }
    (order, offsets)
}

fn gather_keys(schema: &TableSchema, inputs: &[Input], rows: usize) -> Result<Keys> {
    let mut keys =
        Keys { times: Vec::with_capacity(rows), seqs: Vec::with_capacity(rows), ords: Vec::with_capacity(rows) };
    for input in inputs {
        let end = keys.times.len() + input.rows();
        match schema.time_column().map(|column| input.column(column.id)) {
            Some(Some(array)) => keys.times.extend_from_slice(&time_values(array)),
            Some(None) => return Err(Error::internal("written rows lack their time column")),
            None => keys.times.resize(end, 0),
        }
        let version = input.versions().0;
        for (id, values, written) in
            [(ColumnId::SEQ, &mut keys.seqs, version.seq), (ColumnId::ORD, &mut keys.ords, version.first_ord())]
        {
            match input.column(id) {
                Some(array) => values.extend_from_slice(array.as_primitive::<UInt64Type>().values()),
                None => values.resize(end, written),
            }
        }
    }
    Ok(keys)
}

/// Sorts one series' rows and numbers those that nothing else tells apart. Returns whether any share a time.
fn order_series(rows: &mut [u32], keys: &mut Keys, kind: Kind) -> bool {
    if rows.is_sorted_by(|a, b| keys.times[*a as usize] < keys.times[*b as usize]) {
        return false;
    }
    let key = |row: u32| (keys.times[row as usize], keys.seqs[row as usize], keys.ords[row as usize], row);
    let mut sorted: Vec<_> = rows.iter().map(|row| key(*row)).collect();
    sorted.sort_unstable();
    rows.iter_mut().zip(&sorted).for_each(|(row, key)| *row = key.3);
    let mut ties = false;
    for pair in sorted.windows(2) {
        let ((time, seq, ord, before), after) = (pair[0], pair[1]);
        ties |= time == after.0;
        if kind == Kind::Rows && (time, seq, ord) == (after.0, after.1, after.2) {
            keys.ords[after.3 as usize] = keys.ords[before as usize] + 1;
        }
    }
    ties
}

/// Moves the last row of each time to the front, and returns how many there are.
fn keep_last(rows: &mut [u32], times: &[i64]) -> usize {
    let mut kept = 0;
    for position in 0..rows.len() {
        if rows.get(position + 1).is_none_or(|next| times[*next as usize] != times[rows[position] as usize]) {
            rows[kept] = rows[position];
            kept += 1;
        }
    }
    kept
}

fn gather_columns(
    schema: &TableSchema,
    kind: Kind,
    inputs: &[Input],
    keys: Keys,
    order: &UInt32Array,
) -> Result<Columns> {
    let hidden = |values: Vec<u64>| take(&UInt64Array::new(ScalarBuffer::from(values), None), order, None);
    let mut columns = vec![(ColumnId::SEQ, hidden(keys.seqs)?), (ColumnId::ORD, hidden(keys.ords)?)];
    drop(keys.times);
    for column in schema.columns().iter().filter(|column| !column.tag && (kind == Kind::Rows || schema.is_key(column)))
    {
        let values =
            |input: &Input| input.column(column.id).cloned().map_or_else(|| backfill(column, input.rows()), Ok);
        let parts = inputs.iter().map(values).collect::<Result<Vec<_>>>()?;
        let all = concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?;
        columns.push((column.id, take(&all, order, None)?));
    }
    Ok(columns)
}
