//! What only hybrid files and the file options do. The random histories run over hybrid tables too.

use std::fs::File;
use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Float64Type;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use tickwell_model::{Duplicates, FileOptions, TimeRange};
use tickwell_storage::{Engine, Table};

use crate::support::*;

async fn flushed(engine: &Engine, files: FileOptions, rows: &[Row]) -> Arc<Table> {
    let table = engine.create_table(name("t"), with_files(spec(Duplicates::Last), files)).await.unwrap();
    insert(&table, rows).await.unwrap();
    table.flush().await.unwrap();
    table
}

/// The host of each Parquet row, and the length of its list of times.
fn pieces(table: &Table) -> Vec<(String, usize)> {
    let [file] = &table.files()[..] else { panic!("{:?}", table.files()) };
    let batches = ParquetRecordBatchReaderBuilder::try_new(File::open(&file.path).unwrap()).unwrap().build().unwrap();
    let mut pieces = Vec::new();
    for batch in batches.map(Result::unwrap) {
        let hosts = batch["host"].as_string::<i32>().iter().map(|host| host.unwrap().to_owned());
        pieces.extend(hosts.zip(batch["ts"].as_list::<i32>().offsets().lengths()));
    }
    pieces
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_series_that_fills_a_row_group_is_cut() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(config(folder.path())).await.unwrap();
    let lengths = [("a", 60), ("b", 60), ("c", 40), ("d", 1), ("e", 250), ("f", 100), ("g", 99)];
    let rows: Vec<Row> = lengths.iter().flat_map(|(host, rows)| (0..*rows).map(|ts| row(host, ts, 1.0))).collect();
    let table = flushed(&engine, FileOptions { row_group_rows: Some(100), ..HYBRID }, &rows).await;
    let expected =
        [("a", 60), ("b", 60), ("c", 40), ("d", 1), ("e", 100), ("e", 100), ("e", 50), ("f", 100), ("g", 99)];
    assert_eq!(pieces(&table), expected.map(|(host, rows)| (host.to_owned(), rows)));
    assert!(read(&table) == rows);
    let last: Vec<Row> = lengths.iter().map(|(host, rows)| row(host, rows - 1, 1.0)).collect();
    assert_eq!(latest(&table.snapshot().unwrap(), TimeRange::ALL), last);
}

#[tokio::test(flavor = "multi_thread")]
async fn blocks_are_skipped_by_the_statistics_of_their_items() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(config(folder.path())).await.unwrap();
    let rows: Vec<Row> = (0..500).map(|ts| Row { v: (ts != 20).then_some(ts as f64), ..row("a", ts, 0.0) }).collect();
    let table = flushed(&engine, FileOptions { row_group_rows: Some(100), ..HYBRID }, &rows).await;
    let snapshot = table.snapshot().unwrap();
    let mut reader = snapshot.series(TimeRange::ALL).unwrap().reader(&[], true).unwrap();
    let is_null_or_large =
        |extremes: &dyn Array| extremes.null_count() > 0 || extremes.as_primitive::<Float64Type>().value(1) > 450.0;
    reader.skip_blocks(id(&snapshot, "v"), Arc::new(is_null_or_large));
    reader.seek(0, TimeRange::ALL).unwrap();
    let mut times = Vec::new();
    while let Some(run) = reader.next_run().unwrap() {
        times.extend_from_slice(&run.times[run.rows]);
    }
    assert_eq!(times, Vec::from_iter((0..100).chain(400..500)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_compaction_rewrites_a_tidy_file_only_for_an_option_that_changes_it() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(config(folder.path())).await.unwrap();
    let table = flushed(&engine, FileOptions::default(), &[row("a", 1, 1.0)]).await;
    for (name, value, is_rewritten, version) in [
        ("storage_format", "columnar", false, 1),
        ("compression", "lz4", true, 1),
        ("num_rows_per_row_group", "500", true, 1),
        ("storage_format", "hybrid", true, 2),
        ("storage_format", "hybrid", false, 2),
        ("storage_format", "auto", true, 1),
    ] {
        let before = table.files().remove(0).path;
        engine.alter_table(&table, option(name, value)).await.unwrap();
        table.compact().await.unwrap();
        let after = table.files().remove(0).path;
        assert_eq!(after != before, is_rewritten, "{name}={value}");
        let file = String::from_utf8_lossy(&std::fs::read(after).unwrap()).into_owned();
        assert!(file.contains(&format!("tickwell-index {version} ")), "{name}={value}");
        assert_eq!(read(&table), [row("a", 1, 1.0)]);
    }
}
