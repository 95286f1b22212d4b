//! Sorts written rows by series, time and version.
//!
//! Rows are dealt to their series by a counting sort. Most series then turn out to be in time order already.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, UInt32Array, UInt64Array, make_array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{concat, take};
use arrow::datatypes::{ArrowNativeType, UInt64Type};
use tickwell_model::{ColumnId, Duplicates, Error, Reservation, Result, TableSchema, TimeRange};

use crate::batch::{Batch, Columns, find, size_of_columns, time_values};
use crate::context::{Context, next_uid};
use crate::manifest::{Kind, Summary, Version};
use crate::segment::as_declared;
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

/// Where every input row goes.
struct Placement {
    /// For each input row, its place. Rows that are dropped go to the place after the last.
    places: Vec<u32>,
    /// Where each series starts, and then the number of rows.
    offsets: Vec<u32>,
    /// The rest is in sorted order.
    times: Vec<i64>,
    versions: [Vec<u64>; 2],
    unmerged: bool,
}

/// `inputs` hold at least one row, and batches of one version come together, in the order written.
pub(crate) fn sort(context: &Context, schema: &TableSchema, kind: Kind, inputs: &[Input]) -> Result<Arc<SortedRows>> {
    let rows: usize = inputs.iter().map(Input::rows).sum();
    let _scratch = context.charge(rows * 36);
    let (series, renumbering) = SeriesKeys::union(schema, &inputs.iter().map(Input::series).collect::<Vec<_>>())?;
    let (places, offsets) = deal(inputs, &renumbering, series.len(), rows);
    let times = match schema.time_column() {
        Some(column) => {
            let parts = inputs.iter().map(|input| input.column(column.id).map(time_values));
            scatter(
                &parts
                    .collect::<Option<Vec<_>>>()
                    .ok_or_else(|| Error::internal("written rows lack their time column"))?,
                &places,
                rows,
            )
        }
        None => vec![0; rows],
    };
    let in_order = offsets.windows(2).all(|ends| times[ends[0] as usize..ends[1] as usize].is_sorted_by(|a, b| a < b));
    let counted = kind == Kind::Rows && schema.layout().is_some_and(|layout| layout.arrival_order);
    let placement = match in_order {
        true => {
            Placement { versions: scatter_versions(inputs, &places, counted), places, offsets, times, unmerged: false }
        }
        false => reorder(schema, kind, gather_versions(inputs, counted), &places, offsets, times),
    };

    let Placement { places, offsets, times, versions: [seqs, ords], unmerged } = placement;
    let bounds: Vec<TimeRange> =
        offsets.windows(2).map(|ends| TimeRange::new(times[ends[0] as usize], times[ends[1] as usize - 1])).collect();
    let summary = Summary {
        kind,
        rows: times.len() as u64,
        series: series.len() as u64,
        time: bounds.iter().fold(TimeRange::EMPTY, |all, time| all.union(*time)),
        oldest: inputs.iter().map(|input| input.versions().0).min().unwrap_or_default(),
        newest: inputs.iter().map(|input| input.versions().1).max().unwrap_or_default(),
        unmerged,
    };
    let mut columns: Columns =
        vec![(ColumnId::SEQ, Arc::new(UInt64Array::from(seqs))), (ColumnId::ORD, Arc::new(UInt64Array::from(ords)))];
    columns.extend(place_columns(schema, kind, inputs, &places, times.into())?);
    let index = SeriesIndex { keys: series, offsets, times: bounds };
    let memory = context.charge(index.bytes() + size_of_columns(&columns));
    Ok(Arc::new(SortedRows { uid: next_uid(), summary, index, columns, _memory: memory }))
}

/// Each input row's place when rows are grouped by series and otherwise left in order, and where each group starts.
fn deal(inputs: &[Input], renumbering: &[Vec<u32>], series: usize, rows: usize) -> (Vec<u32>, Vec<u32>) {
    let mut codes: Vec<u32> = Vec::with_capacity(rows);
    for (input, new) in inputs.iter().zip(renumbering) {
        match input {
            Input::Written(batch, _) => codes.extend(batch.codes.iter().map(|code| new[*code as usize])),
            Input::Sorted(sorted) => {
                new.iter()
                    .enumerate()
                    .for_each(|(old, new)| codes.extend(std::iter::repeat_n(*new, sorted.index.rows(old).len())));
            }
        }
    }
    let mut offsets = vec![0u32; series + 1];
    codes.iter().for_each(|code| offsets[*code as usize + 1] += 1);
    (0..series).for_each(|place| offsets[place + 1] += offsets[place]);
    let mut next = offsets.clone();
    for code in &mut codes {
        let slot = &mut next[*code as usize];
        *code = *slot;
        *slot += 1;
    }
    (codes, offsets)
}

/// The values of `parts`, each at its place among `rows`.
fn scatter<T: ArrowNativeType>(parts: &[ScalarBuffer<T>], mut places: &[u32], rows: usize) -> Vec<T> {
    let mut out = vec![T::default(); rows + 1];
    for part in parts {
        part.iter().zip(places).for_each(|(value, place)| out[*place as usize] = *value);
        places = &places[part.len()..];
    }
    out.pop();
    out
}

fn scatter_versions(inputs: &[Input], places: &[u32], counted: bool) -> [Vec<u64>; 2] {
    let version = inputs[0].versions().0;
    if !counted && inputs.iter().all(|input| input.versions().0 == version && input.column(ColumnId::SEQ).is_none()) {
        return [version.seq, version.first_ord()].map(|value| vec![value; places.len()]);
    }
    gather_versions(inputs, counted).map(|values| scatter(&[values.into()], places, places.len()))
}

/// `__seq` and `__ord` in input order. `counted` numbers the rows of each version as they were written.
fn gather_versions(inputs: &[Input], counted: bool) -> [Vec<u64>; 2] {
    let mut versions = [Vec::new(), Vec::new()];
    let mut numbered = (Version::default(), 0);
    for input in inputs {
        let version = input.versions().0;
        for (values, (id, written)) in
            versions.iter_mut().zip([(ColumnId::SEQ, version.seq), (ColumnId::ORD, version.first_ord())])
        {
            match input.column(id) {
                Some(array) => values.extend_from_slice(array.as_primitive::<UInt64Type>().values()),
                None => values.resize(values.len() + input.rows(), written),
            }
        }
        if counted && matches!(input, Input::Written(..)) {
            let (first, start) = (if numbered.0 == version { numbered.1 } else { 0 }, versions[1].len() - input.rows());
            versions[1][start..].iter_mut().zip(first..).for_each(|(ord, number)| *ord += number);
            numbered = (version, first + input.rows() as u64);
        }
    }
    versions
}

/// For each place, the input row that goes there.
fn invert(places: &[u32], rows: usize) -> Vec<u32> {
    scatter(&[(0..places.len() as u32).collect()], places, rows)
}

/// Finishes the sort when some series has late rows or equal times.
fn reorder(
    schema: &TableSchema,
    kind: Kind,
    [seqs, ords]: [Vec<u64>; 2],
    places: &[u32],
    mut offsets: Vec<u32>,
    dealt_times: Vec<i64>,
) -> Placement {
    let mut order = invert(places, places.len());
    let mut keys = Keys { times: places.iter().map(|place| dealt_times[*place as usize]).collect(), seqs, ords };
    drop(dealt_times);
    let (series, mut kept, mut unmerged) = (offsets.len() - 1, 0, false);
    for at in 0..series {
        let dealt = offsets[at] as usize..offsets[at + 1] as usize;
        let mut len = dealt.len();
        if order_series(&mut order[dealt.clone()], &mut keys, kind) {
            match (kind, schema.options().duplicates) {
                (Kind::Rows, Duplicates::Last) => len = keep_last(&mut order[dealt.clone()], &keys.times),
                // These depend on every version in between, and some may lie in a staged file or be tombstones.
                (Kind::Rows, Duplicates::First | Duplicates::LastNonNull) => unmerged = true,
                (Kind::Rows, Duplicates::All) | (Kind::Deletes, _) => {}
            }
        }
        order.copy_within(dealt.start..dealt.start + len, kept);
        offsets[at] = kept as u32;
        kept += len;
    }
    offsets[series] = kept as u32;
    let mut places = vec![kept as u32; places.len()];
    order[..kept].iter().zip(0..).for_each(|(row, place)| places[*row as usize] = place);
    let times = scatter(&[keys.times.into()], &places, kept);
    let versions = [keys.seqs, keys.ords].map(|values| scatter(&[values.into()], &places, kept));
    Placement { places, offsets, times, versions, unmerged }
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

fn place_columns(
    schema: &TableSchema,
    kind: Kind,
    inputs: &[Input],
    places: &[u32],
    times: ScalarBuffer<i64>,
) -> Result<Columns> {
    let (rows, mut order, mut columns) = (times.len(), None, Columns::new());
    for column in schema.columns().iter().filter(|column| !column.tag && (kind == Kind::Rows || schema.is_key(column)))
    {
        let values = |input: &Input| as_declared(schema, column.id, input.column(column.id).cloned(), input.rows());
        let parts = inputs.iter().map(values).collect::<Result<Vec<_>>>()?;
        // Plain numbers go straight to their places, which saves joining the parts first.
        let array = if column.data_type.primitive_width() == Some(8) && parts.iter().all(|part| part.null_count() == 0)
        {
            let is_time = schema.is_key(column);
            let values = if is_time {
                times.clone()
            } else {
                scatter(&parts.iter().map(time_values).collect::<Vec<_>>(), places, rows).into()
            };
            make_array(ArrayData::builder(column.data_type.clone()).len(rows).add_buffer(values.into_inner()).build()?)
        } else {
            let all = concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?;
            take(&all, order.get_or_insert_with(|| UInt32Array::from(invert(places, rows))), None)?
        };
        columns.push((column.id, column.to_stored(array)?));
    }
    Ok(columns)
}
