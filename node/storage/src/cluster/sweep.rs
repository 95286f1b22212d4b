//! Deletes what nothing needs. Only this node's own steady clock is used, never an object's date.
//!
//! A data file goes when its shard's holder has twice, a grace period apart, found that neither the manifest nor the log
//! names it and that no member is still writing its run. A node that is no member may be paused with staged files, but
//! their commit is refused. A dropped table goes when the leader has missed it in the catalog for as long.

use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use hashbrown::{HashMap, HashSet};
use tickwell_model::{ErrorKind, Result};

use super::Member;
use super::message::Request;
use crate::catalog::TableEntry;
use crate::context::blocking;
use crate::log;
use crate::manifest::{Object, ShardId, TABLES_PREFIX, table_prefix};
use crate::table::Definition;

const SWEEPS_PER_GRACE: u32 = 4;

/// Things that seem to be garbage, and since when.
struct Suspects<K>(HashMap<K, Instant>);

impl<K: Clone + Eq + Hash> Suspects<K> {
    /// Forgets all but `found`, and returns those of them that have been found every time for the grace period.
    fn update(&mut self, found: Vec<K>, grace: Duration) -> Vec<K> {
        let now = Instant::now();
        self.0 = found.into_iter().map(|key| (key.clone(), self.0.get(&key).copied().unwrap_or(now))).collect();
        self.0.iter().filter(|(_, since)| now - **since >= grace).map(|(key, _)| key.clone()).collect()
    }
}

impl Member {
    pub(super) async fn sweep(self: Arc<Self>) {
        // By the uid of an open shard: while another node held it, a file may have been in use.
        let mut files: HashMap<u64, Suspects<String>> = HashMap::new();
        let mut tables = Suspects(HashMap::new());
        loop {
            tokio::time::sleep(self.config.gc_grace / SWEEPS_PER_GRACE).await;
            files.retain(|shard, _| self.registry.has(*shard));
            for table in self.directory.tables() {
                for shard in (0..table.definition.shards).filter(|shard| self.tenure(table.slot_of(*shard)).is_ok()) {
                    report(self.sweep_shard(&table.definition, shard, &mut files).await);
                }
            }
            for slot in (0..self.peers.slots()).filter(|slot| self.tenure(*slot).is_ok()) {
                report(self.sweep_log(slot).await);
            }
            self.sweep_unpublished().await;
            if self.peers.leads() {
                report(self.sweep_tables(&mut tables).await);
            }
        }
    }

    async fn sweep_shard(
        self: &Arc<Self>,
        table: &Arc<Definition>,
        shard: u32,
        suspects: &mut HashMap<u64, Suspects<String>>,
    ) -> Result<()> {
        let (context, id) = (Arc::clone(&self.context), ShardId { table: table.id, shard });
        let mut keys = blocking(move || context.store.list(&id.data_prefix())).await?;
        keys.retain(|key| ShardId::of_key(key) == Some((id, Object::Data)));
        if keys.is_empty() {
            return Ok(());
        }
        // Opening it also gets it compacted and expired, should nobody use it.
        let shard = self.shard(table, shard, 0).await?;
        let unnamed = |mut keys: Vec<String>| {
            let shard = Arc::clone(&shard);
            blocking(move || {
                let named = shard.file_keys();
                keys.retain(|key| !named.contains(key));
                Ok(keys)
            })
        };
        keys = unnamed(keys).await?;
        if !keys.is_empty() {
            // In this order: a file that its writer has let go of by now is in the cut, if it ever is in the log.
            let open = self.open_runs(&keys).await?;
            keys.retain(|key| !open.contains(run_of(key)));
            let version = self.cut(table, true).await?.version(id.shard)?;
            if self.shard(table, id.shard, version).await?.uid != shard.uid {
                return Ok(());
            }
            keys = unnamed(keys).await?;
        }
        let garbage =
            suspects.entry(shard.uid).or_insert_with(|| Suspects(HashMap::new())).update(keys, self.config.gc_grace);
        if garbage.is_empty() {
            return Ok(());
        }
        let context = Arc::clone(&self.context);
        blocking(move || {
            shard.confirm_manifest()?;
            garbage.iter().try_for_each(|key| context.store.delete(key))
        })
        .await
    }

    /// Fails unless every member answers.
    async fn open_runs(&self, keys: &[String]) -> Result<HashSet<String>> {
        let runs: Vec<String> = keys.iter().map(|key| run_of(key).to_owned()).collect();
        let members = self.peers.members();
        let asked =
            members.iter().map(|node| self.ask_once::<Vec<String>>(node, Request::OpenRuns { runs: runs.clone() }));
        Ok(try_join_all(asked).await?.into_iter().flatten().collect())
    }

    /// A log that gets no more flushes would keep the records of tables that were dropped while it had no owner.
    async fn sweep_log(self: &Arc<Self>, id: u32) -> Result<()> {
        let context = Arc::clone(&self.context);
        if !self.groups.has(id) && blocking(move || context.store.list(&log::prefix(id))).await?.is_empty() {
            return Ok(());
        }
        let (group, _) = self.group(id).await?;
        blocking(move || {
            group.log.trim();
            Ok(())
        })
        .await
    }

    /// Each node drops the tables that it has given up filling, and the leader those of nodes that have gone.
    async fn sweep_unpublished(self: &Arc<Self>) {
        if !self.directory.listing.read().has_unpublished() {
            return;
        }
        let member = Arc::clone(self);
        let is_abandoned = move |entry: &TableEntry| {
            entry.filled_by.as_ref().is_some_and(|by| match by.node == member.peers.own_id() {
                true => !member.filling.lock().contains(&entry.id),
                false => member.peers.leads() && member.peers.has_ended(by),
            })
        };
        self.drop_unpublished(is_abandoned).await;
    }

    async fn sweep_tables(self: &Arc<Self>, suspects: &mut Suspects<u64>) -> Result<()> {
        let member = Arc::clone(self);
        let unlisted = blocking(move || {
            let stored = member.context.store.list_folders(TABLES_PREFIX)?;
            // After the listing, since a table is in the catalog before it has any object.
            member.refresh_catalog()?;
            Ok(stored
                .iter()
                .filter_map(|id| id.parse().ok())
                .filter(|id| member.directory.table(*id).is_err())
                .collect())
        });
        for table in suspects.update(unlisted.await?, self.config.gc_grace) {
            let context = Arc::clone(&self.context);
            blocking(move || {
                let keys = context.store.list(&table_prefix(table))?;
                keys.iter()
                    .filter(|key| ShardId::of_key(key).is_some())
                    .try_for_each(|key| context.store.delete(key))?;
                context.store.prune(&table_prefix(table));
                Ok(())
            })
            .await?;
        }
        Ok(())
    }
}

fn run_of(key: &str) -> &str {
    key.rsplit('/').next().and_then(|name| name.split('-').next()).unwrap_or(key)
}

fn report(outcome: Result<()>) {
    match outcome {
        Err(error) if ![ErrorKind::Unavailable, ErrorKind::NotFound].contains(&error.kind()) => {
            tracing::warn!("cannot collect garbage, and will try again: {error}");
        }
        _ => {}
    }
}
