//! Turns a call in a script into a function and its arguments, by position.

use tickwell_script_value::{Context, Function, Kind, Result, Text, Type, Value, bail, ensure, invalid, suggestion};

use super::Interpreter;
use super::lend::is_handle;
use crate::ast::{Argument, CallExpr, CallStyle, Expr};
use crate::function::{Bound, Partial};
use crate::{Instance, higher};

/// The arguments of a call by position: their values, and what was written for each.
struct Arranged<'a> {
    values: Vec<Value>,
    written: Written<'a>,
}

pub(super) enum Written<'a> {
    InOrder(&'a [Argument]),
    Reordered(Vec<Option<&'a Expr>>),
}

impl<'a> Written<'a> {
    pub(super) fn get(&self, position: usize) -> Option<&'a Expr> {
        match self {
            Self::InOrder(arguments) => arguments.get(position).map(|argument| &argument.value),
            Self::Reordered(expressions) => *expressions.get(position)?,
        }
    }

    fn labels(&self, count: usize) -> Vec<Option<Text>> {
        (0..count).map(|position| label(self.get(position)?)).collect()
    }
}

/// The name that a column made from this argument gets.
fn label(expression: &Expr) -> Option<Text> {
    match expression {
        Expr::Name(name) => Some((*name.text).into()),
        Expr::Member(_, name) => Some((**name).into()),
        Expr::Alias(_, name) => constant_text(name),
        Expr::Index(_, indexes) if indexes.len() == 1 => constant_text(&indexes[0]),
        Expr::Call(call) if expression.function_name()?.ends_with('!') => label(&call.arguments.first()?.value),
        _ => None,
    }
}

fn constant_text(expression: &Expr) -> Option<Text> {
    if let Expr::Constant(value) = expression { value.as_str().map(Text::from) } else { None }
}

fn is_callable(value: &Value) -> bool {
    let functions = |items: &[Value]| !items.is_empty() && items.iter().all(|item| matches!(item, Value::Function(_)));
    matches!(value, Value::Function(_)) || value.ty() == Type::Handle || value.as_tuple().is_some_and(functions)
}

impl Interpreter {
    /// What a call would call, unless it turns out to be the method of an instance.
    pub fn callee(&mut self, call: &CallExpr) -> Result<Value> {
        self.callable(&call.callee)
    }

    /// In front of brackets a name is never a column, and is a variable only if that can be called.
    fn callable(&mut self, expression: &Expr) -> Result<Value> {
        let Expr::Name(name) = expression else { return self.value_of(expression) };
        let variable = match self.variable_of(name)? {
            Some(value) if is_callable(&value) => return Ok(value),
            other => other,
        };
        match (self.function_of(name)?, variable) {
            (Some(function), _) => Ok(function),
            (None, Some(value)) => bail!("{} is {}, which can't be called", name.text, value.type_name()),
            (None, None) => Err(self.names.unknown_function(&name.text)),
        }
    }

    pub(super) fn function_named_by(&mut self, expression: &Expr) -> Result<Function> {
        match self.callable(expression)? {
            Value::Function(function) => Ok(function),
            other => bail!("Expected a function, not {}", other.type_name()),
        }
    }

    /// The callee, the arguments that are left, and the value of the first if that had to be evaluated already.
    fn target<'a>(&mut self, call: &'a CallExpr) -> Result<(Value, &'a [Argument], Option<Value>)> {
        let (CallStyle::Method, Expr::Name(name), [first, rest @ ..]) = (call.style, &call.callee, &call.arguments[..])
        else {
            return Ok((self.callable(&call.callee)?, &call.arguments, None));
        };
        let receiver = self.value_of(&first.value)?;
        if let Some(method) = Instance::method(&receiver, &name.text) {
            return Ok((method.into(), rest, None));
        }
        let held = || match &receiver {
            Value::Dict(dict) => dict.field(&name.text),
            Value::Object(object) => object.member(&name.text),
            _ => None,
        };
        // Inside a class as outside it, `x.f()` calls what the attribute `f` holds. It gets `x` only if it needs one
        // more argument.
        if let (crate::ast::Binding::Attribute(_), Value::Object(_)) = (&name.variable, &receiver)
            && let Some(function) = held().filter(is_callable)
            && crate::function::required_count(&function).is_none_or(|required| required <= rest.len())
        {
            return Ok((function, rest, None));
        }
        // Inside a class, `x.size()` is the built-in function even if the class has a method of that name.
        let callee = match (&name.variable, &name.function) {
            (crate::ast::Binding::Method, Some(function)) => Ok(function.clone()),
            _ => self.callable(&call.callee),
        };
        match callee {
            Ok(callee) => Ok((callee, &call.arguments, Some(receiver))),
            Err(error) => held().filter(is_callable).map(|function| (function, rest, None)).ok_or(error),
        }
    }

    fn arrange<'a>(
        &mut self,
        function: &Function,
        arguments: &'a [Argument],
        mut first: Option<Value>,
    ) -> Result<Arranged<'a>> {
        let params = function.params();
        let mut values = Vec::with_capacity(arguments.len());
        let positional = arguments.iter().take_while(|argument| argument.name.is_none()).count();
        for (position, argument) in arguments[..positional].iter().enumerate() {
            values.push(match first.take() {
                Some(value) => value,
                None => self.argument(function, position, &argument.value)?,
            });
        }
        if positional == arguments.len() {
            return Ok(Arranged { values, written: Written::InOrder(arguments) });
        }
        let mut written: Vec<_> = arguments[..positional].iter().map(|argument| Some(&argument.value)).collect();
        for argument in &arguments[positional..] {
            let name =
                argument.name.as_deref().ok_or_else(|| invalid!("An argument after a named one needs a name too"))?;
            let position = position_of(function, name)?;
            if position >= values.len() {
                values.resize(position + 1, Value::Nothing);
                written.resize(position + 1, None);
            }
            let free = matches!(written[position], None | Some(Expr::Empty));
            ensure!(free, "{} is given the argument {} twice", function.name(), params[position].name);
            values[position] = self.argument(function, position, &argument.value)?;
            written[position] = Some(&argument.value);
        }
        Ok(Arranged { values, written: Written::Reordered(written) })
    }

    /// The first argument of a higher-order function is a function, whatever column or variable has its name.
    #[inline]
    fn argument(&mut self, function: &Function, position: usize, expression: &Expr) -> Result<Value> {
        let wants_function = || {
            function.as_builtin().and_then(|builtin| builtin.params().first()).is_some_and(|first| first.name == "func")
        };
        if position == 0 && matches!(expression, Expr::Name(_)) && wants_function() {
            return self.callable(expression).or_else(|unknown| self.value_of(expression).map_err(|_| unknown));
        }
        self.value_of(expression)
    }

    pub(super) fn call_expression(&mut self, call: &CallExpr) -> Result<Value> {
        let (callee, arguments, first) = self.target(call)?;
        let Value::Function(function) = callee else { return self.call_value(callee, arguments, first) };
        let Arranged { mut values, written } = self.arrange(&function, arguments, first)?;
        // Only a function of the kind `General` can make columns, and a user's function never sees labels.
        let labelled =
            function.kind() == Kind::General && function.as_defined::<crate::function::UserFunction>().is_none();
        let mut labels = if labelled { written.labels(values.len()) } else { Vec::new() };
        if labelled && higher::names_columns(&function) {
            labels
                .iter_mut()
                .enumerate()
                .for_each(|(position, label)| *label = label.take().or_else(|| list_label(written.get(position)?)));
        }
        let result = self.call_lending(&function, &mut values, &labels, &written, 0)?;
        if self.transaction.is_some() { self.enlist_result(result) } else { Ok(result) }
    }

    /// Calls a vector of functions, or a connection to another node.
    fn call_value(&mut self, callee: Value, arguments: &[Argument], first: Option<Value>) -> Result<Value> {
        ensure!(is_callable(&callee), "{} can't be called", callee.type_name());
        ensure!(
            arguments.iter().all(|argument| argument.name.is_none()),
            "Only a single function takes named arguments"
        );
        let mut values = Vec::from_iter(first);
        for argument in &arguments[values.len()..] {
            values.push(self.value_of(&argument.value)?);
        }
        if callee.as_tuple().is_some() {
            return higher::call_each(self, &callee, &values);
        }
        values.insert(0, callee);
        let remote_run = self.function("remoteRun")?;
        self.invoke(&remote_run, &mut values, &[])
    }

    pub(super) fn partial(&mut self, call: &CallExpr) -> Result<Value> {
        let (callee, arguments, first) = self.target(call)?;
        let Value::Function(function) = callee else { bail!("{} can't be partially applied", callee.type_name()) };
        let Arranged { values, written } = self.arrange(&function, arguments, first)?;
        let labels = written.labels(values.len());
        let bound = values.into_iter().enumerate().map(|(position, value)| {
            let mutable = function.params().get(position).is_some_and(|param| param.mutable) && !is_handle(&value);
            match written.get(position) {
                None | Some(Expr::Empty) => Bound::Open,
                Some(Expr::Name(name)) if mutable && !self.in_query() => {
                    self.link(name).map_or_else(|| Bound::owned(value), Bound::Linked)
                }
                Some(_) if mutable => Bound::owned(value),
                Some(_) => Bound::Fixed(value),
            }
        });
        let bound = bound.collect();
        Partial::of(function, bound, labels).map(Value::from)
    }
}

/// The names of a list's items, between commas.
fn list_label(expression: &Expr) -> Option<Text> {
    let (Expr::List(items) | Expr::Tuple(items)) = expression else { return None };
    let labels: Vec<_> = items.iter().map(|item| label(item).unwrap_or_default()).collect();
    Some(labels.join(",").into())
}

fn position_of(function: &Function, name: &str) -> Result<usize> {
    let names = || function.params().iter().map(|param| param.name.as_str());
    let position =
        names().position(|known| known == name).or_else(|| names().position(|known| known.eq_ignore_ascii_case(name)));
    position.ok_or_else(|| invalid!("{} has no parameter {name}{}", function.name(), suggestion(name, names())))
}
