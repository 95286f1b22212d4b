//! The order in which one node gives rows that no `ORDER BY` sorts: by series, or by group.
//!
//! Each data node gives its own rows in that order, so merging them by the same keys restores it. Where a node's plan
//! keeps no order, the merge is just one more way to interleave the rows.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Limit, LogicalPlan, Projection, SortExpr, SubqueryAlias, TableScan, TableScanBuilder,
    Window,
};

use crate::timeseries::AsofJoin;
use crate::tuned::{Reads, Source, StoredTable, column_index};

/// Whether the rows of `plan` are those of a sort, in its order.
pub(super) fn is_sorted(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Sort(_) => true,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Limit(_) | LogicalPlan::SubqueryAlias(_) => {
            plan.inputs().into_iter().all(is_sorted)
        }
        _ => false,
    }
}

/// `plan` with the keys of its order, which follow its own columns where it lacks them.
pub(super) fn with_keys(plan: &LogicalPlan) -> Option<(LogicalPlan, Vec<SortExpr>)> {
    let (mut keyed, mut keys) = keyed(plan).filter(|(_, keys)| !keys.is_empty())?;
    let own = plan.schema().columns();
    if !keyed.schema().columns().starts_with(&own) {
        (keyed, keys) = projected(own.into_iter().map(Expr::Column).collect(), keyed, &keys)?;
    }
    Some((keyed, keys.into_iter().map(|key| Expr::Column(key).sort(true, true)).collect()))
}

fn keyed(plan: &LogicalPlan) -> Option<(LogicalPlan, Vec<Column>)> {
    match plan {
        LogicalPlan::TableScan(scan) => return scanned(scan, &StoredTable::scanned_by(plan)?),
        LogicalPlan::Aggregate(aggregate) => return Some((plan.clone(), group_keys(aggregate))),
        _ => {}
    }
    let (input, keys) = super::wire::with_stack(|| keyed(plan.inputs().first()?))?;
    let plan = match plan {
        LogicalPlan::Projection(projection) => return projected(projection.expr.clone(), input, &keys),
        LogicalPlan::SubqueryAlias(alias) => {
            let places =
                keys.iter().map(|key| input.schema().maybe_index_of_column(key)).collect::<Option<Vec<_>>>()?;
            let alias = SubqueryAlias::try_new(Arc::new(input), alias.alias.clone()).ok()?;
            let keys = places.into_iter().map(|place| column(&alias.schema, place)).collect();
            return Some((LogicalPlan::SubqueryAlias(alias), keys));
        }
        LogicalPlan::Filter(filter) => {
            LogicalPlan::Filter(Filter::try_new(filter.predicate.clone(), input.into()).ok()?)
        }
        LogicalPlan::Limit(limit) => LogicalPlan::Limit(Limit { input: Arc::new(input), ..limit.clone() }),
        LogicalPlan::Unnest(unnest) if crate::nested::is_flattening(unnest) => {
            crate::nested::flattening(input.into()).ok()?
        }
        LogicalPlan::Window(window) => {
            LogicalPlan::Window(Window::try_new(window.window_expr.clone(), input.into()).ok()?)
        }
        LogicalPlan::Extension(extension) => {
            let right = extension.node.as_any().downcast_ref::<AsofJoin>()?.right.as_ref().clone();
            plan.with_new_exprs(plan.expressions(), vec![input, right]).ok()?
        }
        _ => return None,
    };
    Some((plan, keys))
}

/// The tags, and then the time, as far as they are needed to tell a row's shard.
fn scanned(scan: &TableScan, table: &StoredTable) -> Option<(LogicalPlan, Vec<Column>)> {
    let schema = table.table_schema();
    let mut order: Vec<_> = schema.tags().chain(schema.time_column()).map(|column| &column.name).collect();
    let place = |name| order.iter().position(|other| *other == name).unwrap_or(order.len());
    if let Some(last) = schema.partition_columns().map(|column| place(&column.name)).max() {
        order.truncate(last + 1);
    }
    let fields = scan.source.schema();
    let mut projection = scan.projection.clone().unwrap_or_else(|| (0..fields.fields().len()).collect());
    for name in &order {
        let index = fields.index_of(name).ok()?;
        if !projection.contains(&index) {
            projection.push(index);
        }
    }
    let keys = order.into_iter().map(|name| Column::new(Some(scan.table_name.clone()), name)).collect();
    let wider = TableScanBuilder::new(scan.table_name.clone(), scan.source.clone()).with_projection(Some(projection));
    Some((LogicalPlan::TableScan(wider.build().ok()?), keys))
}

/// Keys over tags come before a time bucket.
fn group_keys(aggregate: &Aggregate) -> Vec<Column> {
    let source = Source::of(&aggregate.input);
    let reads = |place: &usize| {
        source.as_ref().and_then(|source| Some(source.reads(&source.resolve(&aggregate.group_expr[*place])?)))
    };
    let can_sort = |place: &usize| {
        let data_type = aggregate.schema.field(*place).data_type();
        !data_type.is_nested() && !data_type.is_null()
    };
    let mut places: Vec<_> = (0..aggregate.group_expr.len()).filter(can_sort).collect();
    places.sort_by_cached_key(|place| reads(place) == Some(Reads::Rows));
    places.into_iter().map(|place| column(&aggregate.schema, place)).collect()
}

fn projected(mut exprs: Vec<Expr>, input: LogicalPlan, keys: &[Column]) -> Option<(LogicalPlan, Vec<Column>)> {
    let mut places = Vec::new();
    for key in keys {
        let index = input.schema().maybe_index_of_column(key)?;
        let place = exprs.iter().position(|expr| column_index(expr, input.schema()) == Some(index));
        places.push(place.unwrap_or(exprs.len()));
        if place.is_none() {
            exprs.push(Expr::Column(key.clone()).alias(format!("__order_{}", places.len())));
        }
    }
    let projection = Projection::try_new(exprs, Arc::new(input)).ok()?;
    let keys = places.into_iter().map(|place| column(&projection.schema, place)).collect();
    Some((LogicalPlan::Projection(projection), keys))
}

fn column(schema: &DFSchema, index: usize) -> Column {
    schema.qualified_field(index).into()
}
