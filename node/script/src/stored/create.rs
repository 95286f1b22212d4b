//! Creates tables: chooses, for an engine's partitions and sort columns, the tags and the time of the stored table.

use std::collections::BTreeMap;

use tickwell_model::{
    DatabaseOptions, Duplicates, Grain, Layout, Level, Rule, TableName, TableOptions, TableSpec, types,
};
use tickwell_script_value::{Call, Error, Frame, Library, Result, Table, Text, Type, Value, bail, ensure, invalid};

use super::database::{ENGINE, SEQUENCE, engine};
use super::{Database, Domain, InMemory, StoredTable, scheme};
use crate::arrow::{column_spec, grain, stored_type};

/// In the order of their constants.
const DUPLICATES: [&str; 3] = ["ALL", "FIRST", "LAST"];
/// Starts the property that holds a column's entry of `compressMethods`.
pub(super) const COMPRESSION: &str = "compress:";

/// Where a function takes each option.
struct Places {
    compression: usize,
    sorting: usize,
    duplicates: usize,
    soft_delete: usize,
    indexes: usize,
    encryption: usize,
    primary_key: usize,
}

pub(super) fn register(library: &mut Library) {
    library.add(
        "createPartitionedTable(dbHandle, table, [tableName], [partitionColumns], [compressMethods], [sortColumns], \
         [keepDuplicates=ALL], [sortKeyMappingFunction], [softDelete=false], [indexes], [latestKeyCache=false], \
         [compressHashSortKey=true], [encryptMode='plaintext'], [primaryKey])",
        create_partitioned,
    );
    library.add(
        "createDimensionTable|createTable(dbHandle, table, tableName, [compressMethods], [sortColumns], \
         [keepDuplicates=ALL], [softDelete=false], [indexes], [encryptMode='plaintext'], [primaryKey])",
        |call| {
            let places = Places {
                compression: 3,
                sorting: 4,
                duplicates: 5,
                soft_delete: 6,
                indexes: 7,
                encryption: 8,
                primary_key: 9,
            };
            create(call, &places, Domain::default(), BTreeMap::new())
        },
    );
}

fn create_partitioned(call: &mut Call) -> Result<Value> {
    let database = Database::of(call, 0)?;
    let (options, columns) = (database.options()?, call.optional(3, Call::texts)?.unwrap_or_default());
    let columns: Vec<Text> = columns.into_iter().filter(|name| !name.is_empty()).collect();
    let has_scheme = !options.levels.is_empty() || options.properties.contains_key(SEQUENCE);
    ensure!(has_scheme, "the database has no partitions; use createDimensionTable or saveTable");
    let domain = Domain { levels: options.levels.iter().map(Level::for_table).collect(), columns };
    if let Database::Memory(_) = database {
        return in_memory(call, Domain { levels: options.levels.clone(), ..domain });
    }
    let mut properties = BTreeMap::new();
    if call.given(7) {
        let text =
            |function: Value| if let Value::Function(function) = function { function.text() } else { String::new() };
        let texts: Vec<String> = call.vector(7)?.iter().map(text).collect();
        properties.insert("sortKeyMappingFunction".to_owned(), serde_json::Value::from(texts).to_string());
    }
    if engine(&options) == "IOTDB" {
        properties.insert("latestKeyCache".to_owned(), call.flag(10, false)?.to_string());
        properties.insert("compressHashSortKey".to_owned(), call.flag(11, true)?.to_string());
    }
    let places = Places {
        compression: 4,
        sorting: 5,
        duplicates: 6,
        soft_delete: 8,
        indexes: 9,
        encryption: 12,
        primary_key: 13,
    };
    create(call, &places, domain, properties)
}

fn in_memory(call: &Call, domain: Domain) -> Result<Value> {
    let table = |value: &Value| if let Value::Table(table) = value { Some(table.clone()) } else { None };
    let several = call.arg(1).as_tuple().and_then(|tables| tables.iter().map(table).collect::<Option<Vec<_>>>());
    let source = match several.filter(|tables| !tables.is_empty()) {
        Some(tables) => InMemory::over(domain.resolved(&tables[0].layout()?)?, tables)?,
        None => {
            let model = call.table(1)?;
            let (layout, keys) = (model.layout()?, model.key_names());
            let rows = if keys.is_empty() {
                Table::new(layout.clone())
            } else {
                Table::keyed(&layout, model.kind(), &keys, None)?
            };
            InMemory::new(domain.resolved(&layout)?, rows)
        }
    };
    Ok(Table::from_source(std::sync::Arc::new(source)).into())
}

impl Domain {
    /// With its columns spelt as in `layout`, if they suit their levels.
    pub(crate) fn resolved(self, layout: &Frame) -> Result<Self> {
        let (wanted, given) = (self.levels.len(), self.columns.len());
        ensure!(wanted == given, "the database needs {wanted} partition column(s), not {given}");
        if let Some(call) = self.columns.iter().find(|name| name.ends_with(')') && layout.find(name).is_none()) {
            return Err(Error::unsupported(format!(
                "cannot partition by the call {call}; store its value in a column"
            )));
        }
        let columns = spelt(layout, &self.columns)?;
        for (level, name) in self.levels.iter().zip(&columns) {
            scheme::check_column(level, name, layout.column(name)?.declared())?;
        }
        Ok(Self { columns, ..self })
    }
}

fn spelt(layout: &Frame, names: &[Text]) -> Result<Vec<Text>> {
    Ok(tickwell_script_value::source::project(layout, Some(names))?.names().to_vec())
}

fn create(call: &mut Call, at: &Places, domain: Domain, mut properties: BTreeMap<String, String>) -> Result<Value> {
    let (connection, database) = Database::stored(call, 0)?;
    let (layout, name) = (call.table(1)?.layout()?, TableName::new(database, call.text(2)?));
    let options = connection.host.database(&name.database)?.1.unwrap_or_default();
    let (domain, engine) = (domain.resolved(&layout)?, engine(&options));
    let sorting = call.optional(if call.given(at.primary_key) { at.primary_key } else { at.sorting }, Call::texts)?;
    let sort_columns = spelt(&layout, &sorting.unwrap_or_default())?;
    let duplicates = duplicates(call, at.duplicates, engine, &domain, &sort_columns)?;

    if call.choice(at.encryption, &["plaintext"]).is_err() {
        return Err(Error::unsupported("tables are not encrypted: encryptMode must be 'plaintext'"));
    }
    call.optional(at.indexes, Call::dict)?;
    if let Some(methods) = call.optional(at.compression, Call::dict)? {
        for (column, method) in spelt(&layout, &methods.keys().texts()?)?.iter().zip(methods.values().texts()?.iter()) {
            let is_known = ["lz4", "delta", "zstd", "chimp"].contains(&method.to_lowercase().as_str());
            ensure!(is_known, "a compression method is lz4, delta, zstd or chimp, not '{method}'");
            properties.insert(format!("{COMPRESSION}{column}"), method.to_lowercase().to_string());
        }
    }
    properties.insert("softDelete".to_owned(), call.flag(at.soft_delete, false)?.to_string());
    properties.insert("tableOwner".to_owned(), connection.access().user);
    properties.insert(ENGINE.to_owned(), engine.to_owned());
    let spec = table_spec(&layout, &Shape { domain, sort_columns, duplicates, properties }, &options)?;
    connection.host.create_table(&connection.access(), name.clone(), spec, None)?;
    Ok(StoredTable::load(connection, &name)?.into())
}

fn duplicates(call: &Call, at: usize, engine: &str, domain: &Domain, sort_columns: &[Text]) -> Result<Duplicates> {
    let numbered = call.arg(at).as_int().map(|code| usize::try_from(code).ok().and_then(|code| DUPLICATES.get(code)));
    let chosen = match numbered.flatten().copied().map_or_else(|| call.choice(at, &DUPLICATES), Ok)? {
        "FIRST" => Duplicates::First,
        "LAST" => Duplicates::Last,
        _ => Duplicates::All,
    };
    match engine {
        "OLAP" if sort_columns.is_empty() && chosen == Duplicates::All => Ok(chosen),
        "OLAP" => bail!("sortColumns, primaryKey and keepDuplicates need the TSDB, IOTDB or PKEY engine, not OLAP"),
        "PKEY" => {
            ensure!(!sort_columns.is_empty(), "a table of the PKEY engine needs a primaryKey");
            ensure!(chosen != Duplicates::First, "a table of the PKEY engine keeps the last row of each key");
            let missing = domain.columns.iter().find(|name| !sort_columns.contains(name));
            missing.map_or(Ok(Duplicates::Last), |name| {
                Err(invalid!("the primaryKey must include the partition column '{name}'"))
            })
        }
        _ if sort_columns.is_empty() => bail!("a table of the {engine} engine needs sortColumns"),
        _ => Ok(chosen),
    }
}

#[derive(Clone)]
pub(super) struct Shape {
    pub domain: Domain,
    pub sort_columns: Vec<Text>,
    pub duplicates: Duplicates,
    pub properties: BTreeMap<String, String>,
}

pub(super) fn table_spec(layout: &Frame, shape: &Shape, database: &DatabaseOptions) -> Result<TableSpec> {
    let Shape { domain, sort_columns, duplicates, properties } = shape.clone();
    let time = time_column(layout, shape, database);
    let mut columns = Vec::new();
    let mut arrival_order = sort_columns.is_empty();
    for (name, values) in layout.iter() {
        let (mut column, ty) = (column_spec(name, values.declared())?, values.ty());
        if Some(name) != time.as_ref() && (sort_columns.contains(name) || domain.columns.contains(name)) {
            ensure!(values.is_flat(), "the column '{name}' is {}, and cannot order rows", values.declared());
            // A tag with a value for nearly every row is slow, so it is one only where duplicates must be found.
            let is_last = sort_columns.len() > 1 && sort_columns.last() == Some(name);
            let is_fine = is_last || ty.is_floating() || (ty.is_temporal() && !matches!(ty, Type::Date | Type::Month));
            column.tag = duplicates != Duplicates::All || !is_fine;
            arrival_order |= !column.tag;
        }
        columns.push(column);
    }
    let texts = |names: Vec<Text>| names.iter().map(String::from).collect();
    let (partition_columns, sort_columns) = (texts(domain.columns), texts(sort_columns));
    let layout = Layout { partition_columns, levels: domain.levels, sort_columns, arrival_order, properties };
    let options = TableOptions { layout: Some(layout), ..TableOptions::new(duplicates) };
    Ok(TableSpec { columns, time_column: time.map(String::from), options })
}

/// The column by which storage is to order each series. It can hold no null.
fn time_column(layout: &Frame, shape: &Shape, database: &DatabaseOptions) -> Option<Text> {
    let stored = |name: &Text| stored_type(layout.column(name).ok()?.declared()).ok();
    let is_calendar = |name: &&Text| stored(name).is_some_and(|stored| types::tick_ns(&stored).is_some());
    let is_instant = |name: &&Text| {
        let grain = layout.column(name).ok().and_then(|column| grain(column.ty()));
        is_calendar(name) && !matches!(grain, Some(Grain::DAY | Grain::Month))
    };
    let stands_in = |name: &&Text| stored(name).is_some_and(|stored| types::orders_series(&stored));
    let (Domain { levels, columns }, sorted) = (&shape.domain, &shape.sort_columns);
    let by_time = columns.iter().find(is_instant).or_else(|| columns.iter().find(is_calendar));
    let chosen = if shape.duplicates != Duplicates::All {
        let last = |test: &dyn Fn(&&Text) -> bool| sorted.iter().rev().find(|name| test(name));
        let is_time_of_day =
            |name: &&Text| stands_in(name) && layout.column(name).is_ok_and(|column| column.ty().is_temporal());
        let times = last(&is_instant).or_else(|| last(&is_time_of_day)).or_else(|| last(&is_calendar));
        times.or_else(|| last(&stands_in)).or(by_time)
    } else {
        let expiring = database.retention.and_then(|retention| columns.get(retention.level));
        let ranged = levels.iter().zip(columns).filter(|(level, _)| matches!(level.rule, Rule::Range(_)));
        let ranged = ranged.map(|(_, name)| name).find(stands_in).filter(|_| sorted.is_empty());
        expiring.or(sorted.last().filter(is_instant)).or(by_time).or(ranged)
    };
    chosen.cloned()
}
