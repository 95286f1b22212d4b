//! A panic, in a library or in Tickwell, fails one operation like any other error.

use std::time::Duration;

use tickwell_model::{Duplicates, ErrorKind};
use tickwell_storage::{Engine, EngineConfig};

use crate::support::*;
use crate::watched_disk::WatchedDisk;

fn rows(times: std::ops::Range<i64>) -> Vec<Row> {
    times.map(|ts| row("a", ts, 1.0)).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flush_that_panics_loses_no_staged_file() {
    for part in ["/data/", "/manifest/"] {
        let folder = tempfile::tempdir().unwrap();
        let mut watched = tiny(config(folder.path()));
        let disk = WatchedDisk::under(&mut watched);
        let engine = Engine::open(watched).await.unwrap();
        let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
        insert(&table, &rows(0..1000)).await.unwrap();
        insert(&table, &rows(1000..1001)).await.unwrap();
        disk.once(part, || panic!("on purpose"));
        assert_eq!(table.flush().await.unwrap_err().kind(), ErrorKind::Internal);
        insert(&table, &rows(1001..1002)).await.unwrap();
        table.flush().await.unwrap();
        drop((table, engine));
        let engine = Engine::open(config(folder.path())).await.unwrap();
        assert_eq!(read(&engine.table(&name("t")).unwrap()).len(), 1002, "{part}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_outlives_a_panic() {
    let folder = tempfile::tempdir().unwrap();
    let mut watched = config(folder.path());
    let disk = WatchedDisk::under(&mut watched);
    let engine = Engine::open(watched).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    disk.once("/log/", || panic!("on purpose"));
    let error = insert(&table, &rows(0..1)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Internal && error.message().contains("on purpose"), "{error}");
    insert(&table, &rows(1..2)).await.unwrap();
    assert_eq!(read(&table), rows(1..2));
}

#[tokio::test(flavor = "multi_thread")]
async fn background_work_outlives_a_panic() {
    let (folder, engine, table) = fresh(Duplicates::All).await;
    for ts in 0..3 {
        insert(&table, &rows(ts..ts + 1)).await.unwrap();
        table.flush().await.unwrap();
    }
    drop((table, engine));
    let mut watched = EngineConfig { background: true, ..config(folder.path()) };
    let disk = WatchedDisk::under(&mut watched);
    let engine = Engine::open(watched).await.unwrap();
    let table = engine.table(&name("t")).unwrap();
    let panicked = std::sync::Once::new();
    disk.watch(move |_| {
        let mut first = false;
        if std::thread::current().name() == Some("compaction") {
            panicked.call_once(|| first = true);
        }
        assert!(!first, "on purpose");
    });
    insert(&table, &rows(3..4)).await.unwrap();
    table.flush().await.unwrap();
    for _ in 0..600 {
        if engine.stats().compactions == 0 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    assert_eq!((engine.stats().background_errors, engine.stats().compactions), (1, 1));
    assert_eq!(read(&table), rows(0..4));
}
