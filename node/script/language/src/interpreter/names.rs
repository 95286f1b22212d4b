//! Finds what a name stands for while a script runs.

use tickwell_script_value::{Function, Result, Value, invalid};

use super::Interpreter;
use crate::Instance;
use crate::ast::{Binding, Name};
use crate::function::{BuiltinMethod, UserFunction};
use crate::session::Functions;
use crate::variables::Slot;

impl Interpreter {
    /// The slot of a local variable or one of the session.
    #[inline]
    pub(super) fn slot(&mut self, name: &Name) -> Option<&mut Slot> {
        match name.variable {
            Binding::Local(slot) => self.slots.get_mut(self.running.first_slot + slot),
            Binding::Session(position) => Some(&mut self.names.variables.at(position).slot),
            Binding::Global => self.names.variables.slot(&name.text).map(|at| &mut self.names.variables.at(at).slot),
            _ => None,
        }
    }

    /// The slot of the running function's variable of this name.
    pub(crate) fn local(&mut self, name: &str) -> Option<&mut Slot> {
        let slot = self.running.function.as_ref()?.as_defined::<UserFunction>()?.definition.slots.get(name)?;
        self.slots.get_mut(self.running.first_slot + slot)
    }

    /// The instance whose method is running.
    pub fn receiver(&self) -> Option<&Value> {
        let function = self.running.function.as_ref()?;
        match function.as_defined::<UserFunction>() {
            Some(user) => user.receiver.as_ref(),
            None => function.as_defined::<BuiltinMethod>().map(|method| &method.receiver),
        }
    }

    pub(super) fn instance(&self) -> Result<&Instance> {
        Instance::of(self.receiver().unwrap_or(&Value::Nothing))
    }

    pub(super) fn in_query(&self) -> bool {
        self.scopes.len() > self.running.first_scope
    }

    pub(super) fn column(&self, table: Option<&str>, name: &str) -> Result<Option<Value>> {
        let mut scopes = self.scopes[self.running.first_scope..].iter().rev();
        scopes.find_map(|scope| scope.column(table, name).transpose()).transpose()
    }

    /// A column, a variable or a function, in that order.
    #[inline]
    pub(super) fn read(&mut self, name: &Name) -> Result<Value> {
        if !self.in_query()
            && self.transaction.is_none()
            && let Some(Slot::Own(value)) = self.slot(name)
        {
            return Ok(value.clone());
        }
        self.search(name)
    }

    fn search(&mut self, name: &Name) -> Result<Value> {
        if !matches!(name.variable, Binding::Function)
            && let Some(column) = self.column(None, &name.text)?
        {
            return Ok(column);
        }
        if let Some(value) = self.variable_of(name)? {
            return self.enlist(value);
        }
        if let Some(function) = self.function_of(name)? {
            return Ok(function);
        }
        if matches!(name.variable, Binding::Function) {
            return Err(self.names.unknown_function(&name.text));
        }
        // Last, because it may ask other nodes.
        match self.shared(&name.text)? {
            Some(value) => self.enlist(value),
            None if self.in_query() => Err(invalid!("Unrecognized column name [{}]", name.text)),
            None => Err(self.names.unknown_variable(&name.text, matches!(name.variable, Binding::Shared))),
        }
    }

    /// This node's shared variable, or else a table that another node shares or that is stored.
    pub fn shared(&mut self, name: &str) -> Result<Option<Value>> {
        match (self.names.environment.shared(name), self.names.environment.elsewhere()) {
            (None, Some(find)) => find(self, name),
            (own, _) => Ok(own),
        }
    }

    pub(super) fn variable_of(&mut self, name: &Name) -> Result<Option<Value>> {
        Ok(match &name.variable {
            Binding::Function => None,
            Binding::Captured(value) => Some(value.clone()),
            Binding::Attribute(position) => Some(self.instance()?.get(*position)),
            Binding::Itself => self.running.function.clone().map(Value::from),
            Binding::Method => self.own_method(&name.text),
            Binding::Local(_) | Binding::Session(_) | Binding::Global | Binding::Shared => {
                let own = self.slot(name).map(|slot| slot.get()).transpose()?.flatten();
                own.or_else(|| self.names.environment.shared(&name.text))
            }
        })
    }

    fn own_method(&self, name: &str) -> Option<Value> {
        Instance::method(self.receiver()?, name).map(Value::from)
    }

    /// The function or constant of that name: the one known when the name was read, or else one defined since.
    pub(super) fn function_of(&mut self, name: &Name) -> Result<Option<Value>> {
        if name.function.is_some() {
            return Ok(name.function.clone());
        }
        let builtin =
            matches!(name.variable, Binding::Function).then(|| self.names.environment.library.function(&name.text));
        match builtin.flatten().map(Value::from).or_else(|| self.own_method(&name.text)) {
            Some(function) => Ok(Some(function)),
            None => self.look_up(&name.text),
        }
    }

    fn look_up(&mut self, name: &str) -> Result<Option<Value>> {
        let running = self.running.function.as_ref().and_then(Function::as_defined::<UserFunction>);
        let module = running.and_then(|user| user.definition.module.as_deref());
        if let Some(function) = self.names.find_function(name, module, &self.names.imports, &Functions::default())? {
            return Ok(Some(function));
        }
        let Some(views) = self.names.environment.views() else { return Ok(None) };
        Ok(views(self, name)?.map(Value::from))
    }

    /// The function that a script would call by this name.
    pub fn find_function(&mut self, name: &str) -> Result<Function> {
        match self.look_up(name)? {
            Some(Value::Function(function)) => Ok(function),
            _ => Err(self.names.unknown_function(name)),
        }
    }
}
