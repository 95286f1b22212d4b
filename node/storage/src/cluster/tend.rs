//! A node's background work in a cluster: letting go of what has moved, taking over what has come, and getting outboxes
//! flushed. Flushing and compacting its own shards is left to the threads that a standalone node has too.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashMap;
use tickwell_model::{ErrorKind, Result};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::Member;
use super::follower::Follower;
use crate::context::blocking;

const TICK: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
/// Parts are compressed, and grow about this much when decoded.
const COMPRESSION: usize = 4;

impl Member {
    pub(super) async fn tend(self: Arc<Self>) {
        let mut rounds: HashMap<u32, JoinHandle<Option<()>>> = HashMap::new();
        loop {
            self.let_go();
            rounds.retain(|_, round| !round.is_finished());
            let in_use: BTreeSet<u32> = self.directory.tables().iter().map(|table| table.log_group()).collect();
            let slots = 0..self.peers.slots();
            for id in slots.filter(|id| (in_use.contains(id) || self.groups.has(*id)) && self.tenure(*id).is_ok()) {
                let round = || self.stopped.clone().run_until_cancelled_owned(Arc::clone(&self).round(id));
                rounds.entry(id).or_insert_with(|| tokio::spawn(round()));
            }
            let _ = timeout(TICK, self.needs_tending.notified()).await;
        }
    }

    fn let_go(&self) {
        self.groups.retain(|id, tenure| self.peers.tenure(id) == Some(tenure));
        self.followers.retain(|id, tenure| {
            let slot = self.directory.table(id.table).map(|table| table.slot_of(id.shard));
            slot.is_ok_and(|slot| self.peers.tenure(slot) == Some(tenure))
        });
        self.followers.drop_unsound(Follower::is_sound);
        self.holds.lock().expire();
        self.registry.all().iter().for_each(|shard| shard.expire_history());
    }

    async fn round(self: Arc<Self>, id: u32) {
        let Err(error) = self.tend_group(id).await else { return };
        if ![ErrorKind::Unavailable, ErrorKind::NotFound].contains(&error.kind()) {
            self.context.counters.background_errors.fetch_add(1, Relaxed);
            tracing::error!("log group {id}: {error}");
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }

    async fn tend_group(self: &Arc<Self>, id: u32) -> Result<()> {
        let (group, _) = self.group(id).await?;
        group.log.settle().await?;
        let thresholds = self.context.thresholds;
        let crowded = self.context.outboxes_bytes.load(Relaxed) > thresholds.memtables_bytes / 2;
        let (urgent, mut shorter, mut outcome) = (crowded || group.log.is_long(), false, Ok(()));
        for account in group.accounts() {
            if self.directory.table(account.home.id.table).is_err() {
                group.remove(account.home.id.table);
                shorter = true;
            } else if account.home.is_deposed() {
                // It may get no request, which would do the same.
                group.log.give_up();
            } else {
                let due =
                    |backlog: &crate::shard::Backlog| urgent || backlog.is_due(thresholds.flush_bytes / COMPRESSION);
                let flushed = self.flush_outboxes(&account, due).await;
                shorter |= flushed.as_ref().is_ok_and(|any| *any);
                outcome = outcome.and(flushed.map(drop));
            }
        }
        if shorter || urgent {
            blocking(move || {
                group.log.trim();
                Ok(())
            })
            .await?;
        }
        outcome
    }
}
