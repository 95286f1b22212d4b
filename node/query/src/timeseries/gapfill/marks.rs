//! `locf(value)` and `interpolate(value)`, which say how a column's gaps are filled.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result as DfResult, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(super) enum Method {
    Previous,
    Linear,
}

impl Method {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Previous => "locf",
            Self::Linear => "interpolate",
        }
    }

    /// The method and its argument, if `expr` is a mark.
    pub(super) fn of(expr: &Expr) -> Option<(Self, &Expr)> {
        let Expr::ScalarFunction(call) = expr else { return None };
        Some((call.func.inner().downcast_ref::<Mark>()?.method, call.args.first()?))
    }

    pub(super) fn misplaced<T>(self) -> DfResult<T> {
        let name = self.name();
        plan_err!("{name} belongs around an aggregate in the SELECT list of a query grouped by time_bucket_gapfill")
    }
}

pub(crate) fn functions() -> impl Iterator<Item = Arc<ScalarUDF>> {
    let mark = |method| Mark { method, signature: Signature::user_defined(Volatility::Immutable) };
    [Method::Previous, Method::Linear].into_iter().map(move |method| Arc::new(mark(method).into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Mark {
    method: Method,
    signature: Signature,
}

impl Mark {
    fn argument_types(&self, given: &[DataType]) -> DfResult<Vec<DataType>> {
        match (self.method, given) {
            (Method::Previous, [any]) => Ok(vec![any.clone()]),
            (Method::Linear, [number]) if number.is_numeric() || number.is_null() => Ok(vec![DataType::Float64]),
            (Method::Previous, _) => plan_err!("locf takes one value"),
            (Method::Linear, _) => plan_err!("interpolate takes one number"),
        }
    }
}

impl ScalarUDFImpl for Mark {
    fn name(&self) -> &str {
        self.method.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// Wrong types are left for `return_type` to refuse, since DataFusion would bury an error from here in its own.
    fn coerce_types(&self, given: &[DataType]) -> DfResult<Vec<DataType>> {
        Ok(self.argument_types(given).unwrap_or_else(|_| given.to_vec()))
    }

    fn return_type(&self, given: &[DataType]) -> DfResult<DataType> {
        Ok(self.argument_types(given)?.swap_remove(0))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        self.method.misplaced()
    }
}
