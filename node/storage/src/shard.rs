//! One shard of a table: its files and memtables, and the applying of log records to them.

mod compact;
mod flush;
mod history;
mod plan;
mod rewrite;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;

use self::history::History;
pub(crate) use self::history::{Contents, snapshot};
pub(crate) use self::plan::Goal;
pub(crate) use self::rewrite::write_sorted;
use crate::context::{Context, next_uid};
use crate::engine::Registry;
use crate::file::DataFile;
use crate::journal::Journal;
use crate::log::{Batches, Flushed, Log, Part};
use crate::manifest::{AppliedKey, FileMeta, Kind, Manifest, REMEMBERED_KEYS, ShardId, Version};
use crate::memtable::Memtable;
use crate::table::{Definition, TableStats};

/// A file with writes from before and after a staged write can be compacted only with all of that one's files at once.
const MAX_STRADDLED_FILES: usize = 4;
/// When flushes fall behind, no more than this many flushes' worth is sorted as one: an array holds only 2 GiB of text.
const MAX_SORTED_FLUSHES: usize = 4;

/// Locks are taken in this order: the log's chain, the table's account, `compacting`, `flushing`, `manifest`, `state`.
pub(crate) struct Shard {
    pub id: ShardId,
    pub uid: u64,
    pub definition: Arc<Definition>,
    context: Arc<Context>,
    /// The table's log, if it is applied here directly.
    log: Weak<Log>,
    registry: Arc<Registry>,
    compacting: Mutex<()>,
    flushing: Mutex<()>,
    /// Above zero while something waits to remove the shard's files, which makes compacting them pointless.
    removals: AtomicUsize,
    /// Set once another holder has written the manifest, or this node has let the shard go.
    deposed: AtomicBool,
    manifest: Mutex<Journal<Manifest>>,
    manifest_number: AtomicU64,
    flushed: Mutex<Flushed>,
    state: Mutex<State>,
}

struct State {
    /// Those in the manifest, and those staged since.
    files: Arc<Vec<Arc<DataFile>>>,
    rows: Memtable,
    deletes: Memtable,
    /// The last record that had a part for this shard, which is the shard's *version*.
    last_seq: u64,
    /// What has been applied since the last flush began.
    unflushed: Option<Unflushed>,
    /// The first record of the flush in progress.
    flushing_from: Option<u64>,
    keys: HashMap<String, AppliedKey>,
    key_order: VecDeque<String>,
    history: History,
    dropped: bool,
}

struct Unflushed {
    first_seq: u64,
    since: Instant,
    bytes: usize,
    staged: Vec<Arc<DataFile>>,
    /// Files that a truncation has hidden, and that the manifest may still list.
    truncated: Vec<Arc<DataFile>>,
    keys: Vec<AppliedKey>,
}

/// What the background work needs to know of a shard's unflushed writes.
pub(crate) struct Backlog {
    pub since: Instant,
    pub bytes: usize,
    pub staged: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Report {
    pub shard: u32,
    pub stats: TableStats,
    pub files: Vec<FileMeta>,
}

impl Shard {
    /// Loads the manifest and, in a shared store, fences its last writer. A shard that was never flushed has none.
    pub fn open(
        registry: &Arc<Registry>,
        log: Weak<Log>,
        definition: &Arc<Definition>,
        shard: u32,
    ) -> Result<Arc<Self>> {
        let (context, id) = (&registry.context, ShardId { table: definition.id, shard });
        let manifest = Journal::open(context, &id.manifest_prefix())?;
        let manifest = manifest.unwrap_or_else(|| Journal::empty(context, id.manifest_prefix(), Manifest::default()));
        let stored = manifest.value();
        let mut state = State {
            files: Arc::new(stored.files.iter().map(|meta| DataFile::new(context, id, meta.clone())).collect()),
            rows: Memtable::new(Kind::Rows),
            deletes: Memtable::new(Kind::Deletes),
            last_seq: stored.flushed_seq,
            unflushed: None,
            flushing_from: None,
            keys: HashMap::new(),
            key_order: VecDeque::new(),
            history: History::default(),
            dropped: false,
        };
        stored.idempotency_keys.iter().for_each(|applied| state.remember(applied.clone()));
        Ok(Arc::new(Self {
            id,
            uid: next_uid(),
            definition: Arc::clone(definition),
            context: Arc::clone(context),
            log,
            registry: Arc::clone(registry),
            compacting: Mutex::default(),
            flushing: Mutex::default(),
            removals: AtomicUsize::new(0),
            deposed: AtomicBool::new(false),
            manifest_number: AtomicU64::new(manifest.number()),
            flushed: Mutex::new(flushed(stored)),
            manifest: Mutex::new(manifest),
            state: Mutex::new(state),
        }))
    }

    pub fn version(&self) -> u64 {
        self.state.lock().last_seq
    }

    /// The earlier write with this idempotency key.
    pub fn applied_key(&self, key: &str) -> Option<AppliedKey> {
        self.state.lock().keys.get(key).cloned()
    }

    pub fn report(&self, with_files: bool) -> Report {
        let files = with_files.then(|| self.state.lock().files.iter().map(|file| file.meta.clone()).collect());
        Report { shard: self.id.shard, stats: self.stats(), files: files.unwrap_or_default() }
    }

    pub fn stats(&self) -> TableStats {
        let state = self.state.lock();
        let metas = || state.files.iter().map(|file| &file.meta);
        TableStats {
            files: state.files.len() as u64,
            file_rows: rows_in(metas()),
            file_bytes: metas().map(|meta| meta.bytes).sum(),
            memtable_rows: state.rows.rows() as u64,
            memtable_bytes: state.unflushed.as_ref().map_or(0, |unflushed| unflushed.bytes as u64),
        }
    }

    /// Does nothing with a record that the shard already has.
    pub fn apply(&self, seq: u64, mut part: Part, key: Option<AppliedKey>) -> Result<()> {
        if seq <= self.version() {
            return Ok(());
        }
        let Batches { deletes, rows } = std::mem::take(part.batches(&self.context)?);
        let _idle = part.header.truncate.then(|| self.interrupt());
        let (state, schema) = (&mut *self.state.lock(), self.definition.schema());
        if state.dropped {
            return Ok(());
        }
        if self.context.clustered {
            state.keep_history(self.id.shard, &schema);
        }
        state.last_seq = seq;
        key.iter().for_each(|applied| state.remember(applied.clone()));
        let unflushed = state.unflushed.get_or_insert_with(|| Unflushed::starting_at(seq));
        unflushed.keys.extend(key);
        if part.header.truncate {
            self.context.memtables_bytes.fetch_sub(std::mem::take(&mut unflushed.bytes), Relaxed);
            unflushed.staged.clear();
            unflushed.truncated.extend(std::mem::take(&mut state.files).iter().cloned());
            (state.rows, state.deletes) = (Memtable::new(Kind::Rows), Memtable::new(Kind::Deletes));
        }
        let bytes: usize = deletes.iter().chain(&rows).map(|batch| batch.bytes()).sum();
        unflushed.bytes += bytes;
        self.context.memtables_bytes.fetch_add(bytes, Relaxed);
        let version = Version { seq, part: Version::part_of(0, self.id.shard, schema.shards()) };
        deletes.into_iter().for_each(|batch| state.deletes.append(batch, Version { seq, part: 0 }));
        rows.into_iter().for_each(|batch| state.rows.append(batch, version));
        let most = self.context.thresholds.flush_bytes.saturating_mul(MAX_SORTED_FLUSHES).max(1);
        if part.header.files.len() > MAX_STRADDLED_FILES || unflushed.bytes / most > (unflushed.bytes - bytes) / most {
            [&mut state.rows, &mut state.deletes].into_iter().for_each(|memtable| memtable.cut(&schema));
        }
        for mut meta in part.header.files {
            (meta.summary.oldest.seq, meta.summary.newest.seq) = (seq, seq);
            let file = DataFile::new(&self.context, self.id, meta);
            unflushed.staged.push(Arc::clone(&file));
            Arc::make_mut(&mut state.files).push(file);
        }
        if unflushed.bytes >= self.context.thresholds.flush_bytes {
            self.registry.wake_background();
        }
        Ok(())
    }

    pub fn oldest_unflushed(&self) -> Option<u64> {
        self.state.lock().oldest_unflushed()
    }

    pub fn backlog(&self) -> Option<Backlog> {
        let state = self.state.lock();
        state.unflushed.as_ref().map(|unflushed| Backlog {
            since: unflushed.since,
            bytes: unflushed.bytes,
            staged: !(unflushed.staged.is_empty() && unflushed.truncated.is_empty()),
        })
    }

    pub fn log_is_long(&self) -> bool {
        self.log.upgrade().is_some_and(|log| log.is_long())
    }

    fn trim_log(&self) {
        self.log.upgrade().inspect(|log| log.trim());
    }

    pub fn flushed(&self) -> Flushed {
        *self.flushed.lock()
    }

    pub fn manifest_number(&self) -> u64 {
        self.manifest_number.load(Relaxed)
    }

    pub fn check_manifest_reaches(&self, number: u64) -> Result<()> {
        self.manifest.lock().check_reaches(number)
    }

    /// The keys of the files that the manifest or the log names.
    pub fn file_keys(&self) -> HashSet<String> {
        let manifest = self.manifest.lock();
        let listed = manifest.value().files.iter().map(|meta| self.id.file_key(&meta.name));
        listed.chain(self.state.lock().files.iter().map(|file| file.key.clone())).collect()
    }

    /// Ends the shard's work on this node. What is stored stays as it is.
    pub fn release(&self) {
        self.deposed.store(true, Relaxed);
        self.removals.fetch_add(1, Relaxed);
        self.registry.forget(self.uid);
    }

    pub fn is_deposed(&self) -> bool {
        self.deposed.load(Relaxed)
    }

    /// Whether it is deposed in a cluster, where that is no fault.
    pub fn has_moved(&self) -> bool {
        self.context.clustered && self.is_deposed()
    }

    /// Returns once the flush and the compaction in progress have ended.
    pub fn wait_idle(&self) {
        drop((self.compacting.lock(), self.flushing.lock()));
    }

    /// Cancels the compaction in progress, and keeps flushes and compactions out while the result is held.
    fn interrupt(&self) -> impl Sized {
        self.removals.fetch_add(1, Relaxed);
        let idle = (self.compacting.lock(), self.flushing.lock());
        self.removals.fetch_sub(1, Relaxed);
        idle
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        let bytes = self.state.get_mut().unflushed.as_ref().map_or(0, |unflushed| unflushed.bytes);
        self.context.memtables_bytes.fetch_sub(bytes, Relaxed);
    }
}

impl Unflushed {
    fn starting_at(first_seq: u64) -> Self {
        let (staged, truncated, keys) = Default::default();
        Self { first_seq, since: Instant::now(), bytes: 0, staged, truncated, keys }
    }
}

impl Backlog {
    /// Rows reach Parquet within this time, however few they are.
    const MAX_AGE: Duration = Duration::from_secs(300);
    /// Staged files can be compacted only after a flush.
    const MAX_STAGED_AGE: Duration = Duration::from_secs(5);

    pub fn is_due(&self, flush_bytes: usize) -> bool {
        self.bytes >= flush_bytes
            || self.since.elapsed() > if self.staged { Self::MAX_STAGED_AGE } else { Self::MAX_AGE }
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

fn rows_in<'a>(files: impl Iterator<Item = &'a FileMeta>) -> u64 {
    files.filter(|meta| meta.summary.kind == Kind::Rows).map(|meta| meta.summary.rows).sum()
}

fn flushed(manifest: &Manifest) -> Flushed {
    Flushed { seq: manifest.flushed_seq, rows: rows_in(manifest.files.iter()) }
}
