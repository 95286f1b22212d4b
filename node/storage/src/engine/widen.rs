//! Creates many tables and adds many columns in one catalog entry, for writes that bring their own schema.
//!
//! Names are exact here, and what exists already is left alone. So writers that race all succeed.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tickwell_model::{ColumnSpec, Result, TableName, TableSpec};

use super::{Engine, Listing, Mode};
use crate::Table;
use crate::catalog::{Catalog, Change, TableEntry};
use crate::parallel::AT_ONCE;

pub struct Widening {
    pub table: TableName,
    /// To add to the table if it exists. Those that it cannot take are left out.
    pub columns: Vec<ColumnSpec>,
    /// To create if it does not.
    pub create: Option<TableSpec>,
}

impl Engine {
    /// The table whose name has this very case.
    pub fn table_spelt(&self, name: &TableName) -> Option<Arc<Table>> {
        self.inner.directory.listing.read().spelt(name).cloned()
    }

    /// Each table may be named once.
    pub async fn widen_tables(&self, mut wanted: Vec<Widening>) -> Result<()> {
        let existing: Vec<_> = wanted.iter().filter_map(|widening| self.table_spelt(&widening.table)).collect();
        let flush = |table: Arc<Table>| async move { self.before_new_columns(&table).await };
        stream::iter(existing).map(Ok).try_for_each_concurrent(AT_ONCE, flush).await?;
        let specs: Vec<_> = wanted.iter_mut().filter_map(|new| Some((new.table.clone(), new.create.take()?))).collect();
        match &self.inner.mode {
            Mode::Cluster(member) => {
                let entries = specs.into_iter().map(|(name, spec)| self.unplaced_entry(&name, spec));
                let entries = member.place_tables(entries.collect::<Result<_>>()?);
                self.change(move |listing, catalog| changes(listing, catalog, &wanted, &entries)).await
            }
            Mode::Alone(_) => {
                let prepared = stream::iter(specs).map(|(name, spec)| self.prepare_table(name, spec)).buffered(AT_ONCE);
                let new: Vec<_> = prepared.boxed().try_collect().await?;
                let entries: Vec<_> = new.iter().map(|new| new.entry.clone()).collect();
                self.publish_alone(new, move |listing, catalog| changes(listing, catalog, &wanted, &entries)).await
            }
        }
    }
}

fn changes(listing: &Listing, catalog: &Catalog, wanted: &[Widening], new: &[TableEntry]) -> Result<Vec<Change>> {
    let stored: BTreeMap<_, _> = catalog.published().map(|entry| (entry.id, entry)).collect();
    let mut changes = Vec::new();
    for widening in wanted {
        let Some(entry) = listing.spelt(&widening.table).and_then(|table| stored.get(&table.id())) else { continue };
        let schema = entry.schema.widened(widening.columns.clone());
        if schema != entry.schema {
            changes.push(Change::PutTable(TableEntry { schema, ..(*entry).clone() }));
        }
    }
    for entry in new.iter().filter(|entry| listing.spelt(&entry.table_name()).is_none()) {
        let database = listing.database(&entry.database)?.to_owned();
        changes.push(Change::PutTable(TableEntry { database, ..entry.clone() }));
    }
    Ok(changes)
}
