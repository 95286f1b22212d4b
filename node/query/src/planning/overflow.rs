//! Integer `+`, `-` and `*` that fail on overflow. DataFusion's wrap around, and it has no setting to stop that.

use std::sync::{Arc, LazyLock};

use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result as DfResult, internal_err};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ReturnFieldArgs, ScalarFunctionArgs,
    ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr_common::datum;

use super::rewrite;

static CHECKED: LazyLock<[(Operator, Arc<ScalarUDF>); 3]> = LazyLock::new(|| {
    [(Operator::Plus, "checked_add"), (Operator::Minus, "checked_subtract"), (Operator::Multiply, "checked_multiply")]
        .map(|(op, name)| {
            (op, Arc::new(Checked { op, name, signature: Signature::any(2, Volatility::Immutable) }.into()))
        })
});

/// `plan` has been through type coercion, so both operands have one type.
pub(super) fn check_plan(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    let is_arithmetic = |expr: &Expr| matches!(expr, Expr::BinaryExpr(binary) if function(binary.op).is_some());
    rewrite::expressions(plan, is_arithmetic, |expr, site| Ok(checked(expr, &site.schema)))
}

pub(super) fn check_expression(expr: Expr, schema: &DFSchema) -> DfResult<Expr> {
    expr.transform_up(|expr| Ok(checked(expr, schema))).data()
}

fn function(op: Operator) -> Option<&'static Arc<ScalarUDF>> {
    CHECKED.iter().find(|(checked, _)| *checked == op).map(|(_, function)| function)
}

fn checked(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = expr else { return Transformed::no(expr) };
    let same_integers =
        || right.get_type(schema).is_ok_and(|of| of.is_integer() && left.get_type(schema).ok() == Some(of));
    match function(op).filter(|_| same_integers()) {
        Some(function) => {
            Transformed::yes(Expr::ScalarFunction(ScalarFunction::new_udf(Arc::clone(function), vec![*left, *right])))
        }
        None => Transformed::no(Expr::BinaryExpr(BinaryExpr { left, op, right })),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    op: Operator,
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, operands: &[DataType]) -> DfResult<DataType> {
        Ok(operands.first().cloned().unwrap_or(DataType::Null))
    }

    fn return_field_from_args(&self, operands: ReturnFieldArgs) -> DfResult<FieldRef> {
        let [left, right] = operands.arg_fields else { return internal_err!("{} takes two operands", self.name) };
        Ok(Arc::new(Field::new(self.name, left.data_type().clone(), left.is_nullable() || right.is_nullable())))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let [left, right] = call.args.as_slice() else { return internal_err!("{} takes two operands", self.name) };
        match self.op {
            Operator::Plus => datum::apply(left, right, numeric::add),
            Operator::Minus => datum::apply(left, right, numeric::sub),
            _ => datum::apply(left, right, numeric::mul),
        }
    }
}
