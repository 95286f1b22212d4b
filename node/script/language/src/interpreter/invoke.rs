//! Calls a function whose arguments are ready.

use std::sync::Arc;

use tickwell_script_value::{Error, Function, Result, Text, Value, bail, cancel};

use super::execute::Flow;
use super::{Interpreter, too_deep};
use crate::class::Class;
use crate::function::{Bound, BuiltinMethod, Combination, Combined, Partial, UserFunction};
use crate::variables::Slot;
use crate::{Instance, higher, stack};

impl Interpreter {
    /// `labels` name the arguments, for functions that make columns of them. It may be empty.
    pub(crate) fn invoke(&mut self, function: &Function, args: &mut [Value], labels: &[Option<Text>]) -> Result<Value> {
        cancel::check()?;
        self.deeper(|this| match function {
            Function::Builtin(builtin) => builtin.call(this, args, labels),
            Function::Defined(_) => match function.as_defined::<UserFunction>() {
                Some(user) => this.run_function(function, user, args),
                None => this.invoke_derived(function, args, labels),
            },
        })
    }

    #[inline(never)]
    fn invoke_derived(&mut self, function: &Function, args: &mut [Value], labels: &[Option<Text>]) -> Result<Value> {
        if let Some(partial) = function.as_defined::<Partial>() {
            return self.complete(partial, args, labels);
        }
        if let Some(method) = function.as_defined::<BuiltinMethod>() {
            let outer = self.activate(Some(function.clone()));
            let result = self.invoke(&method.function, args, labels);
            self.deactivate(outer);
            return result;
        }
        if let Some(combined) = function.as_defined::<Combined>() {
            let first = &combined.parts[0];
            return match combined.how {
                Combination::Adverb(adverb, rule) => higher::apply_adverb(self, first, (adverb, rule), args, labels),
                Combination::Composition => {
                    let between = self.invoke(first, args, labels)?;
                    self.invoke(&combined.parts[1], &mut [between], &[])
                }
            };
        }
        let class =
            Class::of(&function.clone().into()).ok_or_else(|| Error::internal("a function of an unknown kind"))?;
        self.construct(class, args)
    }

    fn construct(&mut self, class: Arc<Class>, args: &mut [Value]) -> Result<Value> {
        let instance = Value::object(Instance::new(class.clone()));
        match &class.constructor {
            Some(constructor) => {
                drop(self.invoke(&UserFunction::method(constructor.clone(), instance.clone()), args, &[])?)
            }
            None if args.is_empty() => {}
            None => bail!("Class {} has no constructor to take arguments", class.name),
        }
        Ok(instance)
    }

    fn run_function(&mut self, function: &Function, user: &UserFunction, args: &mut [Value]) -> Result<Value> {
        let definition = &*user.definition;
        let parameters = &definition.parameters;
        if args.len() > parameters.len() || parameters.get(args.len()).is_some_and(|missing| missing.default.is_none())
        {
            return Err(wrong_count(function, args.len()));
        }
        if self.calls >= stack::MAX_CALLS {
            return Err(too_deep());
        }
        let outer = self.activate(Some(function.clone()));
        self.slots.extend(user.receiver.clone().map(Slot::Own));
        let first = self.slots.len();
        self.slots.extend(args.iter_mut().map(|argument| Slot::Own(std::mem::take(argument))));
        self.slots.resize_with(self.running.first_slot + definition.slots.len(), Slot::default);
        for ((_, slot), value) in definition.captures.iter().zip(&user.captured) {
            self.slots[self.running.first_slot + slot] = Slot::Own(value.clone());
        }
        let mut result = self.fill_defaults(user, first).and_then(|()| self.execute_all(&definition.body));
        for (position, argument) in args.iter_mut().enumerate().filter(|(position, _)| parameters[*position].mutable) {
            match self.slots[first + position].get() {
                Ok(value) => *argument = value.unwrap_or_default(),
                Err(error) => result = Err(error),
            }
        }
        self.deactivate(outer);
        match result? {
            Flow::Return(value) => Ok(value),
            Flow::Commit | Flow::Rollback => bail!("commit and rollback can't leave a function"),
            _ => Ok(Value::Nothing),
        }
    }

    fn fill_defaults(&mut self, user: &UserFunction, first: usize) -> Result<()> {
        for (position, parameter) in user.definition.parameters.iter().enumerate() {
            if let (Some(default), Slot::Empty | Slot::Own(Value::Nothing)) =
                (&parameter.default, &self.slots[first + position])
            {
                self.slots[first + position] = Slot::Own(self.value_of(default)?);
            }
        }
        Ok(())
    }

    /// Fills the open places of a partial application with `args`, and puts the rest after them.
    fn complete(&mut self, partial: &Partial, args: &mut [Value], labels: &[Option<Text>]) -> Result<Value> {
        let (mut all, mut all_labels) = (Vec::new(), partial.labels.clone());
        let (mut places, mut held) = (Vec::with_capacity(args.len()), Vec::new());
        for (position, bound) in partial.bound.iter().enumerate() {
            all.push(if let Bound::Fixed(value) = bound { value.clone() } else { Value::Nothing });
            match bound {
                Bound::Open => places.push(position),
                Bound::Linked(link) => held.push((position, link.hold()?)),
                Bound::Fixed(_) => {}
            }
        }
        let params = tickwell_script_value::Defined::params(partial);
        if let Some(missing) = params.iter().skip(args.len()).find(|param| !param.optional) {
            bail!("The partial application of {} needs the argument {}", partial.function().name(), missing.name);
        }
        let beyond = args.len().saturating_sub(places.len());
        places.extend(all.len()..all.len() + beyond);
        all.resize(all.len() + beyond, Value::Nothing);
        all_labels.resize(all.len(), None);
        places.iter().zip(labels).for_each(|(place, label)| all_labels[*place].clone_from(label));
        // Swapping twice returns each mutable argument to where it came from.
        let mut exchange = |all: &mut [Value]| {
            places.iter().zip(&mut *args).for_each(|(place, argument)| std::mem::swap(argument, &mut all[*place]));
        };
        exchange(&mut all);
        held.iter().for_each(|(position, cell)| all[*position] = cell.take());
        let result = self.invoke(partial.function(), &mut all, &all_labels);
        held.iter().rev().for_each(|(position, cell)| drop(cell.replace(std::mem::take(&mut all[*position]))));
        exchange(&mut all);
        result
    }
}

#[cold]
fn wrong_count(function: &Function, given: usize) -> Error {
    let (least, most) = (crate::function::required(function), function.params().len());
    let expected = if least == most { least.to_string() } else { format!("{least} to {most}") };
    let name = if function.name().is_empty() { "lambda" } else { function.name() };
    Error::invalid(format!(
        "The function [{name}] expects {expected} argument(s), but the actual number of arguments is: {given}"
    ))
}
