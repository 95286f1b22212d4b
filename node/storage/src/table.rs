//! One table: its files and memtables, and the applying of log records to them.

mod compact;
mod conform;
mod flush;
mod plan;
mod rewrite;
mod write;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use hashbrown::HashMap;
use parking_lot::Mutex;
use tickwell_model::{Error, Result, TableName, TableSchema, TimeRange, types};
use tokio::sync::OwnedRwLockWriteGuard;

pub(crate) use self::plan::Goal;
pub use self::write::{Write, WriteReport};
use crate::context::{Context, blocking, next_uid};
use crate::engine::Registry;
use crate::file::DataFile;
use crate::journal::Journal;
use crate::log::{Applied, Log, Record};
use crate::manifest::{AppliedKey, Kind, Manifest, REMEMBERED_KEYS, Version};
use crate::memtable::Memtable;
use crate::read::Snapshot;

/// A file with writes from before and after a staged write can be compacted only with all of that one's files at once.
const MAX_STRADDLED_FILES: usize = 4;
/// When flushes fall behind, no more than this many flushes' worth is sorted as one: an array holds only 2 GiB of text.
const MAX_SORTED_FLUSHES: usize = 4;

/// Locks are taken in this order: `gate`, `compacting`, `flushing`, `manifest`, the log's chain, `state`.
pub struct Table {
    id: u64,
    uid: u64,
    context: Arc<Context>,
    log: Arc<Log>,
    registry: Arc<Registry>,
    /// Commits share it; UPDATE, DELETE and TRUNCATE hold it alone, so that nothing changes under what they read.
    gate: Arc<tokio::sync::RwLock<()>>,
    compacting: Mutex<()>,
    flushing: Mutex<()>,
    /// Above zero while something waits to remove the table's files, which makes compacting them pointless.
    removals: AtomicUsize,
    manifest: Mutex<Journal<Manifest>>,
    manifest_number: AtomicU64,
    state: Mutex<State>,
}

struct State {
    name: TableName,
    schema: Arc<TableSchema>,
    /// Those in the manifest, and those staged since.
    files: Arc<Vec<Arc<DataFile>>>,
    rows: Memtable,
    deletes: Memtable,
    last_seq: u64,
    /// What has been applied since the last flush began.
    unflushed: Option<Unflushed>,
    /// The first record of the flush in progress.
    flushing_from: Option<u64>,
    keys: HashMap<String, AppliedKey>,
    key_order: VecDeque<String>,
    dropped: bool,
}

struct Unflushed {
    first_seq: u64,
    since: Instant,
    bytes: usize,
    staged: Vec<Arc<DataFile>>,
    keys: Vec<AppliedKey>,
}

/// What the background work needs to know of a table's unflushed writes.
pub(crate) struct Backlog {
    pub since: Instant,
    pub bytes: usize,
    pub staged: bool,
}

#[derive(Clone, Debug)]
pub struct FileInfo {
    /// The full path or URL.
    pub path: String,
    /// "rows" or "deletes".
    pub kind: &'static str,
    pub rows: u64,
    pub bytes: u64,
    pub series: u64,
    pub time: TimeRange,
    pub min_seq: u64,
    pub max_seq: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct TableStats {
    pub files: u64,
    pub file_rows: u64,
    pub file_bytes: u64,
    pub memtable_rows: u64,
    pub memtable_bytes: u64,
}

impl Table {
    pub(crate) fn new(
        registry: &Arc<Registry>,
        log: &Arc<Log>,
        id: u64,
        name: TableName,
        schema: TableSchema,
        manifest: Journal<Manifest>,
    ) -> Arc<Self> {
        let (context, stored) = (&registry.context, manifest.value());
        let mut state = State {
            name,
            schema: Arc::new(schema),
            files: Arc::new(stored.files.iter().map(|meta| DataFile::new(context, id, meta.clone())).collect()),
            rows: Memtable::new(Kind::Rows),
            deletes: Memtable::new(Kind::Deletes),
            last_seq: stored.flushed_seq,
            unflushed: None,
            flushing_from: None,
            keys: HashMap::new(),
            key_order: VecDeque::new(),
            dropped: false,
        };
        stored.idempotency_keys.iter().for_each(|applied| state.remember(applied.clone()));
        Arc::new(Self {
            id,
            uid: next_uid(),
            context: Arc::clone(context),
            log: Arc::clone(log),
            registry: Arc::clone(registry),
            gate: Arc::default(),
            compacting: Mutex::default(),
            flushing: Mutex::default(),
            removals: AtomicUsize::new(0),
            manifest_number: AtomicU64::new(manifest.number()),
            manifest: Mutex::new(manifest),
            state: Mutex::new(state),
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn name(&self) -> TableName {
        self.state.lock().name.clone()
    }

    pub fn schema(&self) -> Arc<TableSchema> {
        Arc::clone(&self.state.lock().schema)
    }

    /// The table now, with every acknowledged write.
    pub fn snapshot(&self) -> Snapshot {
        let state = &mut *self.state.lock();
        Snapshot {
            context: Arc::clone(&self.context),
            table_uid: self.uid,
            schema: Arc::clone(&state.schema),
            files: Arc::clone(&state.files),
            layers: [state.rows.seal(&state.schema), state.deletes.seal(&state.schema)].concat(),
            memtable_rows: state.rows.rows() as u64,
            live: live_range(&state.schema),
        }
    }

    /// Starts an atomic write of any size.
    pub fn write(self: &Arc<Self>) -> Write {
        Write::new(self, None)
    }

    /// Starts a write that no other commit to this table can overtake: a snapshot taken now stays current until it ends.
    pub async fn write_exclusive(self: &Arc<Self>) -> Write {
        Write::new(self, Some(self.exclude_writes().await))
    }

    /// A failed write that took effect later would change the table as surely as a new one.
    async fn exclude_writes(&self) -> Result<OwnedRwLockWriteGuard<()>> {
        let alone = Arc::clone(&self.gate).write_owned().await;
        self.log.settle().await.map(|()| alone)
    }

    /// Moves everything written so far into files.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        let table = Arc::clone(self);
        blocking(move || table.flush_now()).await
    }

    /// Flushes, then rewrites the files until none holds a duplicate, a deleted or expired row, or a dropped column.
    pub async fn compact(self: &Arc<Self>) -> Result<()> {
        let table = Arc::clone(self);
        blocking(move || table.flush_now().and_then(|()| table.compact_now(Goal::Tidy))).await
    }

    pub async fn truncate(self: &Arc<Self>) -> Result<()> {
        let (table, alone) = (Arc::clone(self), self.exclude_writes().await?);
        blocking(move || table.truncate_now().inspect(|()| drop(alone))).await
    }

    pub fn files(&self) -> Vec<FileInfo> {
        let files = Arc::clone(&self.state.lock().files);
        let describe = |file: &Arc<DataFile>| {
            let summary = file.meta.summary;
            FileInfo {
                path: self.context.store.locate(&file.key),
                kind: if summary.kind == Kind::Rows { "rows" } else { "deletes" },
                rows: summary.rows,
                bytes: file.meta.bytes,
                series: summary.series,
                time: summary.time,
                min_seq: summary.oldest.seq,
                max_seq: summary.newest.seq,
            }
        };
        files.iter().map(describe).collect()
    }

    pub fn stats(&self) -> TableStats {
        let state = self.state.lock();
        let metas = || state.files.iter().map(|file| &file.meta);
        TableStats {
            files: state.files.len() as u64,
            file_rows: metas().filter(|meta| meta.summary.kind == Kind::Rows).map(|meta| meta.summary.rows).sum(),
            file_bytes: metas().map(|meta| meta.bytes).sum(),
            memtable_rows: state.rows.rows() as u64,
            memtable_bytes: state.unflushed.as_ref().map_or(0, |unflushed| unflushed.bytes as u64),
        }
    }

    pub(crate) fn apply(&self, seq: u64, record: Record) -> Applied {
        let state = &mut *self.state.lock();
        if state.dropped || seq <= state.last_seq {
            return Applied::Skipped;
        }
        if let Some(earlier) = record.idempotency_key.as_ref().and_then(|key| state.keys.get(key)) {
            return Applied::Repeat(earlier.clone());
        }
        state.last_seq = seq;
        let applied =
            record.idempotency_key.map(|key| AppliedKey { key, inserted: record.inserted, deleted: record.deleted });
        applied.iter().for_each(|applied| state.remember(applied.clone()));
        let fresh =
            || Unflushed { first_seq: seq, since: Instant::now(), bytes: 0, staged: Vec::new(), keys: Vec::new() };
        let unflushed = state.unflushed.get_or_insert_with(fresh);
        unflushed.keys.extend(applied);
        let bytes: usize = record.deletes.iter().chain(&record.rows).map(|batch| batch.bytes()).sum();
        unflushed.bytes += bytes;
        self.context.memtables_bytes.fetch_add(bytes, Relaxed);
        record.deletes.into_iter().for_each(|batch| state.deletes.append(batch, Version { seq, part: 0 }));
        record.rows.into_iter().for_each(|batch| state.rows.append(batch, Version { seq, part: 1 }));
        let most = self.context.thresholds.flush_bytes.saturating_mul(MAX_SORTED_FLUSHES).max(1);
        if record.files.len() > MAX_STRADDLED_FILES || unflushed.bytes / most > (unflushed.bytes - bytes) / most {
            [&mut state.rows, &mut state.deletes].into_iter().for_each(|memtable| memtable.cut(&state.schema));
        }
        for mut meta in record.files {
            (meta.summary.oldest.seq, meta.summary.newest.seq) = (seq, seq);
            let file = DataFile::new(&self.context, self.id, meta);
            unflushed.staged.push(Arc::clone(&file));
            Arc::make_mut(&mut state.files).push(file);
        }
        if unflushed.bytes >= self.context.thresholds.flush_bytes {
            self.registry.wake_background();
        }
        Applied::Fresh
    }

    pub(crate) fn oldest_unflushed(&self) -> Option<u64> {
        self.state.lock().oldest_unflushed()
    }

    pub(crate) fn backlog(&self) -> Option<Backlog> {
        let state = self.state.lock();
        state.unflushed.as_ref().map(|unflushed| Backlog {
            since: unflushed.since,
            bytes: unflushed.bytes,
            staged: !unflushed.staged.is_empty(),
        })
    }

    pub(crate) fn manifest_number(&self) -> u64 {
        self.manifest_number.load(Relaxed)
    }

    pub(crate) fn check_manifest_reaches(&self, number: u64) -> Result<()> {
        self.manifest.lock().check_reaches(number)
    }

    pub(crate) fn file_keys(&self) -> Vec<String> {
        self.state.lock().files.iter().map(|file| file.key.clone()).collect()
    }

    pub(crate) fn redefine(&self, name: TableName, schema: TableSchema) {
        let mut state = self.state.lock();
        (state.name, state.schema) = (name, Arc::new(schema));
    }

    /// Returns once the flush and the compaction in progress have ended.
    pub(crate) fn wait_idle(&self) {
        drop((self.compacting.lock(), self.flushing.lock()));
    }

    fn gone(&self) -> Error {
        Error::not_found(format!("table {} has been dropped", self.name()))
    }
}

impl std::fmt::Debug for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Table({})", self.name())
    }
}

impl State {
    /// The first record that is not yet in the manifest.
    fn oldest_unflushed(&self) -> Option<u64> {
        self.flushing_from.or(self.unflushed.as_ref().map(|unflushed| unflushed.first_seq))
    }

    fn remember(&mut self, applied: AppliedKey) {
        self.key_order.push_back(applied.key.clone());
        self.keys.insert(applied.key.clone(), applied);
        if self.key_order.len() > REMEMBERED_KEYS {
            self.key_order.pop_front().and_then(|oldest| self.keys.remove(&oldest));
        }
    }
}

/// A duration in steps of the time column, rounded up.
fn ticks(schema: &TableSchema, ms: u64) -> Option<i64> {
    let tick_ns = types::tick_ns(&schema.time_column()?.data_type)?;
    Some((u128::from(ms) * 1_000_000).div_ceil(tick_ns as u128).try_into().unwrap_or(i64::MAX))
}

/// The times that have not expired. The clock decides, never the newest row, so a row from the future expires nothing.
fn live_range(schema: &TableSchema) -> TimeRange {
    let earliest = || {
        let (ttl_ms, tick_ns) = (schema.options().ttl_ms?, types::tick_ns(&schema.time_column()?.data_type)?);
        let earliest_ns = (i128::from(chrono::Utc::now().timestamp_millis()) - i128::from(ttl_ms)) * 1_000_000;
        i64::try_from(earliest_ns.div_euclid(i128::from(tick_ns))).ok()
    };
    TimeRange::new(earliest().unwrap_or(i64::MIN), i64::MAX)
}
