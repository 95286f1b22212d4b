//! Expressions that have one value for a whole run: literals, parameters, `now()`, and what is made of them.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, Result as DfResult, ScalarValue, plan_datafusion_err};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};

use super::{overflow, rewrite};

#[derive(Clone, Copy)]
pub(super) struct Constants<'a> {
    pub options: &'a Arc<ConfigOptions>,
    pub now: DateTime<Utc>,
    pub parameters: &'a [ScalarValue],
}

impl Constants<'_> {
    /// The value of a constant whose types are coerced already.
    pub fn value(&self, expr: &Expr) -> DfResult<ScalarValue> {
        match expr {
            Expr::Literal(value, _) => Ok(value.clone()),
            Expr::Placeholder(parameter) => self.parameter(&parameter.id),
            Expr::Cast(cast) => self.value(&cast.expr)?.cast_to(cast.field.data_type()),
            _ => self.coerced_value(expr.clone()),
        }
    }

    pub fn coerced_value(&self, expr: Expr) -> DfResult<ScalarValue> {
        let compiled = self.compile(self.substitute(expr)?, Arc::new(DFSchema::empty()))?;
        ScalarValue::try_from_array(&compiled.evaluate(&rows_without_columns(1)?)?.into_array(1)?, 0)
    }

    pub fn compile(&self, expr: Expr, schema: DFSchemaRef) -> DfResult<Arc<dyn PhysicalExpr>> {
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&schema))
            .with_config_options(Arc::clone(self.options))
            .with_query_execution_start_time(Some(self.now));
        let simplifier = ExprSimplifier::new(context.build());
        let expr = simplifier.simplify(overflow::check_expression(simplifier.coerce(expr, &schema)?, &schema)?)?;
        let mut properties = ExecutionProps::new();
        properties.config_options = Some(Arc::clone(self.options));
        create_physical_expr(&expr, &schema, &properties, &PhysicalPlanningContext::default())
    }

    pub fn substitute(&self, expr: Expr) -> DfResult<Expr> {
        let replace = |expr| match expr {
            Expr::Placeholder(parameter) => Ok(Transformed::yes(Expr::Literal(self.parameter(&parameter.id)?, None))),
            other => Ok(Transformed::no(other)),
        };
        expr.transform_up(replace).data()
    }

    fn parameter(&self, id: &str) -> DfResult<ScalarValue> {
        let value = parameter_position(id).and_then(|position| self.parameters.get(position));
        value.cloned().ok_or_else(|| plan_datafusion_err!("the parameter {id} has no value"))
    }
}

/// 0 for `$1`.
pub(crate) fn parameter_position(id: &str) -> Option<usize> {
    id.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
}

pub(crate) fn rows_without_columns(rows: usize) -> DfResult<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &options)?)
}

pub(super) fn is_constant(expr: &Expr) -> bool {
    let varies = |expr: &Expr| {
        Ok(match expr {
            Expr::ScalarFunction(call) => call.func.signature().volatility == Volatility::Volatile,
            Expr::Literal(..) | Expr::Placeholder(_) | Expr::Cast(_) | Expr::TryCast(_) | Expr::Alias(_) => false,
            Expr::BinaryExpr(_) | Expr::Negative(_) => false,
            _ => true,
        })
    };
    matches!(expr.exists(varies), Ok(false))
}

/// Whether this very node may have another value in the next run.
pub(super) fn differs_by_run(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarFunction(call) => call.func.signature().volatility == Volatility::Stable,
        other => matches!(other, Expr::Placeholder(_)),
    }
}

/// The types that `count` parameters get from what they are compared with.
pub(super) fn inferred_parameters(plan: &LogicalPlan, count: usize) -> DfResult<SchemaRef> {
    let mut types = vec![DataType::Null; count];
    rewrite::each_expression(plan, |expr| {
        if let Expr::Placeholder(parameter) = expr
            && let Some(field) = &parameter.field
            && let Some(unknown @ DataType::Null) = parameter_position(&parameter.id).and_then(|at| types.get_mut(at))
        {
            *unknown = without_views(field.data_type());
        }
    })?;
    Ok(parameter_schema(types))
}

pub(crate) fn parameter_schema(types: Vec<DataType>) -> SchemaRef {
    let field = |(position, data_type)| Field::new(format!("${}", position + 1), data_type, true);
    Arc::new(Schema::new(types.into_iter().enumerate().map(field).collect::<Vec<_>>()))
}

pub(super) fn without_views(data_type: &DataType) -> DataType {
    let member = |field: &Arc<Field>| Arc::new(field.as_ref().clone().with_data_type(without_views(field.data_type())));
    match data_type {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::List(item) | DataType::ListView(item) => DataType::List(member(item)),
        DataType::Struct(members) => DataType::Struct(members.iter().map(member).collect()),
        other => other.clone(),
    }
}
