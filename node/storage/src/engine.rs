//! The engine: opening and closing a store, and finding its tables by name.

mod background;
mod ddl;
mod directory;
mod recovery;
mod registry;
mod scripts;
mod widen;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use bytes::Bytes;
use parking_lot::Mutex;
use tickwell_model::{Error, MemoryBudget, Result, TableName, names};

pub(crate) use self::ddl::Decide;
pub use self::ddl::NewTable;
pub(crate) use self::directory::{Directory, Listing};
pub(crate) use self::recovery::check_no_tables;
pub(crate) use self::registry::{Registry, Staging};
pub use self::widen::Widening;
use crate::cluster::Member;
use crate::context::{Context, blocking};
use crate::group::Group;
use crate::store::{FolderLock, Store, TEMP_DIR};
use crate::{Board, EngineConfig, EngineStats, StoreStats, Table};

/// Dropping it without [`Engine::close`] loses nothing, and leaves the next start a log to replay.
pub struct Engine {
    inner: Arc<Inner>,
    temp_dir: PathBuf,
}

struct Inner {
    context: Arc<Context>,
    registry: Arc<Registry>,
    directory: Arc<Directory>,
    mode: Mode,
    threads: Mutex<Vec<JoinHandle<()>>>,
    locks: Mutex<Vec<FolderLock>>,
}

enum Mode {
    Alone(Arc<Group>),
    Cluster(Arc<Member>),
}

impl Engine {
    /// Needs a multi-threaded runtime. Fails, naming the object, if anything that recovery needs is damaged or missing.
    pub async fn open(config: EngineConfig) -> Result<Arc<Self>> {
        blocking(move || {
            let data_dir = std::path::absolute(&config.data_dir)
                .map_err(|error| Error::invalid(format!("the data folder: {error}")))?;
            let (store, locks) = Store::open(&config, &data_dir)?;
            if store.is_shared() {
                store.check_create_only()?;
            }
            let context = Context::new(store, Arc::clone(&config.memory), config.thresholds, config.cluster.is_some());
            let registry = Registry::new(&context);
            let (directory, mode) = match config.cluster {
                None => recovery::open(&registry).map(|(directory, group)| (directory, Mode::Alone(group)))?,
                Some(cluster) => {
                    let member = Member::open(&registry, cluster, config.background)?;
                    (Arc::clone(member.directory()), Mode::Cluster(member))
                }
            };
            let inner =
                Inner { context, registry, directory, mode, threads: Mutex::default(), locks: Mutex::new(locks) };
            // From here on, dropping the engine undoes a failed start.
            let engine = Self { inner: Arc::new(inner), temp_dir: data_dir.join(TEMP_DIR) };
            if config.background {
                engine.inner.threads.lock().extend(background::start(&engine.inner.registry)?);
            }
            Ok(Arc::new(engine))
        })
        .await
    }

    /// Flushes every table, stops, and releases the folder. Rows that cannot be flushed stay safe in the log. A node of
    /// a cluster leaves all flushing to its successors.
    pub async fn close(&self) -> Result<()> {
        let inner = Arc::clone(&self.inner);
        blocking(move || {
            for shard in
                inner.registry.all().iter().filter(|shard| !inner.context.clustered && shard.backlog().is_some())
            {
                shard.flush_now().unwrap_or_else(|error| tracing::warn!("{error}; its rows stay in the log"));
            }
            inner.stop();
            Ok(())
        })
        .await
    }

    pub fn memory(&self) -> &Arc<MemoryBudget> {
        &self.inner.context.memory
    }

    /// For spills and uploads. It is emptied at every start.
    pub fn temp_dir(&self) -> &Path {
        &self.temp_dir
    }

    /// Changes whenever a database or a table's definition does.
    pub fn catalog_version(&self) -> u64 {
        self.inner.directory.version.load(Ordering::Acquire)
    }

    pub fn databases(&self) -> Vec<String> {
        self.inner.directory.listing.read().databases.keys().cloned().collect()
    }

    /// The database's name as it is stored.
    pub fn resolve_database(&self, name: &str) -> Result<String> {
        self.inner.directory.listing.read().database(name).map(str::to_owned)
    }

    /// The tables of all databases, sorted by name.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        self.inner.directory.listing.read().databases.values().flat_map(BTreeMap::values).cloned().collect()
    }

    pub fn table(&self, name: &TableName) -> Result<Arc<Table>> {
        let listing = self.inner.directory.listing.read();
        let database = listing.database(&name.database)?;
        listing.resolve(name)?.cloned().ok_or_else(|| {
            let hint = names::suggestion(&name.table, listing.databases[database].keys().map(String::as_str));
            Error::not_found(format!("table '{}' not found in database '{database}'{hint}", name.table))
        })
    }

    pub fn stats(&self) -> EngineStats {
        self.inner.context.stats()
    }

    pub fn store_stats(&self) -> StoreStats {
        self.inner.context.store.requests()
    }

    /// Also a table that is not published yet, in a cluster.
    pub fn table_by_id(&self, id: u64) -> Result<Arc<Table>> {
        self.inner.directory.table(id)
    }
}

/// For a node of a cluster.
impl Engine {
    pub fn is_clustered(&self) -> bool {
        self.inner.context.clustered
    }

    /// The catalog's newest entry that this node has. It means the same on all nodes.
    pub fn catalog_number(&self) -> u64 {
        self.inner.context.catalog_number.load(Ordering::Acquire)
    }

    pub async fn reach_catalog(&self, number: u64) -> Result<()> {
        self.member()?.reach_catalog(number).await
    }

    /// Takes in every change to the catalog that was stored before the call. It blocks.
    pub fn refresh_catalog(&self) -> Result<()> {
        self.member()?.refresh_catalog()
    }

    /// Marks the store as a cluster's, for good. A leader does so before it admits any node. It blocks.
    pub fn claim_store(&self) -> Result<()> {
        self.member()?.claim_store()
    }

    pub fn board(&self) -> Board {
        Board(Arc::clone(&self.inner.context))
    }

    /// Answers a request from [`crate::Peers::call`].
    pub async fn answer(&self, request: Bytes) -> Result<Bytes> {
        self.member()?.answer(request).await
    }

    fn member(&self) -> Result<&Arc<Member>> {
        match &self.inner.mode {
            Mode::Cluster(member) => Ok(member),
            Mode::Alone(_) => Err(Error::unsupported("this node is not part of a cluster")),
        }
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Engine({})", self.inner.context.store.locate(""))
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.inner.stop();
    }
}

impl Inner {
    /// After this, nothing more is written, and another process may have the folder.
    fn stop(&self) {
        self.context.stopping.store(true, Ordering::Relaxed);
        self.registry.wake_background();
        let shards = self.registry.all();
        match &self.mode {
            Mode::Alone(group) => group.stop(),
            Mode::Cluster(member) => member.stop(),
        }
        for thread in self.threads.lock().drain(..) {
            let _ = thread.join();
        }
        drop(self.directory.journal.lock());
        shards.iter().for_each(|shard| shard.wait_idle());
        shards.iter().for_each(|shard| shard.release());
        if self.context.clustered {
            // Its tables point back to it.
            drop(std::mem::take(&mut *self.directory.listing.write()));
        }
        self.locks.lock().clear();
    }
}
