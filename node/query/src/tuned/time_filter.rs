//! Turns comparisons of the time column with constants into ranges in the column's own unit.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Operator};
use datafusion::physical_expr::create_physical_expr;
use tickwell_model::{TimeRange, types};

use super::Source;

/// The range that is equivalent to `condition`.
pub(super) fn range_of(source: &Source, condition: &Expr) -> Option<TimeRange> {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            Some(range_of(source, left)?.intersect(range_of(source, right)?))
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            compare(source, left, *op, right).or_else(|| compare(source, right, op.swap()?, left))
        }
        Expr::Between(between) if !between.negated => {
            let from = compare(source, &between.expr, Operator::GtEq, &between.low)?;
            Some(from.intersect(compare(source, &between.expr, Operator::LtEq, &between.high)?))
        }
        Expr::IsNotNull(value) if source.is_time(value) => Some(TimeRange::ALL),
        _ => None,
    }
}

/// A range outside which `condition` is never true.
pub(super) fn hull_of(source: &Source, condition: &Expr) -> TimeRange {
    let (mut hull, mut alternatives) = (TimeRange::EMPTY, vec![condition]);
    while let Some(alternative) = alternatives.pop() {
        let ranges = match alternative {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                alternatives.extend([left.as_ref(), right.as_ref()]);
                continue;
            }
            Expr::InList(list) if !list.negated => {
                let point = |value| compare(source, &list.expr, Operator::Eq, value).unwrap_or(TimeRange::ALL);
                list.list.iter().map(point).collect()
            }
            other => {
                let conjuncts = datafusion::logical_expr::utils::split_conjunction(other).into_iter();
                vec![conjuncts.filter_map(|part| range_of(source, part)).fold(TimeRange::ALL, TimeRange::intersect)]
            }
        };
        hull = ranges.into_iter().filter(|range| !range.is_empty()).fold(hull, TimeRange::union);
    }
    hull
}

fn compare(source: &Source, time: &Expr, op: Operator, bound: &Expr) -> Option<TimeRange> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq};
    let scale = i128::from(scale_of(source, time).filter(|_| matches!(op, Eq | Gt | GtEq | Lt | LtEq))?);
    let bound = constant(bound)?;
    // A script's table may be ordered by a number instead.
    let (own, given) = (&source.table_schema().time_column()?.data_type, &bound.data_type());
    let is_number = *own == DataType::Int64 && given == own;
    if !is_number && i128::from(types::tick_ns(given)?) * scale != i128::from(types::tick_ns(own)?) {
        return None;
    }
    let Some(ticks) = ticks(&bound).map(i128::from) else { return Some(TimeRange::EMPTY) };
    let (floor, ceiling) = (ticks.div_euclid(scale), (ticks + scale - 1).div_euclid(scale));
    let (min, max) = match op {
        Gt => (floor + 1, i64::MAX.into()),
        GtEq => (ceiling, i64::MAX.into()),
        Lt => (i64::MIN.into(), ceiling - 1),
        LtEq => (i64::MIN.into(), floor),
        _ => (ceiling, floor),
    };
    Some(match (min.try_into(), max.try_into()) {
        (Ok(min), Ok(max)) => TimeRange::new(min, max),
        _ => TimeRange::EMPTY,
    })
}

pub(super) fn scale_of(source: &Source, expr: &Expr) -> Option<i64> {
    let Expr::Cast(Cast { expr: inner, field }) = expr else { return source.is_time(expr).then_some(1) };
    // A cast to any other zone reads the stored time as that zone's wall clock, which moves it.
    if matches!(field.data_type(), DataType::Timestamp(_, Some(zone)) if !["UTC", "+00:00"].contains(&zone.as_ref())) {
        return None;
    }
    let from = types::tick_ns(&source.table_schema().time_column()?.data_type)?;
    let to = types::tick_ns(field.data_type())?;
    (from % to == 0 && scale_of(source, inner).is_some()).then_some(from / to)
}

/// The value of an expression without columns. A bound parameter arrives inside the cast that was planned for it.
pub(super) fn constant(expr: &Expr) -> Option<ScalarValue> {
    if let Expr::Literal(value, _) = expr {
        return Some(value.clone());
    }
    if expr.any_column_refs() {
        return None;
    }
    let context = PhysicalPlanningContext::default();
    let physical = create_physical_expr(expr, &DFSchema::empty(), &ExecutionProps::new(), &context).ok()?;
    let options = RecordBatchOptions::new().with_row_count(Some(1));
    let row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &options).ok()?;
    ScalarValue::try_from_array(&physical.evaluate(&row).ok()?.into_array(1).ok()?, 0).ok()
}

fn ticks(value: &ScalarValue) -> Option<i64> {
    match value {
        ScalarValue::TimestampSecond(ticks, _)
        | ScalarValue::TimestampMillisecond(ticks, _)
        | ScalarValue::TimestampMicrosecond(ticks, _)
        | ScalarValue::TimestampNanosecond(ticks, _)
        | ScalarValue::Int64(ticks) => *ticks,
        ScalarValue::Date32(days) => days.map(i64::from),
        _ => None,
    }
}

pub(super) fn describe(range: TimeRange, data_type: &DataType) -> String {
    if range.is_empty() {
        return "none".to_owned();
    }
    let end = |ticks: i64| {
        if [i64::MIN, i64::MAX].contains(&ticks) {
            return None;
        }
        let Some(tick_ns) = types::tick_ns(data_type) else { return Some(ticks.to_string()) };
        let ns = i128::from(ticks) * i128::from(tick_ns);
        let seconds = ns.div_euclid(1_000_000_000).try_into().ok()?;
        let time = chrono::DateTime::from_timestamp(seconds, ns.rem_euclid(1_000_000_000) as u32)?;
        Some(format!("{:?}", time.naive_utc()))
    };
    format!("{}..{}", end(range.min).unwrap_or_default(), end(range.max).unwrap_or_default())
}
