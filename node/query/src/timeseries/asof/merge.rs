//! Merges two inputs that are sorted by key and time, holding one left batch and two right ones.
//!
//! The match of a left row is the last right row that does not sort after it, if that row has the same key.

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::compute::{filter_record_batch, interleave};
use arrow::datatypes::{DataType, SchemaRef};
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result as DfResult;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalSortExpr;
use futures::TryStreamExt;

/// Where a match is: nowhere, at the end of the previous right batch, or in the current one.
const NONE: usize = 0;
const PREVIOUS: usize = 1;
const CURRENT: usize = 2;

pub(super) struct Merge {
    left: Input,
    right: Input,
    encoder: Encoder,
    strict: bool,
    schema: SchemaRef,
    current_left: Option<Cursor>,
    current_right: Option<Cursor>,
    previous_right: Option<Cursor>,
}

struct Input {
    /// `None` once it has ended, which frees its sort's memory.
    stream: Option<SendableRecordBatchStream>,
    order: Vec<PhysicalSortExpr>,
}

/// Turns keys and times of any type into bytes that compare in the inputs' order.
struct Encoder {
    keys: RowConverter,
    times: RowConverter,
}

struct Cursor {
    batch: RecordBatch,
    /// `None` in a join without keys.
    keys: Option<Rows>,
    times: Rows,
    /// The rows with no NULL in a key or the time.
    usable: Option<NullBuffer>,
    next: usize,
}

impl Cursor {
    fn new(batch: RecordBatch, order: &[PhysicalSortExpr], encoder: &Encoder) -> DfResult<Self> {
        let evaluate = |key: &PhysicalSortExpr| key.expr.evaluate(&batch)?.into_array(batch.num_rows());
        let columns = order.iter().map(evaluate).collect::<DfResult<Vec<_>>>()?;
        let usable =
            columns.iter().fold(None, |all, one| NullBuffer::union(all.as_ref(), one.logical_nulls().as_ref()));
        let (keys, time) = columns.split_at(columns.len() - 1);
        let keys = (!keys.is_empty()).then(|| encoder.keys.convert_columns(keys)).transpose()?;
        Ok(Self { keys, times: encoder.times.convert_columns(time)?, usable, batch, next: 0 })
    }

    fn key(&self, row: usize) -> &[u8] {
        self.keys.as_ref().map_or(&[], |keys| keys.row(row).data())
    }

    fn position(&self, row: usize) -> (&[u8], &[u8]) {
        (self.key(row), self.times.row(row).data())
    }

    fn is_spent(&self) -> bool {
        self.next == self.batch.num_rows()
    }
}

impl Input {
    async fn next(&mut self, encoder: &Encoder, drop_nulls: bool) -> DfResult<Option<Cursor>> {
        while let Some(stream) = &mut self.stream {
            let Some(batch) = stream.try_next().await? else { break };
            let mut cursor = Cursor::new(batch, &self.order, encoder)?;
            if drop_nulls && let Some(usable) = cursor.usable.take() {
                let batch = filter_record_batch(&cursor.batch, &BooleanArray::new(usable.into_inner(), None))?;
                cursor = Cursor::new(batch, &self.order, encoder)?;
            }
            if !cursor.is_spent() {
                return Ok(Some(cursor));
            }
        }
        self.stream = None;
        Ok(None)
    }
}

impl Merge {
    pub(super) fn new(
        [left, right]: [SendableRecordBatchStream; 2],
        [left_order, right_order]: [Vec<PhysicalSortExpr>; 2],
        strict: bool,
        schema: SchemaRef,
    ) -> DfResult<Self> {
        let field = |key: &PhysicalSortExpr| {
            let data_type: DataType = key.expr.data_type(&left.schema())?;
            Ok(SortField::new_with_options(data_type, key.options))
        };
        let mut keys = left_order.iter().map(field).collect::<DfResult<Vec<_>>>()?;
        let time = keys.split_off(keys.len() - 1);
        Ok(Self {
            left: Input { stream: Some(left), order: left_order },
            right: Input { stream: Some(right), order: right_order },
            encoder: Encoder { keys: RowConverter::new(keys)?, times: RowConverter::new(time)? },
            strict,
            schema,
            current_left: None,
            current_right: None,
            previous_right: None,
        })
    }

    pub(super) async fn next_batch(&mut self) -> DfResult<Option<RecordBatch>> {
        loop {
            let mut left = match self.current_left.take().filter(|left| !left.is_spent()) {
                Some(left) => left,
                None => match self.left.next(&self.encoder, false).await? {
                    Some(left) => left,
                    None => return Ok(None),
                },
            };
            if let Some(spent) = self.current_right.take_if(|right| right.is_spent()) {
                self.previous_right = Some(spent);
            }
            if self.current_right.is_none() {
                self.current_right = self.right.next(&self.encoder, true).await?;
            }
            let first = left.next;
            let matches = self.advance(&mut left);
            let rows = left.batch.slice(first, matches.len());
            self.current_left = Some(left);
            if !matches.is_empty() {
                return self.assemble(&rows, &matches).map(Some);
            }
        }
    }

    /// Matches left rows until they run out, or until the next right batch might hold a nearer row.
    fn advance(&mut self, left: &mut Cursor) -> Vec<(usize, usize)> {
        let mut matches = Vec::new();
        while !left.is_spent() {
            let position = left.position(left.next);
            let usable = left.usable.as_ref().is_none_or(|usable| usable.is_valid(left.next));
            let mut nearest = self.previous_right.as_ref().map(|right| (right, PREVIOUS, right.batch.num_rows() - 1));
            if usable && let Some(right) = &mut self.current_right {
                let precedes = |right| if self.strict { right < position } else { right <= position };
                let passed =
                    (right.next..right.batch.num_rows()).take_while(|row| precedes(right.position(*row))).count();
                right.next += passed;
                if right.is_spent() {
                    break;
                }
                if let Some(row) = right.next.checked_sub(1) {
                    nearest = Some((right, CURRENT, row));
                }
            }
            let found = nearest.filter(|(right, _, row)| usable && right.key(*row) == position.0);
            matches.push(found.map_or((NONE, 0), |(_, batch, row)| (batch, row)));
            left.next += 1;
        }
        matches
    }

    fn assemble(&self, left: &RecordBatch, matches: &[(usize, usize)]) -> DfResult<RecordBatch> {
        let mut columns: Vec<ArrayRef> = left.columns().to_vec();
        for (column, field) in self.schema.fields()[left.num_columns()..].iter().enumerate() {
            let null = new_null_array(field.data_type(), 1);
            let [previous, current] = [&self.previous_right, &self.current_right]
                .map(|right| right.as_ref().map_or(null.as_ref(), |right| right.batch.column(column).as_ref()));
            columns.push(interleave(&[null.as_ref(), previous, current], matches)?);
        }
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}
