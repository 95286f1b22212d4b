//! Cuts a plan into the largest fragments that the data nodes can run, and a head that gathers their rows.
//!
//! It climbs from the scans. An operator that needs all rows stays in the head, and sends down what part of its work
//! it can. One that cannot be sent stays too, so nothing here refuses a query.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Aggregate, FetchType, Filter, Limit, LogicalPlan, SkipType, Sort, SortExpr, lit};

use super::gather::{GatherExec, Merge};
use super::partial::{Halves, TopGroups};
use super::routes::Routes;
use super::spread::Spread;
use super::task::Assignment;
use super::wire::{self, Settings};
use super::{order, packing};
use crate::error::to_df;
use crate::tuned::StoredTable;

/// Up to about this many rows are merged into the order that one node would give them.
const MAX_ORDERED_ROWS: u64 = 250_000;

pub(super) struct Split {
    pub head: LogicalPlan,
    /// Whether the head is right, and good enough, without the physical optimiser.
    pub is_direct: bool,
    pub stages: Vec<Arc<GatherExec>>,
}

/// A subtree, and where it runs.
enum Part {
    Remote(LogicalPlan, Spread),
    Head(LogicalPlan),
}

struct Splitter<'a> {
    routes: &'a Routes,
    functions: &'a Arc<TaskContext>,
    state: &'a SessionState,
    settings: Settings,
    stages: Vec<Arc<GatherExec>>,
    /// Final aggregates that have little to do.
    light_aggregates: usize,
}

impl Split {
    pub fn of(
        plan: &LogicalPlan,
        routes: &Routes,
        functions: &Arc<TaskContext>,
        state: &SessionState,
        settings: Settings,
    ) -> Result<Self> {
        let mut splitter = Splitter { routes, functions, state, settings, stages: Vec::new(), light_aggregates: 0 };
        let head = match splitter.place(plan, None)? {
            Part::Remote(plan, spread) => splitter.gather(plan, &spread)?,
            Part::Head(plan) => plan,
        };
        let is_direct = splitter.stages.len() == 1 && is_chain(&head, splitter.light_aggregates);
        if !is_direct {
            splitter.stages.iter().for_each(|stage| stage.give_copies());
        }
        Ok(Self { head, is_direct, stages: splitter.stages })
    }
}

/// Whether `plan` is one stage under operators that need no more than its one partition, and that many aggregates.
fn is_chain(plan: &LogicalPlan, aggregates: usize) -> bool {
    match crate::tuned::foot(plan) {
        Some(LogicalPlan::Aggregate(aggregate)) => aggregates > 0 && is_chain(&aggregate.input, aggregates - 1),
        foot => foot.is_some_and(super::gather::is_gather),
    }
}

impl Splitter<'_> {
    fn place(&mut self, plan: &LogicalPlan, top: Option<TopGroups>) -> Result<Part> {
        wire::with_stack(|| {
            if let Some(table) = StoredTable::scanned_by(plan) {
                let spread = Spread::of_scan(table, plan.schema(), self.routes).map_err(to_df)?;
                return Ok(Part::Remote(plan.clone(), spread));
            }
            let below = TopGroups::below(plan, top.as_ref());
            let inputs = plan.inputs().into_iter().map(|input| self.place(input, below.clone()));
            let inputs = inputs.collect::<Result<Vec<_>>>()?;
            if let Some(spread) = self.spread(plan, &inputs)? {
                return Ok(Part::Remote(plan.clone(), spread));
            }
            let shared = match inputs.as_slice() {
                [Part::Remote(_, spread)] if self.settings.tuned => self.share(plan, spread, top)?,
                _ => None,
            };
            let head = shared.map_or_else(|| self.above(plan, inputs), Ok)?;
            let subqueries = head.map_subqueries(|subquery| {
                subquery.map_children(|plan| {
                    self.place(&plan, None).and_then(|part| self.fetch(part)).map(Transformed::yes)
                })
            });
            Ok(Part::Head(subqueries?.data))
        })
    }

    /// `None` unless the data nodes can run all of `plan`.
    fn spread(&self, plan: &LogicalPlan, inputs: &[Part]) -> Result<Option<Spread>> {
        let spreads = inputs.iter().map(|part| if let Part::Remote(_, spread) = part { Some(spread) } else { None });
        let Some(spreads) = spreads.collect::<Option<Vec<_>>>().filter(|spreads| !spreads.is_empty()) else {
            return Ok(None);
        };
        let spread = match plan {
            _ if self.settings.tuned => Spread::above(plan, &spreads, self.routes).map_err(to_df)?,
            // The plain plan is what the others are tested against, so it reads every shard and shares nothing else.
            LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                Some(spreads[0].parts(plan))
            }
            _ => None,
        };
        Ok(spread.filter(|_| wire::can_send(plan, self.functions)))
    }

    /// `plan` in the head, with its inputs as they were placed.
    fn above(&mut self, plan: &LogicalPlan, inputs: Vec<Part>) -> Result<LogicalPlan> {
        let mut inputs = inputs.into_iter();
        let replaced = plan.clone().map_children(|_| {
            let part = inputs.next().ok_or_else(|| internal_datafusion_err!("a plan has more children than inputs"))?;
            self.fetch(part).map(Transformed::yes)
        });
        Ok(replaced?.data)
    }

    /// A part's rows, for an operator in the head.
    fn fetch(&mut self, part: Part) -> Result<LogicalPlan> {
        match part {
            Part::Head(plan) => Ok(plan),
            // The optimiser keeps only an order that a sort in the head asks for.
            Part::Remote(LogicalPlan::Sort(sort), spread) => self.sorted(&sort, &spread),
            Part::Remote(plan, spread) if order::is_sorted(&plan) => {
                let below = |input| self.fetch(Part::Remote(input, spread.clone())).map(Transformed::yes);
                Ok(plan.map_children(below)?.data)
            }
            Part::Remote(plan, spread) => self.gather(plan, &spread),
        }
    }

    /// `plan` with a part of its work done on the data nodes, which can run its input.
    fn share(&mut self, plan: &LogicalPlan, input: &Spread, top: Option<TopGroups>) -> Result<Option<LogicalPlan>> {
        match plan {
            _ if input.is_whole => Ok(None),
            LogicalPlan::Sort(sort) if wire::can_send(plan, self.functions) => {
                self.sorted(sort, &input.parts(plan)).map(Some)
            }
            LogicalPlan::Limit(limit) => self.limited(limit, input),
            LogicalPlan::Filter(filter) => self.filtered(filter, input),
            LogicalPlan::Aggregate(aggregate) => self.aggregated(aggregate, input, top),
            _ => Ok(None),
        }
    }

    fn sorted(&mut self, sort: &Sort, spread: &Spread) -> Result<LogicalPlan> {
        let fragment = LogicalPlan::Sort(sort.clone());
        // A key such as `random()` is another here than there, so the head sorts again.
        let input = match sort.expr.iter().any(|key| key.expr.is_volatile()) {
            true => self.gather(sort.input.as_ref().clone(), spread)?,
            false => self.stage(&fragment, &fragment, spread, &sort.expr, true)?,
        };
        Ok(LogicalPlan::Sort(Sort { input: Arc::new(input), ..sort.clone() }))
    }

    fn limited(&mut self, limit: &Limit, input: &Spread) -> Result<Option<LogicalPlan>> {
        let (SkipType::Literal(skip), FetchType::Literal(Some(fetch))) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return Ok(None);
        };
        let rows = i64::try_from(skip.saturating_add(fetch)).unwrap_or(i64::MAX);
        let each = LogicalPlan::Limit(Limit { skip: None, fetch: Some(Box::new(lit(rows))), ..limit.clone() });
        let spread = input.parts(&each);
        Ok(Some(LogicalPlan::Limit(Limit { input: Arc::new(self.gather(each, &spread)?), ..limit.clone() })))
    }

    /// Sends down the conditions that can be sent.
    fn filtered(&mut self, filter: &Filter, input: &Spread) -> Result<Option<LogicalPlan>> {
        let conditions = split_conjunction(&filter.predicate).into_iter().cloned();
        let (sent, kept): (Vec<_>, Vec<_>) = conditions.partition(|expr| wire::can_send_expr(expr, self.functions));
        let (Some(sent), Some(kept)) = (conjunction(sent), conjunction(kept)) else { return Ok(None) };
        let below = LogicalPlan::Filter(Filter::try_new(sent, filter.input.clone())?);
        let Some(spread) = self.spread(&below, &[Part::Remote(below.clone(), input.clone())])? else { return Ok(None) };
        Ok(Some(LogicalPlan::Filter(Filter::try_new(kept, Arc::new(self.gather(below, &spread)?))?)))
    }

    fn aggregated(&mut self, whole: &Aggregate, input: &Spread, top: Option<TopGroups>) -> Result<Option<LogicalPlan>> {
        let halves = Halves::of(whole, self.state).filter(|halves| wire::can_send(&halves.partial, self.functions));
        let Some(halves) = halves else { return Ok(None) };
        let spread = input.parts(&halves.partial);
        let parts = match top.and_then(|top| top.of(&halves.partial, whole.group_expr.len())) {
            Some(first) => self.stage(&first, &first, &spread.parts(&first), &[], false)?,
            None => self.gather(halves.partial.clone(), &spread)?,
        };
        self.light_aggregates += usize::from(spread.rows <= MAX_ORDERED_ROWS || halves.has_few_groups);
        halves.total(parts).map(Some)
    }

    /// A stage for rows that the query wants in no order.
    fn gather(&mut self, fragment: LogicalPlan, spread: &Spread) -> Result<LogicalPlan> {
        let is_merged = spread.rows <= MAX_ORDERED_ROWS && spread.by_node(self.routes).map_err(to_df)?.len() > 1;
        match is_merged.then(|| order::with_keys(&fragment)).flatten() {
            Some((keyed, keys)) => self.stage(&fragment, &keyed, spread, spread.deciding(&keys, keyed.schema()), false),
            None => self.stage(&fragment, &fragment, spread, &[], false),
        }
    }

    /// The leaf that stands for `fragment`. The nodes run `sent`, which may have more columns after the fragment's.
    fn stage(
        &mut self,
        fragment: &LogicalPlan,
        sent: &LogicalPlan,
        spread: &Spread,
        keys: &[SortExpr],
        is_sorted: bool,
    ) -> Result<LogicalPlan> {
        let mut shares = spread.by_node(self.routes).map_err(to_df)?;
        // Even no rows have a count, which some node must give.
        if let (true, Some(table)) = (shares.is_empty(), spread.shards.keys().next()) {
            shares.insert(self.routes.holder(*table, 0).map_err(to_df)?, spread.no_shards());
        }
        let steps = wire::encode_plan(sent)?;
        // A merge compares its keys as they arrive.
        let schema = if keys.is_empty() { packing::schema(sent) } else { sent.schema().inner().clone() };
        let assign = |(node, shards)| Assignment::new(node, &shards, &steps, &schema, self.routes, self.settings);
        let tasks = shares.into_iter().map(assign).collect::<Result<_>>()?;
        let merge = Merge::new(keys, is_sorted, sent.schema(), self.state)?;
        let stage =
            GatherExec::new(self.stages.len() + 1, fragment.schema().inner().clone(), tasks, merge, spread.rows);
        self.stages.push(stage.clone());
        Ok(stage.into_plan(fragment.schema().clone()))
    }
}
