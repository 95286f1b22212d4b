//! Classes and their attributes.

mod duplicate;
mod instance;

use std::any::Any;
use std::sync::Arc;

use foldhash::HashMap;
use tickwell_script_value::{
    Declared, Defined, Function, Kind, Param, Result, Scalar, Type, Value, Vector, invalid, suggestion,
};

pub use self::instance::{Instance, Watcher};
use crate::ast::{Definition, Source};

#[derive(Clone)]
pub struct Attribute {
    pub name: Arc<str>,
    /// As it was written, such as `INT[] VECTOR`.
    pub type_text: String,
    /// `None` where any value will do.
    pub declared: Option<Declared>,
    pub vector: bool,
}

impl Attribute {
    fn initial(&self) -> Value {
        match self.declared {
            _ if self.vector => Vector::empty(self.declared.unwrap_or(Type::Any.into())).into(),
            Some(declared) => Scalar::null(declared.ty).into(),
            None => Value::NULL,
        }
    }

    /// Converts a value to the attribute's type.
    pub fn conform(&self, value: Value) -> Result<Value> {
        let Some(declared) = self.declared else { return Ok(value) };
        let conformed = match &value {
            _ if value.is_void() => Ok(self.initial()),
            Value::Scalar(scalar) if !self.vector => scalar.clone().conform(declared.ty).map(Value::from),
            Value::Vector(vector) if self.vector => vector.clone().conform(declared).map(Value::from),
            _ => Err(invalid!("it can't hold {}", value.type_name())),
        };
        conformed.map_err(|error| error.context(format!("the attribute {} is {}", self.name, self.type_text)))
    }
}

/// Calling a class makes an instance.
pub struct Class {
    pub name: Arc<str>,
    pub module: Option<Arc<str>>,
    /// The constructors of all base classes are among `methods`, under their classes' names.
    pub constructor: Option<Arc<Definition>>,
    pub base: Option<Arc<Class>>,
    /// Those of the base class come first.
    pub attributes: Vec<Attribute>,
    pub methods: HashMap<Arc<str>, Arc<Definition>>,
    /// Built-in functions that are called as methods. They find their instance with `Interpreter::receiver`.
    pub builtin_methods: Vec<Function>,
    /// Empty for a built-in class.
    pub source: Source,
}

impl Class {
    /// A base class for scripts, to be registered as a constant.
    pub fn builtin(name: &str, builtin_methods: Vec<Function>) -> Function {
        let (module, constructor, base, attributes, methods, source) = Default::default();
        let class = Self { name: name.into(), module, constructor, base, attributes, methods, builtin_methods, source };
        Function::Defined(Arc::new(class))
    }

    pub fn of(value: &Value) -> Option<Arc<Self>> {
        let Value::Function(Function::Defined(defined)) = value else { return None };
        (Arc::clone(defined) as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// This class, then its base classes.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |class| class.base.as_deref())
    }

    pub fn position(&self, name: &str) -> Result<usize> {
        let names = || self.attributes.iter().map(|attribute| &*attribute.name);
        let missing = || invalid!("Class {} has no attribute {name}{}", self.name, suggestion(name, names()));
        names().position(|known| known == name).ok_or_else(missing)
    }
}

impl Defined for Class {
    fn name(&self) -> &str {
        &self.name
    }

    fn params(&self) -> &[Param] {
        self.constructor.as_ref().map_or(&[], |constructor| &constructor.signature)
    }

    fn kind(&self) -> Kind {
        Kind::General
    }

    fn text(&self) -> String {
        self.name.to_string()
    }
}
