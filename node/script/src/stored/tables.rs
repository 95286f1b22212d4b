//! The functions that load, list, rename, save and drop stored tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use tickwell_model::names::quote;
use tickwell_model::{Alteration, DatabaseOptions, Duplicates, TableName};
use tickwell_script_value::source::{Filter, Scan, Source};
use tickwell_script_value::{Call, Frame, Library, Result, Table, Value, Vector, ensure, invalid};

use super::create::{Shape, table_spec};
use super::database::{found, is_local, listed_databases, name_of, tables_of, url_of};
use super::opened::{Opened, sql_name};
use super::{Connection, Database, Domain, InMemory, StoredTable, partitions, write_key};
use crate::arrow::to_batch;

const MAX_COMMENT_BYTES: usize = 4096;

pub(super) fn register(library: &mut Library) {
    library.add("loadTable(database, tableName, [partitions], [memoryMode=false])", load_table);
    library.add("existsTable(dbUrl, tableName)", |call| {
        let exists = |(connection, name): (Connection, TableName)| connection.host.table(&name);
        Ok(found(named(call).and_then(exists))?.is_some().into())
    });
    library.add("dropTable(dbHandle, tableName)", |call| {
        let (connection, name) = named(call)?;
        connection.execute(&format!("DROP TABLE {}", sql_name(&name))).map(|()| Value::Nothing)
    });
    library.add("truncate(dbUrl, tableName)", truncate);
    library.add("renameTable(dbHandle, tableName, newTableName)", |call| {
        let ((connection, name), to) = (named(call)?, call.text(2)?);
        connection.execute(&format!("ALTER TABLE {} RENAME TO {}", sql_name(&name), quote(&to)))?;
        Ok(StoredTable::load(connection, &TableName::new(name.database, to))?.into())
    });
    library.add("setTableComment(table, comment)", |call| {
        let (table, value) = (call.table(0)?, String::from(call.text(1)?));
        let stored = StoredTable::of(&table).ok_or_else(|| call.wrong(0, "a stored table"))?;
        ensure!(value.len() <= MAX_COMMENT_BYTES, "a comment has at most {MAX_COMMENT_BYTES} bytes");
        let set = Alteration::SetOption { name: "comment".to_owned(), value };
        stored
            .connection
            .host
            .alter_table(&stored.connection.access(), &stored.name, vec![set])
            .map(|()| Value::Nothing)
    });
    library.add("getTables(dbHandle)", |call| {
        Ok(Vector::from_texts(listed(call)?.into_iter().map(|name| name.table)).into())
    });
    library.add("getDFSTablesByDatabase(directory)", |call| Ok(urls(&listed(call)?)));
    library.add("getClusterDFSTables|getDFSTables([includeSysTable=true])", |call| {
        let host = Connection::of(call)?.host;
        let (databases, mut tables) = (listed_databases(&*host)?, host.tables()?);
        tables.retain(|table| databases.contains(&table.database));
        Ok(urls(&tables))
    });
    library.add("listTables(dbUrl)", |call| {
        let names = Vector::from_texts(listed(call)?.into_iter().map(|name| name.table));
        Ok(Frame::new([("tableName", names.clone()), ("physicalIndex", names)])?.into())
    });
    library.add("saveTable(dbHandle, table, [tableName], [append=false], [compression=false])", save_table);
    library.add("savePartition(dbHandle, table, tableName, [compression=true])", |call| {
        let (connection, database) = Database::stored(call, 0)?;
        StoredTable::load(connection, &TableName::new(database, call.text(2)?))?.append(&call.frame(1)?)?;
        Ok(Value::Nothing)
    });
}

/// The table that the first two arguments name.
fn named(call: &mut Call) -> Result<(Connection, TableName)> {
    let (connection, database) = match call.text(0) {
        Ok(url) => (Connection::of(call)?, name_of(&url)),
        Err(_) => Database::stored(call, 0)?,
    };
    Ok((connection, TableName::new(database, call.text(1)?)))
}

fn truncate(call: &mut Call) -> Result<Value> {
    let (connection, name) = named(call)?;
    let table = Opened::new(&*connection.host, connection.access(), &name)?;
    table.check_not_held()?;
    // TRUNCATE takes no key, so a retry would remove the rows that the first attempt went on to write.
    match write_key(&table.name) {
        Some(_) => table.delete(&[]).map(|_| Value::Nothing),
        None => connection.execute(&format!("TRUNCATE TABLE {}", sql_name(&name))).map(|()| Value::Nothing),
    }
}

fn listed(call: &mut Call) -> Result<Vec<TableName>> {
    let (connection, database) = Database::stored(call, 0)?;
    tables_of(&connection, &database)
}

fn urls(tables: &[TableName]) -> Value {
    let shown = tables.iter().filter(|name| !is_local(&name.database));
    Vector::from_texts(shown.map(|name| format!("{}/{}", url_of(&name.database), name.table))).into()
}

fn load_table(call: &mut Call) -> Result<Value> {
    let (connection, name) = named(call)?;
    let (table, into_memory) = (StoredTable::load(connection, &name)?, call.flag(3, false)?);
    let stored = StoredTable::of(&table).ok_or_else(|| invalid!("{name} is not stored"))?;
    if !is_local(&name.database) {
        ensure!(!call.given(2), "only a database on the disk loads chosen partitions; filter the table instead");
        return Ok(table.into());
    }
    let (domain, is_saved) = stored.open().map(|opened| (opened.domain.clone(), opened.property(SAVED).is_some()))?;
    if !into_memory && !is_saved && !call.given(2) {
        return Ok(table.into());
    }
    let filters: Vec<Filter> =
        call.optional(2, |call, at| partitions::holding(&domain, call.arg(at)))?.unwrap_or_default();
    let rows = Table::new(stored.scan(&Scan { filters, ..Scan::default() })?);
    Ok(if domain.levels.is_empty() { rows } else { Table::from_source(Arc::new(InMemory::new(domain, rows))) }.into())
}

/// Marks a table that is a copy of one in memory, and is loaded as one.
const SAVED: &str = "saved";

fn save_table(call: &mut Call) -> Result<Value> {
    let (connection, database) = Database::stored(call, 0)?;
    ensure!(is_local(&database), "a table of {} is made with createPartitionedTable or createTable", url_of(&database));
    let table = call.optional(2, Call::text)?.or_else(|| call.label(1).cloned());
    let name = TableName::new(database, table.ok_or_else(|| call.wrong(2, "a string"))?);
    let (rows, held) = (call.frame(1)?, found(StoredTable::load(connection.clone(), &name))?);
    if let (Some(held), true) = (&held, call.flag(3, false)?) {
        return held.append(&rows).map(|_| Value::Nothing);
    }
    let is_partitioned = held
        .as_ref()
        .and_then(StoredTable::of)
        .is_some_and(|held| held.domain().is_ok_and(|domain| !domain.levels.is_empty()));
    ensure!(!is_partitioned, "the table '{}' is partitioned, so it cannot be replaced", name.table);
    let properties = BTreeMap::from([(SAVED.to_owned(), true.to_string())]);
    let shape = Shape { domain: Domain::default(), sort_columns: Vec::new(), duplicates: Duplicates::All, properties };
    let spec = table_spec(&rows, &shape, &DatabaseOptions::default())?;
    connection.host.create_table(&connection.access(), name, spec, Some(to_batch(&rows)?)).map(|()| Value::Nothing)
}
