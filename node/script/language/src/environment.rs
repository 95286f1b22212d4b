//! What all sessions of a node share.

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

pub struct Environment {
    pub(crate) library: Library,
    pub(crate) sql: Arc<dyn SqlRunner>,
    shared: RwLock<IndexMap<Arc<str>, Value>>,
    views: RwLock<Option<Views>>,
    pub(crate) modules_folder: RwLock<Option<PathBuf>>,
    pub(crate) modules: RwLock<HashMap<Arc<str>, Arc<Module>>>,
    /// The functions of `loadModule`, under their qualified names.
    pub(crate) preloaded: RwLock<HashMap<Arc<str>, Value>>,
}

impl Environment {
    pub fn new(library: Library, sql: Arc<dyn SqlRunner>) -> Arc<Self> {
        Arc::new(Self {
            library,
            sql,
            shared: RwLock::default(),
            views: RwLock::default(),
            modules_folder: RwLock::default(),
            modules: RwLock::default(),
            preloaded: RwLock::default(),
        })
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
