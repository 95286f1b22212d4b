//! One least-recently-used cache for everything decoded from files. It has no size of its own: it grows into the free
//! part of the memory budget, which calls [`Reclaim`] when writes or queries need the room.

use std::any::Any;
use std::sync::Arc;

use foldhash::fast::RandomState;
use lru::LruCache;
use parking_lot::Mutex;
use tickwell_model::{ColumnId, MemoryBudget, MemoryUse, Reclaim, Reservation};

const ENTRY_OVERHEAD_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    /// The uid of a file or a table.
    pub owner: u64,
    pub item: Item,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Item {
    Footer,
    Block {
        block: u32,
        column: ColumnId,
    },
    /// `shards` is a hash of the shards that it covers.
    Layout {
        shards: u32,
        slot: u8,
    },
}

type Entry = (Arc<dyn Any + Send + Sync>, Reservation);

struct Entries {
    lru: LruCache<Key, Entry, RandomState>,
    hits: u64,
    misses: u64,
}

pub(crate) struct Cache {
    entries: Mutex<Entries>,
    memory: Arc<MemoryBudget>,
}

impl Cache {
    pub fn new(memory: &Arc<MemoryBudget>) -> Arc<Self> {
        let entries = Entries { lru: LruCache::unbounded_with_hasher(RandomState::default()), hits: 0, misses: 0 };
        let cache = Arc::new(Self { entries: Mutex::new(entries), memory: Arc::clone(memory) });
        memory.register(Arc::downgrade(&cache) as _);
        cache
    }

    pub fn get<T: Any + Send + Sync>(&self, key: Key) -> Option<Arc<T>> {
        let mut entries = self.entries.lock();
        let found = entries.lru.get(&key).and_then(|(value, _)| Arc::clone(value).downcast().ok());
        *(if found.is_some() { &mut entries.hits } else { &mut entries.misses }) += 1;
        found
    }

    pub fn put<T: Any + Send + Sync>(&self, key: Key, value: Arc<T>, bytes: usize) {
        let mut reservation = self.memory.reserve(MemoryUse::Caches);
        reservation.grow(bytes + ENTRY_OVERHEAD_BYTES);
        let replaced = self.entries.lock().lru.put(key, (value, reservation));
        drop(replaced);
    }

    pub fn forget(&self, owner: u64) {
        let mut entries = self.entries.lock();
        let keys: Vec<Key> = entries.lru.iter().map(|(key, _)| *key).filter(|key| key.owner == owner).collect();
        let removed: Vec<_> = keys.iter().map(|key| entries.lru.pop(key)).collect();
        drop(entries);
        drop(removed);
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        let entries = self.entries.lock();
        (entries.hits, entries.misses)
    }
}

impl Reclaim for Cache {
    fn reclaim(&self, bytes: usize) {
        let mut freed = 0;
        while freed < bytes {
            let Some((_, (_, reservation))) = self.entries.lock().lru.pop_lru() else { return };
            freed += reservation.bytes();
        }
    }
}
