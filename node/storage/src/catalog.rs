//! The stored list of databases and tables.

use serde::{Deserialize, Serialize};
use tickwell_model::{DEFAULT_DATABASE, Error, ErrorKind, Result, TableName, TableSchema};

use crate::envelope::Format;
use crate::journal::Journaled;

pub(crate) const PREFIX: &str = "catalog";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Catalog {
    /// The number of log groups, which is fixed when a deployment is created.
    pub log_groups: u32,
    pub databases: Vec<String>,
    pub tables: Vec<TableEntry>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TableEntry {
    pub id: u64,
    pub database: String,
    pub name: String,
    pub log_group: u32,
    pub shards: u32,
    pub schema: TableSchema,
}

impl TableEntry {
    pub fn new(id: u64, name: TableName, schema: TableSchema) -> Self {
        Self { id, database: name.database, name: name.table, log_group: 0, shards: 1, schema }
    }

    pub fn table_name(&self) -> TableName {
        TableName::new(&self.database, &self.name)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    CreateDatabase(String),
    DropDatabase(String),
    /// Creates a table, or replaces the entry with the same id.
    PutTable(TableEntry),
    DropTable(u64),
}

impl Default for Catalog {
    fn default() -> Self {
        Self { log_groups: 1, databases: vec![DEFAULT_DATABASE.to_owned()], tables: Vec::new() }
    }
}

impl Journaled for Catalog {
    type Edit = Vec<Change>;
    const FORMAT: Format = Format { kind: "catalog", version: 1 };

    fn apply(&mut self, changes: &Vec<Change>) {
        for change in changes {
            match change {
                Change::CreateDatabase(name) => self.databases.push(name.clone()),
                Change::DropDatabase(name) => self.databases.retain(|database| database != name),
                Change::PutTable(entry) => {
                    self.tables.retain(|table| table.id != entry.id);
                    self.tables.push(entry.clone());
                }
                Change::DropTable(id) => self.tables.retain(|table| table.id != *id),
            }
        }
    }

    fn check(&self) -> Result<()> {
        if self.log_groups == 1 && self.tables.iter().all(|table| (table.log_group, table.shards) == (0, 1)) {
            return Ok(());
        }
        let message = "it has several log groups or shards, from a newer Tickwell; this release reads only one of each";
        Err(Error::new(ErrorKind::Corrupt, message))
    }
}
