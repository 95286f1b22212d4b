//! In a folder that a cluster shares, others may see an object as soon as it is linked, and may prune any empty folder.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tempfile::TempDir;
use tickwell_model::{Duplicates, Error, Result};
use tickwell_storage::{Admission, Callee, ClusterConfig, Disk, Engine, EngineConfig, Peers, RealDisk};

use crate::support::{config, insert, name, row, spec};
use crate::switchboard::{SLOTS, Switchboard};

/// A node that no cluster has admitted. It can use the store all the same.
struct Outsider;

#[async_trait]
impl Peers for Outsider {
    fn own_id(&self) -> &str {
        "outsider"
    }
    fn slots(&self) -> u32 {
        1
    }
    fn check_lease(&self) -> Result<()> {
        Err(Error::unavailable("no lease"))
    }
    fn tenure(&self, _: u32) -> Option<u64> {
        None
    }
    fn admission(&self) -> Option<Admission> {
        None
    }
    fn has_ended(&self, _: &Admission) -> bool {
        false
    }
    fn leads(&self) -> bool {
        false
    }
    fn members(&self) -> Vec<String> {
        Vec::new()
    }
    fn route(&self, _: Callee) -> Result<String> {
        Err(Error::unavailable("no route"))
    }
    async fn call(&self, _: &str, _: Bytes) -> Result<Bytes> {
        Err(Error::unavailable("no route"))
    }
    async fn await_routes(&self, _: Duration) {}
    async fn announce_catalog(&self, _: u64) -> Result<()> {
        Ok(())
    }
}

/// The real disk, but for the folders of the placement and of manifests.
#[derive(Default)]
struct TroubledDisk {
    /// This many of the placement's next syncs fail.
    failing_syncs: AtomicUsize,
    /// This many of the manifests' next syncs find the disk full.
    full_syncs: AtomicUsize,
    /// A folder is pruned just before this many of the next links.
    prunes: AtomicUsize,
}

fn take_one(count: &AtomicUsize) -> bool {
    count.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok()
}

impl Disk for TroubledDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        RealDisk.create_dir(path)
    }
    fn write_new(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        RealDisk.write_new(path, bytes)
    }
    fn sync(&self, path: &Path) -> io::Result<()> {
        if path.ends_with("manifest") && take_one(&self.full_syncs) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let fails = path.ends_with("placement") && take_one(&self.failing_syncs);
        if fails { Err(io::Error::other("the sync failed")) } else { Ok(()) }
    }
    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        if take_one(&self.prunes) {
            RealDisk.remove_dir(to.parent().unwrap()).unwrap();
        }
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
        RealDisk.read(path, range)
    }
}

async fn open(folder: &TempDir, node: &str) -> (Arc<Engine>, Arc<TroubledDisk>) {
    let disk = Arc::<TroubledDisk>::default();
    let config = EngineConfig {
        object_store: Some(format!("file://{}/store", folder.path().display())),
        cluster: Some(ClusterConfig { peers: Arc::new(Outsider), default_shards: 1, gc_grace: Duration::MAX }),
        disk: Arc::clone(&disk) as _,
        background: false,
        ..config(&folder.path().join(node))
    };
    (Engine::open(config).await.unwrap(), disk)
}

fn placement(engine: &Engine) -> Result<u32> {
    let mut register = engine.board().placement::<u32>();
    register.refresh().map(|_| *register.value())
}

fn set_placement(engine: &Engine, value: u32) -> Result<bool> {
    engine.board().placement::<u32>().try_set(&value)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_whose_sync_failed_stays_and_is_relied_on_only_once_synced() {
    let folder = tempfile::tempdir().unwrap();
    let ((writer, writers_disk), (reader, readers_disk)) = (open(&folder, "a").await, open(&folder, "b").await);
    writers_disk.failing_syncs.store(usize::MAX, SeqCst);
    assert!(set_placement(&writer, 7).unwrap_err().message().contains("the sync failed"));

    readers_disk.failing_syncs.store(usize::MAX, SeqCst);
    placement(&reader).unwrap_err();
    set_placement(&reader, 8).unwrap_err();
    readers_disk.failing_syncs.store(0, SeqCst);
    assert_eq!(set_placement(&reader, 8), Ok(false));
    assert_eq!(placement(&reader), Ok(7));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_is_won_if_its_second_sync_succeeds() {
    let folder = tempfile::tempdir().unwrap();
    let (engine, disk) = open(&folder, "a").await;
    disk.failing_syncs.store(1, SeqCst);
    assert_eq!(set_placement(&engine, 7), Ok(true));
    assert_eq!(disk.failing_syncs.load(SeqCst), 0);
    assert_eq!(placement(&engine), Ok(7));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_manifest_entry_whose_sync_found_the_disk_full_keeps_its_files() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Arc::<TroubledDisk>::default());
    let in_folder = |config: &mut EngineConfig| {
        (config.bucket, config.disk) = (None, Arc::clone(&disk) as _);
        config.object_store = Some(format!("file://{}/store", folder.path().display()));
    };
    let cluster = Switchboard::start_with(None, in_folder).await;
    let table = cluster.engines[0].create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    let rows = [row("a", 1, 1.0), row("a", 2, 2.0)];
    for (row, full_syncs) in rows.chunks(1).zip([0, 2]) {
        insert(&table, row).await.unwrap();
        disk.full_syncs.store(full_syncs, SeqCst);
        // Whatever the caller is told, the entry is there for the next holder.
        let _ = table.flush().await;
    }
    assert_eq!(disk.full_syncs.load(SeqCst), 0);
    (0..SLOTS).for_each(|slot| cluster.state.lock().move_slot(slot, 1));
    assert_eq!(cluster.read().await, rows);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_outlasts_the_pruning_of_its_folder() {
    let folder = tempfile::tempdir().unwrap();
    let (engine, disk) = open(&folder, "a").await;
    disk.prunes.store(3, SeqCst);
    assert_eq!(set_placement(&engine, 7), Ok(true));
    assert_eq!(placement(&engine), Ok(7));
}

#[tokio::test(flavor = "multi_thread")]
async fn of_racing_puts_exactly_one_wins() {
    let folder = tempfile::tempdir().unwrap();
    let engines = futures::future::join_all(["a", "b", "c", "d"].map(|node| open(&folder, node))).await;
    let winners: Vec<u32> = std::thread::scope(|scope| {
        let racers: Vec<_> = (1..)
            .zip(&engines)
            .map(|(value, (engine, _))| scope.spawn(move || set_placement(engine, value).unwrap().then_some(value)))
            .collect();
        racers.into_iter().filter_map(|racer| racer.join().unwrap()).collect()
    });
    assert_eq!(winners, [placement(&engines[0].0).unwrap()]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_heartbeat_is_never_seen_absent_or_half_written() {
    let folder = tempfile::tempdir().unwrap();
    let (writer, reader) = (open(&folder, "a").await.0.board(), open(&folder, "b").await);
    let (reader, done) = (reader.0.board(), AtomicBool::new(false));
    writer.post("a", &vec![0; 1000]).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let outcome = (1..=100).try_for_each(|beat| writer.post("a", &vec![beat; 1000]));
            done.store(true, SeqCst);
            outcome.unwrap();
        });
        while !done.load(SeqCst) {
            assert_eq!(reader.read::<Vec<u32>>("a").unwrap().unwrap().len(), 1000);
        }
    });
    assert_eq!(reader.read("a"), Ok(Some(vec![100; 1000])));
}
