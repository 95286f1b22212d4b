//! A table as its users see it, on any node. Its rows are in its shards, and its writes are ordered by its log group.

mod conform;
mod definition;
mod report;
mod split;
mod write;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tickwell_model::{Error, Result, TableName, TableSchema};

pub(crate) use self::definition::{Definition, live_range, ticks};
pub use self::report::{FileInfo, ShardReport, TableStats};
use self::write::Exclusion;
pub use self::write::{Write, WriteReport};
use crate::cluster::{Admission, Member};
use crate::context::blocking;
use crate::engine::Registry;
use crate::file::DataFile;
use crate::group::{Account, Group};
use crate::log::{Applied, Commit, Part, Record};
use crate::manifest::{AppliedKey, table_prefix};
use crate::read::Snapshot;
use crate::shard::{Goal, Shard, snapshot};

pub struct Table {
    pub(crate) definition: Arc<Definition>,
    registry: Arc<Registry>,
    home: Home,
}

/// Where a table's log and shards are.
pub(crate) enum Home {
    Here { group: Arc<Group>, account: Arc<Account> },
    Cluster(Arc<Member>),
}

/// A version of each shard, all of one moment: a write is in all of its shards' versions or in none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cut {
    pub(crate) shards: Vec<ShardCut>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ShardCut {
    pub version: u64,
    pub rows: u64,
}

impl Cut {
    /// About how many rows a shard has; 0 only if it was never written.
    pub fn row_estimate(&self, shard: u32) -> u64 {
        self.shards.get(shard as usize).map_or(0, |cut| cut.rows.max(u64::from(cut.version > 0)))
    }

    pub(crate) fn version(&self, shard: u32) -> Result<u64> {
        let cut = self.shards.get(shard as usize);
        cut.map(|cut| cut.version).ok_or_else(|| Error::internal(format!("the table has no shard {shard}")))
    }

    /// The table's last write.
    pub(crate) fn newest(&self) -> u64 {
        self.shards.iter().map(|cut| cut.version).max().unwrap_or(0)
    }
}

impl Table {
    pub(crate) fn new(registry: &Arc<Registry>, definition: Arc<Definition>, home: Home) -> Arc<Self> {
        Arc::new(Self { definition, registry: Arc::clone(registry), home })
    }

    pub fn id(&self) -> u64 {
        self.definition.id
    }

    pub fn name(&self) -> TableName {
        self.definition.name()
    }

    pub fn schema(&self) -> Arc<TableSchema> {
        self.definition.schema()
    }

    /// Rows before this time, in the time column's unit, have expired.
    pub fn live_from(&self) -> i64 {
        live_range(&self.schema()).min
    }

    pub fn log_group(&self) -> u32 {
        self.definition.group
    }

    /// The slot whose holder holds a shard.
    pub fn slot_of(&self, shard: u32) -> u32 {
        match &self.home {
            Home::Here { .. } => 0,
            Home::Cluster(member) => member.slot_of(&self.definition, shard),
        }
    }

    /// The table now, with every acknowledged write. In a cluster no one node has that: see [`Self::cut`].
    pub fn snapshot(&self) -> Result<Snapshot> {
        match &self.home {
            Home::Here { account, .. } => Ok(snapshot(&self.registry.context, &self.definition, account.contents())),
            Home::Cluster(_) => Err(Error::internal("a cluster's tables are read shard by shard")),
        }
    }

    /// The versions that hold every write acknowledged before the call.
    pub async fn cut(&self) -> Result<Cut> {
        match &self.home {
            Home::Here { account, .. } => Ok(account.cut()),
            Home::Cluster(member) => member.cut(&self.definition, false).await,
        }
    }

    /// Some shards that this node of a cluster holds, as of a recent cut.
    pub async fn snapshot_at(&self, cut: &Cut, shards: &[u32]) -> Result<Snapshot> {
        let Home::Cluster(member) = &self.home else {
            return Err(Error::internal("a standalone node keeps no earlier versions"));
        };
        let contents = member.contents_at(&self.definition, cut, shards).await?;
        Ok(snapshot(&self.registry.context, &self.definition, contents))
    }

    /// Starts an atomic write of any size.
    pub fn write(self: &Arc<Self>) -> Write {
        Write::new(self, None)
    }

    /// Starts a write that no other commit to this table can overtake: a snapshot taken now stays current until it ends.
    /// In a cluster a failover can let one past, and then this write fails.
    pub async fn write_exclusive(self: &Arc<Self>) -> Write {
        Write::new(self, Some(self.exclude_writes().await))
    }

    async fn exclude_writes(&self) -> Result<Exclusion> {
        match &self.home {
            Home::Here { group, account } => {
                let alone = Arc::clone(&account.gate).write_owned().await;
                // A failed write that took effect later would change the table as surely as a new one.
                group.log.settle().await.map(|()| Exclusion::Gate { _alone: alone })
            }
            Home::Cluster(member) => member.hold(&self.definition).await.map(Exclusion::Hold),
        }
    }

    /// Moves everything written so far into files.
    pub async fn flush(&self) -> Result<()> {
        match &self.home {
            Home::Here { .. } => self.each_shard(Shard::flush_now).await,
            Home::Cluster(member) => member.flush(&self.definition).await,
        }
    }

    /// Flushes, then rewrites the files until none holds a duplicate, a deleted or expired row, or a dropped column.
    pub async fn compact(&self) -> Result<()> {
        self.flush().await?;
        self.compact_for(Goal::Tidy).await
    }

    /// One round of the compaction that the engine otherwise does by itself in the background.
    pub async fn upkeep(&self) -> Result<()> {
        self.compact_for(Goal::Upkeep).await
    }

    async fn compact_for(&self, goal: Goal) -> Result<()> {
        match &self.home {
            Home::Here { .. } => self.each_shard(move |shard| shard.compact_now(goal)).await,
            Home::Cluster(member) => member.compact(&self.definition, goal).await,
        }
    }

    pub async fn truncate(&self) -> Result<()> {
        if matches!(self.home, Home::Here { .. }) && self.definition.shards == 1 {
            let alone = self.exclude_writes().await?;
            return self.each_shard(move |shard| shard.truncate_now().inspect(|()| _ = &alone)).await;
        }
        let mut parts: Vec<Part> = (0..self.definition.shards).map(Part::empty).collect();
        parts.iter_mut().for_each(|part| part.header.truncate = true);
        let record = Record { table: self.id(), idempotency_key: None, stamp: None, parts, inserted: 0, deleted: 0 };
        self.commit(record, Vec::new(), None, None).await?;
        self.flush().await.unwrap_or_else(|error| tracing::warn!("{error}; the truncated files go with a later flush"));
        Ok(())
    }

    /// Logs a record. `staged_under` is this node's admission to the cluster when it began to stage the files.
    async fn commit(
        &self,
        record: Record,
        staged: Vec<Arc<DataFile>>,
        staged_under: Option<Admission>,
        exclusion: Option<Exclusion>,
    ) -> Result<Option<AppliedKey>> {
        let applied = match (&self.home, exclusion) {
            (Home::Here { group, account }, exclusion) => {
                let guard: Box<dyn Send> = match exclusion {
                    Some(alone) => Box::new(alone),
                    None => Box::new(Arc::clone(&account.gate).read_owned().await),
                };
                group.log.commit(Commit { record, staged, guard, condition: None }).await?
            }
            (Home::Cluster(member), exclusion) => {
                // A copy of the record may be under way long after this, so only the sweep can tell unused files.
                staged.iter().for_each(|file| file.set_obsolete(false));
                let hold = if let Some(Exclusion::Hold(hold)) = &exclusion { Some(hold) } else { None };
                member.commit(&self.definition, record, staged_under, hold).await?
            }
        };
        match applied {
            Applied::Fresh => Ok(None),
            Applied::Repeat(earlier) => Ok(Some(earlier)),
            Applied::Skipped => Err(self.definition.gone()),
            Applied::Refused(error) => Err(error),
        }
    }

    /// The shards that are open on this node.
    fn shards(&self) -> Vec<Arc<Shard>> {
        match &self.home {
            Home::Here { account, .. } => account.shards(),
            Home::Cluster(_) => self.registry.all().into_iter().filter(|shard| shard.id.table == self.id()).collect(),
        }
    }

    async fn each_shard(&self, work: impl Fn(&Shard) -> Result<()> + Send + 'static) -> Result<()> {
        let shards = self.shards();
        blocking(move || shards.iter().try_for_each(|shard| work(shard))).await
    }

    /// For a table that the catalog does not list. A cluster's sweep deletes its objects; otherwise this does.
    pub(crate) fn destroy(&self) {
        let context = &self.registry.context;
        if let Home::Here { group, account } = &self.home {
            account.shards().iter().for_each(|shard| shard.destroy());
            group.remove(self.id());
            context.store.prune(&table_prefix(self.id()));
            group.log.trim();
            context.store.keep_reserve();
        }
        context.cache.forget(self.definition.uid);
    }
}

impl std::fmt::Debug for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Table({})", self.name())
    }
}
