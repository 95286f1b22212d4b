//! What the catalog keeps for scripts: their databases' options, and texts that all nodes share.

use std::sync::Arc;

use tickwell_model::units::format_bytes;
use tickwell_model::{DatabaseOptions, Error, ErrorKind, Result, names};

use super::Engine;
use crate::catalog::{Change, TableEntry};

/// Every checkpoint of the catalog holds them all.
const MAX_DEFINITIONS_BYTES: usize = 8 << 20;

impl Engine {
    /// `None` for a database that SQL created.
    pub fn database_options(&self, name: &str) -> Result<Option<Arc<DatabaseOptions>>> {
        let listing = self.inner.directory.listing.read();
        Ok(listing.options.get(listing.database(name)?).cloned())
    }

    /// Changes a database and its partitioned tables in one step. `alter` may add partitions, but must move no row
    /// to another. In a cluster it is called again whenever another change gets in first.
    pub async fn alter_database(
        &self,
        name: &str,
        alter: impl Fn(&mut DatabaseOptions) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let name = name.to_owned();
        self.change(move |listing, catalog| {
            let name = listing.database(&name)?;
            let before = catalog.options.get(name).cloned().unwrap_or_default();
            let mut options = DatabaseOptions::clone(&before);
            alter(&mut options)?;
            if options == *before {
                return Ok(Vec::new());
            }
            let mut changes = Vec::new();
            for entry in catalog.published().filter(|entry| entry.database == name) {
                let schema = entry.schema.following(&options).map_err(|error| error.context(entry.table_name()))?;
                if schema != entry.schema {
                    changes.push(Change::PutTable(TableEntry { schema, ..entry.clone() }));
                }
            }
            changes.push(Change::SetOptions(name.to_owned(), Arc::new(options)));
            Ok(changes)
        })
        .await
    }

    /// The names and texts of one kind, sorted by name.
    pub fn definitions(&self, kind: &str) -> Vec<(String, String)> {
        let (listing, prefix) = (self.inner.directory.listing.read(), format!("{kind}/"));
        let all = listing.definitions.iter();
        all.filter_map(|(key, text)| Some((key.strip_prefix(&prefix)?.to_owned(), text.to_string()))).collect()
    }

    /// Replaces a definition by what `decide` makes of it, where `None` is no definition.
    pub async fn change_definition(
        &self,
        kind: &str,
        name: &str,
        decide: impl Fn(Option<&str>) -> Result<Option<String>> + Send + Sync + 'static,
    ) -> Result<()> {
        names::check(kind, name)?;
        let key = format!("{kind}/{name}");
        self.change(move |_, catalog| {
            let before = catalog.definitions.get(&key).map(AsRef::as_ref);
            let after = decide(before)?;
            let others = catalog.definitions.iter().filter(|(other, _)| **other != key);
            let bytes: usize = others.map(|(key, text)| key.len() + text.len()).sum();
            if after.as_ref().is_some_and(|text| bytes + text.len() > MAX_DEFINITIONS_BYTES) {
                let limit = format_bytes(MAX_DEFINITIONS_BYTES);
                return Err(Error::new(ErrorKind::TooLarge, format!("stored definitions have at most {limit} in all")));
            }
            let is_changed = after.as_deref() != before;
            Ok(is_changed.then(|| Change::Define(key.clone(), after.map(Arc::from))).into_iter().collect())
        })
        .await
    }
}
