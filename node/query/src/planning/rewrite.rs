//! Rewrites a plan's expressions without changing its column names, and touches only the nodes that need it.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, Result as DfResult};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};

/// Where an expression stands.
pub(super) struct Site {
    /// The columns that it can read.
    pub schema: DFSchemaRef,
    pub in_filter: bool,
}

/// Calls `change` on each expression that is `wanted`, innermost first. It must keep the type of what it returns.
pub(super) fn expressions(
    plan: LogicalPlan,
    wanted: impl Fn(&Expr) -> bool,
    mut change: impl FnMut(Expr, &Site) -> DfResult<Transformed<Expr>>,
) -> DfResult<LogicalPlan> {
    if !anywhere(&plan, &wanted)? {
        return Ok(plan);
    }
    let node = |node: LogicalPlan| {
        if !in_node(&node, &wanted)? {
            return Ok(Transformed::no(node));
        }
        let schema = match node.inputs().as_slice() {
            [input] => DFSchemaRef::clone(input.schema()),
            inputs => DFSchemaRef::new(merge_schema(inputs)),
        };
        let site = Site { schema, in_filter: matches!(node, LogicalPlan::Filter(_)) };
        let names = NamePreserver::new(&node);
        // A sort key has no name to keep.
        let named = !matches!(node, LogicalPlan::Sort(_));
        let mut root = |expr: Expr| {
            if !expr.exists(|expr| Ok(wanted(expr)))? {
                return Ok(Transformed::no(expr));
            }
            let name = named.then(|| names.save(&expr));
            let changed =
                expr.transform_up(|expr| if wanted(&expr) { change(expr, &site) } else { Ok(Transformed::no(expr)) })?;
            Ok(match name.filter(|_| changed.transformed) {
                Some(name) => changed.update_data(|expr| name.restore(expr)),
                None => changed,
            })
        };
        node.map_expressions(|expr| {
            if matches!(expr, Expr::GroupingSet(_)) { expr.map_children(&mut root) } else { root(expr) }
        })
    };
    plan.transform_up_with_subqueries(node).data()
}

pub(super) fn anywhere(plan: &LogicalPlan, wanted: impl Fn(&Expr) -> bool) -> DfResult<bool> {
    any_node(plan, |node| in_node(node, &wanted))
}

pub(super) fn any_node(plan: &LogicalPlan, mut wanted: impl FnMut(&LogicalPlan) -> DfResult<bool>) -> DfResult<bool> {
    Ok(plan.apply_with_subqueries(|node| wanted(node).map(stop_if))? == TreeNodeRecursion::Stop)
}

pub(super) fn in_node(node: &LogicalPlan, wanted: impl Fn(&Expr) -> bool) -> DfResult<bool> {
    Ok(node.apply_expressions(|expr| expr.exists(|expr| Ok(wanted(expr))).map(stop_if))? == TreeNodeRecursion::Stop)
}

pub(super) fn each_expression(plan: &LogicalPlan, mut visit: impl FnMut(&Expr)) -> DfResult<()> {
    let mut visit = |expr: &Expr| {
        visit(expr);
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.apply(&mut visit))).map(drop)
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue }
}
