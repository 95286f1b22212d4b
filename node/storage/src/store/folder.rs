//! A folder as a bucket whose objects appear whole and durable, or not at all.
//!
//! `object_store`'s own local file system never calls fsync. Here an object is written under a temporary name, synced,
//! linked to its key (which fails if the key is taken), and then its folder is synced.
//!
//! In a folder that a cluster shares, others can see an object between its link and that sync. So its writer never takes
//! it back, and whoever finds it syncs the folder before relying on it.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::scratch::Scratch;
use super::{Disk, TEMP_DIR};

/// Space set aside so that `DROP` and `TRUNCATE` can be recorded on a full disk.
const RESERVE_BYTES: usize = 128 << 10;
/// Our keys nest no deeper, so a loop of symbolic links ends here.
const MAX_DEPTH: usize = 6;
/// Folders that other processes prune are never struck from our list, so it starts afresh at this size.
const MAX_SETTLED: usize = 1 << 16;
/// How often a folder is made again that another process pruned before anything could be put in it.
const MAX_REMAKES: usize = 16;

pub(super) struct Folder {
    disk: Arc<dyn Disk>,
    root: PathBuf,
    /// Present if the folder is shared.
    scratch: Option<Scratch>,
    /// Folders whose own names are known to be durable.
    settled: Mutex<HashSet<PathBuf>>,
    /// Folders whose objects get replaced. They are never synced: on a busy disk that can outlast a lease.
    volatile: Mutex<HashSet<PathBuf>>,
}

impl Folder {
    pub fn new(disk: Arc<dyn Disk>, root: PathBuf, scratch: Option<Scratch>) -> Self {
        Self { disk, root, scratch, settled: Mutex::default(), volatile: Mutex::default() }
    }

    pub fn is_shared(&self) -> bool {
        self.scratch.is_some()
    }

    pub fn path(&self, key: &str) -> PathBuf {
        self.root.join(key)
    }

    fn folder_of<'a>(&'a self, object: &'a Path) -> &'a Path {
        object.parent().unwrap_or(&self.root)
    }

    pub fn create(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        let (target, temporary) = (self.path(key), self.temporary()?);
        let folder = self.folder_of(&target);
        let written = self.disk.write_new(&temporary, bytes).and_then(|()| self.disk.sync(&temporary));
        let linked = written.and_then(|()| self.within(folder, || self.disk.link(&temporary, &target)));
        // What cannot be removed now goes once this process has ended.
        let _ = self.disk.remove_file(&temporary);
        linked?;
        let synced = self.disk.sync(folder);
        if synced.is_err() && !self.is_shared() {
            let _ = self.disk.remove_file(&target);
        }
        synced
    }

    pub fn replace(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        let (target, temporary) = (self.path(key), self.temporary()?);
        let folder = self.folder_of(&target);
        self.volatile.lock().insert(folder.to_owned());
        let written = self.disk.write_new(&temporary, bytes);
        let moved = written.and_then(|()| self.within(folder, || self.disk.rename(&temporary, &target)));
        moved.inspect_err(|_| drop(self.disk.remove_file(&temporary)))
    }

    /// A fresh name, in a folder that exists.
    fn temporary(&self) -> io::Result<PathBuf> {
        self.scratch.iter().for_each(Scratch::tidy);
        let folder = self.scratch.as_ref().map_or_else(|| self.path(TEMP_DIR), |scratch| scratch.path().to_owned());
        self.settle(&folder)?;
        Ok(folder.join(uuid::Uuid::new_v4().simple().to_string()))
    }

    /// Takes a step that needs `folder` to exist.
    fn within(&self, folder: &Path, step: impl Fn() -> io::Result<()>) -> io::Result<()> {
        let attempt = || self.settle(folder).and_then(|()| step());
        for _ in 0..if self.is_shared() { MAX_REMAKES } else { 0 } {
            match attempt() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.settled.lock().retain(|settled| !folder.starts_with(settled));
                }
                outcome => return outcome,
            }
        }
        attempt()
    }

    fn settle(&self, folder: &Path) -> io::Result<()> {
        let Some(parent) = folder.parent().filter(|_| folder != self.root) else { return Ok(()) };
        if !self.settled.lock().contains(folder) {
            self.settle(parent)?;
            self.disk.create_dir(folder)?;
            self.disk.sync(parent)?;
            let mut settled = self.settled.lock();
            if settled.len() >= MAX_SETTLED {
                settled.clear();
            }
            settled.insert(folder.to_owned());
        }
        Ok(())
    }

    /// Makes an object durable that another process may have linked just now. Its bytes were synced before that.
    pub fn secure(&self, key: &str) -> io::Result<()> {
        if self.is_shared() { self.sync_names(self.folder_of(&self.path(key))) } else { Ok(()) }
    }

    fn sync_names(&self, folder: &Path) -> io::Result<()> {
        if self.volatile.lock().contains(folder) {
            return Ok(());
        }
        or_pruned(self.disk.sync(folder))
    }

    pub fn read(&self, key: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        self.disk.read(&self.path(key), range)
    }

    pub fn delete(&self, key: &str) -> io::Result<()> {
        self.disk.remove_file(&self.path(key))
    }

    /// The keys under `prefix` that sort after `after_key`. A killed process may have left names that are not yet
    /// durable, and the caller is about to rely on them, so each folder is synced, unless the caller only looks for news
    /// and it has none.
    pub fn list(&self, prefix: &str, after_key: &str) -> io::Result<Vec<String>> {
        let (mut keys, mut folders) = (Vec::new(), vec![prefix.to_owned()]);
        while let Some(folder) = folders.pop() {
            let (path, known) = (self.path(&folder), keys.len());
            for (name, is_dir) in or_pruned(self.disk.list(&path))? {
                let key = format!("{folder}/{name}");
                match is_dir {
                    true if key.matches('/').count() < MAX_DEPTH => folders.push(key),
                    false if key.as_str() > after_key => keys.push(key),
                    _ => {}
                }
            }
            if after_key.is_empty() || keys.len() > known {
                self.sync_names(&path)?;
            }
        }
        Ok(keys)
    }

    pub fn list_folders(&self, prefix: &str) -> io::Result<Vec<String>> {
        let entries = or_pruned(self.disk.list(&self.path(prefix)))?;
        Ok(entries.into_iter().filter(|(name, is_dir)| *is_dir && name != TEMP_DIR).map(|(name, _)| name).collect())
    }

    /// Removes `prefix` and the folders under it, as far as they are empty.
    pub fn prune(&self, prefix: &str) {
        let path = self.path(prefix);
        self.settled.lock().retain(|folder| !folder.starts_with(&path));
        for (name, is_dir) in self.disk.list(&path).unwrap_or_default() {
            if is_dir && prefix.matches('/').count() < MAX_DEPTH {
                self.prune(&format!("{prefix}/{name}"));
            }
        }
        let _ = self.disk.remove_dir(&path);
    }

    fn reserve_path(&self) -> PathBuf {
        self.path(".tickwell-reserve")
    }

    /// A shared folder has none: its processes would race to spend and renew it.
    pub fn keep_reserve(&self) {
        if self.is_shared() {
            return;
        }
        let path = self.reserve_path();
        if self
            .disk
            .write_new(&path, &[0x55; RESERVE_BYTES])
            .is_err_and(|error| error.kind() != io::ErrorKind::AlreadyExists)
        {
            let _ = self.disk.remove_file(&path);
        }
    }

    pub fn spend_reserve(&self) -> bool {
        !self.is_shared() && self.disk.remove_file(&self.reserve_path()).is_ok()
    }
}

/// A folder that does not exist is as good as an empty one.
fn or_pruned<T: Default>(outcome: io::Result<T>) -> io::Result<T> {
    outcome.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(T::default()) } else { Err(error) })
}
