//! The real disk without its syncs, which lets a test act in the middle of a flush, a compaction or a commit.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_storage::{Disk, EngineConfig, RealDisk};

type Watcher = Arc<dyn Fn(&str) + Send + Sync>;

#[derive(Default)]
pub struct WatchedDisk(Mutex<Option<Watcher>>);

impl WatchedDisk {
    pub fn under(config: &mut EngineConfig) -> Arc<Self> {
        let disk = Arc::<Self>::default();
        config.disk = Arc::clone(&disk) as _;
        disk
    }

    /// `watcher` gets the path of each object that is about to be created or read, on the thread that does so.
    pub fn watch(&self, watcher: impl Fn(&str) + Send + Sync + 'static) {
        *self.0.lock() = Some(Arc::new(watcher));
    }

    /// Acts just before the next use of an object whose path contains `part`.
    pub fn once(&self, part: &'static str, action: impl FnOnce() + Send + 'static) {
        let action = Mutex::new(Some(action));
        self.watch(move |path| {
            let action = action.lock().take_if(|_| path.contains(part));
            action.into_iter().for_each(|action| action());
        });
    }

    fn show(&self, path: &Path) {
        let watcher = self.0.lock().clone();
        watcher.iter().for_each(|watcher| watcher(path.to_str().unwrap()));
    }
}

impl Disk for WatchedDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        RealDisk.create_dir(path)
    }

    fn write_new(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        RealDisk.write_new(path, bytes)
    }

    fn sync(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.show(to);
        RealDisk.link(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        RealDisk.remove_file(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        RealDisk.remove_dir(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<(String, bool)>> {
        RealDisk.list(path)
    }

    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        self.show(path);
        RealDisk.read(path, range)
    }
}
