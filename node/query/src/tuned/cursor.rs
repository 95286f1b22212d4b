//! Reads one series at a time as chunks: storage's runs, filtered, with the operator's expressions evaluated.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use arrow::compute::FilterBuilder;
use datafusion::common::Result;
use tickwell_storage::{Reader, SeriesSet, time_values};

use super::row_expr::{Input, RowExpr};
use super::scan::tag;
use super::{Env, Piece, Scan, repeat};
use crate::error::to_df;

/// Stretches that are shorter than this on average are faster to copy together than to visit.
const MIN_STRETCH_ROWS: usize = 48;
/// Expressions are computed for refused rows too while those are at most one in this many.
const MAX_WASTE: usize = 8;

/// Rows of one series in time order; never none. Where no row was filtered out, it shares storage's cached blocks.
pub(crate) struct Chunk {
    /// The `values` given to [`Scan::bind`], each of `rows` rows.
    pub(crate) columns: Vec<ArrayRef>,
    /// In the time column's unit. Empty unless times were asked for.
    pub(crate) times: ScalarBuffer<i64>,
    pub(crate) rows: usize,
}

/// A run, without the columns that only the filter reads.
struct Passing {
    stored: Vec<ArrayRef>,
    rows: usize,
    /// How many rows pass; and which, unless all do or there is no column.
    count: usize,
    mask: Option<BooleanBuffer>,
}

pub(crate) struct Cursor {
    scan: Arc<Scan>,
    set: Arc<SeriesSet>,
    reader: Reader,
    env: Env,
    series: usize,
}

impl Cursor {
    pub(super) fn new(scan: Arc<Scan>, set: Arc<SeriesSet>, env: Env) -> Result<Self> {
        let mut reader = set.reader(&scan.columns, false).map_err(to_df)?;
        for (column, test) in scan.filter.iter().flat_map(|filter| &filter.block_tests) {
            reader.skip_blocks(*column, test.clone());
        }
        Ok(Self { scan, set, reader, env, series: 0 })
    }

    pub(crate) fn seek(&mut self, piece: Piece) -> Result<()> {
        self.series = piece.series;
        self.reader.seek(piece.series, piece.time).map_err(to_df)
    }

    /// Chunks then come last first; the rows within one still ascend.
    pub(crate) fn seek_back(&mut self, piece: Piece) -> Result<()> {
        self.series = piece.series;
        self.reader.seek_back(piece.series, piece.time).map_err(to_df)
    }

    pub(crate) fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        self.next_passing()?.map(|passing| self.compact(passing)).transpose()
    }

    /// The next chunk, of which only the rows in `stretches` count. Long stretches are left where they lie, which
    /// spares a copy of every column.
    pub(super) fn next_stretches(&mut self, stretches: &mut Vec<Range<usize>>) -> Result<Option<Chunk>> {
        let Some(passing) = self.next_passing()? else { return Ok(None) };
        let computes = self.scan.values.iter().any(|value| !matches!(value, RowExpr::Input(Input::Column(_))));
        let Passing { stored, rows, count, mask } = &passing;
        if let Some(mask) = mask.as_ref().filter(|_| !computes || rows - count <= rows / MAX_WASTE) {
            let most = count / MIN_STRETCH_ROWS;
            stretches.clear();
            stretches.extend(mask.set_slices().take(most + 1).map(|(start, end)| start..end));
            // An expression may fail for a row that the filter refuses, and is then given only the others.
            if stretches.len() <= most
                && let Ok(chunk) = self.evaluate(stored, *rows)
            {
                return Ok(Some(chunk));
            }
        }
        stretches.clear();
        stretches.push(0..*count);
        self.compact(passing).map(Some)
    }

    pub(super) fn has_row(&mut self) -> Result<bool> {
        Ok(self.next_passing()?.is_some())
    }

    /// The next run that has a row which passes the filter.
    fn next_passing(&mut self) -> Result<Option<Passing>> {
        loop {
            self.env.check()?;
            let Some(run) = self.reader.next_run().map_err(to_df)? else { return Ok(None) };
            let rows = run.rows.len();
            let column = |index: usize| run.columns[index].slice(run.rows.start, rows);
            let mut input = |input| match input {
                Input::Column(index) => Ok(column(index)),
                Input::Tag(id) => repeat(tag(&self.set, id)?, &[(self.series, rows)]),
            };
            let mask = self.scan.filter.as_ref().map(|filter| filter.evaluate(rows, &mut input)).transpose()?;
            let count = mask.as_ref().map_or(rows, BooleanBuffer::count_set_bits);
            if count > 0 {
                let stored: Vec<_> = (0..self.scan.kept).map(column).collect();
                let mask = mask.filter(|_| count < rows && !stored.is_empty());
                return Ok(Some(Passing { stored, rows, count, mask }));
            }
        }
    }

    fn compact(&self, Passing { stored, count, mask, .. }: Passing) -> Result<Chunk> {
        let Some(mask) = mask else { return self.evaluate(&stored, count) };
        let predicate = FilterBuilder::new(&mask.into()).optimize().build();
        let columns = stored.iter().map(|column| predicate.filter(column));
        self.evaluate(&columns.collect::<Result<Vec<_>, _>>()?, count)
    }

    fn evaluate(&self, stored: &[ArrayRef], rows: usize) -> Result<Chunk> {
        let mut input = |input| match input {
            Input::Column(index) => Ok(stored[index].clone()),
            Input::Tag(id) => repeat(tag(&self.set, id)?, &[(self.series, rows)]),
        };
        let columns = self.scan.values.iter().map(|value| value.evaluate(rows, &mut input)).collect::<Result<_>>()?;
        let times = self.scan.times.map_or_else(|| Vec::new().into(), |index| time_values(&stored[index]));
        Ok(Chunk { columns, times, rows })
    }
}
