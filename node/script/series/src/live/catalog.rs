//! Registers a function for whole vectors and for batches at once.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use tickwell_script_value::{Call, Function, Library, Result, Value, Vector};

use super::{Pass, Walk};

/// Gives a column for each of the function's results.
pub(super) type Body = Box<dyn Fn(&mut Call, &Pass) -> Result<Vec<Vector>> + Send + Sync>;
type SharedBody = Arc<dyn Fn(&mut Call, Walk) -> Result<Value> + Send + Sync>;

static BODIES: LazyLock<HashMap<String, Body>> = LazyLock::new(|| crate::catalog(&mut Library::default()).bodies);

pub(super) fn body_of(function: &Function) -> Option<&'static Body> {
    BODIES.get(function.as_builtin()?.name())
}

/// Whether a [`super::Series`] can be made of the function.
pub fn is_stateful(function: &Function) -> bool {
    body_of(function).is_some()
}

pub(crate) struct Catalog<'a> {
    pub library: &'a mut Library,
    bodies: HashMap<String, Body>,
}

impl<'a> Catalog<'a> {
    pub fn new(library: &'a mut Library) -> Self {
        Self { library, bodies: HashMap::new() }
    }

    pub fn add(&mut self, signature: &str, body: impl Fn(&mut Call, Walk) -> Result<Value> + Send + Sync + 'static) {
        self.insert(signature, Arc::new(body), false);
    }

    /// A function that returns a tuple of series.
    pub fn add_several(
        &mut self,
        signature: &str,
        body: impl Fn(&mut Call, Walk) -> Result<Value> + Send + Sync + 'static,
    ) {
        self.insert(signature, Arc::new(body), true);
    }

    fn insert(&mut self, signature: &str, body: SharedBody, several: bool) {
        let whole = Arc::clone(&body);
        let name = self.library.add(signature, move |call| whole(call, Walk::Whole)).sequence().name().to_owned();
        self.add_live(&name, move |call, pass| {
            let result = body(call, Walk::Live(pass))?;
            let results = result.as_tuple().filter(|_| several).unwrap_or(std::slice::from_ref(&result));
            results.iter().map(Value::to_vector).collect()
        });
    }

    /// For a function whose body for whole vectors is of no use here, or lies in another crate.
    pub fn add_live(
        &mut self,
        name: &str,
        body: impl Fn(&mut Call, &Pass) -> Result<Vec<Vector>> + Send + Sync + 'static,
    ) {
        self.bodies.insert(name.to_owned(), Box::new(body));
    }
}
