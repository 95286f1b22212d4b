//! A folder as a bucket whose objects appear whole and durable, or not at all.
//!
//! `object_store`'s own local file system never calls fsync. Here an object is written under a temporary name, synced,
//! linked to its key (which fails if the key is taken), and then its folder is synced.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Disk, TEMP_DIR};

/// Space set aside so that `DROP` and `TRUNCATE` can be recorded on a full disk.
const RESERVE_BYTES: usize = 128 << 10;
/// Our keys nest no deeper, so a loop of symbolic links ends here.
const MAX_DEPTH: usize = 6;

pub(crate) struct Folder {
    disk: Arc<dyn Disk>,
    root: PathBuf,
    /// Folders whose own names are known to be durable.
    settled: Mutex<hashbrown::HashSet<PathBuf>>,
}

impl Folder {
    pub fn new(disk: Arc<dyn Disk>, root: PathBuf) -> Self {
        Self { disk, root, settled: Mutex::default() }
    }

    pub fn path(&self, key: &str) -> PathBuf {
        self.root.join(key)
    }

    pub fn create(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        let target = self.path(key);
        let folder = target.parent().unwrap_or(&self.root);
        let temporary = self.path(TEMP_DIR).join(uuid::Uuid::new_v4().simple().to_string());
        self.settle(&self.path(TEMP_DIR))?;
        self.settle(folder)?;
        let written = self.disk.write_new(&temporary, bytes).and_then(|()| self.disk.sync(&temporary));
        let linked = written.and_then(|()| self.disk.link(&temporary, &target));
        // What cannot be removed now goes at the next start.
        let _ = self.disk.remove_file(&temporary);
        linked?;
        self.disk.sync(folder).inspect_err(|_| drop(self.disk.remove_file(&target)))
    }

    fn settle(&self, folder: &Path) -> io::Result<()> {
        let Some(parent) = folder.parent().filter(|_| folder != self.root) else { return Ok(()) };
        if !self.settled.lock().contains(folder) {
            self.settle(parent)?;
            self.disk.create_dir(folder)?;
            self.disk.sync(parent)?;
            self.settled.lock().insert(folder.to_owned());
        }
        Ok(())
    }

    pub fn read(&self, key: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        self.disk.read(&self.path(key), range)
    }

    pub fn delete(&self, key: &str) -> io::Result<()> {
        self.disk.remove_file(&self.path(key))
    }

    /// The keys under `prefix`. A killed process may have left names that are not yet durable, and the caller is about
    /// to rely on them, so each folder is synced.
    pub fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let (mut keys, mut folders) = (Vec::new(), vec![prefix.to_owned()]);
        while let Some(folder) = folders.pop() {
            let entries = match self.disk.list(&self.path(&folder)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                entries => entries?,
            };
            self.disk.sync(&self.path(&folder))?;
            for (name, is_dir) in entries {
                let key = format!("{folder}/{name}");
                match is_dir {
                    true if key.matches('/').count() < MAX_DEPTH => folders.push(key),
                    true => {}
                    false => keys.push(key),
                }
            }
        }
        Ok(keys)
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

    pub fn keep_reserve(&self) {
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
        self.disk.remove_file(&self.reserve_path()).is_ok()
    }
}
