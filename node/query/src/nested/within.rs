//! `aggregate(...) WITHIN RECORD`, as a scalar function that runs any aggregate over each row's lists.
//!
//! Its first argument is the `FILTER`, and the others are the aggregate's. Each is a list with a value for every flat
//! row, or else a constant.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, exec_err};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::{
    AggregateUDF, ColumnarValue, EmitTo, GroupsAccumulator, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExpr};
use datafusion::sql::sqlparser::ast::{
    self, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, LambdaFunction,
    LambdaFunctionParameter, LambdaSyntax, OneOrManyWithParens,
};
use tickwell_model::Error;

use super::rows::{self, Path};
use crate::syntax::tree;

const SUFFIX: &str = " within record";
const DISTINCT: &str = "distinct ";
const ROW: &str = "flat row";

/// What computes `call` within each record. `path_of` tells which of the expressions in it are read from the record.
pub(crate) fn aggregate_within(
    call: ast::Function,
    path_of: &dyn Fn(&ast::Expr) -> tickwell_model::Result<Option<Path>>,
) -> tickwell_model::Result<ast::Expr> {
    let refused = || Error::unsupported("an aggregate WITHIN RECORD takes values, DISTINCT and FILTER, and no more");
    let is_plain = call.over.is_none() && call.within_group.is_empty() && call.null_treatment.is_none();
    let list = match call.args {
        FunctionArguments::List(list) if is_plain && list.clauses.is_empty() && !list.args.is_empty() => list,
        _ => return Err(refused()),
    };
    let always = || ast::Expr::value(ast::Value::Boolean(true));
    let mut arguments = vec![call.filter.map_or_else(always, |filter| *filter)];
    for argument in list.args {
        arguments.push(match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => value,
            FunctionArg::Unnamed(FunctionArgExpr::Wildcard) => always(),
            _ => return Err(refused()),
        });
    }
    let mut paths = Vec::new();
    tree::rewrite(&mut arguments, &mut |expr| {
        let Some(path) = path_of(expr)? else { return Ok(tree::Next::Enter) };
        let position = paths.iter().position(|known| *known == path).unwrap_or(paths.len());
        paths.extend((position == paths.len()).then_some(path));
        *expr = rows::value(ast::Expr::Identifier(Ident::new(ROW)), position);
        Ok(tree::Next::Skip)
    })?;
    paths.extend(paths.is_empty().then(|| Path { root: always(), members: Vec::new() }));
    let rows = rows::call(paths);
    let arguments = arguments.into_iter().enumerate().map(|(position, argument)| match argument {
        // The aggregate's first argument tells how many rows each record has.
        constant @ ast::Expr::Value(_) if position != 1 => constant,
        body => for_each_row(rows.clone(), body),
    });
    let distinct = if list.duplicate_treatment == Some(DuplicateTreatment::Distinct) { DISTINCT } else { "" };
    Ok(tree::call(&format!("{distinct}{}{SUFFIX}", tree::function_name(&call.name)), arguments.collect()))
}

fn for_each_row(rows: ast::Expr, body: ast::Expr) -> ast::Expr {
    let params = OneOrManyWithParens::One(LambdaFunctionParameter { name: Ident::new(ROW), data_type: None });
    let lambda = LambdaFunction { params, body: Box::new(body), syntax: LambdaSyntax::Arrow };
    tree::call("array_transform", vec![rows, ast::Expr::Lambda(lambda)])
}

pub(super) fn function_named(name: &str, aggregates: &dyn FunctionRegistry) -> Option<ScalarUDF> {
    let call = name.strip_suffix(SUFFIX)?;
    let aggregate = aggregates.udaf(call.strip_prefix(DISTINCT).unwrap_or(call)).ok()?;
    Some(Within { name: name.to_owned(), aggregate, signature: Signature::variadic_any(Volatility::Immutable) }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Within {
    name: String,
    aggregate: Arc<AggregateUDF>,
    signature: Signature,
}

impl Within {
    /// The aggregate's arguments, in the types that it wants.
    fn inputs(&self, given: &[DataType]) -> Result<Vec<FieldRef>> {
        let field = |(position, given): (usize, &DataType)| {
            let data_type = if let DataType::List(item) = given { item.data_type() } else { given };
            Arc::new(Field::new(position.to_string(), data_type.clone(), true))
        };
        fields_with_udf(&given.iter().skip(1).enumerate().map(field).collect::<Vec<_>>(), self.aggregate.as_ref())
    }

    fn accumulator(&self, inputs: Vec<FieldRef>, values: &[ColumnarValue]) -> Result<Box<dyn GroupsAccumulator>> {
        let mut exprs: Vec<Arc<dyn PhysicalExpr>> = Vec::new();
        for (position, (input, value)) in inputs.iter().zip(values).enumerate() {
            exprs.push(match value {
                ColumnarValue::Scalar(constant) if !constant.data_type().is_nested() => {
                    Arc::new(Literal::new(constant.cast_to(input.data_type())?))
                }
                _ => Arc::new(Column::new(input.name(), position)),
            });
        }
        let aggregate = AggregateExprBuilder::new(Arc::clone(&self.aggregate), exprs)
            .schema(Arc::new(Schema::new(inputs)))
            .alias(&self.name)
            .with_distinct(self.name.starts_with(DISTINCT))
            .build()?;
        // DataFusion's grouped extremes of floats depend on the order of the rows when one is NaN.
        let is_extreme = ["min", "max"].contains(&self.aggregate.name()) && aggregate.field().data_type().is_floating();
        match aggregate.groups_accumulator_supported() && !is_extreme {
            true => aggregate.create_groups_accumulator(),
            false => Ok(Box::new(GroupsAccumulatorAdapter::new(move || aggregate.create_accumulator()))),
        }
    }
}

impl ScalarUDFImpl for Within {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(self.aggregate.return_field(&self.inputs(given)?)?.data_type().clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let records = call.number_rows;
        let first = call.args.get(1).map(|first| first.to_array(records)).transpose()?;
        let Some(lists) = first.as_ref().and_then(|first| first.as_list_opt::<i32>()) else {
            return exec_err!("{} takes lists", self.name);
        };
        let lengths = lists.offsets().lengths().enumerate();
        let record_of: Vec<usize> = lengths.flat_map(|(record, rows)| std::iter::repeat_n(record, rows)).collect();
        let flat = |value: &ColumnarValue, to: &DataType| -> Result<ArrayRef> {
            let values = match value {
                ColumnarValue::Scalar(constant) if !constant.data_type().is_nested() => {
                    constant.to_array_of_size(record_of.len())?
                }
                lists => lists.to_array(records).map(|lists| lists.as_list_opt().map_or(lists.clone(), items))?,
            };
            if values.len() != record_of.len() {
                return exec_err!("{} takes lists of equal lengths", self.name);
            }
            Ok(cast(&values, to)?)
        };
        let inputs = self.inputs(&call.args.iter().map(ColumnarValue::data_type).collect::<Vec<_>>())?;
        let values = call.args[1..].iter().zip(&inputs).map(|(value, input)| flat(value, input.data_type()));
        let (values, filter) = (values.collect::<Result<Vec<_>>>()?, flat(&call.args[0], &DataType::Boolean)?);
        if records == 0 {
            return Ok(ColumnarValue::Array(arrow::array::new_empty_array(call.return_type())));
        }
        let mut accumulator = self.accumulator(inputs, &call.args[1..])?;
        let filter = Some(filter.as_boolean()).filter(|filter| filter.true_count() < filter.len());
        accumulator.update_batch(&values, &record_of, filter, records)?;
        accumulator.evaluate(EmitTo::All).map(ColumnarValue::Array)
    }
}

/// A slice of a list still has the items of the whole.
fn items(lists: &ListArray) -> ArrayRef {
    let (start, end) = (lists.offsets()[0] as usize, lists.offsets()[lists.len()] as usize);
    lists.values().slice(start, end - start)
}
