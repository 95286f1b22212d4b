//! Compiles calls: of plain functions, of those that give several rows, of aggregates, and of `row_number`.

use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments,
    OrderByExpr, WindowType,
};
use tickwell_model::{Error, Result};

use super::expressions::array_of;
use super::functions;
use super::query::Order;
use super::scope::{Compiler, Term};
use super::select::{Aggregate, Fold, Numbering};
use crate::postgres::PostgresType as T;
use crate::postgres::names::qualified;
use crate::postgres::value::{Value, check_size, joined, unsupported};

const AGGREGATES: [&str; 8] = ["count", "sum", "min", "max", "bool_and", "bool_or", "array_agg", "string_agg"];

impl Compiler {
    pub fn function(&mut self, call: &Function) -> Result<Term> {
        let (_, name) = qualified(&call.name);
        let list = match &call.args {
            FunctionArguments::Subquery(query) if name == "array" => return self.subquery(query, true),
            FunctionArguments::List(list) if call.within_group.is_empty() => list,
            FunctionArguments::None => return self.call(&name, Vec::new()),
            _ => return Err(unsupported(call)),
        };
        let distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
        let order = match list.clauses.as_slice() {
            [] => &[][..],
            [FunctionArgumentClause::OrderBy(order)] => order,
            _ => return Err(unsupported(call)),
        };
        match &call.over {
            None if AGGREGATES.contains(&name.as_str()) => {
                let inputs = match list.args.as_slice() {
                    [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] => vec![Term::constant(T::BOOL, true)],
                    arguments => self.arguments(arguments)?,
                };
                self.aggregate(&name, inputs, order, distinct, call.filter.as_deref())
            }
            _ if distinct || !order.is_empty() || call.filter.is_some() => Err(unsupported(call)),
            None => self.arguments(&list.args).and_then(|inputs| self.call(&name, inputs)),
            Some(WindowType::WindowSpec(window)) if name == "row_number" && window.window_name.is_none() => {
                let partition = self.expressions(&window.partition_by)?;
                let (keys, order) = self.sort_keys(&window.order_by)?;
                let numbering = self.scope()?.deferred.number(Numbering { partition, keys, order })?;
                Ok(self.read(numbering))
            }
            Some(_) => Err(unsupported(call)),
        }
    }

    pub fn arguments(&mut self, arguments: &[FunctionArg]) -> Result<Vec<Term>> {
        let argument = |argument: &FunctionArg| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => self.expression(expr),
            other => Err(unsupported(format_args!("the argument {other}"))),
        };
        arguments.iter().map(argument).collect()
    }

    pub fn call(&mut self, name: &str, inputs: Vec<Term>) -> Result<Term> {
        match self.applied(name, inputs)? {
            (rows, true) => self.scope()?.deferred.expand(rows).map(|item| self.read(item)),
            (term, false) => Ok(term),
        }
    }

    /// Also tells whether the function gives several rows, which the term then has as an array.
    pub fn applied(&mut self, name: &str, inputs: Vec<Term>) -> Result<(Term, bool)> {
        if matches!((name, inputs.len()), ("coalesce", 1..) | ("nullif", 2)) {
            let (kind, inputs) = self.unify(inputs)?;
            let choose: fn(&[Value]) -> Option<&Value> = match name {
                "coalesce" => |all| all.iter().find(|value| !value.is_null()),
                _ => |pair| (pair[0] != pair[1]).then_some(&pair[0]),
            };
            return Ok((Term::of(kind, inputs, move |_, values| Ok(choose(values).cloned().into())), false));
        }
        let function = functions::find(name)?;
        let (required, wanted) = function.arguments();
        let is_variadic = wanted.last() == Some(&"...");
        if inputs.len() < required || inputs.len() > wanted.len() && !is_variadic {
            return Err(Error::invalid(format!("{name} takes the arguments ({})", function.takes)));
        }
        let input = |(position, input): (usize, Term)| match (wanted.get(position), input.kind) {
            (Some(&"array"), Some(kind)) if kind.item().is_some() => Ok(input),
            (Some(&"array"), _) => self.coerce(input, T::TEXT.array()),
            (Some(&"...") | None, Some(kind)) if !kind.names_object() => Ok(input),
            (Some(&"...") | None, _) => Ok(self.cast(input, T::TEXT)),
            (Some(kind), _) => self.coerce(input, named(kind)?),
        };
        let inputs = inputs.into_iter().enumerate().map(input).collect::<Result<Vec<_>>>();
        let mut inputs = inputs.map_err(|error| error.context(name))?;
        if !is_variadic {
            inputs.resize(wanted.len(), Term::constant(None, Value::Null));
        }
        let rows_of = function.gives.strip_prefix("rows of ");
        let kind = match rows_of {
            Some("item") => inputs[0].kind.and_then(T::item).unwrap_or(T::TEXT).array(),
            Some(kind) => named(kind)?.array(),
            None => named(function.gives)?,
        };
        let term = Term::of(kind, inputs, move |run, values| {
            if values[..required].contains(&Value::Null) {
                return Ok(Value::Null);
            }
            (function.body)(&run.catalog, values).and_then(|value| check_size(value.bytes()).map(|()| value))
        });
        Ok((term, rows_of.is_some()))
    }

    fn aggregate(
        &mut self,
        name: &str,
        mut inputs: Vec<Term>,
        order: &[OrderByExpr],
        distinct: bool,
        filter: Option<&Expr>,
    ) -> Result<Term> {
        let separator = if name == "string_agg" { inputs.pop() } else { Some(Term::constant(None, Value::Null)) };
        let (Some(separator), Ok([input])) = (separator, <[Term; 1]>::try_from(inputs)) else {
            return Err(Error::invalid(format!("{name} has the wrong number of arguments")));
        };
        let given = input.kind.unwrap_or(T::TEXT);
        let least: Fold = |values, _| Ok(values.iter().min().cloned().into());
        let greatest: Fold = |values, _| Ok(values.iter().max().cloned().into());
        let (takes, gives, fold): (T, T, Fold) = match name {
            "count" => (given, T::INT8, |values, _| Ok((values.len() as i64).into())),
            "sum" => (T::INT8, T::INT8, |values, _| {
                let total = values.iter().try_fold(0i64, |total, value| total.checked_add(value.int().ok()?));
                total.map(Value::Int).ok_or_else(|| Error::invalid("the sum is out of range"))
            }),
            "min" => (given, given, least),
            "max" => (given, given, greatest),
            "bool_and" => (T::BOOL, T::BOOL, least),
            "bool_or" => (T::BOOL, T::BOOL, greatest),
            "array_agg" => (given, array_of(given)?, |values, _| Ok(values.to_vec().into())),
            _ => (T::TEXT, T::TEXT, |values, separator| joined(values, separator.text().unwrap_or_default())),
        };
        let (keys, order) = self.sort_keys(order)?;
        let aggregate = Aggregate {
            input: self.coerce(input, takes)?,
            separator: self.coerce(separator, T::TEXT)?,
            filter: filter.map_or(Ok(Term::constant(T::BOOL, true)), |filter| self.typed(filter, T::BOOL))?,
            keys,
            order,
            distinct,
            keeps_nulls: name == "array_agg",
            of_nothing: (name == "count").then_some(0i64).into(),
            fold,
        };
        self.scope()?.deferred.aggregate(aggregate, gives).map(|result| self.read(result))
    }

    fn sort_keys(&mut self, order: &[OrderByExpr]) -> Result<(Vec<Term>, Order)> {
        Ok((self.expressions(order.iter().map(|key| &key.expr))?, Order::new(order, 0..)))
    }
}

fn named(kind: &str) -> Result<T> {
    T::named(kind).ok_or_else(|| Error::internal(format!("a function has the unknown type {kind}")))
}
