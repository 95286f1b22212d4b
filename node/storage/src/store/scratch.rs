//! One process's temporary files in a folder that several share.
//!
//! Age cannot tell a killed process from a paused one, but a lock can: each process locks a subfolder of its own, and
//! any may remove a subfolder that it is able to lock.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::TEMP_DIR;

const SWEEP_EVERY: Duration = Duration::from_secs(60);
const ATTEMPTS: usize = 16;

pub(super) struct Scratch {
    path: PathBuf,
    _lock: File,
    swept: Mutex<Instant>,
}

impl Scratch {
    pub fn new(root: &Path) -> io::Result<Self> {
        let all = root.join(TEMP_DIR);
        sweep(&all);
        for _ in 0..ATTEMPTS {
            let path = all.join(uuid::Uuid::new_v4().simple().to_string());
            fs::create_dir_all(&path)?;
            // Until it is locked, another process may take it for a leftover.
            if let Some(lock) = lock(&path)?.filter(|_| path.exists()) {
                return Ok(Self { path, _lock: lock, swept: Mutex::new(Instant::now()) });
            }
        }
        Err(io::Error::other(format!("something keeps emptying {}", all.display())))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Removes what ended processes left, unless that was done lately.
    pub fn tidy(&self) {
        let Some(mut swept) = self.swept.try_lock().filter(|swept| swept.elapsed() >= SWEEP_EVERY) else { return };
        *swept = Instant::now();
        self.path.parent().into_iter().for_each(sweep);
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

/// `None` if it is gone, or another holds it.
fn lock(path: &Path) -> io::Result<Option<File>> {
    let handle = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        handle => handle?,
    };
    match handle.try_lock() {
        Ok(()) => Ok(Some(handle)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Loose files here are a standalone node's, and none runs beside a cluster.
fn sweep(all: &Path) {
    for path in fs::read_dir(all).into_iter().flatten().flatten().map(|entry| entry.path()) {
        if let Ok(Some(_held)) = lock(&path) {
            let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        }
    }
}
