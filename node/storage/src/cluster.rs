//! Storage as one node of a cluster. Who holds what, and how bytes reach another node, is left to [`Peers`].
//!
//! ```text
//! any node --Commit, Cut--> the log group's owner <--Tail-- a shard's holder
//!                                               --Flush-->
//! ```
//!
//! The owner keeps each shard's unflushed parts in an outbox. A holder fetches them when a query needs them or the owner
//! asks for a flush, so its memtable is only a copy: it needs no lease to be right, and an idle cluster sends nothing.

mod answer;
mod board;
mod calls;
mod catalog;
mod follower;
mod hold;
mod message;
mod seat;
mod sweep;
mod tend;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hashbrown::HashSet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tickwell_model::{Error, Result};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub use self::board::{Board, Register};
use self::follower::Follower;
pub(crate) use self::hold::Hold;
use self::hold::Holds;
use self::seat::Seats;
use crate::catalog::{Catalog, PREFIX, TableEntry};
use crate::context::Context;
use crate::engine::{Directory, Registry};
use crate::group::{Account, Group, Stamps};
use crate::journal::Journal;
use crate::log::Chain;
use crate::manifest::ShardId;
use crate::table::Definition;

#[derive(Clone)]
pub struct ClusterConfig {
    pub peers: Arc<dyn Peers>,
    /// For tables that declare no partitions.
    pub default_shards: u32,
    /// How long a file stays after nothing names it. No query may run for longer.
    pub gc_grace: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Callee {
    Holder(u32),
    Leader,
}

/// One spell of a node's membership. A node that is expelled and rejoins has a new one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub node: String,
    pub number: u64,
}

/// The cluster as this node last saw it.
#[async_trait]
pub trait Peers: Send + Sync {
    fn own_id(&self) -> &str;

    fn slots(&self) -> u32;

    /// Succeeds only while no other node can have been given a slot that [`Self::tenure`] then reports.
    fn check_lease(&self) -> Result<()>;

    /// If this node holds the slot, a number that changes whenever another may have held it in between.
    fn tenure(&self, slot: u32) -> Option<u64>;

    fn admission(&self) -> Option<Admission>;

    /// Once true, it stays true.
    fn has_ended(&self, admission: &Admission) -> bool;

    fn leads(&self) -> bool;

    fn members(&self) -> Vec<String>;

    /// The id of the node to ask.
    fn route(&self, callee: Callee) -> Result<String>;

    /// Has a node's [`crate::Engine::answer`] answer a request.
    async fn call(&self, node: &str, request: Bytes) -> Result<Bytes>;

    /// Returns when the routes may have changed, and after `longest` at the latest.
    async fn await_routes(&self, longest: Duration);

    /// On the leader: returns once no node will serve with an older catalog than this.
    async fn announce_catalog(&self, number: u64) -> Result<()>;
}

pub(crate) struct Member {
    context: Arc<Context>,
    registry: Arc<Registry>,
    directory: Arc<Directory>,
    config: ClusterConfig,
    peers: Arc<dyn Peers>,
    runtime: Handle,
    groups: Seats<u32, Group>,
    followers: Seats<ShardId, Follower>,
    stamps: Stamps,
    holds: Mutex<Holds>,
    /// The ids of the unpublished tables that this node may yet publish.
    pub filling: Mutex<HashSet<u64>>,
    /// This node's changes to the catalog take turns, rather than race.
    changing_catalog: tokio::sync::Mutex<()>,
    /// Wakes the background task early.
    needs_tending: Notify,
    stopped: CancellationToken,
}

impl Member {
    /// Reads the catalog, and takes nothing over until the cluster gives this node a slot.
    pub fn open(registry: &Arc<Registry>, config: ClusterConfig, background: bool) -> Result<Arc<Self>> {
        let context = Arc::clone(&registry.context);
        let member = Arc::new(Self {
            directory: Directory::new(Journal::empty(&context, PREFIX.to_owned(), Catalog::default())),
            context,
            registry: Arc::clone(registry),
            peers: Arc::clone(&config.peers),
            config,
            runtime: Handle::current(),
            groups: Seats::default(),
            followers: Seats::default(),
            stamps: Stamps::default(),
            holds: Mutex::default(),
            filling: Mutex::default(),
            changing_catalog: tokio::sync::Mutex::default(),
            needs_tending: Notify::new(),
            stopped: CancellationToken::new(),
        });
        member.load_catalog()?;
        if background {
            member.spawn(Arc::clone(&member).tend());
            member.spawn(Arc::clone(&member).sweep());
        }
        Ok(member)
    }

    pub fn directory(&self) -> &Arc<Directory> {
        &self.directory
    }

    pub fn stop(&self) {
        self.stopped.cancel();
        self.followers.retain(|_, _| false);
        self.groups.open().iter().for_each(|group| group.stop());
        self.groups.retain(|_, _| false);
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stopped.clone().run_until_cancelled_owned(work));
    }

    pub fn admission(&self) -> Result<Admission> {
        self.peers.admission().ok_or_else(|| Error::unavailable("this node is not a member of the cluster at present"))
    }

    /// A table's shards lie in consecutive slots, the home shard in its log group's.
    pub fn slot_of(&self, table: &Definition, shard: u32) -> u32 {
        (table.group - table.home_shard() + shard) % self.peers.slots().max(table.group + 1)
    }

    /// Gives new tables their shards. Each gets the log group with the fewest tables among those that keep its shards
    /// from wrapping round, so that tables with many shards start in the same slot and can be joined shard by shard.
    pub fn place_tables(&self, entries: Vec<TableEntry>) -> Vec<TableEntry> {
        let slots = self.peers.slots().max(1);
        let mut tables = vec![0; slots as usize];
        for table in self.directory.tables() {
            tables.get_mut(table.log_group() as usize).into_iter().for_each(|count| *count += 1);
        }
        let place = |entry: TableEntry| {
            let schema = entry.schema.partitioned_by_default(self.config.default_shards);
            let usable = slots - slots % schema.shards().min(slots);
            let log_group = (0..usable).min_by_key(|group| tables[*group as usize]).unwrap_or(0);
            tables[log_group as usize] += 1;
            TableEntry { log_group, shards: schema.shards(), schema, ..entry }
        };
        entries.into_iter().map(place).collect()
    }

    /// This node's present tenure of a slot, if it may serve it.
    fn tenure(&self, slot: u32) -> Result<u64> {
        self.context.check_running()?;
        self.peers.check_lease()?;
        self.peers.tenure(slot).ok_or_else(|| Error::unavailable("the shard is moving to another node"))
    }

    fn check_tenure(&self, slot: u32, tenure: u64) -> Result<()> {
        if self.tenure(slot)? == tenure { Ok(()) } else { Err(Error::unavailable("the shard has just moved")) }
    }

    /// A group that this node owns, taken over if need be, and the tenure that it is good for.
    async fn group(self: &Arc<Self>, id: u32) -> Result<(Arc<Group>, u64)> {
        let (member, tenure) = (Arc::clone(self), self.tenure(id)?);
        let take_over = move || {
            let chain = Chain::open(&member.context, id)?;
            member.refresh_catalog()?;
            let tables = member.directory.tables().into_iter().filter(|table| table.log_group() == id);
            let tables: Vec<_> = tables.map(|table| Arc::clone(&table.definition)).collect();
            let (group, marked_catalog) = Group::open(&member.registry, chain, &tables)?;
            member.directory.journal.lock().check_reaches(marked_catalog)?;
            tracing::info!("took over log group {id}");
            Ok(group)
        };
        let group = self.groups.get(id, tenure, |group| !group.log.is_fenced(), take_over).await?;
        // After the seal: a node that was paused may have sealed its own successor, and must add nothing to that log.
        self.check_tenure(id, tenure).map(|()| (group, tenure))
    }

    async fn account(self: &Arc<Self>, table: &Arc<Definition>) -> Result<Owned> {
        let (group, tenure) = self.group(table.group).await?;
        let account = match group.account(table.id) {
            Some(account) => account,
            None => {
                let (group, table) = (Arc::clone(&group), Arc::clone(table));
                crate::context::blocking(move || group.add(&table)).await?
            }
        };
        let is_deposed = account.home.is_deposed();
        // Afterwards: the account of a table that was dropped meanwhile lacks its records.
        self.directory.table(table.id)?;
        if is_deposed {
            // A former owner has written its manifest. Only a new takeover gets the two in step again.
            group.log.give_up();
            return Err(Error::unavailable("the shard has just moved"));
        }
        Ok(Owned { group, account, tenure })
    }
}

/// A table whose log this node owns.
struct Owned {
    group: Arc<Group>,
    account: Arc<Account>,
    tenure: u64,
}
