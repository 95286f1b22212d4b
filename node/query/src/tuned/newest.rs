//! Finds the time range that holds the answer to `ORDER BY time [DESC] LIMIT n`, by reading times from that end.
//!
//! The range includes every row that ties with the last one, so the sort above may have further keys.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use datafusion::common::Result;
use tickwell_model::TimeRange;

use super::{Cursor, Env, Piece, Scan, Selection};

/// Each thread keeps this many times at most. A larger limit reads the table.
pub(super) const MAX_ROWS: usize = 1 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    Oldest,
    Newest,
}

impl End {
    /// Greater for a time that is nearer this end. It is its own inverse.
    fn rank(self, time: i64) -> i64 {
        if self == Self::Newest { time } else { !time }
    }

    /// The times from the one of `rank` to this end.
    fn starting_at(self, rank: i64) -> TimeRange {
        if self == Self::Newest { TimeRange::new(rank, i64::MAX) } else { TimeRange::new(i64::MIN, !rank) }
    }
}

/// The best ranks so far.
struct Best {
    end: End,
    rows: usize,
    ranks: BinaryHeap<Reverse<i64>>,
}

impl Best {
    /// The rank to beat, once there are enough rows.
    fn worst(&self) -> Option<i64> {
        self.ranks.peek().filter(|_| self.ranks.len() == self.rows).map(|worst| worst.0)
    }

    /// Whether the rank was good enough to keep.
    fn offer(&mut self, rank: i64) -> bool {
        match self.worst() {
            Some(worst) if rank <= worst => return false,
            Some(_) => drop(self.ranks.pop()),
            None => {}
        }
        self.ranks.push(Reverse(rank));
        true
    }

    fn read(&mut self, cursor: &mut Cursor, series: usize, bounds: TimeRange) -> Result<()> {
        let end = self.end;
        let better = self.worst().map_or(TimeRange::ALL, |worst| end.starting_at(worst.saturating_add(1)));
        let piece = Piece { series, time: bounds.intersect(better) };
        match end {
            _ if piece.time.is_empty() => return Ok(()),
            End::Newest => cursor.seek_back(piece)?,
            End::Oldest => cursor.seek(piece)?,
        }
        while let Some(chunk) = cursor.next_chunk()? {
            let offer = |time: &i64| self.offer(end.rank(*time));
            if !(if end == End::Newest { chunk.times.iter().rev().all(offer) } else { chunk.times.iter().all(offer) }) {
                break;
            }
        }
        Ok(())
    }
}

/// The least range that holds the `rows` rows of `scan` nearest to `end`.
pub(super) fn range(
    scan: &Arc<Scan>,
    selection: &Selection,
    end: End,
    rows: usize,
    threads: usize,
    env: &Env,
) -> Result<TimeRange> {
    let bounded = |series: &usize| (*series, selection.set.time_bounds(*series).intersect(selection.time));
    let mut series: Vec<_> = selection.series.iter().map(bounded).collect();
    // The most promising series come first, so that the others need not be opened.
    series.sort_by_key(|(_, bounds)| Reverse(end.rank(bounds.min).max(end.rank(bounds.max))));
    let parts = env.share(threads, &series, |series| {
        let (mut cursor, mut best) = (scan.cursor(&selection.set, env)?, Best { end, rows, ranks: BinaryHeap::new() });
        for (series, bounds) in series {
            best.read(&mut cursor, *series, *bounds)?;
        }
        Ok(best.ranks)
    })?;
    let mut ranks: Vec<_> = parts.into_iter().flatten().collect();
    ranks.sort_unstable();
    let last = ranks.get(rows - 1).or(ranks.last());
    Ok(last.map_or(TimeRange::EMPTY, |rank| end.starting_at(rank.0).intersect(selection.time)))
}
