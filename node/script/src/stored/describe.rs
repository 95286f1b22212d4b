//! What `schema` says of a database or a stored table.

use tickwell_model::{Duplicates, Level};
use tickwell_script_value::{Dict, Frame, NULL_INT, Result, Text, Type, Value, Vector};

use super::create::COMPRESSION;
use super::database::{ENGINE, SEQUENCE, engine, url_of};
use super::opened::Opened;
use super::{Database, scheme};
use crate::arrow::script_type;

pub(super) fn database(database: &Database) -> Result<Value> {
    let options = database.options()?;
    let mut entries: Vec<(Text, Value)> = vec![("databaseDir".into(), database.url().into())];
    entries.extend(scheme::entries(&options.levels, None)?);
    entries.push((ENGINE.into(), engine(&options).into()));
    for (name, value) in options.properties.iter().filter(|(name, _)| *name != ENGINE) {
        match value.parse::<i32>().ok().filter(|_| name == SEQUENCE) {
            Some(count) => entries.extend(sequence(count)),
            None => entries.push((name.into(), value.as_str().into())),
        }
    }
    if let Some(retention) = options.retention {
        entries.push(("retentionHours".into(), (retention.hours as usize).into()));
        entries.push(("retentionDimension".into(), retention.level.into()));
    }
    Ok(Dict::record(entries).into())
}

fn sequence(count: i32) -> [(Text, Value); 3] {
    [("partitionType", 0.into()), ("partitionTypeName", "SEQ".into()), ("partitionSchema", count.into())]
        .map(|(name, value)| (name.into(), value))
}

pub(super) fn table(table: &Opened) -> Result<Vec<(Text, Value)>> {
    let database = table.host.database(&table.name.database)?.1.unwrap_or_default();
    let (options, names, sorted) = (table.schema.options(), table.names(), table.sort_columns());
    // A table that SQL created is described as the engine that behaves most like it.
    let engine = table.property(ENGINE).unwrap_or(if sorted.is_empty() { "OLAP" } else { "TSDB" });
    let mut entries: Vec<(&str, Value)> = vec![
        (ENGINE, engine.into()),
        ("tableName", table.name.table.as_str().into()),
        ("dbUrl", url_of(&table.name.database).into()),
        ("tableComment", options.comment.clone().unwrap_or_default().into()),
        ("tableOwner", table.property("tableOwner").unwrap_or_default().into()),
        ("chunkGranularity", database.properties.get("chunkGranularity").map_or("TABLE", String::as_str).into()),
        ("encryptMode", "plaintext".into()),
        ("chunkPath", Value::NULL),
        ("colDefs", column_definitions(table)?.into()),
    ];
    let methods = names.iter().map(|name| table.property(&format!("{COMPRESSION}{name}")).unwrap_or("lz4"));
    let methods = [("name", Vector::from_texts(names.clone())), ("compressMethods", Vector::from_texts(methods))];
    entries.push(("compressMethods", Frame::new(methods)?.into()));
    if !sorted.is_empty() {
        let kept = match options.duplicates {
            Duplicates::All => "ALL",
            Duplicates::First => "FIRST",
            Duplicates::Last | Duplicates::LastNonNull => "LAST",
        };
        entries.push((if engine == "PKEY" { "primaryKey" } else { "sortColumns" }, Vector::from_texts(sorted).into()));
        entries.push(("keepDuplicates", kept.into()));
        for flag in ["softDelete", "latestKeyCache", "compressHashSortKey"] {
            entries.extend(table.property(flag).map(|value| (flag, (value == "true").into())));
        }
        let functions =
            table.property("sortKeyMappingFunction").and_then(|list| serde_json::from_str::<Vec<String>>(list).ok());
        entries.extend(functions.map(|texts| ("sortKeyMappingFunction", Vector::from_texts(texts).into())));
    }
    let levels: &[Level] = if table.domain.levels.is_empty() { &[] } else { &database.levels };
    let partitions = scheme::entries(levels, Some((&table.domain.columns, &table.empty(&names)?)))?;
    Ok(entries.into_iter().map(|(name, value)| (name.into(), value)).chain(partitions).collect())
}

fn column_definitions(table: &Opened) -> Result<Frame> {
    let columns = table.schema.columns();
    let types = || columns.iter().map(|column| script_type(column));
    let scale = |ty: Type| if ty.is_decimal() { ty.scale().into() } else { NULL_INT };
    Frame::new([
        ("name", Vector::from_texts(table.names())),
        ("typeString", Vector::from_texts(types().map(|declared| declared.to_string()))),
        ("typeInt", Vector::new(Type::Int, types().map(|declared| declared.code() & 0xffff).collect::<Vec<i32>>())),
        ("extra", Vector::from_ints(Type::Int, types().map(|declared| scale(declared.ty)).collect())),
        ("comment", Vector::from_texts(columns.iter().map(|column| column.comment.clone().unwrap_or_default()))),
    ])
}
