//! Any other window function by series: DataFusion evaluates it on one whole series at a time.
//!
//! That needs no sort across series, but cannot spill, so it is chosen only while every series is short.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{lexsort_to_indices, take, take_record_batch};
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::physical_expr::window::WindowExpr;

use crate::tuned::Source;

const MAX_SERIES_ROWS: usize = 500_000;

/// `call` over the table's own columns and without its partition keys, if it is safe to evaluate so.
pub(super) fn resolve(call: &WindowFunction, source: &Source) -> Option<Expr> {
    let mut call = call.clone();
    let params = &mut call.params;
    params.partition_by.clear();
    let keys = params.order_by.iter_mut().map(|key| &mut key.expr);
    for expr in params.args.iter_mut().chain(keys).chain(params.filter.as_deref_mut()) {
        *expr = source.resolve(expr)?;
    }
    series_are_short(source).then(|| call.into())
}

/// Only the choice of plan rests on this, so it need not be the snapshot that the query reads.
fn series_are_short(source: &Source) -> bool {
    let Ok(snapshot) = source.table.any_snapshot() else { return false };
    snapshot.row_estimate() <= MAX_SERIES_ROWS as u64
        || tokio::task::block_in_place(|| snapshot.series(source.time))
            .is_ok_and(|set| (0..set.len()).all(|series| set.row_estimate(series) <= MAX_SERIES_ROWS))
}

/// The function's values in the order of `series`, which need not be the window's.
pub(super) fn evaluate(call: &Arc<dyn WindowExpr>, series: &RecordBatch) -> DfResult<ArrayRef> {
    let keys = call.order_by_columns(series)?;
    if keys.is_empty() {
        return call.evaluate(series);
    }
    let order = lexsort_to_indices(&keys, None)?;
    if order.values().is_sorted() {
        return call.evaluate(series);
    }
    let values = call.evaluate(&take_record_batch(series, &order)?)?;
    let mut places = vec![0; order.len()];
    for (place, row) in (0..).zip(order.values()) {
        places[*row as usize] = place;
    }
    Ok(take(&values, &UInt32Array::from(places), None)?)
}
