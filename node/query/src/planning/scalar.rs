//! Expressions outside any query: a column's `DEFAULT`, or one entry of a `VALUES` list.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::ast::{self, Value, visit_expressions_mut};
use tickwell_model::names::find;
use tickwell_model::{Error, Result};

use super::constants::differs_by_run;
use super::{Planner, names, sql_planner};
use crate::error::from_df;
use crate::horaedb::calls::modernize;
use crate::syntax::{self, with_stack_for};

#[derive(Clone)]
pub(crate) struct Scalar {
    compiled: Arc<dyn PhysicalExpr>,
    /// It has another value in each row, like `random()`.
    pub volatile: bool,
    pub reads_clock: bool,
}

impl Scalar {
    /// A value for each row of `parameters`.
    pub fn evaluate(&self, parameters: &RecordBatch) -> Result<ArrayRef> {
        self.compiled.evaluate(parameters).and_then(|value| value.into_array(parameters.num_rows())).map_err(from_df)
    }

    /// The other rows get NULL.
    pub fn evaluate_where(&self, parameters: &RecordBatch, wanted: &BooleanArray) -> Result<ArrayRef> {
        let values = self.compiled.evaluate_selection(parameters, wanted);
        values.and_then(|value| value.into_array(parameters.num_rows())).map_err(from_df)
    }
}

/// Those of `columns` that an expression names, each once.
pub(crate) fn columns_in(text: &str, columns: &[String]) -> Result<Vec<String>> {
    let mut named = with_stack_for(text.len(), || {
        syntax::parse_expression(text).map(|mut parsed| columns_as_parameters(&mut parsed, columns))
    })?;
    named.sort_unstable();
    named.dedup();
    Ok(named.into_iter().map(|position| columns[position].clone()).collect())
}

/// Puts `$1` for the first of `columns`, and so on. Returns the positions of those that it met.
fn columns_as_parameters(expr: &mut ast::Expr, columns: &[String]) -> Vec<usize> {
    let mut named = Vec::new();
    let _ = visit_expressions_mut(expr, |expr| {
        if let ast::Expr::Identifier(name) = expr
            && let Some(position) = find(&name.value, columns.iter().map(String::as_str))
        {
            *expr = ast::Expr::value(Value::Placeholder(format!("${}", position + 1)));
            named.push(position);
        }
        ControlFlow::<()>::Continue(())
    });
    named
}

impl Planner<'_> {
    /// `parameters` has the columns `$1`, `$2` and so on.
    pub fn scalar(self, text: &str, parameters: &Schema) -> Result<Scalar> {
        self.scalar_over(text, &[], parameters)
    }

    /// For an expression that calls its parameters by the names of `columns`.
    pub fn scalar_over(self, text: &str, columns: &[String], parameters: &Schema) -> Result<Scalar> {
        with_stack_for(text.len(), || {
            let mut parsed = syntax::parse_expression(text)?;
            columns_as_parameters(&mut parsed, columns);
            names::resolve_constant(&mut parsed, &self)?;
            modernize(&mut parsed)?;
            let types = parameters.fields().iter().cloned().map(Some).collect();
            let mut context = PlannerContext::new().with_prepare_param_data_types(types);
            let expr = sql_planner(&self).sql_to_expr(parsed, &DFSchema::empty(), &mut context).map_err(from_df)?;
            let as_column = |expr| match expr {
                Expr::Placeholder(parameter) => {
                    Ok(Transformed::yes(Expr::Column(Column::new_unqualified(parameter.id))))
                }
                other => Ok(Transformed::no(other)),
            };
            let expr = expr.transform_up(as_column).data().map_err(from_df)?;
            let needs_rows = |expr: &Expr| Ok(matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_)));
            if expr.exists(needs_rows).map_err(from_df)? {
                return Err(Error::invalid("an aggregate or a window function needs a query"));
            }
            let (volatile, reads_clock) =
                (expr.is_volatile(), expr.exists(|expr| Ok(differs_by_run(expr))).map_err(from_df)?);
            let schema = Arc::new(DFSchema::try_from(parameters.clone()).map_err(from_df)?);
            Ok(Scalar { compiled: self.constants().compile(expr, schema).map_err(from_df)?, volatile, reads_clock })
        })
    }
}
