//! What this node does: its queries, memory and cached plans. In a cluster each node has its own.

use arrow::datatypes::DataType::{self, Int64, Utf8};
use chrono::Utc;
use tickwell_model::MemoryUse;

use super::{MICROSECONDS, Row, Source, View, count, text, time};
use crate::QueryEngine;

static QUERIES: [(&str, DataType); 7] = [
    ("id", Int64),
    ("user_name", Utf8),
    ("protocol", Utf8),
    ("database_name", Utf8),
    ("started", MICROSECONDS),
    ("elapsed_ms", Int64),
    ("query", Utf8),
];

pub(super) static VIEWS: [View; 3] = [
    View { database: "system", name: "queries", columns: &QUERIES, rows: Source::Node(queries) },
    View {
        database: "system",
        name: "memory",
        columns: &[("name", Utf8), ("used_bytes", Int64), ("limit_bytes", Int64)],
        rows: Source::Node(memory),
    },
    View {
        database: "system",
        name: "plan_cache",
        columns: &[("database_name", Utf8), ("query", Utf8), ("hits", Int64)],
        rows: Source::Node(plans),
    },
];

fn queries(engine: &QueryEngine) -> Vec<Row> {
    let now = Utc::now();
    let rows = engine.running.list().into_iter().map(|entry| {
        vec![
            count(entry.id),
            text(&entry.user),
            text(entry.protocol),
            text(&entry.database),
            time(entry.started),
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
