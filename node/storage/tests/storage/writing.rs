use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{Field, i256};
use tickwell_model::{ColumnSpec, Duplicates, ErrorKind, MemoryBudget, MemoryUse, TableOptions, TableSpec};
use tickwell_storage::{Engine, EngineConfig};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_writers_share_their_syncs() {
    let (_folder, engine, table) = fresh(Duplicates::All).await;
    let writers = (0..1000).map(|ts| {
        let table = Arc::clone(&table);
        async move { insert(&table, &[row("a", ts, 1.0)]).await.unwrap() }
    });
    futures::future::join_all(writers).await;
    assert_eq!(read(&table).len(), 1000);
    assert!(engine.stats().log_commits < 1000);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idempotency_key_applies_once_across_flushes_and_restarts() {
    let (folder, mut engine, _) = fresh(Duplicates::All).await;
    for round in 0..4 {
        let table = engine.table(&name("t")).unwrap();
        let attempts = (0..8).map(|_| async {
            let mut write = table.write();
            write.idempotency_key("order-1".into()).unwrap();
            write.insert(batch(&[row("a", 1, 1.0), row("a", 2, 1.0)])).await.unwrap();
            write.commit().await.unwrap()
        });
        let reports = futures::future::join_all(attempts).await;
        assert!(reports.iter().all(|report| report.inserted == 2));
        assert_eq!(reports.iter().filter(|report| report.warnings.is_empty()).count(), usize::from(round == 0));
        assert_eq!(read(&table).len(), 2);
        if round == 1 {
            table.flush().await.unwrap();
        }
        drop(engine);
        engine = Engine::open(config(folder.path())).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_larger_than_memory_is_staged_and_atomic() {
    let (folder, memory) = (tempfile::tempdir().unwrap(), MemoryBudget::new(32 << 20));
    let engine = Engine::open(EngineConfig::new(folder.path(), Arc::clone(&memory))).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::Last)).await.unwrap();
    for commit in [false, true] {
        let mut write = table.write();
        for part in 0..150 {
            let rows: Vec<Row> =
                (0..10_000).map(|at| row(["a", "b", "c"][at as usize % 3], part * 10_000 + at, 1.0)).collect();
            write.insert(batch(&rows)).await.unwrap();
            assert!(memory.total_used() <= memory.limit());
        }
        assert_eq!(table.snapshot().unwrap().row_estimate(), 0);
        if commit {
            assert_eq!(write.commit().await.unwrap().inserted, 1_500_000);
        }
    }
    table.compact().await.unwrap();
    assert_eq!(read(&table).len(), 1_500_000);
    assert!(memory.used(MemoryUse::Caches) <= memory.ceiling(MemoryUse::Caches));
    assert_eq!(files_under(folder.path(), ".parquet").len(), table.files().len(), "the abandoned write left files");
    assert_eq!(memory.used(MemoryUse::Writes), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_flush_when_memtables_are_full() {
    let folder = tempfile::tempdir().unwrap();
    let mut config = config(folder.path());
    config.thresholds.memtables_bytes = 20_000;
    let engine = Engine::open(config).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    for ts in 0..100 {
        insert(&table, &[row("a", ts, 1.0)]).await.unwrap();
        assert!(table.stats().memtable_bytes < 25_000);
    }
    assert_eq!(read(&table).len(), 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_does_not_fit_fails_the_whole_write() {
    let (_folder, _engine, table) = fresh(Duplicates::All).await;
    let times = || ("ts", Arc::new(Int64Array::from(vec![1])) as ArrayRef);
    let cases: [(Vec<(&str, ArrayRef)>, &str); 6] = [
        (vec![times(), ("v", Arc::new(StringArray::from(vec!["fast"])))], "column 'v'"),
        (vec![times(), ("nota", Arc::new(StringArray::from(vec!["x"])))], "did you mean 'note'"),
        (vec![times(), ("TS", times().1)], "given twice"),
        (vec![("ts", Arc::new(Int64Array::from(vec![None])))], "NOT NULL"),
        (vec![("ts", Arc::new(Float64Array::from(vec![1.5])))], "1.5 is not a whole number"),
        (vec![("v", Arc::new(Float64Array::from(vec![1.5])))], "'ts' is NOT NULL"),
    ];
    for (columns, cause) in cases {
        let mut write = table.write();
        write.insert(batch(&[row("a", 1, 1.0)])).await.unwrap();
        let error = write.insert(RecordBatch::try_from_iter(columns).unwrap()).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains(cause), "{error}");
        assert!(write.commit().await.is_err());
    }
    assert_eq!(read(&table), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn finer_times_are_rounded_down_and_counted() {
    let (_folder, _engine, table) = fresh(Duplicates::All).await;
    let times = TimestampMicrosecondArray::from(vec![-1_500, 2_000, 2_999]).with_timezone("+09:00");
    let mut write = table.write();
    write.insert(RecordBatch::try_from_iter([("ts", Arc::new(times) as ArrayRef)]).unwrap()).await.unwrap();
    assert_eq!(write.commit().await.unwrap().warnings, ["2 times were rounded down to fit column 'ts', a TIMESTAMP"]);
    assert_eq!(read(&table).iter().map(|row| row.ts).collect::<Vec<_>>(), [-2, 2, 2]);
}

/// Parquet stores a decimal in as few bytes as its precision needs, so a flush would change such a value.
#[tokio::test(flavor = "multi_thread")]
async fn a_decimal_with_more_digits_than_its_type_is_refused() {
    let (_folder, engine, _) = fresh(Duplicates::All).await;
    let flat: ArrayRef = Arc::new(Decimal128Array::from(vec![1 << 40]).with_precision_and_scale(5, 2).unwrap());
    let wide = Decimal256Array::from(vec![i256::MAX]).with_precision_and_scale(40, 2).unwrap();
    let member = Arc::new(Field::new("price", flat.data_type().clone(), true));
    let nested = StructArray::from(vec![(member, Arc::clone(&flat))]);
    for (number, array) in [flat, Arc::new(wide), Arc::new(nested)].into_iter().enumerate() {
        let columns = vec![ColumnSpec::new("d", array.data_type().clone())];
        let spec = TableSpec { columns, time_column: None, options: TableOptions::new(Duplicates::All) };
        let table = engine.create_table(name(&format!("d{number}")), spec).await.unwrap();
        let error = table.write().insert(RecordBatch::try_from_iter([("d", array)]).unwrap()).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("column 'd'"), "{error}");
    }
}
