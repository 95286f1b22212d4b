//! From a configuration to a store, and the locks that keep other processes out of its folders.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::ObjectStore;
use tickwell_model::{Error, Result};
use url::Url;

use super::scratch::Scratch;
use super::{Backend, Bucket, DiskCache, Folder, FolderLock, Store, TEMP_DIR, Tally, s3};
use crate::EngineConfig;

enum Place {
    Folder(PathBuf),
    /// A client, and the URL that messages show.
    Bucket(Arc<dyn ObjectStore>, String),
}

impl Store {
    pub fn open(config: &EngineConfig, data_dir: &Path) -> Result<(Self, Vec<FolderLock>)> {
        let tally = Arc::<Tally>::default();
        let (backend, cache, locks) = match Place::of(config, data_dir)? {
            Place::Folder(root) if config.cluster.is_some() => {
                let locks = lock_for_cluster(&root, data_dir)?;
                let scratch = Scratch::new(&root)
                    .map_err(|error| Error::from(error).context(format_args!("cannot use {}", root.display())))?;
                (Backend::Folder(Folder::new(Arc::clone(&config.disk), root, Some(scratch))), None, locks)
            }
            Place::Folder(root) => {
                let mut locks = vec![FolderLock::acquire(data_dir, false)?];
                if !is_same_folder(&root, data_dir) {
                    locks.push(FolderLock::acquire(&root, false)?);
                }
                (Backend::Folder(Folder::new(Arc::clone(&config.disk), root, None)), None, locks)
            }
            Place::Bucket(client, url) => {
                let locks = vec![FolderLock::acquire(data_dir, config.cluster.is_some())?];
                let cache = DiskCache::new(&data_dir.join(TEMP_DIR), config.disk_cache_bytes, config.memory.limit());
                (Backend::Bucket(Bucket::new(client, url, Arc::clone(&tally))?), cache, locks)
            }
        };
        let store = Self { backend, cache, tally };
        store.keep_reserve();
        Ok((store, locks))
    }
}

impl Place {
    fn of(config: &EngineConfig, data_dir: &Path) -> Result<Self> {
        let text = match (&config.bucket, &config.object_store) {
            (Some(client), _) => return Ok(Self::Bucket(Arc::clone(client), client.to_string())),
            (None, Some(text)) => text,
            (None, None) if config.cluster.is_none() => return Ok(Self::Folder(data_dir.to_owned())),
            (None, None) => return Err(Error::invalid("a cluster's node needs --object-store")),
        };
        let bad = || {
            Error::invalid(
                "the object store must be file:///absolute/folder or s3://bucket/prefix, without credentials",
            )
        };
        let url = Url::parse(text)
            .ok()
            .filter(|url| url.username().is_empty() && url.password().is_none() && url.query().is_none())
            .ok_or_else(bad)?;
        match url.scheme() {
            "s3" => Ok(Self::Bucket(s3::client(&url)?, text.trim_end_matches('/').to_owned())),
            "file" => url.to_file_path().map(Self::Folder).map_err(|()| bad()),
            _ => Err(bad()),
        }
    }
}

fn lock_for_cluster(root: &Path, data_dir: &Path) -> Result<Vec<FolderLock>> {
    let shared = FolderLock::share(root)?;
    if is_same_folder(root, data_dir) {
        return Err(Error::invalid(format!(
            "--data-dir and --object-store are the same folder, {}; a cluster's nodes share the object store, so give \
             each a --data-dir of its own, or none",
            root.display()
        )));
    }
    Ok(vec![FolderLock::acquire(data_dir, true)?, shared])
}

/// One of the two must exist.
fn is_same_folder(a: &Path, b: &Path) -> bool {
    a.canonicalize().ok() == b.canonicalize().ok()
}
