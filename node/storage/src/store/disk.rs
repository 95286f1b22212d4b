//! The system calls on which durability rests, behind a trait so that a test can cut the power between any two.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// A file's bytes survive a power loss only after `sync` of the file; its name, only after `sync` of its folder.
pub trait Disk: Send + Sync {
    /// Succeeds if the folder exists. Its parent must.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    fn write_new(&self, path: &Path, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self, path: &Path) -> io::Result<()>;
    /// Gives a file a second name, and fails if that name is taken.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Moves a file over another. No durable object is ever moved.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    /// Fails unless the folder is empty.
    fn remove_dir(&self, path: &Path) -> io::Result<()>;
    /// Names, each with whether it is a folder.
    fn list(&self, path: &Path) -> io::Result<Vec<(String, bool)>>;
    /// A part of a file, or all of it.
    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>>;
}

pub struct RealDisk;

impl Disk for RealDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        // If the name was taken and is now free, another process has pruned it, which is reported as not found.
        fs::create_dir(path).or_else(|error| match fs::metadata(path) {
            Ok(found) if found.is_dir() => Ok(()),
            Err(gone) if error.kind() == io::ErrorKind::AlreadyExists => Err(gone),
            _ => Err(error),
        })
    }

    fn write_new(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        File::create_new(path)?.write_all(bytes)
    }

    fn sync(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<(String, bool)>> {
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry?;
            let kind = entry.file_type()?;
            let is_dir = kind.is_dir() || (kind.is_symlink() && entry.path().is_dir());
            Ok((entry.file_name().to_string_lossy().into_owned(), is_dir))
        };
        // Another process may delete an entry before its kind is known.
        let is_gone =
            |entry: &io::Result<_>| entry.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        fs::read_dir(path)?.map(describe).filter(|entry| !is_gone(entry)).collect()
    }

    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        let Some(range) = range else { return fs::read(path) };
        let mut bytes = vec![0; (range.end - range.start) as usize];
        File::open(path)?.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes)
    }
}
