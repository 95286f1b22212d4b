//! The asking side: finds the node to ask, and asks again through a failover.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use tickwell_model::{Error, ErrorKind, Result};
use tokio::time::timeout;

use super::message::{Call, Request, decode, encode};
use super::{Admission, Callee, Hold, Member};
use crate::log::{Applied, Record};
use crate::manifest::ShardId;
use crate::shard::{Goal, Report};
use crate::table::{Cut, Definition};

/// How long a call is tried again after its first failure. A failover takes under half of it.
const PATIENCE: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);
/// For figures that are better left out than waited for.
const PROMPTLY: Duration = Duration::from_secs(1);
/// How many of a table's shards are asked at once.
pub(super) const SHARDS_AT_ONCE: usize = 16;

impl Member {
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        callee: Callee,
        request: Request,
        payloads: &[&[u8]],
    ) -> Result<(T, Bytes)> {
        let message = self.message(&request, payloads)?;
        let (mut sent, mut failing_since, mut pause) = (false, None, FIRST_PAUSE);
        let in_doubt = |error: Error| match request.doubt() {
            Some(doubt) => Error::new(ErrorKind::TimedOut, format!("{error}; {doubt}")),
            None => error,
        };
        loop {
            let sent_before = sent;
            let outcome = match self.peers.route(callee) {
                Ok(node) => self.peers.call(&node, message.clone()).await.inspect_err(|_| sent = true),
                Err(error) => Err(error),
            };
            let error = match outcome {
                Ok(reply) => return decode(&reply),
                Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) => error,
                // It says nothing of the copy that went unanswered.
                Err(error) if sent_before && error.kind() != ErrorKind::NotFound => return Err(in_doubt(error)),
                Err(error) => return Err(error),
            };
            if failing_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE || self.stopped.is_cancelled() {
                return Err(if sent { in_doubt(error) } else { error });
            }
            self.peers.await_routes(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    pub(super) async fn ask<T: DeserializeOwned>(&self, slot: u32, request: Request) -> Result<T> {
        Ok(self.call(Callee::Holder(slot), request, &[]).await?.0)
    }

    pub(super) async fn ask_once<T: DeserializeOwned>(&self, node: &str, request: Request) -> Result<T> {
        Ok(decode(&self.peers.call(node, self.message(&request, &[])?).await?)?.0)
    }

    fn message(&self, request: &Request, payloads: &[&[u8]]) -> Result<Bytes> {
        encode(&Call { catalog: self.context.catalog_number.load(Acquire), request }, payloads)
    }

    pub async fn commit(
        &self,
        table: &Definition,
        mut record: Record,
        staged_under: Option<Admission>,
        hold: Option<&Hold>,
    ) -> Result<Applied> {
        let (stamp, _in_flight) = self.stamps.issue(self.peers.own_id());
        record.stamp = Some(stamp);
        let claim = hold.map(|hold| hold.claim.clone());
        let request = Request::Commit { record: Box::new(record.header()), staged_under, claim };
        let payloads: Vec<&[u8]> = record.payloads().collect();
        Ok(self.call(Callee::Holder(table.group), request, &payloads).await.map_err(|error| named(table, error))?.0)
    }

    pub async fn cut(&self, table: &Definition, settled: bool) -> Result<Cut> {
        self.ask(table.group, Request::Cut { table: table.id, settled }).await.map_err(|error| named(table, error))
    }

    pub async fn flush(&self, table: &Definition) -> Result<()> {
        self.ask(table.group, Request::FlushTable { table: table.id }).await.map_err(|error| named(table, error))
    }

    pub async fn compact(self: &Arc<Self>, table: &Definition, goal: Goal) -> Result<()> {
        let compact = |(shard, version): (ShardId, u64)| async move {
            if version == 0 {
                return Ok(());
            }
            self.ask(self.slot_of(table, shard.shard), Request::Compact { shard, version, goal }).await
        };
        let shards = versions(table, self.cut(table, false).await?);
        stream::iter(shards).map(compact).buffer_unordered(SHARDS_AT_ONCE).try_collect().await
    }

    pub async fn reports(&self, table: &Definition, with_files: bool) -> Result<Vec<Report>> {
        let shards = versions(table, self.cut(table, false).await?);
        let reports = stream::iter(shards).map(|shard| self.report(table, shard, with_files));
        reports.buffered(SHARDS_AT_ONCE).try_collect().await
    }

    pub async fn reports_now(&self, table: &Definition) -> Vec<Report> {
        let Ok(Ok(cut)) = timeout(PROMPTLY, self.cut(table, false)).await else { return Vec::new() };
        let deadline = tokio::time::Instant::now() + PROMPTLY;
        let report = |shard| tokio::time::timeout_at(deadline, self.report(table, shard, false));
        let reports = futures::future::join_all(versions(table, cut).into_iter().map(report)).await;
        reports.into_iter().flatten().flatten().collect()
    }

    async fn report(&self, table: &Definition, (shard, version): (ShardId, u64), with_files: bool) -> Result<Report> {
        if version == 0 {
            return Ok(Report { shard: shard.shard, ..Report::default() });
        }
        self.ask(self.slot_of(table, shard.shard), Request::Report { shard, version, with_files }).await
    }
}

fn versions(table: &Definition, cut: Cut) -> Vec<(ShardId, u64)> {
    cut.shards.iter().zip(0..).map(|(cut, shard)| (ShardId { table: table.id, shard }, cut.version)).collect()
}

/// The node that was asked knows a dropped table only by its id.
pub(super) fn named(table: &Definition, error: Error) -> Error {
    if error.kind() == ErrorKind::NotFound { table.gone() } else { error }
}
