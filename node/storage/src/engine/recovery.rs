//! Opens a standalone node's store: fences any former writer, loads the catalog and the manifests, replays the log,
//! checks that none of the three has lost its end, and only then deletes what nothing names.

use std::sync::Arc;

use hashbrown::HashSet;
use tickwell_model::{Error, Result};

use super::{Directory, Registry};
use crate::Table;
use crate::catalog::{self, Catalog, TableEntry};
use crate::context::Context;
use crate::group::Group;
use crate::journal::Journal;
use crate::log::Chain;
use crate::manifest::{Object, ShardId, TABLES_PREFIX, table_prefix};
use crate::store::missing;
use crate::table::{Definition, Home};

pub(super) fn open(registry: &Arc<Registry>) -> Result<(Arc<Directory>, Arc<Group>)> {
    let context = &registry.context;
    if context.store.is_shared() {
        // A bucket that this node cannot use must not be taken from the ones that can.
        Journal::load(context, catalog::PREFIX)?.iter().try_for_each(|catalog| check_standalone(context, catalog))?;
    }
    let chain = Chain::open(context, 0)?;
    let catalog = open_catalog(context, &chain)?;
    let definitions: Vec<_> = catalog.value().tables.iter().map(Definition::new).collect();
    let (group, marked_catalog) = Group::open(registry, chain, &definitions)?;
    catalog.check_reaches(marked_catalog)?;
    if let Some(account) = group.accounts().iter().find(|account| account.home.manifest_number() == 0) {
        return Err(context.store.blame(&account.home.id.manifest_prefix(), missing()));
    }
    delete_orphans(registry, &group)?;
    let directory = Directory::new(catalog);
    let table = |entry: &TableEntry| {
        let account = group.account(entry.id)?;
        let definition = Arc::clone(&account.home.definition);
        Some(Table::new(registry, definition, Home::Here { group: Arc::clone(&group), account }))
    };
    directory.publish(context, &directory.journal.lock(), table);
    Ok((directory, group))
}

fn check_standalone(context: &Context, catalog: &Journal<Catalog>) -> Result<()> {
    if !catalog.value().clustered {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} belongs to a cluster, so a standalone node cannot open it; use --role and --object-store to join the cluster",
        context.store.locate("")
    )))
}

fn open_catalog(context: &Arc<Context>, chain: &Chain) -> Result<Journal<Catalog>> {
    if let Some(catalog) = Journal::open(context, catalog::PREFIX)? {
        return check_standalone(context, &catalog).map(|()| catalog);
    }
    if chain.has_history() {
        return Err(context.store.blame(catalog::PREFIX, missing()));
    }
    check_no_tables(context)?;
    let mut catalog = Journal::empty(context, catalog::PREFIX.to_owned(), Catalog::default());
    catalog.commit(&Vec::new())?;
    Ok(catalog)
}

/// For a store without a catalog: if it has tables, the catalog was lost, and a new one would make garbage of them.
pub(crate) fn check_no_tables(context: &Context) -> Result<()> {
    match context.store.list(TABLES_PREFIX)?.iter().any(|key| ShardId::of_key(key).is_some()) {
        true => Err(context.store.blame(catalog::PREFIX, missing())),
        false => Ok(()),
    }
}

/// Deletes the files of writes, flushes and compactions that never committed, and what is left of dropped tables.
fn delete_orphans(registry: &Registry, group: &Group) -> Result<()> {
    let store = &registry.context.store;
    let named: HashSet<String> = registry.all().iter().flat_map(|shard| shard.file_keys()).collect();
    let mut dropped = HashSet::new();
    for key in store.list(TABLES_PREFIX)? {
        match ShardId::of_key(&key) {
            Some((id, _)) if group.account(id.table).is_none() => {
                store.discard(&key);
                dropped.insert(id.table);
            }
            Some((_, Object::Data)) if !named.contains(&key) => store.discard(&key),
            _ => {}
        }
    }
    dropped.into_iter().for_each(|id| store.prune(&table_prefix(id)));
    Ok(())
}
