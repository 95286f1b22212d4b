//! The functions that scripts make: definitions, partial applications, adverbs and compositions.

use std::sync::Arc;

use tickwell_script_value::{Defined, Function, Kind, Param, Result, Text, Value, ensure, memory};

use crate::ast::{Adverb, Definition};
use crate::variables::Link;
use crate::{code, stack};

/// How many arguments a call needs. `None` for what is not a function.
pub fn required_count(value: &Value) -> Option<usize> {
    let Value::Function(function) = value else { return None };
    Some(required(function))
}

pub fn required(function: &Function) -> usize {
    function.params().iter().filter(|param| !param.optional).count()
}

pub fn has_parameter(value: &Value, name: &str) -> bool {
    matches!(value, Value::Function(function) if function.params().iter().any(|param| param.name == name))
}

pub fn name_of(value: &Value) -> Option<&str> {
    if let Value::Function(function) = value { Some(function.name()) } else { None }
}

/// A function as it appears inside other text.
pub fn short_text(function: &Function) -> String {
    match function.as_defined::<UserFunction>() {
        Some(user) if user.definition.name.is_empty() => format!("{{{}}}", user.definition.source.text),
        _ => function.text(),
    }
}

/// The text of functions inside functions, which ends where they are nested too deeply.
fn nested_text(write: impl FnOnce() -> String) -> String {
    memory::descend(|| Ok(write())).unwrap_or_else(|_| "...".to_owned())
}

fn defined(function: impl Defined) -> Function {
    Function::Defined(Arc::new(function))
}

/// A definition with the values that it closes over, or a method with its instance.
pub struct UserFunction {
    pub definition: Arc<Definition>,
    pub captured: Vec<Value>,
    pub receiver: Option<Value>,
}

impl UserFunction {
    pub fn value(definition: Arc<Definition>, captured: Vec<Value>) -> Value {
        defined(Self { definition, captured, receiver: None }).into()
    }

    pub fn method(definition: Arc<Definition>, receiver: Value) -> Function {
        defined(Self { definition, captured: Vec::new(), receiver: Some(receiver) })
    }
}

impl Definition {
    pub fn of(value: &Value) -> Option<&Self> {
        let Value::Function(function) = value else { return None };
        function.as_defined::<UserFunction>().map(|user| &*user.definition)
    }
}

impl Defined for UserFunction {
    fn name(&self) -> &str {
        &self.definition.name
    }

    fn params(&self) -> &[Param] {
        &self.definition.signature
    }

    fn kind(&self) -> Kind {
        if self.definition.aggregate { Kind::Aggregate } else { Kind::General }
    }

    fn text(&self) -> String {
        match (&self.definition.module, &*self.definition.name) {
            (_, "") => self.definition.source.text.clone(),
            (Some(module), name) => format!("{module}::{name}"),
            (None, name) => name.to_owned(),
        }
    }
}

impl Drop for UserFunction {
    fn drop(&mut self) {
        memory::with_stack(|| (self.captured, self.receiver) = (Vec::new(), None));
    }
}

/// A built-in function that is called as the method of an instance.
pub struct BuiltinMethod {
    pub function: Function,
    pub receiver: Value,
}

impl BuiltinMethod {
    pub fn of(function: Function, receiver: Value) -> Function {
        defined(Self { function, receiver })
    }
}

impl Defined for BuiltinMethod {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn params(&self) -> &[Param] {
        self.function.params()
    }

    fn kind(&self) -> Kind {
        Kind::General
    }

    fn text(&self) -> String {
        self.function.text()
    }
}

pub enum Bound {
    Open,
    Fixed(Value),
    /// The argument of a mutable parameter, which calls change in place.
    Linked(Link),
}

impl Bound {
    /// A mutable argument that no variable holds: the partial application keeps it from call to call.
    pub fn owned(value: Value) -> Self {
        Self::Linked(Link::new(value))
    }
}

pub struct Partial {
    /// Only `Drop` takes it.
    function: Option<Function>,
    pub bound: Vec<Bound>,
    pub labels: Vec<Option<Text>>,
    name: Text,
    kind: Kind,
    params: Vec<Param>,
}

impl Partial {
    pub fn of(function: Function, bound: Vec<Bound>, labels: Vec<Option<Text>>) -> Result<Function> {
        let all = function.params();
        let variadic = all.iter().find(|param| param.variadic);
        let (name, most) = (function.name(), all.len());
        ensure!(
            variadic.is_some() || bound.len() <= most,
            "{name} takes at most {most} arguments, not {}",
            bound.len()
        );
        let holes = bound.iter().enumerate().filter(|(_, bound)| matches!(bound, Bound::Open));
        let hole =
            |param: &Param| Param { variadic: false, optional: param.optional && !param.variadic, ..param.clone() };
        let mut params: Vec<_> = holes.filter_map(|(at, _)| all.get(at).or(variadic).map(hole)).collect();
        params.extend(
            all.iter()
                .enumerate()
                .filter(|(at, param)| *at >= bound.len() || param.variadic)
                .map(|(_, param)| param.clone()),
        );
        // A fixed vector has its own rows, so the function can no longer be run over other groups of rows.
        let scalars =
            bound.iter().all(|bound| matches!(bound, Bound::Open | Bound::Fixed(Value::Scalar(_) | Value::Nothing)));
        let kind = if function.kind() == Kind::Elementwise && !scalars { Kind::General } else { function.kind() };
        Ok(defined(Self { name: name.into(), kind, function: Some(function), bound, labels, params }))
    }

    pub fn function(&self) -> &Function {
        self.function.as_ref().expect("a partial application has its function until it is dropped")
    }
}

impl Defined for Partial {
    fn name(&self) -> &str {
        &self.name
    }

    fn params(&self) -> &[Param] {
        &self.params
    }

    fn kind(&self) -> Kind {
        self.kind
    }

    fn text(&self) -> String {
        let shown = |bound: &Bound| match bound {
            Bound::Open => String::new(),
            Bound::Fixed(Value::Nothing) => "DFLT".to_owned(),
            // Nested functions are only named: a tree of them can have far more branches than it has functions.
            Bound::Fixed(Value::Function(function)) if function.as_defined::<Self>().is_some() => {
                format!("{}{{...}}", function.name())
            }
            Bound::Fixed(value @ (Value::Scalar(_) | Value::Pair(_) | Value::Function(_) | Value::Table(_))) => {
                code::constant_text(value)
            }
            Bound::Fixed(Value::Vector(vector)) if vector.is_flat() && vector.len() <= 30 => {
                code::constant_text(&vector.clone().into())
            }
            Bound::Fixed(_) | Bound::Linked(_) => "...".to_owned(),
        };
        nested_text(|| {
            format!(
                "{}{{{}}}",
                short_text(self.function()),
                self.bound.iter().map(shown).collect::<Vec<_>>().join(", ")
            )
        })
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        stack::deeper(|| (self.function, self.bound) = (None, Vec::new()));
    }
}

pub enum Combination {
    /// `f:E`, with the letter of its assembly rule.
    Adverb(Adverb, Option<char>),
    /// The second function is given the result of the first.
    Composition,
}

/// A function made of one or two others.
pub struct Combined {
    pub parts: Vec<Function>,
    pub how: Combination,
    params: Vec<Param>,
    kind: Kind,
}

impl Combined {
    pub fn adverb(function: Function, adverb: Adverb, rule: Option<char>) -> Function {
        let param = |name: &str, optional, variadic| Param { name: name.into(), optional, mutable: false, variadic };
        let params = match adverb.letter {
            'E' | 'U' => function.params().iter().map(|param| Param { mutable: false, ..param.clone() }).collect(),
            'L' | 'R' | 'G' => vec![param("X", false, false), param("Y", false, false)],
            _ => vec![param("X", false, false), param("args", true, true)],
        };
        defined(Self { parts: vec![function], how: Combination::Adverb(adverb, rule), params, kind: Kind::General })
    }

    pub fn composition(first: Function, second: Function) -> Function {
        let kind = match (first.kind(), second.kind()) {
            (kind, Kind::Elementwise) | (_, kind @ Kind::Aggregate) => kind,
            _ => Kind::General,
        };
        defined(Self {
            params: first.params().to_vec(),
            parts: vec![first, second],
            how: Combination::Composition,
            kind,
        })
    }
}

impl Defined for Combined {
    fn name(&self) -> &str {
        match self.how {
            Combination::Adverb(adverb, _) => adverb.function,
            Combination::Composition => "compose",
        }
    }

    fn params(&self) -> &[Param] {
        &self.params
    }

    fn kind(&self) -> Kind {
        self.kind
    }

    fn text(&self) -> String {
        nested_text(|| match self.how {
            Combination::Adverb(adverb, rule) => {
                format!("{}:{}{}", short_text(&self.parts[0]), adverb.letter, String::from_iter(rule))
            }
            Combination::Composition => format!("compose({}, {})", self.parts[0].name(), self.parts[1].name()),
        })
    }
}

impl Drop for Combined {
    fn drop(&mut self) {
        stack::deeper(|| self.parts.clear());
    }
}
