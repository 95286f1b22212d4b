//! Runs `select` and `exec`.

mod context;
mod group;
mod interval;
mod output;
mod pivot;
mod plan;
mod roll;

use tickwell_script_language::Interpreter;
use tickwell_script_language::sql::{GroupingKind, Select};
use tickwell_script_value::{Frame, Result, Table, Text, Value, cancel};

pub use self::output::Output;
pub use self::plan::Item;
use self::plan::Plan;
use crate::bind::Binder;
use crate::measure;
use crate::origin::{Origin, Request};
use crate::rows::{Rows, column_of};
use crate::schema::Schema;
use crate::stored;
use crate::term::Term;

/// A plan, and where its rows come from.
struct Query<'a> {
    plan: &'a Plan,
    origin: &'a Origin,
    schema: &'a Schema,
    conditions: Vec<Term>,
}

pub fn run(select: &Select, interpreter: &mut Interpreter) -> Result<Value> {
    let (origin, schema) = match &select.from {
        Some(tables) => Origin::of(tables, interpreter)?,
        None => {
            let mut schema = Schema::default();
            (Origin::table(Text::new(), Table::new(Frame::default()), &mut schema)?, schema)
        }
    };
    let mut binder = Binder::new(&schema, interpreter);
    let conditions = binder.conditions(&select.conditions)?;
    let plan = Plan::new(select, &mut binder)?;
    let parts = if select.map { stored::each_partition(&conditions, &schema)? } else { Vec::new() };
    let mut query = Query { plan: &plan, origin: &origin, schema: &schema, conditions };
    let mut whole: Option<Output> = None;
    for part in parts {
        cancel::check()?;
        query.conditions.insert(0, part);
        let output = query.output(interpreter)?;
        query.conditions.remove(0);
        whole = Some(match whole {
            Some(whole) => whole.followed_by(&output)?,
            None => output,
        });
    }
    let output = match whole {
        Some(whole) => whole.ordered(&plan.order, None)?,
        None => query.output(interpreter)?,
    };
    output.into_value(&plan)
}

impl Query<'_> {
    fn output(&self, interpreter: &mut Interpreter) -> Result<Output> {
        let plan = self.plan;
        let output = match plan.kind {
            GroupingKind::Pivot => pivot::run(self, interpreter)?,
            GroupingKind::Context if plan.roll.is_some() => roll::run(self, interpreter)?,
            GroupingKind::Context => context::run(self, interpreter)?,
            GroupingKind::Group if plan.keys.is_empty() => self.ungrouped(interpreter)?,
            GroupingKind::Group => group::run(self, interpreter)?,
        };
        let output = if plan.distinct { output.distinct()? } else { output };
        // With `context by`, the limit has been applied to each group.
        output.ordered(&plan.order, plan.limit.filter(|_| plan.kind != GroupingKind::Context))
    }

    /// The rows that pass `where`, with the columns that these terms use.
    fn load<'t>(&self, terms: impl IntoIterator<Item = &'t Term>, interpreter: &mut Interpreter) -> Result<Rows> {
        let request = Request { conditions: self.conditions.clone(), columns: Term::columns_of(terms), limit: None };
        self.origin.load(&request, self.schema, interpreter)
    }

    fn ungrouped(&self, interpreter: &mut Interpreter) -> Result<Output> {
        let plan = self.plan;
        if let Some(output) = group::summarize_all(self, interpreter)? {
            return Ok(output);
        }
        // A constant vector has a value for each of the table's rows, so those must all stay.
        let takes_any_rows = |term: &Term| term.is_row_wise() && !matches!(term, Term::Constant(Value::Vector(_)));
        let in_place = plan.order.is_empty() && !plan.distinct && plan.having.is_empty();
        let limit = plan.limit.filter(|_| in_place && plan.terms().all(takes_any_rows)).map(|limit| limit.end());
        let only_constants = plan.terms().all(|term| term.constant().is_some());
        let limit = if only_constants { Some(1) } else { limit };
        let request = Request { conditions: self.conditions.clone(), columns: Term::columns_of(plan.terms()), limit };
        let mut rows = self.origin.load(&request, self.schema, interpreter)?;
        if let Some(limit) = limit.filter(|limit| *limit < rows.count) {
            rows = rows.map(limit, |column| column.slice(0..limit))?;
        }
        let mut values = Vec::new();
        for item in &plan.items {
            values.extend(item.results(item.term.value(&rows, interpreter)?)?);
        }
        let lengths = || values.iter().filter_map(|(_, value)| value.as_vector()).map(|column| column.len());
        let count = lengths().find(|length| *length != 1).unwrap_or(1);
        let mut output = Output { scalar: lengths().next().is_none(), ..Output::default() };
        for (name, value) in values {
            output.add(&name, column_of(value, count).map_err(|error| error.context(format_args!("column '{name}'")))?);
        }
        let mut tests = Rows::new(count, 0);
        let having = plan.having.iter().map(|test| Ok(tests.add(column_of(test.value(&rows, interpreter)?, count)?)));
        let having = having.collect::<Result<Vec<_>>>()?;
        // Constants alone give one row, but `exists(select 1 ...)` relies on none if `where` keeps none.
        if only_constants && rows.count == 0 && !self.conditions.is_empty() {
            return output.pick(Some(&[]));
        }
        output.pick(tests.passing(&having, interpreter)?.as_deref())
    }
}

impl Item {
    /// The named columns that the item's value holds. A table or a matrix with no alias gives all of its own.
    fn results(&self, value: Value) -> Result<Vec<(Text, Value)>> {
        Ok(match &value {
            Value::Table(table) if !self.aliased => {
                table.frame()?.iter().map(|(name, column)| (name.clone(), column.clone().into())).collect()
            }
            Value::Matrix(matrix) if !self.aliased && matrix.columns() != 1 => {
                let columns = matrix.column_vectors().into_iter().enumerate();
                columns.map(|(at, column)| (format!("{}_{at}", self.names[0]).into(), column.into())).collect()
            }
            _ => {
                let flat = |part| match part {
                    Value::Matrix(matrix) if matrix.columns() == 1 => matrix.values().clone().into(),
                    Value::Table(table) if table.layout().is_ok_and(|layout| layout.columns().len() == 1) => {
                        table.frame().map_or(Value::Table(table), |frame| frame.columns()[0].clone().into())
                    }
                    other => other,
                };
                let parts = measure::parts(value, self.names.len())?.into_iter().map(flat);
                self.names.iter().cloned().zip(parts).filter(|(name, _)| !name.is_empty()).collect()
            }
        })
    }
}
