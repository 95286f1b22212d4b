//! Matches plans to tuned operators.
//!
//! A sort or a limit sends a [`Wish`] down through projections and filters. The operator at the bottom grants what is
//! cheap for it, and says so by declaring its order.

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, FetchType, Filter, Limit, LogicalPlan, Projection, SkipType, Sort, lit};

use super::premise::Verdicts;
use super::read::Read;
use super::{Source, TunedNode, aggregate};
use crate::timeseries;

/// What the nodes above will do with an operator's rows.
#[derive(Clone, Debug, Default)]
pub(super) struct Wish {
    /// The leading keys that they are sorted by, as columns of the node at hand.
    pub(super) order: Vec<(usize, SortOptions)>,
    /// Whether the sort has further keys, which are not such columns.
    pub(super) more_keys: bool,
    /// How many of the first rows are used.
    pub(super) limit: Option<usize>,
    /// Whether a filter comes before the limit, which is then only a hint.
    pub(super) filtered: bool,
}

impl Wish {
    /// The same wish of a projection's input, where `picked` has the input column that each output is.
    fn through(&self, picked: &[Option<usize>]) -> Self {
        let order: Vec<_> = self.order.iter().map_while(|(index, options)| Some((picked[*index]?, *options))).collect();
        Self { more_keys: self.more_keys || order.len() < self.order.len(), order, ..*self }
    }

    /// The whole order, if there is one and it is all columns.
    pub(super) fn whole_order(&self) -> Option<&[(usize, SortOptions)]> {
        (!self.order.is_empty() && !self.more_keys).then_some(&self.order)
    }
}

struct Rewritten {
    plan: LogicalPlan,
    /// Whether its rows come in the wished order.
    is_sorted: bool,
}

impl From<TunedNode> for Rewritten {
    fn from(node: TunedNode) -> Self {
        Self { is_sorted: !node.order.is_empty(), plan: node.into_plan() }
    }
}

pub(super) struct Rules<'a> {
    pub(super) session: &'a dyn Session,
    pub(super) verdicts: &'a Verdicts,
    /// Set where no optimiser follows. Otherwise a granted sort stays, so that the optimiser knows to keep the order,
    /// and is removed there.
    pub(super) drop_sorts: bool,
}

impl Rules<'_> {
    /// The tuned form of the nodes at the top of `plan`, if they have one.
    pub(super) fn apply(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        Ok(self.rewrite(plan, &Wish::default())?.map(|rewritten| rewritten.plan))
    }

    fn rewrite(&self, plan: &LogicalPlan, wish: &Wish) -> Result<Option<Rewritten>> {
        if let Some(plan) = timeseries::tune(plan)?.filter(|tuned| self.premises_hold(tuned)) {
            return Ok(Some(Rewritten { plan, is_sorted: false }));
        }
        if let Some(source) = Source::of(plan) {
            return Ok(Some(Read::node(source, wish).into()));
        }
        match plan {
            LogicalPlan::Aggregate(node) => Ok(aggregate::node(node, wish, self.session)?.map(Rewritten::from)),
            LogicalPlan::Projection(projection) => self.projection(projection, wish),
            LogicalPlan::Filter(filter) => self.filter(filter, wish),
            LogicalPlan::Sort(sort) => self.sort(sort),
            LogicalPlan::Limit(limit) => self.limit(limit),
            LogicalPlan::SubqueryAlias(alias) => Ok(self.rewrite(&alias.input, wish)?.map(|input| {
                let plan = match TunedNode::of(&input.plan) {
                    Some(node) => TunedNode { schema: alias.schema.clone(), ..node.clone() }.into_plan(),
                    None => {
                        let mut alias = alias.clone();
                        alias.input = Arc::new(input.plan);
                        LogicalPlan::SubqueryAlias(alias)
                    }
                };
                Rewritten { plan, is_sorted: input.is_sorted }
            })),
            _ => Ok(None),
        }
    }

    fn premises_hold(&self, tuned: &LogicalPlan) -> bool {
        let premises = TunedNode::of(tuned).map_or(&[][..], |node| node.operator.premises());
        premises.iter().all(|premise| self.verdicts.holds(premise, self.session))
    }

    fn projection(&self, projection: &Projection, wish: &Wish) -> Result<Option<Rewritten>> {
        let picked: Vec<_> = projection.expr.iter().map(|expr| column_index(expr, projection.input.schema())).collect();
        let Some(input) = self.rewrite(&projection.input, &wish.through(&picked))? else { return Ok(None) };
        let plan = match (TunedNode::of(&input.plan), picked.into_iter().collect::<Option<Vec<_>>>()) {
            (Some(node), Some(picked)) => node.pick(&picked, projection.schema.clone()).into_plan(),
            _ => {
                let (exprs, schema) = (projection.expr.clone(), projection.schema.clone());
                LogicalPlan::Projection(Projection::try_new_with_schema(exprs, Arc::new(input.plan), schema)?)
            }
        };
        Ok(Some(Rewritten { plan, is_sorted: input.is_sorted }))
    }

    /// A filter that is not wholly part of a scan: it is above an aggregate, or has a volatile condition or a subquery.
    fn filter(&self, filter: &Filter, wish: &Wish) -> Result<Option<Rewritten>> {
        let wish = Wish { filtered: true, ..wish.clone() };
        let (input, predicate) = match Source::of(&filter.input) {
            Some(mut source) => {
                let refused = source.filter(&filter.predicate);
                (Some(Read::node(source, &wish).into()), conjunction(refused).unwrap_or_else(|| lit(true)))
            }
            None => (self.rewrite(&filter.input, &wish)?, filter.predicate.clone()),
        };
        let Some(Rewritten { plan, is_sorted }) = input else { return Ok(None) };
        Ok(Some(Rewritten { plan: LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(plan))?), is_sorted }))
    }

    fn sort(&self, sort: &Sort) -> Result<Option<Rewritten>> {
        let keys = sort.expr.iter().map_while(|key| {
            Some((column_index(&key.expr, sort.input.schema())?, SortOptions::new(!key.asc, key.nulls_first)))
        });
        let order: Vec<_> = keys.collect();
        let wish = Wish { more_keys: order.len() < sort.expr.len(), order, limit: sort.fetch, filtered: false };
        let Some(input) = self.rewrite(&sort.input, &wish)? else { return Ok(None) };
        let plan = match (input.is_sorted && self.drop_sorts, sort.fetch) {
            (true, None) => input.plan,
            (true, Some(fetch)) => {
                let fetch = Some(Box::new(lit(i64::try_from(fetch).unwrap_or(i64::MAX))));
                LogicalPlan::Limit(Limit { skip: None, fetch, input: Arc::new(input.plan) })
            }
            (false, fetch) => LogicalPlan::Sort(Sort { expr: sort.expr.clone(), input: Arc::new(input.plan), fetch }),
        };
        Ok(Some(Rewritten { plan, is_sorted: false }))
    }

    fn limit(&self, limit: &Limit) -> Result<Option<Rewritten>> {
        let rows = match (limit.get_skip_type()?, limit.get_fetch_type()?) {
            (SkipType::Literal(skip), FetchType::Literal(Some(fetch))) => skip.checked_add(fetch),
            _ => None,
        };
        Ok(self.rewrite(&limit.input, &Wish { limit: rows, ..Wish::default() })?.map(|input| {
            let plan = LogicalPlan::Limit(Limit { input: Arc::new(input.plan), ..limit.clone() });
            Rewritten { plan, is_sorted: false }
        }))
    }
}

pub(crate) fn column_index(expr: &Expr, schema: &DFSchema) -> Option<usize> {
    match expr {
        Expr::Alias(alias) => column_index(&alias.expr, schema),
        Expr::Column(column) => schema.maybe_index_of_column(column),
        _ => None,
    }
}
