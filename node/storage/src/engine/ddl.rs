//! Changes to the catalog. Each is one journal entry, checked and committed under the catalog's lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use tickwell_model::{
    Alteration, DEFAULT_DATABASE, Error, ErrorKind, Result, TableName, TableSchema, TableSpec, names,
};

use super::{Engine, Inner, Listing};
use crate::Table;
use crate::catalog::{Catalog, Change, TableEntry};
use crate::context::blocking;
use crate::journal::Journal;
use crate::manifest::{Manifest, ManifestEdit, manifest_prefix};

const RESERVED_DATABASES: [&str; 3] = ["system", "information_schema", "pg_catalog"];

/// A table that can be written but not yet found by name. Unless it is published, dropping this deletes it.
pub struct NewTable {
    table: Arc<Table>,
    published: bool,
    runtime: tokio::runtime::Handle,
}

impl NewTable {
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }
}

impl Drop for NewTable {
    fn drop(&mut self) {
        if !self.published {
            let table = Arc::clone(&self.table);
            self.runtime.spawn_blocking(move || table.destroy());
        }
    }
}

impl Engine {
    pub async fn create_database(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        names::check("database", &name)?;
        self.change(move |_, catalog| {
            let mut taken = catalog.databases.iter().map(String::as_str).chain(RESERVED_DATABASES);
            match taken.find(|other| names::same_ignoring_case(other, &name)) {
                Some(other) => Err(Error::new(ErrorKind::AlreadyExists, format!("database '{other}' already exists"))),
                None => Ok(vec![Change::CreateDatabase(name)]),
            }
        })
        .await
    }

    pub async fn drop_database(&self, name: &str, cascade: bool) -> Result<()> {
        let name = name.to_owned();
        self.change(move |inner, catalog| {
            let name = inner.listing.read().database(&name)?.to_owned();
            let tables = catalog.tables.iter().filter(|entry| entry.database == name);
            let mut changes: Vec<Change> = tables.map(|entry| Change::DropTable(entry.id)).collect();
            if name == DEFAULT_DATABASE {
                return Err(Error::invalid(format!("the default database '{name}' cannot be dropped")));
            }
            if !changes.is_empty() && !cascade {
                return Err(Error::invalid(format!(
                    "database '{name}' is not empty; add CASCADE to drop its tables too"
                )));
            }
            changes.push(Change::DropDatabase(name));
            Ok(changes)
        })
        .await
    }

    pub async fn create_table(&self, name: TableName, spec: TableSpec) -> Result<Arc<Table>> {
        let name = self.inner.new_name(name)?;
        if let Some(existing) = self.inner.listing.read().namesake(&name) {
            return Err(exists(&existing.name()));
        }
        self.publish_table(self.prepare_table(name, spec).await?, false).await
    }

    /// A table to fill before anyone can see it, which makes creating and filling it one atomic step.
    pub async fn prepare_table(&self, name: TableName, spec: TableSpec) -> Result<NewTable> {
        let (inner, runtime) = (Arc::clone(&self.inner), tokio::runtime::Handle::current());
        let (name, schema) = (inner.new_name(name)?, TableSchema::new(spec)?);
        blocking(move || {
            // The log may still hold records of tables that were never published, so an id must not come twice.
            let id = (uuid::Uuid::new_v4().as_u64_pair().1 & ((1 << 52) - 1)) | (1 << 52);
            let mut manifest = Journal::empty(&inner.context, manifest_prefix(id), Manifest::default());
            manifest.commit(&ManifestEdit::default())?;
            let table = Table::new(&inner.registry, &inner.log, id, name, schema, manifest);
            inner.registry.add(&table);
            Ok(NewTable { table, published: false, runtime })
        })
        .await
    }

    pub async fn publish_table(&self, mut new: NewTable, replace: bool) -> Result<Arc<Table>> {
        let inner = Arc::clone(&self.inner);
        blocking(move || {
            let (table, mut attempted) = (Arc::clone(&new.table), false);
            let outcome = inner.change(|inner, _| {
                let name = inner.new_name(table.name())?;
                let mut changes = match inner.listing.read().namesake(&name) {
                    Some(existing) if replace => vec![Change::DropTable(existing.id())],
                    Some(existing) => return Err(exists(&existing.name())),
                    None => Vec::new(),
                };
                changes.push(Change::PutTable(TableEntry::new(table.id(), name, (*table.schema()).clone())));
                attempted = true;
                Ok(changes)
            });
            // An entry whose put failed may be in the store all the same, and then its table must be.
            new.published = attempted && !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::DiskFull);
            drop(new);
            outcome.map(|()| table)
        })
        .await
    }

    /// Makes all of the changes, or none.
    pub async fn alter_table(&self, table: &Table, changes: Vec<Alteration>) -> Result<()> {
        let (id, name) = (table.id(), table.name());
        // Older rows are given a new column's value block by block, and a whole memtable is one block.
        let adds = changes.iter().any(|change| matches!(change, Alteration::AddColumn(_)));
        let long = table.stats().memtable_rows > self.inner.context.thresholds.block_rows as u64;
        if let Some(table) = self.inner.registry.get(id).filter(|_| adds && long) {
            table.flush().await?;
        }
        self.change(move |_, catalog| {
            let entry = entry(catalog, id, &name)?;
            Ok(vec![Change::PutTable(TableEntry { schema: entry.schema.altered(changes)?, ..entry.clone() })])
        })
        .await
    }

    pub async fn rename_table(&self, table: &Table, to: TableName) -> Result<()> {
        let (id, name) = (table.id(), table.name());
        self.change(move |inner, catalog| {
            let (entry, to) = (entry(catalog, id, &name)?, inner.new_name(to)?);
            match inner.listing.read().namesake(&to).filter(|existing| existing.id() != id) {
                Some(existing) => Err(exists(&existing.name())),
                None => {
                    Ok(vec![Change::PutTable(TableEntry { database: to.database, name: to.table, ..entry.clone() })])
                }
            }
        })
        .await
    }

    pub async fn drop_table(&self, table: &Table) -> Result<()> {
        let (id, name) = (table.id(), table.name());
        self.change(move |_, catalog| entry(catalog, id, &name).map(|_| vec![Change::DropTable(id)])).await
    }

    async fn change(
        &self,
        decide: impl FnOnce(&Inner, &Catalog) -> Result<Vec<Change>> + Send + 'static,
    ) -> Result<()> {
        let inner = Arc::clone(&self.inner);
        blocking(move || inner.change(decide)).await
    }
}

impl Inner {
    fn change(&self, decide: impl FnOnce(&Self, &Catalog) -> Result<Vec<Change>>) -> Result<()> {
        let mut catalog = self.catalog.lock();
        let changes = decide(self, catalog.value())?;
        let only_drops = changes.iter().all(|change| matches!(change, Change::DropTable(_) | Change::DropDatabase(_)));
        if only_drops { catalog.commit_urgently(&changes) } else { catalog.commit(&changes) }?;
        let mut dropped = Vec::new();
        for change in changes {
            match change {
                Change::PutTable(entry) => self
                    .registry
                    .get(entry.id)
                    .into_iter()
                    .for_each(|table| table.redefine(entry.table_name(), entry.schema.clone())),
                Change::DropTable(id) => dropped.extend(self.registry.get(id)),
                Change::CreateDatabase(_) | Change::DropDatabase(_) => {}
            }
        }
        *self.listing.write() = Listing::new(catalog.value(), &self.registry);
        self.registry.catalog_number.store(catalog.number(), Relaxed);
        self.version.fetch_add(1, Release);
        drop(catalog);
        dropped.iter().for_each(|table| table.destroy());
        self.log.trim();
        Ok(())
    }

    /// A checked name, with its database spelt as it is stored.
    fn new_name(&self, name: TableName) -> Result<TableName> {
        names::check("table", &name.table)?;
        Ok(TableName::new(self.listing.read().database(&name.database)?, name.table))
    }
}

fn entry<'a>(catalog: &'a Catalog, id: u64, name: &TableName) -> Result<&'a TableEntry> {
    catalog
        .tables
        .iter()
        .find(|entry| entry.id == id)
        .ok_or_else(|| Error::not_found(format!("table {name} has been dropped")))
}

fn exists(name: &TableName) -> Error {
    Error::new(ErrorKind::AlreadyExists, format!("table {name} already exists"))
}
