//! Walks one right series in step with rising left times.
//!
//! Each left time becomes a *cut* in the right table's unit. Looking back, the match is the last row at or before the
//! cut; looking forward, it is the first row after it.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, UInt32Array, new_null_array};
use arrow::compute::{concat, take};
use arrow::datatypes::DataType;
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::Operator;
use multiversion::multiversion;
use tickwell_model::TimeRange;

use crate::tuned::{Chunk, Cursor, Piece, repeat};

/// How many right times are compared with a cut at once.
const LANES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Direction {
    forward: bool,
    /// Whether a right row at exactly the left time is after the cut.
    cut_before: bool,
    left_tick_ns: i64,
    right_tick_ns: i64,
}

impl Direction {
    pub(super) fn new(op: Operator, left_tick_ns: i64, right_tick_ns: i64) -> Self {
        let forward = matches!(op, Operator::LtEq | Operator::Lt);
        Self { forward, cut_before: matches!(op, Operator::Gt | Operator::LtEq), left_tick_ns, right_tick_ns }
    }

    fn cuts(self, times: &[i64]) -> Cow<'_, [i64]> {
        let converted = |time: &i64| {
            let cut_ns = i128::from(*time) * i128::from(self.left_tick_ns) - i128::from(self.cut_before);
            cut_ns.div_euclid(self.right_tick_ns.into()).clamp(i64::MIN.into(), i64::MAX.into()) as i64
        };
        match (self.left_tick_ns == self.right_tick_ns, self.cut_before) {
            (true, false) => Cow::Borrowed(times),
            (true, true) => times.iter().map(|time| time.saturating_sub(1)).collect(),
            (false, _) => times.iter().map(converted).collect(),
        }
    }
}

pub(super) struct Probe {
    cursor: Cursor,
    types: Vec<DataType>,
    direction: Direction,
    /// The times of the right series that later chunks may have; `None` when there is nothing more to read.
    unread: Option<Piece>,
    /// The chunk whose last row is the nearest before `current`.
    previous: Option<Chunk>,
    current: Option<Chunk>,
    /// How many rows of `current` are at or before the latest cut, once any cut has fallen within it.
    passed: Option<usize>,
}

impl Probe {
    pub(super) fn new(cursor: Cursor, types: Vec<DataType>, direction: Direction) -> Self {
        Self { cursor, types, direction, unread: None, previous: None, current: None, passed: None }
    }

    pub(super) fn restart(&mut self, right: Option<Piece>) {
        (self.unread, self.previous, self.current, self.passed) = (right, None, None, None);
    }

    /// The right columns for the left rows at `times`, which are no earlier than those of the last call.
    pub(super) fn matches(&mut self, times: &[i64]) -> DfResult<Vec<ArrayRef>> {
        let all = self.direction.cuts(times);
        let (mut cuts, mut parts) = (all.as_ref(), Vec::new());
        while let Some(&first) = cuts.first() {
            self.reach(first)?;
            let (rows, part) = self.match_some(cuts)?;
            parts.push(part);
            cuts = &cuts[rows..];
        }
        let whole =
            |column: usize| concat(&parts.iter().map(|part| part[column].as_ref()).collect::<Vec<&dyn Array>>());
        Ok((0..self.types.len()).map(whole).collect::<Result<_, _>>()?)
    }

    /// Makes `current` the chunk with the first row after `cut`, if there is such a row.
    fn reach(&mut self, cut: i64) -> DfResult<()> {
        while self.current.as_ref().is_none_or(|chunk| last_time(chunk) <= cut) {
            if let Some(chunk) = self.current.take() {
                self.unread.iter_mut().for_each(|unread| unread.time.min = last_time(&chunk));
                self.previous = Some(chunk);
            }
            let Some(unread) = self.unread else { break };
            // A whole chunk between two left rows suggests many more, which a seek skips without decoding them.
            if self.passed.take().is_none() {
                self.jump(unread, cut)?;
            }
            if self.unread.is_some() {
                self.current = self.cursor.next_chunk()?;
            }
            self.unread = self.unread.filter(|_| self.current.is_some());
        }
        Ok(())
    }

    fn jump(&mut self, unread: Piece, cut: i64) -> DfResult<()> {
        let within =
            |time| Some(Piece { time: unread.time.intersect(time), ..unread }).filter(|piece| !piece.time.is_empty());
        if let Some(skipped) = within(TimeRange::new(i64::MIN, cut)).filter(|_| !self.direction.forward) {
            self.cursor.seek_back(skipped)?;
            self.previous = self.cursor.next_chunk()?.or(self.previous.take());
        }
        self.unread = cut.checked_add(1).and_then(|after| within(TimeRange::new(after, i64::MAX)));
        self.unread.map_or(Ok(()), |rest| self.cursor.seek(rest))
    }

    /// Matches at least the first of `cuts`, which has been reached, and says how many.
    fn match_some(&mut self, cuts: &[i64]) -> DfResult<(usize, Vec<ArrayRef>)> {
        let Some(chunk) = &self.current else { return self.outside(cuts.len()) };
        let back = u32::from(!self.direction.forward);
        let passed = self.passed.get_or_insert(0);
        if back == 1 && cuts[0] < chunk.times[0] {
            return self.outside(cuts.partition_point(|cut| *cut < chunk.times[0]));
        }
        let cuts = &cuts[..cuts.partition_point(|cut| *cut < last_time(chunk))];
        let rows = UInt32Array::from(positions(&chunk.times, cuts, passed, back));
        Ok((cuts.len(), chunk.columns.iter().map(|column| take(column, &rows, None)).collect::<Result<_, _>>()?))
    }

    /// The match of `rows` cuts that have none in `current`.
    fn outside(&self, rows: usize) -> DfResult<(usize, Vec<ArrayRef>)> {
        let columns = match self.previous.as_ref().filter(|_| !self.direction.forward) {
            Some(chunk) => chunk.columns.iter().map(|column| repeat(column, &[(chunk.rows - 1, rows)])).collect(),
            None => Ok(self.types.iter().map(|data_type| new_null_array(data_type, rows)).collect()),
        };
        Ok((rows, columns?))
    }
}

fn last_time(chunk: &Chunk) -> i64 {
    chunk.times[chunk.rows - 1]
}

/// For each cut, how many `times` are at or before it, less `back`. Counting a whole window of times costs less than
/// the branch that a plain merge mispredicts on every row.
#[multiversion(targets("x86_64+avx2+popcnt+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2+popcnt"))]
fn positions(times: &[i64], cuts: &[i64], passed: &mut usize, back: u32) -> Vec<u32> {
    let (mut rows, mut at) = (vec![0; cuts.len()], *passed);
    for (row, &cut) in rows.iter_mut().zip(cuts) {
        at += match times[at..].first_chunk::<LANES>() {
            Some(window) if window[LANES - 1] > cut => window.iter().map(|time| usize::from(*time <= cut)).sum(),
            _ => gallop(&times[at..], cut),
        };
        *row = at as u32 - back;
    }
    *passed = at;
    rows
}

fn gallop(times: &[i64], cut: i64) -> usize {
    let (mut low, mut step) = (0, LANES);
    while times.get(low + step).is_some_and(|time| *time <= cut) {
        low += step;
        step *= 2;
    }
    low + times[low..times.len().min(low + step)].partition_point(|time| *time <= cut)
}
