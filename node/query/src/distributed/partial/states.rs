//! Any aggregate with a small state, as two: one that gives its accumulator's state as a struct, and one that merges
//! such structs.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StructArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{DFSchema, Result, ScalarValue, internal_err};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::format_state_name;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Expr, Signature, Volatility};
use datafusion::physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregateBuilder};

const PREFIX: &str = "state of ";
/// How the names of those aggregates begin. The state of a median or an array is all its values.
const SMALL_STATES: [&str; 10] = ["sum", "avg", "stddev", "var", "corr", "covar", "regr_", "approx_", "irate", "delta"];

/// The partial function and the total one.
pub(super) fn functions(
    call: &AggregateFunction,
    input: &DFSchema,
    state: &SessionState,
) -> Option<(Arc<AggregateUDF>, Arc<AggregateUDF>)> {
    if !call.params.order_by.is_empty() || !SMALL_STATES.iter().any(|name| call.func.name().starts_with(name)) {
        return None;
    }
    let (expr, context) = (Expr::AggregateFunction(call.clone()), PhysicalPlanningContext::default());
    let whole = LoweredAggregateBuilder::new(&expr, input, input.as_arrow(), state.execution_props(), &context).build();
    let total = Total { whole: whole.ok()?.aggregate, signature: Signature::any(1, Volatility::Immutable) };
    Some((Partial::of(call.func.clone()), Arc::new(total.into())))
}

/// The name of the aggregate whose state `function` gives, or else its own.
pub(crate) fn whole_name(function: &AggregateUDF) -> &str {
    function.name().strip_prefix(PREFIX).unwrap_or(function.name())
}

/// The partial function of that name.
pub(crate) fn function_named(name: &str, known: &dyn FunctionRegistry) -> Option<Arc<AggregateUDF>> {
    known.udaf(name.strip_prefix(PREFIX)?).ok().map(Partial::of)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Partial {
    whole: Arc<AggregateUDF>,
    name: String,
}

impl Partial {
    fn of(whole: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
        Arc::new(Self { name: format!("{PREFIX}{}", whole.name()), whole }.into())
    }

    fn state(&self, name: &str, input_fields: &[FieldRef]) -> Result<Vec<FieldRef>> {
        let return_field = self.whole.return_field(input_fields)?;
        self.whole.state_fields(StateFieldsArgs {
            name,
            input_fields,
            return_field,
            ordering_fields: &[],
            is_distinct: false,
        })
    }

    fn struct_fields(&self, input_fields: &[FieldRef]) -> Result<Fields> {
        let numbered =
            |(place, field): (usize, FieldRef)| Field::new(place.to_string(), field.data_type().clone(), true);
        Ok(self.state(&self.name, input_fields)?.into_iter().enumerate().map(numbered).collect())
    }
}

impl AggregateUDFImpl for Partial {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.whole.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.whole.coerce_types(types)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{} has a return field instead", self.name)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        Ok(Arc::new(Field::new_struct(&self.name, self.struct_fields(arguments)?, true)))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.state(args.name, args.input_fields)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let DataType::Struct(fields) = args.return_type().clone() else { return internal_err!("a state is a struct") };
        let return_field = self.whole.return_field(args.expr_fields)?;
        let inner = self.whole.accumulator(AccumulatorArgs { return_field, ..args })?;
        Ok(Box::new(Half { inner, gives: Some(fields) }))
    }
}

#[derive(Debug)]
struct Total {
    /// Knows the arguments, such as a percentile, that are not among the total's own.
    whole: Arc<AggregateFunctionExpr>,
    signature: Signature,
}

impl PartialEq for Total {
    fn eq(&self, other: &Self) -> bool {
        self.whole == other.whole
    }
}

impl Eq for Total {}

impl Hash for Total {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.whole.fun().hash(state);
    }
}

impl AggregateUDFImpl for Total {
    fn name(&self) -> &str {
        self.whole.fun().name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.whole.field().data_type().clone())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let renamed = |field: FieldRef| field.as_ref().clone().with_name(format_state_name(args.name, field.name()));
        Ok(self.whole.state_fields()?.into_iter().map(renamed).map(Arc::new).collect())
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Half { inner: self.whole.create_accumulator()?, gives: None }))
    }
}

/// Takes rows and gives a state with these fields; without them, takes states and gives the value.
#[derive(Debug)]
struct Half {
    inner: Box<dyn Accumulator>,
    gives: Option<Fields>,
}

impl Accumulator for Half {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        match self.gives {
            Some(_) => self.inner.update_batch(values),
            None => self.inner.merge_batch(values[0].as_struct().columns()),
        }
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let Some(fields) = &self.gives else { return self.inner.evaluate() };
        let column = |(value, field): (ScalarValue, &FieldRef)| Ok(cast(&value.to_array()?, field.data_type())?);
        let columns = self.inner.state()?.into_iter().zip(fields).map(column).collect::<Result<_>>()?;
        Ok(ScalarValue::Struct(Arc::new(StructArray::try_new(fields.clone(), columns, None)?)))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.inner.size()
    }
}
