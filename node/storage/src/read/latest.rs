//! The last row of every series, from the files' indexes and the memtable wherever they settle it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{interleave, take};
use arrow::datatypes::DataType;
use tickwell_model::{ColumnId, Result, TimeRange};

use super::layout::Piece;
use super::{Reader, SeriesSet};
use crate::batch::find;
use crate::file::Caching;
use crate::manifest::Kind;
use crate::segment::as_declared;

/// Rows to gather: each pick names one of `sources`, which are sets of columns, and a row of it.
struct Gathered {
    sources: Vec<Vec<ArrayRef>>,
    picks: Vec<(usize, usize)>,
    /// The first pick from the last source, if that is a block, of which only the picked rows are worth keeping.
    block_from: Option<usize>,
}

impl SeriesSet {
    /// Each series' last row within the set's range: whether it has one, and one array for each of `columns`.
    pub fn latest(&self, columns: &[ColumnId]) -> Result<(BooleanBuffer, Vec<ArrayRef>)> {
        self.check_readable(columns)?;
        let types: Vec<&DataType> = columns
            .iter()
            .map(|id| self.schema.by_id(*id).map_or(&DataType::UInt64, |column| &column.data_type))
            .collect();
        let nulls = types.iter().map(|data_type| new_null_array(data_type, 1)).collect();
        let mut gathered = Gathered { sources: vec![nulls], picks: Vec::with_capacity(self.len()), block_from: None };
        let mut segment_sources = vec![None; self.segments.len()];
        let mut present = BooleanBufferBuilder::new(self.len());
        let mut reader = Reader::new(&Arc::new(self.clone()), columns, false, Caching::Keep);
        let indexed = columns.iter().all(|id| self.schema.by_id(*id).is_some());
        for series in 0..self.len() {
            let settled = self.settled_piece(series).filter(|_| indexed);
            let pick = match settled.and_then(|piece| Some((piece, self.segments[piece.segment as usize].last_rows()?)))
            {
                Some((piece, last_rows)) => {
                    let source = match &mut segment_sources[piece.segment as usize] {
                        Some(source) => *source,
                        unknown => {
                            let rows = last_rows.first().map_or(0, |(_, array)| array.len());
                            let arrays = columns
                                .iter()
                                .map(|id| as_declared(&self.schema, *id, find(last_rows, *id).cloned(), rows));
                            *unknown.insert(gathered.add_source(arrays.collect::<Result<_>>()?)?)
                        }
                    };
                    Some((source, self.segments[piece.segment as usize].last_row(piece.series as usize)))
                }
                None => {
                    reader.seek_back(series, TimeRange::ALL)?;
                    reader
                        .next_run()?
                        .map(|run| gathered.block_source(run.columns).map(|source| (source, run.rows.end - 1)))
                        .transpose()?
                }
            };
            present.append(pick.is_some());
            gathered.picks.push(pick.unwrap_or((0, 0)));
        }
        let gather = |position: usize| {
            let arrays: Vec<&dyn Array> = gathered.sources.iter().map(|source| source[position].as_ref()).collect();
            interleave(&arrays, &gathered.picks)
        };
        Ok((present.finish(), (0..columns.len()).map(gather).collect::<Result<_, _>>()?))
    }

    /// The piece whose last row is certainly the series' last.
    fn settled_piece(&self, series: usize) -> Option<&Piece> {
        let mut last: Option<(&Piece, bool)> = None;
        for piece in self.layout.pieces(series).iter().filter(|piece| piece.time.overlaps(self.range)) {
            last = match last {
                Some((known, tied)) if known.time.max >= piece.time.max => {
                    Some((known, tied || known.time.max == piece.time.max))
                }
                _ => Some((piece, false)),
            };
        }
        let (piece, tied) = last?;

        (!tied && !piece.unmerged && piece.kind == Kind::Rows && piece.time.max <= self.range.max).then_some(piece)
    }
}

impl Gathered {
    fn add_source(&mut self, columns: Vec<ArrayRef>) -> Result<usize> {
        let last = self.sources.len() - 1;
        if let Some(from) = self.block_from.take() {
            let mut rows = Vec::new();
            for (_, row) in self.picks[from..].iter_mut().filter(|(source, _)| *source == last) {
                rows.push(*row as u32);
                *row = rows.len() - 1;
            }
            let rows = UInt32Array::from(rows);
            self.sources[last] =
                self.sources[last].iter().map(|array| take(array, &rows, None)).collect::<Result<_, _>>()?;
        }
        self.sources.push(columns);
        Ok(last + 1)
    }

    fn block_source(&mut self, columns: &[ArrayRef]) -> Result<usize> {
        let last = self.sources.len() - 1;
        if self.block_from.is_some() && self.sources[last].iter().zip(columns).all(|(a, b)| Arc::ptr_eq(a, b)) {
            return Ok(last);
        }
        let source = self.add_source(columns.to_vec())?;
        self.block_from = Some(self.picks.len());
        Ok(source)
    }
}
