//! One table at its log's owner. A record is applied to all of its shards in one step, so a cut never splits a write.

use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_model::{Error, Result};

use super::outbox::{Outbox, Tail};
use crate::context::Context;
use crate::engine::Registry;
use crate::envelope::corrupt;
use crate::log::{Applied, Flushed, Log, Mark, Record};
use crate::manifest::AppliedKey;
use crate::shard::{Backlog, Contents, Shard};
use crate::table::{Cut, Definition, ShardCut};

pub(crate) struct Account {
    /// Commits share it; UPDATE and DELETE hold it alone, so that nothing changes under what they read.
    pub gate: Arc<tokio::sync::RwLock<()>>,
    /// The shard that always lies with the log. It remembers the table's idempotency keys.
    pub home: Arc<Shard>,
    context: Arc<Context>,
    places: Mutex<Vec<Place>>,
}

enum Place {
    Here(Arc<Shard>),
    /// The shard's holder fetches its parts, also when that is this node.
    Away(Outbox),
}

impl Account {
    pub(super) fn open(registry: &Arc<Registry>, log: &Arc<Log>, table: &Arc<Definition>) -> Result<Self> {
        let open = |shard| Shard::open(registry, Arc::downgrade(log), table, shard);
        let (home, context) = (open(table.home_shard())?, Arc::clone(&registry.context));
        let place = |shard| match shard == table.home_shard() {
            true => Ok(Place::Here(Arc::clone(&home))),
            false if context.clustered => Ok(Place::Away(Outbox::default())),
            false => open(shard).map(Place::Here),
        };
        let places = Mutex::new((0..table.shards).map(place).collect::<Result<_>>()?);
        Ok(Self { gate: Arc::default(), home, context, places })
    }

    /// The shards that are applied here.
    pub fn shards(&self) -> Vec<Arc<Shard>> {
        self.places.lock().iter().filter_map(Place::here).cloned().collect()
    }

    /// Those shards at one moment.
    pub fn contents(&self) -> Vec<Contents> {
        self.places.lock().iter().filter_map(Place::here).map(|shard| shard.contents()).collect()
    }

    pub fn cut(&self) -> Cut {
        let cut = |place: &Place| match place {
            Place::Here(shard) => {
                let stats = shard.stats();
                ShardCut { version: shard.version(), rows: stats.file_rows + stats.memtable_rows }
            }
            Place::Away(outbox) => outbox.cut(),
        };
        Cut { shards: self.places.lock().iter().map(cut).collect() }
    }

    pub(super) fn apply(&self, seq: u64, record: Record) -> Result<Applied> {
        let places = &mut *self.places.lock();
        let Record { idempotency_key, parts, inserted, deleted, .. } = record;
        // Version 1 of the log has repeated writes in it, and only tables of one shard.
        let earlier = idempotency_key.as_ref().filter(|_| places.len() == 1).and_then(|key| self.home.applied_key(key));
        if let Some(earlier) = earlier {
            return Ok(Applied::Repeat(earlier));
        }
        let mut key = idempotency_key.map(|key| AppliedKey { key, inserted, deleted });
        for part in parts {
            match places.get_mut(part.header.shard as usize) {
                Some(Place::Here(shard)) => shard.apply(seq, part, key.take_if(|_| shard.id == self.home.id))?,
                Some(Place::Away(outbox)) => outbox.push(&self.context, seq, part),
                None => return Err(corrupt("a record names a shard that its table does not have")),
            }
        }
        Ok(Applied::Fresh)
    }

    /// A shard's parts after version `after`, up to about version `through`.
    pub fn tail(&self, shard: u32, after: u64, through: u64) -> Result<Tail> {
        match self.places.lock().get(shard as usize) {
            Some(Place::Away(outbox)) => Ok(outbox.tail(after, through)),
            _ => Err(Error::internal(format!("shard {shard} does not follow the log"))),
        }
    }

    /// The outboxes that hold anything: each one's shard, version and backlog.
    pub fn backlogs(&self) -> Vec<(u32, u64, Backlog)> {
        let backlog = |(place, shard): (&Place, u32)| match place {
            Place::Away(outbox) => Some((shard, outbox.cut().version, outbox.backlog()?)),
            Place::Here(_) => None,
        };
        self.places.lock().iter().zip(0..).filter_map(backlog).collect()
    }

    pub fn note_flushed(&self, shard: u32, flushed: Flushed) {
        if let Some(Place::Away(outbox)) = self.places.lock().get_mut(shard as usize) {
            outbox.note_flushed(flushed);
        }
    }

    pub(super) fn oldest_unflushed(&self) -> Option<u64> {
        let oldest = |place: &Place| match place {
            Place::Here(shard) => shard.oldest_unflushed(),
            Place::Away(outbox) => outbox.oldest(),
        };
        self.places.lock().iter().filter_map(oldest).min()
    }

    pub(super) fn add_to(&self, mark: &mut Mark) {
        let (places, table) = (self.places.lock(), self.home.id.table);
        let number = |place: &Place| place.here().map_or(0, |shard| shard.manifest_number());
        mark.manifests.insert(table, places.iter().map(number).collect());
        let flushed = |place: &Place| match place {
            Place::Here(shard) => shard.flushed(),
            Place::Away(outbox) => outbox.flushed,
        };
        if places.len() > 1 {
            mark.flushed.insert(table, places.iter().map(flushed).collect());
        }
    }

    /// Fails, naming the entry, if a manifest has lost its end.
    pub(super) fn check_manifests(&self, mark: &Mark) -> Result<()> {
        let numbers = mark.manifests.get(&self.home.id.table).map_or(&[][..], Vec::as_slice);
        let check = |shard: &Arc<Shard>| {
            numbers.get(shard.id.shard as usize).map_or(Ok(()), |number| shard.check_manifest_reaches(*number))
        };
        self.shards().iter().try_for_each(check)
    }
}

impl Place {
    fn here(&self) -> Option<&Arc<Shard>> {
        match self {
            Self::Here(shard) => Some(shard),
            Self::Away(_) => None,
        }
    }
}
