use std::time::Duration;

use tickwell_model::{Duplicates, TimeRange};
use tickwell_storage::{Engine, EngineConfig};

use crate::support::*;

const HOUR: i64 = 3_600_000;

/// Merging an old file with a new one must not let the old row hide the version in a file between them. No call can
/// choose such a pair, so this gives the planner every reason to: the files on either side are small and alike.
#[tokio::test(flavor = "multi_thread")]
async fn a_partial_compaction_never_hides_a_version_in_between() {
    for policy in POLICIES {
        let (_folder, _engine, table) = fresh(policy).await;
        let large: Vec<Row> = (0..40_000).map(|ts| row("a", ts, 2.0)).collect();
        let small = |host, v| vec![row(host, 10, v)];
        let mut model = Model::new(policy);
        for rows in [small("a", 1.0), large, small("b", 9.0), small("b", 8.0), small("c", 7.0), small("c", 6.0)] {
            insert(&table, &rows).await.unwrap();
            model.insert(&rows);
            table.flush().await.unwrap();
        }
        table.upkeep().await.unwrap();
        assert!(table.files().len() < 6);
        assert!(read(&table) == model.rows, "{policy:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_overwrite_wins_after_the_files_time_span_changes() {
    let (_folder, engine, table) = fresh(Duplicates::Last).await;
    engine.alter_table(&table, option("segment_duration", "2h")).await.unwrap();
    insert(&table, &[row("a", -HOUR, 0.0), row("a", HOUR, 0.0), row("a", 3 * HOUR, 1.0)]).await.unwrap();
    table.flush().await.unwrap();
    assert_eq!(table.files().len(), 3);
    engine.alter_table(&table, option("segment_duration", "1d")).await.unwrap();
    insert(&table, &[row("a", 3 * HOUR, 2.0)]).await.unwrap();
    table.compact().await.unwrap();
    assert_eq!(read(&table), [row("a", -HOUR, 0.0), row("a", HOUR, 0.0), row("a", 3 * HOUR, 2.0)]);
    assert_eq!(table.files().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_keep_their_ids() {
    let (_folder, _engine, table) = fresh(Duplicates::All).await;
    for v in [1.0, 2.0, 3.0] {
        insert(&table, &[row("a", 5, v), row("a", 5, v)]).await.unwrap();
        table.flush().await.unwrap();
    }
    let before = scan(&table.snapshot().unwrap(), TimeRange::ALL, false).unwrap();
    table.compact().await.unwrap();
    assert_eq!(scan(&table.snapshot().unwrap(), TimeRange::ALL, false).unwrap(), before);
    assert!(before.is_sorted_by(|a, b| a.1 < b.1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_file_goes_with_its_last_reader() {
    let (folder, _engine, table) = fresh(Duplicates::Last).await;
    for v in [1.0, 2.0] {
        insert(&table, &[row("a", 1, v)]).await.unwrap();
        table.flush().await.unwrap();
    }
    let reader = table.snapshot().unwrap();
    insert(&table, &[row("a", 1, 3.0)]).await.unwrap();
    table.compact().await.unwrap();
    assert_eq!(files_under(folder.path(), ".parquet").len(), 3);
    assert_eq!(scan(&reader, TimeRange::ALL, false).unwrap()[0].0, row("a", 1, 2.0));
    drop(reader);
    assert_eq!(files_under(folder.path(), ".parquet").len(), 1);
    assert_eq!(files_under(folder.path(), "log/0/").len(), 2, "a seal and a mark");
}

#[tokio::test(flavor = "multi_thread")]
async fn expiry_follows_the_clock_and_frees_space() {
    let (folder, engine, table) = fresh(Duplicates::Last).await;
    let now = chrono::Utc::now().timestamp_millis();
    let (old, recent, future) =
        (row("a", now - 240 * HOUR, 1.0), row("a", now - HOUR, 2.0), row("a", 4_070_908_800_000, 3.0));
    for rows in [vec![row("a", 0, 0.0)], vec![old.clone(), recent.clone(), future.clone()]] {
        insert(&table, &rows).await.unwrap();
        table.flush().await.unwrap();
    }
    engine.alter_table(&table, option("ttl", "7d")).await.unwrap();
    assert_eq!(read(&table), [recent.clone(), future.clone()]);
    table.upkeep().await.unwrap();
    assert_eq!((table.stats().file_rows, files_under(folder.path(), ".parquet").len()), (2, 1));

    let report = insert(&table, &[old, recent.clone()]).await.unwrap();
    assert_eq!(report.inserted, 1);
    assert_eq!(report.warnings, ["1 row was dropped as expired: older than the table's ttl of 7d"]);
    assert_eq!(read(&table), [recent, future]);
}

#[tokio::test(flavor = "multi_thread")]
async fn files_are_flushed_and_merged_unasked() {
    let folder = tempfile::tempdir().unwrap();
    let mut config = EngineConfig { background: true, ..config(folder.path()) };
    config.thresholds.flush_bytes = 4_000;
    config.thresholds.logged_write_bytes = 4_000;
    let engine = Engine::open(config).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::Last)).await.unwrap();
    let mut written = 0;
    while engine.stats().compactions == 0 {
        assert!(written < 10_000, "no compaction after {} flushes", engine.stats().flushes);
        insert(&table, &[row("a", written, 1.0)]).await.unwrap();
        written += 1;
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert_eq!(read(&table).len() as i64, written);
}
