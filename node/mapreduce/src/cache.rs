//! Results that later jobs may reuse. The least recently used go first, and none outlives the process.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use sha2::{Digest as _, Sha256};

use crate::map::Grain;
use crate::part::Part;

/// What an entry or a file counts for beside its bytes, which bounds their number too.
const OVERHEAD_BYTES: u64 = 8 << 10;

pub(crate) type Digest = [u8; 32];

pub(crate) fn digest(pieces: &[&[u8]]) -> Digest {
    let mut hasher = Sha256::new();
    for piece in pieces {
        hasher.update(piece.len().to_le_bytes());
        hasher.update(piece);
    }
    hasher.finalize().into()
}

#[derive(Clone)]
pub(crate) enum Entry {
    /// What one map task gave, or a whole reduce.
    Parts(Vec<Arc<Part>>),
    /// The keys of the tasks that one version of a table was cut into, good until its `oldest` row expires.
    Scan { tasks: Arc<[Digest]>, oldest: i64 },
    /// How a table was last cut.
    Grain(Grain),
}

impl Entry {
    fn bytes(&self) -> u64 {
        match self {
            Self::Parts(parts) => parts.iter().map(|part| OVERHEAD_BYTES + part.bytes).sum::<u64>().max(OVERHEAD_BYTES),
            Self::Scan { tasks, .. } => OVERHEAD_BYTES + size_of_val(&**tasks) as u64,
            Self::Grain(_) => OVERHEAD_BYTES,
        }
    }
}

pub(crate) struct Cache {
    capacity: u64,
    /// With the sum of their bytes.
    entries: Mutex<(LruCache<Digest, Entry>, u64)>,
}

impl Cache {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, entries: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub fn get(&self, key: &Digest) -> Option<Entry> {
        self.entries.lock().0.get(key).cloned()
    }

    pub fn parts(&self, key: &Digest) -> Option<Vec<Arc<Part>>> {
        if let Entry::Parts(parts) = self.get(key)? { Some(parts) } else { None }
    }

    /// A part that is pushed out is deleted once no job reads it.
    pub fn put(&self, key: Digest, entry: Entry) {
        if entry.bytes() > self.capacity {
            return;
        }
        let (entries, bytes) = &mut *self.entries.lock();
        *bytes += entry.bytes();
        *bytes -= entries.put(key, entry).map_or(0, |replaced| replaced.bytes());
        while *bytes > self.capacity
            && let Some((_, oldest)) = entries.pop_lru()
        {
            *bytes -= oldest.bytes();
        }
    }
}
