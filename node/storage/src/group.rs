//! A log group, on the node that owns it: the log, and an account of each of its tables.

mod account;
mod outbox;
mod senders;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use parking_lot::{Mutex, RwLock};
use tickwell_model::{ErrorKind, Result};

pub(crate) use self::account::Account;
pub(crate) use self::outbox::Tail;
pub(crate) use self::senders::{Senders, Stamp, Stamps};
use crate::context::Context;
use crate::engine::Registry;
use crate::log::{Applied, Chain, Log, Mark, Record, Tables};
use crate::parallel;
use crate::store::taken_over;
use crate::table::Definition;

/// Dropping it stops the log, and leaves what is stored to the next owner.
pub(crate) struct Group {
    pub log: Arc<Log>,
    registry: Arc<Registry>,
    ledger: Arc<Ledger>,
    /// Opening a shard twice would fence the first.
    opening: Mutex<()>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

struct Ledger {
    context: Arc<Context>,
    accounts: RwLock<BTreeMap<u64, Arc<Account>>>,
    senders: Mutex<Senders>,
}

impl Group {
    /// Opens the shards that lie with the log and replays it. `tables` must be read after the chain was opened, so that
    /// they have every table and column of its records. Returns the last mark's catalog number too.
    pub fn open(registry: &Arc<Registry>, chain: Chain, tables: &[Arc<Definition>]) -> Result<(Arc<Self>, u64)> {
        let (context, (accounts, senders, opening)) = (&registry.context, Default::default());
        let ledger = Arc::new(Ledger { context: Arc::clone(context), accounts, senders });
        let (log, thread) = Log::start(context, chain, Arc::clone(&ledger) as _)?;
        let group = Self { log, registry: Arc::clone(registry), ledger, opening, thread: Mutex::new(Some(thread)) };
        match group.recover(tables) {
            Ok(mark) => Ok((Arc::new(group), mark.catalog)),
            // What seems to be missing may have been flushed and trimmed by a successor while this node was paused.
            Err(error) if error.kind() == ErrorKind::Corrupt && group.log.chain.lock().is_overtaken()? => {
                Err(taken_over())
            }
            Err(error) => Err(error),
        }
    }

    fn recover(&self, tables: &[Arc<Definition>]) -> Result<Mark> {
        let at_once = self.registry.context.store.requests_at_once();
        let accounts = parallel::each(tables, at_once, |table| self.open_account(table));
        let accounts = accounts.into_iter().collect::<Result<Vec<_>>>()?;
        let mark = self.log.observe(&mut self.log.chain.lock(), |chain| {
            let mut shards = accounts.iter().flat_map(|account| account.shards());
            shards.try_for_each(|shard| chain.check_reaches(shard.flushed().seq))?;
            chain.replay(&*self.ledger)
        })?;
        accounts.iter().try_for_each(|account| account.check_manifests(&mark))?;
        self.log.chain.lock().accept();
        accounts.iter().flat_map(|account| account.shards()).for_each(|shard| self.registry.add(&shard));
        Ok(mark)
    }

    fn open_account(&self, table: &Arc<Definition>) -> Result<Arc<Account>> {
        let account = Arc::new(Account::open(&self.registry, &self.log, table)?);
        self.ledger.accounts.write().insert(table.id, Arc::clone(&account));
        Ok(account)
    }

    /// The account of a table that was created after the group was opened.
    pub fn add(&self, table: &Arc<Definition>) -> Result<Arc<Account>> {
        let _one_opens = self.opening.lock();
        if let Some(account) = self.account(table.id) {
            return Ok(account);
        }
        let account = self.open_account(table)?;
        account.shards().iter().for_each(|shard| self.registry.add(shard));
        Ok(account)
    }

    pub fn account(&self, table: u64) -> Option<Arc<Account>> {
        self.ledger.account(table)
    }

    pub fn accounts(&self) -> Vec<Arc<Account>> {
        self.ledger.all()
    }

    /// Only for a table that is gone from the catalog: its records no longer keep the log from being trimmed.
    pub fn remove(&self, table: u64) {
        let account = self.ledger.accounts.write().remove(&table);
        account.iter().flat_map(|account| account.shards()).for_each(|shard| shard.release());
    }

    /// Returns once the writes that were waiting have their answers, and no put is under way.
    pub fn stop(&self) {
        self.log.stop();
        if let Some(thread) = self.thread.lock().take() {
            let _ = thread.join();
        }
        drop(self.log.chain.lock());
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.log.stop();
        self.accounts().iter().flat_map(|account| account.shards()).for_each(|shard| shard.release());
    }
}

impl Ledger {
    fn account(&self, table: u64) -> Option<Arc<Account>> {
        self.accounts.read().get(&table).cloned()
    }

    fn all(&self) -> Vec<Arc<Account>> {
        self.accounts.read().values().cloned().collect()
    }
}

impl Tables for Ledger {
    fn screen(&self, record: &Record) -> Option<Applied> {
        if let Some(outcome) = record.stamp.as_ref().and_then(|stamp| self.senders.lock().screen(stamp)) {
            return Some(outcome);
        }
        let Some(account) = self.account(record.table) else { return Some(Applied::Skipped) };
        account.home.applied_key(record.idempotency_key.as_ref()?).map(Applied::Repeat)
    }

    fn apply(&self, seq: u64, record: Record) -> Result<Applied> {
        record.stamp.iter().for_each(|stamp| self.senders.lock().note(stamp, seq));
        self.account(record.table).map_or(Ok(Applied::Skipped), |account| account.apply(seq, record))
    }

    fn oldest_unflushed(&self) -> Option<u64> {
        self.all().iter().filter_map(|account| account.oldest_unflushed()).min()
    }

    fn mark(&self) -> Mark {
        let (catalog, senders) = (self.context.catalog_number.load(Relaxed), self.senders.lock().clone());
        let mut mark = Mark { catalog, senders, ..Mark::default() };
        self.all().iter().for_each(|account| account.add_to(&mut mark));
        mark
    }

    fn restore(&self, mark: &Mark) {
        self.senders.lock().clone_from(&mark.senders);
        for (table, shards) in &mark.flushed {
            let Some(account) = self.account(*table) else { continue };
            shards.iter().zip(0..).for_each(|(flushed, shard)| account.note_flushed(shard, *flushed));
        }
    }
}
