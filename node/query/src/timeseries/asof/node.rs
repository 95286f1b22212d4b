//! The as-of join in a logical plan.
//!
//! Its expressions keep the types that they were written with. Each operator reconciles the two sides in its own way,
//! so the series-by-series form never has to look through a cast.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, DFSchemaRef, Result as DfResult, internal_err};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, Operator, UserDefinedLogicalNodeCore};
use tickwell_model::types::tick_ns;

/// Gives every left row once, followed by the columns of its match, or by NULLs.
///
/// The match is the right row with equal keys whose time is nearest among those where `left_time op right_time`.
/// A NULL key or time matches nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AsofJoin {
    pub(crate) left: Arc<LogicalPlan>,
    pub(crate) right: Arc<LogicalPlan>,
    pub(crate) on: Vec<(Expr, Expr)>,
    pub(crate) left_time: Expr,
    pub(crate) right_time: Expr,
    /// One of `>=`, `>`, `<=` and `<`.
    pub(crate) op: Operator,
    schema: DFSchemaRef,
}

impl AsofJoin {
    pub(crate) fn new(
        left: LogicalPlan,
        right: LogicalPlan,
        on: Vec<(Expr, Expr)>,
        (left_time, op, right_time): (Expr, Operator, Expr),
    ) -> DfResult<Self> {
        let kept = left.schema().iter().map(|(table, field)| (table.cloned(), Arc::clone(field)));
        let matched = right.schema().iter();
        let matched =
            matched.map(|(table, field)| (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(true))));
        let schema = DFSchema::new_with_metadata(kept.chain(matched).collect(), left.schema().metadata().clone())?;
        schema.check_names()?;
        Ok(Self { left: left.into(), right: right.into(), on, left_time, right_time, op, schema: schema.into() })
    }

    pub(crate) fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }
}

/// The type in which two sides are compared. Times meet in the finer unit, so that none is rounded, and as instants,
/// whatever their zones.
pub(super) fn common_type(left: &DataType, right: &DataType) -> Option<DataType> {
    if let DataType::Dictionary(_, values) = left {
        return common_type(values, right);
    }
    if let DataType::Dictionary(_, values) = right {
        return common_type(left, values);
    }
    match (tick_ns(left), tick_ns(right)) {
        (Some(left_ns), Some(right_ns)) => match if left_ns <= right_ns { left } else { right } {
            DataType::Timestamp(unit, _) => Some(DataType::Timestamp(*unit, None)),
            date => Some(date.clone()),
        },
        _ => comparison_coercion(left, right),
    }
}

impl PartialOrd for AsofJoin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let key = |join: &Self| (Arc::clone(&join.left), Arc::clone(&join.right), join.expressions(), join.op);
        key(self).partial_cmp(&key(other))
    }
}

impl UserDefinedLogicalNodeCore for AsofJoin {
    fn name(&self) -> &str {
        "AsofJoin"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.left, &self.right]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        let keys = self.on.iter().flat_map(|(left, right)| [left, right]);
        [&self.left_time, &self.right_time].into_iter().chain(keys).cloned().collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let on: Vec<_> = self.on.iter().map(|(left, right)| format!("{left} = {right}")).collect();
        write!(f, "AsofJoin: match=[{} {} {}], on=[{}]", self.left_time, self.op, self.right_time, on.join(", "))
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> DfResult<Self> {
        let mut exprs = exprs.into_iter().map(Expr::unalias);
        let mut pairs = std::iter::from_fn(|| Some((exprs.next()?, exprs.next()?)));
        let (Some((left_time, right_time)), Ok([left, right])) = (pairs.next(), <[_; 2]>::try_from(inputs)) else {
            return internal_err!("an as-of join has two inputs and two times");
        };
        Self::new(left, right, pairs.collect(), (left_time, self.op, right_time))
    }

    fn necessary_children_exprs(&self, output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        let width = self.left.schema().fields().len();
        let left = output_columns.iter().copied().filter(|column| *column < width);
        let right = output_columns.iter().filter_map(|column| column.checked_sub(width));
        Some(vec![left.collect(), right.collect()])
    }
}
