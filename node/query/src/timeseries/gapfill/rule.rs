//! Replaces the gap-filling marks in a plan with a [`GapFill`] node.
//!
//! It runs after type coercion, so that it reads WHERE's limits exactly as the filter does.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result as DfResult, plan_err};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{grouping_set_to_exprlist, split_conjunction};
use datafusion::logical_expr::{Aggregate, Between, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use tickwell_model::types::tick_ns;

use super::marks::Method;
use super::node::{Fill, GapFill};
use crate::timeseries::time_bucket::{self, GAPFILL};

#[derive(Debug)]
pub(crate) struct PlanGapFill;

impl AnalyzerRule for PlanGapFill {
    fn name(&self) -> &str {
        "plan_gap_fill"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> DfResult<LogicalPlan> {
        if !has_marks(&plan)? {
            return Ok(plan);
        }
        let plan = plan.transform_up_with_subqueries(|node| {
            let node = match node.recompute_schema()? {
                LogicalPlan::Aggregate(aggregate) => fill_aggregate(aggregate)?,
                other => take_fills(other)?,
            };
            node.apply_expressions(|expr| expr.apply(reject_mark))?;
            Ok(Transformed::yes(node))
        });
        // Columns such as `count(*)` have become nullable, and only coercion carries that through a UNION.
        TypeCoercion::new().analyze(plan.data()?, config)
    }
}

fn gapfill_call(expr: &Expr) -> Option<&ScalarFunction> {
    match expr {
        Expr::Alias(alias) => gapfill_call(&alias.expr),
        Expr::ScalarFunction(call) if call.name() == GAPFILL => Some(call),
        _ => None,
    }
}

fn has_marks(plan: &LogicalPlan) -> DfResult<bool> {
    let stop_at = |found| if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
    let is_mark = |expr: &Expr| Ok(gapfill_call(expr).is_some() || Method::of(expr).is_some());
    let end = plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.exists(is_mark).map(stop_at)))?;
    Ok(end == TreeNodeRecursion::Stop)
}

fn reject_mark(expr: &Expr) -> DfResult<TreeNodeRecursion> {
    match Method::of(expr) {
        Some((method, _)) => method.misplaced(),
        None if gapfill_call(expr).is_some() => time_bucket::misplaced_gapfill(),
        None => Ok(TreeNodeRecursion::Continue),
    }
}

fn fill_aggregate(aggregate: Aggregate) -> DfResult<LogicalPlan> {
    // A key that is written twice has one column.
    let mut keys: Vec<_> = grouping_set_to_exprlist(&aggregate.group_expr)?.into_iter().cloned().collect();
    let mut calls = keys.iter().enumerate().filter_map(|(key, expr)| Some((key, gapfill_call(expr)?)));
    let has_sets = aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)));
    let Some((key, call)) = calls.next().filter(|_| !has_sets) else { return Ok(LogicalPlan::Aggregate(aggregate)) };
    if calls.next().is_some() {
        return plan_err!("a query can be grouped by only one {GAPFILL}");
    }
    let mut grid = call.args.clone();
    let time = grid.remove(1);
    if !grid.iter().all(is_constant) {
        return plan_err!("the width and zone of {GAPFILL} must be constants");
    }
    // The optimiser would read such a key's members below the gap filling, and leave them NULL in the added rows.
    if aggregate.schema.fields().iter().take(keys.len()).any(|key| key.data_type().is_nested()) {
        return plan_err!("a query with {GAPFILL} cannot be grouped by a list, struct or map");
    }
    let mut series = aggregate.schema.columns();
    series.truncate(keys.len());
    let bucket = series.remove(key);
    let limits = match aggregate.input.as_ref() {
        LogicalPlan::Filter(filter) => limits(&filter.predicate, &time, filter.input.schema()),
        _ => Vec::new(),
    };
    keys[key] = time_bucket::function().call(call.args.clone()).alias(&bucket.name);
    let plain = LogicalPlan::Aggregate(Aggregate::try_new(aggregate.input, keys, aggregate.aggr_expr)?);
    Ok(GapFill::new(plain, series, bucket, grid, limits)?.into_plan())
}

fn is_constant(expr: &Expr) -> bool {
    let varies = |expr: &Expr| {
        use Expr::{Column, Exists, InSubquery, OuterReferenceColumn, ScalarSubquery, SetComparison};
        Ok(matches!(
            expr,
            Column(_) | OuterReferenceColumn(..) | ScalarSubquery(_) | Exists(_) | InSubquery(_) | SetComparison(_)
        ))
    };
    !expr.is_volatile() && matches!(expr.exists(varies), Ok(false))
}

/// The terms of `predicate` that compare `time` with a constant.
fn limits(predicate: &Expr, time: &Expr, schema: &DFSchema) -> Vec<(Operator, Expr)> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq};
    let tick = |expr: &Expr| tick_ns(&expr.get_type(schema).ok()?);
    let is_time = |expr: &Expr| match expr {
        Expr::Cast(cast) if *cast.expr == *time => tick(expr).is_some_and(|finer| Some(finer) <= tick(time)),
        _ => expr == time,
    };
    let mut limits = Vec::new();
    for term in split_conjunction(predicate) {
        match term {
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Eq | Gt | GtEq | Lt | LtEq), right }) => {
                limits.extend(is_time(left).then_some((*op, right)));
                limits.extend(op.swap().filter(|_| is_time(right)).map(|op| (op, left)));
            }
            Expr::Between(Between { expr, negated: false, low, high }) if is_time(expr) => {
                limits.extend([(GtEq, low), (LtEq, high)]);
            }
            _ => {}
        }
    }
    limits.into_iter().filter(|(_, limit)| is_constant(limit)).map(|(op, limit)| (op, *limit.clone())).collect()
}

/// Has the [`GapFill`] below `node` compute the `locf` and `interpolate` calls in it.
fn take_fills(node: LogicalPlan) -> DfResult<LogicalPlan> {
    if !matches!(node, LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Window(_)) {
        return Ok(node);
    }
    let names = NamePreserver::new(&node);
    let mut fills = Vec::new();
    let node = node.map_expressions(|expr| {
        let name = names.save(&expr);
        let replaced = expr.transform_down(|expr| {
            let Some((method, value)) = Method::of(&expr) else { return Ok(Transformed::no(expr)) };
            value.apply(reject_mark)?;
            let name = format!("__{}({value})", method.name());
            fills.push(Fill { method, value: value.clone(), name: name.clone() });
            Ok(Transformed::yes(Expr::Column(Column::new_unqualified(name))))
        })?;
        Ok(replaced.update_data(|expr| name.restore(expr)))
    })?;
    if fills.is_empty() {
        return Ok(node.data);
    }
    node.data.map_children(|input| add_fills(input, &fills).map(Transformed::yes))?.data.recompute_schema()
}

/// Only HAVING and window functions come between an aggregate and its SELECT list.
fn add_fills(plan: LogicalPlan, fills: &[Fill]) -> DfResult<LogicalPlan> {
    match &plan {
        LogicalPlan::Filter(_) | LogicalPlan::Window(_) => {
            plan.map_children(|input| add_fills(input, fills).map(Transformed::yes))?.data.recompute_schema()
        }
        LogicalPlan::Extension(extension) => {
            let Some(node) = extension.node.as_any().downcast_ref::<GapFill>() else {
                return fills[0].method.misplaced();
            };
            let input = node.input.schema();
            let computable = |fill: &Fill| fill.value.column_refs().iter().all(|column| input.has_column(column));
            if let Some(fill) = fills.iter().find(|fill| !computable(fill)) {
                return fill.method.misplaced();
            }
            Ok(fills.iter().cloned().try_fold(node.clone(), GapFill::with_fill)?.into_plan())
        }
        _ => fills[0].method.misplaced(),
    }
}
