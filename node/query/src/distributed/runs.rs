//! Merges the tasks' rows a run of equal keys at a time.
//!
//! A series lies on one node, so its rows come in long runs. DataFusion's merge would compare and copy them one by one.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array};
use arrow::compute::{concat, interleave, partition, take};
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use futures::future::try_join_all;
use futures::{Stream, TryStreamExt, stream};

use crate::tuned;

const BATCH_ROWS: usize = 8192;
/// Shorter runs are quicker to copy row by row.
const LONG_RUN_ROWS: usize = 16;

/// Gives every row, and only the columns of `schema`. The rows are in the order of `keys` if each stream's are.
pub(super) fn merge(
    streams: Vec<SendableRecordBatchStream>,
    sent: &SchemaRef,
    keys: LexOrdering,
    schema: SchemaRef,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let field = |key: &PhysicalSortExpr| Ok(SortField::new_with_options(key.expr.data_type(sent)?, key.options));
    let converter = RowConverter::new(keys.iter().map(field).collect::<Result<_>>()?)?;
    let lane = |batches| Lane {
        batches,
        batch: RecordBatch::new_empty(sent.clone()),
        runs: Vec::new(),
        keys: converter.empty_rows(0, 0),
        next: 0,
    };
    let lanes = streams.into_iter().map(lane).collect();
    Ok(stream::try_unfold(Merger { lanes, keys, converter, schema }, Merger::next))
}

struct Merger {
    lanes: Vec<Lane>,
    keys: LexOrdering,
    converter: RowConverter,
    schema: SchemaRef,
}

/// One task's stream, and its current batch.
struct Lane {
    batches: SendableRecordBatchStream,
    batch: RecordBatch,
    runs: Vec<Range<usize>>,
    /// Of each run.
    keys: Rows,
    next: usize,
}

/// A lane, and rows of its batch.
type Piece = (usize, Range<usize>);

impl Lane {
    fn is_spent(&self) -> bool {
        self.next == self.runs.len()
    }

    /// It is still spent afterwards only if its stream has ended.
    async fn refill(&mut self, keys: &LexOrdering, converter: &RowConverter) -> Result<()> {
        while self.is_spent()
            && let Some(batch) = self.batches.try_next().await?
        {
            let values = keys.iter().map(|key| key.expr.evaluate(&batch)?.into_array(batch.num_rows()));
            let values = values.collect::<Result<Vec<_>>>()?;
            let runs = partition(&values)?.ranges();
            let starts = UInt64Array::from_iter_values(runs.iter().map(|run| run.start as u64));
            let firsts = values.iter().map(|column| take(column, &starts, None)).collect::<Result<Vec<_>, _>>()?;
            (self.batch, self.runs, self.keys, self.next) = (batch, runs, converter.convert_columns(&firsts)?, 0);
        }
        Ok(())
    }
}

impl Merger {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        let refills: Vec<_> = self.lanes.iter_mut().map(|lane| lane.refill(&self.keys, &self.converter)).collect();
        try_join_all(refills).await?;
        self.lanes.retain(|lane| !lane.is_spent());
        if self.lanes.is_empty() {
            return Ok(None);
        }
        let (pieces, rows) = self.take_pieces();
        let columns = (0..self.schema.fields().len()).map(|column| self.column(column, &pieces, rows));
        let batch = tuned::batch(self.schema.clone(), columns.collect::<Result<_>>()?, rows)?;
        Ok(Some((batch, self)))
    }

    /// The next runs and their number of rows. They end where a lane's batch does, since its next key is unknown.
    fn take_pieces(&mut self) -> (Vec<Piece>, usize) {
        let (mut pieces, mut rows) = (Vec::<Piece>::new(), 0);
        let mut places: Vec<_> = self.lanes.iter().map(|lane| lane.next).collect();
        let head = |lane: usize, place| Reverse((self.lanes[lane].keys.row(place), lane));
        let mut heads: BinaryHeap<_> = places.iter().enumerate().map(|(lane, place)| head(lane, *place)).collect();
        while let Some(mut least) = heads.peek_mut() {
            let Reverse((_, lane)) = *least;
            let run = self.lanes[lane].runs[places[lane]].clone();
            rows += run.len();
            match pieces.last_mut() {
                Some((last, range)) if *last == lane => range.end = run.end,
                _ => pieces.push((lane, run)),
            }
            places[lane] += 1;
            if places[lane] == self.lanes[lane].runs.len() || rows >= BATCH_ROWS {
                break;
            }
            *least = head(lane, places[lane]);
        }
        self.lanes.iter_mut().zip(places).for_each(|(lane, place)| lane.next = place);
        (pieces, rows)
    }

    fn column(&self, column: usize, pieces: &[Piece], rows: usize) -> Result<ArrayRef> {
        let arrays: Vec<&dyn Array> = self.lanes.iter().map(|lane| lane.batch.column(column).as_ref()).collect();
        if rows < pieces.len() * LONG_RUN_ROWS {
            let places = pieces.iter().flat_map(|(lane, range)| range.clone().map(|row| (*lane, row)));
            return Ok(interleave(&arrays, &places.collect::<Vec<_>>())?);
        }
        let slices: Vec<_> = pieces.iter().map(|(lane, range)| arrays[*lane].slice(range.start, range.len())).collect();
        Ok(concat(&slices.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
    }
}
