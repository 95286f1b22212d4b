//! Cuts expressions into the stages of a chain, from the last to the first.
//!
//! The last stage computes the markers that are nested deepest. Whatever it needs that holds none of those is a column
//! of the stage before.

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::{Argument, CallExpr, CallStyle, Expr};
use tickwell_script_value::{self as value, Frame, Result, Text, Value, bail, ensure};

use super::expand::{Marker, arranged, constant, marker, operands};

const MAX_STAGES: usize = 32;

pub(super) enum Kind {
    State,
    Section,
    /// With its size, step and fill.
    Window([Value; 3]),
}

pub(super) struct Stage {
    pub kind: Kind,
    pub metrics: Vec<Expr>,
}

pub(super) fn carried_name(at: usize) -> String {
    format!("col_{at}_")
}

/// The columns `kept` are there in every stage.
pub(super) fn stages(
    mut metrics: Vec<Expr>,
    input: &Frame,
    kept: &[Text],
    interpreter: &mut Interpreter,
) -> Result<Vec<Stage>> {
    let mut stages = Vec::new();
    loop {
        ensure!(stages.len() < MAX_STAGES, "the metrics need more than {MAX_STAGES} engines");
        let deepest = metrics.iter().map(depth).max().unwrap_or(0);
        if deepest == 0 {
            stages.push(Stage { kind: Kind::State, metrics });
            break;
        }
        let ends_in_state = metrics.iter().any(|metric| has_state_above(metric, deepest, interpreter));
        let kind = ends_in_state.then_some(Kind::State);
        let mut cut = Cut { input, kept, interpreter, deepest, kind, carried: Vec::new(), is_raw: false };
        let mut own = metrics.clone();
        own.iter_mut().try_for_each(|metric| cut.rewrite(metric))?;
        // Where the stage needs nothing but the input's columns, it is the first.
        cut.is_raw = cut.carried.iter().all(|carried| carried.as_name().is_some());
        if cut.is_raw {
            own = metrics;
            own.iter_mut().try_for_each(|metric| cut.rewrite(metric))?;
        }
        stages.push(Stage { kind: cut.kind.unwrap_or(Kind::State), metrics: own });
        if cut.is_raw {
            break;
        }
        metrics = cut.carried;
    }
    stages.reverse();
    Ok(stages)
}

/// How deep its markers are nested.
fn depth(expression: &Expr) -> usize {
    let mut deepest = 0;
    expression.children(&mut |child| deepest = deepest.max(depth(child)));
    deepest + usize::from(marker(expression).is_some())
}

/// Whether one of the deepest markers feeds a function that is not elementwise.
fn has_state_above(expression: &Expr, deepest: usize, interpreter: &mut Interpreter) -> bool {
    if depth(expression) < deepest || marker(expression).is_some() {
        return false;
    }
    let mut found = match expression {
        Expr::Call(call) if let Ok(Value::Function(function)) = interpreter.callee(call) => {
            let compares = call.arguments.len() == 2 && matches!(function.name(), "min" | "max");
            function.kind() != value::Kind::Elementwise && !compares
        }
        _ => false,
    };
    expression.children(&mut |child| found = found || has_state_above(child, deepest, interpreter));
    found
}

struct Cut<'a> {
    input: &'a Frame,
    kept: &'a [Text],
    interpreter: &'a mut Interpreter,
    deepest: usize,
    kind: Option<Kind>,
    /// What the stage before must compute.
    carried: Vec<Expr>,
    is_raw: bool,
}

impl Cut<'_> {
    fn rewrite(&mut self, expression: &mut Expr) -> Result<()> {
        match marker(expression) {
            _ if depth(expression) < self.deepest => self.carry(expression),
            Some(_) if matches!(self.kind, Some(Kind::State)) => self.carry(expression),
            Some((marker, call)) => self.translate(marker, call.clone()).map(|call| *expression = call),
            None => operands(expression, &mut |operand| self.rewrite(operand)),
        }
    }

    fn reads_column(&self, expression: &mut Expr) -> bool {
        let mut found = expression.as_name().is_some_and(|name| self.input.find(name).is_some());
        let visited = operands(expression, &mut |operand| {
            found = found || self.reads_column(operand);
            Ok(())
        });
        found || visited.is_err()
    }

    /// Leaves the expression to the stage before, and reads its column instead.
    fn carry(&mut self, expression: &mut Expr) -> Result<()> {
        let is_kept =
            expression.as_name().is_some_and(|name| self.kept.iter().any(|kept| kept.eq_ignore_ascii_case(name)));
        if self.is_raw || is_kept || !self.reads_column(expression) {
            return Ok(());
        }
        if let Expr::Tuple(_) | Expr::List(_) = expression {
            return operands(expression, &mut |item| self.carry(item));
        }
        // Texts round their numbers, so only names are known to be the same by theirs.
        let known =
            self.carried.iter().position(|other| other.as_name().is_some() && other.as_name() == expression.as_name());
        let name = Expr::name(&carried_name(known.unwrap_or(self.carried.len())));
        let carried = std::mem::replace(expression, name);
        self.carried.extend(known.is_none().then_some(carried));
        Ok(())
    }

    /// The call that a marker stands for in its own engine.
    fn translate(&mut self, marker: Marker, mut call: CallExpr) -> Result<Expr> {
        ensure!(!call.arguments.is_empty(), "{} needs arguments", call.callee);
        let kind = match marker {
            Marker::Section(function) => {
                call.callee = Expr::Constant(value::Context::function(self.interpreter, function)?.into());
                Kind::Section
            }
            Marker::OwnSection => {
                call.callee = call.arguments.remove(0).value;
                Kind::Section
            }
            Marker::Window => {
                let mut given = arranged(&call, &["func", "funcArgs", "window", "step", "fill"])?.into_iter();
                let (Some(function), Some(series)) = (given.next().flatten(), given.next().flatten()) else {
                    bail!("rolling needs func and funcArgs");
                };
                let mut next = || constant(given.next().flatten(), self.interpreter);
                let (size, step, fill) = (next()?, next()?, next()?);
                let series = if let Expr::Tuple(all) | Expr::List(all) = series { all } else { vec![series] };
                call.callee = function;
                call.arguments = series.into_iter().map(|value| Argument { name: None, value }).collect();
                Kind::Window([size, if step.is_void() { 1.into() } else { step }, fill])
            }
        };
        let agrees = match (self.kind.as_ref(), &kind) {
            (Some(Kind::Window(a)), Kind::Window(b)) => a.iter().zip(b).all(|(a, b)| a.as_scalar() == b.as_scalar()),
            (before, _) => before.is_none() || matches!((before, &kind), (Some(Kind::Section), Kind::Section)),
        };
        ensure!(agrees, "side by side, all markers must be cross-sections, or windows of one size, step and fill");
        (self.kind, call.style) = (Some(kind), CallStyle::Brackets);
        call.arguments.iter_mut().try_for_each(|argument| self.carry(&mut argument.value))?;
        Ok(Expr::Call(Box::new(call)))
    }
}
