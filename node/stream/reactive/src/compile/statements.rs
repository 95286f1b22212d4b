//! Unrolls a script function into the graph.
//!
//! A branch that depends on the rows is compiled for the rows that take it, so its state functions see no others.
//! Where ways meet again, each variable selects its value by the way that the row took.

use tickwell_script_language::UserFunction;
use tickwell_script_language::ast::{Assignment, Binding, Expr, Name, Operator, Statement, StatementKind};
use tickwell_script_value::{Function, Result, Scalar, Value, ensure, memory};

use super::{Compiler, Path, unsupported};
use crate::graph::{Column, Term};

const MAX_ROUNDS: usize = 1000;

/// The ways that have left the statements in hand.
#[derive(Default)]
struct Exits {
    returned: Vec<(Option<Column>, Term)>,
    broken: Vec<Path>,
    continued: Vec<Path>,
}

impl Exits {
    fn count(&self) -> usize {
        self.returned.len() + self.broken.len() + self.continued.len()
    }
}

fn bind(path: &mut Path, name: &Name, term: Term) -> Result<()> {
    let slot = if let Binding::Local(slot) = name.variable { path.variables.get_mut(slot) } else { None };
    let Some(slot) = slot else { return unsupported(format_args!("{} is not the function's own variable", name.text)) };
    *slot = Some(term);
    Ok(())
}

impl Compiler<'_> {
    pub(super) fn unroll(
        &mut self,
        function: &Function,
        user: &UserFunction,
        arguments: Vec<Term>,
        mask: Option<Column>,
    ) -> Result<Term> {
        self.callers.push(function.clone());
        let result = self.body(user, arguments, mask);
        self.callers.pop();
        result
    }

    fn body(&mut self, user: &UserFunction, arguments: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        let (definition, given) = (&*user.definition, arguments.len());
        let parameters = &definition.parameters;
        ensure!(given <= parameters.len(), "it takes at most {} arguments, not {given}", parameters.len());
        let mut path = Path { mask, variables: arguments.into_iter().map(Some).collect() };
        path.variables.resize(definition.slots.len(), None);
        for (slot, parameter) in parameters.iter().enumerate() {
            let is_omitted = matches!(path.variables[slot], None | Some(Term::Constant(Value::Nothing)));
            match &parameter.default {
                Some(default) if is_omitted => path.variables[slot] = Some(self.expression(default, &path)?),
                _ => {
                    ensure!(slot < given, "it needs the argument {}", parameter.name);
                }
            }
        }
        for ((_, slot), value) in definition.captures.iter().zip(&user.captured) {
            path.variables[*slot] = Some(Term::Constant(value.clone()));
        }
        let mut exits = Exits::default();
        if let Some(rest) = self.block(&definition.body, path, &mut exits)? {
            exits.returned.push((rest.mask, Term::Constant(Value::NULL)));
        }
        let last = exits.returned.pop().map_or(Term::NOTHING, |(_, result)| result);
        exits.returned.iter().try_rfold(last, |later, (mask, result)| self.select(*mask, result, &later))
    }

    /// Returns the way that reaches the end, if any does.
    fn block(&mut self, statements: &[Statement], mut path: Path, exits: &mut Exits) -> Result<Option<Path>> {
        for statement in statements {
            match self.statement(statement, path, exits)? {
                Some(next) => path = next,
                None => return Ok(None),
            }
        }
        Ok(Some(path))
    }

    fn statement(&mut self, statement: &Statement, mut path: Path, exits: &mut Exits) -> Result<Option<Path>> {
        match &statement.kind {
            StatementKind::Assign(assignment) => return self.assign(assignment, &mut path).map(|()| Some(path)),
            StatementKind::Block(block) => return memory::with_stack(|| self.block(block, path, exits)),
            StatementKind::If(branches, otherwise) => return self.choose(branches, otherwise.as_deref(), path, exits),
            StatementKind::For(name, items, body) => return self.repeat(name, items, body, path, exits),
            StatementKind::Return(result) => exits.returned.push((path.mask, self.expression(result, &path)?)),
            StatementKind::Break => exits.broken.push(path),
            StatementKind::Continue => exits.continued.push(path),
            _ => {
                let line = statement.line;
                return unsupported(format_args!(
                    "line {line}: a state function has only assignments, if, for and return"
                ));
            }
        }
        Ok(None)
    }

    fn assign(&mut self, assignment: &Assignment, path: &mut Path) -> Result<()> {
        if assignment.by_reference || assignment.targets.iter().any(|target| !target.path.is_empty()) {
            return unsupported("a state function assigns only to whole variables");
        }
        let mut value = self.expression(&assignment.value, path)?;
        if let [target] = &assignment.targets[..] {
            if let Some(operator) = assignment.operator {
                let before = self.name(&target.name, path)?;
                value = self.operate(operator, before, value, path.mask)?;
            }
            return bind(path, &target.name, value);
        }
        let values = self.unpack(value, assignment.targets.len())?;
        assignment.targets.iter().zip(values).try_for_each(|(target, value)| bind(path, &target.name, value))
    }

    /// As the interpreter does, it skips the right side of `&&` and `||` where a constant on the left decides.
    fn condition(&mut self, condition: &Expr, path: &Path) -> Result<Term> {
        let Expr::Binary(operator @ (Operator::And | Operator::Or), left, right) = condition else {
            return self.expression(condition, path);
        };
        let left = memory::with_stack(|| self.condition(left, path))?;
        match left.constant().map(Value::is_true).transpose()? {
            Some(truth) if truth == (*operator == Operator::Or) => Ok(left),
            Some(_) => self.condition(right, path),
            None => self.condition(right, path).and_then(|right| self.operate(*operator, left, right, path.mask)),
        }
    }

    fn choose<'s>(
        &mut self,
        branches: &'s [(Expr, Statement)],
        mut otherwise: Option<&'s Statement>,
        mut rest: Path,
        exits: &mut Exits,
    ) -> Result<Option<Path>> {
        let (mask, exits_before, mut ends) = (rest.mask, exits.count(), Vec::new());
        for (condition, branch) in branches {
            let condition = self.condition(condition, &rest)?;
            match condition.constant().map(Value::is_true).transpose()? {
                Some(true) => {
                    otherwise = Some(branch);
                    break;
                }
                Some(false) => {}
                None => {
                    let taken = Path { mask: self.branch(&condition, true, rest.mask)?, ..rest.clone() };
                    ends.extend(memory::with_stack(|| self.statement(branch, taken, exits))?);
                    rest.mask = self.branch(&condition, false, rest.mask)?;
                }
            }
        }
        ends.extend(self.block(otherwise.map_or(&[], std::slice::from_ref), rest, exits)?);
        let merged = self.merge(ends)?;
        Ok(if exits.count() == exits_before { merged.map(|path| Path { mask, ..path }) } else { merged })
    }

    fn repeat(
        &mut self,
        name: &Name,
        items: &Expr,
        body: &Statement,
        path: Path,
        exits: &mut Exits,
    ) -> Result<Option<Path>> {
        let (mask, returns_before) = (path.mask, exits.returned.len());
        let items = self.expression(items, &path).and_then(rounds)?;
        let outer = (std::mem::take(&mut exits.broken), std::mem::take(&mut exits.continued));
        let mut next = Some(path);
        for item in items {
            let Some(mut path) = next.take() else { break };
            bind(&mut path, name, item)?;
            let end = memory::with_stack(|| self.statement(body, path, exits))?;
            next = self.merge(exits.continued.drain(..).chain(end).collect())?;
        }
        let merged = self.merge(exits.broken.drain(..).chain(next).collect())?;
        (exits.broken, exits.continued) = outer;
        Ok(if exits.returned.len() == returns_before { merged.map(|path| Path { mask, ..path }) } else { merged })
    }

    /// The ways have no row in common. A variable is null in those that gave it no value.
    fn merge(&mut self, mut ways: Vec<Path>) -> Result<Option<Path>> {
        let Some(mut merged) = ways.pop() else { return Ok(None) };
        let null = Term::Constant(Value::NULL);
        for way in ways.iter().rev() {
            for (later, own) in merged.variables.iter_mut().zip(&way.variables) {
                if own.is_some() || later.is_some() {
                    // It is an error only if the variable is read later.
                    *later = self.select(way.mask, own.as_ref().unwrap_or(&null), later.as_ref().unwrap_or(&null)).ok();
                }
            }
            merged.mask = match way.mask.zip(merged.mask) {
                Some((a, b)) => self.operate(Operator::Or, Term::Column(a), Term::Column(b), None)?.column(),
                None => None,
            };
        }
        Ok(Some(merged))
    }
}

/// What a loop's variable is in each round.
fn rounds(items: Term) -> Result<Vec<Term>> {
    let too_many = || unsupported(format_args!("a loop in a state function has at most {MAX_ROUNDS} rounds"));
    match items {
        Term::Tuple(items) => Ok(items),
        Term::Constant(Value::Scalar(_)) => Ok(vec![items]),
        Term::Constant(Value::Vector(items)) if items.len() > MAX_ROUNDS => too_many(),
        Term::Constant(Value::Vector(items)) => Ok(items.iter().map(Term::Constant).collect()),
        Term::Constant(Value::Pair(ends))
            if let (Some(start), Some(end)) = (ends.get(0).as_int(), ends.get(1).as_int()) =>
        {
            if start.abs_diff(end) > MAX_ROUNDS as u64 {
                return too_many();
            }
            let counts: Vec<_> = if end < start { (end..start).rev().collect() } else { (start..end).collect() };
            Ok(counts.into_iter().map(|count| Term::Constant(Scalar::Int(ends.ty(), count).into())).collect())
        }
        _ => unsupported("a loop in a state function goes over a constant vector or range, or a tuple of columns"),
    }
}
