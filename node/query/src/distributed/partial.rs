//! Splits an aggregate whose groups span nodes into a partial one for each node, and a total of those.
//!
//! Both are ordinary logical aggregates, so the tuned operators compute the partial one wherever they would the whole.

mod states;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Column, Result};
use datafusion::execution::SessionState;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams, NullTreatment};
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, Expr, ExprSchemable, LogicalPlan, Projection, Sort, SortExpr, cast, when,
};

use super::spread::has_plain_groups;
use crate::planning::sum;
use crate::tuned::{Source, column_index};

pub(super) use states::function_named as state_function;
pub(crate) use states::whole_name;

const PART: &str = "__part_";
const TOTAL: &str = "__total_";

pub(super) struct Halves<'a> {
    whole: &'a Aggregate,
    pub partial: LogicalPlan,
    totals: Vec<Expr>,
    /// Each of the whole's calls, from the totals.
    results: Vec<Expr>,
    /// It groups by tags and times only.
    pub has_few_groups: bool,
}

/// Calls, each once, under names that no other column has.
struct Calls {
    prefix: &'static str,
    calls: Vec<AggregateFunction>,
}

impl Calls {
    /// The column that will hold the call's value.
    fn add(&mut self, call: AggregateFunction) -> Expr {
        let place = self.calls.iter().position(|known| *known == call).unwrap_or(self.calls.len());
        if place == self.calls.len() {
            self.calls.push(call);
        }
        Expr::Column(Column::new_unqualified(format!("{}{place}", self.prefix)))
    }

    fn into_exprs(self) -> Vec<Expr> {
        let named = |(place, call)| Expr::AggregateFunction(call).alias(format!("{}{place}", self.prefix));
        self.calls.into_iter().enumerate().map(named).collect()
    }
}

struct Halving<'a> {
    whole: &'a Aggregate,
    state: &'a SessionState,
    parts: Calls,
    totals: Calls,
}

impl<'a> Halves<'a> {
    /// `None` if a call has no partial form that is smaller than its rows.
    pub fn of(whole: &'a Aggregate, state: &SessionState) -> Option<Self> {
        let clashes = |name: &String| name.starts_with(PART) || name.starts_with(TOTAL);
        (has_plain_groups(whole) && !whole.schema.fields().iter().any(|field| clashes(field.name()))).then_some(())?;
        let calls = |prefix| Calls { prefix, calls: Vec::new() };
        let mut halving = Halving { whole, state, parts: calls(PART), totals: calls(TOTAL) };
        let fields = &whole.schema.fields()[whole.group_expr.len()..];
        let results = whole.aggr_expr.iter().zip(fields).map(|(call, field)| halving.call(call, field.data_type()));
        let results = results.collect::<Option<_>>()?;
        let partial = Aggregate::try_new(whole.input.clone(), whole.group_expr.clone(), halving.parts.into_exprs());
        let partial = LogicalPlan::Aggregate(partial.ok()?);
        let totals = halving.totals.into_exprs();
        Some(Self { whole, partial, totals, results, has_few_groups: groups_by_tags_and_time(whole) })
    }

    /// The whole aggregate, given the rows of all partial ones.
    pub fn total(self, parts: LogicalPlan) -> Result<LogicalPlan> {
        let keys = parts.schema().columns().into_iter().take(self.whole.group_expr.len());
        let keys: Vec<_> = keys.map(Expr::Column).collect();
        let totals = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(parts), keys.clone(), self.totals)?);
        let values = keys.into_iter().chain(self.results).zip(self.whole.schema.columns());
        let exprs = values.map(|(value, column)| value.alias_qualified(column.relation, column.name)).collect();
        Projection::try_new_with_schema(exprs, Arc::new(totals), self.whole.schema.clone()).map(LogicalPlan::Projection)
    }
}

fn groups_by_tags_and_time(aggregate: &Aggregate) -> bool {
    let Some(source) = Source::of(&aggregate.input) else { return false };
    let schema = source.table_schema();
    let is_coarse = |column: &&Column| schema.tags().chain(schema.time_column()).any(|own| own.name == column.name);
    let mut keys = aggregate.group_expr.iter().map(|key| source.resolve(key));
    keys.all(|key| key.is_some_and(|key| key.column_refs().iter().all(is_coarse)))
}

impl Halving<'_> {
    fn call(&mut self, expr: &Expr, gives: &DataType) -> Option<Expr> {
        let call = match expr {
            Expr::Alias(alias) => return self.call(&alias.expr, gives),
            Expr::AggregateFunction(call) => call,
            _ => return None,
        };
        let own = || call.func.clone();
        // Two calls would each draw their own `random()`.
        let is_steady = !expr.is_volatile();
        Some(match (call.func.name(), gives) {
            ("min" | "max" | "bool_and" | "bool_or" | "bit_and" | "bit_or", _) => self.through(call, own(), own()),
            _ if call.params.distinct => return None,
            ("bit_xor", _) | ("sum", DataType::Float64) => self.through(call, own(), own()),
            ("count", _) => self.through(call, own(), sum::function()),
            // A part may overflow where the total does not.
            ("sum", _) if sum::is_exact(gives) => self.through(call, sum::partial(), sum::total(gives.clone())),
            ("avg", DataType::Float64)
                if is_steady && self.type_of(call.params.args.first()?)? == DataType::Float64 =>
            {
                let total = self.through(call, sum::function(), sum::function());
                total / cast(self.through(call, count_udaf(), sum::function()), DataType::Float64)
            }
            ("first_value" | "last_value", _) if is_steady => self.pick(call)?,
            _ => {
                let (partial, total) = states::functions(call, self.whole.input.schema(), self.state)?;
                self.through(call, partial, total)
            }
        })
    }

    fn type_of(&self, expr: &Expr) -> Option<DataType> {
        expr.get_type(self.whole.input.schema()).ok()
    }

    /// `total` of each node's `partial`, which takes the call's arguments.
    fn through(&mut self, call: &AggregateFunction, partial: Arc<AggregateUDF>, total: Arc<AggregateUDF>) -> Expr {
        let part = self.parts.add(AggregateFunction { func: partial, params: call.params.clone() });
        self.totals.add(AggregateFunction::new_udf(total, vec![part], false, None, Vec::new(), None))
    }

    /// Each node gives its pick with that row's keys, and the picks are compared by those.
    fn pick(&mut self, call: &AggregateFunction) -> Option<Expr> {
        let params = &call.params;
        let [value] = params.args.as_slice() else { return None };
        let is_sure = |key: &SortExpr| matches!(key.expr.nullable(self.whole.input.schema()), Ok(false));
        // A NULL key must mean that the node has no row to offer.
        if params.order_by.is_empty() || !params.order_by.iter().all(is_sure) {
            return None;
        }
        let mut order = Vec::new();
        for key in &params.order_by {
            let picked = match params.null_treatment {
                Some(NullTreatment::IgnoreNulls) => when(value.clone().is_not_null(), key.expr.clone()).end().ok()?,
                _ => key.expr.clone(),
            };
            let params = AggregateFunctionParams { args: vec![picked], ..params.clone() };
            order.push(key.with_expr(self.parts.add(AggregateFunction { func: call.func.clone(), params })));
        }
        let (part, offered) = (self.parts.add(call.clone()), Box::new(order[0].expr.clone().is_not_null()));
        let total = AggregateFunction::new_udf(call.func.clone(), vec![part], false, Some(offered), order, None);
        Some(self.totals.add(total))
    }
}

/// A sort above that keeps only its first rows. If its keys are an aggregate's, each node need give only as many groups.
#[derive(Clone)]
pub(super) struct TopGroups {
    /// A column, whether it ascends, and whether NULLs come first.
    keys: Vec<(usize, bool, bool)>,
    rows: usize,
}

impl TopGroups {
    /// What holds of the input of `plan`, if `above` holds of `plan`.
    pub fn below(plan: &LogicalPlan, above: Option<&Self>) -> Option<Self> {
        match plan {
            LogicalPlan::Sort(Sort { expr, input, fetch: Some(rows) }) => {
                let key = |key: &SortExpr| Some((column_index(&key.expr, input.schema())?, key.asc, key.nulls_first));
                Some(Self { keys: expr.iter().map(key).collect::<Option<_>>()?, rows: *rows })
            }
            LogicalPlan::Projection(Projection { expr, input, .. }) => {
                let key =
                    |&(at, asc, nulls): &(usize, _, _)| Some((column_index(&expr[at], input.schema())?, asc, nulls));
                Some(Self { keys: above?.keys.iter().map(key).collect::<Option<_>>()?, rows: above?.rows })
            }
            LogicalPlan::SubqueryAlias(_) => above.cloned(),
            _ => None,
        }
    }

    /// The first groups of `partial`. Ties are broken by its other keys, so that all nodes keep the same groups.
    pub fn of(mut self, partial: &LogicalPlan, groups: usize) -> Option<LogicalPlan> {
        let schema = partial.schema();
        let rest: Vec<_> = (0..groups).filter(|group| self.keys.iter().all(|key| key.0 != *group)).collect();
        self.keys.extend(rest.into_iter().map(|group| (group, true, true)));
        let key = |&(index, asc, nulls_first): &(usize, bool, bool)| {
            let data_type = schema.field(index).data_type();
            // Groups hold 0.0 and -0.0 equal, and a sort does not.
            let is_exact = !(data_type.is_floating() || data_type.is_nested() || data_type.is_null());
            (index < groups && is_exact)
                .then(|| Expr::Column(schema.qualified_field(index).into()).sort(asc, nulls_first))
        };
        let expr = self.keys.iter().map(key).collect::<Option<_>>()?;
        Some(LogicalPlan::Sort(Sort { expr, input: Arc::new(partial.clone()), fetch: Some(self.rows) }))
    }
}
