//! One accounted budget for writes, caches and queries.
//!
//! Caches fill whatever is free and give it back on demand. Writes and queries each have a ceiling below the limit,
//! so neither can starve the other: at theirs, writers wait for a flush and queries spill.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::RwLock;

use crate::units::format_bytes;
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryUse {
    /// Memtables, writes in progress, and the buffers of flushes and compactions.
    Writes,
    Caches,
    Queries,
}

impl MemoryUse {
    pub const ALL: [Self; 3] = [Self::Writes, Self::Caches, Self::Queries];

    pub fn name(self) -> &'static str {
        match self {
            Self::Writes => "writes",
            Self::Caches => "caches",
            Self::Queries => "queries",
        }
    }
}

/// A holder of memory that can drop some on demand.
pub trait Reclaim: Send + Sync {
    /// Frees about `bytes`, or all that it can.
    fn reclaim(&self, bytes: usize);
}

pub struct MemoryBudget {
    limit: usize,
    used: [AtomicUsize; 3],
    caches: RwLock<Vec<Weak<dyn Reclaim>>>,
}

impl MemoryBudget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: Default::default(), caches: RwLock::default() })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The most that one use may hold.
    pub fn ceiling(&self, of: MemoryUse) -> usize {
        match of {
            MemoryUse::Writes => self.limit / 10 * 4,
            MemoryUse::Caches => self.limit / 10 * 7,
            MemoryUse::Queries => self.limit / 10 * 6,
        }
    }

    pub fn used(&self, by: MemoryUse) -> usize {
        self.used[by as usize].load(Relaxed)
    }

    pub fn total_used(&self) -> usize {
        self.used.iter().map(|used| used.load(Relaxed)).sum()
    }

    pub fn register(&self, cache: Weak<dyn Reclaim>) {
        self.caches.write().push(cache);
    }

    /// An empty reservation, to grow as needed.
    pub fn reserve(self: &Arc<Self>, by: MemoryUse) -> Reservation {
        Reservation { budget: Arc::clone(self), by, bytes: 0 }
    }

    pub fn empty_caches(&self) {
        let held = self.used(MemoryUse::Caches);
        self.caches.read().iter().filter_map(Weak::upgrade).for_each(|cache| cache.reclaim(held));
    }

    /// Takes back from the caches whatever is held beyond the limit. Never call it under a cache's lock.
    fn trim_caches(&self) {
        let over_limit = self.total_used().saturating_sub(self.limit);
        let excess = over_limit.max(self.used(MemoryUse::Caches).saturating_sub(self.ceiling(MemoryUse::Caches)));
        if excess > 0 {
            self.caches.read().iter().filter_map(Weak::upgrade).for_each(|cache| cache.reclaim(excess));
        }
    }
}

impl fmt::Debug for MemoryBudget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", format_bytes(self.total_used()), format_bytes(self.limit))
    }
}

/// Bytes counted against the budget until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<MemoryBudget>,
    by: MemoryUse,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Grows unless that would pass this use's ceiling.
    pub fn try_grow(&mut self, bytes: usize) -> Result<()> {
        let ceiling = self.budget.ceiling(self.by);
        let grown = |used: usize| used.checked_add(bytes).filter(|total| *total <= ceiling);
        if let Err(used) = self.budget.used[self.by as usize].fetch_update(Relaxed, Relaxed, grown) {
            let (name, wanted) = (self.by.name(), format_bytes(bytes));
            let (used, ceiling) = (format_bytes(used), format_bytes(ceiling));
            let message = format!(
                "out of memory: {name} hold {used} of their {ceiling} and need {wanted} more; raise --memory-limit"
            );
            return Err(Error::new(ErrorKind::OutOfMemory, message));
        }
        self.bytes += bytes;
        self.budget.trim_caches();
        Ok(())
    }

    /// Counts memory that is already allocated, even past the ceiling.
    pub fn grow(&mut self, bytes: usize) {
        self.budget.used[self.by as usize].fetch_add(bytes, Relaxed);
        self.bytes += bytes;
        self.budget.trim_caches();
    }

    pub fn shrink(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        self.budget.used[self.by as usize].fetch_sub(bytes, Relaxed);
        self.bytes -= bytes;
    }

    pub fn resize(&mut self, bytes: usize) {
        if bytes > self.bytes { self.grow(bytes - self.bytes) } else { self.shrink(self.bytes - bytes) }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink(self.bytes);
    }
}
