//! Changes to the catalog. Each is one journal entry, decided on the entry before it.

use std::sync::Arc;

use tickwell_model::{
    Alteration, DEFAULT_DATABASE, DatabaseOptions, Error, ErrorKind, Result, TableName, TableSchema, TableSpec, names,
};

use super::{Engine, Inner, Listing, Mode};
use crate::Table;
use crate::catalog::{Catalog, Change, TableEntry};
use crate::context::blocking;
use crate::table::{Definition, Home};

const RESERVED_DATABASES: [&str; 3] = ["system", "information_schema", "pg_catalog"];

/// Chooses the changes to make, which may be none. In a cluster it is asked again whenever another change gets in first.
pub(crate) trait Decide: Fn(&Listing, &Catalog) -> Result<Vec<Change>> + Send + Sync + 'static {}

impl<F: Fn(&Listing, &Catalog) -> Result<Vec<Change>> + Send + Sync + 'static> Decide for F {}

/// A table that can be written but not yet found by name. Unless it is published, dropping this deletes it.
pub struct NewTable {
    table: Arc<Table>,
    pub(super) entry: TableEntry,
    engine: Arc<Inner>,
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
        let table = Arc::clone(&self.table);
        match &self.engine.mode {
            Mode::Alone(_) if self.published => {}
            Mode::Alone(_) => drop(self.runtime.spawn_blocking(move || table.destroy())),
            Mode::Cluster(member) => {
                let (member, id) = (Arc::clone(member), table.id());
                member.filling.lock().remove(&id);
                if !self.published {
                    self.runtime.spawn(async move { member.drop_unpublished(move |entry| entry.id == id).await });
                }
            }
        }
    }
}

impl Engine {
    pub async fn create_database(&self, name: &str) -> Result<()> {
        self.create_database_with(name, None).await
    }

    pub async fn create_database_with(&self, name: &str, options: Option<DatabaseOptions>) -> Result<()> {
        let (name, options) = (name.to_owned(), options.map(Arc::new));
        names::check("database", &name)?;
        self.change(move |_, catalog| {
            let mut taken = catalog.databases.iter().map(String::as_str).chain(RESERVED_DATABASES);
            match taken.find(|other| names::same_ignoring_case(other, &name)) {
                Some(other) => Err(Error::new(ErrorKind::AlreadyExists, format!("database '{other}' already exists"))),
                None => {
                    let set = options.clone().map(|options| Change::SetOptions(name.clone(), options));
                    Ok([Change::CreateDatabase(name.clone())].into_iter().chain(set).collect())
                }
            }
        })
        .await
    }

    pub async fn drop_database(&self, name: &str, cascade: bool) -> Result<()> {
        let name = name.to_owned();
        self.change(move |listing, catalog| {
            let name = listing.database(&name)?.to_owned();
            let tables = catalog.published().filter(|entry| entry.database == name);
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
        if let Some(existing) = self.inner.directory.listing.read().namesake(&name) {
            return Err(exists(&existing.name()));
        }
        if !self.is_clustered() {
            return self.publish_table(self.prepare_table(name, spec).await?, false).await;
        }
        let entry = self.new_entry(&name, spec)?;
        let id = entry.id;
        self.change(move |listing, _| publication(listing, &entry, false)).await?;
        self.table_by_id(id)
    }

    fn new_entry(&self, name: &TableName, spec: TableSpec) -> Result<TableEntry> {
        let entry = self.unplaced_entry(name, spec)?;
        Ok(match &self.inner.mode {
            Mode::Alone(_) => entry,
            Mode::Cluster(member) => member.place_tables(vec![entry]).remove(0),
        })
    }

    pub(super) fn unplaced_entry(&self, name: &TableName, spec: TableSpec) -> Result<TableEntry> {
        let (name, schema) = (self.inner.directory.listing.read().new_name(name)?, TableSchema::new(spec)?);
        // The log may still hold records of tables that were never published, so an id must not come twice.
        let id = (uuid::Uuid::new_v4().as_u64_pair().1 & ((1 << 52) - 1)) | (1 << 52);
        Ok(TableEntry::new(id, name, schema))
    }

    /// A table to fill before anyone can see it, which makes creating and filling it one atomic step.
    pub async fn prepare_table(&self, name: TableName, spec: TableSpec) -> Result<NewTable> {
        let (engine, runtime) = (Arc::clone(&self.inner), tokio::runtime::Handle::current());
        let entry = self.new_entry(&name, spec)?;
        let new = move |table, entry| NewTable { table, entry, engine, published: false, runtime };
        let (registry, definition) = (Arc::clone(&self.inner.registry), Definition::new(&entry));
        match &self.inner.mode {
            Mode::Alone(group) => {
                let group = Arc::clone(group);
                blocking(move || {
                    let account = group.add(&definition)?;
                    let home = Home::Here { group, account: Arc::clone(&account) };
                    let new = new(Table::new(&registry, definition, home), entry);
                    account.home.confirm_manifest().map(|()| new)
                })
                .await
            }
            Mode::Cluster(member) => {
                let hidden = TableEntry { filled_by: Some(member.admission()?), ..entry.clone() };
                member.filling.lock().insert(entry.id);
                // It exists before its entry does, so that a caller who gives up meanwhile leaves nothing behind.
                let mut new = new(Table::new(&registry, definition, Home::Cluster(Arc::clone(member))), entry);
                self.change(move |_, _| Ok(vec![Change::PutTable(hidden.clone())])).await?;
                new.table = self.table_by_id(new.entry.id)?;
                Ok(new)
            }
        }
    }

    pub async fn publish_table(&self, mut new: NewTable, replace: bool) -> Result<Arc<Table>> {
        let (table, entry) = (Arc::clone(&new.table), new.entry.clone());
        if self.is_clustered() {
            self.change(move |listing, _| match listing.by_id.contains_key(&entry.id) {
                true => publication(listing, &entry, replace),
                false => {
                    Err(Error::unavailable("this node lost its lease while it filled the table; nothing is stored"))
                }
            })
            .await?;
            new.published = true;
            return Ok(table);
        }
        self.publish_alone(vec![new], move |listing, _| publication(listing, &entry, replace)).await.map(|()| table)
    }

    /// Those of the `new` tables that the changes leave out are deleted.
    pub(super) async fn publish_alone(&self, new: Vec<NewTable>, decide: impl Decide) -> Result<()> {
        let inner = Arc::clone(&self.inner);
        blocking(move || {
            let mut attempted = Vec::new();
            let decide = |listing: &Listing, catalog: &Catalog| {
                decide(listing, catalog).inspect(|changes| attempted.extend(changes.iter().filter_map(Change::put_id)))
            };
            let outcome = inner.change_alone(decide, &new);
            // An entry whose put failed may be in the store all the same, and then its tables must be.
            let refused = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::DiskFull);
            new.into_iter().for_each(|mut new| new.published = attempted.contains(&new.entry.id) && !refused);
            outcome
        })
        .await
    }

    /// Older rows are given a new column's value block by block, and a whole memtable is one block.
    pub(super) async fn before_new_columns(&self, table: &Table) -> Result<()> {
        let most = self.inner.registry.context.thresholds.block_rows as u64;
        let is_large = table.reports(false).await?.iter().any(|report| report.stats.memtable_rows > most);
        if is_large { table.flush().await } else { Ok(()) }
    }

    /// Makes all of the changes, or none.
    pub async fn alter_table(&self, table: &Table, changes: Vec<Alteration>) -> Result<()> {
        let (id, name) = (table.id(), table.name());
        if changes.iter().any(|change| matches!(change, Alteration::AddColumn(_))) {
            self.before_new_columns(table).await?;
        }
        self.change(move |_, catalog| {
            let entry = entry(catalog, id, &name)?;
            Ok(vec![Change::PutTable(TableEntry { schema: entry.schema.altered(changes.clone())?, ..entry.clone() })])
        })
        .await
    }

    pub async fn rename_table(&self, table: &Table, to: TableName) -> Result<()> {
        let (id, name) = (table.id(), table.name());
        self.change(move |listing, catalog| {
            let (entry, to) = (entry(catalog, id, &name)?, listing.new_name(&to)?);
            if to.database != entry.database && entry.schema.levels().next().is_some() {
                return Err(Error::unsupported(format!("{name} has its database's partitions, so it cannot leave it")));
            }
            match listing.namesake(&to).filter(|existing| existing.id() != id) {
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

    pub(super) async fn change(
        &self,
        decide: impl Fn(&Listing, &Catalog) -> Result<Vec<Change>> + Send + Sync + 'static,
    ) -> Result<()> {
        let inner = Arc::clone(&self.inner);
        match &self.inner.mode {
            Mode::Alone(_) => blocking(move || inner.change_alone(decide, &[])).await,
            Mode::Cluster(member) => member.change_catalog(decide).await,
        }
    }
}

impl Inner {
    /// `new` has the tables that the changes publish.
    fn change_alone(
        &self,
        decide: impl FnOnce(&Listing, &Catalog) -> Result<Vec<Change>>,
        new: &[NewTable],
    ) -> Result<()> {
        let mut catalog = self.directory.journal.lock();
        let changes = decide(&self.directory.listing.read(), catalog.value())?;
        if changes.is_empty() {
            return Ok(());
        }
        let only_drops = changes.iter().all(|change| matches!(change, Change::DropTable(_) | Change::DropDatabase(_)));
        if only_drops { catalog.commit_urgently(&changes) } else { catalog.commit(&changes) }?;
        let open =
            |entry: &TableEntry| new.iter().find(|new| new.entry.id == entry.id).map(|new| Arc::clone(&new.table));
        let dropped = self.directory.publish(&self.registry.context, &catalog, open);
        drop(catalog);
        dropped.iter().for_each(|table| table.destroy());
        if let Mode::Alone(group) = &self.mode {
            group.log.trim();
        }
        Ok(())
    }
}

/// The changes that give a table its name.
fn publication(listing: &Listing, entry: &TableEntry, replace: bool) -> Result<Vec<Change>> {
    let name = listing.new_name(&entry.table_name())?;
    let mut changes = match listing.resolve(&name)? {
        Some(existing) if replace => vec![Change::DropTable(existing.id())],
        Some(existing) => return Err(exists(&existing.name())),
        None => Vec::new(),
    };
    let schema = entry.schema.following(&listing.options.get(&name.database).cloned().unwrap_or_default())?;
    changes.push(Change::PutTable(TableEntry { database: name.database, schema, ..entry.clone() }));
    Ok(changes)
}

fn entry<'a>(catalog: &'a Catalog, id: u64, name: &TableName) -> Result<&'a TableEntry> {
    catalog
        .published()
        .find(|entry| entry.id == id)
        .ok_or_else(|| Error::not_found(format!("table {name} has been dropped")))
}

fn exists(name: &TableName) -> Error {
    Error::new(ErrorKind::AlreadyExists, format!("table {name} already exists"))
}
