//! Shapes of tables and files that could make a small request take much memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::*;
use arrow::datatypes::DataType;
use parking_lot::Mutex;
use tickwell_model::*;
use tickwell_storage::{Engine, EngineConfig, Table};

use crate::support::*;
use crate::watched_disk::WatchedDisk;

thread_local! {
    /// What this thread has allocated, less what it has freed.
    static HELD: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator unchanged, and the counter allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get() + layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Compacts, and returns how far the memory of the thread that did so rose.
async fn compaction_bytes(disk: &WatchedDisk, table: &Arc<Table>) -> isize {
    table.flush().await.unwrap();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let samples = Arc::clone(&seen);
    disk.watch(move |_| samples.lock().push(HELD.get()));
    table.compact().await.unwrap();
    let seen = seen.lock();
    seen.iter().max().unwrap() - seen[0]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_compaction_holds_few_blocks_however_many_files_it_reads() {
    let folder = tempfile::tempdir().unwrap();
    let mut config = config(folder.path());
    let sizes = &mut config.thresholds;
    (sizes.flush_bytes, sizes.logged_write_bytes, sizes.file_bytes, sizes.reader_bytes) =
        (50_000, 50_000, 1, 512 << 10);
    let disk = WatchedDisk::under(&mut config);
    let engine = Engine::open(config).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    let noted = |ts: i64| Row { note: Some("n".repeat(100)), ..row(["a", "b", "c"][ts as usize % 3], ts, 1.0) };

    // The small writes would share a file, which would have to be merged with all of the large one's at once.
    insert(&table, &[noted(0)]).await.unwrap();
    insert(&table, &(1..200_000).map(noted).collect::<Vec<_>>()).await.unwrap();
    insert(&table, &[noted(200_000)]).await.unwrap();
    let around_a_load = compaction_bytes(&disk, &table).await;

    insert(&table, &[noted(200_001)]).await.unwrap();
    let of_a_long_run = compaction_bytes(&disk, &table).await;
    assert!(around_a_load.max(of_a_long_run) < 8 << 20, "{around_a_load}, {of_a_long_run}");
    assert_eq!(read(&table).len(), 200_002);
}

/// An engine, and the most that its writes held whenever it used the disk.
async fn measured(folder: &std::path::Path, limit: usize) -> (Arc<Engine>, Arc<AtomicUsize>) {
    let (memory, peak) = (MemoryBudget::new(limit), Arc::new(AtomicUsize::new(0)));
    let mut config = EngineConfig { background: false, ..EngineConfig::new(folder, Arc::clone(&memory)) };
    let most = Arc::clone(&peak);
    WatchedDisk::under(&mut config).watch(move |_| _ = most.fetch_max(memory.used(MemoryUse::Writes), Relaxed));
    (Engine::open(config).await.unwrap(), peak)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_columns_that_a_write_leaves_out_stay_within_the_budget() {
    let folder = tempfile::tempdir().unwrap();
    let (engine, peak) = measured(folder.path(), 64 << 20).await;
    let mut wide = spec(Duplicates::All);
    wide.columns.extend((0..300).map(|n| ColumnSpec::new(format!("c{n}"), DataType::Float64)));
    let table = engine.create_table(name("t"), wide).await.unwrap();
    let (rows, mut write) = ((0..30_000).map(|ts| row("a", ts, 1.0)).collect::<Vec<_>>(), table.write());
    write.insert(batch(&rows)).await.unwrap();
    write.commit().await.unwrap();
    assert!(peak.load(Relaxed) < engine.memory().ceiling(MemoryUse::Writes), "{peak:?}");
    assert!(read(&table) == rows);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_widest_table_does_not_get_a_file_for_every_few_rows() {
    let folder = tempfile::tempdir().unwrap();
    let (engine, _) = measured(folder.path(), 256 << 20).await;
    let mut wide = spec(Duplicates::All);
    wide.columns.extend((4..4096).map(|n| ColumnSpec::new(format!("c{n}"), DataType::Float64)));
    let table = engine.create_table(name("t"), wide).await.unwrap();
    let rows: Vec<Row> = (0..300).map(|ts| row("a", ts, 1.0)).collect();
    insert(&table, &rows).await.unwrap();
    table.compact().await.unwrap();
    assert_eq!(table.files().len(), 1, "{:?}", table.stats());
    assert_eq!(read(&table), rows);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_columns_default_is_not_copied_into_a_whole_memtable() {
    let folder = tempfile::tempdir().unwrap();
    let (engine, peak) = measured(folder.path(), 256 << 20).await;
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    for part in 0..4 {
        insert(&table, &(0..50_000).map(|ts| row("a", part * 50_000 + ts, 1.0)).collect::<Vec<_>>()).await.unwrap();
    }
    let add = |name, bytes| {
        let column = ColumnSpec { backfill: Some("x".repeat(bytes)), ..ColumnSpec::new(name, DataType::Utf8) };
        engine.alter_table(&table, vec![Alteration::AddColumn(column)])
    };
    add("long", 1024).await.unwrap();
    table.flush().await.unwrap();
    assert!(peak.load(Relaxed) < engine.memory().ceiling(MemoryUse::Writes), "{peak:?}");
    assert_eq!(add("longer", 1025).await.unwrap_err().kind(), ErrorKind::TooLarge);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_memtable_that_has_grown_far_past_its_size_is_sorted_in_parts() {
    let folder = tempfile::tempdir().unwrap();
    let mut config = config(folder.path());
    config.thresholds.flush_bytes = 10_000;
    let engine = Engine::open(config).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    let rows: Vec<Row> = (0..100).map(|ts| Row { note: Some("n".repeat(2_000)), ..row("a", ts, 1.0) }).collect();
    for one in rows.chunks(1) {
        insert(&table, one).await.unwrap();
    }
    table.flush().await.unwrap();
    assert!(table.files().iter().all(|file| file.rows <= 20), "{:?}", table.files());
    assert!(read(&table) == rows);
}

/// A block of them, each with its tag, would be past the 2 GiB that an Arrow array can hold.
#[tokio::test(flavor = "multi_thread")]
async fn many_rows_with_a_long_tag_can_be_flushed() {
    let (_folder, engine, _) = fresh(Duplicates::All).await;
    let columns = vec![ColumnSpec::tag("key", DataType::Binary)];
    let keyed = TableSpec { columns, time_column: None, options: TableOptions::new(Duplicates::All) };
    let table = engine.create_table(name("long"), keyed).await.unwrap();
    let keys = BinaryArray::from_iter_values(std::iter::repeat_n(vec![7; 280_000], 400));
    let rows = RecordBatch::try_from_iter([("key", Arc::new(keys) as ArrayRef)]).unwrap();
    for _ in 0..20 {
        let mut write = table.write();
        write.insert(rows.clone()).await.unwrap();
        write.commit().await.unwrap();
    }
    table.flush().await.unwrap();
    assert_eq!(table.stats().file_rows, 8_000);
}
