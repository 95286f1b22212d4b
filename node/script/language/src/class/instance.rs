//! An instance of a class, which several threads may use.

use std::any::Any;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::{self, ThreadId};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tickwell_script_value::{Dict, Function, Object, Result, Type, Value, Vector, bail, ensure, memory};

use super::{Attribute, Class};
use crate::function::{BuiltinMethod, UserFunction};

/// How long a reader waits for an attribute that another thread is changing in place, before it takes it for null.
const LOAN_PATIENCE: Duration = Duration::from_secs(5);

/// See [`Instance::watch`].
pub trait Watcher: Send + Sync {
    fn changed(&self);
}

/// A handle, like a dictionary: every variable that holds it sees its changes.
pub struct Instance {
    pub(crate) class: Arc<Class>,
    state: Mutex<State>,
    returned: Condvar,
    companion: OnceLock<Box<dyn Any + Send + Sync>>,
}

#[derive(Default)]
struct State {
    values: Vec<Value>,
    /// The attributes that are being changed in place, and by whom.
    loans: Vec<(usize, ThreadId)>,
    /// Those of each attribute, up to the last that has had any.
    watchers: Vec<Vec<Weak<dyn Watcher>>>,
}

impl Instance {
    pub(crate) fn new(class: Arc<Class>) -> Self {
        let values = class.attributes.iter().map(Attribute::initial).collect();
        Self::holding(class, values)
    }

    pub(super) fn holding(class: Arc<Class>, values: Vec<Value>) -> Self {
        let state = Mutex::new(State { values, ..State::default() });
        Self { class, state, returned: Condvar::new(), companion: OnceLock::new() }
    }

    /// An instance with a value for each attribute, converted to its type. No constructor runs.
    pub fn from_values(class: &Arc<Class>, values: Vec<Value>) -> Result<Self> {
        let wanted = class.attributes.len();
        ensure!(values.len() == wanted, "Class {} has {wanted} attributes, not {}", class.name, values.len());
        let values = class.attributes.iter().zip(values).map(|(attribute, value)| attribute.conform(value));
        Ok(Self::holding(class.clone(), values.collect::<Result<_>>()?))
    }

    pub fn class(&self) -> &Arc<Class> {
        &self.class
    }

    pub fn class_name(&self) -> &str {
        &self.class.name
    }

    pub fn attributes(&self) -> Vec<(Arc<str>, Value)> {
        self.class.attributes.iter().map(|attribute| attribute.name.clone()).zip(self.values()).collect()
    }

    pub fn values(&self) -> Vec<Value> {
        (0..self.class.attributes.len()).map(|position| self.get(position)).collect()
    }

    /// `position` is one that [`Class::position`] gave.
    pub fn get(&self, position: usize) -> Value {
        let mut state = self.state.lock();
        let is_away =
            |state: &mut State| state.loans.iter().any(|loan| loan.0 == position && loan.1 != thread::current().id());
        if is_away(&mut state) {
            self.returned.wait_while_for(&mut state, is_away, LOAN_PATIENCE);
        }
        state.values[position].clone()
    }

    /// Converts the value to the attribute's type.
    pub(crate) fn set(&self, position: usize, value: Value) -> Result<()> {
        self.replace(position, self.class.attributes[position].conform(value)?);
        Ok(())
    }

    pub(crate) fn replace(&self, position: usize, value: Value) -> Value {
        let mut state = self.state.lock();
        let old = std::mem::replace(&mut state.values[position], value);
        let watchers = state.watchers.get_mut(position).map(std::mem::take).unwrap_or_default();
        drop(state);
        watchers.iter().filter_map(Weak::upgrade).for_each(|watcher| watcher.changed());
        old
    }

    /// Takes an attribute out while `change` edits it, so that it has one owner. Other threads wait to read it.
    pub(crate) fn lend<T>(&self, position: usize, change: impl FnOnce(&mut Value) -> T) -> T {
        let loan = (position, thread::current().id());
        let mut value = self.get(position);
        self.state.lock().loans.push(loan);
        self.replace(position, Value::NULL);
        let result = change(&mut value);
        self.replace(position, value);
        let loans = &mut self.state.lock().loans;
        loans.iter().rposition(|held| *held == loan).map(|at| loans.remove(at));
        self.returned.notify_all();
        result
    }

    /// Reads an attribute, and has `watcher` told when it is next assigned, once.
    pub fn watch(&self, position: usize, watcher: Weak<dyn Watcher>) -> Value {
        let State { values, watchers, .. } = &mut *self.state.lock();
        watchers.resize_with(watchers.len().max(position + 1), Vec::new);
        let watchers = &mut watchers[position];
        if watchers.len() == watchers.capacity() {
            watchers.retain(|watcher| watcher.strong_count() > 0);
            watchers.reserve(watchers.len());
        }
        watchers.push(watcher);
        values[position].clone()
    }

    /// Ties something to the instance for good, such as its place in an engine. False if it has a companion already.
    pub fn attach(&self, companion: impl Any + Send + Sync) -> bool {
        self.companion.set(Box::new(companion)).is_ok()
    }

    pub fn companion(&self) -> Option<&(dyn Any + Send + Sync)> {
        self.companion.get().map(|companion| &**companion)
    }

    /// Empties the attributes that would keep the instance alive for ever: functions, which may be its own methods,
    /// instances that hold it in turn, and tuples and dictionaries of those.
    pub fn untie(&self) {
        let is_this = |value: &Value| value.as_object().is_some_and(|other| std::ptr::eq(self, other));
        let ties = |value: &Value| {
            let holds_this = value.as_object::<Self>().is_some_and(|other| other.values().iter().any(is_this));
            holds_this || matches!(value, Value::Function(_))
        };
        for (position, value) in self.values().iter().enumerate() {
            let items = match value {
                Value::Dict(dict) if dict.value_type() == Type::Any => dict.values().into(),
                other => other.clone(),
            };
            if items.as_tuple().map_or_else(|| ties(value), |items| items.iter().any(ties)) {
                self.replace(position, Value::NULL);
            }
        }
    }

    /// A method of `receiver`, if that is an instance which has it.
    pub fn method(receiver: &Value, name: &str) -> Option<Function> {
        let class = &receiver.as_object::<Self>()?.class;
        if let Some(definition) = class.methods.get(name) {
            return Some(UserFunction::method(definition.clone(), receiver.clone()));
        }
        let function = class.builtin_methods.iter().find(|function| function.name() == name)?;
        Some(BuiltinMethod::of(function.clone(), receiver.clone()))
    }

    /// Copies instances, tuples, dictionaries, sets and tables, with all that they hold.
    pub fn deep_copy(value: &Value) -> Result<Value> {
        let copy_all = |values: &[Value]| values.iter().map(Self::deep_copy).collect::<Result<Vec<_>>>();
        tickwell_script_value::cancel::check()?;
        memory::descend(|| {
            if let Some(instance) = value.as_object::<Self>() {
                return Ok(Value::object(Self::holding(instance.class.clone(), copy_all(&instance.values())?)));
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
        memory::with_stack(|| self.state.get_mut().values.clear());
    }
}
