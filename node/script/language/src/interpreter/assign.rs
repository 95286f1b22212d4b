//! Assigns to variables and their elements.

use tickwell_script_value::{Error, Result, TableKind, Value, bail, ensure, index};

use super::Interpreter;
use super::lend::{is_flat, lend_element};
use crate::ast::{Assignment, Binding, Expr, Name, Operator, Target};
use crate::errors;
use crate::higher::Items;
use crate::variables::{Link, Slot};

impl Interpreter {
    pub(super) fn assign(&mut self, assignment: &Assignment) -> Result<()> {
        if let ([Target { name, path }], Some(operator)) = (&assignment.targets[..], assignment.operator)
            && path.is_empty()
            && let Some(number) = self.updated_number(name, operator, &assignment.value)
        {
            return self.bind(name, number.value());
        }
        if let ([target], Some(source)) = (&assignment.targets[..], referent(assignment))
            && let Some(link) = self.link(source)
        {
            return self.fill_slot(&target.name, Slot::Linked(link));
        }
        let value = match (self.value_of(&assignment.value)?, &assignment.value) {
            (table @ Value::Table(_), _) if assignment.targets.iter().all(|target| self.holds_tables(target)) => table,
            // Assigning a variable copies it. What is shared between sessions stays one object.
            (value, Expr::Name(source))
                if is_private(&value)
                    && matches!(source.variable, Binding::Local(_) | Binding::Session(_))
                    && !assignment.by_reference =>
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

    /// A dictionary or a tuple holds a table itself, as when it is made with one. So does an attribute of a built-in
    /// class's heir, such as a monitor, which is given tables to write to.
    fn holds_tables(&self, target: &Target) -> bool {
        let is_heir = || self.instance().is_ok_and(|instance| !instance.class().builtin_methods.is_empty());
        !target.path.is_empty() || (matches!(target.name.variable, Binding::Attribute(_)) && is_heir())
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
    pub(super) fn fill_slot(&mut self, name: &Name, contents: Slot) -> Result<()> {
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
        if let ([indexes], None) = (&target.path[..], operator)
            && let [index] = &indexes[..]
            && self.overwrite(name, index, &value).is_some()
        {
            return Ok(());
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
            let simple = matches!(rest, [last] if last.iter().all(is_flat)) && is_flat(&value);
            return lend_element(object, indexes, simple, |inner| {
                self.deeper(|this| this.store_inside(inner, rest, operator, value))
            });
        }
        let value = match operator {
            Some(operator) => self.operate(operator, index::get(object, indexes)?, value)?,
            None => value,
        };
        index::set(object, indexes, value)
    }
}

/// The variable that `&x = y` or `x = asis(y)` refers to.
fn referent(assignment: &Assignment) -> Option<&Name> {
    let whole = || {
        assignment.operator.is_none()
            && assignment
                .targets
                .iter()
                .all(|target| target.path.is_empty() && !matches!(target.name.variable, Binding::Attribute(_)))
    };
    let source = match &assignment.value {
        Expr::Call(call) if assignment.value.function_name() == Some("asis") => &call.arguments.first()?.value,
        other if assignment.by_reference => other,
        _ => return None,
    };
    if let Expr::Name(name) = source { whole().then_some(name) } else { None }
}

fn is_private(value: &Value) -> bool {
    match value {
        Value::Table(table) => table.name().is_empty() && table.kind() != TableKind::Stream,
        other => matches!(other, Value::Dict(_) | Value::Set(_)),
    }
}
