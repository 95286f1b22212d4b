//! Engines by name: a node's, or those that a part of a CEP engine has created for itself.

use std::cell::RefCell;
use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::RwLock;
use tickwell_script_value::{Result, Table, Text, ensure};

use crate::Handle;
use crate::streams::taken;

const MAX_ENGINES: usize = 65_536;

/// An engine, and the table that stands for it.
type Entry = (Arc<dyn Handle>, Table);

thread_local! {
    static SCOPE: RefCell<Option<Arc<Registry>>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub struct Registry {
    engines: RwLock<IndexMap<Text, Entry>>,
    /// Where a name is looked for next.
    outer: Option<Arc<Registry>>,
}

impl Registry {
    pub fn inside(outer: &Arc<Self>) -> Self {
        Self { engines: RwLock::default(), outer: Some(Arc::clone(outer)) }
    }

    /// Where this thread's scripts create and drop engines, and look for them first, if not in the node's registry.
    pub fn scope() -> Option<Arc<Self>> {
        SCOPE.with_borrow(Clone::clone)
    }

    pub fn with_scope<T>(scope: Option<Arc<Self>>, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Arc<Registry>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                SCOPE.set(self.0.take());
            }
        }
        let _restore = Restore(SCOPE.replace(scope));
        work()
    }

    /// Returns the table that stands for the engine.
    pub fn add(&self, handle: Arc<dyn Handle>) -> Result<Table> {
        let mut engines = self.engines.write();
        if engines.contains_key(handle.name()) {
            return Err(taken(handle.name()));
        }
        ensure!(engines.len() < MAX_ENGINES, "there are {MAX_ENGINES} engines, which is the most");
        let table = Table::from_source(Arc::clone(&handle) as _);
        engines.insert(handle.name().into(), (handle, table.clone()));
        Ok(table)
    }

    pub fn get(&self, name: &str) -> Option<Table> {
        let own = self.engines.read().get(name).map(|(_, table)| table.clone());
        own.or_else(|| self.outer.as_ref()?.get(name))
    }

    /// Its own, in the order of their creation.
    pub fn handles(&self) -> Vec<Arc<dyn Handle>> {
        self.engines.read().values().map(|(handle, _)| Arc::clone(handle)).collect()
    }

    /// Closes an engine. False if there is none of that name.
    pub fn remove(&self, name: &str) -> bool {
        let own = self.engines.read().get(name).map(|(handle, _)| Arc::clone(handle));
        let Some(handle) = own else { return self.outer.as_ref().is_some_and(|outer| outer.remove(name)) };
        // Its last work may still use its name.
        handle.close();
        let mut engines = self.engines.write();
        if engines.get(name).is_some_and(|(held, _)| Arc::ptr_eq(held, &handle)) {
            engines.shift_remove(name);
        }
        true
    }

    /// Ends its own engines, from the heads of their chains: an engine's output exists before the engine does.
    pub fn finish(&self) {
        self.handles().iter().rev().for_each(|handle| handle.finish());
        let ended = std::mem::take(&mut *self.engines.write());
        // One may have been created meanwhile.
        ended.values().for_each(|(handle, _)| handle.close());
    }
}
