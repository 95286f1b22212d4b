//! Counts what is asked of the store.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use tickwell_model::{ErrorKind, Result};

/// S3 answers a listing in pages of this many names, and charges for each.
const NAMES_PER_PAGE: u64 = 1000;

/// Totals since the engine was opened. A request that the client had to repeat counts once.
#[derive(Clone, Copy, Debug, Default)]
pub struct StoreStats {
    pub gets: u64,
    pub puts: u64,
    pub lists: u64,
    /// Requests, each of which may delete many objects.
    pub deletes: u64,
    /// Requests that failed for good. An absent object or a taken key is an answer, not an error.
    pub errors: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Pages of data files that were found on the local disk.
    pub disk_cache_hits: u64,
    pub disk_cache_misses: u64,
    /// What the disk cache holds now.
    pub disk_cache_bytes: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Get,
    Put,
    List,
    Delete,
}

#[derive(Default)]
pub(super) struct Tally {
    requests: [AtomicU64; 4],
    errors: AtomicU64,
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
}

impl Tally {
    pub fn count<T>(&self, operation: Operation, outcome: Result<T>) -> Result<T> {
        self.requests[operation as usize].fetch_add(1, Relaxed);
        if outcome.as_ref().is_err_and(|error| !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists))
        {
            self.errors.fetch_add(1, Relaxed);
        }
        outcome
    }

    pub fn get(&self, outcome: Result<Bytes>) -> Result<Bytes> {
        let bytes = self.count(Operation::Get, outcome)?;
        self.bytes_read.fetch_add(bytes.len() as u64, Relaxed);
        Ok(bytes)
    }

    pub fn put(&self, bytes: &Bytes, outcome: Result<()>) -> Result<()> {
        self.count(Operation::Put, outcome)?;
        self.bytes_written.fetch_add(bytes.len() as u64, Relaxed);
        Ok(())
    }

    pub fn list(&self, outcome: Result<Vec<String>>) -> Result<Vec<String>> {
        let names = self.count(Operation::List, outcome)?;
        let further_pages = (names.len() as u64).saturating_sub(1) / NAMES_PER_PAGE;
        self.requests[Operation::List as usize].fetch_add(further_pages, Relaxed);
        Ok(names)
    }

    pub fn stats(&self) -> StoreStats {
        let requests = |operation: Operation| self.requests[operation as usize].load(Relaxed);
        StoreStats {
            gets: requests(Operation::Get),
            puts: requests(Operation::Put),
            lists: requests(Operation::List),
            deletes: requests(Operation::Delete),
            errors: self.errors.load(Relaxed),
            bytes_read: self.bytes_read.load(Relaxed),
            bytes_written: self.bytes_written.load(Relaxed),
            ..StoreStats::default()
        }
    }
}
