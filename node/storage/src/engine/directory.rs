//! The catalog as this node knows it, and its tables by name and by id.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use tickwell_model::{DatabaseOptions, Error, Result, TableName, names};

use crate::Table;
use crate::catalog::{Catalog, Definitions, TableEntry};
use crate::context::Context;
use crate::journal::Journal;

pub(crate) struct Directory {
    pub journal: Mutex<Journal<Catalog>>,
    /// It agrees with the journal whenever that is not locked.
    pub listing: RwLock<Listing>,
    pub version: AtomicU64,
}

/// Only tables that writes have created can differ from others in no more than case.
#[derive(Default)]
pub(crate) struct Listing {
    pub databases: BTreeMap<String, BTreeMap<String, Arc<Table>>>,
    /// Also the tables that a node of a cluster is still filling.
    pub by_id: BTreeMap<u64, Arc<Table>>,
    pub options: BTreeMap<String, Arc<DatabaseOptions>>,
    pub definitions: Definitions,
}

impl Directory {
    pub fn new(journal: Journal<Catalog>) -> Arc<Self> {
        Arc::new(Self { journal: Mutex::new(journal), listing: RwLock::default(), version: AtomicU64::new(0) })
    }

    /// Makes the listing agree with the locked journal, with `open` for the tables that are new to it. Returns those
    /// that have left it.
    pub fn publish(
        &self,
        context: &Context,
        journal: &Journal<Catalog>,
        open: impl Fn(&TableEntry) -> Option<Arc<Table>>,
    ) -> Vec<Arc<Table>> {
        let (catalog, mut old) = (journal.value(), self.listing.read().by_id.clone());
        let databases = catalog.databases.iter().map(|name| (name.clone(), BTreeMap::new())).collect();
        let (options, definitions) = (catalog.options.clone(), catalog.definitions.clone());
        let mut listing = Listing { databases, by_id: BTreeMap::new(), options, definitions };
        for entry in &catalog.tables {
            let Some(table) = old.remove(&entry.id).or_else(|| open(entry)) else { continue };
            table.definition.update(entry);
            if entry.filled_by.is_none() {
                listing.databases.entry(entry.database.clone()).or_default().insert(entry.name.clone(), table.clone());
            }
            listing.by_id.insert(entry.id, table);
        }
        *self.listing.write() = listing;
        self.version.fetch_add(1, Ordering::Release);
        context.catalog_number.store(journal.number(), Ordering::Release);
        old.into_values().collect()
    }

    pub fn table(&self, id: u64) -> Result<Arc<Table>> {
        self.listing.read().by_id.get(&id).cloned().ok_or_else(|| Error::not_found("the table has been dropped"))
    }

    pub fn tables(&self) -> Vec<Arc<Table>> {
        self.listing.read().by_id.values().cloned().collect()
    }
}

impl Listing {
    pub fn database(&self, name: &str) -> Result<&str> {
        let (stored, _) = lookup(&self.databases, name).ok_or_else(|| {
            let hint = names::suggestion(name, self.databases.keys().map(String::as_str));
            Error::not_found(format!("database '{name}' not found{hint}"))
        })?;
        Ok(stored)
    }

    pub fn has_unpublished(&self) -> bool {
        self.by_id.len() > self.databases.values().map(BTreeMap::len).sum()
    }

    /// The table with this name, in whatever case.
    pub fn namesake(&self, name: &TableName) -> Option<&Arc<Table>> {
        Some(lookup(lookup(&self.databases, &name.database)?.1, &name.table)?.1)
    }

    /// The table whose name has this very case.
    pub fn spelt(&self, name: &TableName) -> Option<&Arc<Table>> {
        lookup(&self.databases, &name.database)?.1.get(&name.table)
    }

    /// The table that a name means: the one spelt so, or else its only namesake.
    pub fn resolve(&self, name: &TableName) -> Result<Option<&Arc<Table>>> {
        let Some((_, tables)) = lookup(&self.databases, &name.database) else { return Ok(None) };
        if let Some(table) = tables.get(&name.table) {
            return Ok(Some(table));
        }
        let mut namesakes = tables.iter().filter(|(stored, _)| names::same_ignoring_case(stored, &name.table));
        match (namesakes.next(), namesakes.next()) {
            (Some((one, _)), Some((other, _))) => {
                Err(Error::invalid(format!("the table '{}' could be '{one}' or '{other}'", name.table)))
            }
            (only, _) => Ok(only.map(|(_, table)| table)),
        }
    }

    /// A checked name, with its database spelt as it is stored.
    pub fn new_name(&self, name: &TableName) -> Result<TableName> {
        names::check("table", &name.table)?;
        Ok(TableName::new(self.database(&name.database)?, &name.table))
    }
}

fn lookup<'a, T>(named: &'a BTreeMap<String, T>, name: &str) -> Option<(&'a String, &'a T)> {
    named.get_key_value(name).or_else(|| named.iter().find(|(stored, _)| names::same_ignoring_case(stored, name)))
}
