//! Expressions, by datafusion-proto. It changes some and cannot read others back, so each is tried before it is sent.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, TableReference, not_impl_datafusion_err, not_impl_err};
use datafusion::execution::{FunctionRegistry, TaskContext};
use datafusion::logical_expr::{AggregateUDF, Expr, Extension, LogicalPlan, ScalarUDF};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_expr;
use datafusion_proto::logical_plan::to_proto::serialize_expr;
use datafusion_proto::protobuf::LogicalExprNode;
use prost::Message;

use super::{malformed, with_stack};
use crate::distributed::partial::state_function;
use crate::planning::{hidden_function, sum};
use crate::timeseries::{is_stable_sum, stable_sum};

/// Reading stops at 100 nested messages anyway; this bounds the stack that writing takes.
const MAX_DEPTH: usize = 50;
const STABLE: &str = "stable";

/// Whether a worker would read back just this expression, and can evaluate it.
pub(crate) fn can_send(expr: &Expr, functions: &Arc<TaskContext>) -> bool {
    let needs_more = |expr: &Expr| Ok(matches!(expr, Expr::ScalarSubquery(_) | Expr::Placeholder(_)));
    let survives = || encode(expr).and_then(|message| decode(&message, functions)).is_ok_and(|read| read == *expr);
    let can = matches!(expr, Expr::Column(column) if column.relation.is_none())
        || is_within(expr, MAX_DEPTH) && matches!(expr.exists(needs_more), Ok(false)) && with_stack(survives);
    if !can {
        tracing::debug!(expression = expr.variant_name(), "evaluated on the coordinator, as it cannot be sent");
    }
    can
}

/// A chain of one operator, such as a long `OR`, is written flat.
fn is_within(mut expr: &Expr, depth: usize) -> bool {
    let Some(below) = depth.checked_sub(1) else { return false };
    while let Expr::BinaryExpr(outer) = expr
        && matches!(outer.left.as_ref(), Expr::BinaryExpr(inner) if inner.op == outer.op)
    {
        if !is_within(&outer.right, below) {
            return false;
        }
        expr = &outer.left;
    }
    let mut within = true;
    // The closure cannot fail.
    let _ = expr.apply_children(|child| {
        within &= is_within(child, below);
        Ok(TreeNodeRecursion::Continue)
    });
    within
}

pub(super) fn encode(expr: &Expr) -> Result<Vec<u8>> {
    // A column's table is written without quotes, and read as SQL.
    let quoted = expr.clone().transform_up(|expr| match expr {
        Expr::Column(mut column) => {
            column.relation = column.relation.map(|table| TableReference::bare(table.to_quoted_string()));
            Ok(Transformed::yes(Expr::Column(column)))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(serialize_expr(&quoted?.data, &Functions::Writing)?.encode_to_vec())
}

pub(super) fn decode(message: &[u8], functions: &Arc<TaskContext>) -> Result<Expr> {
    let message = LogicalExprNode::decode(message).map_err(malformed)?;
    Ok(parse_expr(&message, functions, &Functions::Reading(functions.clone()))?)
}

/// The functions that planning puts in, which SQL cannot name.
#[derive(Debug)]
enum Functions {
    Writing,
    Reading(Arc<TaskContext>),
}

impl LogicalExtensionCodec for Functions {
    fn try_decode_udf(&self, name: &str, _: &[u8]) -> Result<Arc<ScalarUDF>> {
        let nested =
            || if let Self::Reading(known) = self { crate::nested::function_named(name, known.as_ref()) } else { None };
        hidden_function(name).or_else(nested).ok_or_else(|| not_impl_datafusion_err!("the function {name}"))
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, mark: &mut Vec<u8>) -> Result<()> {
        if is_stable_sum(function) {
            mark.extend(STABLE.bytes());
        }
        Ok(())
    }

    fn try_decode_udaf(&self, name: &str, mark: &[u8]) -> Result<Arc<AggregateUDF>> {
        let found = match self {
            Self::Reading(known) if mark == STABLE.as_bytes() => known.udaf(name).ok().map(stable_sum),
            Self::Reading(_) if name == sum::PARTIAL => Some(sum::partial()),
            Self::Reading(known) => state_function(name, known.as_ref()),
            Self::Writing => None,
        };
        found.ok_or_else(|| not_impl_datafusion_err!("the aggregate {name}"))
    }

    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> Result<Extension> {
        not_impl_err!("a plan in an expression")
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> Result<()> {
        not_impl_err!("a plan in an expression")
    }

    fn try_decode_table_provider(
        &self,
        _: &[u8],
        _: &TableReference,
        _: SchemaRef,
        _: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        not_impl_err!("a table in an expression")
    }

    fn try_encode_table_provider(&self, _: &TableReference, _: Arc<dyn TableProvider>, _: &mut Vec<u8>) -> Result<()> {
        not_impl_err!("a table in an expression")
    }
}
