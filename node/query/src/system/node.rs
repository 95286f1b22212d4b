//! What the node holds and does: its tables' sizes, files, queries, memory and cached plans.

use arrow::datatypes::DataType::{self, Int64, Timestamp, Utf8};
use arrow::datatypes::TimeUnit;
use chrono::Utc;
use datafusion::common::ScalarValue;
use tickwell_model::MemoryUse;
use tickwell_model::types::tick_ns;

use super::{Row, View, count, text};
use crate::QueryEngine;

const MICROSECONDS: DataType = Timestamp(TimeUnit::Microsecond, None);

static FILES: [(&str, DataType); 11] = [
    ("database_name", Utf8),
    ("table_name", Utf8),
    ("path", Utf8),
    ("kind", Utf8),
    ("row_count", Int64),
    ("bytes", Int64),
    ("series", Int64),
    ("min_time", MICROSECONDS),
    ("max_time", MICROSECONDS),
    ("min_sequence", Int64),
    ("max_sequence", Int64),
];

static QUERIES: [(&str, DataType); 7] = [
    ("id", Int64),
    ("user_name", Utf8),
    ("protocol", Utf8),
    ("database_name", Utf8),
    ("started", MICROSECONDS),
    ("elapsed_ms", Int64),
    ("query", Utf8),
];

pub(super) static VIEWS: [View; 5] = [
    View {
        database: "system",
        name: "tables",
        columns: &[
            ("database_name", Utf8),
            ("table_name", Utf8),
            ("update_mode", Utf8),
            ("files", Int64),
            ("file_rows", Int64),
            ("file_bytes", Int64),
            ("memtable_rows", Int64),
            ("memtable_bytes", Int64),
        ],
        rows: tables,
    },
    View { database: "system", name: "files", columns: &FILES, rows: files },
    View { database: "system", name: "queries", columns: &QUERIES, rows: queries },
    View {
        database: "system",
        name: "memory",
        columns: &[("name", Utf8), ("used_bytes", Int64), ("limit_bytes", Int64)],
        rows: memory,
    },
    View {
        database: "system",
        name: "plan_cache",
        columns: &[("database_name", Utf8), ("query", Utf8), ("hits", Int64)],
        rows: plans,
    },
];

fn tables(engine: &QueryEngine) -> Vec<Row> {
    let rows = engine.storage.tables().into_iter().map(|table| {
        let (name, stats) = (table.name(), table.stats());
        let names = [text(name.database), text(name.table), text(table.schema().options().duplicates.update_mode())];
        let sizes = [stats.files, stats.file_rows, stats.file_bytes, stats.memtable_rows, stats.memtable_bytes];
        names.into_iter().chain(sizes.map(count)).collect()
    });
    rows.collect()
}

fn files(engine: &QueryEngine) -> Vec<Row> {
    let mut rows = Vec::new();
    for table in engine.storage.tables() {
        let name = table.name();
        let tick = table.schema().time_column().and_then(|column| tick_ns(&column.data_type));
        let time = |ticks: i64| {
            let microseconds =
                tick.and_then(|tick| (i128::from(ticks) * i128::from(tick)).div_euclid(1_000).try_into().ok());
            ScalarValue::TimestampMicrosecond(microseconds, None)
        };
        rows.extend(table.files().into_iter().map(|file| {
            let names = [text(&name.database), text(&name.table), text(file.path), text(file.kind)];
            let times = [time(file.time.min), time(file.time.max)];
            let (sizes, sequences) =
                ([file.rows, file.bytes, file.series].map(count), [file.min_seq, file.max_seq].map(count));
            names.into_iter().chain(sizes).chain(times).chain(sequences).collect()
        }));
    }
    rows
}

fn queries(engine: &QueryEngine) -> Vec<Row> {
    let now = Utc::now();
    let rows = engine.running.list().into_iter().map(|entry| {
        vec![
            count(entry.id),
            text(&entry.user),
            text(entry.protocol),
            text(&entry.database),
            ScalarValue::TimestampMicrosecond(Some(entry.started.timestamp_micros()), None),
            count((now - entry.started).num_milliseconds()),
            text(&entry.text),
        ]
    });
    rows.collect()
}

fn memory(engine: &QueryEngine) -> Vec<Row> {
    let budget = engine.storage.memory();
    let uses = MemoryUse::ALL.map(|by| (by.name(), budget.used(by), budget.ceiling(by)));
    let rows = uses.into_iter().chain([("total", budget.total_used(), budget.limit())]);
    rows.map(|(name, used, limit)| vec![text(name), count(used), count(limit)]).collect()
}

fn plans(engine: &QueryEngine) -> Vec<Row> {
    engine
        .plans
        .list()
        .into_iter()
        .map(|shape| vec![text(shape.database), text(shape.text), count(shape.hits)])
        .collect()
}
