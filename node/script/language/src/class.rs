//! Classes and their instances.

use std::any::Any;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tickwell_script_value::{
    Declared, Defined, Dict, Function, Kind, Object, Param, Result, Scalar, Type, Value, Vector, bail, invalid, memory,
    suggestion,
};

use crate::ast::{Definition, Source};
use crate::function::UserFunction;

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

    fn conform(&self, value: Value) -> Result<Value> {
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
    pub source: Source,
}

impl Class {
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

/// A handle, like a dictionary: every variable that holds it sees its changes.
pub struct Instance {
    pub(crate) class: Arc<Class>,
    values: Mutex<Vec<Value>>,
}

impl Instance {
    pub(crate) fn new(class: Arc<Class>) -> Self {
        Self { values: Mutex::new(class.attributes.iter().map(Attribute::initial).collect()), class }
    }

    pub fn class_name(&self) -> &str {
        &self.class.name
    }

    pub fn attributes(&self) -> Vec<(Arc<str>, Value)> {
        self.class.attributes.iter().map(|attribute| attribute.name.clone()).zip(self.values.lock().clone()).collect()
    }

    pub(crate) fn get(&self, position: usize) -> Value {
        self.values.lock()[position].clone()
    }

    /// Converts the value to the attribute's type.
    pub(crate) fn set(&self, position: usize, value: Value) -> Result<()> {
        self.replace(position, self.class.attributes[position].conform(value)?);
        Ok(())
    }

    pub(crate) fn replace(&self, position: usize, value: Value) -> Value {
        std::mem::replace(&mut self.values.lock()[position], value)
    }

    /// A method of `receiver`, if that is an instance which has it.
    pub fn method(receiver: &Value, name: &str) -> Option<Function> {
        let definition = receiver.as_object::<Self>()?.class.methods.get(name)?;
        Some(UserFunction::method(definition.clone(), receiver.clone()))
    }

    /// Copies instances, tuples, dictionaries, sets and tables, with all that they hold.
    pub fn deep_copy(value: &Value) -> Result<Value> {
        let copy_all = |values: &[Value]| values.iter().map(Self::deep_copy).collect::<Result<Vec<_>>>();
        tickwell_script_value::cancel::check()?;
        memory::descend(|| {
            if let Some(instance) = value.as_object::<Self>() {
                let values = instance.values.lock().clone();
                return Ok(Value::object(Self {
                    class: instance.class.clone(),
                    values: Mutex::new(copy_all(&values)?),
                }));
            }
            Ok(match (value, value.as_tuple()) {
                (Value::Vector(vector), Some(items)) => {
                    Vector::tuple(copy_all(items)?).with_flavor(vector.flavor()).into()
                }
                (Value::Dict(dict), _) if dict.value_type() == Type::Any => {
                    let dict = dict.copy();
                    let values = Vector::tuple(copy_all(&dict.values().iter().collect::<Vec<_>>())?);
                    Dict::from_vectors(&dict.keys(), &values, dict.is_ordered())?.into()
                }
                _ => value.copy(),
            })
        })
    }

    pub(crate) fn of(value: &Value) -> Result<&Self> {
        let Some(instance) = value.as_object() else {
            bail!("expected an instance of a class, not {}", value.type_name())
        };
        Ok(instance)
    }
}

impl Object for Instance {
    fn ty(&self) -> Type {
        Type::Resource
    }

    fn text(&self) -> String {
        format!("<Instance of Class '{}'>", self.class.name)
    }

    fn type_name(&self) -> String {
        "OBJECT".to_owned()
    }

    fn member(&self, name: &str) -> Option<Value> {
        self.class.attributes.iter().position(|attribute| &*attribute.name == name).map(|position| self.get(position))
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        memory::with_stack(|| self.values.get_mut().clear());
    }
}
