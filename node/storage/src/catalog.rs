//! The stored list of databases and tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tickwell_model::{DEFAULT_DATABASE, DatabaseOptions, Result, TableName, TableSchema, streams};

use crate::cluster::Admission;
use crate::envelope::{Format, corrupt};
use crate::journal::Journaled;

pub(crate) const PREFIX: &str = "catalog";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Catalog {
    /// Set for good by a cluster's first leader. It keeps out a standalone node, which would take every log for itself.
    #[serde(default)]
    pub clustered: bool,
    pub databases: Vec<String>,
    pub tables: Vec<TableEntry>,
    /// Of the databases that scripts created.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub options: BTreeMap<String, Arc<DatabaseOptions>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub definitions: Definitions,
}

/// Texts that scripts keep for all nodes, under `{kind}/{name}`.
pub(crate) type Definitions = BTreeMap<String, Arc<str>>;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TableEntry {
    pub id: u64,
    pub database: String,
    pub name: String,
    pub log_group: u32,
    pub shards: u32,
    pub schema: TableSchema,
    /// Set while a node of a cluster fills a table that cannot be found by name yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filled_by: Option<Admission>,
}

impl TableEntry {
    pub fn new(id: u64, name: TableName, schema: TableSchema) -> Self {
        Self {
            id,
            database: name.database,
            name: name.table,
            log_group: 0,
            shards: schema.shards(),
            schema,
            filled_by: None,
        }
    }

    pub fn table_name(&self) -> TableName {
        TableName::new(&self.database, &self.name)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "a few are made for one entry, and none is kept")]
pub(crate) enum Change {
    CreateDatabase(String),
    DropDatabase(String),
    /// Creates a table, or replaces the entry with the same id.
    PutTable(TableEntry),
    DropTable(u64),
    BecomeCluster,
    SetOptions(String, Arc<DatabaseOptions>),
    /// Sets a definition, or removes it.
    Define(String, Option<Arc<str>>),
}

impl Change {
    pub fn put_id(&self) -> Option<u64> {
        if let Self::PutTable(entry) = self { Some(entry.id) } else { None }
    }
}

impl Default for Catalog {
    fn default() -> Self {
        let (tables, options, definitions) = Default::default();
        Self { clustered: false, databases: vec![DEFAULT_DATABASE.to_owned()], tables, options, definitions }
    }
}

impl Journaled for Catalog {
    type Edit = Vec<Change>;
    const FORMAT: Format = Format { kind: "catalog", version: 5 };

    fn apply(&mut self, changes: &Vec<Change>) {
        for change in changes {
            match change {
                Change::CreateDatabase(name) => self.databases.push(name.clone()),
                Change::DropDatabase(name) => {
                    self.databases.retain(|database| database != name);
                    self.options.remove(name);
                }
                Change::PutTable(entry) => {
                    self.tables.retain(|table| table.id != entry.id);
                    self.tables.push(entry.clone());
                }
                Change::DropTable(id) => self.tables.retain(|table| table.id != *id),
                Change::BecomeCluster => self.clustered = true,
                Change::SetOptions(name, options) => drop(self.options.insert(name.clone(), Arc::clone(options))),
                Change::Define(key, Some(text)) => drop(self.definitions.insert(key.clone(), Arc::clone(text))),
                Change::Define(key, None) => drop(self.definitions.remove(key)),
            }
        }
    }

    /// Version 3 added what scripts store. Version 4 added streams' tables, whose floor earlier releases would ignore.
    /// Version 5 added what HoraeDB's and EventQL's tables declare.
    fn version(&self) -> u32 {
        if self.tables.iter().any(|table| table.schema.needs_catalog_5()) {
            return 5;
        }
        if self.tables.iter().any(|table| streams::id_of(&table.schema).is_some()) {
            return 4;
        }
        let has_layouts = self.tables.iter().any(|table| table.schema.layout().is_some());
        if has_layouts || !self.options.is_empty() || !self.definitions.is_empty() { 3 } else { 2 }
    }

    fn check(&self) -> Result<()> {
        let fits =
            |table: &&TableEntry| table.shards == table.schema.shards() && (self.clustered || table.log_group == 0);
        match self.tables.iter().find(|table| !fits(table)) {
            Some(table) => {
                Err(corrupt(format_args!("table {} has shards or a log group that it cannot have", table.name)))
            }
            None => Ok(()),
        }
    }
}

impl Catalog {
    /// The tables that can be found by name.
    pub fn published(&self) -> impl Iterator<Item = &TableEntry> {
        self.tables.iter().filter(|table| table.filled_by.is_none())
    }
}
