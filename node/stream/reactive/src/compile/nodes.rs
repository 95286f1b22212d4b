//! The nodes for branches, and for script functions that are called for each row.

use tickwell_script_value::{Declared, Error, Function, Result, Type, Value, Vector, bail, ensure, memory};

use super::{Compiler, bounded, unsupported};
use crate::graph::{Column, Node, Term};
use crate::operation::{Operation, row_of};

/// The column for what a function returned.
fn type_of_result(result: &Value) -> Declared {
    match result {
        _ if result.is_void() => Type::Double.into(),
        Value::Scalar(scalar) => scalar.ty().into(),
        Value::Vector(row) if row.is_flat() => Declared { ty: row.ty(), array: true },
        _ => Type::Any.into(),
    }
}

impl Compiler<'_> {
    /// A node that cannot fail once it has passed a trial.
    fn sure(&mut self, name: &str, operation: Operation, arguments: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        let mut samples: Vec<_> = arguments.iter().map(|argument| self.graph.sample(argument, 2)).collect();
        let types: Vec<_> =
            operation.apply(self.interpreter, &mut samples, 2, 1)?.iter().map(Vector::declared).collect();
        let (label, may_fail) =
            (self.graph.label(name, &arguments, mask), types[0].ty.is_decimal() || types[0].ty.is_temporal());
        self.graph.add(Node { operation, arguments, mask, types, may_fail, label })
    }

    /// The rows of `mask` in which the condition has this truth value.
    pub(super) fn branch(&mut self, condition: &Term, wanted: bool, mask: Option<Column>) -> Result<Option<Column>> {
        ensure!(condition.column().is_some(), "a condition must be a logical scalar in each row");
        let name = if wanted { "if" } else { "else" };
        Ok(self.sure(name, Operation::Branch(wanted), vec![condition.clone()], mask)?.column())
    }

    /// `chosen` in the rows of `mask`, and `otherwise` in the rest.
    pub(super) fn select(&mut self, mask: Option<Column>, chosen: &Term, otherwise: &Term) -> Result<Term> {
        let Some(rows) = mask.filter(|_| !chosen.same(otherwise)) else { return Ok(chosen.clone()) };
        let count = |term: &Term| match term {
            Term::Tuple(items) => Some(items.len()),
            other => other.constant()?.as_tuple().map(<[Value]>::len),
        };
        if let Some(count) = count(chosen).or(count(otherwise)) {
            let pairs = self.unpack(chosen.clone(), count)?.into_iter().zip(self.unpack(otherwise.clone(), count)?);
            let selected = pairs.map(|(a, b)| memory::descend(|| self.select(mask, &a, &b)));
            return bounded(Term::Tuple(selected.collect::<Result<_>>()?));
        }
        let side = |term: &Term| match term {
            Term::Constant(value @ Value::Vector(_)) => Ok(Term::Constant(row_of(value)?.into())),
            Term::Constant(Value::Nothing | Value::Scalar(_)) | Term::Column(_) => Ok(term.clone()),
            _ => unsupported("only scalars and vectors may differ between branches"),
        };
        self.sure("select", Operation::Select, vec![Term::Column(rows), side(chosen)?, side(otherwise)?], None)
    }

    /// The values of a term for `count` variables or columns.
    pub(super) fn unpack(&mut self, term: Term, count: usize) -> Result<Vec<Term>> {
        let items = match &term {
            Term::Tuple(items) => items.clone(),
            Term::Constant(Value::Vector(items) | Value::Pair(items)) if items.len() <= count => {
                items.iter().map(Term::Constant).collect()
            }
            Term::Constant(Value::Nothing | Value::Scalar(_)) => vec![term; count],
            Term::Column(column) => match &self.graph.nodes[column.node] {
                Node { operation: Operation::Settle { part: None, .. }, arguments, types, .. } => {
                    let (results, ty) = (arguments[0].clone(), types[0].ty.into());
                    (0..count).map(|part| self.settle(&results, Some(part), ty, true)).collect::<Result<_>>()?
                }
                _ if self.graph.type_of(*column).array => {
                    let at = |part: usize| self.call_named("at", vec![term.clone(), Term::Constant(part.into())], None);
                    (0..count).map(at).collect::<Result<_>>()?
                }
                _ => vec![term],
            },
            _ => bail!("{} is not {count} results", self.graph.text(&term)),
        };
        ensure!(items.len() == count, "{count} results are expected, but there are {}", items.len());
        Ok(items)
    }

    /// A trial on a made-up row finds the types of the results. If that fails, `doubt` is the error, and without one
    /// the result is taken to be a DOUBLE.
    pub(super) fn for_each_row(
        &mut self,
        function: &Function,
        given: Vec<Term>,
        plain_rows: bool,
        mask: Option<Column>,
        doubt: Option<Error>,
    ) -> Result<Term> {
        let label = self.graph.label(function.name(), &given, mask);
        let mut arguments =
            vec![Term::Constant(Vector::from_bools(given.iter().map(|term| term.column().is_some())).into())];
        for term in given {
            arguments.push(if term.column().is_some() { term } else { Term::Constant(self.value_of(term)?) });
        }
        let operation = Operation::Rows { function: function.clone(), plain_rows };
        let mut samples: Vec<_> = arguments.iter().map(|argument| self.graph.sample(argument, 1)).collect();
        let returned = match (operation.apply(self.interpreter, &mut samples, 1, 1), doubt) {
            (Ok(results), _) => results[0].get(0),
            (Err(_), Some(doubt)) => return Err(doubt),
            (Err(_), None) => Value::NULL,
        };
        let results = self.graph.add(Node {
            operation,
            arguments,
            mask,
            types: vec![Type::Any.into()],
            may_fail: true,
            label,
        })?;
        self.settled(results, &returned)
    }

    /// Columns for what a function returns in each row, of which `example` is one.
    pub(super) fn settled(&mut self, results: Term, example: &Value) -> Result<Term> {
        let Some(parts) = example.as_tuple().filter(|parts| parts.len() > 1) else {
            return self.settle(&results, None, type_of_result(example), true);
        };
        let part = |(part, example)| self.settle(&results, Some(part), type_of_result(example), true);
        bounded(Term::Tuple(parts.iter().enumerate().map(part).collect::<Result<_>>()?))
    }

    fn settle(&mut self, results: &Term, part: Option<usize>, ty: Declared, converts: bool) -> Result<Term> {
        let label = self.graph.text(results) + &part.map_or(String::new(), |part| format!("[{part}]"));
        let (operation, arguments) = (Operation::Settle { part, to: converts.then_some(ty) }, vec![results.clone()]);
        self.graph.add(Node { operation, arguments, mask: None, types: vec![ty], may_fail: true, label })
    }

    /// An output needs no type of its own: the engine converts whatever a function returns.
    pub(super) fn in_own_type(&mut self, column: Column) -> Result<Term> {
        match &self.graph.nodes[column.node] {
            Node { operation: Operation::Settle { part, .. }, arguments, types, .. } => {
                self.settle(&arguments[0].clone(), *part, types[0], false)
            }
            _ => Ok(Term::Column(column)),
        }
    }
}
