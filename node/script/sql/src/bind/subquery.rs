//! Queries inside expressions, and the tests that take one: `in`, `exists`, `any` and `all`.

use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_script_language::Columns;
use tickwell_script_language::ast::{Expr, Operator};
use tickwell_script_language::sql::{Select, Statement};
use tickwell_script_value::{ErrorKind, Result, Text, Type, Value, Vector, bail, sort};

use super::script::{Mention, Scope, Script};
use super::{Binder, call_of, mention};
use crate::naming::unaliased;
use crate::schema::Id;
use crate::term::{Op, Term};

/// Offers a subquery a null for each outer column, and notes which of them it asks for.
struct Probe {
    nulls: Scope,
    asked: Mutex<Vec<Mention>>,
}

impl Columns for Probe {
    fn column(&self, table: Option<&str>, name: &str) -> Result<Option<Value>> {
        let found = self.nulls.column(table, name)?;
        self.asked.lock().extend(found.is_some().then(|| (table.map(Text::from), name.into())));
        Ok(found)
    }
}

enum Outcome {
    Value(Value),
    /// It depends on these columns of the outer row.
    Correlated(Vec<(Mention, Id)>),
}

fn only_argument<'a>(expr: &'a Expr, function: &str) -> Option<&'a Expr> {
    let [argument] = &call_of(expr, function)?.arguments[..] else { return None };
    Some(&argument.value)
}

/// The members of what `in`, `any` or `all` takes.
fn members(value: Value) -> Result<Vector> {
    match value {
        Value::Table(table) => match table.frame()?.columns() {
            [column] => Ok(column.clone()),
            columns => bail!("the subquery must give one column, not {}", columns.len()),
        },
        Value::Vector(items) if items.as_tuple().is_some() => Ok(Vector::from_values(items.iter().collect())),
        other => other.to_vector(),
    }
}

impl Binder<'_> {
    pub(super) fn subquery(&mut self, query: &Expr) -> Result<Term> {
        self.with_result(query, query, |_, result| Ok(Term::Constant(result)))
    }

    pub(super) fn subquery_value(&mut self, query: &Expr) -> Result<Term> {
        self.with_result(query, query, |_, result| {
            let column = members(result)?;
            Ok(Term::Constant(if column.len() <= 1 { column.get(0) } else { column.into() }))
        })
    }

    pub(super) fn predicate(&mut self, expr: &Expr) -> Result<Option<Term>> {
        if let Some(query) = only_argument(expr, "exists").filter(|query| query.is_query()) {
            let exists = |_: &mut Self, result: Value| Ok(Term::Constant((result.size()? > 0).into()));
            return self.with_result(expr, query, exists).map(Some);
        }
        if let Expr::Binary(operator, subject, right) = expr
            && operator.compares()
            && let Some((list, all)) =
                only_argument(right, "any").zip(Some(false)).or(only_argument(right, "all").zip(Some(true)))
            && (list.is_query() || self.is_list(list))
        {
            let compare = |binder: &mut Self, result| binder.quantified(subject, *operator, members(result)?, all);
            return self.with_result(expr, list, compare).map(Some);
        }
        for function in ["in", "notIn"] {
            if let Some([subject, list]) = call_of(expr, function).map(|call| &call.arguments[..])
                && (list.value.is_query()
                    || matches!(list.value, Expr::Tuple(_)) && self.outer_columns(&list.value).is_empty())
            {
                let test = |binder: &mut Self, result| {
                    let args = vec![binder.bind(&subject.value)?, Term::Constant(members(result)?.into())];
                    binder.apply_named(function, args)
                };
                return self.with_result(expr, &list.value, test).map(Some);
            }
        }
        Ok(None)
    }

    /// Whether `any` or `all` of this is SQL's, and not the function of truth values.
    fn is_list(&mut self, expr: &Expr) -> bool {
        self.outer_columns(expr).is_empty() && self.interpreter.evaluate(expr).is_ok_and(|list| list.ty() != Type::Bool)
    }

    fn quantified(&mut self, subject: &Expr, operator: Operator, list: Vector, all: bool) -> Result<Term> {
        let subject = self.bind(subject)?;
        let order = sort::order_by(&list, true)?;
        let Some((least, greatest)) = order.first().zip(order.last()) else { return Ok(Term::Constant(all.into())) };
        let [least, greatest] = [least, greatest].map(|row| Term::Constant(list.get(*row as usize)));
        let (function, object) = match (operator, all) {
            (Operator::Eq, false) => ("in", Term::Constant(list.into())),
            (Operator::Ne, true) => ("notIn", Term::Constant(list.into())),
            (Operator::Eq | Operator::Ne, _) if !least.same(&greatest) => return Ok(Term::Constant((!all).into())),
            (Operator::Gt | Operator::Ge, true) | (Operator::Lt | Operator::Le, false) => {
                (operator.function(), greatest)
            }
            _ => (operator.function(), least),
        };
        self.apply_named(function, vec![subject, object])
    }

    /// Gives `finish` the result of `query`. If that depends on the row, `whole` is evaluated for each row instead.
    fn with_result(
        &mut self,
        whole: &Expr,
        query: &Expr,
        finish: impl FnOnce(&mut Self, Value) -> Result<Term>,
    ) -> Result<Term> {
        let mut inputs = match self.probe(query)? {
            Outcome::Value(result) => return finish(self, result),
            Outcome::Correlated(inputs) => inputs,
        };
        if !whole.is_query() {
            whole.children(&mut |part| {
                let holds_query = part.is_query() || matches!(part, Expr::Call(call) if call.arguments.iter().any(|argument| argument.value.is_query()));
                inputs.extend(if holds_query { Vec::new() } else { self.outer_columns(part) });
            });
        }
        let (names, ids): (Vec<_>, Vec<_>) = inputs.into_iter().unzip();
        let select = Select { exec: true, items: vec![whole.clone()], ..Select::default() };
        let script =
            Script { expr: Statement::Select(Box::new(select)).into(), names, for_each_row: true, across: false };
        Ok(Term::new(Op::Script(Arc::new(script)), ids.into_iter().map(Term::Column).collect()))
    }

    fn probe(&mut self, query: &Expr) -> Result<Outcome> {
        let mut outer = self.outer_columns(query);
        let null = |id: Id| self.schema.owner(id).column(id).get(usize::MAX);
        let nulls = Scope(outer.iter().map(|(written, id)| (written.clone(), null(*id))).collect());
        let probe = Arc::new(Probe { nulls, asked: Mutex::default() });
        let result = self.interpreter.evaluate_in(query, probe.clone());
        let asked = probe.asked.lock();
        match result {
            _ if asked.is_empty() => return result.map(Outcome::Value),
            Err(error) if error.kind() == ErrorKind::Cancelled => return Err(error),
            // The nulls may have caused the error before it asked for all that it needs.
            Err(_) => {}
            Ok(_) => outer.retain(|(written, _)| asked.contains(written)),
        }
        Ok(Outcome::Correlated(outer))
    }

    /// The columns of this statement that an expression may mean. A subquery's own columns come before them.
    fn outer_columns(&self, expr: &Expr) -> Vec<(Mention, Id)> {
        let (mut found, mut tables, mut pending) = (Vec::new(), Vec::new(), vec![expr]);
        while let Some(expr) = pending.pop() {
            if let Some((table, name)) = mention(expr) {
                found.extend(self.schema.find(table, name).map(|id| ((table.map(Text::from), Text::from(name)), id)));
            }
            if let Expr::Sql(statement) = expr
                && let Statement::Select(select) = &**statement
                && let Some(from) = &select.from
            {
                let all = from.joins.iter().map(|joined| &joined.table).chain([&from.first]);
                tables.extend(all.filter_map(|table| unaliased(table).as_name()));
            }
            expr.children(&mut |child| pending.push(child));
        }
        found.retain(|((table, name), _)| table.is_some() || !tables.contains(&name.as_str()));
        found.sort();
        found.dedup();
        found
    }
}
