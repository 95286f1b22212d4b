//! Rows on their way to a subscriber, in the form of each protocol.

use std::ops::Range;

use arrow::array::RecordBatch;
use tickwell_script_value::{Frame, Result, Value};
use tickwell_stream_core::message;

use crate::JsonTable;
use crate::arrow::to_batch;

pub struct Delivery {
    /// The part of the stream that this stands for, with any rows that a filter left out.
    pub offsets: Range<u64>,
    pub(super) rows: Frame,
}

impl Delivery {
    pub fn is_empty(&self) -> bool {
        self.rows.rows() == 0
    }

    pub fn to_arrow(&self) -> Result<RecordBatch> {
        to_batch(&self.rows)
    }

    pub fn to_json(&self) -> Result<JsonTable> {
        JsonTable::of_frame(self.rows.clone())
    }

    pub fn to_table(&self) -> Value {
        message(&self.rows, true)
    }

    /// A tuple of vectors.
    pub fn to_columns(&self) -> Value {
        message(&self.rows, false)
    }
}
