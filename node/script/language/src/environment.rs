//! What all sessions of a node share.

use std::any::{Any, TypeId};
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexMap;
use parking_lot::RwLock;
use tickwell_script_value::{Function, Library, Result, Value, ensure};

use crate::modules::Module;
use crate::{Interpreter, sql};

const MAX_SHARED: usize = 65_535;

pub trait SqlRunner: Send + Sync {
    fn run(&self, statement: &sql::Statement, interpreter: &mut Interpreter) -> Result<Value>;
}

type Views = Arc<dyn Fn(&mut Interpreter, &str) -> Result<Option<Function>> + Send + Sync>;
type Elsewhere = Arc<dyn Fn(&mut Interpreter, &str) -> Result<Option<Value>> + Send + Sync>;

pub struct Environment {
    pub(crate) library: Library,
    pub(crate) sql: Arc<dyn SqlRunner>,
    shared: RwLock<IndexMap<Arc<str>, Value>>,
    elsewhere: RwLock<Option<Elsewhere>>,
    views: RwLock<Option<Views>>,
    pub(crate) modules_folder: RwLock<Option<PathBuf>>,
    pub(crate) modules: RwLock<HashMap<Arc<str>, Arc<Module>>>,
    /// The functions of `loadModule`, under their qualified names.
    pub(crate) preloaded: RwLock<HashMap<Arc<str>, Value>>,
    extensions: RwLock<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

impl Environment {
    pub fn new(library: Library, sql: Arc<dyn SqlRunner>) -> Arc<Self> {
        Arc::new(Self {
            library,
            sql,
            shared: RwLock::default(),
            elsewhere: RwLock::default(),
            views: RwLock::default(),
            modules_folder: RwLock::default(),
            modules: RwLock::default(),
            preloaded: RwLock::default(),
            extensions: RwLock::default(),
        })
    }

    /// The node's one `T`, which is made when it is first asked for. Other crates keep their registries here.
    pub fn extension<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let known = self.extensions.read().get(&TypeId::of::<T>()).cloned();
        let made = || Arc::clone(self.extensions.write().entry(TypeId::of::<T>()).or_insert(Arc::new(T::default())));
        known.unwrap_or_else(made).downcast().expect("an extension is kept under its own type")
    }

    pub fn library(&self) -> &Library {
        &self.library
    }

    /// Where `use` looks for modules.
    pub fn set_modules_folder(&self, folder: impl Into<PathBuf>) {
        *self.modules_folder.write() = Some(folder.into());
        self.modules.write().clear();
    }

    /// Sets what is asked for a function that no session defines. It may use [`Interpreter::import`].
    pub fn set_function_views(
        &self,
        find: impl Fn(&mut Interpreter, &str) -> Result<Option<Function>> + Send + Sync + 'static,
    ) {
        *self.views.write() = Some(Arc::new(find));
    }

    pub(crate) fn views(&self) -> Option<Views> {
        self.views.read().clone()
    }

    /// Sets what is asked for a shared variable that this node does not have, where a script would otherwise fail.
    pub fn set_shared_elsewhere(
        &self,
        find: impl Fn(&mut Interpreter, &str) -> Result<Option<Value>> + Send + Sync + 'static,
    ) {
        *self.elsewhere.write() = Some(Arc::new(find));
    }

    pub(crate) fn elsewhere(&self) -> Option<Elsewhere> {
        self.elsewhere.read().clone()
    }

    /// Only this node's. See [`Interpreter::shared`].
    pub fn shared(&self, name: &str) -> Option<Value> {
        self.shared.read().get(name).cloned()
    }

    /// In the order in which they were shared.
    pub fn shared_variables(&self) -> Vec<(Arc<str>, Value)> {
        self.shared.read().iter().map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    /// Replaces any shared variable of that name.
    pub fn share(&self, name: &str, value: Value) -> Result<()> {
        let mut shared = self.shared.write();
        ensure!(
            shared.len() < MAX_SHARED || shared.contains_key(name),
            "a node holds at most {MAX_SHARED} shared variables"
        );
        if let Value::Table(table) = &value
            && table.source().is_none()
        {
            table.set_name(name);
        }
        shared.insert(name.into(), value);
        Ok(())
    }

    pub fn unshare(&self, name: &str) -> Option<Value> {
        self.shared.write().shift_remove(name)
    }
}
