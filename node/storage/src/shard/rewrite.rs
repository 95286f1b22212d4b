//! Writes segments out as files, cut by time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tickwell_model::{Duplicates, Error, ErrorKind, Result, TableSchema, TimeRange};

use crate::context::Context;
use crate::file::{Caching, DataFile, Origin, RunWriter};
use crate::manifest::{Kind, ShardId};
use crate::read::{Reader, SeriesSet};
use crate::segment::Segment;
use crate::sort::SortedRows;
use crate::table::ticks;

/// With rows in more windows than this, neighbouring windows share a file.
const MAX_WINDOWS: usize = 256;

#[derive(Clone, Copy)]
pub(super) enum Mode<'a> {
    Verbatim,
    /// Resolves duplicates and tombstones, and gives up once `removals` is above zero.
    Merge {
        removals: &'a AtomicUsize,
    },
}

/// Writes rows or tombstones as they are, without resolving anything.
pub(crate) fn write_sorted(
    context: &Arc<Context>,
    shard: ShardId,
    schema: &Arc<TableSchema>,
    sorted: Arc<SortedRows>,
    staged: bool,
) -> Result<Vec<Arc<DataFile>>> {
    let names_rows = sorted.summary.kind == Kind::Deletes && schema.options().duplicates == Duplicates::All;
    let origin = Origin::of(&sorted.summary, staged && !names_rows);
    let set = SeriesSet::over(context, schema, vec![Segment::Memory(sorted)], TimeRange::ALL)?;
    rewrite(context, shard, schema, &set, origin, Mode::Verbatim)
}

pub(super) fn rewrite(
    context: &Arc<Context>,
    shard: ShardId,
    schema: &TableSchema,
    set: &Arc<SeriesSet>,
    origin: Origin,
    mode: Mode<'_>,
) -> Result<Vec<Arc<DataFile>>> {
    let _index = context.charge(set.bytes());
    let reader = |columns: &[_]| {
        let reader = Reader::new(set, columns, true, Caching::Bypass);
        if matches!(mode, Mode::Verbatim) { reader.verbatim() } else { reader }
    };
    let mut writer = RunWriter::new(context, shard, schema, set.keys(), origin);
    let spans = spans(context, schema, set, reader(&[]), origin.rows)?;
    let mut reader = reader(writer.columns());
    for span in spans {
        for series in 0..set.len() {
            reader.seek(series, span)?;
            while let Some(run) = reader.next_run()? {
                context.check_running()?;
                if matches!(mode, Mode::Merge { removals } if removals.load(Relaxed) > 0) {
                    return Err(Error::new(ErrorKind::Cancelled, "the table is being truncated or dropped"));
                }
                writer.push(series, &run)?;
            }
        }
        writer.end_file()?;
    }
    writer.finish()
}

/// The spans of time that get files of their own: the table's windows if it has `segment_duration`, and otherwise
/// spans with about equal numbers of rows.
fn spans(
    context: &Context,
    schema: &TableSchema,
    set: &SeriesSet,
    mut reader: Reader,
    rows: u64,
) -> Result<Vec<TimeRange>> {
    let mut each_run = |visit: &mut dyn FnMut(&[i64])| {
        for series in 0..set.len() {
            reader.seek(series, TimeRange::ALL)?;
            while let Some(run) = reader.next_run()? {
                visit(&run.times[run.rows]);
            }
        }
        Ok::<_, Error>(())
    };
    let span_rows = context.thresholds.span_rows;
    let mut starts = BTreeSet::new();
    if let Some(mut width) = schema.options().segment_duration_ms.and_then(|ms| ticks(schema, ms)) {
        let floor = |time: i64, width: i64| time.div_euclid(width).saturating_mul(width);
        each_run(&mut |mut times| {
            while let Some(&first) = times.first() {
                starts.insert(floor(first, width));
                times = &times[times.partition_point(|time| floor(*time, width) == floor(first, width))..];
                while starts.len() > MAX_WINDOWS {
                    width = width.saturating_mul(2);
                    starts = starts.iter().map(|start| floor(*start, width)).collect();
                }
            }
        })?;
    } else if schema.time_column().is_some() && rows > 2 * span_rows {
        let (mut sample, mut skip, stride) = (Vec::new(), 0, (rows as usize >> 16) | 1);
        each_run(&mut |times| {
            sample.extend(times.iter().skip(skip).step_by(stride).copied());
            skip = (skip + stride - times.len() % stride) % stride;
        })?;
        sample.sort_unstable();
        starts.extend(sample.iter().step_by((span_rows as usize / stride).max(1)));
    }
    let starts: Vec<i64> = std::iter::once(i64::MIN).chain(starts.into_iter().skip(1)).collect();
    let end = |place: usize| starts.get(place + 1).map_or(i64::MAX, |next| next - 1);
    Ok(starts.iter().enumerate().map(|(place, start)| TimeRange::new(*start, end(place))).collect())
}
