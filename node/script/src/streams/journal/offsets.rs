//! Subscriptions' saved offsets: one stored table for all streams, in which the last row of a key wins.
//!
//! The key has the stream's id, so that a new stream of the same name never takes over an offset.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::DataType;
use tickwell_model::streams::{DATABASE, SAVED_OFFSETS};
use tickwell_model::{ColumnSpec, Duplicates, TableName, TableOptions, TableSpec};
use tickwell_script_value::{Result, Type};

use super::stored::{Stored, create_table, numbered};
use crate::arrow::from_arrow;
use crate::stored::{found, sql_name};

fn table() -> TableName {
    TableName::new(DATABASE, SAVED_OFFSETS)
}

fn text(text: &str) -> ArrayRef {
    Arc::new(StringArray::from(vec![text]))
}

impl Stored {
    fn has_offsets(&self) -> Result<bool> {
        Ok(found(self.host.table(&table()))?.is_some())
    }

    pub(super) fn saved_offset(&self, action: &str) -> Result<Option<u64>> {
        if !self.has_offsets()? {
            return Ok(None);
        }
        let sql = format!("SELECT handled FROM {} WHERE stream_id = $1 AND action = $2", sql_name(&table()));
        let mut saved = None;
        for batch in self.host.execute(&self.access, &sql, numbered(&[text(&self.id), text(action)])?)? {
            saved = saved.or(from_arrow(batch?.column(0), Type::Long.into())?.scalar(0).as_int());
        }
        Ok(saved.map(|offset| offset as u64))
    }

    /// A null stands for an offset that was removed.
    pub(super) fn save_offset(&self, action: &str, offset: Option<u64>) -> Result<()> {
        if !self.has_offsets()? {
            let key = ["stream_id", "action"].map(|name| ColumnSpec::tag(name, DataType::Utf8));
            let columns = key.into_iter().chain([ColumnSpec::new("handled", DataType::Int64)]).collect();
            let spec = TableSpec { columns, time_column: None, options: TableOptions::new(Duplicates::Last) };
            create_table(&*self.host, &self.access, &table(), spec)?;
        }
        let handled: ArrayRef = Arc::new(Int64Array::from(vec![offset.map(|offset| offset as i64)]));
        let row = [("stream_id", text(&self.id)), ("action", text(action)), ("handled", handled)];
        self.host.append(&self.access, &table(), RecordBatch::try_from_iter(row)?, None).map(drop)
    }

    pub(super) fn forget_offsets(&self) -> Result<()> {
        if self.has_offsets()? {
            let sql = format!("DELETE FROM {} WHERE stream_id = $1", sql_name(&table()));
            drop(self.host.execute(&self.access, &sql, numbered(&[text(&self.id)])?)?);
        }
        Ok(())
    }
}
