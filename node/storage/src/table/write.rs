//! One atomic write. A small one becomes a log record. A large one is sorted and stored piece by piece while it arrives,
//! and its record only names the files.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use tickwell_model::{Error, Result, TableSchema};
use tokio::sync::OwnedRwLockWriteGuard;
use tokio::task::JoinHandle;

use super::Table;
use super::conform::{self, Losses};
use crate::batch::Batch;
use crate::context::{blocking, joined};
use crate::engine::Staging;
use crate::file::DataFile;
use crate::log::{Applied, Commit, Record};
use crate::manifest::{AppliedKey, Kind, Version};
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
}

/// Dropping it before [`Write::commit`] stores nothing.
pub struct Write {
    table: Arc<Table>,
    schema: Arc<TableSchema>,
    /// If the table could not be had alone, the commit fails.
    exclusive: Option<Result<OwnedRwLockWriteGuard<()>>>,
    key: Option<String>,
    rows: Side,
    deletes: Side,
    losses: Losses,
    /// Set during every step, so that a write whose step failed or was abandoned cannot commit the rest.
    incomplete: bool,
    staging: Option<Staging>,
}

/// A write's rows, or its tombstones.
#[derive(Default)]
struct Side {
    count: u64,
    batches: Vec<Arc<Batch>>,
    bytes: usize,
    parts: u32,
    tasks: VecDeque<JoinHandle<Result<Vec<Arc<DataFile>>>>>,
    files: Vec<Arc<DataFile>>,
}

impl Write {
    pub(super) fn new(table: &Arc<Table>, exclusive: Option<Result<OwnedRwLockWriteGuard<()>>>) -> Self {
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
        let context = Arc::clone(&self.table.context);
        // Columns that are left out take as much room as the others.
        let row_bytes = self.schema.columns().len() * 8;
        let slice_rows = (context.thresholds.flush_bytes / row_bytes).clamp(1, SLICE_ROWS);
        for start in (0..batch.num_rows()).step_by(slice_rows) {
            if self.table.registry.memory_is_short() && self.side(kind).bytes > INLINE_BYTES {
                self.stage(kind).await?;
            }
            self.table.registry.wait_for_memory(self.exclusive.is_some()).await?;
            let slice = batch.slice(start, slice_rows.min(batch.num_rows() - start));
            let small = slice.num_rows() * row_bytes < INLINE_BYTES;
            let conform = if kind == Kind::Rows { conform::rows } else { conform::tombstones };
            let (shared, schema) = (Arc::clone(&context), Arc::clone(&self.schema));
            let work = move || conform(&shared, &schema, &slice);
            let (coded, losses) = if small { work() } else { blocking(work).await }?;
            self.losses.add(losses);
            let side = self.side(kind);
            if let Some(coded) = coded {
                (side.count, side.bytes) = (side.count + coded.rows() as u64, side.bytes + coded.bytes());
                side.batches.push(Arc::new(coded));
            }
            if side.bytes >= context.thresholds.flush_bytes {
                self.stage(kind).await?;
            }
        }
        self.incomplete = was_incomplete;
        Ok(())
    }

    /// Hands the batches gathered so far to a thread that sorts and stores them.
    async fn stage(&mut self, kind: Kind) -> Result<()> {
        let (table, schema) = (Arc::clone(&self.table), Arc::clone(&self.schema));
        self.staging.get_or_insert_with(|| table.registry.begin_staging());
        let permit = Arc::clone(&table.context.staging).acquire_owned().await.map_err(|_| crate::context::stopped())?;
        let side = self.side(kind);
        while let Some(task) = side.tasks.pop_front_if(|task| task.is_finished()) {
            side.files.extend(joined(task).await?);
        }
        (side.parts, side.bytes) = (side.parts + 1, 0);
        let version = Version { seq: 0, part: if kind == Kind::Rows { side.parts } else { 0 } };
        let inputs: Vec<Input> = side.batches.drain(..).map(|batch| Input::Written(batch, version)).collect();
        side.tasks.push_back(tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let sorted = sort(&table.context, &schema, kind, &inputs)?;
            drop(inputs);
            table.write_sorted(&schema, sorted, true)
        }));
        Ok(())
    }

    /// Returns once the write is durable and visible.
    pub async fn commit(mut self) -> Result<WriteReport> {
        if self.incomplete {
            return Err(Error::invalid("nothing was stored, because a part of the write failed"));
        }
        let exclusive = self.exclusive.take().transpose()?;
        let (table, context) = (Arc::clone(&self.table), Arc::clone(&self.table.context));
        if let Some(earlier) = self.key.as_ref().and_then(|key| table.state.lock().keys.get(key).cloned()) {
            return Ok(repeated(&earlier));
        }
        let report = WriteReport {
            inserted: self.rows.count,
            deleted: self.deletes.count,
            warnings: self.losses.warnings(&self.schema),
        };
        if report.inserted + report.deleted == 0 && self.key.is_none() {
            return Ok(report);
        }
        let staged = self.finish_staging().await?;
        let small = self.rows.bytes + self.deletes.bytes < INLINE_BYTES;
        let record = Record {
            table: table.id,
            idempotency_key: self.key,
            deletes: self.deletes.batches,
            rows: self.rows.batches,
            files: staged.iter().map(|file| file.meta.clone()).collect(),
            inserted: report.inserted,
            deleted: report.deleted,
        };
        let encode = move || Ok((record.encode()?, record));
        let (encoded, record) = if small { encode() } else { blocking(encode).await }?;
        let guard: Box<dyn Send> = match exclusive {
            Some(alone) => Box::new(alone),
            None => Box::new(Arc::clone(&table.gate).read_owned().await),
        };
        match table.log.commit(Commit { record, encoded, staged, guard }).await? {
            Applied::Fresh => {
                context.counters.rows_written.fetch_add(report.inserted, Relaxed);
                Ok(report)
            }
            Applied::Repeat(earlier) => Ok(repeated(&earlier)),
            Applied::Skipped => Err(table.gone()),
        }
    }

    /// Stages whatever is too large for the log, or follows a staged part, and waits for all the files.
    async fn finish_staging(&mut self) -> Result<Vec<Arc<DataFile>>> {
        let (most, mut files) = (self.table.context.thresholds.logged_write_bytes, Vec::new());
        for kind in [Kind::Deletes, Kind::Rows] {
            let side = self.side(kind);
            if side.bytes > if side.parts > 0 { 0 } else { most } {
                self.stage(kind).await?;
            }
        }
        for side in [&mut self.deletes, &mut self.rows] {
            files.append(&mut side.files);
            for task in side.tasks.drain(..) {
                files.extend(joined(task).await?);
            }
        }
        Ok(files)
    }
}

fn repeated(earlier: &AppliedKey) -> WriteReport {
    let warning = "a write with this idempotency key was already applied; nothing was stored again".to_owned();
    WriteReport { inserted: earlier.inserted, deleted: earlier.deleted, warnings: vec![warning] }
}
