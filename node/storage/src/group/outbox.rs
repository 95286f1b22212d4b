//! The parts of the log that one shard has not flushed, kept encoded for whichever node holds the shard.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tickwell_model::Reservation;

use crate::context::Context;
use crate::log::{Flushed, Part};
use crate::shard::Backlog;
use crate::table::ShardCut;

/// A tail stops growing at this size.
const TAIL_BYTES: usize = 8 << 20;
const HEADER_BYTES: usize = 512;

#[derive(Default)]
pub(super) struct Outbox {
    pub flushed: Flushed,
    entries: VecDeque<Entry>,
    rows: u64,
}

struct Entry {
    seq: u64,
    since: Instant,
    part: Part,
    memory: Reservation,
    context: Arc<Context>,
}

pub(crate) struct Tail {
    /// The parts up to this version are in the manifest, and no longer here.
    pub flushed_seq: u64,
    pub parts: Vec<(u64, Part)>,
}

impl Outbox {
    pub fn push(&mut self, context: &Arc<Context>, seq: u64, part: Part) {
        if seq <= self.flushed.seq {
            return;
        }
        let memory = context.charge(part.payload.len() + HEADER_BYTES * (1 + part.header.files.len()));
        context.outboxes_bytes.fetch_add(memory.bytes(), Relaxed);
        self.rows += part.header.count;
        let (since, context) = (Instant::now(), Arc::clone(context));
        self.entries.push_back(Entry { seq, since, part: part.detached(), memory, context });
    }

    pub fn note_flushed(&mut self, flushed: Flushed) {
        if flushed.seq >= self.flushed.seq {
            self.flushed = flushed;
        }
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.seq <= flushed.seq) {
            self.rows -= entry.part.header.count;
        }
    }

    pub fn cut(&self) -> ShardCut {
        let version = self.entries.back().map_or(self.flushed.seq, |entry| entry.seq);
        ShardCut { version, rows: self.flushed.rows + self.rows }
    }

    pub fn oldest(&self) -> Option<u64> {
        self.entries.front().map(|entry| entry.seq)
    }

    pub fn backlog(&self) -> Option<Backlog> {
        let changes_files = |entry: &Entry| entry.part.header.truncate || !entry.part.header.files.is_empty();
        Some(Backlog {
            since: self.entries.front()?.since,
            bytes: self.entries.iter().map(|entry| entry.memory.bytes()).sum(),
            staged: self.entries.iter().any(changes_files),
        })
    }

    pub fn tail(&self, after: u64, through: u64) -> Tail {
        let mut bytes = 0;
        let wanted = |entry: &&Entry| {
            let had_room = bytes < TAIL_BYTES;
            bytes += entry.memory.bytes();
            had_room && entry.seq <= through
        };
        let entries = self.entries.range(self.entries.partition_point(|entry| entry.seq <= after)..);
        let parts = entries.take_while(wanted).map(|entry| (entry.seq, entry.part.clone())).collect();
        Tail { flushed_seq: self.flushed.seq, parts }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.context.outboxes_bytes.fetch_sub(self.memory.bytes(), Relaxed);
    }
}
