//! An optimised plan with slots for the constants that differ by run, and the checks that make it safe to reuse.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result as DfResult, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};
use tickwell_model::Result;

use super::comparisons::Slot;
use super::constants::{Constants, differs_by_run, parameter_position};
use super::rewrite::{any_node, anywhere, each_expression, in_node};
use crate::error::from_df;
use crate::timeseries::AsofJoin;
use crate::tuned::StoredTable;

pub(super) struct Template {
    plan: LogicalPlan,
    slots: Vec<Slot>,
}

impl Template {
    /// `None` if there is any doubt that the plan is right for other values of the `parameters`, or at another time.
    pub fn new(
        analyzed: LogicalPlan,
        slots: Vec<Slot>,
        parameters: usize,
        optimize: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<Option<Self>> {
        if !is_reusable(&analyzed).map_err(from_df)? || !reads_every_parameter(&slots, parameters).map_err(from_df)? {
            return Ok(None);
        }
        let plan = optimize(analyzed)?;
        Ok(keeps_slots(&plan, slots.len()).map_err(from_df)?.then_some(Self { plan, slots }))
    }

    pub fn plan(&self) -> &LogicalPlan {
        &self.plan
    }

    /// `None` if one of this run's values does not fit its slot.
    pub fn bind(&self, constants: Constants) -> Option<LogicalPlan> {
        if self.slots.is_empty() {
            return Some(self.plan.clone());
        }
        let values: Vec<ScalarValue> = self.slots.iter().map(|slot| slot.value(&constants)).collect::<Option<_>>()?;
        let fill = |expr: Expr| match Slot::position(&expr).and_then(|position| values.get(position)) {
            Some(value) => Ok(Transformed::yes(Expr::Literal(value.clone(), None))),
            None => Ok(Transformed::no(expr)),
        };
        let node = |node: LogicalPlan| match in_node(&node, is_slot)? {
            true => node.map_expressions(|expr| expr.transform_up(fill)),
            false => Ok(Transformed::no(node)),
        };
        self.plan.clone().transform_up_with_subqueries(node).data().ok()
    }
}

fn is_slot(expr: &Expr) -> bool {
    Slot::position(expr).is_some()
}

fn is_reusable(plan: &LogicalPlan) -> DfResult<bool> {
    let mut scans = 0;
    let holds_data = any_node(plan, |node| {
        Ok(match node {
            // System tables and table functions are filled in as they are planned.
            LogicalPlan::TableScan(scan) => {
                scans += 1;
                !source_as_provider(&scan.source)?.is::<StoredTable>()
            }
            // Gap filling copies the limits in WHERE.
            LogicalPlan::Extension(extension) => !extension.node.as_any().is::<AsofJoin>(),
            _ => false,
        })
    })?;
    if holds_data || anywhere(plan, |expr| differs_by_run(expr) && !is_slot(expr))? {
        return Ok(false);
    }
    // The simplifier intersects two IN lists as if slots that differ had values that differ. Over one table that shows
    // as a lost slot; with more, a copy of the list could hide the loss.
    let mut lists = 0;
    each_expression(plan, |expr| lists += usize::from(matches!(expr, Expr::InList(_))))?;
    Ok(lists < 2 || scans < 2)
}

/// A literal that no slot reads was taken from somewhere that it does not belong, such as an unusual kind of string.
fn reads_every_parameter(slots: &[Slot], parameters: usize) -> DfResult<bool> {
    let mut read = vec![false; parameters];
    for slot in slots {
        slot.source.exists(|expr| {
            if let Expr::Placeholder(parameter) = expr
                && let Some(seen) = parameter_position(&parameter.id).and_then(|position| read.get_mut(position))
            {
                *seen = true;
            }
            Ok(false)
        })?;
    }
    Ok(!read.contains(&false))
}

/// Whether every slot survived, and only where filling it renames no column.
fn keeps_slots(plan: &LogicalPlan, slots: usize) -> DfResult<bool> {
    let mut kept = vec![false; slots];
    each_expression(plan, |expr| {
        if let Some(seen) = Slot::position(expr).and_then(|position| kept.get_mut(position)) {
            *seen = true;
        }
    })?;
    let unnamed = |node: &LogicalPlan| match node {
        LogicalPlan::Projection(projection) => projection.expr.iter().all(|expr| {
            matches!(expr, Expr::Alias(_) | Expr::Column(_))
                || matches!(expr.exists(|expr| Ok(is_slot(expr))), Ok(false))
        }),
        other => matches!(other, LogicalPlan::Filter(_) | LogicalPlan::Join(_) | LogicalPlan::TableScan(_)),
    };
    Ok(!kept.contains(&false) && !any_node(plan, |node| Ok(in_node(node, is_slot)? && !unnamed(node)))?)
}
