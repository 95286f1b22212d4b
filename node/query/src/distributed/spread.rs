//! Which operators give the right rows when each data node runs them on its own shards alone.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::common::DFSchema;
use datafusion::logical_expr::{Aggregate, Expr, Join, JoinType, LogicalPlan, SortExpr, Window};
use tickwell_model::Result;

use super::pruning;
use super::routes::Routes;
use crate::NodeRef;
use crate::timeseries::AsofJoin;
use crate::tuned::{StoredTable, column_index};

/// Guesses, for the order of joins: a filter or an aggregate leaves one row in this many.
const FILTER_REDUCTION: u64 = 5;
const GROUP_REDUCTION: u64 = 20;

/// Shards by the id of their table.
pub(super) type Shards = BTreeMap<u64, BTreeSet<u32>>;

/// Where the rows of a fragment of a plan come from. Reading more shards than these changes nothing.
#[derive(Clone)]
pub(super) struct Spread {
    pub shards: Shards,
    /// Present if each row comes of one shard number, in all tables alike, and shows which.
    key: Option<Key>,
    /// It has an operator that needs all its input, so all its shards must be on one node.
    pub is_whole: bool,
    pub rows: u64,
}

#[derive(Clone)]
struct Key {
    table: StoredTable,
    /// For each partition column, the fragment's columns that equal it.
    columns: Vec<Vec<usize>>,
}

impl Key {
    /// The key among the values of `exprs`.
    fn through(&self, exprs: &[Expr], input: &DFSchema) -> Option<Self> {
        let picked: Vec<_> = exprs.iter().map(|expr| column_index(expr, input)).collect();
        let places = |equal: &Vec<usize>| {
            let is_equal = |at: &usize| picked[*at].is_some_and(|index| equal.contains(&index));
            Some((0..exprs.len()).filter(is_equal).collect::<Vec<_>>()).filter(|places| !places.is_empty())
        };
        Some(Self { table: self.table.clone(), columns: self.columns.iter().map(places).collect::<Option<_>>()? })
    }

    fn shifted(mut self, by: usize) -> Self {
        self.columns.iter_mut().flatten().for_each(|column| *column += by);
        self
    }

    /// Whether equal keys have the same shard number in both tables, and those shards the same slot.
    fn is_placed_as(&self, other: &Self) -> bool {
        let layout = |key: &Self| {
            let schema = key.table.table_schema();
            let types: Vec<_> = schema.partition_columns().map(|column| column.data_type.clone()).collect();
            let slots: Vec<_> = (0..schema.shards()).map(|shard| key.table.table().slot_of(shard)).collect();
            (schema.options().partitioning.as_ref().map(|partitioning| partitioning.method), types, slots)
        };
        layout(self) == layout(other)
    }
}

impl Spread {
    /// Shards that were never written are left out.
    pub fn of_scan(table: StoredTable, schema: &DFSchema, routes: &Routes) -> Result<Self> {
        let (id, stored) = (table.table().id(), table.table_schema());
        let cut = &routes.table(id)?.1;
        let shards: BTreeSet<_> = (0..stored.shards()).filter(|shard| cut.row_estimate(*shard) > 0).collect();
        let rows = shards.iter().map(|shard| cut.row_estimate(*shard)).sum();
        let place = |name: &str| schema.fields().find(name).map(|(index, _)| vec![index]);
        let columns: Option<Vec<_>> = stored.partition_columns().map(|column| place(&column.name)).collect();
        let key = columns.filter(|columns| !columns.is_empty()).map(|columns| Key { table, columns });
        Ok(Self { shards: [(id, shards)].into(), key, is_whole: false, rows })
    }

    /// The spread of `plan`, given its inputs'. `None` if their rows must be brought together first.
    pub fn above(plan: &LogicalPlan, inputs: &[&Self], routes: &Routes) -> Result<Option<Self>> {
        let apart = inputs.iter().all(|input| !input.is_whole);
        if let Some(spread) = apart.then(|| Self::by_shard(plan, inputs)).flatten() {
            return Ok(Some(spread));
        }
        let rows = inputs.iter().map(|input| input.rows).max().unwrap_or(0);
        let whole = Self { rows: rows_of(plan, rows), is_whole: true, ..Self::together(inputs) };
        Ok((whole.by_node(routes)?.len() <= 1).then_some(whole))
    }

    /// The same shards, under an operator of which each node gives a part.
    pub fn parts(&self, plan: &LogicalPlan) -> Self {
        Self { key: None, rows: rows_of(plan, self.rows), ..self.clone() }
    }

    /// Each node's share, which names every table.
    pub fn by_node(&self, routes: &Routes) -> Result<BTreeMap<NodeRef, Shards>> {
        let mut nodes = BTreeMap::<NodeRef, Shards>::new();
        for (table, shards) in &self.shards {
            for shard in shards {
                let share = nodes.entry(routes.holder(*table, *shard)?).or_insert_with(|| self.no_shards());
                share.entry(*table).or_default().insert(*shard);
            }
        }
        Ok(nodes)
    }

    /// The first of `keys` that tell a row's node. Later ones never decide between two nodes' rows.
    pub fn deciding<'a>(&self, keys: &'a [SortExpr], schema: &DFSchema) -> &'a [SortExpr] {
        let exprs: Vec<_> = keys.iter().map(|key| key.expr.clone()).collect();
        let tells = |count: &usize| self.key.as_ref().and_then(|key| key.through(&exprs[..*count], schema)).is_some();
        &keys[..(1..keys.len()).find(tells).unwrap_or(keys.len())]
    }

    pub fn no_shards(&self) -> Shards {
        self.shards.keys().map(|table| (*table, BTreeSet::new())).collect()
    }

    fn by_shard(plan: &LogicalPlan, inputs: &[&Self]) -> Option<Self> {
        let spread = match (plan, inputs) {
            (LogicalPlan::SubqueryAlias(_), [input]) => (*input).clone(),
            (LogicalPlan::Unnest(unnest), [input]) if crate::nested::is_flattening(unnest) => (*input).clone(),
            (LogicalPlan::Filter(filter), [input]) => match pruning::shards(filter) {
                Some(wanted) => input.within(&wanted),
                None => (*input).clone(),
            },
            (LogicalPlan::Projection(projection), [input]) => {
                let key = input.key.as_ref().and_then(|key| key.through(&projection.expr, projection.input.schema()));
                Self { key, ..(*input).clone() }
            }
            (LogicalPlan::Aggregate(aggregate), [input]) => input.grouped(aggregate)?,
            (LogicalPlan::Window(window), [input]) => input.has_partitions_of(window).then(|| (*input).clone())?,
            (LogicalPlan::Union(_), _) => Self::together(inputs),
            (LogicalPlan::Join(join), [left, right]) => Self::joined(join, left, right)?,
            (LogicalPlan::Extension(extension), [left, right]) => {
                let join = extension.node.as_any().downcast_ref::<AsofJoin>()?;
                Self::meet(&join.on, (left, join.left.schema()), (right, join.right.schema())).then_some(())?;
                Self::led_by(left, right)
            }
            _ => return None,
        };
        Some(Self { rows: rows_of(plan, spread.rows), ..spread })
    }

    fn grouped(&self, aggregate: &Aggregate) -> Option<Self> {
        has_plain_groups(aggregate).then_some(())?;
        let key = self.key.as_ref()?.through(&aggregate.group_expr, aggregate.input.schema())?;
        Some(Self { key: Some(key), ..self.clone() })
    }

    fn has_partitions_of(&self, window: &Window) -> bool {
        window.window_expr.iter().all(|call| match (call.clone().unalias_nested().data, &self.key) {
            (Expr::WindowFunction(call), Some(key)) => {
                key.through(&call.params.partition_by, window.input.schema()).is_some()
            }
            _ => false,
        })
    }

    fn joined(join: &Join, left: &Self, right: &Self) -> Option<Self> {
        // One NULL on the right of NOT IN decides every row on the left.
        if join.null_aware || !Self::meet(&join.on, (left, join.left.schema()), (right, join.right.schema())) {
            return None;
        }
        let right_key = right.key.clone()?.shifted(join.left.schema().fields().len());
        Some(match join.join_type {
            JoinType::Inner => {
                let mut both = Self::led_by(&left.within(&right.numbers()), right);
                let columns = both.key.iter_mut().flat_map(|key| &mut key.columns);
                columns.zip(right_key.columns).for_each(|(equal, more)| equal.extend(more));
                both
            }
            JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => Self::led_by(left, right),
            JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => Self::led_by(right, left),
            JoinType::Right => Self { key: Some(right_key), ..Self::led_by(right, left) },
            JoinType::Full => Self::together(&[left, right]),
        })
    }

    /// Whether rows that agree on `on` are always on one node.
    fn meet(on: &[(Expr, Expr)], left: (&Self, &DFSchema), right: (&Self, &DFSchema)) -> bool {
        let (left_exprs, right_exprs): (Vec<_>, Vec<_>) = on.iter().cloned().unzip();
        let among = |(side, schema): (&Self, &DFSchema), exprs| side.key.as_ref()?.through(exprs, schema);
        let (Some(left), Some(right)) = (among(left, &left_exprs), among(right, &right_exprs)) else { return false };
        let is_paired = |(left, right): (&Vec<usize>, &Vec<usize>)| left.iter().any(|pair| right.contains(pair));
        left.is_placed_as(&right) && left.columns.iter().zip(&right.columns).all(is_paired)
    }

    /// A join that gives nothing for rows of `other` without a partner, and has the leader's columns first.
    fn led_by(leader: &Self, other: &Self) -> Self {
        let both = Self::together(&[leader, &other.within(&leader.numbers())]);
        Self { key: leader.key.clone(), rows: leader.rows, ..both }
    }

    fn together(inputs: &[&Self]) -> Self {
        let mut shards = Shards::new();
        for (table, more) in inputs.iter().flat_map(|input| &input.shards) {
            shards.entry(*table).or_default().extend(more);
        }
        let rows = inputs.iter().fold(0, |rows: u64, input| rows.saturating_add(input.rows));
        Self { shards, key: None, is_whole: false, rows }
    }

    fn numbers(&self) -> BTreeSet<u32> {
        self.shards.values().flatten().copied().collect()
    }

    fn within(&self, wanted: &BTreeSet<u32>) -> Self {
        let shards = self.shards.iter().map(|(table, shards)| (*table, shards & wanted)).collect();
        let kept = Self { shards, ..self.clone() };
        let (before, after) = (self.numbers().len().max(1), kept.numbers().len());
        Self { rows: self.rows.div_ceil(before as u64).saturating_mul(after as u64), ..kept }
    }
}

/// Whether it has a column for each grouping expression and then for each call, which grouping sets do not.
pub(super) fn has_plain_groups(aggregate: &Aggregate) -> bool {
    aggregate.schema.fields().len() == aggregate.group_expr.len() + aggregate.aggr_expr.len()
        && !aggregate.group_expr.iter().any(|expr| matches!(expr, Expr::GroupingSet(_)))
}

fn rows_of(plan: &LogicalPlan, input_rows: u64) -> u64 {
    match plan {
        LogicalPlan::Filter(_) => input_rows.div_ceil(FILTER_REDUCTION),
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => 1,
        LogicalPlan::Aggregate(_) => input_rows.div_ceil(GROUP_REDUCTION),
        LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => match plan.fetch() {
            Ok(Some(fetch)) => input_rows.min(fetch as u64),
            _ => input_rows,
        },
        _ => input_rows,
    }
}
