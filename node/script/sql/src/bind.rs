//! Turns expressions into terms. A name is a column before it is an alias, a variable or a function.

mod script;
mod subquery;

use tickwell_model::names::same_ignoring_case;
use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::{Binding, CallExpr, CallStyle, Expr, Operator};
use tickwell_script_language::sql::{Case, Order, Statement};
use tickwell_script_value::sort::Key;
use tickwell_script_value::{
    Context, ErrorKind, Function, Kind, Result, Text, Value, Vector, bail, ensure, invalid, memory,
};

pub use self::script::{Scope, Script};
use crate::rows::Rows;
use crate::schema::Schema;
use crate::term::{Op, Term};
use crate::{over, stored};

pub struct Binder<'a> {
    pub interpreter: &'a mut Interpreter,
    pub schema: &'a Schema,
    /// The names that `as` has given so far.
    pub aliases: Vec<(Text, Term)>,
    /// Set if the terms outlive the statement, so that a call such as `now()` must be made anew each time.
    pub lasting: bool,
}

#[derive(Clone)]
pub struct Sorting {
    pub key: Term,
    pub ascending: bool,
    pub nulls_first: bool,
}

impl Sorting {
    pub fn by(&self, values: Vector) -> Key {
        Key { values, ascending: self.ascending, nulls_first: self.nulls_first }
    }
}

/// Evaluates an expression that has no table.
pub fn constant(expr: &Expr, interpreter: &mut Interpreter) -> Result<Value> {
    Binder::new(&Schema::default(), interpreter).bind(expr)?.value(&Rows::new(1, 0), interpreter)
}

/// The arguments of a call in the order of `params`, with `None` for those left out.
pub fn positional<'a>(call: &'a CallExpr, function: &str, params: &[&str]) -> Result<Vec<Option<&'a Expr>>> {
    let mut placed = Vec::new();
    for (at, argument) in call.arguments.iter().enumerate() {
        let position = |name: &str| params.iter().position(|param| param.eq_ignore_ascii_case(name));
        let unknown = |name| invalid!("{function} has no parameter '{name}'");
        let (at, value) = match (&argument.name, &argument.value) {
            (Some(name), value) => (position(name).ok_or_else(|| unknown(name))?, value),
            // The parser knows no parameters of what is not a function, such as `interval`, so it read a comparison.
            (None, Expr::Binary(Operator::Eq, name, value))
                if matches!(function, "interval" | "roll" | "lead" | "lag")
                    && let Some(at) =
                        name.as_name().and_then(|name| params.iter().position(|param| *param == name)) =>
            {
                (at, &**value)
            }
            (None, value) => (at, value),
        };
        placed.resize(placed.len().max(at + 1), None);
        ensure!(placed[at].is_none(), "{function} is given its argument {} twice", at + 1);
        placed[at] = Some(value).filter(|value| !matches!(value, Expr::Empty));
    }
    Ok(placed)
}

/// The call, if the expression is one of a function of this name in any case.
pub fn call_of<'a>(expr: &'a Expr, name: &str) -> Option<&'a CallExpr> {
    let Expr::Call(call) = expr else { return None };
    expr.function_name().is_some_and(|called| called.eq_ignore_ascii_case(name)).then_some(call)
}

/// The table and column that `x` or `t.x` would be.
pub fn mention(expr: &Expr) -> Option<(Option<&str>, &str)> {
    match expr {
        Expr::Name(name) if !matches!(name.variable, Binding::Function) => Some((None, &name.text)),
        Expr::Member(table, column) => Some((Some(table.as_name()?), column)),
        _ => None,
    }
}

fn is_row_count(expr: &Expr) -> bool {
    let counted = call_of(expr, "count").and_then(|call| call.arguments.first()).map(|argument| &argument.value);
    matches!(counted, Some(Expr::Star)) || matches!(counted, Some(Expr::Constant(value)) if value.as_int().is_some())
}

impl<'a> Binder<'a> {
    pub fn new(schema: &'a Schema, interpreter: &'a mut Interpreter) -> Self {
        Self { interpreter, schema, aliases: Vec::new(), lasting: false }
    }

    /// Binds what must be data. A query with one column stands for that column, or for its only value.
    pub fn bind(&mut self, expr: &Expr) -> Result<Term> {
        if expr.is_query() {
            return self.subquery_value(expr);
        }
        match (self.argument(expr)?, mention(expr)) {
            (Term::Constant(Value::Function(_)), Some((_, name))) => Err(self.schema.unknown(name)),
            (term, _) => Ok(term),
        }
    }

    pub fn bind_all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Term>> {
        exprs.into_iter().map(|expr| self.bind(expr)).collect()
    }

    pub fn sorting(&mut self, order: &[Order]) -> Result<Vec<Sorting>> {
        let bound = order.iter().map(|Order { key, ascending, nulls_first }| {
            Ok(Sorting { key: self.bind(key)?, ascending: *ascending, nulls_first: nulls_first.unwrap_or(*ascending) })
        });
        bound.collect()
    }

    /// Evaluates an argument of `function` that must not depend on the rows.
    pub fn fixed(&mut self, expr: Option<&Expr>, function: &str) -> Result<Value> {
        let Some(expr) = expr else { return Ok(Value::Nothing) };
        self.bind(expr)?.constant().cloned().ok_or_else(|| invalid!("{function}: {expr} must not depend on the rows"))
    }

    /// The conditions of `where`, with those split that may be applied one after the other.
    pub fn conditions(&mut self, exprs: &[Expr]) -> Result<Vec<Term>> {
        let mut conditions = Vec::new();
        for condition in self.bind_all(exprs)? {
            conditions.extend(if stored::is_movable(&condition, self.schema) {
                condition.conjuncts()
            } else {
                vec![condition]
            });
        }
        Ok(conditions)
    }

    /// As [`Self::bind`], where a function or a whole table will do.
    fn argument(&mut self, expr: &Expr) -> Result<Term> {
        memory::with_stack(|| {
            if let Some(term) = self.column(expr) {
                return Ok(term);
            }
            if let Some(term) = self.only_in_sql(expr)? {
                return Ok(term);
            }
            match expr {
                Expr::Constant(value) => Ok(Term::Constant(value.clone())),
                Expr::Empty => Ok(Term::Constant(Value::Nothing)),
                Expr::Star => bail!("* stands only for the columns of select, and in count(*)"),
                Expr::Name(name) => self.interpreter.evaluate(expr).map(Term::Constant).map_err(|error| {
                    let unknown = matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound);
                    if unknown && !self.schema.members.is_empty() { self.schema.unknown(&name.text) } else { error }
                }),
                Expr::Unary(operator, operand) => self.operation(expr, operator.function(), &[operand]),
                Expr::Binary(operator, left, right) => self.operation(expr, operator.function(), &[left, right]),
                Expr::Chain(first, rest) => self.chain(first, rest),
                Expr::Call(call) => self.call(expr, call),
                Expr::Index(object, keys)
                    if keys.len() == 1 && matches!(self.variable(object), Some(Value::Dict(_))) =>
                {
                    let args = vec![self.bind(object)?, self.bind(&keys[0])?];
                    self.apply(Op::Lookup, args)
                }
                _ => self.script(expr),
            }
        })
    }

    fn column(&self, expr: &Expr) -> Option<Term> {
        let (table, name) = mention(expr)?;
        let aliased = || self.aliases.iter().find(|(alias, _)| table.is_none() && same_ignoring_case(alias, name));
        self.schema.find(table, name).map(Term::Column).or_else(|| aliased().map(|(_, term)| term.clone()))
    }

    fn variable(&mut self, expr: &Expr) -> Option<Value> {
        let is_variable = expr.as_name().is_some() && self.column(expr).is_none();
        is_variable.then(|| self.interpreter.evaluate(expr).ok())?
    }

    /// Binds the forms that the interpreter would misread.
    fn only_in_sql(&mut self, expr: &Expr) -> Result<Option<Term>> {
        match expr {
            _ if is_row_count(expr) => Ok(Some(Term::new(Op::RowCount, Vec::new()))),
            _ if expr.is_query() => self.subquery(expr).map(Some),
            Expr::Sql(statement) => match &**statement {
                Statement::Case(case) => self.case(case).map(Some),
                Statement::Over(window) => over::bind(window, self).map(Some),
                _ => bail!("only select and exec can be part of an expression"),
            },
            _ => stored::bind_partitions(expr, self)?.map_or_else(|| self.predicate(expr), |term| Ok(Some(term))),
        }
    }

    /// Evaluates at once what has only constant arguments.
    fn apply(&mut self, op: Op, args: Vec<Term>) -> Result<Term> {
        match args.iter().map(|arg| arg.constant().cloned()).collect() {
            Some(values) => op.run(values, 1, &mut Some(self.interpreter)).map(Term::Constant),
            None => Ok(Term::new(op, args)),
        }
    }

    pub fn apply_named(&mut self, function: &str, args: Vec<Term>) -> Result<Term> {
        let function = Context::function(self.interpreter, function)?;
        self.apply(Op::Call(function), args)
    }

    fn operation(&mut self, whole: &Expr, function: &str, operands: &[&Expr]) -> Result<Term> {
        if operands.iter().any(|operand| matches!(operand, Expr::Empty)) {
            return self.script(whole);
        }
        let args = self.bind_all(operands.iter().copied())?;
        self.apply_named(function, args)
    }

    fn chain(&mut self, first: &Expr, rest: &[(Operator, Expr)]) -> Result<Term> {
        let (mut left, mut all) = (self.bind(first)?, None);
        for (operator, right) in rest {
            let right = self.bind(right)?;
            let test =
                self.apply_named(operator.function(), vec![std::mem::replace(&mut left, right.clone()), right])?;
            all = Some(match all {
                Some(all) => self.apply_named("and", vec![all, test])?,
                None => test,
            });
        }
        Ok(all.unwrap_or(left))
    }

    /// The function that a call names. In SQL, a built-in's name may be in capitals.
    pub fn function(&mut self, call: &CallExpr) -> Option<Function> {
        let name = match &call.callee {
            Expr::Name(name) => &name.text,
            Expr::Constant(Value::Function(function)) => return Some(function.clone()),
            _ => return None,
        };
        match self.interpreter.callee(call) {
            Ok(Value::Function(function)) => Some(function),
            _ if name.contains(char::is_lowercase) => None,
            _ => Context::function(self.interpreter, &name.to_lowercase()).ok(),
        }
    }

    fn call(&mut self, whole: &Expr, call: &CallExpr) -> Result<Term> {
        let receiver = call.arguments.first().filter(|_| call.style == CallStyle::Method);
        let is_method =
            receiver.is_some_and(|receiver| matches!(self.variable(&receiver.value), Some(Value::Object(_))));
        let plain = !is_method && !call.arguments.iter().any(|argument| matches!(argument.value, Expr::Alias(..)));
        let known = |function: &Function| {
            let is_test = matches!(function.name(), "in" | "notIn" | "between");
            plain && function.as_builtin().is_some() && (function.kind() != Kind::General || is_test)
        };
        match self.function(call).filter(known) {
            Some(function) => {
                let args = self.arguments(call, &function)?;
                self.apply(Op::Call(function), args)
            }
            None => self.script(whole),
        }
    }

    pub fn arguments(&mut self, call: &CallExpr, function: &Function) -> Result<Vec<Term>> {
        let params: Vec<&str> = function.params().iter().map(|param| param.name.as_str()).collect();
        let takes_data = params.iter().all(|param| !param.to_lowercase().contains("func"));
        let placed = positional(call, function.name(), &params)?.into_iter().enumerate();
        let bound = placed.map(|(at, argument)| match argument {
            None => Ok(Term::Constant(Value::Nothing)),
            Some(Expr::Name(name)) if params.get(at) == Some(&"func") && name.function.is_some() => {
                Ok(Term::Constant(name.function.clone().unwrap_or_default()))
            }
            Some(data) if at == 0 && takes_data && !data.is_query() => self.bind(data),
            Some(argument) => self.argument(argument),
        });
        bound.collect()
    }

    fn case(&mut self, case: &Case) -> Result<Term> {
        let subject = case.subject.as_ref().map(|subject| self.bind(subject)).transpose()?;
        let mut args = Vec::new();
        for (test, value) in &case.branches {
            let test = self.bind(test)?;
            args.push(match &subject {
                Some(subject) => self.apply_named("eq", vec![subject.clone(), test])?,
                None => test,
            });
            args.push(self.bind(value)?);
        }
        args.push(case.otherwise.as_ref().map_or(Ok(Term::Constant(Value::NULL)), |value| self.bind(value))?);
        self.apply(Op::Case, args)
    }
}
