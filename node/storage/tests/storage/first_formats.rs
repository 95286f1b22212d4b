//! `tests/stored/1` is a folder that the first release left without closing it. Every later release must read it, so
//! neither the folder nor the rows expected here may change. A new format gets a new folder beside it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::*;
use arrow::compute::{cast, concat};
use arrow::datatypes::*;
use tickwell_model::*;
use tickwell_storage::{Engine, Table};

use crate::support::*;

fn stored() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/1")
}

fn copy(from: &Path, to: &Path) {
    for path in files_under(from, "/") {
        let target = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(path, target).unwrap();
    }
}

fn table(engine: &Engine, policy: Duplicates) -> Arc<Table> {
    engine.table(&name(policy.update_mode())).unwrap()
}

fn full(host: Option<&str>, ts: i64, v: Option<f64>, note: Option<&str>) -> Row {
    Row { host: host.map(String::from), ts, v, note: note.map(String::from) }
}

/// Enough rows for a file to have its series' last rows and several blocks, and for a log record to be compressed.
fn long_rows() -> Vec<Row> {
    (0..2_500).map(|at| row("a", at * 1_000, (at % 4) as f64)).chain(vec![row("b", 7, 0.5); 4_000]).collect()
}

fn typed() -> (TableName, RecordBatch) {
    let numbers: ArrayRef = Arc::new(Int64Array::from(vec![Some(1), None, Some(100)]));
    let scalars = [
        DataType::Boolean,
        DataType::Int16,
        DataType::UInt64,
        DataType::Float32,
        DataType::Binary,
        DataType::Date32,
        DataType::Time64(TimeUnit::Nanosecond),
        DataType::Timestamp(TimeUnit::Nanosecond, None),
        DataType::Duration(TimeUnit::Nanosecond),
        DataType::Decimal128(7, 2),
        DataType::Decimal256(50, 4),
        DataType::new_list(DataType::Utf8, true),
    ];
    let mut arrays: Vec<ArrayRef> = scalars.iter().map(|to| cast(&numbers, to).unwrap()).collect();
    arrays.push(Arc::new(StructArray::from(vec![(Arc::new(Field::new("n", DataType::Int64, true)), numbers)])));
    let named = arrays.into_iter().enumerate().map(|(at, array)| (format!("c{at}"), array, true));
    (TableName::new("Other", "typed"), RecordBatch::try_from_iter_with_nullable(named).unwrap())
}

async fn write(table: &Arc<Table>, key: &str, rows: RecordBatch) -> Vec<String> {
    let mut write = table.write();
    write.idempotency_key(key.into()).unwrap();
    write.insert(rows).await.unwrap();
    write.commit().await.unwrap().warnings
}

/// Three runs of an engine: the first leaves files, the second a staged file, the third log records.
async fn make(folder: &Path) {
    let open = |logged_write_bytes| {
        let mut config = config(folder);
        (config.thresholds.logged_write_bytes, config.thresholds.block_rows) = (logged_write_bytes, 2_048);
        Engine::open(config)
    };
    let (engine, (typed_name, typed_rows)) = (open(usize::MAX).await.unwrap(), typed());
    for policy in POLICIES {
        let table = engine.create_table(name(policy.update_mode()), spec(policy)).await.unwrap();
        let first = [full(None, -5, None, Some("é")), full(Some("a"), 1, Some(1.0), Some("one"))];
        insert(&table, &[&first[..], &[row("a", 2, 2.0), row("a", 3, 3.0), row("a", 1, 1.5)]].concat()).await.unwrap();
        if [Duplicates::All, Duplicates::First].contains(&policy) {
            replace(&table, |row| row.ts == 2, &[]).await.unwrap();
        }
        table.flush().await.unwrap();
    }
    let long = engine.create_table(name("long"), spec(Duplicates::All)).await.unwrap();
    write(&long, "flushed", batch(&long_rows()[..2_500])).await;
    long.flush().await.unwrap();
    engine.create_database("Other").await.unwrap();
    let columns = typed_rows.schema_ref().fields().iter().map(|f| ColumnSpec::new(f.name(), f.data_type().clone()));
    let keyless = TableSpec { columns: columns.collect(), time_column: None, ..spec(Duplicates::All) };
    let typed_table = engine.create_table(typed_name.clone(), keyless).await.unwrap();
    write(&typed_table, "flushed", typed_rows.clone()).await;
    typed_table.flush().await.unwrap();
    drop(engine);

    let engine = open(0).await.unwrap();
    insert(&table(&engine, Duplicates::Last), &[row("a", 2, 20.0), row("b", 1, 21.0)]).await.unwrap();
    drop(engine);

    let engine = open(usize::MAX).await.unwrap();
    for policy in POLICIES {
        replace(&table(&engine, policy), |row| row.ts == 3, &[full(Some("a"), 1, None, Some("late"))]).await.unwrap();
    }
    let long = engine.table(&name("long")).unwrap();
    write(&long, "logged", batch(&long_rows()[2_500..])).await;
    write(&engine.table(&typed_name).unwrap(), "logged", typed_rows).await;
    let rack = ColumnSpec { backfill: Some("r0".into()), ..ColumnSpec::tag("rack", DataType::Utf8) };
    let changes = [vec![Alteration::AddColumn(rack)], option("ttl", "10000y"), option("segment_duration", "1d")];
    engine.alter_table(&long, changes.concat()).await.unwrap();
}

fn expected(policy: Duplicates) -> Vec<Row> {
    let at_1 = |v, note| full(Some("a"), 1, v, note);
    let rest = match policy {
        Duplicates::All => vec![at_1(Some(1.0), Some("one")), at_1(Some(1.5), None), at_1(None, Some("late"))],
        Duplicates::First => vec![at_1(Some(1.0), Some("one"))],
        Duplicates::Last => vec![at_1(None, Some("late")), row("a", 2, 20.0), row("b", 1, 21.0)],
        Duplicates::LastNonNull => vec![at_1(Some(1.5), Some("late")), row("a", 2, 2.0)],
    };
    [vec![full(None, -5, None, Some("é"))], rest].concat()
}

async fn check(engine: &Engine) {
    for policy in POLICIES {
        assert_eq!(read(&table(engine, policy)), expected(policy), "{policy:?}");
    }
    let long = engine.table(&name("long")).unwrap();
    for key in ["flushed", "logged"] {
        assert_eq!(write(&long, key, batch(&[row("again", 0, 0.0)])).await.len(), 1, "the key '{key}' is forgotten");
    }
    assert!(read(&long) == long_rows());
    assert_eq!(latest(&long.snapshot().unwrap(), TimeRange::ALL), [row("a", 2_499_000, 3.0), row("b", 7, 0.5)]);
    assert!(
        column(&long, id(&long.snapshot().unwrap(), "rack")).as_string::<i32>().iter().all(|rack| rack == Some("r0"))
    );
    assert_eq!(long.schema().options().segment_duration_ms, Some(86_400_000));
    let (typed_name, typed_rows) = typed();
    let typed_table = engine.table(&typed_name).unwrap();
    for (field, given) in typed_rows.schema_ref().fields().iter().zip(typed_rows.columns()) {
        let found = column(&typed_table, id(&typed_table.snapshot().unwrap(), field.name()));
        assert_eq!(&found, &concat(&[given, given]).unwrap(), "{field}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_of_the_first_release_reads_the_same_and_can_be_rewritten() {
    let folder = tempfile::tempdir().unwrap();
    copy(&stored(), folder.path());
    for _ in 0..2 {
        let engine = Engine::open(config(folder.path())).await.unwrap();
        check(&engine).await;
        for table in engine.tables() {
            table.compact().await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "records how the folder was made"]
async fn make_the_folder() {
    assert!(!stored().exists(), "the folder must never be made again");
    let folder = tempfile::tempdir().unwrap();
    make(folder.path()).await;
    copy(folder.path(), &stored());
}
