//! Changes in place. A vector leaves its variable for as long as it is being changed, so that it has one owner and is
//! not copied.

use tickwell_script_value::{Function, Result, Text, Type, Value, index};

use super::Interpreter;
use super::call::Written;
use crate::ast::{Binding, Expr, Name};
use crate::stack;
use crate::variables::Slot;

/// Whether a clone of the value is the same object, so that changing it needs no variable.
pub(super) fn is_handle(value: &Value) -> bool {
    matches!(value, Value::Set(_) | Value::Dict(_) | Value::Table(_) | Value::Object(_) | Value::Function(_))
}

pub(super) fn is_flat(value: &Value) -> bool {
    value.as_scalar().is_some() || value.as_vector().is_some_and(|vector| vector.is_flat())
}

impl Interpreter {
    /// Calls with each mutable argument from `from` on taken out of its variable, to which it returns afterwards.
    pub(super) fn call_lending(
        &mut self,
        function: &Function,
        values: &mut [Value],
        labels: &[Option<Text>],
        written: &Written<'_>,
        from: usize,
    ) -> Result<Value> {
        let mut mutable = function.params().iter().zip(&*values).enumerate().skip(from);
        let Some((position, _)) = mutable.find(|(_, (param, value))| param.mutable && !is_handle(value)) else {
            return self.invoke(function, values, labels);
        };
        let place = written.get(position).and_then(|expression| self.place(expression, &values[position]));
        let Some((name, index)) = place else {
            return self.call_lending(function, values, labels, written, position + 1);
        };
        let simple =
            function.as_builtin().is_some_and(|builtin| builtin.name() == "append!") && values.iter().all(is_flat);
        values[position] = Value::Nothing;
        self.lend(name, |this, variable| {
            let mut call = |value: &mut Value| {
                std::mem::swap(value, &mut values[position]);
                let result = this.deeper(|this| this.call_lending(function, values, labels, written, position + 1));
                std::mem::swap(value, &mut values[position]);
                result
            };
            match index {
                Some(index) => lend_element(variable, &[index], simple, call),
                None => call(variable),
            }
        })
    }

    /// The variable, or the element of a tuple or dictionary in a variable, that `value` was read from.
    /// In `v.append!(1).append!(2)` that is `v` both times.
    fn place<'a>(&mut self, expression: &'a Expr, value: &Value) -> Option<(&'a Name, Option<Value>)> {
        let (name, index) = match expression {
            // A variable that is passed twice is lent only once.
            Expr::Name(name) if !self.in_query() => {
                return (!matches!(self.variable_of(name), Ok(Some(Value::Nothing)))).then_some((name, None));
            }
            Expr::Name(name) => (name, None),
            Expr::Member(object, key) => (self.container(object)?, Some(Value::from(&**key))),
            Expr::Index(object, indexes) => match &indexes[..] {
                // Only these can be evaluated a second time without effect.
                [index] if is_plain(index) => (self.container(object)?, Some(self.value_of(index).ok()?)),
                _ => return None,
            },
            Expr::Call(call) if expression.function_name()?.ends_with('!') => {
                let first = &call.arguments.first()?.value;
                stack::deeper(|| self.place(first, value))?
            }
            _ => return None,
        };
        let variable = self.variable_of(name).ok()??;
        let held = match &index {
            Some(index) => index::get(&variable, std::slice::from_ref(index)).ok()?,
            None => variable,
        };
        let same = match (&held, value) {
            (Value::Vector(held), Value::Vector(value)) => held.same(value),
            (Value::Matrix(held), Value::Matrix(value)) => held.values().same(value.values()),
            _ => false,
        };
        same.then_some((name, index))
    }

    fn container<'a>(&mut self, object: &'a Expr) -> Option<&'a Name> {
        let Expr::Name(name) = object else { return None };
        (self.variable_of(name).ok()??.ty() == Type::Any).then_some(name)
    }

    /// Lets `change` edit a variable's value.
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
                drop(value);
                return instance.lend(*position, |value| change(self, value));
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

fn is_plain(expression: &Expr) -> bool {
    let mut plain =
        matches!(expression, Expr::Constant(_) | Expr::Name(_) | Expr::Binary(..) | Expr::Index(..) | Expr::Member(..));
    expression.children(&mut |child| plain = plain && is_plain(child));
    plain
}

/// As [`Interpreter::lend`], for an element. A `simple` change runs no script, and reads nothing but flat values.
pub(super) fn lend_element<T>(
    object: &mut Value,
    indexes: &[Value],
    simple: bool,
    change: impl FnOnce(&mut Value) -> Result<T>,
) -> Result<T> {
    let mut inner = index::get(object, indexes)?;
    if is_handle(&inner) && object.ty() == Type::Any {
        return change(&mut inner);
    }
    // Another thread may be reading a dictionary, and must never find a hole in it: so this happens under its lock.
    if let (Value::Dict(dict), [Value::Scalar(key)], Value::Vector(vector)) = (&*object, indexes, &inner)
        && simple
        && vector.is_flat()
    {
        let (key, _) = dict.conform(key.clone(), inner)?;
        return dict.change(|entries| match entries.get_mut(&key) {
            Some(entry) if is_flat(entry) => change(entry),
            _ => Err(tickwell_script_value::invalid!("another thread changed the dictionary meanwhile")),
        });
    }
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
