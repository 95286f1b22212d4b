//! Copies of an instance that go on working by themselves.

use std::sync::Arc;

use foldhash::HashMap;
use tickwell_script_value::{Dict, Entries, Function, Result, TableKind, Type, Value, Vector, memory};

use super::Instance;
use crate::Environment;
use crate::function::{Bound, BuiltinMethod, Combination, Combined, Partial, UserFunction};

impl Instance {
    /// Deep copies of `values`, in which methods are bound to the copies of their instances, and an instance or a
    /// dictionary that is reached twice is copied once. What has a life of its own stays a handle: shared variables,
    /// stream tables, engines, and instances with a companion, other than `root`.
    pub fn duplicate(values: &[Value], root: Option<&Self>, environment: &Environment) -> Result<Vec<Value>> {
        Copier { environment, root, copies: HashMap::default(), shared: None }.all(values)
    }
}

struct Copier<'a> {
    environment: &'a Environment,
    root: Option<&'a Instance>,
    /// By address, each original and its copy. Holding the original keeps its address from being used again.
    copies: HashMap<*const (), (Value, Value)>,
    shared: Option<Vec<(Arc<str>, Value)>>,
}

fn is_plain(value: &Value) -> bool {
    match value {
        Value::Vector(vector) => vector.as_tuple().is_none(),
        other => matches!(other, Value::Nothing | Value::Scalar(_) | Value::Pair(_) | Value::Matrix(_)),
    }
}

impl Copier<'_> {
    fn all(&mut self, values: &[Value]) -> Result<Vec<Value>> {
        values.iter().map(|value| self.value(value)).collect()
    }

    fn value(&mut self, value: &Value) -> Result<Value> {
        if is_plain(value) {
            return Ok(value.clone());
        }
        memory::descend(|| {
            Ok(match (value, value.as_tuple(), value.as_object::<Instance>()) {
                (Value::Vector(vector), Some(items), _) if !items.iter().all(is_plain) => {
                    Vector::tuple(self.all(items)?).with_flavor(vector.flavor()).into()
                }
                (_, _, Some(instance)) => self.instance(value, instance)?,
                (Value::Dict(dict), ..) => self.dict(dict)?,
                (Value::Function(function), ..) => self.function(function)?.into(),
                (Value::Table(table), ..)
                    if table.source().is_some() || !table.name().is_empty() || table.kind() == TableKind::Stream =>
                {
                    value.clone()
                }
                _ => value.copy(),
            })
        })
    }

    fn instance(&mut self, original: &Value, instance: &Instance) -> Result<Value> {
        let address = std::ptr::from_ref(instance).cast();
        if let Some((_, copy)) = self.copies.get(&address) {
            return Ok(copy.clone());
        }
        if instance.companion().is_some() && !self.root.is_some_and(|root| std::ptr::eq(root, instance)) {
            return Ok(original.clone());
        }
        let values = instance.values();
        let copy = Value::object(Instance::holding(instance.class.clone(), values.clone()));
        self.copies.insert(address, (original.clone(), copy.clone()));
        for (position, value) in values.iter().enumerate().filter(|(_, value)| !is_plain(value)) {
            Instance::of(&copy)?.replace(position, self.value(value)?);
        }
        Ok(copy)
    }

    fn dict(&mut self, dict: &Dict) -> Result<Value> {
        let address = std::ptr::from_ref::<Entries>(&dict.entries()).cast();
        if let Some((_, copy)) = self.copies.get(&address) {
            return Ok(copy.clone());
        }
        let shared = self.shared.get_or_insert_with(|| self.environment.shared_variables());
        if shared.iter().any(|(_, value)| matches!(value, Value::Dict(held) if held.same(dict))) {
            return Ok(dict.clone().into());
        }
        let copy = dict.copy();
        self.copies.insert(address, (dict.clone().into(), copy.clone().into()));
        if copy.value_type() == Type::Any {
            let values: Vec<_> = copy.entries().values().cloned().collect();
            let values = self.all(&values)?;
            copy.change(|entries| entries.values_mut().zip(values).for_each(|(held, value)| *held = value));
        }
        Ok(copy.into())
    }

    fn function(&mut self, function: &Function) -> Result<Function> {
        if let Some(user) = function.as_defined::<UserFunction>() {
            let receiver = user.receiver.as_ref().map(|receiver| self.value(receiver)).transpose()?;
            let copy =
                UserFunction { definition: user.definition.clone(), captured: self.all(&user.captured)?, receiver };
            return Ok(Function::Defined(Arc::new(copy)));
        }
        if let Some(method) = function.as_defined::<BuiltinMethod>() {
            return Ok(BuiltinMethod::of(method.function.clone(), self.value(&method.receiver)?));
        }
        if let Some(partial) = function.as_defined::<Partial>() {
            let inner = self.part(partial.function())?;
            let bound = partial.bound.iter().map(|bound| match bound {
                Bound::Open => Ok(Bound::Open),
                Bound::Fixed(value) => self.value(value).map(Bound::Fixed),
                Bound::Linked(link) => self.value(&link.get()?).map(Bound::owned),
            });
            return Partial::of(inner, bound.collect::<Result<_>>()?, partial.labels.clone());
        }
        let Some(combined) = function.as_defined::<Combined>() else { return Ok(function.clone()) };
        let first = self.part(&combined.parts[0])?;
        Ok(match combined.how {
            Combination::Adverb(adverb, rule) => Combined::adverb(first, adverb, rule),
            Combination::Composition => Combined::composition(first, self.part(&combined.parts[1])?),
        })
    }

    fn part(&mut self, function: &Function) -> Result<Function> {
        memory::descend(|| self.function(function))
    }
}
