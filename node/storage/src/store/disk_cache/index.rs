//! Which pages the disk cache holds. Calls that drop pages return their ids, so that the caller removes their files.

use std::collections::BTreeMap;
use std::sync::Arc;

use lru::LruCache;

/// The memory of one page's entries, its key included.
pub(super) const ENTRY_BYTES: usize = 256;
/// A file takes whole blocks of the disk.
const BLOCK_BYTES: u64 = 4096;

/// An object's key, and the number of a page in it.
pub(super) type PageKey = (Arc<str>, u64);

pub(super) struct Index {
    ids: BTreeMap<PageKey, u64>,
    /// By id, each page and the room that it takes.
    pages: LruCache<u64, (PageKey, u64)>,
    bytes: u64,
    max_bytes: u64,
    max_pages: usize,
}

impl Index {
    pub fn new(max_bytes: u64, max_pages: usize) -> Self {
        Self { ids: BTreeMap::new(), pages: LruCache::unbounded(), bytes: 0, max_bytes, max_pages }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn contains(&self, page: &PageKey) -> bool {
        self.ids.contains_key(page)
    }

    /// The page's id. It becomes the last to go.
    pub fn touch(&mut self, page: &PageKey) -> Option<u64> {
        let id = *self.ids.get(page)?;
        self.pages.promote(&id);
        Some(id)
    }

    pub fn insert(&mut self, page: PageKey, id: u64, bytes: u64) -> Vec<u64> {
        if self.contains(&page) {
            return vec![id];
        }
        let room = bytes.next_multiple_of(BLOCK_BYTES);
        self.ids.insert(page.clone(), id);
        self.pages.put(id, (page, room));
        self.bytes += room;
        self.shrink_to(self.max_bytes)
    }

    pub fn shrink_to(&mut self, bytes: u64) -> Vec<u64> {
        let mut removed = Vec::new();
        while self.bytes > bytes || self.pages.len() > self.max_pages {
            let Some((&id, _)) = self.pages.peek_lru() else { break };
            self.remove(id);
            removed.push(id);
        }
        removed
    }

    pub fn remove(&mut self, id: u64) {
        if let Some((page, room)) = self.pages.pop(&id) {
            self.ids.remove(&page);
            self.bytes -= room;
        }
    }

    pub fn remove_file(&mut self, key: &Arc<str>) -> Vec<u64> {
        let pages = self.ids.range((Arc::clone(key), 0)..=(Arc::clone(key), u64::MAX));
        let removed: Vec<u64> = pages.map(|(_, id)| *id).collect();
        removed.iter().for_each(|id| self.remove(*id));
        removed
    }
}
