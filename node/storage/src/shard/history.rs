//! A shard's contents at one version, and the recent versions that a cluster's queries may still ask for.
//!
//! A query learns each shard's version from the log's owner and reaches the shard a moment later, by when further
//! writes may have been applied. Without the older version it would see those in some shards and not in others.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tickwell_model::{Error, Result, TableSchema};

use super::{Shard, State};
use crate::context::Context;
use crate::file::DataFile;
use crate::memtable::Layer;
use crate::read::Snapshot;
use crate::table::{Definition, live_range};

const MAX_VERSIONS: usize = 4096;
const MAX_AGE: Duration = Duration::from_secs(5);
/// Old versions keep flushed rows in memory.
const MAX_AGE_WHEN_SHORT: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct Contents {
    shard: u32,
    files: Arc<Vec<Arc<DataFile>>>,
    layers: Vec<Arc<Layer>>,
    memtable_rows: u64,
}

/// Oldest first: each version, when it was succeeded, and what it held.
#[derive(Default)]
pub(super) struct History(VecDeque<(u64, Instant, Contents)>);

impl State {
    fn contents(&mut self, shard: u32, schema: &Arc<TableSchema>) -> Contents {
        let layers = [self.rows.seal(schema), self.deletes.seal(schema)].concat();
        Contents { shard, files: Arc::clone(&self.files), layers, memtable_rows: self.rows.rows() as u64 }
    }

    /// Call it before the version changes.
    pub(super) fn keep_history(&mut self, shard: u32, schema: &Arc<TableSchema>) {
        if self.history.0.len() == MAX_VERSIONS {
            self.history.0.pop_front();
        }
        let past = (self.last_seq, Instant::now(), self.contents(shard, schema));
        self.history.0.push_back(past);
    }
}

impl Shard {
    pub fn contents(&self) -> Contents {
        self.state.lock().contents(self.id.shard, &self.definition.schema())
    }

    pub fn contents_at(&self, version: u64) -> Result<Contents> {
        let mut state = self.state.lock();
        if state.last_seq == version {
            return Ok(state.contents(self.id.shard, &self.definition.schema()));
        }
        let history = &state.history.0;
        let found = history.binary_search_by_key(&version, |(version, ..)| *version);
        found.map(|place| history[place].2.clone()).map_err(|_| {
            let name = self.definition.name();
            Error::unavailable(format!("{name} changed too much while the query was starting; run it again"))
        })
    }

    pub fn expire_history(&self) {
        let most = if self.registry.memory_is_short() { MAX_AGE_WHEN_SHORT } else { MAX_AGE };
        let mut state = self.state.lock();
        let count = state.history.0.partition_point(|(_, since, _)| since.elapsed() > most);
        let expired: Vec<_> = state.history.0.drain(..count).collect();
        drop(state);
        drop(expired);
    }
}

/// Several shards read as one. No key and no row id is in two of them.
pub(crate) fn snapshot(context: &Arc<Context>, definition: &Definition, shards: Vec<Contents>) -> Snapshot {
    // Read after the contents, so that it has all of their columns.
    let schema = definition.schema();
    let files = match &shards[..] {
        [only] => Arc::clone(&only.files),
        all => Arc::new(all.iter().flat_map(|contents| contents.files.iter().cloned()).collect()),
    };
    Snapshot {
        context: Arc::clone(context),
        table_uid: definition.uid,
        shards: shards.iter().fold(0, |hash: u32, contents| hash.wrapping_mul(1031).wrapping_add(contents.shard + 1)),
        live: live_range(&schema),
        schema,
        files,
        memtable_rows: shards.iter().map(|contents| contents.memtable_rows).sum(),
        layers: shards.into_iter().flat_map(|contents| contents.layers).collect(),
    }
}
