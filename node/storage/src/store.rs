//! Objects that are created once and never changed, in a folder or a bucket. Every call blocks.

mod disk;
mod folder;
mod lock;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};
use tickwell_model::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use url::Url;

pub use self::disk::{Disk, RealDisk};
use self::folder::Folder;
pub(crate) use self::lock::FolderLock;
use crate::EngineConfig;
use crate::context::guarded;
use crate::envelope::corrupt;

/// The name is ours alone, because the folder is emptied at every start.
pub(crate) const TEMP_DIR: &str = ".tickwell-tmp";

pub(crate) enum Store {
    Folder(Folder),
    Bucket { client: Arc<dyn ObjectStore>, url: String, runtime: Handle },
}

/// How a create-only put ended, short of an error.
pub(crate) enum Claim {
    Won,
    /// The key holds these other bytes.
    Lost(Bytes),
}

impl Store {
    /// The store, and the locks that keep other processes out of its folders.
    pub fn open(config: &EngineConfig, data_dir: &Path) -> Result<(Self, Vec<FolderLock>)> {
        let mut locks = vec![FolderLock::acquire(data_dir)?];
        let folder = |root: PathBuf| Self::Folder(Folder::new(Arc::clone(&config.disk), root));
        let bucket = |client, url: String| Self::Bucket { client, url, runtime: Handle::current() };
        let store = match (&config.bucket, &config.object_store) {
            (Some(client), _) => bucket(Arc::clone(client), client.to_string()),
            (None, None) => folder(data_dir.to_owned()),
            (None, Some(text)) => {
                let bad = || {
                    Error::invalid(
                        "the object store must be file:///absolute/folder or s3://bucket/prefix, without credentials",
                    )
                };
                let url = Url::parse(text)
                    .ok()
                    .filter(|url| url.username().is_empty() && url.password().is_none() && url.query().is_none());
                match url.ok_or_else(bad)? {
                    url if url.scheme() == "s3" => bucket(s3_client(&url)?, text.trim_end_matches('/').to_owned()),
                    url if url.scheme() == "file" => {
                        let root = url.to_file_path().map_err(|()| bad())?;
                        if root.canonicalize().ok() != data_dir.canonicalize().ok() {
                            locks.push(FolderLock::acquire(&root)?);
                        }
                        folder(root)
                    }
                    _ => return Err(bad()),
                }
            }
        };
        store.keep_reserve();
        Ok((store, locks))
    }

    /// Whether other processes may write here, and a put that failed may yet take effect.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Bucket { .. })
    }

    /// The full path or URL of a key.
    pub fn locate(&self, key: &str) -> String {
        match self {
            Self::Folder(folder) => folder.path(key).display().to_string(),
            Self::Bucket { url, .. } => format!("{url}/{key}"),
        }
    }

    /// Puts the object's name in front of an error about it.
    pub fn blame(&self, key: &str, error: Error) -> Error {
        error.context(self.locate(key))
    }

    /// Creates an object. If the reply was lost or the key is taken, reading it back tells whose it is.
    pub fn claim(&self, key: &str, bytes: &Bytes) -> Result<Claim> {
        let outcome = guarded(|| match self {
            Self::Folder(folder) => folder.create(key, bytes).map_err(from_io),
            Self::Bucket { client, runtime, .. } => {
                let put = runtime.block_on(client.put_opts(&key.into(), bytes.clone().into(), PutMode::Create.into()));
                put.map(drop).map_err(from_bucket)
            }
        });
        let Err(error) = outcome else { return Ok(Claim::Won) };
        if self.is_shared() || error.kind() == ErrorKind::AlreadyExists {
            match self.read(key, None) {
                // In a folder, only a put whose sync failed leaves such an object, so it may not be durable.
                Ok(found) if found == bytes && self.is_shared() => return Ok(Claim::Won),
                Ok(found) => return Ok(Claim::Lost(found)),
                Err(_) => {}
            }
        }
        let error =
            if error.kind() == ErrorKind::AlreadyExists { Error::new(ErrorKind::Io, error.message()) } else { error };
        Err(error.context(format_args!("cannot write {}", self.locate(key))))
    }

    /// Like [`Self::claim`], but on a full disk it uses the space set aside, so that the user can free more.
    pub fn claim_urgently(&self, key: &str, bytes: &Bytes) -> Result<Claim> {
        match (self.claim(key, bytes), self) {
            (Err(error), Self::Folder(folder)) if error.kind() == ErrorKind::DiskFull && folder.spend_reserve() => {
                self.claim(key, bytes)
            }
            (outcome, _) => outcome,
        }
    }

    pub fn keep_reserve(&self) {
        if let Self::Folder(folder) = self {
            folder.keep_reserve();
        }
    }

    /// Reads an object that must exist. Errors do not name it: callers [`Self::blame`] it for those of decoding too.
    pub fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes> {
        let wanted = range.as_ref().map(|range| range.end - range.start);
        let bytes = match self {
            Self::Folder(folder) => folder.read(key, range).map(Bytes::from).map_err(from_io),
            Self::Bucket { client, runtime, .. } => runtime
                .block_on(async {
                    match range {
                        Some(range) => client.get_range(&key.into(), range).await,
                        None => client.get(&key.into()).await?.bytes().await,
                    }
                })
                .map_err(from_bucket),
        };
        match bytes {
            Ok(bytes) if wanted.is_some_and(|wanted| wanted != bytes.len() as u64) => Err(corrupt("it ends early")),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(missing()),
            other => other,
        }
    }

    /// The keys under a prefix, sorted.
    pub fn list(&self, prefix: &str) -> Result<Vec<String>> {
        let keys = match self {
            Self::Folder(folder) => folder.list(prefix).map_err(from_io),
            Self::Bucket { client, runtime, .. } => {
                let keys = client.list(Some(&prefix.into())).map_ok(|object| object.location.to_string());
                runtime.block_on(keys.try_collect()).map_err(from_bucket)
            }
        };
        let mut keys: Vec<String> =
            keys.map_err(|error| error.context(format_args!("cannot list {}", self.locate(prefix))))?;
        keys.sort_unstable();
        Ok(keys)
    }

    /// Deletes an object that nothing needs. It may be called from any thread, and what it fails to delete goes at the
    /// next start.
    pub fn discard(&self, key: &str) {
        let location = self.locate(key);
        let report = move |outcome: Result<()>| match outcome {
            Err(error) if error.kind() != ErrorKind::NotFound => tracing::warn!("cannot delete {location}: {error}"),
            _ => {}
        };
        match self {
            Self::Folder(folder) => report(folder.delete(key).map_err(from_io)),
            Self::Bucket { client, runtime, .. } => {
                let (client, key) = (Arc::clone(client), key.into());
                runtime.spawn(async move { report(client.delete(&key).await.map_err(from_bucket)) });
            }
        }
    }

    /// Removes the empty folders that deleted objects leave under a prefix.
    pub fn prune(&self, prefix: &str) {
        if let Self::Folder(folder) = self {
            folder.prune(prefix);
        }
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

fn s3_client(url: &Url) -> Result<Arc<dyn ObjectStore>> {
    let invalid = |error: &dyn std::fmt::Display| Error::invalid(format!("cannot use the object store {url}: {error}"));
    let client = AmazonS3Builder::from_env().with_url(url.as_str()).build().map_err(|error| invalid(&error))?;
    let prefix = object_store::path::Path::from_url_path(url.path()).map_err(|error| invalid(&error))?;
    Ok(Arc::new(PrefixStore::new(client, prefix)))
}

fn from_io(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::AlreadyExists => Error::new(ErrorKind::AlreadyExists, error.to_string()),
        io::ErrorKind::UnexpectedEof => corrupt("it ends early"),
        _ => error.into(),
    }
}

fn from_bucket(error: object_store::Error) -> Error {
    let kind = match error {
        object_store::Error::NotFound { .. } => ErrorKind::NotFound,
        object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. } => {
            ErrorKind::AlreadyExists
        }
        _ => ErrorKind::Io,
    };
    Error::new(kind, error.to_string())
}
