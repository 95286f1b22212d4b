//! Finds what a call calls, and with which arguments.

use tickwell_script_language::ast::{Argument, Binding, CallExpr, CallStyle, Expr};
use tickwell_script_language::{Bound, Instance, Partial, UserFunction};
use tickwell_script_value::{
    Context, ErrorKind, Function, Kind, Result, Value, bail, ensure, invalid, memory, suggestion,
};

use super::{Compiler, Path, bounded, constants, hidden, unsupported};
use crate::graph::{Column, Term, same_functions};

const MAX_CALL_DEPTH: usize = 64;

/// A function and the arguments that it already has.
type Callee = (Function, Vec<Option<Term>>);

/// Fills the open places with `arguments`, and puts the rest after them.
fn complete(mut bound: Vec<Option<Term>>, arguments: Vec<Option<Term>>) -> Vec<Option<Term>> {
    let mut arguments = arguments.into_iter();
    bound.iter_mut().filter(|place| place.is_none()).for_each(|place| *place = arguments.next().flatten());
    bound.extend(arguments);
    bound
}

/// Looks through partial applications, but for those that change a variable.
pub(super) fn callee_of(term: &Term) -> Result<Callee> {
    let (function, arguments) = match term {
        Term::Constant(Value::Function(function)) => (function, &[][..]),
        Term::Partial(function, bound) => (function, &bound[..]),
        Term::Constant(other) => bail!("{} cannot be called", other.type_name()),
        _ => return unsupported("a column cannot be called"),
    };
    let place = |bound: &Bound| match bound {
        Bound::Open => Some(None),
        Bound::Fixed(value) => Some(Some(Term::Constant(value.clone()))),
        Bound::Linked(_) => None,
    };
    let unwrapped = function.as_defined::<Partial>().and_then(|partial| {
        Some(Term::Partial(partial.function().clone(), partial.bound.iter().map(place).collect::<Option<_>>()?))
    });
    let Some(inner) = unwrapped else { return Ok((function.clone(), arguments.to_vec())) };
    let (function, bound) = memory::descend(|| callee_of(&inner))?;
    Ok((function, complete(bound, arguments.to_vec())))
}

impl Compiler<'_> {
    /// In front of brackets, and as the first argument of a higher-order function, a name is not a column.
    fn callable(&mut self, expression: &Expr, path: &Path) -> Result<Term> {
        let Expr::Name(name) = expression else { return self.expression(expression, path) };
        match (path.variable(name), &name.variable, &name.function) {
            (Some(Term::Partial(..) | Term::Constant(Value::Function(_))), ..) => self.name(name, path),
            (_, Binding::Local(_), Some(function)) => Ok(Term::Constant(function.clone())),
            (_, Binding::Local(_) | Binding::Itself, _) => self.name(name, path),
            _ => {
                let call = CallExpr { callee: expression.clone(), arguments: Vec::new(), style: CallStyle::Brackets };
                self.interpreter.callee(&call).map(Term::Constant)
            }
        }
    }

    /// The function and all its arguments by position, with `None` for those left out.
    fn arrange(&mut self, call: &CallExpr, path: &Path) -> Result<Callee> {
        let mut receiver = None;
        if let (CallStyle::Method, [first, ..]) = (call.style, &call.arguments[..]) {
            let term = self.expression(&first.value, path)?;
            if term.constant().is_some_and(|value| value.as_object::<Instance>().is_some()) {
                return unsupported("the methods of an instance cannot be state functions; use @state or accumulate");
            }
            receiver = Some(term);
        }
        let (function, mut bound) = match &call.callee {
            Expr::Adverb(inner, adverb, None) if "EUHV".contains(adverb.letter) => {
                (self.interpreter.function(adverb.function)?, vec![Some(self.callable(inner, path)?)])
            }
            callee => callee_of(&self.callable(callee, path)?)?,
        };
        let mut next = 0;
        for Argument { name, value } in &call.arguments {
            let at = match name {
                Some(name) => position_of(&function, name)?,
                None => (next..).find(|at| bound.get(*at).is_none_or(Option::is_none)).unwrap_or(next),
            };
            next = at + 1;
            bound.resize(bound.len().max(next), None);
            ensure!(bound[at].is_none(), "{} is given an argument twice", function.name());
            let wants_function = function.as_builtin().is_some() && at == 0;
            let wants_function = wants_function && function.params().first().is_some_and(|first| first.name == "func");
            bound[at] = match (receiver.take(), value) {
                (Some(term), _) => Some(term),
                (_, Expr::Empty) => None,
                _ if wants_function => Some(self.callable(value, path).or_else(|_| self.expression(value, path))?),
                _ => Some(self.expression(value, path)?),
            };
        }
        Ok((function, bound))
    }

    pub(super) fn partial(&mut self, call: &CallExpr, path: &Path) -> Result<Term> {
        self.arrange(call, path).and_then(|(function, bound)| bounded(Term::Partial(function, bound)))
    }

    pub(super) fn call_expression(&mut self, call: &CallExpr, path: &Path) -> Result<Term> {
        let (function, arguments) = self.arrange(call, path)?;
        self.call(&function, filled(arguments), path.mask)
    }

    pub(super) fn call_named(&mut self, name: &str, arguments: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        let function = self.interpreter.function(name)?;
        self.call(&function, arguments, mask)
    }

    /// Calls a function once for each row, whatever it does.
    pub(super) fn each(&mut self, arguments: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        let Some((function, arguments)) = arguments.split_first() else { bail!("a function must be given") };
        let (function, bound) = callee_of(function)?;
        let arguments = filled(complete(bound, arguments.iter().cloned().map(Some).collect()));
        self.for_each_row(&function, arguments, true, mask, None)
    }

    fn call(&mut self, function: &Function, arguments: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        let Some(user) = function.as_defined::<UserFunction>().filter(|user| user.receiver.is_none()) else {
            return self.call_builtin(function, arguments, mask);
        };
        let (name, is_state) = (function.name(), hidden::is_state_function(function));
        let varies = arguments.iter().any(|argument| !argument.columns().is_empty());
        ensure!(!varies || function.kind() != Kind::Aggregate, "{}", hidden::aggregate(name));
        if is_state {
            if varies {
                self.check_may_keep_state(name)?;
            }
            ensure!(self.callers.len() < MAX_CALL_DEPTH, "state functions are nested more than {MAX_CALL_DEPTH} deep");
            return self.unroll(function, user, arguments, mask).map_err(|error| error.context(name));
        }
        let is_recursive = self.callers.iter().any(|caller| same_functions(caller, function));
        let unrolled = match is_recursive || self.callers.len() >= MAX_CALL_DEPTH {
            true => unsupported("the function calls itself"),
            false => self.unroll(function, user, arguments.clone(), mask),
        };
        unrolled.or_else(|error| {
            if varies {
                hidden::check(function, &arguments)?;
            }
            let doubt = (error.kind() != ErrorKind::Unsupported).then(|| error.context(name));
            self.for_each_row(function, arguments, false, mask, doubt)
        })
    }

    /// Fails inside a function that is not declared with `@state`.
    pub(super) fn check_may_keep_state(&self, name: &str) -> Result<()> {
        match self.callers.last().filter(|caller| !hidden::is_state_function(caller)) {
            Some(caller) => Err(hidden::undeclared(caller, name)),
            None => Ok(()),
        }
    }

    /// The value of a term that does not depend on the rows.
    pub(super) fn value_of(&mut self, term: Term) -> Result<Value> {
        match term {
            Term::Constant(value) => Ok(value),
            Term::Partial(function, bound) => {
                let mut place = |bound: Option<Term>| match bound {
                    Some(term) => self.value_of(term).map(Expr::Constant),
                    None => Ok(Expr::Empty),
                };
                let arguments = bound.into_iter().map(|bound| place(bound).map(|value| Argument { name: None, value }));
                let (callee, arguments) = (Expr::Constant(function.into()), arguments.collect::<Result<_>>()?);
                let call = CallExpr { callee, arguments, style: CallStyle::Brackets };
                self.interpreter.evaluate(&Expr::Partial(Box::new(call)))
            }
            Term::Tuple(items) => {
                items.into_iter().map(|item| self.value_of(item)).collect::<Result<Vec<_>>>().map(Value::tuple)
            }
            Term::Column(_) => unsupported("a column cannot stand here"),
        }
    }

    /// The values of the arguments, if none depends on the rows.
    pub(super) fn values_of(&mut self, arguments: &[Term]) -> Result<Option<Vec<Value>>> {
        if arguments.iter().any(|argument| !argument.columns().is_empty()) {
            return Ok(None);
        }
        let each = |argument: &Term| self.value_of(argument.clone());
        constants(arguments).map_or_else(|| arguments.iter().map(each).collect(), Ok).map(Some)
    }
}

fn filled(arguments: Vec<Option<Term>>) -> Vec<Term> {
    arguments.into_iter().map(|argument| argument.unwrap_or(Term::NOTHING)).collect()
}

fn position_of(function: &Function, name: &str) -> Result<usize> {
    let names = || function.params().iter().map(|param| param.name.as_str());
    let found =
        names().position(|known| known == name).or_else(|| names().position(|known| known.eq_ignore_ascii_case(name)));
    found.ok_or_else(|| invalid!("{} has no parameter {name}{}", function.name(), suggestion(name, names())))
}
