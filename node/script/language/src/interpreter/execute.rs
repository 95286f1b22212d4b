//! Executes statements.

use std::time::Instant;

use tickwell_script_value::{Context, NULL_INT, Result, Scalar, Type, Value, bail, cancel, display, invalid};

use super::Interpreter;
use crate::ast::{Expr, Name, Operator, Statement, StatementKind};
use crate::errors;
use crate::higher::Items;

/// How many rounds of a loop run between two looks at the cancellation flag. Every call looks too.
const ROUNDS_PER_CHECK: u64 = 16;

pub(super) enum Flow {
    Next,
    Break,
    Continue,
    Return(Value),
    Commit,
    Rollback,
}

/// What a loop does after its body: `None` to go on.
fn after_round(flow: Flow) -> Option<Flow> {
    match flow {
        Flow::Next | Flow::Continue => None,
        Flow::Break => Some(Flow::Next),
        other => Some(other),
    }
}

impl Interpreter {
    pub(super) fn execute_all(&mut self, statements: &[Statement]) -> Result<Flow> {
        for statement in statements {
            match self.execute(statement)? {
                Flow::Next => {}
                other => return Ok(other),
            }
        }
        Ok(Flow::Next)
    }

    pub(super) fn execute(&mut self, statement: &Statement) -> Result<Flow> {
        let result = match &statement.kind {
            StatementKind::Expression(expression) => self.value_of(expression).map(|_| Flow::Next),
            StatementKind::Assign(assignment) => self.assign(assignment).map(|()| Flow::Next),
            StatementKind::Return(result) => self.value_of(result).map(Flow::Return),
            StatementKind::Break => Ok(Flow::Break),
            StatementKind::Continue => Ok(Flow::Continue),
            _ => self.deeper(|interpreter| interpreter.control(statement)),
        };
        result.inspect_err(|error| self.note_failure(error, statement.line))
    }

    fn control(&mut self, statement: &Statement) -> Result<Flow> {
        match &statement.kind {
            StatementKind::Block(statements) => self.execute_all(statements),
            StatementKind::If(branches, otherwise) => {
                for (condition, branch) in branches {
                    if self.holds(condition)? {
                        return self.execute(branch);
                    }
                }
                otherwise.as_ref().map_or(Ok(Flow::Next), |otherwise| self.execute(otherwise))
            }
            StatementKind::For(variable, items, body) => self.for_each(variable, items, body),
            StatementKind::DoWhile(body, condition) => loop {
                cancel::check()?;
                if let Some(flow) = after_round(self.execute(body)?) {
                    return Ok(flow);
                }
                if !self.holds(condition)? {
                    return Ok(Flow::Next);
                }
            },
            _ => self.occasional(statement),
        }
    }

    #[inline(never)]
    fn occasional(&mut self, statement: &Statement) -> Result<Flow> {
        match &statement.kind {
            StatementKind::Throw(thrown) => {
                let thrown = self.value_of(thrown)?;
                return Err(self.throw(thrown, statement.line));
            }
            StatementKind::Try(body, variable, handler) => {
                let error = match self.execute(body) {
                    Err(error) if !errors::is_final(&error) => error,
                    other => return other,
                };
                let caught = self.caught(&error);
                self.bind(variable, caught)?;
                return self.execute(handler);
            }
            StatementKind::Timer(count, body) => return self.time(count.as_ref(), body),
            StatementKind::Transaction(body) => return self.transact(body),
            StatementKind::Commit | StatementKind::Rollback if self.transaction.is_none() => {
                bail!("commit and rollback belong inside transaction {{ }}")
            }
            StatementKind::Commit => return Ok(Flow::Commit),
            StatementKind::Rollback => return Ok(Flow::Rollback),
            StatementKind::Assert(subcase, condition) => self.assert(subcase.as_deref(), condition)?,
            StatementKind::Define(name, function) => drop(self.names.functions.insert(name.clone(), function.clone())),
            StatementKind::MapReduce(plan) => drop(self.names.map_reduces.insert(plan.function.clone(), plan.clone())),
            StatementKind::Use(name, module) => self.names.import(name.clone(), module.as_deref()),
            _ => return self.execute(statement),
        }
        Ok(Flow::Next)
    }

    fn for_each(&mut self, variable: &Name, items: &Expr, body: &Statement) -> Result<Flow> {
        let items = match items {
            // Counting needs no vector.
            Expr::Binary(Operator::Seq, first, last) => match (self.value_of(first)?, self.value_of(last)?) {
                (Value::Scalar(Scalar::Int(Type::Int, first)), Value::Scalar(Scalar::Int(Type::Int, last)))
                    if first != NULL_INT && last != NULL_INT =>
                {
                    let step = if last < first { -1 } else { 1 };
                    return self.rounds(variable, body, first.abs_diff(last) + 1, &counter(Type::Int, first, step));
                }
                (first, last) => self.operate(Operator::Seq, first, last)?,
            },
            _ => self.value_of(items)?,
        };
        if let Value::Pair(ends) = &items {
            let (Some(start), Some(end)) = (ends.get(0).as_int(), ends.get(1).as_int()) else {
                bail!("A loop over a pair needs two integers or times that are not null");
            };
            let (first, step) = if end < start { (start - 1, -1) } else { (start, 1) };
            return self.rounds(variable, body, start.abs_diff(end), &counter(ends.ty(), first, step));
        }
        let items = Items::of(&items)?;
        self.rounds(variable, body, items.len().unwrap_or(1) as u64, &|round| items.get(round as usize))
    }

    fn rounds(&mut self, variable: &Name, body: &Statement, count: u64, item: &dyn Fn(u64) -> Value) -> Result<Flow> {
        let statements = match &body.kind {
            StatementKind::Block(statements) => statements,
            _ => std::slice::from_ref(body),
        };
        for round in 0..count {
            if round % ROUNDS_PER_CHECK == 0 {
                cancel::check()?;
            }
            self.bind(variable, item(round))?;
            if let Some(flow) = after_round(self.execute_all(statements)?) {
                return Ok(flow);
            }
        }
        Ok(Flow::Next)
    }

    fn time(&mut self, count: Option<&Expr>, body: &Statement) -> Result<Flow> {
        let count = count.map_or(Ok(Some(1)), |count| self.value_of(count).map(|count| count.as_int()))?;
        let count = count
            .filter(|count| *count > 0)
            .ok_or_else(|| invalid!("The count of timer must be a positive integer"))?;
        let (start, mut flow) = (Instant::now(), Flow::Next);
        for _ in 0..count {
            cancel::check()?;
            flow = self.execute(body)?;
            if !matches!(flow, Flow::Next) {
                break;
            }
        }
        self.print(&format!("Time elapsed: {:.3} ms", start.elapsed().as_secs_f64() * 1e3))?;
        Ok(flow)
    }

    fn assert(&mut self, subcase: Option<&str>, condition: &Expr) -> Result<()> {
        let results = self.value_of(condition)?.to_vector()?;
        if results.iter().map(|result| result.is_true()).collect::<Result<Vec<_>>>()?.into_iter().all(|holds| holds) {
            return Ok(());
        }
        let case =
            Self::variable(self, "@testing_case").map_or(Ok("adhocTesting".to_owned()), |case| display::text(&case))?;
        bail!("Testing case {case}{} failed", subcase.map(|subcase| format!("_{subcase}")).unwrap_or_default())
    }
}

fn counter(ty: Type, first: i64, step: i64) -> impl Fn(u64) -> Value {
    move |round| Scalar::Int(ty, first.wrapping_add((round as i64).wrapping_mul(step))).into()
}
