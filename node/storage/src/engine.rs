//! The engine: opening and closing a store, and finding its tables by name.

mod background;
mod ddl;
mod recovery;
mod registry;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;

use parking_lot::{Mutex, RwLock};
use tickwell_model::{Error, MemoryBudget, Result, TableName, names};

pub use self::ddl::NewTable;
pub(crate) use self::registry::{Registry, Staging};
use crate::catalog::{self, Catalog};
use crate::context::{Context, blocking};
use crate::journal::Journal;
use crate::log::{Chain, Log};
use crate::store::{FolderLock, Store, TEMP_DIR};
use crate::{EngineConfig, EngineStats, Table};

/// Dropping it without [`Engine::close`] loses nothing, and leaves the next start a log to replay.
pub struct Engine {
    inner: Arc<Inner>,
    temp_dir: PathBuf,
}

struct Inner {
    context: Arc<Context>,
    registry: Arc<Registry>,
    log: Arc<Log>,
    catalog: Mutex<Journal<Catalog>>,
    listing: RwLock<Listing>,
    version: AtomicU64,
    threads: Mutex<Vec<JoinHandle<()>>>,
    locks: Mutex<Vec<FolderLock>>,
}

/// The published tables. No two names here differ only in case.
#[derive(Default)]
struct Listing {
    databases: BTreeMap<String, BTreeMap<String, Arc<Table>>>,
}

impl Engine {
    /// Needs a multi-threaded runtime. Fails, naming the object, if anything that recovery needs is damaged or missing.
    pub async fn open(config: EngineConfig) -> Result<Arc<Self>> {
        blocking(move || {
            let data_dir = std::path::absolute(&config.data_dir)
                .map_err(|error| Error::invalid(format!("the data folder: {error}")))?;
            let (store, locks) = Store::open(&config, &data_dir)?;
            let context = Context::new(store, Arc::clone(&config.memory), config.thresholds);
            if context.store.is_shared() {
                // A bucket that this release cannot read must not be taken from the one that can.
                Journal::<Catalog>::load(&context, catalog::PREFIX)?;
            }
            let chain = Chain::open(&context)?;
            let (catalog, registry) = (recovery::open_catalog(&context, &chain)?, Registry::new(&context));
            let (log, thread) = Log::start(&context, chain, Arc::clone(&registry) as _)?;
            let (catalog, threads, locks) = (Mutex::new(catalog), Mutex::new(vec![thread]), Mutex::new(locks));
            let inner = Inner {
                context,
                registry,
                log,
                catalog,
                listing: RwLock::default(),
                version: AtomicU64::new(1),
                threads,
                locks,
            };
            // From here on, dropping the engine undoes a failed start.
            let engine = Self { inner: Arc::new(inner), temp_dir: data_dir.join(TEMP_DIR) };
            let inner = &engine.inner;
            recovery::restore_tables(&inner.registry, &inner.log, &inner.catalog.lock())?;
            *inner.listing.write() = Listing::new(inner.catalog.lock().value(), &inner.registry);
            if config.background {
                inner.threads.lock().extend(background::start(&inner.registry, &inner.log)?);
            }
            Ok(Arc::new(engine))
        })
        .await
    }

    /// Flushes every table, stops, and releases the folder. Rows that cannot be flushed stay safe in the log.
    pub async fn close(&self) -> Result<()> {
        let inner = Arc::clone(&self.inner);
        blocking(move || {
            for table in inner.registry.all().into_iter().filter(|table| table.backlog().is_some()) {
                table.flush_now().unwrap_or_else(|error| tracing::warn!("{error}; its rows stay in the log"));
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
        self.inner.version.load(Ordering::Acquire)
    }

    pub fn databases(&self) -> Vec<String> {
        self.inner.listing.read().databases.keys().cloned().collect()
    }

    /// The database's name as it is stored.
    pub fn resolve_database(&self, name: &str) -> Result<String> {
        self.inner.listing.read().database(name).map(str::to_owned)
    }

    /// The tables of all databases, sorted by name.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        self.inner.listing.read().databases.values().flat_map(BTreeMap::values).cloned().collect()
    }

    pub fn table(&self, name: &TableName) -> Result<Arc<Table>> {
        let listing = self.inner.listing.read();
        let database = listing.database(&name.database)?;
        listing.namesake(name).cloned().ok_or_else(|| {
            let hint = names::suggestion(&name.table, listing.databases[database].keys().map(String::as_str));
            Error::not_found(format!("table '{}' not found in database '{database}'{hint}", name.table))
        })
    }

    pub fn stats(&self) -> EngineStats {
        self.inner.context.stats()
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
        self.log.stop();
        for thread in self.threads.lock().drain(..) {
            let _ = thread.join();
        }
        drop(self.catalog.lock());
        let tables = self.registry.all();
        tables.iter().for_each(|table| table.wait_idle());
        // Once the tables are forgotten, a trim would take the whole log for flushed; none runs after this.
        drop(self.log.chain.lock());
        tables.iter().for_each(|table| self.registry.forget(table.id()));
        self.locks.lock().clear();
    }
}

impl Listing {
    fn new(catalog: &Catalog, registry: &Registry) -> Self {
        let mut databases: BTreeMap<_, BTreeMap<_, _>> =
            catalog.databases.iter().map(|name| (name.clone(), BTreeMap::new())).collect();
        for entry in &catalog.tables {
            databases
                .entry(entry.database.clone())
                .or_default()
                .extend(registry.get(entry.id).map(|table| (entry.name.clone(), table)));
        }
        Self { databases }
    }

    fn database(&self, name: &str) -> Result<&str> {
        let (stored, _) = lookup(&self.databases, name).ok_or_else(|| {
            let hint = names::suggestion(name, self.databases.keys().map(String::as_str));
            Error::not_found(format!("database '{name}' not found{hint}"))
        })?;
        Ok(stored)
    }

    /// The table with this name, in whatever case.
    fn namesake(&self, name: &TableName) -> Option<&Arc<Table>> {
        Some(lookup(lookup(&self.databases, &name.database)?.1, &name.table)?.1)
    }
}

fn lookup<'a, T>(named: &'a BTreeMap<String, T>, name: &str) -> Option<(&'a String, &'a T)> {
    named.get_key_value(name).or_else(|| named.iter().find(|(stored, _)| names::same_ignoring_case(stored, name)))
}
