//! What the catalog says of one table, shared by the table and its shards.

use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_model::{Error, Layout, TableName, TableSchema, TimeRange, types};

use crate::catalog::TableEntry;
use crate::context::next_uid;

pub(crate) struct Definition {
    pub id: u64,
    pub uid: u64,
    pub group: u32,
    pub shards: u32,
    current: Mutex<(TableName, Arc<TableSchema>)>,
}

impl Definition {
    pub fn new(entry: &TableEntry) -> Arc<Self> {
        let current = Mutex::new((entry.table_name(), Arc::new(entry.schema.clone())));
        Arc::new(Self { id: entry.id, uid: next_uid(), group: entry.log_group, shards: entry.shards, current })
    }

    pub fn name(&self) -> TableName {
        self.current.lock().0.clone()
    }

    pub fn schema(&self) -> Arc<TableSchema> {
        Arc::clone(&self.current.lock().1)
    }

    pub fn update(&self, entry: &TableEntry) {
        let (name, schema) = &mut *self.current.lock();
        *name = entry.table_name();
        if **schema != entry.schema {
            *schema = Arc::new(entry.schema.clone());
        }
    }

    /// The shard that lies with the log.
    pub fn home_shard(&self) -> u32 {
        self.group % self.shards
    }

    pub fn gone(&self) -> Error {
        Error::not_found(format!("table {} has been dropped", self.name()))
    }
}

/// A duration in steps of the time column, rounded up.
pub(crate) fn ticks(schema: &TableSchema, ms: u64) -> Option<i64> {
    let tick_ns = types::tick_ns(&schema.time_column()?.data_type)?;
    Some((u128::from(ms) * 1_000_000).div_ceil(tick_ns as u128).try_into().unwrap_or(i64::MAX))
}

/// The times that have not expired. The clock decides, never the newest row, so a row from the future expires nothing.
pub(crate) fn live_range(schema: &TableSchema) -> TimeRange {
    let earliest = || {
        let (ttl_ms, tick_ns) = (schema.options().ttl_ms?, types::tick_ns(&schema.time_column()?.data_type)?);
        let earliest_ns = (i128::from(chrono::Utc::now().timestamp_millis()) - i128::from(ttl_ms)) * 1_000_000;
        i64::try_from(earliest_ns.div_euclid(i128::from(tick_ns))).ok()
    };
    TimeRange::new(earliest().max(schema.layout().and_then(Layout::floor)).unwrap_or(i64::MIN), i64::MAX)
}
