//! A table of four columns, a plain model of it, and ways to write and read it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::*;
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Float64Type, TimeUnit, TimestampMillisecondType, UInt64Type};
use rand::Rng;
use rand::rngs::StdRng;
use tickwell_model::*;
use tickwell_storage::*;

#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub struct Row {
    pub host: Option<String>,
    pub ts: i64,
    pub v: Option<f64>,
    pub note: Option<String>,
}

pub fn row(host: &str, ts: i64, v: f64) -> Row {
    Row { host: Some(host.into()), ts, v: Some(v), note: None }
}

pub fn random_rows(rng: &mut StdRng, count: usize, times: std::ops::Range<i64>) -> Vec<Row> {
    let hosts = [None, Some(""), Some("a"), Some("b"), Some("a longer name than thirty-two bytes")];
    let one = |_| Row {
        host: hosts[rng.random_range(0..hosts.len())].map(String::from),
        ts: rng.random_range(times.clone()),
        v: rng.random_bool(0.8).then(|| f64::from(rng.random_range(0..1000))),
        note: rng.random_bool(0.5).then(|| format!("n{}", rng.random_range(0..50))),
    };
    (0..count).map(one).collect()
}

pub fn batch(rows: &[Row]) -> RecordBatch {
    RecordBatch::try_from_iter([
        ("host", Arc::new(rows.iter().map(|row| row.host.clone()).collect::<StringArray>()) as ArrayRef),
        ("ts", Arc::new(TimestampMillisecondArray::from_iter_values(rows.iter().map(|row| row.ts)))),
        ("v", Arc::new(rows.iter().map(|row| row.v).collect::<Float64Array>())),
        ("note", Arc::new(rows.iter().map(|row| row.note.clone()).collect::<StringArray>())),
    ])
    .unwrap()
}

pub const POLICIES: [Duplicates; 4] = [Duplicates::All, Duplicates::First, Duplicates::Last, Duplicates::LastNonNull];

pub fn spec(policy: Duplicates) -> TableSpec {
    let columns = vec![
        ColumnSpec::tag("host", DataType::Utf8),
        ColumnSpec::new("ts", DataType::Timestamp(TimeUnit::Millisecond, None)),
        ColumnSpec::new("v", DataType::Float64),
        ColumnSpec::new("note", DataType::Utf8),
    ];
    TableSpec { columns, time_column: Some("ts".into()), options: TableOptions::new(policy) }
}

pub fn sharded(policy: Duplicates, shards: u32) -> TableSpec {
    let mut spec = spec(policy);
    spec.options.partitioning =
        (shards > 1).then(|| Partitioning::new(PartitionMethod::Key, vec!["host".into()], shards));
    spec
}

pub const HYBRID: FileOptions =
    FileOptions { storage_format: StorageFormat::Hybrid, compression: Compression::Zstd, row_group_rows: None };

pub fn with_files(mut spec: TableSpec, files: FileOptions) -> TableSpec {
    spec.options.files = files;
    spec
}

/// So many seeds with the default files, or `TICKWELL_TEST_SEEDS`, and then half as many with hybrid ones.
pub fn trials(seeds: u64) -> impl Iterator<Item = (u64, FileOptions)> {
    let seeds = std::env::var("TICKWELL_TEST_SEEDS").map_or(seeds, |count| count.parse().unwrap());
    // Tests choose their cases by a seed's remainders, and a step of 7 reaches all of those soon.
    let hybrid = (0..seeds / 2).map(move |trial| (seeds + 7 * trial, HYBRID));
    (0..seeds).map(|seed| (seed, FileOptions::default())).chain(hybrid)
}

pub fn name(table: &str) -> TableName {
    TableName::new("public", table)
}

pub fn option(name: &str, value: &str) -> Vec<Alteration> {
    vec![Alteration::SetOption { name: name.into(), value: value.into() }]
}

/// Nothing happens unasked.
pub fn config(folder: &Path) -> EngineConfig {
    EngineConfig { background: false, ..EngineConfig::new(folder, MemoryBudget::new(256 << 20)) }
}

/// Sizes at which a few hundred rows are staged, span blocks and files, and exceed a merge's fan-in.
pub fn tiny(mut config: EngineConfig) -> EngineConfig {
    config.thresholds = Thresholds {
        logged_write_bytes: 6_000,
        flush_bytes: 9_000,
        block_rows: 37,
        file_bytes: 20_000,
        span_rows: 400,
        reader_bytes: 8_000,
        ..config.thresholds
    };
    config
}

pub async fn fresh(policy: Duplicates) -> (tempfile::TempDir, Arc<Engine>, Arc<Table>) {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(config(folder.path())).await.unwrap();
    let table = engine.create_table(name("t"), spec(policy)).await.unwrap();
    (folder, engine, table)
}

pub async fn insert(table: &Arc<Table>, rows: &[Row]) -> Result<WriteReport> {
    let mut write = table.write();
    for part in rows.chunks(90) {
        write.insert(batch(part)).await?;
    }
    write.commit().await
}

/// Deletes the rows that `doomed` picks, and writes `replacements` in the same step.
pub async fn replace(table: &Arc<Table>, doomed: impl Fn(&Row) -> bool, replacements: &[Row]) -> Result<WriteReport> {
    let mut write = table.write_exclusive().await;
    let found: Vec<_> =
        scan(&table.snapshot().unwrap(), TimeRange::ALL, false)?.into_iter().filter(|(row, _)| doomed(row)).collect();
    write.insert(batch(replacements)).await?;
    for part in found.chunks(70) {
        write.delete(identities(part)).await?;
    }
    write.commit().await
}

/// What deletes rows that [`scan`] found.
pub fn identities(found: &[(Row, [u64; 2])]) -> RecordBatch {
    let keys = batch(&found.iter().map(|(row, _)| row.clone()).collect::<Vec<_>>());
    let id = |at: usize| Arc::new(UInt64Array::from_iter_values(found.iter().map(|(_, id)| id[at]))) as ArrayRef;
    let columns =
        [("host", keys.column(0).clone()), ("ts", keys.column(1).clone()), (SEQ_COLUMN, id(0)), (ORD_COLUMN, id(1))];
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn id(snapshot: &Snapshot, column: &str) -> ColumnId {
    snapshot.schema().columns()[snapshot.schema().position(column).unwrap()].id
}

fn text(array: &ArrayRef, at: usize) -> Option<String> {
    array.is_valid(at).then(|| array.as_string::<i32>().value(at).to_owned())
}

fn row_at(host: Option<String>, columns: &[ArrayRef], at: usize) -> Row {
    let v = columns[1].is_valid(at).then(|| columns[1].as_primitive::<Float64Type>().value(at));
    Row { host, ts: columns[0].as_primitive::<TimestampMillisecondType>().value(at), v, note: text(&columns[2], at) }
}

/// The rows in series and time order, each with its `__seq` and `__ord`.
pub fn scan(snapshot: &Snapshot, time: TimeRange, backwards: bool) -> Result<Vec<(Row, [u64; 2])>> {
    tokio::task::block_in_place(|| {
        let set = snapshot.series(time)?;
        let columns = [id(snapshot, "ts"), id(snapshot, "v"), id(snapshot, "note"), ColumnId::SEQ, ColumnId::ORD];
        let (mut reader, mut rows) = (set.reader(&columns, true)?, Vec::new());
        for series in 0..set.len() {
            let host = set.tag(id(snapshot, "host")).and_then(|hosts| text(hosts, series));
            if backwards { reader.seek_back(series, TimeRange::ALL) } else { reader.seek(series, TimeRange::ALL) }?;
            let mut runs = Vec::new();
            while let Some(run) = reader.next_run()? {
                assert!(!run.rows.is_empty() && set.row_estimate(series) > 0);
                assert!(run.times[run.rows.clone()].iter().all(|time| set.time_bounds(series).contains(*time)));
                let ids = |at| [3, 4].map(|column| run.columns[column].as_primitive::<UInt64Type>().value(at));
                runs.push(
                    run.rows.clone().map(|at| (row_at(host.clone(), run.columns, at), ids(at))).collect::<Vec<_>>(),
                );
            }
            if backwards {
                runs.reverse();
            }
            rows.extend(runs.concat());
        }
        Ok(rows)
    })
}

pub fn try_read(table: &Table) -> Result<Vec<Row>> {
    Ok(scan(&table.snapshot().unwrap(), TimeRange::ALL, false)?.into_iter().map(|(row, _)| row).collect())
}

pub fn read(table: &Table) -> Vec<Row> {
    try_read(table).unwrap()
}

/// One column of the whole table, in stored order.
pub fn column(table: &Table, id: ColumnId) -> ArrayRef {
    let set = table.snapshot().unwrap().series(TimeRange::ALL).unwrap();
    let ids = [id].into_iter().filter(|id| set.tag(*id).is_none()).collect::<Vec<_>>();
    let (mut reader, mut parts) = (set.reader(&ids, false).unwrap(), Vec::new());
    for series in 0..set.len() {
        reader.seek(series, TimeRange::ALL).unwrap();
        while let Some(run) = reader.next_run().unwrap() {
            parts.push(match set.tag(id) {
                Some(tag) => take(tag, &UInt32Array::from(vec![series as u32; run.rows.len()]), None).unwrap(),
                None => run.columns[0].slice(run.rows.start, run.rows.len()),
            });
        }
    }
    concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>()).unwrap()
}

pub fn latest(snapshot: &Snapshot, time: TimeRange) -> Vec<Row> {
    let set = snapshot.series(time).unwrap();
    let (present, columns) = set.latest(&["ts", "v", "note"].map(|column| id(snapshot, column))).unwrap();
    let host = |series| set.tag(id(snapshot, "host")).and_then(|hosts| text(hosts, series));
    present.set_indices().map(|series| row_at(host(series), &columns, series)).collect()
}

/// What a table should hold, in series, time and arrival order.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub policy: Duplicates,
    pub rows: Vec<Row>,
}

impl Model {
    pub fn new(policy: Duplicates) -> Self {
        Self { policy, rows: Vec::new() }
    }

    pub fn insert(&mut self, rows: &[Row]) {
        for new in rows {
            let after = self.rows.partition_point(|row| (&row.host, row.ts) <= (&new.host, new.ts));
            let same = self.rows[..after].last_mut().filter(|row| (&row.host, row.ts) == (&new.host, new.ts));
            match (self.policy, same) {
                (Duplicates::All, _) | (_, None) => self.rows.insert(after, new.clone()),
                (Duplicates::First, Some(_)) => {}
                (Duplicates::Last, Some(row)) => *row = new.clone(),
                (Duplicates::LastNonNull, Some(row)) => {
                    (row.v, row.note) = (new.v.or(row.v), new.note.clone().or(row.note.take()))
                }
            }
        }
    }

    pub fn replace(&mut self, doomed: impl Fn(&Row) -> bool, replacements: &[Row]) {
        self.rows.retain(|row| !doomed(row));
        self.insert(replacements);
    }
}

/// Waits for something that an engine does in its own time.
pub async fn eventually(is_so: impl AsyncFn() -> bool) {
    let began = Instant::now();
    while !is_so().await {
        assert!(began.elapsed() < Duration::from_secs(60), "still not so after a minute");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Every file under a folder whose path contains `part`, sorted.
pub fn files_under(folder: &Path, part: &str) -> Vec<PathBuf> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() { &mut folders } else { &mut files }.push(path);
        }
    }
    files.retain(|path| path.strip_prefix(folder).unwrap().to_str().unwrap().contains(part));
    files.sort();
    files
}
