//! As-of joins and window functions over a stored table, computed series by series with no sort and no hashing.
//!
//! ```text
//! Scan --chunks of one series--> step --> step --> rows, or one total for each group of series
//!                                (a filter, an as-of look-up or window functions, which add columns)
//! ```
//!
//! A [`Flow`] extends a [`Source`]: its expressions name the table's own columns and the ones that its steps add.

mod pipeline;
mod rows;
mod totals;

use std::fmt;

use arrow::datatypes::{DataType, Field};
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, DFSchemaRef};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::AsofJoin;
use super::asof::Lookup;
use super::window::Call;
use crate::tuned::{Premise, Source, TunedNode};

pub(super) use pipeline::{Chunks, Formula, Scope, batch_of};

pub(super) fn tune(plan: &LogicalPlan) -> Option<LogicalPlan> {
    let input = match plan {
        LogicalPlan::Aggregate(aggregate) => &aggregate.input,
        other => other,
    };
    let flow = has_step(input).then(|| Flow::of(input)).flatten()?;
    let schema = plan.schema().clone();
    let node = match plan {
        LogicalPlan::Aggregate(aggregate) => TunedNode::new(totals::Totals::of(aggregate, flow)?, schema),
        _ => TunedNode::new(rows::Rows(flow), schema),
    };
    Some(node.into_plan())
}

/// Spares the other queries, which are most, the cost of matching.
fn has_step(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => has_step(&alias.input),
        LogicalPlan::Filter(filter) => has_step(&filter.input),
        LogicalPlan::Projection(projection) => has_step(&projection.input),
        LogicalPlan::Window(_) => true,
        LogicalPlan::Extension(extension) => extension.node.as_any().is::<AsofJoin>(),
        _ => false,
    }
}

#[derive(Clone, Debug)]
struct Flow {
    /// Its filters apply before the steps; its outputs and schema are those after them.
    source: Source,
    steps: Vec<Step>,
    /// For the steps whose keys are not certain to single out a series.
    premises: Vec<Premise>,
}

#[derive(Clone, Debug)]
enum Step {
    Filter(Expr),
    /// With a column for each of the right side's.
    Lookup(Box<Lookup>, Vec<Field>),
    /// With a column for each call.
    Window(Vec<Call>, Vec<Field>),
}

impl Step {
    fn added(&self) -> &[Field] {
        match self {
            Self::Filter(_) => &[],
            Self::Lookup(_, added) | Self::Window(_, added) => added,
        }
    }
}

impl Flow {
    fn of(plan: &LogicalPlan) -> Option<Self> {
        if !has_step(plan) {
            return Some(Self { source: Source::of(plan)?, steps: Vec::new(), premises: Vec::new() });
        }
        let mut flow = Self::of(plan.inputs().first()?)?;
        match plan {
            LogicalPlan::Filter(filter) => flow.steps.push(Step::Filter(flow.source.resolve(&filter.predicate)?)),
            LogicalPlan::Projection(projection) => {
                let outputs = projection.expr.iter().map(|expr| flow.source.resolve(expr));
                flow.source.outputs = outputs.collect::<Option<_>>()?;
            }
            LogicalPlan::Window(window) => {
                let calls = window.window_expr.iter().map(|call| Call::of(call, &flow.source, &mut flow.premises));
                let calls = calls.collect::<Option<Vec<_>>>()?;
                let added = flow.add_columns(plan.schema(), |position, _| calls[position].name().to_owned());
                flow.steps.push(Step::Window(calls, added));
            }
            LogicalPlan::Extension(extension) => {
                let lookup = Lookup::of(extension.node.as_any().downcast_ref()?, &flow.source, &mut flow.premises)?;
                let added = flow.add_columns(plan.schema(), |_, column| column.flat_name());
                flow.steps.push(Step::Lookup(Box::new(lookup), added));
            }
            _ => {}
        }
        flow.source.schema = plan.schema().clone();
        Some(flow)
    }

    /// Makes outputs of the columns that `schema` has after the present ones, under names that no other column has.
    fn add_columns(&mut self, schema: &DFSchemaRef, name: impl Fn(usize, Column) -> String) -> Vec<Field> {
        let mut added: Vec<Field> = Vec::new();
        for (position, (table, field)) in schema.iter().skip(self.source.outputs.len()).enumerate() {
            let mut name = name(position, Column::from((table, field)));
            while self.stored_type(&name).is_some()
                || self.steps.iter().flat_map(Step::added).chain(&added).any(|other| *other.name() == name)
            {
                name.push('\'');
            }
            self.source.outputs.push(Expr::Column(Column::new_unqualified(&name)));
            added.push(Field::new(name, field.data_type().clone(), true));
        }
        added
    }

    fn stored_type(&self, name: &str) -> Option<DataType> {
        let schema = self.source.table.schema();
        Some(schema.field_with_name(name).ok()?.data_type().clone())
    }

    /// What `EXPLAIN` calls the operator: the one name with rows as its output, the other with totals.
    fn names(&self) -> [&'static str; 2] {
        if self.steps.iter().any(|step| matches!(step, Step::Lookup(..))) {
            return ["SeriesAsofJoin", "SeriesAsofAggregate"];
        }
        ["SeriesWindow", "SeriesWindowAggregate"]
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.source)?;
        self.steps.iter().try_for_each(|step| match step {
            Step::Filter(condition) => write!(f, ", then filter=[{condition}]"),
            Step::Lookup(lookup, _) => write!(f, ", then asof=[{lookup}]"),
            Step::Window(calls, _) => write!(f, ", then window=[{}]", list(calls)),
        })
    }
}

fn list<T: fmt::Display>(items: &[T]) -> String {
    items.iter().map(T::to_string).collect::<Vec<_>>().join(", ")
}
