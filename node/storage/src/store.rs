//! Objects in a folder or a bucket. All but heartbeats are created once and never changed. Every call blocks.

mod bucket;
mod disk;
mod disk_cache;
mod folder;
mod lock;
mod open;
mod patience;
mod probe;
mod s3;
mod scratch;
mod stats;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use object_store::PutMode;
use tickwell_model::{Error, ErrorKind, Result};

use self::bucket::{Bucket, from_bucket};
pub use self::disk::{Disk, RealDisk};
use self::disk_cache::DiskCache;
use self::folder::Folder;
pub(crate) use self::lock::FolderLock;
pub use self::stats::StoreStats;
use self::stats::{Operation, Tally};
use crate::context::guarded;
use crate::envelope::corrupt;

/// The name is ours alone, because the folder is emptied at every start.
pub(crate) const TEMP_DIR: &str = ".tickwell-tmp";

pub(crate) struct Store {
    backend: Backend,
    cache: Option<DiskCache>,
    tally: Arc<Tally>,
}

enum Backend {
    Folder(Folder),
    Bucket(Arc<Bucket>),
}

/// How a create-only put ended, short of an error.
pub(crate) enum Claim {
    Won,
    /// The key holds these other bytes.
    Lost(Bytes),
}

impl Store {
    /// Whether other processes may write here, and a put that failed may yet take effect.
    pub fn is_shared(&self) -> bool {
        self.folder().is_none_or(Folder::is_shared)
    }

    pub fn is_remote(&self) -> bool {
        self.folder().is_none()
    }

    pub fn requests_at_once(&self) -> usize {
        if self.is_remote() { crate::parallel::AT_ONCE } else { 1 }
    }

    /// Whether each call of [`Self::read_data`] is a request, so that one wide read is cheaper than several narrow ones.
    pub fn prefers_wide_reads(&self) -> bool {
        self.is_remote() && !self.cache.as_ref().is_some_and(DiskCache::takes_pages)
    }

    fn folder(&self) -> Option<&Folder> {
        if let Backend::Folder(folder) = &self.backend { Some(folder) } else { None }
    }

    /// The full path or URL of a key.
    pub fn locate(&self, key: &str) -> String {
        match &self.backend {
            Backend::Folder(folder) => folder.path(key).display().to_string(),
            Backend::Bucket(bucket) => bucket.locate(key),
        }
    }

    /// Puts the object's name in front of an error about it.
    pub fn blame(&self, key: &str, error: Error) -> Error {
        error.context(self.locate(key))
    }

    fn cannot(&self, verb: &str, key: &str, error: Error) -> Error {
        error.context(format_args!("cannot {verb} {}", self.locate(key)))
    }

    /// Creates an object. If the reply was lost or the key is taken, reading it back tells whose it is.
    pub fn claim(&self, key: &str, bytes: &Bytes) -> Result<Claim> {
        let outcome = guarded(|| match &self.backend {
            Backend::Folder(folder) => folder.create(key, bytes).map_err(from_io),
            Backend::Bucket(bucket) => bucket.put(key, bytes, PutMode::Create).map_err(from_bucket),
        });
        let Err(error) = self.tally.put(bytes, outcome) else { return Ok(Claim::Won) };
        let mut unknown = error.kind() == ErrorKind::AlreadyExists;
        if self.is_shared() || unknown {
            match self.try_read(key) {
                // In a folder of our own, only a put whose sync failed leaves such an object, so it may not be durable.
                Ok(Some(found)) if found == bytes && self.is_shared() => return Ok(Claim::Won),
                Ok(Some(found)) => return Ok(Claim::Lost(found)),
                Ok(None) => {}
                // A full disk would tell the caller that nothing is stored.
                Err(_) => unknown |= error.kind() == ErrorKind::DiskFull,
            }
        }
        Err(self.cannot("write", key, if unknown { Error::new(ErrorKind::Io, error.message()) } else { error }))
    }

    /// Like [`Self::claim`], but on a full disk it uses the space set aside, so that the user can free more.
    pub fn claim_urgently(&self, key: &str, bytes: &Bytes) -> Result<Claim> {
        match self.claim(key, bytes) {
            Err(error) if error.kind() == ErrorKind::DiskFull && self.folder().is_some_and(Folder::spend_reserve) => {
                self.claim(key, bytes)
            }
            outcome => outcome,
        }
    }

    pub fn keep_reserve(&self) {
        if let Some(folder) = self.folder() {
            folder.keep_reserve();
        }
    }

    /// Overwrites an object, so that readers see the old bytes or the new. A power loss may leave neither, so such
    /// objects need a folder to themselves, and readers that pass over a damaged one.
    pub fn replace(&self, key: &str, bytes: &Bytes) -> Result<()> {
        let outcome = match &self.backend {
            Backend::Folder(folder) => folder.replace(key, bytes).map_err(from_io),
            Backend::Bucket(bucket) => bucket.put(key, bytes, PutMode::Overwrite).map_err(from_bucket),
        };
        self.tally.put(bytes, outcome).map_err(|error| self.cannot("write", key, error))
    }

    fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes> {
        self.tally.get(match &self.backend {
            Backend::Folder(folder) => folder.read(key, range).map(Bytes::from).map_err(from_io),
            Backend::Bucket(bucket) => bucket.get(key, range).map_err(from_bucket),
        })
    }

    /// Reads an object that must exist. Errors do not name it: callers [`Self::blame`] it for those of decoding too.
    pub fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes> {
        let wanted = range.as_ref().map(|range| range.end - range.start);
        match self.get(key, range) {
            Ok(bytes) if wanted.is_some_and(|wanted| wanted != bytes.len() as u64) => Err(corrupt("it ends early")),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(missing()),
            other => other,
        }
    }

    /// Reads an object that may be absent. One that it finds is durable, even if its writer has not got so far.
    pub fn try_read(&self, key: &str) -> Result<Option<Bytes>> {
        let found = self.get(key, None).and_then(|bytes| {
            self.folder().map_or(Ok(()), |folder| folder.secure(key)).map_err(from_io)?;
            Ok(bytes)
        });
        match found {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some).map_err(|error| self.cannot("read", key, error)),
        }
    }

    /// Like [`Self::read`], through the disk cache. The cache checks nothing, so the caller must.
    pub fn read_data(&self, key: &str, range: Range<u64>, file_bytes: u64) -> Result<Bytes> {
        match &self.cache {
            Some(cache) => cache.read(key, range, file_bytes, &|range| self.read(key, Some(range))),
            None => self.read(key, Some(range)),
        }
    }

    /// Puts a data file that was just written into the disk cache.
    pub fn keep(&self, key: &str, bytes: &Bytes) {
        if let Some(cache) = &self.cache {
            cache.keep(key, bytes);
        }
    }

    /// Drops what the disk cache holds of a data file.
    pub fn evict(&self, key: &str) {
        if let Some(cache) = &self.cache {
            cache.evict(key);
        }
    }

    /// The keys under a prefix, sorted.
    pub fn list(&self, prefix: &str) -> Result<Vec<String>> {
        self.list_after(prefix, "")
    }

    /// The keys under a prefix that sort after `after_key`, which is a whole key and need not exist.
    pub fn list_after(&self, prefix: &str, after_key: &str) -> Result<Vec<String>> {
        let prefix = prefix.trim_end_matches('/');
        let keys = match &self.backend {
            Backend::Folder(folder) => folder.list(prefix, after_key).map_err(from_io),
            Backend::Bucket(bucket) => bucket.list(prefix, after_key).map_err(from_bucket),
        };
        self.listed(prefix, keys)
    }

    /// The names one level below a prefix that have keys below them, sorted. In a folder, some may have none left.
    pub fn list_folders(&self, prefix: &str) -> Result<Vec<String>> {
        let names = match &self.backend {
            Backend::Folder(folder) => folder.list_folders(prefix).map_err(from_io),
            Backend::Bucket(bucket) => bucket.list_folders(prefix).map_err(from_bucket),
        };
        self.listed(prefix, names)
    }

    fn listed(&self, prefix: &str, names: Result<Vec<String>>) -> Result<Vec<String>> {
        let mut names = self.tally.list(names).map_err(|error| self.cannot("list", prefix, error))?;
        names.sort_unstable();
        Ok(names)
    }

    /// Deletes an object, if it exists, and waits for that.
    pub fn delete(&self, key: &str) -> Result<()> {
        self.evict(key);
        let outcome = match &self.backend {
            Backend::Folder(folder) => folder.delete(key).map_err(from_io),
            Backend::Bucket(bucket) => bucket.delete(key).map_err(from_bucket),
        };
        match self.tally.count(Operation::Delete, outcome) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.cannot("delete", key, error)),
            _ => Ok(()),
        }
    }

    /// Deletes an object that nothing needs. It may be called from any thread, and what it fails to delete goes at the
    /// next start or sweep.
    pub fn discard(&self, key: &str) {
        match &self.backend {
            Backend::Folder(_) => self.delete(key).unwrap_or_else(|error| tracing::warn!("{error}")),
            Backend::Bucket(bucket) => {
                self.evict(key);
                bucket.discard(key);
            }
        }
    }

    /// Removes the empty folders that deleted objects leave under a prefix.
    pub fn prune(&self, prefix: &str) {
        if let Some(folder) = self.folder() {
            folder.prune(prefix);
        }
    }

    pub fn requests(&self) -> StoreStats {
        let (disk_cache_hits, disk_cache_misses, disk_cache_bytes) =
            self.cache.as_ref().map(DiskCache::hits_misses_and_bytes).unwrap_or_default();
        StoreStats { disk_cache_hits, disk_cache_misses, disk_cache_bytes, ..self.tally.stats() }
    }
}

pub(crate) fn missing() -> Error {
    Error::new(ErrorKind::Corrupt, "this file is missing")
}

pub(crate) fn taken_over() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "another Tickwell process has taken over this object store; this one can no longer write",
    )
}

fn from_io(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::AlreadyExists => Error::new(ErrorKind::AlreadyExists, error.to_string()),
        io::ErrorKind::UnexpectedEof => corrupt("it ends early"),
        _ => error.into(),
    }
}
