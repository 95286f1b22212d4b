//! What the whole cluster holds: its nodes, and its tables' shards, sizes and files. Alone, a node is the cluster.
//!
//! `nodes` and `shards` are what an operator reads while a node is down, so they give NULL for what it cannot tell.
//! `tables` and `files` are whole or fail, like any query: a sum that lacks a shard would pass for the right one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::DataType::{self, Boolean, Float64, Int64, Utf8};
use datafusion::common::ScalarValue;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tickwell_model::types::tick_ns;
use tickwell_model::{ErrorKind, Result};
use tickwell_storage::{ShardReport, Table, TableStats};

use super::provider::Request;
use super::{MICROSECONDS, Row, Source, View, count, text, time};
use crate::NodeInfo;

const TABLES_ASKED_AT_ONCE: usize = 16;
/// A dead node delays each table's figures a little. However many tables there are, `system.shards` waits only this long.
const PATIENCE: Duration = Duration::from_secs(5);
const FIGURES: [&str; 5] = ["files", "file_rows", "file_bytes", "memtable_rows", "memtable_bytes"];

static NODES: [(&str, DataType); 13] = [
    ("name", Utf8),
    ("role", Utf8),
    ("http_addr", Utf8),
    ("flight_addr", Utf8),
    ("is_leader", Boolean),
    ("state", Utf8),
    ("version", Utf8),
    ("started", MICROSECONDS),
    ("shards", Int64),
    ("log_groups", Int64),
    ("queries", Int64),
    ("memory_bytes", Int64),
    ("cpu_seconds", Float64),
];

static FILES: [(&str, DataType); 12] = [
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
    ("shard", Int64),
];

pub(super) static VIEWS: [View; 4] = [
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
        rows: Source::Cluster(|request| tables(request).boxed()),
    },
    View {
        database: "system",
        name: "files",
        columns: &FILES,
        rows: Source::Cluster(|request| files(request).boxed()),
    },
    View {
        database: "system",
        name: "shards",
        columns: &[
            ("database_name", Utf8),
            ("table_name", Utf8),
            ("shard", Int64),
            ("node", Utf8),
            ("log_group", Int64),
            ("files", Int64),
            ("file_rows", Int64),
            ("file_bytes", Int64),
            ("memtable_rows", Int64),
            ("memtable_bytes", Int64),
        ],
        rows: Source::Cluster(|request| shards(request).map(Ok).boxed()),
    },
    View {
        database: "system",
        name: "nodes",
        columns: &NODES,
        rows: Source::Cluster(|request| nodes(request).boxed()),
    },
];

async fn nodes(request: Request) -> Result<Vec<Row>> {
    let Some(topology) = request.topology else { return Ok(Vec::new()) };
    let row = |node: NodeInfo| {
        vec![
            text(node.name),
            text(node.role),
            text(node.http_addr),
            text(node.flight_addr),
            ScalarValue::from(node.is_leader),
            text(node.state),
            text(node.version),
            time(node.started),
            count(node.shards),
            count(node.log_groups),
            known_count(node.load.map(|load| load.queries)),
            known_count(node.load.map(|load| load.memory_bytes)),
            ScalarValue::Float64(node.load.map(|load| load.cpu_seconds)),
        ]
    };
    Ok(topology.nodes().await?.into_iter().map(row).collect())
}

async fn shards(request: Request) -> Vec<Row> {
    let holder = |table: &Table, shard| request.topology.as_ref()?.holder_now(table.slot_of(shard));
    let stats = if reads_figures(&request) { prompt_stats(request.tables.clone()).await } else { HashMap::new() };
    let mut rows = Vec::new();
    for table in &request.tables {
        rows.extend((0..table.schema().shards()).map(|shard| {
            let node = ScalarValue::Utf8(holder(table, shard).map(|node| node.name));
            let known = stats.get(&(table.id(), shard)).map(figures);
            let placement = [count(shard), node, count(table.log_group())];
            names(table).into_iter().chain(placement).chain(figure_cells(known)).collect()
        }));
    }
    rows
}

/// By table id and shard, for the shards whose holders answer without delay.
pub(crate) async fn prompt_stats(tables: Vec<Arc<Table>>) -> HashMap<(u64, u32), TableStats> {
    let ask = |table: Arc<Table>| async move {
        let (id, reports) = (table.id(), table.reports_now().await);
        stream::iter(reports).map(move |report| ((id, report.shard), report.stats))
    };
    let answers = stream::iter(tables).map(ask).buffer_unordered(TABLES_ASKED_AT_ONCE);
    answers.take_until(tokio::time::sleep(PATIENCE)).flatten().boxed().collect().await
}

async fn tables(request: Request) -> Result<Vec<Row>> {
    let row = |table: &Table, totals| {
        let mode = text(table.schema().options().duplicates.update_mode());
        names(table).into_iter().chain([mode]).chain(figure_cells(totals)).collect()
    };
    if !reads_figures(&request) {
        return Ok(request.tables.iter().map(|table| row(table, None)).collect());
    }
    let totals = |reports: &[ShardReport]| {
        std::array::from_fn(|figure| reports.iter().map(|report| figures(&report.stats)[figure]).sum())
    };
    let reported = all_reports(request.tables, false).await?;
    Ok(reported.iter().map(|(table, reports)| row(table, Some(totals(reports)))).collect())
}

async fn files(request: Request) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (table, reports) in all_reports(request.tables, true).await? {
        let tick = table.schema().time_column().and_then(|column| tick_ns(&column.data_type));
        let time = |ticks: i64| {
            let microseconds =
                tick.and_then(|tick| (i128::from(ticks) * i128::from(tick)).div_euclid(1_000).try_into().ok());
            ScalarValue::TimestampMicrosecond(microseconds, None)
        };
        for ShardReport { shard, files, .. } in reports {
            rows.extend(files.into_iter().map(|file| {
                let names = names(&table).into_iter().chain([text(file.path), text(file.kind)]);
                let sizes = [file.rows, file.bytes, file.series].map(count);
                let times = [time(file.time.min), time(file.time.max)];
                let places = [file.min_seq, file.max_seq, u64::from(shard)].map(count);
                names.chain(sizes).chain(times).chain(places).collect()
            }));
        }
    }
    Ok(rows)
}

/// A table that is dropped meanwhile is left out.
async fn all_reports(tables: Vec<Arc<Table>>, with_files: bool) -> Result<Vec<(Arc<Table>, Vec<ShardReport>)>> {
    let ask = move |table: Arc<Table>| async move {
        match table.reports(with_files).await {
            Ok(reports) => Ok(Some((table, reports))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.context(format_args!("table {}", table.name()))),
        }
    };
    let answers = stream::iter(tables).map(ask).buffered(TABLES_ASKED_AT_ONCE).boxed();
    Ok(answers.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
}

fn names(table: &Table) -> [ScalarValue; 2] {
    let name = table.name();
    [text(name.database), text(name.table)]
}

fn reads_figures(request: &Request) -> bool {
    request.columns.iter().any(|column| FIGURES.contains(&column.as_str()))
}

/// In the order of [`FIGURES`].
fn figures(stats: &TableStats) -> [u64; 5] {
    [stats.files, stats.file_rows, stats.file_bytes, stats.memtable_rows, stats.memtable_bytes]
}

fn figure_cells(figures: Option<[u64; 5]>) -> [ScalarValue; 5] {
    std::array::from_fn(|position| known_count(figures.map(|figures| figures[position])))
}

fn known_count(value: Option<u64>) -> ScalarValue {
    value.map_or(ScalarValue::Int64(None), count)
}
