//! Expressions outside any query: a column's `DEFAULT`, or one entry of a `VALUES` list.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::sql::planner::PlannerContext;
use tickwell_model::{Error, Result};

use super::constants::{differs_by_run, rows_without_columns};
use super::{Planner, names, sql_planner};
use crate::error::from_df;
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

    pub fn repeat(&self, rows: usize) -> Result<ArrayRef> {
        self.evaluate(&rows_without_columns(rows).map_err(from_df)?)
    }
}

impl Planner<'_> {
    /// `parameters` has the columns `$1`, `$2` and so on.
    pub fn scalar(self, text: &str, parameters: &Schema) -> Result<Scalar> {
        with_stack_for(text.len(), || {
            let mut parsed = syntax::parse_expression(text)?;
            names::resolve_constant(&mut parsed, &self)?;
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
