//! Keeps other processes out of a folder. The system releases a lock when its holder ends, however it ends.
//!
//! The folder itself is locked: a lock file could be deleted, and cannot be created on a full disk. A cluster's nodes
//! all hold the lock of their object store as a shared one, so a cluster and a standalone node exclude each other.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

use tickwell_model::{Error, Result};

use super::TEMP_DIR;

pub(crate) struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// Creates the folder if need be, locks it for this process alone, and empties its temporary files.
    pub(super) fn acquire(folder: &Path, clustered: bool) -> Result<Self> {
        let handle = open(folder).map_err(|error| unusable(folder, error))?;
        match handle.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(unusable(folder, error)),
            Err(TryLockError::WouldBlock) => {
                let reason = match (handle.try_lock_shared().is_ok(), clustered) {
                    (true, true) => "a cluster as its object store; give each node a --data-dir of its own, or none",
                    (true, false) => "a cluster; stop all its nodes, join it with --role, or reach it with --url",
                    (false, true) => "another Tickwell process; give each node a --data-dir of its own, or none",
                    (false, false) => "another Tickwell process; stop that one, or reach it with --url",
                };
                return Err(in_use(folder, reason));
            }
        }
        empty(&folder.join(TEMP_DIR)).map_err(|error| unusable(folder, error))?;
        Ok(Self { _folder: handle })
    }

    /// Creates the folder if need be, and locks it against all but the nodes of a cluster.
    pub(super) fn share(folder: &Path) -> Result<Self> {
        let handle = open(folder).map_err(|error| unusable(folder, error))?;
        match handle.try_lock_shared() {
            Ok(()) => Ok(Self { _folder: handle }),
            Err(TryLockError::Error(error)) => Err(unusable(folder, error)),
            Err(TryLockError::WouldBlock) => {
                Err(in_use(folder, "a standalone Tickwell process, or as a node's --data-dir; stop that one first"))
            }
        }
    }
}

fn open(folder: &Path) -> io::Result<File> {
    let missing: Vec<&Path> = folder.ancestors().take_while(|path| !path.exists()).collect();
    fs::create_dir_all(folder)?;
    for parent in missing.iter().filter_map(|path| path.parent()) {
        File::open(parent)?.sync_all()?;
    }
    File::open(folder)
}

fn empty(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
    }
    Ok(())
}

fn unusable(folder: &Path, error: io::Error) -> Error {
    Error::from(error).context(format_args!("cannot use the data folder {}", folder.display()))
}

fn in_use(folder: &Path, by: &str) -> Error {
    Error::unavailable(format!("the data folder {} is locked: it is in use by {by}", folder.display()))
}
