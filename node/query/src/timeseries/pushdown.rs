//! Moves filters below the as-of join and gap filling, where that keeps the answer.
//!
//! DataFusion's own rule tells an extension's columns apart by bare name and copies a filter to every input, even one
//! such as `random() < 0.1`. So it is wrapped, and never sees a filter that sits on one of our nodes.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, Result as DfResult};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};

use super::AsofJoin;
use super::gapfill::GapFill;

pub(super) fn install(optimizer: &mut Optimizer) {
    let wrapper = Arc::new(PushFilters(PushDownFilter::new()));
    for rule in optimizer.rules.iter_mut().filter(|rule| rule.name() == wrapper.name()) {
        *rule = Arc::clone(&wrapper) as _;
    }
}

#[derive(Debug)]
struct PushFilters(PushDownFilter);

impl OptimizerRule for PushFilters {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> DfResult<Transformed<LogicalPlan>> {
        let (mut node, mut predicates) = (&plan, Vec::new());
        while let LogicalPlan::Filter(filter) = node {
            predicates.push(&filter.predicate);
            node = &filter.input;
        }
        let Some(passing) = (!predicates.is_empty()).then(|| passing_columns(node)).flatten() else {
            return self.0.rewrite(plan, config);
        };
        let passes = |term: &Expr| {
            term.any_column_refs() && !term.is_volatile() && term.column_refs().iter().all(|c| passing.contains(c))
        };
        let terms = predicates.into_iter().rev().flat_map(split_conjunction).cloned();
        let (below, above): (Vec<_>, Vec<_>) = terms.partition(passes);
        if below.is_empty() {
            return Ok(Transformed::no(plan));
        }
        let mut inputs: Vec<_> = node.inputs().into_iter().cloned().collect();
        inputs[0] = filtered(std::mem::take(&mut inputs[0]), below)?;
        filtered(node.with_new_exprs(node.expressions(), inputs)?, above).map(Transformed::yes)
    }
}

/// For one of our nodes, the columns on which its first input may be filtered instead of its output.
fn passing_columns(plan: &LogicalPlan) -> Option<Vec<Column>> {
    let LogicalPlan::Extension(extension) = plan else { return None };
    let node = extension.node.as_any();
    let of_join = node.downcast_ref::<AsofJoin>().map(|join| join.left.schema().columns());
    of_join.or_else(|| node.downcast_ref::<GapFill>().map(|fill| fill.series.clone()))
}

fn filtered(input: LogicalPlan, terms: Vec<Expr>) -> DfResult<LogicalPlan> {
    match conjunction(terms) {
        Some(predicate) => Ok(LogicalPlan::Filter(Filter::try_new(predicate, input.into())?)),
        None => Ok(input),
    }
}
