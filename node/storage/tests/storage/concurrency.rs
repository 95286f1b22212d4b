//! Writes, updates, deletes, flushes, compactions, DDL and reads at the same time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use arrow::datatypes::DataType;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::*;
use tickwell_storage::{Engine, EngineConfig, Table};

use crate::support::*;
use crate::watched_disk::WatchedDisk;

const WRITERS: usize = 3;
const WRITES: i64 = 40;
const UPDATERS: usize = 2;
const UPDATES: i64 = 15;
const COUNTER_ROWS: i64 = 30;

/// How far each task's acknowledged work has come.
#[derive(Default)]
struct Progress {
    written: [AtomicI64; WRITERS],
    /// Each writer's even writes below this number are deleted.
    deleted: [AtomicI64; WRITERS],
    updates: AtomicI64,
    done: AtomicBool,
}

/// A write's rows have its number in `v`, and their times interleave with those of all others. Some are staged.
fn rows_of(writer: usize, number: i64) -> Vec<Row> {
    let count = [1, 12, 40, 12, 300][number as usize % 5];
    (0..count).map(|at| row(&format!("{writer}-{}", at % 3), at * WRITES + number, number as f64)).collect()
}

/// Rows that every update replaces, all with the number of updates so far.
fn counter(count: f64) -> Vec<Row> {
    (0..COUNTER_ROWS).map(|at| row("counter", at * 100, count)).collect()
}

fn is_of(row: &Row, owner: &str) -> bool {
    row.host.as_ref().is_some_and(|host| host.starts_with(owner))
}

async fn write(table: Arc<Table>, progress: Arc<Progress>, writer: usize) {
    for number in 0..WRITES {
        let attempt = || async {
            let mut write = table.write();
            write.idempotency_key(format!("{writer}-{number}")).unwrap();
            for part in rows_of(writer, number).chunks(90) {
                write.insert(batch(part)).await.unwrap();
            }
            write.commit().await.unwrap();
        };
        tokio::join!(attempt(), attempt());
        progress.written[writer].store(number + 1, SeqCst);
        if number % 10 == 9 {
            let doomed = |row: &Row| is_of(row, &writer.to_string()) && row.v.unwrap() % 2.0 == 0.0;
            replace(&table, doomed, &[]).await.unwrap();
            progress.deleted[writer].store(number + 1, SeqCst);
        }
    }
}

async fn update(table: Arc<Table>, progress: Arc<Progress>) {
    for _ in 0..UPDATES {
        let mut write = table.write_exclusive().await;
        let mut found = scan(&table.snapshot().unwrap(), TimeRange::ALL, false).unwrap();
        found.retain(|(row, _)| is_of(row, "counter"));
        write.delete(identities(&found)).await.unwrap();
        write.insert(batch(&counter(found[0].0.v.unwrap() + 1.0))).await.unwrap();
        write.commit().await.unwrap();
        progress.updates.fetch_add(1, SeqCst);
    }
}

async fn maintain(engine: Arc<Engine>, table: Arc<Table>, progress: Arc<Progress>, seed: u64) {
    let (mut rng, extra) = (StdRng::seed_from_u64(seed), format!("extra{seed}"));
    while !progress.done.load(SeqCst) {
        match rng.random_range(0..10) {
            0..3 => table.flush().await,
            3..5 => table.upkeep().await,
            5 => table.compact().await,
            6 => engine.alter_table(&table, option("segment_duration", ["auto", "4s"][rng.random_range(0..2)])).await,
            7 => {
                let change = match table.schema().position(&extra) {
                    Ok(_) => Alteration::DropColumn(extra.clone()),
                    Err(_) => Alteration::AddColumn(ColumnSpec::new(&extra, DataType::Int32)),
                };
                engine.alter_table(&table, vec![change]).await
            }
            _ => {
                // Another table's life and end move the log's floor.
                let other = engine.create_table(name(&extra), spec(Duplicates::Last)).await.unwrap();
                insert(&other, &rows_of(0, 4)).await.unwrap();
                let (_, truncated) = tokio::join!(other.compact(), other.truncate());
                assert_eq!((truncated, read(&other)), (Ok(()), vec![]));
                let rows = rows_of(0, 4);
                tokio::join!(insert(&other, &rows), other.flush(), engine.drop_table(&other)).2
            }
        }
        .unwrap();
    }
}

/// Every write is whole or absent, and whatever was acknowledged before the snapshot shows in it.
fn check(table: &Table, progress: &Progress, backwards: bool) {
    let load = |counts: &[AtomicI64; WRITERS]| counts.each_ref().map(|count| count.load(SeqCst));
    let (written, deleted, updates) = (load(&progress.written), load(&progress.deleted), progress.updates.load(SeqCst));
    let snapshot = table.snapshot().unwrap();
    let written_after = load(&progress.written);
    let rows: Vec<Row> = scan(&snapshot, TimeRange::ALL, backwards).unwrap().into_iter().map(|(row, _)| row).collect();
    let counted: Vec<Row> = rows.iter().filter(|row| is_of(row, "counter")).cloned().collect();
    let count = counted[0].v.unwrap();
    assert!(counted == counter(count) && count >= updates as f64, "{counted:?} after {updates} updates");
    for writer in 0..WRITERS {
        let (mut writes, owner) = (BTreeMap::<i64, Vec<Row>>::new(), writer.to_string());
        for row in rows.iter().filter(|row| is_of(row, &owner)) {
            writes.entry(row.v.unwrap() as i64).or_default().push(row.clone());
        }
        for number in 0..WRITES {
            let (even, mut whole) = (number % 2 == 0, Model::new(Duplicates::All));
            whole.insert(&rows_of(writer, number));
            let may_be_deleted = even && number < written_after[writer] / 10 * 10;
            match writes.get(&number) {
                Some(found) => {
                    assert!(*found == whole.rows && !(even && number < deleted[writer]), "{writer}-{number}")
                }
                None => assert!(number >= written[writer] || may_be_deleted, "{writer}-{number} is lost"),
            }
        }
    }
    let last: Vec<Row> = rows.chunk_by(|a, b| a.host == b.host).map(|rows| rows[rows.len() - 1].clone()).collect();
    assert_eq!(latest(&snapshot, TimeRange::ALL), last);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn readers_see_every_write_whole_and_once_amid_all_other_work() {
    for (seed, files) in trials(4) {
        let (folder, progress) = (tempfile::tempdir().unwrap(), Arc::new(Progress::default()));
        let mut busy = EngineConfig { background: true, ..tiny(config(folder.path())) };
        (busy.thresholds.memtables_bytes, busy.thresholds.block_rows) = (30_000, 150);
        WatchedDisk::under(&mut busy);
        let engine = Engine::open(busy).await.unwrap();
        let table = engine.create_table(name("t"), with_files(spec(POLICIES[seed as usize % 4]), files)).await.unwrap();
        insert(&table, &counter(0.0)).await.unwrap();

        let mut finite: Vec<_> =
            (0..WRITERS).map(|n| tokio::spawn(write(table.clone(), progress.clone(), n))).collect();
        finite.extend((0..UPDATERS).map(|_| tokio::spawn(update(table.clone(), progress.clone()))));
        let mut endless = Vec::new();
        for side in 0..2 {
            let (table, progress) = (table.clone(), progress.clone());
            endless.push(tokio::spawn(maintain(engine.clone(), table.clone(), progress.clone(), seed * 2 + side)));
            endless.push(tokio::task::spawn_blocking(move || {
                while !progress.done.load(SeqCst) {
                    check(&table, &progress, side == 1);
                }
            }));
        }
        let outcomes = futures::future::join_all(finite).await;
        progress.done.store(true, SeqCst);
        outcomes.into_iter().chain(futures::future::join_all(endless).await).for_each(|outcome| outcome.unwrap());

        assert_eq!(engine.stats().background_errors, 0);
        check(&table, &progress, false);
        let before = read(&table);
        assert!(before.ends_with(&counter((UPDATERS as i64 * UPDATES) as f64)), "an update was lost");
        drop((table, engine));
        let engine = Engine::open(config(folder.path())).await.unwrap();
        assert!(read(&engine.table(&name("t")).unwrap()) == before, "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn closing_amid_writes_keeps_exactly_those_that_were_acknowledged() {
    for seed in 0..8 {
        let folder = tempfile::tempdir().unwrap();
        let mut busy = EngineConfig { background: true, ..tiny(config(folder.path())) };
        WatchedDisk::under(&mut busy);
        let engine = Engine::open(busy).await.unwrap();
        let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
        let writers = [0, 1, 2].map(|writer| {
            let table = Arc::clone(&table);
            tokio::spawn(async move {
                let (mut number, mut rows) = (0, 0);
                while let Ok(report) = insert(&table, &rows_of(writer, number)).await {
                    (number, rows) = (number + 1, rows + report.inserted as usize);
                }
                rows
            })
        });
        while engine.stats().log_commits < 5 + seed * 7 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        engine.close().await.unwrap();
        let reopened = Engine::open(config(folder.path())).await.unwrap();
        let acknowledged: usize = futures::future::try_join_all(writers).await.unwrap().into_iter().sum();
        assert_eq!(read(&reopened.table(&name("t")).unwrap()).len(), acknowledged);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_does_not_wait_for_the_memory_of_writes_that_wait_for_it() {
    let (folder, memory) = (tempfile::tempdir().unwrap(), MemoryBudget::new(16 << 20));
    let mut config = EngineConfig::new(folder.path(), Arc::clone(&memory));
    WatchedDisk::under(&mut config);
    let engine = Engine::open(config).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    let (mut update, mut waiting) = (table.write_exclusive().await, Vec::new());
    let rows = batch(&(0..2_000).map(|ts| row("a", ts, 1.0)).collect::<Vec<_>>());
    while memory.used(MemoryUse::Writes) <= memory.ceiling(MemoryUse::Writes) {
        let mut write = table.write();
        write.insert(rows.clone()).await.unwrap();
        waiting.push(tokio::spawn(write.commit()));
    }
    update.insert(rows).await.unwrap();
    update.commit().await.unwrap();
    let writes = futures::future::try_join_all(waiting).await.unwrap().into_iter().flatten().count();
    assert_eq!(read(&table).len(), (writes + 1) * 2_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_compaction_under_way_keeps_the_rows_that_a_longer_ttl_has_brought_back() {
    let folder = tempfile::tempdir().unwrap();
    let mut watched = config(folder.path());
    let disk = WatchedDisk::under(&mut watched);
    let engine = Engine::open(watched).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::Last)).await.unwrap();
    let rows = [row("a", 0, 1.0), row("a", chrono::Utc::now().timestamp_millis(), 2.0)];
    insert(&table, &rows).await.unwrap();
    table.flush().await.unwrap();
    engine.alter_table(&table, option("ttl", "1d")).await.unwrap();
    let (altering, altered, runtime) = (Arc::clone(&engine), Arc::clone(&table), tokio::runtime::Handle::current());
    disk.once("/data/", move || runtime.block_on(altering.alter_table(&altered, option("ttl", "forever"))).unwrap());
    table.compact().await.unwrap();
    assert_eq!(read(&table), rows);
}
