//! Reads one series at a time as chunks: storage's runs, filtered, with the operator's expressions evaluated.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::FilterBuilder;
use arrow::datatypes::Date32Type;
use datafusion::common::Result;
use tickwell_storage::{Reader, SeriesSet};

use super::kernels::values;
use super::row_expr::Input;
use super::scan::tag;
use super::{Env, Piece, Scan, repeat};
use crate::error::to_df;

/// Rows of one series in time order; never none. Where no row was filtered out, it shares storage's cached blocks.
pub(crate) struct Chunk {
    /// The `values` given to [`Scan::bind`], each of `rows` rows.
    pub(crate) columns: Vec<ArrayRef>,
    /// In the time column's unit. Empty unless times were asked for.
    pub(crate) times: ScalarBuffer<i64>,
    pub(crate) rows: usize,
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
        let reader = set.reader(&scan.columns, false).map_err(to_df)?;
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
        let Some((stored, rows)) = self.next_passing()? else { return Ok(None) };
        let mut input = |input| match input {
            Input::Column(index) => Ok(stored[index].clone()),
            Input::Tag(id) => repeat(tag(&self.set, id)?, &[(self.series, rows)]),
        };
        let columns = self.scan.values.iter().map(|value| value.evaluate(rows, &mut input)).collect::<Result<_>>()?;
        let times = self.scan.times.map_or_else(|| Vec::new().into(), |index| ticks(&stored[index]));
        Ok(Some(Chunk { columns, times, rows }))
    }

    pub(super) fn has_row(&mut self) -> Result<bool> {
        Ok(self.next_passing()?.is_some())
    }

    /// The next run's rows that pass the filter. Columns that only the filter reads are never copied.
    fn next_passing(&mut self) -> Result<Option<(Vec<ArrayRef>, usize)>> {
        loop {
            self.env.check()?;
            let Some(run) = self.reader.next_run().map_err(to_df)? else { return Ok(None) };
            let rows = run.rows.len();
            let column = |index: usize| run.columns[index].slice(run.rows.start, rows);
            let kept = (0..self.scan.kept).map(column);
            let Some(filter) = &self.scan.filter else { return Ok(Some((kept.collect(), rows))) };
            let passes = filter.evaluate(rows, &mut |input| match input {
                Input::Column(index) => Ok(column(index)),
                Input::Tag(id) => repeat(tag(&self.set, id)?, &[(self.series, rows)]),
            })?;
            match passes.count_set_bits() {
                0 => {}
                count if count == rows || self.scan.kept == 0 => return Ok(Some((kept.collect(), count))),
                count => {
                    let predicate = FilterBuilder::new(&passes.into()).optimize().build();
                    let columns = kept.map(|column| predicate.filter(&column)).collect::<Result<_, _>>()?;
                    return Ok(Some((columns, count)));
                }
            }
        }
    }
}

/// A time column's values.
pub(super) fn ticks(times: &dyn Array) -> ScalarBuffer<i64> {
    match times.as_primitive_opt::<Date32Type>() {
        Some(days) => days.values().iter().map(|day| i64::from(*day)).collect(),
        None => values(times),
    }
}
