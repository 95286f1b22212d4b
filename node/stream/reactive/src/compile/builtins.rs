//! Decides how a built-in function runs on a stream, or why it cannot.

use tickwell_script_language::ast::Operator;
use tickwell_script_series::live::{Argument, Series, driven_argument, is_stateful};
use tickwell_script_value::{Context, Function, Kind, Result, Type, Value, Vector, bail, ensure};

use super::calls::callee_of;
use super::{Compiler, hidden, unsupported};
use crate::graph::{Column, Node, Term, sample};
use crate::operation::{Operation, split};

/// Functions that are elementwise in this one argument, and take the others whole.
const LOOKUPS: [(&str, usize); 12] = [
    ("in", 0),
    ("notIn", 0),
    ("cast", 0),
    ("polynomial", 0),
    ("digitize", 0),
    ("geoWithin", 0),
    ("jsonExtract", 0),
    ("asof", 1),
    ("binsrch", 1),
    ("find", 1),
    ("lowerBound", 1),
    ("member", 1),
];

/// These and the operators fail on no plain number. States that feed any other function are copied for each batch.
const TOTAL: [&str; 17] = [
    "neg", "not", "iif", "abs", "sqrt", "square", "exp", "log", "pow", "signum", "isNull", "isValid", "min", "max",
    "double", "floor", "ceil",
];

fn is_volatile(name: &str) -> bool {
    matches!(name, "now" | "today" | "norm") || name.starts_with("rand") && !name.starts_with("random")
}

impl Compiler<'_> {
    pub(super) fn call_builtin(
        &mut self,
        function: &Function,
        arguments: Vec<Term>,
        mask: Option<Column>,
    ) -> Result<Term> {
        let name = function.name();
        if function.params().iter().any(|param| param.mutable) {
            return unsupported(format_args!(
                "{name} changes its argument, which a metric or a state function may not"
            ));
        }
        if is_volatile(name) {
            return self.for_each_row(function, arguments, true, mask, None);
        }
        if let Some(mut values) = self.values_of(&arguments)? {
            values.iter().try_for_each(|value| self.check_unchanging(value))?;
            return self.interpreter.call(function, &mut values).map(Term::Constant);
        }
        if is_stateful(function) {
            return self.state(function, arguments, mask);
        }
        if function.as_builtin().is_some() && matches!(name, "each" | "loop" | "byRow") {
            return self.each(arguments, mask);
        }
        ensure!(!hidden::is_aggregate(function, arguments.len()), "{}", hidden::aggregate(name));
        ensure!(function.kind() != Kind::Sequence, "{name} is not a state function, and needs all rows at once");
        if !self.is_row_wise(function, &arguments) {
            return unsupported(format_args!(
                "{name} would mix the rows of a batch; each calls a function for each row"
            ));
        }
        self.on_columns(function, arguments, mask)
    }

    fn is_row_wise(&self, function: &Function, arguments: &[Term]) -> bool {
        let name = function.name();
        let is_array = |term: &Term| term.column().is_some_and(|column| self.graph.type_of(column).array);
        if let Some((_, varying)) = LOOKUPS.iter().find(|(lookup, _)| *lookup == name) {
            return arguments.iter().enumerate().all(|(at, argument)| argument.column().is_some() == (at == *varying));
        }
        match arguments {
            [Term::Constant(object), Term::Column(index)] if name == "at" => {
                matches!(object, Value::Dict(_))
                    || object.as_vector().is_some() && self.graph.type_of(*index).ty != Type::Bool
            }
            [rows, index] if name == "at" => {
                let is_place = matches!(index.constant(), Some(Value::Scalar(_) | Value::Pair(_)));
                let is_mask =
                    is_array(index) && index.column().is_some_and(|at| self.graph.type_of(at).ty == Type::Bool);
                is_array(rows) && (is_place || is_mask)
            }
            // Other functions pair the items of a tuple with the rows of a column, if they happen to be as many.
            _ if arguments.iter().any(|argument| matches!(argument, Term::Tuple(_))) => {
                function.kind() == Kind::Elementwise && (name.starts_with("row") || name == "fixedLengthArrayVector")
            }
            _ if arguments.iter().any(|argument| matches!(argument, Term::Partial(..))) => false,
            _ => function.kind() != Kind::General || name == "eqPercent",
        }
    }

    /// Whether a call that has passed its trial fails on no value.
    fn is_total(&self, function: &Function, arguments: &[Term], result: Type) -> bool {
        let name = function.name();
        let is_operator = Operator::from_function(name).is_some_and(|operator| operator != Operator::Cast);
        let all_are = |wanted: fn(Type) -> bool| {
            arguments.iter().all(|argument| match argument {
                Term::Column(column) => !self.graph.type_of(*column).array && wanted(self.graph.type_of(*column).ty),
                other => other.constant().is_some_and(|value| value.is_void() || wanted(value.ty())),
            })
        };
        let takes_numbers = is_operator || TOTAL.contains(&name) || name == "nullFill" && result == Type::Double;
        let is_plain_number = |ty: Type| ty.is_numeric() && !ty.is_decimal();
        let compares = Operator::from_function(name).is_some_and(Operator::compares);
        function.as_builtin().is_some()
            && (takes_numbers && all_are(is_plain_number) || compares && all_are(Type::is_text))
    }

    /// Two trials of different lengths tell several results from one, and show up a constant vector that is matched
    /// with the rows by position.
    fn on_columns(&mut self, function: &Function, arguments: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        let mut try_out = |rows: usize| {
            let mut samples: Vec<_> = arguments.iter().map(|argument| self.graph.sample(argument, rows)).collect();
            self.interpreter.call(function, &mut samples).or_else(|error| {
                let null = |at| Vector::empty(self.graph.type_of(at)).take(&vec![0; rows]).into();
                let mut nulls: Vec<_> = arguments.iter().map(|argument| argument.value(&null)).collect();
                self.interpreter.call(function, &mut nulls).map_err(|_| error)
            })
        };
        let (two, three) = (try_out(2)?, try_out(3)?);
        let parts =
            two.as_tuple().zip(three.as_tuple()).filter(|(a, b)| a.len() == b.len()).map_or(1, |(a, _)| a.len());
        let results =
            split(two, 2, parts).and(split(three, 3, parts)).map_err(|error| error.context(function.name()))?;
        let types: Vec<_> = results.iter().map(Vector::declared).collect();
        let may_fail = !self.is_total(function, &arguments, types[0].ty);
        // What cannot fail may as well see all rows, and be shared with other branches.
        let mask = mask.filter(|_| may_fail);
        let (label, operation) =
            (self.graph.label(function.name(), &arguments, None), Operation::Columns(function.clone()));
        self.graph.add(Node { operation, arguments, mask, types, may_fail, label })
    }

    fn state(&mut self, function: &Function, arguments: Vec<Term>, mask: Option<Column>) -> Result<Term> {
        self.check_may_keep_state(function.name())?;
        let drives_state = |at: usize| driven_argument(function) == Some(at);
        let (mut given, mut columns) = (Vec::new(), Vec::new());
        for (at, argument) in arguments.iter().enumerate() {
            given.push(match callee_of(argument).ok().filter(|(inner, _)| drives_state(at) && is_stateful(inner)) {
                Some((inner, bound)) => {
                    let bound = bound.iter().map(|bound| bound.as_ref().map(|term| self.argument(term, &mut columns)));
                    Argument::Partial(inner, bound.map(Option::transpose).collect::<Result<_>>()?)
                }
                None => self.argument(argument, &mut columns)?,
            });
        }
        let samples: Vec<_> = columns.iter().map(|column| sample(self.graph.type_of(*column), 2)).collect();
        let (series, results) = Series::new(self.interpreter, function.clone(), given, &samples)?;
        let (may_fail, label) = (series.may_fail(), self.graph.label(function.name(), &arguments, mask));
        let calls_script = series.calls_script();
        let (operation, types) = (Operation::State(Box::new(series)), results.iter().map(Vector::declared).collect());
        let state = self.graph.add(Node { operation, arguments, mask, types, may_fail, label })?;
        match &results[..] {
            [returned] if calls_script && returned.ty() == Type::Any => self.settled(state, &returned.get(1)),
            _ => Ok(state),
        }
    }

    /// Numbers the columns in the order of [`Term::columns`].
    fn argument(&mut self, term: &Term, columns: &mut Vec<Column>) -> Result<Argument> {
        Ok(match term {
            Term::Column(column) => {
                columns.push(*column);
                Argument::Column(columns.len() - 1)
            }
            Term::Tuple(items) => {
                Argument::Tuple(items.iter().map(|item| self.argument(item, columns)).collect::<Result<_>>()?)
            }
            Term::Partial(function, _) if !term.columns().is_empty() => {
                bail!("the partial application of {} may hold only constants", function.name())
            }
            _ => Argument::Fixed(self.value_of(term.clone())?),
        })
    }
}
