//! Turns expressions into a graph. Whatever does not depend on the rows is worked out here, once.
//!
//! An error of the kind `Unsupported` is about code that the graph cannot express, but that may run for each row.

mod builtins;
mod calls;
mod hidden;
mod nodes;
mod statements;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::{Binding, Expr, Name, Operator};
use tickwell_script_value::{Error, Frame, Function, Result, Value, Vector, cancel, ensure, invalid, memory};
use tickwell_stream_core::Metric;

pub(crate) use self::hidden::statement_parts;
use crate::graph::{Column, Graph, Node, Term};
use crate::operation::{Operation, row_of};

/// Loops and calls are unrolled, which can take for ever.
const MAX_EXPRESSIONS: usize = 2_000_000;
/// Of a tuple, with all that is nested in it.
const MAX_TERM_SIZE: usize = 4096;

pub(crate) struct Compiler<'a> {
    pub graph: Graph,
    layout: &'a Frame,
    interpreter: &'a mut Interpreter,
    /// The script functions that are being unrolled, the innermost last.
    callers: Vec<Function>,
    expressions: usize,
}

/// A way through a function: the rows that take it, and what its variables then hold.
#[derive(Clone, Default)]
struct Path {
    /// `None` for all rows.
    mask: Option<Column>,
    variables: Vec<Option<Term>>,
}

impl Path {
    fn variable(&self, name: &Name) -> Option<&Term> {
        if let Binding::Local(slot) = name.variable { self.variables.get(slot)?.as_ref() } else { None }
    }
}

fn unsupported<T>(what: impl std::fmt::Display) -> Result<T> {
    Err(Error::unsupported(what.to_string()))
}

fn constants(terms: &[Term]) -> Option<Vec<Value>> {
    terms.iter().map(|term| term.constant().cloned()).collect()
}

fn bounded(term: Term) -> Result<Term> {
    ensure!(term.size() <= MAX_TERM_SIZE, "a tuple of columns has more than {MAX_TERM_SIZE} parts");
    Ok(term)
}

impl<'a> Compiler<'a> {
    pub fn new(layout: &'a Frame, interpreter: &'a mut Interpreter) -> Self {
        Self { graph: Graph::default(), layout, interpreter, callers: Vec::new(), expressions: 0 }
    }

    /// A column or a constant for each of its results.
    pub fn metric(&mut self, metric: &Metric) -> Result<Vec<Term>> {
        let term = self.expression(&metric.expression, &Path::default())?;
        let terms = if metric.names.len() > 1 { self.unpack(term, metric.names.len())? } else { vec![term] };
        let mut outputs = Vec::new();
        terms.into_iter().try_for_each(|term| self.output(term, &mut outputs))?;
        Ok(outputs)
    }

    fn output(&mut self, term: Term, outputs: &mut Vec<Term>) -> Result<()> {
        match term {
            Term::Tuple(items) => return items.into_iter().try_for_each(|item| self.output(item, outputs)),
            Term::Constant(value) => match value.as_tuple() {
                Some(items) => {
                    let mut output =
                        |item: &Value| memory::descend(|| self.output(Term::Constant(item.clone()), outputs));
                    return items.iter().try_for_each(&mut output);
                }
                None => outputs.push(row_of(&value).map(|_| Term::Constant(value))?),
            },
            Term::Column(column) => outputs.push(self.in_own_type(column)?),
            Term::Partial(function, _) => return Err(invalid!("the function {} is not called", function.name())),
        }
        Ok(())
    }

    fn expression(&mut self, expression: &Expr, path: &Path) -> Result<Term> {
        self.expressions += 1;
        ensure!(self.expressions <= MAX_EXPRESSIONS, "the metrics unroll to more than {MAX_EXPRESSIONS} expressions");
        cancel::check()?;
        memory::with_stack(|| self.compound(expression, path))
    }

    fn expressions<'e>(&mut self, all: impl IntoIterator<Item = &'e Expr>, path: &Path) -> Result<Vec<Term>> {
        all.into_iter().map(|expression| self.expression(expression, path)).collect()
    }

    fn compound(&mut self, expression: &Expr, path: &Path) -> Result<Term> {
        match expression {
            Expr::Constant(value) => Ok(Term::Constant(value.clone())),
            Expr::Empty => Ok(Term::NOTHING),
            Expr::Name(name) => self.name(name, path),
            Expr::Alias(inner, _) => self.expression(inner, path),
            Expr::Unary(operator, operand) => {
                let operand = self.expression(operand, path)?;
                self.call_named(operator.function(), vec![operand], path.mask)
            }
            Expr::Binary(operator, left, right) => {
                let (left, right) = (self.expression(left, path)?, self.expression(right, path)?);
                self.operate(*operator, left, right, path.mask)
            }
            Expr::Chain(first, rest) => self.chain(first, rest, path),
            Expr::Ternary(parts) => self.ternary(parts, path),
            Expr::Call(call) => self.call_expression(call, path),
            Expr::Partial(call) => self.partial(call, path),
            Expr::Index(object, indexes) => {
                let (object, indexes) = (self.expression(object, path)?, self.expressions(indexes, path)?);
                self.index(object, indexes, path.mask)
            }
            Expr::List(items) | Expr::Tuple(items) | Expr::Columns(items) => {
                let items = self.expressions(items, path)?;
                let Some(values) = constants(&items) else { return bounded(Term::Tuple(items)) };
                let or_null = |value: Value| if value.is_void() { Value::NULL } else { value };
                let pack = if let Expr::List(_) = expression { Vector::from_values } else { Vector::tuple };
                Ok(Term::Constant(pack(values.into_iter().map(or_null).collect()).into()))
            }
            Expr::Member(..) | Expr::Dictionary(_) | Expr::Lambda(..) | Expr::Adverb(..) => self.fold(expression, path),
            Expr::Quote(_) | Expr::Macro(..) | Expr::Star | Expr::Sql(_) => {
                unsupported(format_args!("{expression} cannot be part of a metric or a state function"))
            }
        }
    }

    /// A plain function must see a table or a dictionary as it is at each call, so it cannot be read once for all.
    fn check_unchanging(&self, value: &Value) -> Result<()> {
        let may_change = matches!(value, Value::Table(_) | Value::Dict(_) | Value::Set(_) | Value::Object(_));
        match self.callers.last().filter(|caller| may_change && !hidden::is_state_function(caller)) {
            Some(caller) => unsupported(format_args!("{} reads {}", caller.name(), value.type_name())),
            None => Ok(()),
        }
    }

    /// Evaluates an expression whose parts must be constants.
    fn fold(&mut self, expression: &Expr, path: &Path) -> Result<Term> {
        let (mut folded, mut outcome, is_lambda) = (expression.clone(), Ok(()), matches!(expression, Expr::Lambda(..)));
        folded.children_mut(&mut |child| {
            let term = match &*child {
                // A lambda may close over a variable that has no value yet.
                Expr::Name(name) if is_lambda && path.variable(name).is_none() => {
                    self.name(name, path).or(Ok(Term::NOTHING))
                }
                _ => self.expression(child, path),
            };
            let value = term.and_then(|term| self.value_of(term));
            match value.and_then(|value| self.check_unchanging(&value).map(|()| value)) {
                Ok(value) => *child = Expr::Constant(value),
                Err(error) => outcome = Err(error.context(expression)),
            }
        });
        outcome.and_then(|()| self.interpreter.evaluate(&folded)).map(Term::Constant)
    }

    fn name(&mut self, name: &Name, path: &Path) -> Result<Term> {
        let sees_columns = self.callers.is_empty() && !matches!(name.variable, Binding::Function);
        if let Some(at) = self.layout.find(&name.text).filter(|_| sees_columns) {
            let (label, types) = (self.layout.names()[at].to_string(), vec![self.layout.columns()[at].declared()]);
            let operation = Operation::Input(at);
            return self.graph.add(Node {
                operation,
                arguments: Vec::new(),
                mask: None,
                types,
                may_fail: false,
                label,
            });
        }
        match (path.variable(name), &name.variable, &name.function, self.callers.last()) {
            (Some(term), ..) => Ok(term.clone()),
            (_, Binding::Itself, _, Some(function)) => Ok(Term::Constant(function.clone().into())),
            (_, Binding::Local(_), Some(function), _) => Ok(Term::Constant(function.clone())),
            (_, Binding::Local(_), None, _) => {
                unsupported(format_args!("the variable {} has no value that a column can hold", name.text))
            }
            _ => self
                .interpreter
                .evaluate(&Expr::Name(name.clone()))
                .map(Term::Constant)
                .map_err(|error| self.layout.position(&name.text).err().filter(|_| sees_columns).unwrap_or(error)),
        }
    }

    fn operate(&mut self, operator: Operator, left: Term, right: Term, mask: Option<Column>) -> Result<Term> {
        let right = match (operator, right) {
            // `x$symbol` names the type by the function that converts to it.
            (Operator::Cast, Term::Constant(Value::Function(function))) => Term::Constant(function.name().into()),
            (_, right) => right,
        };
        self.call_named(operator.function(), vec![left, right], mask)
    }

    fn chain(&mut self, first: &Expr, rest: &[(Operator, Expr)], path: &Path) -> Result<Term> {
        let (mut left, mut all) = (self.expression(first, path)?, None);
        for (operator, operand) in rest {
            let right = self.expression(operand, path)?;
            let holds = self.operate(*operator, std::mem::replace(&mut left, right.clone()), right, path.mask)?;
            all = Some(match all {
                Some(so_far) => self.operate(Operator::And, so_far, holds, path.mask)?,
                None => holds,
            });
        }
        Ok(all.unwrap_or(Term::NOTHING))
    }

    /// As on whole columns: unless the condition is a constant, both sides see every row.
    fn ternary(&mut self, [condition, chosen, otherwise]: &[Expr; 3], path: &Path) -> Result<Term> {
        let condition = self.expression(condition, path)?;
        if let Some(scalar @ Value::Scalar(_)) = condition.constant() {
            return self.expression(if scalar.is_true()? { chosen } else { otherwise }, path);
        }
        let arguments = vec![condition, self.expression(chosen, path)?, self.expression(otherwise, path)?];
        self.call_named("iif", arguments, path.mask)
    }

    fn index(&mut self, object: Term, indexes: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        if let Some((object, indexes)) = object.constant().zip(constants(&indexes)) {
            self.check_unchanging(object)?;
            let (object, indexes) = (Expr::Constant(object.clone()), indexes.into_iter().map(Expr::Constant));
            return self.interpreter.evaluate(&Expr::Index(Box::new(object), indexes.collect())).map(Term::Constant);
        }
        let Ok([index]) = <[Term; 1]>::try_from(indexes) else { return unsupported("a column takes one index") };
        if let (Term::Tuple(items), Some(at)) = (&object, index.constant().and_then(Value::as_int)) {
            let item = usize::try_from(at).ok().and_then(|at| items.get(at)).cloned();
            return item.ok_or_else(|| invalid!("there are {} results, so none has the index {at}", items.len()));
        }
        self.call_named("at", vec![object, index], mask)
    }
}
