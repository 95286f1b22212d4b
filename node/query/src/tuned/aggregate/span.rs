//! The first time, the last time and the number of rows of all selected series together.
//!
//! The series index bounds each series' times, so only a series that may beat the best time so far is read, and that
//! is usually one block in all. A bound is not itself the answer, since its row may be deleted or outside the range.
//! Rows are counted by a scan of no columns, which decodes only what must be merged or cut by time.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, new_null_array};
use datafusion::common::Result;

use super::measure::{Function, Measure};
use super::units::Run;
use crate::tuned::batch::batch;
use crate::tuned::selection::SEEK_ROWS;
use crate::tuned::{Cursor, Piece, Scan, Work, repeat};

/// A row's time as a rank, which is lower the nearer it is to the wanted end, and as a value.
type Found = (i64, ArrayRef);

/// The scan's only value is the time column; `counter` is the same scan without it.
pub(super) fn work(run: Arc<Run>, counter: Arc<Scan>) -> Work {
    let counts = run.shape.measures.iter().any(|measure| measure.function == Function::Count);
    let values = if counts { run.selection.values(1) } else { run.selection.series.len() * SEEK_ROWS };
    Work::new(vec![Box::new(std::iter::once_with(move || row(&run, &counter)))], values)
}

fn row(run: &Run, counter: &Arc<Scan>) -> Result<RecordBatch> {
    let column = |measure: &Measure| -> Result<ArrayRef> {
        if measure.function == Function::Count {
            return Ok(Arc::new(Int64Array::from(vec![count(run, counter)? as i64])));
        }
        let found = end(run, measure.function == Function::Last)?;
        Ok(found.map_or_else(|| new_null_array(&measure.data_type, 1), |(_, time)| time))
    };
    batch(run.shape.schema.clone(), run.shape.measures.iter().map(column).collect::<Result<_>>()?, 1)
}

fn count(Run { selection, env, .. }: &Run, counter: &Arc<Scan>) -> Result<usize> {
    let morsels = selection.morsels(&selection.series, selection.time, selection.morsel_rows(1, env), false);
    let shares = env.share(env.threads_for(selection.values(1)), &morsels, |morsels| {
        let (mut cursor, mut rows) = (counter.cursor(&selection.set, env)?, 0);
        for piece in morsels.flatten() {
            cursor.seek(*piece)?;
            while let Some(chunk) = cursor.next_chunk()? {
                rows += chunk.rows;
            }
        }
        Ok(rows)
    })?;
    Ok(shares.into_iter().sum())
}

fn end(run: &Run, last: bool) -> Result<Option<Found>> {
    let Run { selection, scan, env, .. } = run;
    let bound = |series: usize| {
        let bounds = selection.set.time_bounds(series);
        if last { !bounds.max } else { bounds.min }
    };
    let improve = |best: &mut Option<Found>, cursor: &mut Cursor, series: usize| -> Result<()> {
        if beats(bound(series), best) {
            let found = read_end(cursor, Piece { series, time: selection.time }, last)?;
            *best = found.filter(|(rank, _)| beats(*rank, best)).or(best.take());
        }
        Ok(())
    };
    let Some(likeliest) = selection.series.iter().copied().min_by_key(|series| bound(*series)) else { return Ok(None) };
    let mut best = None;
    improve(&mut best, &mut scan.cursor(&selection.set, env)?, likeliest)?;

    let may_beat = |series: &usize| *series != likeliest && beats(bound(*series), &best);
    let rivals: Vec<_> = selection.series.iter().copied().filter(may_beat).collect();
    let threads = env.threads_for(rivals.len() * SEEK_ROWS);
    // Neighbours share blocks, so they go to one thread.
    let parts: Vec<_> = rivals.chunks(rivals.len().div_ceil(threads).max(1)).collect();
    let shares = env.share(threads, &parts, |parts| {
        let (mut cursor, mut best) = (scan.cursor(&selection.set, env)?, best.clone());
        for series in parts.flat_map(|part| part.iter()) {
            improve(&mut best, &mut cursor, *series)?;
        }
        Ok(best)
    })?;
    Ok(shares.into_iter().flatten().min_by_key(|(rank, _)| *rank))
}

fn beats(rank: i64, best: &Option<Found>) -> bool {
    best.as_ref().is_none_or(|(best, _)| rank < *best)
}

fn read_end(cursor: &mut Cursor, piece: Piece, last: bool) -> Result<Option<Found>> {
    if last { cursor.seek_back(piece) } else { cursor.seek(piece) }?;
    let Some(chunk) = cursor.next_chunk()? else { return Ok(None) };
    let (row, rank) = if last { (chunk.rows - 1, !chunk.times[chunk.rows - 1]) } else { (0, chunk.times[0]) };
    Ok(Some((rank, repeat(&chunk.columns[0], &[(row, 1)])?)))
}
