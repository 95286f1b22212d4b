//! The answering side. A caller may go away at any moment, so every step is safe to abandon.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, stream};
use serde::Serialize;
use tickwell_model::{Error, Result};

use super::calls::SHARDS_AT_ONCE;
use super::hold::Claim;
use super::message::{Call, Request, TailReply, decode, encode};
use super::{Admission, Member, Owned};
use crate::context::blocking;
use crate::group::{Account, Tail};
use crate::log::{Applied, Commit, Record};
use crate::manifest::ShardId;
use crate::shard::{Backlog, Shard};
use crate::table::{Cut, Definition};

/// How long a write waits for other nodes to flush before its sender is told to try again.
const OUTBOX_WAIT: Duration = Duration::from_secs(10);

impl Member {
    pub async fn answer(self: &Arc<Self>, message: Bytes) -> Result<Bytes> {
        let (Call { catalog, request }, mut payload): (Call<Request>, _) = decode(&message)?;
        self.reach_catalog(catalog).await?;
        match request {
            Request::Commit { record, staged_under, claim } => {
                reply(self.log(Record::decode(*record, &mut payload)?, staged_under, claim).await?)
            }
            Request::Cut { table, settled } => reply(self.take_cut(&self.definition(table)?, settled).await?),
            Request::Hold { table, token } => reply(self.grant_hold(&self.definition(table)?, token).await?),
            Request::Renew { token } => reply(self.holds.lock().renew(&token)),
            Request::Release { token } => reply(self.holds.lock().take(&token).is_some()),
            Request::Tail { shard, after, through } => self.tail(shard, after, through).await,
            Request::FlushTable { table } => {
                self.flush_table(self.account(&self.definition(table)?).await?).await.and_then(reply)
            }
            Request::Flush { shard, version } => {
                reply(self.with_shard(shard, version, |shard| shard.flush_now().map(|()| shard.flushed())).await?)
            }
            Request::Compact { shard, version, goal } => {
                self.with_shard(shard, version, move |shard| shard.compact_now(goal)).await.and_then(reply)
            }
            Request::Report { shard, version, with_files } => {
                reply(self.shard(&self.definition(shard.table)?, shard.shard, version).await?.report(with_files))
            }
            Request::Propose { number } => reply(self.decide_proposal(number, payload).await?),
            Request::OpenRuns { mut runs } => {
                runs.retain(|run| self.context.open_runs.lock().contains(run));
                reply(runs)
            }
        }
    }

    fn definition(&self, table: u64) -> Result<Arc<Definition>> {
        Ok(Arc::clone(&self.directory.table(table)?.definition))
    }

    async fn with_shard<T: Send + 'static>(
        self: &Arc<Self>,
        id: ShardId,
        version: u64,
        work: impl FnOnce(&Shard) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shard = self.shard(&self.definition(id.table)?, id.shard, version).await?;
        let moved =
            |shard: &Shard, error: Error| if shard.is_deposed() { Error::unavailable(error.message()) } else { error };
        blocking(move || work(&shard).map_err(|error| moved(&shard, error))).await
    }

    async fn log(
        self: &Arc<Self>,
        mut record: Record,
        staged_under: Option<Admission>,
        claim: Option<Claim>,
    ) -> Result<Applied> {
        let table = self.definition(record.table)?;
        let Owned { group, account, .. } = self.account(&table).await?;
        self.wait_for_room().await?;
        if let Some(place) = record.parts.iter().position(|part| part.header.shard == table.home_shard()) {
            let context = Arc::clone(&self.context);
            record = blocking(move || record.parts[place].batches(&context).map(drop).map(|()| record)).await?;
        }
        let guard: Box<dyn Send> = match &claim {
            Some(claim) => Box::new(self.redeem_hold(&account, claim).await),
            None => Box::new(Arc::clone(&account.gate).read_owned().await),
        };
        let peers = Arc::clone(&self.peers);
        let condition = move || {
            if claim.as_ref().is_some_and(|claim| claim.last_write != account.cut().newest()) {
                return Err(Error::unavailable("another write overtook this one during a failover; nothing is stored"));
            }
            // The sweep spares only the staged files of members.
            if staged_under.as_ref().is_some_and(|admission| peers.has_ended(admission)) {
                return Err(Error::unavailable("the node lost its lease while it took the write; nothing is stored"));
            }
            Ok(())
        };
        group.log.commit(Commit { record, staged: Vec::new(), guard, condition: Some(Box::new(condition)) }).await
    }

    async fn wait_for_room(&self) -> Result<()> {
        let started = Instant::now();
        while self.context.outboxes_bytes.load(Relaxed) > self.context.thresholds.memtables_bytes {
            if started.elapsed() > OUTBOX_WAIT {
                return Err(Error::unavailable("writes arrive faster than the data nodes flush them"));
            }
            self.needs_tending.notify_one();
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.registry.wait_for_memory(true).await
    }

    pub(super) async fn take_cut(self: &Arc<Self>, table: &Arc<Definition>, settled: bool) -> Result<Cut> {
        let Owned { group, account, tenure } = self.account(table).await?;
        if settled {
            group.log.settle().await?;
        }
        let cut = account.cut();
        // Afterwards, since the process may have been paused in between.
        self.check_tenure(table.group, tenure).map(|()| cut)
    }

    async fn tail(self: &Arc<Self>, id: ShardId, after: u64, through: u64) -> Result<Bytes> {
        let owned = self.account(&self.definition(id.table)?).await?;
        let Tail { flushed_seq, parts } = owned.account.tail(id.shard, after, through)?;
        let headers = parts.iter().map(|(seq, part)| (*seq, part.header.clone())).collect();
        let reply = TailReply { catalog: self.context.catalog_number.load(Acquire), flushed_seq, parts: headers };
        encode(&reply, &parts.iter().map(|(_, part)| &part.payload[..]).collect::<Vec<_>>())
    }

    async fn flush_table(&self, Owned { group, account, .. }: Owned) -> Result<()> {
        self.flush_outboxes(&account, |_| true).await?;
        blocking(move || account.home.flush_now().inspect(|()| drop(group))).await
    }

    /// Has the holders flush those of a table's outboxes that are `due`, and returns whether there were any.
    pub(super) async fn flush_outboxes(&self, account: &Account, due: impl Fn(&Backlog) -> bool) -> Result<bool> {
        let table = &account.home.definition;
        let flush = |(shard, version): (u32, u64)| async move {
            let request = Request::Flush { shard: ShardId { table: table.id, shard }, version };
            self.ask(self.slot_of(table, shard), request).await.map(|flushed| account.note_flushed(shard, flushed))
        };
        let due = account.backlogs().into_iter().filter(|(.., backlog)| due(backlog));
        let due: Vec<(u32, u64)> = due.map(|(shard, version, _)| (shard, version)).collect();
        let outcomes: Vec<Result<()>> = stream::iter(due).map(flush).buffer_unordered(SHARDS_AT_ONCE).collect().await;
        outcomes.into_iter().try_fold(false, |_, outcome| outcome.map(|()| true))
    }
}

fn reply(value: impl Serialize) -> Result<Bytes> {
    encode(&value, &[])
}
