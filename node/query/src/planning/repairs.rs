//! Rewrites the expressions to which DataFusion would give a wrong value.

use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, Decimal128Array};
use arrow::datatypes::{DataType, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result as DfResult};
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{
    Between, BinaryExpr, Cast, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs,
    ScalarUDF, ScalarUDFImpl, Signature, TryCast, Volatility, cast, create_udf, when,
};

use super::constants::is_constant;
use super::rewrite;

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
/// More items than this would make too long a chain of equalities.
const MAX_SPLIT_ITEMS: usize = 64;

static LENGTH: LazyLock<ScalarUDF> = LazyLock::new(|| {
    create_udf("nanoseconds", vec![INTERVAL], DataType::Decimal128(38, 0), Volatility::Immutable, Arc::new(length))
});
static NARROWED: LazyLock<ScalarUDF> = LazyLock::new(|| Narrowed(Signature::any(1, Volatility::Immutable)).into());

pub(super) fn function_named(name: &str) -> Option<Arc<ScalarUDF>> {
    [&*LENGTH, &*NARROWED].into_iter().find(|function| function.name() == name).cloned().map(Arc::new)
}

/// `plan` has been through type coercion.
pub(super) fn repair(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    let wanted = |expr: &Expr| match expr {
        Expr::BinaryExpr(binary) => is_comparison(binary.op) || binary.op.is_logic_operator(),
        Expr::AggregateFunction(call) => call.func.name() == "approx_distinct",
        other => matches!(other, Expr::Between(_) | Expr::InList(_) | Expr::Cast(_) | Expr::TryCast(_)),
    };
    rewrite::expressions(plan, wanted, |expr, site| {
        intervals_by_length(expr, &site.schema)
            .transform_data(|expr| Ok(kept_cast(expr, &site.schema)))?
            .transform_data(|expr| Ok(constant_list(expr)))?
            .transform_data(|expr| Ok(countable(expr, &site.schema)))?
            .transform_data(lists_of_null)
    })
}

fn is_comparison(op: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

/// Arrow compares intervals by months, then days, then the rest, so no difference of two times would reach `'1 day'`.
fn intervals_by_length(mut expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let operands: Vec<&mut Expr> = match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(*op) => vec![left, right],
        Expr::Between(Between { expr, low, high, .. }) => vec![expr, low, high],
        Expr::InList(InList { expr, list, .. }) => std::iter::once(&mut **expr).chain(list).collect(),
        _ => return Transformed::no(expr),
    };
    if !operands.iter().all(|operand| operand.get_type(schema).is_ok_and(|of| of == INTERVAL)) {
        return Transformed::no(expr);
    }
    for operand in operands {
        *operand = LENGTH.call(vec![std::mem::take(operand)]);
    }
    Transformed::yes(expr)
}

/// A month counts as 30 days, as in PostgreSQL.
fn length(arguments: &[ColumnarValue]) -> DfResult<ColumnarValue> {
    const DAY_NS: i128 = 86_400_000_000_000;
    let lengths: Decimal128Array = ColumnarValue::values_to_arrays(arguments)?[0]
        .as_primitive::<IntervalMonthDayNanoType>()
        .unary(|span| (i128::from(span.months) * 30 + i128::from(span.days)) * DAY_NS + i128::from(span.nanoseconds));
    Ok(ColumnarValue::Array(Arc::new(lengths.with_precision_and_scale(38, 0)?)))
}

/// The optimiser turns `CAST(x AS t) = 1` into `x = 1` even where the cast changes values, so such a cast is hidden.
fn kept_cast(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let (Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field })) = &expr else {
        return Transformed::no(expr);
    };
    let scale = |of: &DataType| match of {
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => Some(*scale),
        other => other.is_integer().then_some(0),
    };
    let to = field.data_type().clone();
    let scales = value.get_type(schema).ok().and_then(|from| scale(&from)).zip(scale(&to));
    if !scales.is_some_and(|(from, to)| to < from || matches!(expr, Expr::TryCast(_))) || is_constant(value) {
        return Transformed::no(expr);
    }
    Transformed::yes(NARROWED.call(vec![expr]))
}

/// `approx_distinct` takes no floats, but their texts differ as they do.
fn countable(mut expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    if let Expr::AggregateFunction(call) = &mut expr
        && let [value] = call.params.args.as_mut_slice()
        && value.get_type(schema).is_ok_and(|of| of.is_floating())
    {
        *value = cast(std::mem::take(value), DataType::Utf8);
        return Transformed::yes(expr);
    }
    Transformed::no(expr)
}

/// Gives its argument.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Narrowed(Signature);

impl ScalarUDFImpl for Narrowed {
    fn name(&self) -> &str {
        "narrowed"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> DfResult<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        Ok(call.args[0].clone())
    }
}

/// The optimiser intersects two `IN` lists as if items that are spelled differently had different values. So columns and
/// NULLs leave the list, and are compared one by one.
fn constant_list(expr: Expr) -> Transformed<Expr> {
    fn is_null(item: &Expr) -> bool {
        match item {
            Expr::Cast(cast) => is_null(&cast.expr),
            other => other.as_literal().is_some_and(|value| value.is_null()),
        }
    }
    // The subject is copied for each test, which must not nest.
    let is_compound = |subject: &Expr| !matches!(subject.exists(|part| Ok(matches!(part, Expr::Case(_)))), Ok(false));
    let Expr::InList(InList { expr: subject, list, negated }) = &expr else { return Transformed::no(expr) };
    let (odd, plain): (Vec<_>, Vec<_>) = list.iter().partition(|item| item.any_column_refs() || is_null(item));
    if odd.is_empty() || odd.len() > MAX_SPLIT_ITEMS || subject.is_volatile() || is_compound(subject) {
        return Transformed::no(expr);
    }
    let listed = (!plain.is_empty()).then(|| subject.clone().in_list(plain.into_iter().cloned().collect(), false));
    let tests = listed.into_iter().chain(odd.into_iter().map(|item| Expr::eq(*subject.clone(), item.clone())));
    // `CASE` keeps the optimiser from gathering the tests into a list again.
    let tests = tests.map(|test| when(subject.clone().is_not_null(), test.clone()).end().unwrap_or(test));
    let found = tests.reduce(Expr::or).unwrap_or_default();
    Transformed::yes(if *negated { !found } else { found })
}

/// Where two lists leave nothing in common the optimiser writes TRUE or FALSE, even for a subject that is NULL.
fn lists_of_null(expr: Expr) -> DfResult<Transformed<Expr>> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &expr else { return Ok(Transformed::no(expr)) };
    match (left.as_ref(), op, right.as_ref()) {
        (Expr::InList(one), Operator::And | Operator::Or, Expr::InList(other))
            if one.expr == other.expr && (*op == Operator::And || one.negated) && !one.expr.is_volatile() =>
        {
            when(one.expr.clone().is_not_null(), expr.clone()).end().map(Transformed::yes)
        }
        _ => Ok(Transformed::no(expr)),
    }
}
