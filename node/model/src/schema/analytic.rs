//! Tables of HoraeDB's `ENGINE=Analytic`, whose key stands first and may begin with a series id.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::{Column, ColumnSpec, TableSchema, TableSpec};
use crate::{Duplicates, Error, FileOptions, Result, TableOptions};

/// A hash of a row's tags. Storage computes it, and keeps it as one more tag, so once for each series.
pub const TSID_COLUMN: &str = "tsid";

const DEFAULT_TTL_MS: u64 = 7 * 86_400_000;
const DEFAULT_ROW_GROUP_ROWS: u32 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Analytic {
    /// How many of the first columns are the `PRIMARY KEY`. If [`TSID_COLUMN`] is one, it stands for all the `TAG`s.
    pub key_columns: usize,
}

impl TableOptions {
    /// HoraeDB's defaults, under which rows expire.
    pub fn analytic(key_columns: usize) -> Self {
        Self {
            analytic: Some(Analytic { key_columns }),
            ttl_ms: Some(DEFAULT_TTL_MS),
            files: FileOptions { row_group_rows: Some(DEFAULT_ROW_GROUP_ROWS), ..FileOptions::default() },
            ..Self::new(Duplicates::Last)
        }
    }
}

impl ColumnSpec {
    pub fn tsid() -> Self {
        Self { nullable: false, declared_tag: Some(false), ..Self::tag(TSID_COLUMN, DataType::UInt64) }
    }

    /// Whether users know it as a `TAG`: see [`Self::declared_tag`].
    pub fn is_declared_tag(&self) -> bool {
        self.declared_tag.unwrap_or(self.tag)
    }
}

impl TableSpec {
    /// The table that `ENGINE=Analytic` makes when no `PRIMARY KEY` and no option is given.
    pub fn analytic(time: ColumnSpec, others: Vec<ColumnSpec>) -> Self {
        let time_column = Some(time.name.clone());
        let columns = [ColumnSpec::tsid(), time].into_iter().chain(others).collect();
        Self { columns, time_column, options: TableOptions::analytic(2) }
    }
}

impl TableSchema {
    /// The `PRIMARY KEY` of a table of `ENGINE=Analytic`, in its order.
    pub fn analytic_key(&self) -> Option<&[Column]> {
        self.columns.get(..self.options.analytic?.key_columns)
    }

    /// The series id that storage computes. In other tables a column of that name is like any other.
    pub fn tsid_column(&self) -> Option<&Column> {
        self.analytic_key()?.iter().find(|column| column.name == TSID_COLUMN)
    }

    /// The tags, without the series id.
    pub fn given_tags(&self) -> impl Iterator<Item = &Column> + Clone {
        let tsid = self.tsid_column().map(|column| column.id);
        self.tags().filter(move |column| Some(column.id) != tsid)
    }

    /// Whether the key is a `PRIMARY KEY` that a new tag cannot join.
    pub fn has_closed_key(&self) -> bool {
        self.options.analytic.is_some() && self.tsid_column().is_none()
    }

    pub(super) fn check_not_tsid(&self, name: &str) -> Result<()> {
        match self.options.analytic.is_some() && name == TSID_COLUMN {
            true => Err(Error::invalid(format!("the column name '{name}' is reserved in a table of ENGINE=Analytic"))),
            false => Ok(()),
        }
    }
}
