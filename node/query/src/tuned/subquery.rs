//! Scalar subqueries that bound a table's time, as in `ts > (SELECT max(ts) FROM t) - INTERVAL '1 hour'`.
//!
//! DataFusion runs such a subquery once, before the rest of the plan. Here that happens earlier still, on the same
//! snapshots, so that the rules see a literal: they can then prune by it, and match the operators above the filter.

use std::borrow::Cow;

use arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Subquery, lit};
use datafusion::physical_plan::execute_stream;
use futures::{TryFutureExt, TryStreamExt};
use tickwell_model::ErrorKind;

use super::Source;
use super::planner::tuned_plan;
use crate::error::{from_df, to_df};

/// `plan` with values in place of those subqueries; `None` if it has none.
pub(super) async fn settle_time_bounds(plan: &LogicalPlan, session: &dyn Session) -> Result<Option<LogicalPlan>> {
    let open = |subquery| async move { execute_stream(tuned_plan(&subquery, session).await?, session.task_ctx()) };
    settle(plan, in_conditions(plan, reads_only_time)?, open).await
}

/// The same for any condition on a stored table, which in a cluster can then be tested where the rows are.
pub(crate) async fn settle_conditions<F>(
    plan: &LogicalPlan,
    open: impl Fn(LogicalPlan) -> F,
) -> Result<Option<LogicalPlan>>
where
    F: Future<Output = Result<SendableRecordBatchStream>>,
{
    settle(plan, in_conditions(plan, |_, input| Source::of(input).is_some())?, open).await
}

async fn settle<F>(
    plan: &LogicalPlan,
    subqueries: Vec<Subquery>,
    open: impl Fn(LogicalPlan) -> F,
) -> Result<Option<LogicalPlan>>
where
    F: Future<Output = Result<SendableRecordBatchStream>>,
{
    let mut known = Vec::new();
    for subquery in subqueries {
        let own = substitute(&subquery.subquery, &known)?;
        let data_type = own.schema().field(0).data_type().clone();
        match open(own).and_then(|batches| only_value(batches, &data_type)).await.map_err(from_df) {
            Ok(value) => known.push((subquery, value)),
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(to_df(error)),
            // It stays in the plan, which reports the failure or, short of memory, is tried again.
            Err(_) => {}
        }
    }
    (!known.is_empty()).then(|| substitute(plan, &known)).transpose()
}

/// The subqueries in the conditions that are `wanted` of their input: each once, and after those that it contains.
fn in_conditions(plan: &LogicalPlan, wanted: fn(&Expr, &LogicalPlan) -> bool) -> Result<Vec<Subquery>> {
    let mut found = Vec::new();
    plan.apply_with_subqueries(|node| {
        let LogicalPlan::Filter(filter) = node else { return Ok(TreeNodeRecursion::Continue) };
        let (predicate, input) = below_shared_values(filter)?;
        for condition in split_conjunction(&predicate) {
            condition.apply(|expr| {
                if let Expr::ScalarSubquery(subquery) = expr
                    && wanted(condition, input)
                    && stands_alone(subquery)?
                {
                    found.retain(|earlier| earlier != subquery);
                    found.push(subquery.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    found.reverse();
    Ok(found)
}

/// The filter's predicate and its input. The optimiser moves a subquery that is used twice, as by `BETWEEN`, into a
/// projection under the filter; this looks through it.
fn below_shared_values(filter: &Filter) -> Result<(Cow<'_, Expr>, &LogicalPlan)> {
    let LogicalPlan::Projection(shared) = filter.input.as_ref() else {
        return Ok((Cow::Borrowed(&filter.predicate), &filter.input));
    };
    let inlined = filter.predicate.clone().transform_up(|expr| {
        let index = expr.try_as_col().and_then(|column| shared.schema.maybe_index_of_column(column));
        Ok(index.map_or_else(|| Transformed::no(expr), |index| Transformed::yes(shared.expr[index].clone())))
    })?;
    Ok((Cow::Owned(inlined.data), &shared.input))
}

fn reads_only_time(condition: &Expr, input: &LogicalPlan) -> bool {
    let Some(source) = Source::of(input) else { return false };
    let is_time = |column: Expr| source.resolve(&column).and_then(|value| source.time_scale(&value)).is_some();
    condition.any_column_refs() && condition.column_refs().into_iter().all(|column| is_time(column.clone().into()))
}

/// Whether it reads nothing but stored tables: no outer row, and not the rows of a recursive query's last round.
fn stands_alone(subquery: &Subquery) -> Result<bool> {
    let outcome = subquery.subquery.apply_with_subqueries(|node| {
        let is_foreign = matches!(node, LogicalPlan::TableScan(_)) && Source::of(node).is_none();
        Ok(if is_foreign || node.contains_outer_reference() {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    })?;
    Ok(subquery.outer_ref_columns.is_empty() && outcome != TreeNodeRecursion::Stop)
}

async fn only_value(mut batches: SendableRecordBatchStream, data_type: &DataType) -> Result<ScalarValue> {
    let mut value = None;
    while let Some(batch) = batches.try_next().await? {
        match batch.num_rows() {
            0 => {}
            1 if value.is_none() => value = Some(ScalarValue::try_from_array(batch.column(0), 0)?),
            _ => return exec_err!("a scalar subquery gave more than one row"),
        }
    }
    value.unwrap_or(ScalarValue::Null).cast_to(data_type)
}

/// Only in filters and under aliases, where an expression gives no column its name.
fn substitute(plan: &LogicalPlan, known: &[(Subquery, ScalarValue)]) -> Result<LogicalPlan> {
    let replace = |expr: Expr| {
        let found = known.iter().find(|(known, _)| matches!(&expr, Expr::ScalarSubquery(own) if own == known));
        Ok(found.map_or_else(|| Transformed::no(expr), |(_, value)| Transformed::yes(lit(value.clone()))))
    };
    let replaced = plan.clone().transform_down_with_subqueries(|node| match node {
        LogicalPlan::Filter(_) => node.map_expressions(|expr| expr.transform_down(replace)),
        LogicalPlan::Projection(_) => node.map_expressions(|expr| match expr {
            Expr::Alias(_) => expr.transform_down(replace),
            unnamed => Ok(Transformed::no(unnamed)),
        }),
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}
