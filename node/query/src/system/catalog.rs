//! What there is: databases, tables, columns and functions.

use arrow::datatypes::DataType::{Int64, Utf8};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Documentation;
use tickwell_model::{ColumnSpec, TableName};

use super::{CATALOG, DATABASES, Row, Source, View, count, text, views};
use crate::QueryEngine;
use crate::planning::States;
use crate::syntax::types::declaration;

pub(super) static VIEWS: [View; 4] = [
    View {
        database: "information_schema",
        name: "schemata",
        columns: &[("catalog_name", Utf8), ("schema_name", Utf8)],
        rows: Source::Node(schemata),
    },
    View {
        database: "information_schema",
        name: "tables",
        columns: &[
            ("table_catalog", Utf8),
            ("table_schema", Utf8),
            ("table_name", Utf8),
            ("table_type", Utf8),
            ("table_comment", Utf8),
        ],
        rows: Source::Node(tables),
    },
    View {
        database: "information_schema",
        name: "columns",
        columns: &[
            ("table_catalog", Utf8),
            ("table_schema", Utf8),
            ("table_name", Utf8),
            ("column_name", Utf8),
            ("ordinal_position", Int64),
            ("column_default", Utf8),
            ("is_nullable", Utf8),
            ("data_type", Utf8),
            ("column_role", Utf8),
            ("column_comment", Utf8),
        ],
        rows: Source::Node(columns),
    },
    View {
        database: "system",
        name: "functions",
        columns: &[("function_name", Utf8), ("kind", Utf8), ("syntax", Utf8), ("description", Utf8)],
        rows: Source::Node(|engine| functions(&engine.states)),
    },
];

fn schemata(engine: &QueryEngine) -> Vec<Row> {
    let names = engine.storage.databases().into_iter().chain(DATABASES.map(str::to_owned));
    names.map(|name| vec![text(CATALOG), text(name)]).collect()
}

fn tables(engine: &QueryEngine) -> Vec<Row> {
    let row = |name: TableName, kind: &str, comment| {
        vec![text(CATALOG), text(name.database), text(name.table), text(kind), ScalarValue::Utf8(comment)]
    };
    let stored = engine.storage.tables().into_iter();
    let stored = stored.map(|table| row(table.name(), "BASE TABLE", table.schema().options().comment.clone()));
    stored.chain(views().map(|view| row(view.name(), "VIEW", None))).collect()
}

fn columns(engine: &QueryEngine) -> Vec<Row> {
    let mut rows = Vec::new();
    for table in engine.storage.tables() {
        let (name, schema) = (table.name(), table.schema());
        for (position, spec) in schema.columns().iter().enumerate() {
            let role = if schema.tsid_column() == Some(spec) {
                "series id"
            } else if spec.tag {
                "tag"
            } else if schema.is_key(spec) {
                "time"
            } else {
                "field"
            };
            rows.push(column(&name, position, spec, role));
        }
    }
    for view in views() {
        for (position, (name, data_type)) in view.columns.iter().enumerate() {
            rows.push(column(&view.name(), position, &ColumnSpec::new(*name, data_type.clone()), "field"));
        }
    }
    rows
}

fn column(table: &TableName, position: usize, spec: &ColumnSpec, role: &str) -> Row {
    vec![
        text(CATALOG),
        text(&table.database),
        text(&table.table),
        text(&spec.name),
        count(position + 1),
        ScalarValue::Utf8(spec.default.clone()),
        text(if spec.nullable { "YES" } else { "NO" }),
        text(declaration(&spec.data_type)),
        text(role),
        ScalarValue::Utf8(spec.comment.clone()),
    ]
}

/// A function that planning respells, so that no registry knows it: its names, kind, arguments and description.
pub(crate) type Signature = (&'static [&'static str], &'static str, &'static str, &'static str);

/// Each one's name, kind, syntax and description.
pub(crate) fn functions(states: &States) -> Vec<Row> {
    let state = &states.full;
    let row = |name: &String, kind: &str, docs: Option<&Documentation>| {
        let (syntax, description) = docs.map(|docs| (docs.syntax_example.clone(), docs.description.clone())).unzip();
        vec![text(name), text(kind), ScalarValue::Utf8(syntax), ScalarValue::Utf8(description)]
    };
    let scalar = state.scalar_functions().iter().map(|(name, function)| row(name, "scalar", function.documentation()));
    let aggregate =
        state.aggregate_functions().iter().map(|(name, function)| row(name, "aggregate", function.documentation()));
    let window = state.window_functions().iter().map(|(name, function)| row(name, "window", function.documentation()));
    let table = state.table_functions().keys().map(|name| row(name, "table", None));
    let respelled = crate::eventql::SIGNATURES.iter().chain(crate::horaedb::calls::SIGNATURES);
    let respelled = respelled.flat_map(|&(names, kind, arguments, description)| {
        names
            .iter()
            .map(move |name| vec![text(*name), text(kind), text(format!("{name}({arguments})")), text(description)])
    });
    scalar.chain(aggregate).chain(window).chain(table).chain(respelled).collect()
}
