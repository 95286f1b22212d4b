//! Assigns to variables and their elements, and lends a variable's value to whatever changes it in place.

use tickwell_script_value::{Error, Result, Type, Value, bail, ensure, index};

use super::Interpreter;
use crate::ast::{Assignment, Binding, Expr, Name, Operator, Target};
use crate::errors;
use crate::higher::Items;
use crate::variables::{Link, Slot};

/// Whether a clone of the value is the same object, so that changing it needs no variable.
pub(super) fn is_handle(value: &Value) -> bool {
    matches!(value, Value::Set(_) | Value::Dict(_) | Value::Table(_) | Value::Object(_) | Value::Function(_))
}

impl Interpreter {
    pub(super) fn assign(&mut self, assignment: &Assignment) -> Result<()> {
        if let (true, [target], Expr::Name(source)) =
            (assignment.by_reference, &assignment.targets[..], &assignment.value)
            && let Some(link) = self.link(source)
        {
            return self.fill_slot(&target.name, Slot::Linked(link));
        }
        let value = match (self.value_of(&assignment.value)?, &assignment.value) {
            // Assigning a variable copies it. Tables, and what is shared between sessions, stay one object.
            (value @ (Value::Dict(_) | Value::Set(_)), Expr::Name(source))
                if matches!(source.variable, Binding::Local(_) | Binding::Session(_)) && !assignment.by_reference =>
            {
                value.copy()
            }
            (value, _) => value,
        };
        match &assignment.targets[..] {
            [target] => self.store(target, assignment.operator, value)?,
            targets => {
                let parts = Items::of(&value)?;
                let count = parts.len().unwrap_or(targets.len());
                ensure!(count == targets.len(), "{count} values can't be assigned to {} variables", targets.len());
                targets.iter().enumerate().try_for_each(|(at, target)| self.store(target, None, parts.get(at)))?;
            }
        }
        for target in assignment.targets.iter().filter(|_| assignment.constant) {
            if let Binding::Session(position) = target.name.variable {
                self.names.variables.at(position).constant = true;
            }
        }
        Ok(())
    }

    /// Makes a variable one that others can refer to, unless it is a constant.
    pub(super) fn link(&mut self, name: &Name) -> Option<Link> {
        self.check_mutable(name).ok()?;
        self.slot(name)?.link()
    }

    #[inline]
    pub(super) fn check_mutable(&mut self, name: &Name) -> Result<()> {
        match name.variable {
            Binding::Session(position) if self.names.variables.at(position).constant => {
                Err(Error::invalid(errors::constant_text(&name.text)))
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn fill_slot(&mut self, name: &Name, contents: Slot) -> Result<()> {
        self.check_mutable(name)?;
        let Some(slot) = self.slot(name) else { bail!("{} can't be assigned to here", name.text) };
        *slot = contents;
        Ok(())
    }

    /// Gives a variable a new value. What referred to the old one keeps that.
    #[inline]
    pub fn bind(&mut self, name: &Name, value: Value) -> Result<()> {
        match name.variable {
            Binding::Attribute(position) => self.instance()?.set(position, value),
            _ => self.fill_slot(name, Slot::Own(value)),
        }
    }

    fn store(&mut self, target: &Target, operator: Option<Operator>, value: Value) -> Result<()> {
        let name = &target.name;
        if target.path.is_empty() {
            let Some(operator) = operator else { return self.bind(name, value) };
            // The old value stays in its variable until the new one exists, so that an error loses nothing.
            let old = self.read(name)?;
            let new = self.operate(operator, old, value)?;
            return match self.slot(name) {
                Some(Slot::Linked(link)) => link.hold().map(|held| drop(held.replace(new))),
                _ => self.bind(name, new),
            };
        }
        let mut path = target.path.iter().map(|indexes| self.values(indexes)).collect::<Result<Vec<_>>>()?;
        self.lend(name, |interpreter, object| interpreter.store_inside(object, &mut path, operator, value))
    }

    fn store_inside(
        &mut self,
        object: &mut Value,
        path: &mut [Vec<Value>],
        operator: Option<Operator>,
        value: Value,
    ) -> Result<()> {
        let [indexes, rest @ ..] = path else { return Ok(()) };
        if let (Value::Table(table), None, true) = (&*object, operator, rest.is_empty())
            && self.update_columns(table, indexes, &value)?
        {
            return Ok(());
        }
        self.work_out(object, indexes)?;
        if !rest.is_empty() {
            return lend_element(object, indexes, |inner| {
                self.deeper(|this| this.store_inside(inner, rest, operator, value))
            });
        }
        let value = match operator {
            Some(operator) => self.operate(operator, index::get(object, indexes)?, value)?,
            None => value,
        };
        index::set(object, indexes, value)
    }

    /// Lets `change` edit a variable's value. The value leaves the variable meanwhile, so that a vector has one owner
    /// and is not copied.
    pub(super) fn lend<T>(
        &mut self,
        name: &Name,
        change: impl FnOnce(&mut Self, &mut Value) -> Result<T>,
    ) -> Result<T> {
        self.check_mutable(name)?;
        if let (Binding::Attribute(position), Some(receiver)) = (&name.variable, self.receiver().cloned()) {
            let instance = crate::Instance::of(&receiver)?;
            let mut value = instance.get(*position);
            if !is_handle(&value) {
                instance.replace(*position, Value::NULL);
            }
            let result = change(self, &mut value);
            instance.replace(*position, value);
            return result;
        }
        match self.slot(name) {
            Some(Slot::Own(held)) if !is_handle(held) => {
                let mut value = std::mem::take(held);
                let result = change(self, &mut value);
                self.fill_slot(name, Slot::Own(value)).and(result)
            }
            Some(Slot::Linked(link)) if !is_handle(&link.get()?) => {
                let link = link.clone();
                let held = link.hold()?;
                let mut value = held.take();
                let result = change(self, &mut value);
                held.replace(value);
                result
            }
            _ => {
                let mut value = self.read(name)?;
                change(self, &mut value)
            }
        }
    }
}

/// As [`Interpreter::lend`], for an element.
pub(super) fn lend_element<T>(
    object: &mut Value,
    indexes: &[Value],
    change: impl FnOnce(&mut Value) -> Result<T>,
) -> Result<T> {
    let mut inner = index::get(object, indexes)?;
    if is_handle(&inner) && object.ty() == Type::Any {
        return change(&mut inner);
    }
    // A dictionary may be in use on another thread, which must never find a hole in it.
    let vacated = matches!((&*object, indexes), (Value::Vector(_), [Value::Scalar(_)])) && object.ty() == Type::Any;
    if vacated {
        index::set(object, indexes, Value::NULL)?;
    }
    let result = change(&mut inner);
    if vacated || result.is_ok() {
        index::set(object, indexes, inner)?;
    }
    result
}
