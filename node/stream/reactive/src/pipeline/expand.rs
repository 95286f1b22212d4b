//! Finds the calls that mark a cross-section or a window, and spells out the functions that hold any.

use hashbrown::HashSet;
use tickwell_script_language::ast::{Binding, CallExpr, Expr, Statement, StatementKind};
use tickwell_script_language::{Definition, Interpreter};
use tickwell_script_value::{Result, Value, Vector, bail, cancel, ensure, invalid, memory};
use tickwell_stream_core::Metric;

use crate::compile::statement_parts;

/// A variable is replaced by its expression wherever it is read, which can double the size at each step.
const MAX_PARTS: usize = 20_000;

/// The functions that mark a cross-section, the most arguments that each then has, and what runs across the keys.
const SECTIONS: [(&str, usize, &str); 24] = [
    ("count", 1, "count"),
    ("rowCount", 1, "count"),
    ("rowSize", 1, "size"),
    ("rowSum", 1, "sum"),
    ("rowSum2", 1, "sum2"),
    ("rowAvg", 1, "avg"),
    ("rowProd", 1, "prod"),
    ("rowMax", 1, "max"),
    ("rowMin", 1, "min"),
    ("rowStd", 1, "std"),
    ("rowStdp", 1, "stdp"),
    ("rowVar", 1, "var"),
    ("rowVarp", 1, "varp"),
    ("rowAnd", 1, "all"),
    ("rowOr", 1, "any"),
    ("rowSkew", usize::MAX, "skew"),
    ("rowKurtosis", usize::MAX, "kurtosis"),
    ("rowRank", usize::MAX, "rank"),
    ("rowDenseRank", usize::MAX, "denseRank"),
    ("rowCorr", 2, "corr"),
    ("rowCovar", 2, "covar"),
    ("rowBeta", 2, "beta"),
    ("rowWsum", 2, "wsum"),
    ("rowWavg", 2, "wavg"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Marker {
    /// With the function that takes the call's place.
    Section(&'static str),
    /// `byRow`.
    OwnSection,
    /// `rolling`.
    Window,
}

pub(super) fn marker(expression: &Expr) -> Option<(Marker, &CallExpr)> {
    let Expr::Call(call) = expression else { return None };
    let marker = match call.callee.as_name()? {
        "byRow" => Marker::OwnSection,
        "rolling" => Marker::Window,
        // With more series, such a function takes them side by side, as it does anywhere.
        name => {
            Marker::Section(SECTIONS.iter().find(|(row, most, _)| *row == name && call.arguments.len() <= *most)?.2)
        }
    };
    Some((marker, call))
}

/// The metrics, with each call of a function that holds a marker replaced by what it returns.
pub(super) fn functions(metrics: Vec<Metric>, interpreter: &mut Interpreter) -> Result<Vec<Expr>> {
    let mut expanded = Vec::new();
    for Metric { mut expression, names } in metrics {
        expand(&mut expression, interpreter)?;
        match expression {
            Expr::Tuple(results) | Expr::List(results) => expanded.extend(results),
            several if names.len() > 1 => {
                let names = Expr::Constant(Vector::from_texts(names).into());
                expanded.push(Expr::Alias(Box::new(several), Box::new(names)));
            }
            single => expanded.push(single),
        }
    }
    Ok(expanded)
}

/// Visits the parts of an expression, but for the name of the function that it calls.
pub(super) fn operands(expression: &mut Expr, visit: &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<()> {
    let mut skips = matches!(expression, Expr::Call(call) | Expr::Partial(call) if call.callee.as_name().is_some());
    let mut outcome = cancel::check();
    expression.children_mut(&mut |child| {
        if !std::mem::take(&mut skips) && outcome.is_ok() {
            outcome = visit(child);
        }
    });
    outcome
}

fn expand(expression: &mut Expr, interpreter: &mut Interpreter) -> Result<()> {
    operands(expression, &mut |operand| expand(operand, interpreter))?;
    let Expr::Call(call) = &*expression else { return Ok(()) };
    let callee = call.callee.as_name().and_then(|_| interpreter.callee(call).ok()).unwrap_or_default();
    let Some(definition) = Definition::of(&callee).filter(|called| has_marker(called, &mut HashSet::new())) else {
        return Ok(());
    };
    *expression = returned(definition, call).map_err(|error| error.context(&definition.name))?;
    memory::descend(|| expand(expression, interpreter))?;
    check_size(expression)
}

fn check_size(expression: &Expr) -> Result<()> {
    ensure!(expression.measure().1 <= MAX_PARTS, "a metric has more than {MAX_PARTS} parts once it is spelled out");
    Ok(())
}

fn has_marker(definition: &Definition, seen: &mut HashSet<*const Definition>) -> bool {
    fn in_expression(expression: &Expr, seen: &mut HashSet<*const Definition>) -> bool {
        let called = match expression {
            Expr::Call(call) if let Expr::Name(name) = &call.callee => name.function.as_ref().and_then(Definition::of),
            _ => None,
        };
        let mut found = marker(expression).is_some() || called.is_some_and(|called| has_marker(called, seen));
        expression.children(&mut |child| found = found || in_expression(child, seen));
        found
    }
    fn in_statement(statement: &Statement, seen: &mut HashSet<*const Definition>) -> bool {
        let (expressions, statements) = statement_parts(statement);
        expressions.into_iter().any(|expression| in_expression(expression, seen))
            || statements.into_iter().any(|statement| memory::with_stack(|| in_statement(statement, seen)))
    }
    seen.insert(definition) && definition.body.iter().any(|statement| in_statement(statement, seen))
}

/// A call's arguments in the order of these parameters.
pub(super) fn arranged(call: &CallExpr, parameters: &[&str]) -> Result<Vec<Option<Expr>>> {
    let mut arranged = vec![None; parameters.len()];
    for (at, argument) in call.arguments.iter().enumerate() {
        let at = argument.name.as_ref().map_or(Some(at), |name| parameters.iter().position(|known| *known == &**name));
        let place = at.and_then(|at| arranged.get_mut(at));
        *place.ok_or_else(|| invalid!("the parameters are {}", parameters.join(", ")))? =
            Some(argument.value.clone()).filter(|value| !matches!(value, Expr::Empty));
    }
    Ok(arranged)
}

fn returned(definition: &Definition, call: &CallExpr) -> Result<Expr> {
    let names: Vec<&str> = definition.parameters.iter().map(|parameter| &*parameter.name).collect();
    let given = arranged(call, &names)?.into_iter().zip(&definition.parameters);
    let mut variables: Vec<_> = given.map(|(given, parameter)| given.or_else(|| parameter.default.clone())).collect();
    variables.resize(definition.slots.len(), None);
    for statement in &definition.body {
        match &statement.kind {
            StatementKind::Return(result) => return substituted(result, &variables),
            StatementKind::Assign(assignment) if assignment.targets.iter().all(|target| target.path.is_empty()) => {
                let value = substituted(&assignment.value, &variables)?;
                for (at, target) in assignment.targets.iter().enumerate() {
                    let Binding::Local(slot) = target.name.variable else {
                        bail!("{} is not its own", target.name.text)
                    };
                    variables[slot] = Some(match (assignment.operator, variables[slot].take()) {
                        (Some(operator), Some(before)) => Expr::binary(operator, before, value.clone()),
                        _ if assignment.targets.len() == 1 => value.clone(),
                        _ => Expr::Index(Box::new(value.clone()), vec![Expr::Constant(at.into())]),
                    });
                }
            }
            _ => break,
        }
    }
    bail!("a function that spans engines has only assignments, and then return")
}

fn substituted(expression: &Expr, variables: &[Option<Expr>]) -> Result<Expr> {
    fn substitute(expression: &mut Expr, variables: &[Option<Expr>]) -> Result<()> {
        if let Expr::Call(call) = expression
            && let Expr::Name(name) = &mut call.callee
            && let (Binding::Local(_), Some(_)) = (&name.variable, &name.function)
        {
            name.variable = Binding::Function;
        }
        let mut outcome = Ok(());
        match expression {
            Expr::Name(name) if let Binding::Local(slot) = name.variable => {
                let value = variables[slot].clone().or_else(|| name.function.clone().map(Expr::Constant));
                *expression = value.ok_or_else(|| invalid!("{} has no value", name.text))?;
            }
            _ => expression
                .children_mut(&mut |child| outcome = outcome.clone().and_then(|()| substitute(child, variables))),
        }
        outcome
    }
    let mut copy = expression.clone();
    substitute(&mut copy, variables).and_then(|()| check_size(&copy)).map(|()| copy)
}

/// The value of an argument of a marker that must not depend on the rows.
pub(super) fn constant(argument: Option<Expr>, interpreter: &mut Interpreter) -> Result<Value> {
    argument.map_or(Ok(Value::Nothing), |argument| interpreter.evaluate(&argument))
}
