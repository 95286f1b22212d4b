//! The most recently used templates. Any change to the catalog empties it, so no plan outlives its tables.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use lru::LruCache;
use parking_lot::Mutex;

use super::template::Template;
use crate::{Dialect, Session};

const MAX_SHAPES: usize = 512;
/// A plan's size grows with its text's, so this bounds the cache's memory where the count alone would not.
const MAX_TEXT_BYTES: usize = 512 << 10;

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub text: String,
    database: String,
    dialect: Dialect,
    /// Each value's type, and whether it is NULL.
    types: Vec<(DataType, bool)>,
}

impl Key {
    pub fn new(text: String, session: &Session, values: &[ScalarValue]) -> Self {
        Self {
            text,
            database: session.database.clone(),
            dialect: session.dialect,
            types: values.iter().map(|value| (value.data_type(), value.is_null())).collect(),
        }
    }
}

struct Entry {
    /// `None` remembers that the shape cannot be cached, so that it is not planned twice at each run.
    template: Option<Arc<Template>>,
    hits: u64,
}

pub(crate) struct PlanCache(Mutex<Shapes>);

struct Shapes {
    catalog_version: u64,
    entries: LruCache<Key, Entry>,
    text_bytes: usize,
}

/// A row of `system.plan_cache`.
pub(crate) struct CachedShape {
    pub database: String,
    pub text: String,
    pub hits: u64,
}

impl Default for PlanCache {
    fn default() -> Self {
        Self(Mutex::new(Shapes { catalog_version: 0, entries: LruCache::unbounded(), text_bytes: 0 }))
    }
}

impl PlanCache {
    pub(super) fn get(&self, key: &Key, catalog_version: u64) -> Option<Option<Arc<Template>>> {
        let mut shapes = self.0.lock();
        if !shapes.advance_to(catalog_version) {
            return None;
        }
        let entry = shapes.entries.get_mut(key)?;
        entry.hits += 1;
        Some(entry.template.clone())
    }

    /// `catalog_version` was read before the template was planned.
    pub(super) fn put(&self, key: Key, catalog_version: u64, template: Option<Arc<Template>>) {
        let mut shapes = self.0.lock();
        if !shapes.advance_to(catalog_version) || shapes.entries.contains(&key) {
            return;
        }
        shapes.text_bytes += key.text.len();
        shapes.entries.put(key, Entry { template, hits: 0 });
        while (shapes.entries.len() > MAX_SHAPES || shapes.text_bytes > MAX_TEXT_BYTES)
            && let Some((oldest, _)) = shapes.entries.pop_lru()
        {
            shapes.text_bytes -= oldest.text.len();
        }
    }

    /// Lets go of dropped tables now rather than at the next query.
    pub fn expire(&self, catalog_version: u64) {
        self.0.lock().advance_to(catalog_version);
    }

    pub fn list(&self) -> Vec<CachedShape> {
        let shape = |(key, entry): (&Key, &Entry)| {
            entry.template.as_ref().map(|_| CachedShape {
                database: key.database.clone(),
                text: key.text.clone(),
                hits: entry.hits,
            })
        };
        self.0.lock().entries.iter().filter_map(shape).collect()
    }
}

impl Shapes {
    /// False if the cache has seen a later catalog.
    fn advance_to(&mut self, catalog_version: u64) -> bool {
        if catalog_version > self.catalog_version {
            self.entries.clear();
            (self.catalog_version, self.text_bytes) = (catalog_version, 0);
        }
        catalog_version == self.catalog_version
    }
}
