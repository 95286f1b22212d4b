//! Opens what is stored: fences any former writer, loads the catalog and the manifests, replays the log, checks that
//! none of the three has lost its end, and only then deletes what nothing names.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashSet;
use tickwell_model::Result;

use super::Registry;
use crate::Table;
use crate::catalog::{self, Catalog};
use crate::context::Context;
use crate::journal::Journal;
use crate::log::{Chain, Log};
use crate::manifest::{TABLES_PREFIX, manifest_prefix, table_prefix};
use crate::store::missing;

pub(super) fn open_catalog(context: &Arc<Context>, chain: &Chain) -> Result<Journal<Catalog>> {
    if let Some(catalog) = Journal::open(context, catalog::PREFIX)? {
        return Ok(catalog);
    }
    if chain.has_history() || context.store.list(TABLES_PREFIX)?.iter().any(|key| owner(key).is_some()) {
        return Err(context.store.blame(catalog::PREFIX, missing()));
    }
    let mut catalog = Journal::empty(context, catalog::PREFIX.to_owned(), Catalog::default());
    catalog.commit(&Vec::new())?;
    Ok(catalog)
}

pub(super) fn restore_tables(registry: &Arc<Registry>, log: &Arc<Log>, catalog: &Journal<Catalog>) -> Result<()> {
    let context = &registry.context;
    registry.catalog_number.store(catalog.number(), Relaxed);
    let mut chain = log.chain.lock();
    for entry in &catalog.value().tables {
        let prefix = manifest_prefix(entry.id);
        let manifest = Journal::<crate::manifest::Manifest>::open(context, &prefix)?
            .ok_or_else(|| context.store.blame(&prefix, missing()))?;
        chain.check_reaches(manifest.value().flushed_seq)?;
        registry.add(&Table::new(registry, log, entry.id, entry.table_name(), entry.schema.clone(), manifest));
    }
    let mark = chain.replay(&**registry)?;
    catalog.check_reaches(mark.catalog)?;
    for (id, shards) in mark.manifests {
        registry.get(id).zip(shards.first()).map_or(Ok(()), |(table, number)| table.check_manifest_reaches(*number))?;
    }
    delete_orphans(registry)
}

/// Deletes the files of writes, flushes and compactions that never committed, and what is left of dropped tables.
fn delete_orphans(registry: &Registry) -> Result<()> {
    let store = &registry.context.store;
    let named: HashSet<String> = registry.all().iter().flat_map(|table| table.file_keys()).collect();
    let mut dropped = HashSet::new();
    for key in store.list(TABLES_PREFIX)? {
        match owner(&key) {
            Some((id, _)) if registry.get(id).is_none() => {
                store.discard(&key);
                dropped.insert(id);
            }
            Some((_, Object::Data)) if !named.contains(&key) => store.discard(&key),
            _ => {}
        }
    }
    dropped.into_iter().for_each(|id| store.prune(&table_prefix(id)));
    Ok(())
}

enum Object {
    Data,
    Manifest,
}

/// The table that a key belongs to, if the key is one that Tickwell would write. Other people's files are left alone.
fn owner(key: &str) -> Option<(u64, Object)> {
    let [TABLES_PREFIX, table, "0", folder, name] = key.split('/').collect::<Vec<_>>()[..] else { return None };
    let is_data = |(stem, extension): (&str, &str)| {
        ["parquet", "deletes"].contains(&extension)
            && stem.find('-') == Some(16)
            && stem.chars().all(|c| c == '-' || c.is_ascii_hexdigit())
    };
    let object = match folder {
        "data" if name.split_once('.').is_some_and(is_data) => Object::Data,
        "manifest" if name.len() == 20 && name.parse::<u64>().is_ok() => Object::Manifest,
        _ => return None,
    };
    Some((table.parse().ok()?, object))
}
