//! The rows of the catalog's tables, with their values in the order that [`super::tables`] lists.

use arrow::datatypes::DataType;
use tickwell_model::ColumnSpec;
use tickwell_model::types::tick_ns;

use super::tables::{PG_CLASS_OID, PG_PROC_OID};
use super::{Catalog, FIRST_FUNCTION_OID, Relation, key};
use crate::postgres::PostgresType;
use crate::postgres::names::RESERVED;
use crate::postgres::value::{Row, Value, row};
use crate::system::{self, CATALOG};

const BTREE_OID: i64 = 403;

/// For a table whose columns are all constant.
pub(super) fn one(_: &Catalog) -> Vec<Row> {
    vec![row![Value::Null]]
}

pub(super) fn databases(_: &Catalog) -> Vec<Row> {
    vec![row![CATALOG]]
}

pub(super) fn users(catalog: &Catalog) -> Vec<Row> {
    vec![row![&*catalog.session.user]]
}

pub(super) fn settings(catalog: &Catalog) -> Vec<Row> {
    catalog.session.settings.iter().map(|(name, value)| row![&**name, &**value]).collect()
}

pub(super) fn keywords(_: &Catalog) -> Vec<Row> {
    RESERVED.split(' ').map(|word| row![word]).collect()
}

pub(super) fn namespaces(catalog: &Catalog) -> Vec<Row> {
    catalog.schemas.iter().map(|(oid, name)| row![*oid, &**name]).collect()
}

pub(super) fn schemata(catalog: &Catalog) -> Vec<Row> {
    catalog.schemas.values().map(|name| row![CATALOG, &**name, &*catalog.session.user]).collect()
}

pub(super) fn classes(catalog: &Catalog) -> Vec<Row> {
    let row = |of: &Relation| {
        let (method, kind, columns) = match (of.stored(), of.indexed()) {
            (Some(schema), _) => (0, "r", schema.columns().len()),
            (_, Some(schema)) => (BTREE_OID, "i", key(schema).count()),
            _ => (0, "v", of.columns().len()),
        };
        let options = of.stored().map(|schema| {
            let pairs = schema.options().to_pairs().into_iter().filter(|(name, _)| *name != "comment");
            pairs.map(|(name, value)| Value::from(format!("{name}={value}"))).collect::<Vec<_>>()
        });
        row![of.oid, &*of.name, of.schema_oid, method, has_index(of), kind, columns as i64, options]
    };
    catalog.by_name().map(row).collect()
}

fn has_index(table: &Relation) -> bool {
    table.stored().is_some_and(|schema| key(schema).next().is_some())
}

pub(super) fn stored_tables(catalog: &Catalog) -> Vec<Row> {
    let stored = catalog.by_name().filter(|of| of.stored().is_some());
    stored.map(|of| row![&*of.schema, &*of.name, &*catalog.session.user, has_index(of)]).collect()
}

pub(super) fn views(catalog: &Catalog) -> Vec<Row> {
    let views = catalog.by_name().filter(|of| of.stored().or(of.indexed()).is_none());
    views.map(|of| row![&*of.schema, &*of.name, &*catalog.session.user]).collect()
}

pub(super) fn tables(catalog: &Catalog) -> Vec<Row> {
    let row = |of: &Relation| {
        let (kind, writable) = if of.stored().is_some() { ("BASE TABLE", "YES") } else { ("VIEW", "NO") };
        row![CATALOG, &*of.schema, &*of.name, kind, writable, of.comment()]
    };
    catalog.by_name().filter(|of| of.indexed().is_none()).map(row).collect()
}

/// `row` is also given the column's number.
fn for_columns(catalog: &Catalog, row: fn(&Relation, i64, &ColumnSpec) -> Option<Row>) -> Vec<Row> {
    let rows = |of| (1..).zip(Relation::columns(of)).filter_map(move |(number, column)| row(of, number, &column));
    catalog.by_name().flat_map(rows).collect()
}

pub(super) fn attributes(catalog: &Catalog) -> Vec<Row> {
    for_columns(catalog, |of, number, column| {
        let (kind, modifier) = (PostgresType::of(&column.field()), PostgresType::modifier(&column.data_type));
        let (bytes, dimensions) = (i64::from(kind.bytes()), i64::from(kind.is_array));
        let (required, has_default) = (!column.nullable, column.default.is_some());
        Some(row![of.oid, &*column.name, kind.oid(), bytes, number, modifier, dimensions, required, has_default])
    })
}

pub(super) fn defaults(catalog: &Catalog) -> Vec<Row> {
    for_columns(catalog, |of, number, column| Some(row![of.oid, number, column.default.as_deref()?]))
}

pub(super) fn columns(catalog: &Catalog) -> Vec<Row> {
    for_columns(catalog, |of, number, column| {
        let kind = PostgresType::of(&column.field());
        let (precision, scale) = precision(kind, &column.data_type);
        let is_time = of.stored().and_then(|schema| schema.time_column()).is_some_and(|time| time.name == column.name);
        let role = if is_time {
            "time"
        } else if column.tag {
            "tag"
        } else {
            "field"
        };
        of.indexed().is_none().then(|| {
            row![
                CATALOG,
                &*of.schema,
                &*of.name,
                &*column.name,
                number,
                column.default.as_deref(),
                if column.nullable { "YES" } else { "NO" },
                if kind.is_array { "ARRAY" } else { kind.base.sql_name },
                precision,
                scale,
                tick_ns(&column.data_type).map(|tick| 9u32.saturating_sub(tick.ilog10())),
                kind.name(),
                role,
                column.comment.as_deref(),
            ]
        })
    })
}

/// In digits for a decimal, else in bits.
fn precision(kind: PostgresType, data_type: &DataType) -> (Option<i64>, Option<i64>) {
    let packed = PostgresType::modifier(data_type) - 4;
    match kind {
        PostgresType::NUMERIC => (Some(packed >> 16), Some(packed & 0xffff)),
        PostgresType::INT2 | PostgresType::INT4 | PostgresType::INT8 => (Some(i64::from(kind.bytes()) * 8), Some(0)),
        PostgresType::FLOAT4 => (Some(f32::MANTISSA_DIGITS.into()), None),
        PostgresType::FLOAT8 => (Some(f64::MANTISSA_DIGITS.into()), None),
        _ => (None, None),
    }
}

pub(super) fn descriptions(catalog: &Catalog) -> Vec<Row> {
    let mut rows =
        for_columns(catalog, |of, number, column| Some(row![of.oid, PG_CLASS_OID, number, column.comment.as_deref()?]));
    rows.extend(catalog.by_name().filter_map(|of| Some(row![of.oid, PG_CLASS_OID, 0i64, of.comment()?])));
    let described = catalog.functions().iter().filter(|function| function.description.is_some());
    rows.extend(described.map(|function| row![function.oid, PG_PROC_OID, 0i64, function.description.as_deref()]));
    rows
}

/// Each index, with its table and the numbers of its columns there.
fn keys(catalog: &Catalog) -> impl Iterator<Item = (&Relation, &Relation, Row)> {
    catalog.by_name().filter_map(|index| {
        let numbers = key(index.indexed()?).map(|(number, _)| Value::Int(number)).collect();
        Some((index, catalog.relation(index.oid - 1)?, numbers))
    })
}

pub(super) fn indexes(catalog: &Catalog) -> Vec<Row> {
    let row = |(index, table, numbers): (&Relation, &Relation, Row)| {
        let (count, unique) = (numbers.len() as i64, index.is_primary_key());
        let zeros = Value::Vector(numbers.iter().map(|_| Value::Int(0)).collect());
        row![
            index.oid,
            table.oid,
            count,
            count,
            unique,
            unique,
            Value::Vector(numbers),
            zeros.clone(),
            zeros.clone(),
            zeros
        ]
    };
    keys(catalog).map(row).collect()
}

pub(super) fn index_definitions(catalog: &Catalog) -> Vec<Row> {
    let definition = |index: &Relation| catalog.index_definition(index.oid, 0);
    keys(catalog).map(|(index, table, _)| row![&*table.schema, &*table.name, &*index.name, definition(index)]).collect()
}

fn primary_keys(catalog: &Catalog) -> impl Iterator<Item = (&Relation, &Relation, Row)> {
    keys(catalog).filter(|(index, ..)| index.is_primary_key())
}

pub(super) fn constraints(catalog: &Catalog) -> Vec<Row> {
    let row = |(key, table, numbers): (&Relation, &Relation, Row)| {
        row![key.oid, &*key.name, key.schema_oid, table.oid, key.oid, Value::Array(numbers)]
    };
    primary_keys(catalog).map(row).collect()
}

pub(super) fn table_constraints(catalog: &Catalog) -> Vec<Row> {
    let row = |(key, table, _): (&Relation, &Relation, Row)| {
        row![CATALOG, &*key.schema, &*key.name, CATALOG, &*table.schema, &*table.name, "PRIMARY KEY"]
    };
    primary_keys(catalog).map(row).collect()
}

pub(super) fn key_columns(catalog: &Catalog) -> Vec<Row> {
    let rows = primary_keys(catalog).flat_map(|(key, table, _)| {
        (1i64..).zip(key.columns()).map(|(position, column)| {
            row![CATALOG, &*key.schema, &*key.name, CATALOG, &*table.schema, &*table.name, column.name, position]
        })
    });
    rows.collect()
}

pub(super) fn types(_: &Catalog) -> Vec<Row> {
    let row = |of: PostgresType| {
        let (category, array, reader) =
            if of.is_array { ("A", 0, "array_") } else { (of.base.category, of.base.array_oid, of.base.name) };
        let (kind, item) = (if of.base.category == "P" { "p" } else { "b" }, of.item().map_or(0, PostgresType::oid));
        let (input, receive) = (format!("{reader}in"), format!("{reader}recv"));
        row![of.oid(), of.name(), i64::from(of.bytes()), kind, category, item, array, input, receive]
    };
    PostgresType::all().map(row).collect()
}

pub(super) fn functions(catalog: &Catalog) -> Vec<Row> {
    let row = |of: &Function| {
        let kind = if matches!(of.kind.as_str(), "aggregate" | "window") { &of.kind[..1] } else { "f" };
        row![of.oid, &*of.name, kind, of.kind == "table", &*of.name]
    };
    catalog.functions().iter().map(row).collect()
}

/// One of the functions that ordinary queries can call.
pub(in crate::postgres) struct Function {
    oid: i64,
    name: String,
    kind: String,
    pub arguments: Option<String>,
    pub description: Option<String>,
}

impl Catalog {
    pub fn function(&self, oid: i64) -> Option<&Function> {
        self.functions().get(usize::try_from(oid.checked_sub(FIRST_FUNCTION_OID)?).ok()?)
    }

    fn functions(&self) -> &[Function] {
        self.functions.get_or_init(|| {
            let mut listed = system::functions(&self.states);
            listed.sort_by_cached_key(|row| (row[0].to_string(), row[1].to_string()));
            let function = |(oid, row): (i64, Vec<datafusion::common::ScalarValue>)| {
                let [name, kind, syntax, description] = [0, 1, 2, 3].map(|at| row[at].try_as_str().flatten());
                let arguments =
                    syntax.and_then(|syntax| Some(syntax.lines().next()?.split_once('(')?.1.rsplit_once(')')?.0));
                let [name, kind] = [name, kind].map(|text| text.unwrap_or_default().to_owned());
                Function {
                    oid,
                    name,
                    kind,
                    arguments: arguments.map(str::to_owned),
                    description: description.map(str::to_owned),
                }
            };
            (FIRST_FUNCTION_OID..).zip(listed).map(function).collect()
        })
    }
}
