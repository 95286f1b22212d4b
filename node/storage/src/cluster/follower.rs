//! A shard on its holder, brought up to a version by fetching its parts from the log's owner.

use std::sync::Arc;

use futures::future::try_join_all;
use tickwell_model::{Error, Result};

use super::calls::named;
use super::message::{Request, TailReply};
use super::{Callee, Member};
use crate::context::blocking;
use crate::log::Part;
use crate::manifest::ShardId;
use crate::shard::{Contents, Shard};
use crate::store::missing;
use crate::table::{Cut, Definition};

/// A former holder can flush between a shard's opening and its first fetch, but not again and again.
const OPENINGS: usize = 3;

pub(super) struct Follower {
    shard: Arc<Shard>,
    fetching: Arc<tokio::sync::Mutex<()>>,
}

impl Follower {
    pub fn is_sound(&self) -> bool {
        !self.shard.is_deposed()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.shard.release();
    }
}

impl Member {
    pub async fn contents_at(
        self: &Arc<Self>,
        table: &Arc<Definition>,
        cut: &Cut,
        shards: &[u32],
    ) -> Result<Vec<Contents>> {
        let contents = |shard: u32| async move {
            let version = cut.version(shard)?;
            match version {
                0 => Ok(None),
                _ => self.shard(table, shard, version).await?.contents_at(version).map(Some),
            }
        };
        Ok(try_join_all(shards.iter().copied().map(contents)).await?.into_iter().flatten().collect())
    }

    /// A shard that this node holds, at `version` or later.
    pub(super) async fn shard(
        self: &Arc<Self>,
        table: &Arc<Definition>,
        shard: u32,
        version: u64,
    ) -> Result<Arc<Shard>> {
        if shard == table.home_shard() {
            return Ok(Arc::clone(&self.account(table).await?.account.home));
        }
        let id = ShardId { table: table.id, shard };
        for _ in 0..OPENINGS {
            let follower = self.follower(table, id).await?;
            if self.catch_up(&follower, version).await.map_err(|error| named(table, error))? {
                return Ok(Arc::clone(&follower.shard));
            }
            follower.shard.release();
        }
        Err(self.context.store.blame(&id.manifest_prefix(), missing()).context("the newest entry of a manifest"))
    }

    async fn follower(self: &Arc<Self>, table: &Arc<Definition>, id: ShardId) -> Result<Arc<Follower>> {
        let tenure = self.tenure(self.slot_of(table, id.shard))?;
        let (member, table) = (Arc::clone(self), Arc::clone(table));
        let open = move || {
            let shard = Shard::open(&member.registry, std::sync::Weak::new(), &table, id.shard)?;
            // The files may have columns that this node has yet to hear of, and a compaction would drop those.
            if shard.manifest_number() > 0 {
                member.refresh_catalog()?;
            }
            member.registry.add(&shard);
            Ok(Arc::new(Follower { shard, fetching: Arc::default() }))
        };
        self.followers.get(id, tenure, Follower::is_sound, open).await
    }

    /// Returns false if the owner no longer has the next part, because another holder has flushed it.
    async fn catch_up(self: &Arc<Self>, follower: &Follower, through: u64) -> Result<bool> {
        let shard = &follower.shard;
        while shard.version() < through {
            self.registry.wait_for_memory(true).await?;
            let turn = Arc::clone(&follower.fetching).lock_owned().await;
            let after = shard.version();
            if after >= through {
                break;
            }
            let request = Request::Tail { shard: shard.id, after, through };
            let (tail, mut payload): (TailReply, _) =
                self.call(Callee::Holder(shard.definition.group), request, &[]).await?;
            if tail.flushed_seq > after {
                return Ok(false);
            }
            if tail.parts.is_empty() {
                return Err(Error::unavailable("the log's owner has changed"));
            }
            self.reach_catalog(tail.catalog).await?;
            let shard = Arc::clone(shard);
            blocking(move || {
                let _turn = turn;
                let mut parts = tail.parts.into_iter();
                parts.try_for_each(|(seq, header)| shard.apply(seq, Part::split_off(header, &mut payload)?, None))
            })
            .await?;
        }
        Ok(true)
    }
}
