//! The names that one session has defined, and the order in which a function is looked up.

use std::sync::Arc;

use foldhash::HashMap;
use tickwell_script_value::{Error, Result, Value, bail, suggestion};

use crate::Environment;
use crate::ast::MapReduce;
use crate::variables::Variables;

/// Functions and classes, under their qualified names.
pub type Functions = HashMap<Arc<str>, Value>;

pub struct Session {
    pub environment: Arc<Environment>,
    pub variables: Variables,
    pub functions: Functions,
    /// The modules named by `use`.
    pub imports: Vec<Arc<str>>,
    pub map_reduces: HashMap<Arc<str>, Arc<MapReduce>>,
    /// The modules whose `use` led to the one that this session reads.
    pub loading: Vec<Arc<str>>,
}

impl Session {
    pub fn new(environment: Arc<Environment>) -> Self {
        Self {
            environment,
            variables: Variables::default(),
            functions: Functions::default(),
            imports: Vec::new(),
            map_reduces: HashMap::default(),
            loading: Vec::new(),
        }
    }

    /// The same functions, and no variables.
    pub fn fork(&self) -> Self {
        let (functions, imports, map_reduces) =
            (self.functions.clone(), self.imports.clone(), self.map_reduces.clone());
        Self { functions, imports, map_reduces, ..Self::new(self.environment.clone()) }
    }

    /// Finds a function or a constant: in `module`, in one of `imports`, among the user's own, then among the built-in.
    /// `newer` come before the session's functions.
    pub fn find_function(
        &self,
        name: &str,
        module: Option<&str>,
        imports: &[Arc<str>],
        newer: &Functions,
    ) -> Result<Option<Value>> {
        let defined = |name: &str| newer.get(name).or_else(|| self.functions.get(name)).cloned();
        let qualified = |name: &str| defined(name).or_else(|| self.environment.preloaded.read().get(name).cloned());
        let root = |name: &str| {
            let library = &self.environment.library;
            defined(name)
                .or_else(|| library.function(name).map(Value::from))
                .or_else(|| library.constant(name).cloned())
        };
        if let Some(name) = name.strip_prefix("::") {
            return Ok(root(name));
        }
        if name.contains("::") {
            return Ok(qualified(name));
        }
        let within = |module: &str| qualified(&format!("{module}::{name}"));
        if let Some(own) = module.and_then(within) {
            return Ok(Some(own));
        }
        let mut imported = imports.iter().filter_map(|module| Some((module, within(module)?)));
        match (imported.next(), imported.next()) {
            (Some((first, _)), Some((second, _))) => {
                bail!("Both {first} and {second} define {name}; write {first}::{name}")
            }
            (Some((_, function)), None) => Ok(Some(function)),
            (None, _) => Ok(root(name)),
        }
    }

    fn function_names(&self) -> impl Iterator<Item = &str> {
        self.environment.library.names().chain(self.functions.keys().map(|name| &**name))
    }

    pub fn unknown_function(&self, name: &str) -> Error {
        Error::not_found(format!("Can't recognize function name {name}{}", suggestion(name, self.function_names())))
    }

    pub fn unknown_variable(&self, name: &str, in_function: bool) -> Error {
        let hint = if in_function && self.variables.get(name).is_some() {
            "; a function sees only its own variables and shared ones, so pass it as an argument".to_owned()
        } else {
            let names = self.variables.iter().map(|(name, _)| &**name);
            suggestion(name, names.filter(|known| known.len() > 2 && self.variables.get(known).is_some()))
        };
        Error::not_found(format!("Cannot recognize the token {name}{hint}"))
    }
}
