//! Finds the calls that look across rows in a function that will see one row at a time.

use hashbrown::HashSet;
use tickwell_script_language::ast::{Binding, Expr, Statement, StatementKind};
use tickwell_script_language::{Definition, Partial, UserFunction};
use tickwell_script_series::live::is_stateful;
use tickwell_script_value::{Error, Function, Kind, Result, Value, invalid, memory};

use crate::graph::Term;

pub(super) fn is_state_function(function: &Function) -> bool {
    let user = function.as_defined::<UserFunction>();
    user.is_some_and(|user| user.definition.annotations.iter().any(|word| &**word == "state"))
}

pub(super) fn is_aggregate(function: &Function, arguments: usize) -> bool {
    function.kind() == Kind::Aggregate && !(arguments == 2 && matches!(function.name(), "min" | "max"))
}

pub(super) fn aggregate(name: &str) -> String {
    format!("{name} is an aggregate, which needs all rows; use a cum, m or row function, moving, or byRow")
}

pub(super) fn undeclared(caller: &Function, name: &str) -> Error {
    let caller = if caller.name().is_empty() { "a lambda" } else { caller.name() };
    invalid!("{caller} calls {name}, which keeps a state, so it must be a function declared with @state")
}

/// Fails if the function, or any that it or its arguments name, would give other results on whole columns.
pub(super) fn check(function: &Function, arguments: &[Term]) -> Result<()> {
    let mut search = Search { root: function, seen: HashSet::new() };
    search.function(function)?;
    arguments.iter().try_for_each(|argument| match argument {
        Term::Constant(Value::Function(function)) | Term::Partial(function, _) => search.function(function),
        _ => Ok(()),
    })
}

struct Search<'a> {
    root: &'a Function,
    seen: HashSet<*const Definition>,
}

/// The expressions and the statements directly inside a statement.
pub(crate) fn statement_parts(statement: &Statement) -> (Vec<&Expr>, Vec<&Statement>) {
    match &statement.kind {
        StatementKind::Expression(value) | StatementKind::Return(value) => (vec![value], vec![]),
        StatementKind::Throw(value) | StatementKind::Assert(_, value) => (vec![value], vec![]),
        StatementKind::Assign(assignment) => (vec![&assignment.value], vec![]),
        StatementKind::Block(block) => (vec![], block.iter().collect()),
        StatementKind::If(branches, otherwise) => (
            branches.iter().map(|(condition, _)| condition).collect(),
            branches.iter().map(|(_, branch)| branch).chain(otherwise.as_deref()).collect(),
        ),
        StatementKind::For(_, value, body) | StatementKind::DoWhile(body, value) => (vec![value], vec![body]),
        StatementKind::Try(body, _, handler) => (vec![], vec![body, handler]),
        StatementKind::Timer(_, body) | StatementKind::Transaction(body) => (vec![], vec![body]),
        _ => (vec![], vec![]),
    }
}

fn reads_variable(expression: &Expr) -> bool {
    let mut found = matches!(expression, Expr::Name(name) if matches!(name.variable, Binding::Local(_)));
    expression.children(&mut |child| found = found || reads_variable(child));
    found
}

impl Search<'_> {
    fn function(&mut self, function: &Function) -> Result<()> {
        if is_stateful(function) || is_state_function(function) {
            return Err(undeclared(self.root, function.name()));
        }
        if function.kind() == Kind::Sequence {
            return Err(invalid!("{} calls {}, which is not a state function", self.root.name(), function.name()));
        }
        memory::descend(|| match function.as_defined::<UserFunction>() {
            Some(user) => self.definition(&user.definition),
            None => function.as_defined::<Partial>().map_or(Ok(()), |partial| self.function(partial.function())),
        })
    }

    fn definition(&mut self, definition: &Definition) -> Result<()> {
        match self.seen.insert(definition) {
            true => definition.body.iter().try_for_each(|statement| self.statement(statement)),
            false => Ok(()),
        }
    }

    fn statement(&mut self, statement: &Statement) -> Result<()> {
        let (expressions, statements) = statement_parts(statement);
        expressions.into_iter().try_for_each(|expression| self.expression(expression))?;
        let mut nested = |statement| memory::with_stack(|| self.statement(statement));
        statements.into_iter().try_for_each(&mut nested)
    }

    fn expression(&mut self, expression: &Expr) -> Result<()> {
        let named = |expression: &'_ Expr| match expression {
            Expr::Name(name) if !matches!(name.variable, Binding::Local(_)) => match &name.function {
                Some(Value::Function(function)) => Some(function.clone()),
                _ => None,
            },
            _ => None,
        };
        match expression {
            // A query has rows of its own.
            Expr::Sql(_) => return Ok(()),
            Expr::Lambda(definition, _) => self.definition(definition)?,
            Expr::Call(call) if let Some(function) = named(&call.callee) => {
                if is_aggregate(&function, call.arguments.len()) && reads_variable(expression) {
                    return Err(invalid!("{}: {}", self.root.name(), aggregate(function.name())));
                }
            }
            _ => named(expression).map_or(Ok(()), |function| self.function(&function))?,
        }
        let mut outcome = Ok(());
        expression.children(&mut |child| {
            if outcome.is_ok() {
                outcome = self.expression(child);
            }
        });
        outcome
    }
}
