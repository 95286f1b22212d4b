//! Keeps a second process out of a folder. The system releases the lock when its holder ends, however it ends.

use std::fs::{self, File, TryLockError};
use std::path::Path;

use tickwell_model::{Error, ErrorKind, Result};

use super::TEMP_DIR;

pub(crate) struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// Creates the folder if need be, locks it, and empties its temporary files.
    pub fn acquire(folder: &Path) -> Result<Self> {
        let named = |error: std::io::Error| {
            Error::from(error).context(format_args!("cannot use the data folder {}", folder.display()))
        };
        let missing: Vec<&Path> = folder.ancestors().take_while(|path| !path.exists()).collect();
        fs::create_dir_all(folder).map_err(named)?;
        for parent in missing.iter().filter_map(|path| path.parent()) {
            File::open(parent).and_then(|parent| parent.sync_all()).map_err(named)?;
        }
        // The folder itself is locked: a lock file could be deleted, and cannot be created on a full disk.
        let handle = File::open(folder).map_err(named)?;
        match handle.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(named(error)),
            Err(TryLockError::WouldBlock) => {
                let folder = folder.display();
                let message = format!(
                    "the data folder {folder} is locked: it is in use by another Tickwell process; stop that one, or reach it with --url"
                );
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
        }
        let temporary = folder.join(TEMP_DIR);
        fs::create_dir_all(&temporary).map_err(named)?;
        for entry in fs::read_dir(&temporary).map_err(named)? {
            let path = entry.map_err(named)?.path();
            fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).map_err(named)?;
        }
        Ok(Self { _folder: handle })
    }
}
