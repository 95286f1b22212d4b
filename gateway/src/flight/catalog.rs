//! Flight SQL's catalog calls. There is one catalog, and its schemas are the databases.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use arrow_flight::error::FlightError;
use arrow_flight::sql::{Command, CommandGetPrimaryKeys, CommandGetTables};
use tickwell_model::{Duplicates, Error, Result, TableName};

use super::handle::unsupported;
use super::{Caller, capabilities};

pub(super) const CATALOG: &str = "tickwell";
const TABLE_TYPE: &str = "TABLE";

pub(super) fn answer(caller: &Caller, command: Command, method: &str) -> Result<RecordBatch> {
    let built = match command {
        Command::CommandGetCatalogs(command) => {
            let mut catalogs = command.into_builder();
            catalogs.append(CATALOG);
            catalogs.build()
        }
        Command::CommandGetDbSchemas(command) => {
            let mut schemas = command.into_builder();
            caller.node().databases().iter().for_each(|database| schemas.append(CATALOG, database));
            schemas.build()
        }
        Command::CommandGetTables(command) => tables(caller, command),
        Command::CommandGetTableTypes(command) => {
            let mut types = command.into_builder();
            types.append(TABLE_TYPE);
            types.build()
        }
        Command::CommandGetSqlInfo(command) => capabilities::sql_info(command),
        Command::CommandGetXdbcTypeInfo(command) => capabilities::type_info(command),
        Command::CommandGetPrimaryKeys(command) => return primary_key(caller, command),
        Command::CommandGetImportedKeys(_)
        | Command::CommandGetExportedKeys(_)
        | Command::CommandGetCrossReference(_) => Ok(no_foreign_keys()),
        other => return Err(unsupported(&other, method)),
    };
    built.map_err(|error| Error::invalid(format!("the catalog cannot be listed: {error}")))
}

fn tables(caller: &Caller, command: CommandGetTables) -> Result<RecordBatch, FlightError> {
    let mut tables = command.into_builder();
    for table in caller.node().tables() {
        tables.append(CATALOG, &table.name.database, &table.name.table, TABLE_TYPE, &table.schema.arrow())?;
    }
    tables.build()
}

/// The tags and the time column, unless the table keeps duplicates. A missing table has no key, as in JDBC.
fn primary_key(caller: &Caller, command: CommandGetPrimaryKeys) -> Result<RecordBatch> {
    let database = command.db_schema.unwrap_or_else(|| caller.session.database.clone());
    let mut name = TableName::new(database, command.table);
    let mut key = Vec::new();
    if command.catalog.is_none_or(|catalog| catalog == CATALOG)
        && let Ok(table) = caller.node().table(&name)
        && table.schema.options().duplicates != Duplicates::All
    {
        key.extend(table.schema.tags().chain(table.schema.time_column()).map(|column| column.name.clone()));
        name = table.name;
    }
    let len = key.len();
    let repeated = |text: &str| Arc::new(StringArray::from(vec![text; len])) as ArrayRef;
    Ok(RecordBatch::try_from_iter_with_nullable([
        ("catalog_name", repeated(CATALOG), true),
        ("db_schema_name", repeated(&name.database), true),
        ("table_name", repeated(&name.table), false),
        ("column_name", Arc::new(StringArray::from(key)), false),
        ("key_name", Arc::new(StringArray::new_null(len)), true),
        ("key_sequence", Arc::new(Int32Array::from_iter_values(1..=len as i32)), false),
    ])?)
}

fn no_foreign_keys() -> RecordBatch {
    let text = |name: String, nullable| Field::new(name, DataType::Utf8, nullable);
    let mut fields = Vec::new();
    for side in ["pk", "fk"] {
        let parts = [("catalog", true), ("db_schema", true), ("table", false), ("column", false)];
        fields.extend(parts.map(|(part, nullable)| text(format!("{side}_{part}_name"), nullable)));
    }
    fields.push(Field::new("key_sequence", DataType::Int32, false));
    fields.extend(["fk", "pk"].map(|side| text(format!("{side}_key_name"), true)));
    fields.extend(["update_rule", "delete_rule"].map(|name| Field::new(name, DataType::UInt8, false)));
    RecordBatch::new_empty(Arc::new(Schema::new(fields)))
}
