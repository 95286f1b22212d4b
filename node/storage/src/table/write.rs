//! One atomic write. A small one becomes a log record. A large one is sorted and stored piece by piece while it arrives,
//! and its record only names the files. Either way it is split by shard first.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use tickwell_model::{Error, Result, TableSchema};
use tokio::sync::OwnedRwLockWriteGuard;
use tokio::task::JoinHandle;

use super::conform::{self, Losses};
use super::split::split;
use super::{Home, Table};
use crate::batch::Batch;
use crate::cluster::{Admission, Hold};
use crate::context::{blocking, joined};
use crate::engine::Staging;
use crate::file::DataFile;
use crate::log::{Batches, Part, Record};
use crate::manifest::{AppliedKey, Kind, ShardId, Version};
use crate::shard::write_sorted;
use crate::sort::{Input, sort};

const MAX_KEY_BYTES: usize = 255;
/// A larger batch is taken in slices, so that it can be staged as it goes.
const SLICE_ROWS: usize = 64 << 10;
/// Work on fewer bytes than this is quicker than a hand-over to another thread.
const INLINE_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Default)]
pub struct WriteReport {
    pub inserted: u64,
    pub deleted: u64,
    pub warnings: Vec<String>,
    /// Whether an earlier write had its idempotency key, so that nothing was stored.
    pub is_repeat: bool,
}

/// Dropping it before [`Write::commit`] stores nothing.
pub struct Write {
    table: Arc<Table>,
    schema: Arc<TableSchema>,
    /// If the table could not be had alone, the commit fails.
    exclusive: Option<Result<Exclusion>>,
    key: Option<String>,
    rows: Side,
    deletes: Side,
    losses: Losses,
    /// Set during every step, so that a write whose step failed or was abandoned cannot commit the rest.
    incomplete: bool,
    staging: Option<Staging>,
    staged_under: Option<Admission>,
}

/// What keeps other commits out of a table.
pub(super) enum Exclusion {
    Gate { _alone: OwnedRwLockWriteGuard<()> },
    Hold(Hold),
}

type StagingTask = JoinHandle<Result<Vec<Arc<DataFile>>>>;

/// A write's rows, or its tombstones.
#[derive(Default)]
struct Side {
    /// Of the batches that are not yet staged.
    bytes: usize,
    shards: BTreeMap<u32, Share>,
    tasks: VecDeque<(u32, StagingTask)>,
}

/// What one shard gets of a side.
#[derive(Default)]
struct Share {
    count: u64,
    batches: Vec<Arc<Batch>>,
    bytes: usize,
    /// How many have been staged.
    pieces: u32,
    files: Vec<Arc<DataFile>>,
}

impl Side {
    fn push(&mut self, shard: u32, batch: Batch) {
        let share = self.shards.entry(shard).or_default();
        (share.count, share.bytes) = (share.count + batch.rows() as u64, share.bytes + batch.bytes());
        self.bytes += batch.bytes();
        share.batches.push(Arc::new(batch));
    }

    fn count(&self) -> u64 {
        self.shards.values().map(|share| share.count).sum()
    }

    /// Staging only the fullest makes files twice as large as staging all at once.
    fn fullest(&self) -> u32 {
        self.shards.iter().max_by_key(|(_, share)| share.bytes).map_or(0, |(shard, _)| *shard)
    }

    /// Takes in the files of the oldest tasks, for as long as they pass.
    async fn collect(&mut self, is_wanted: impl Fn(&StagingTask) -> bool) -> Result<()> {
        while let Some((shard, task)) = self.tasks.pop_front_if(|(_, task)| is_wanted(task)) {
            let files = joined(task).await?;
            self.shards.entry(shard).or_default().files.extend(files);
        }
        Ok(())
    }
}

impl Write {
    pub(super) fn new(table: &Arc<Table>, exclusive: Option<Result<Exclusion>>) -> Self {
        let (rows, deletes, losses) = Default::default();
        Self {
            table: Arc::clone(table),
            schema: table.schema(),
            exclusive,
            key: None,
            rows,
            deletes,
            losses,
            incomplete: false,
            staging: None,
            staged_under: None,
        }
    }

    /// The write is not applied if one of the table's latest writes had the same key.
    pub fn idempotency_key(&mut self, key: String) -> Result<()> {
        if key.is_empty() || key.len() > MAX_KEY_BYTES {
            return Err(Error::invalid(format!("an idempotency key has 1 to {MAX_KEY_BYTES} bytes")));
        }
        self.key = Some(key);
        Ok(())
    }

    /// Columns match by name, and those left out are NULL. It waits while memory is short.
    pub async fn insert(&mut self, batch: RecordBatch) -> Result<()> {
        self.add(Kind::Rows, batch).await
    }

    /// Deletes rows that were read with their tags, time, `__seq` and `__ord`. Deletes apply before the write's inserts.
    pub async fn delete(&mut self, batch: RecordBatch) -> Result<()> {
        self.add(Kind::Deletes, batch).await
    }

    fn side(&mut self, kind: Kind) -> &mut Side {
        if kind == Kind::Rows { &mut self.rows } else { &mut self.deletes }
    }

    async fn add(&mut self, kind: Kind, batch: RecordBatch) -> Result<()> {
        let was_incomplete = std::mem::replace(&mut self.incomplete, true);
        let context = Arc::clone(&self.table.registry.context);
        // Columns that are left out take as much room as the others.
        let row_bytes = self.schema.columns().len() * 8;
        let slice_rows = (context.thresholds.flush_bytes / row_bytes).clamp(1, SLICE_ROWS);
        for start in (0..batch.num_rows()).step_by(slice_rows) {
            if self.table.registry.memory_is_short() {
                self.stage_down_to(kind, INLINE_BYTES).await?;
            }
            self.table.registry.wait_for_memory(self.exclusive.is_some()).await?;
            let slice = batch.slice(start, slice_rows.min(batch.num_rows() - start));
            let small = slice.num_rows() * row_bytes < INLINE_BYTES;
            let conform = if kind == Kind::Rows { conform::rows } else { conform::tombstones };
            let (shared, schema) = (Arc::clone(&context), Arc::clone(&self.schema));
            let work = move || {
                let (coded, losses) = conform(&shared, &schema, &slice)?;
                Ok((coded.map(|coded| split(&shared, &schema, coded)).transpose()?, losses))
            };
            let (shares, losses) = if small { work() } else { blocking(work).await }?;
            self.losses.add(losses);
            shares.into_iter().flatten().for_each(|(shard, batch)| self.side(kind).push(shard, batch));
            self.stage_down_to(kind, context.thresholds.flush_bytes.saturating_sub(1)).await?;
        }
        self.incomplete = was_incomplete;
        Ok(())
    }

    async fn stage_down_to(&mut self, kind: Kind, most_bytes: usize) -> Result<()> {
        while self.side(kind).bytes > most_bytes {
            let shard = self.side(kind).fullest();
            self.stage(kind, shard).await?;
        }
        Ok(())
    }

    /// Hands a shard's batches so far to a thread that sorts and stores them.
    async fn stage(&mut self, kind: Kind, shard: u32) -> Result<()> {
        let (context, schema) = (Arc::clone(&self.table.registry.context), Arc::clone(&self.schema));
        self.staging.get_or_insert_with(|| self.table.registry.begin_staging());
        if let (Home::Cluster(member), None) = (&self.table.home, &self.staged_under) {
            self.staged_under = Some(member.admission()?);
        }
        let permit = Arc::clone(&context.staging).acquire_owned().await.map_err(|_| crate::context::stopped())?;
        let id = ShardId { table: self.table.id(), shard };
        let side = self.side(kind);
        side.collect(JoinHandle::is_finished).await?;
        let share = side.shards.entry(shard).or_default();
        let part = if kind == Kind::Rows { Version::part_of(share.pieces, shard, schema.shards()) } else { 0 };
        share.pieces += 1;
        side.bytes -= std::mem::take(&mut share.bytes);
        let inputs: Vec<Input> =
            share.batches.drain(..).map(|batch| Input::Written(batch, Version { seq: 0, part })).collect();
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let sorted = sort(&context, &schema, kind, &inputs)?;
            drop(inputs);
            write_sorted(&context, id, &schema, sorted, true)
        });
        side.tasks.push_back((shard, task));
        Ok(())
    }

    /// Returns once the write is durable and visible.
    pub async fn commit(mut self) -> Result<WriteReport> {
        if self.incomplete {
            return Err(Error::invalid("nothing was stored, because a part of the write failed"));
        }
        if self.losses.outside > 0 && self.deletes.count() > 0 {
            return Err(Error::invalid("nothing was changed, because a row would lie outside every partition"));
        }
        let exclusive = self.exclusive.take().transpose()?;
        let table = Arc::clone(&self.table);
        if let (Home::Here { account, .. }, Some(key)) = (&table.home, &self.key)
            && let Some(earlier) = account.home.applied_key(key)
        {
            return Ok(repeated(&earlier));
        }
        let report = WriteReport {
            inserted: self.rows.count(),
            deleted: self.deletes.count(),
            warnings: self.losses.warnings(&self.schema),
            is_repeat: false,
        };
        if report.inserted + report.deleted == 0 && self.key.is_none() {
            return Ok(report);
        }
        let staged = self.finish_staging().await?;
        let small = self.rows.bytes + self.deletes.bytes < INLINE_BYTES;
        // The home shard remembers the key, whether or not it gets a row.
        let home = self.key.as_ref().map(|_| table.definition.home_shard());
        let encode = move || parts(self.deletes, self.rows, home);
        let record = Record {
            table: table.id(),
            idempotency_key: self.key,
            stamp: None,
            parts: if small { encode() } else { blocking(encode).await }?,
            inserted: report.inserted,
            deleted: report.deleted,
        };
        if let Some(earlier) = table.commit(record, staged, self.staged_under, exclusive).await? {
            return Ok(repeated(&earlier));
        }
        table.registry.context.counters.rows_written.fetch_add(report.inserted, Relaxed);
        Ok(report)
    }

    /// Stages whatever is too large for the log, or follows a staged piece, and waits for all the files.
    async fn finish_staging(&mut self) -> Result<Vec<Arc<DataFile>>> {
        let (most, mut files) = (self.table.registry.context.thresholds.logged_write_bytes, Vec::new());
        for kind in [Kind::Deletes, Kind::Rows] {
            let begun = self.side(kind).shards.iter().filter(|(_, share)| share.pieces > 0 && share.bytes > 0);
            for shard in begun.map(|(shard, _)| *shard).collect::<Vec<_>>() {
                self.stage(kind, shard).await?;
            }
            self.stage_down_to(kind, most).await?;
        }
        for side in [&mut self.deletes, &mut self.rows] {
            side.collect(|_| true).await?;
            files.extend(side.shards.values().flat_map(|share| share.files.iter().cloned()));
        }
        Ok(files)
    }
}

/// A part for each shard that gets anything, and for `home`.
fn parts(mut deletes: Side, mut rows: Side, home: Option<u32>) -> Result<Vec<Part>> {
    let shards: BTreeSet<u32> = deletes.shards.keys().chain(rows.shards.keys()).copied().chain(home).collect();
    let part = |shard| {
        let [deletes, rows] = [&mut deletes, &mut rows].map(|side| side.shards.remove(&shard).unwrap_or_default());
        let files = deletes.files.iter().chain(&rows.files).map(|file| file.meta.clone()).collect();
        Part::encode(shard, Batches { deletes: deletes.batches, rows: rows.batches }, files, rows.count)
    };
    shards.into_iter().map(part).collect()
}

fn repeated(earlier: &AppliedKey) -> WriteReport {
    let warning = "a write with this idempotency key was already applied; nothing was stored again".to_owned();
    WriteReport { inserted: earlier.inserted, deleted: earlier.deleted, warnings: vec![warning], is_repeat: true }
}
