//! Integer `+`, `-` and `*` that fail on overflow. DataFusion's wrap around, and it has no setting to stop that.
//!
//! A chain such as `a * b + c` becomes one call, `checked[*+](a, b, c)`, because planning nested calls takes time that
//! is cubic in their depth.

use std::sync::Arc;

use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result as DfResult, internal_err};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ReturnFieldArgs, ScalarFunctionArgs,
    ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr_common::datum;

use super::rewrite;

/// `plan` has been through type coercion, so both operands have one type.
pub(super) fn check_plan(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    let is_arithmetic = |expr: &Expr| matches!(expr, Expr::BinaryExpr(binary) if can_overflow(binary.op));
    rewrite::expressions(plan, is_arithmetic, |expr, site| Ok(checked(expr, &site.schema)))
}

pub(super) fn check_expression(expr: Expr, schema: &DFSchema) -> DfResult<Expr> {
    expr.transform_up(|expr| Ok(checked(expr, schema))).data()
}

fn can_overflow(op: Operator) -> bool {
    matches!(op, Operator::Plus | Operator::Minus | Operator::Multiply)
}

fn checked(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = expr else { return Transformed::no(expr) };
    let is_type_of_left = |of: DataType| of.is_integer() && left.get_type(schema).ok() == Some(of);
    if !(can_overflow(op) && right.get_type(schema).is_ok_and(is_type_of_left)) {
        return Transformed::no(Expr::BinaryExpr(BinaryExpr { left, op, right }));
    }
    let earlier = match left.as_ref() {
        Expr::ScalarFunction(call) => call.func.inner().downcast_ref::<Checked>().map(|chain| (chain, &call.args)),
        _ => None,
    };
    let (mut steps, mut operands) = match earlier {
        Some((chain, operands)) => (chain.steps.clone(), operands.clone()),
        None => (Vec::new(), vec![*left]),
    };
    steps.push(op);
    operands.push(*right);
    Transformed::yes(function(steps).call(operands))
}

fn function(steps: Vec<Operator>) -> ScalarUDF {
    let name = format!("checked[{}]", steps.iter().map(Operator::to_string).collect::<String>());
    Checked { steps, name, signature: Signature::variadic_any(Volatility::Immutable) }.into()
}

pub(super) fn function_named(name: &str) -> Option<Arc<ScalarUDF>> {
    let step = |sign| match sign {
        '+' => Some(Operator::Plus),
        '-' => Some(Operator::Minus),
        '*' => Some(Operator::Multiply),
        _ => None,
    };
    let steps = name.strip_prefix("checked[")?.strip_suffix(']')?.chars().map(step).collect::<Option<_>>()?;
    Some(Arc::new(function(steps)))
}

/// Applies each step to the result so far and the next operand.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    steps: Vec<Operator>,
    name: String,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, operands: &[DataType]) -> DfResult<DataType> {
        Ok(operands.first().cloned().unwrap_or(DataType::Null))
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> DfResult<FieldRef> {
        let data_type = call.arg_fields.first().map_or(DataType::Null, |first| first.data_type().clone());
        Ok(Arc::new(Field::new(&self.name, data_type, call.arg_fields.iter().any(|operand| operand.is_nullable()))))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let mut operands = call.args.into_iter();
        let Some(first) = operands.next() else { return internal_err!("{} has no operand", self.name) };
        operands.zip(&self.steps).try_fold(first, |result, (operand, step)| match step {
            Operator::Plus => datum::apply(&result, &operand, numeric::add),
            Operator::Minus => datum::apply(&result, &operand, numeric::sub),
            _ => datum::apply(&result, &operand, numeric::mul),
        })
    }
}
