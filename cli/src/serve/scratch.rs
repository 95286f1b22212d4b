//! The folder of a cluster's node that was given none. It holds nothing that the bucket lacks.
//!
//! A node that is killed leaves its folder behind, with a cache of gigabytes, so each start removes those of the dead.
//! A living node holds a lock on its own.

use std::fs::{self, DirEntry, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;
use std::{env, io};

use tempfile::TempDir;
use tickwell_model::{Error, Result};

const PREFIX: &str = "tickwell-scratch-";
/// A younger folder's node may not have locked it yet.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

pub fn create() -> Result<TempDir> {
    let parent = env::temp_dir();
    let created =
        tempfile::Builder::new().prefix(PREFIX).permissions(Permissions::from_mode(0o700)).tempdir_in(&parent);
    let folder = created.map_err(|error| {
        Error::from(error).context(format_args!("there is no --data-dir, and {} cannot be used", parent.display()))
    })?;
    let owner = folder.path().metadata()?.uid();
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        // Whatever cannot be removed is another start's to try.
        _ = remove_if_abandoned(&entry, owner);
    }
    Ok(folder)
}

fn remove_if_abandoned(entry: &DirEntry, owner: u32) -> io::Result<()> {
    if !entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes()) {
        return Ok(());
    }
    // This does not follow a link.
    let found = entry.metadata()?;
    if found.is_dir() && found.uid() == owner && found.modified()?.elapsed().is_ok_and(|age| age > ABANDONED_AFTER) {
        let folder = File::open(entry.path())?;
        folder.try_lock()?;
        fs::remove_dir_all(entry.path())?;
    }
    Ok(())
}
