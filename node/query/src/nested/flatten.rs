//! A relation with one row for each of its flat rows. It keeps its columns, and gets one more for each path.
//!
//! The syntax tree has no place for that, so it travels to the planner as an `UNPIVOT` with a name of its own.

use std::sync::Arc;

use datafusion::common::{Column, Result, UnnestOptions};
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Unnest, ident};
use datafusion::sql::sqlparser::ast::{self, ExprWithAlias, Ident, TableFactor};

use super::rows::{self, Path};

/// No column can have a name with a control character.
const ROW: &str = "flat\trow";

/// `paths` come with the names of their columns, which belong to no table.
pub(crate) fn flatten(relation: &mut TableFactor, paths: Vec<(String, Path)>) {
    let (names, paths): (Vec<_>, Vec<_>) = paths.into_iter().unzip();
    let column = |name| ExprWithAlias { expr: ast::Expr::value(ast::Value::Null), alias: Some(Ident::new(name)) };
    *relation = TableFactor::Unpivot {
        table: Box::new(relation.clone()),
        value: rows::call(paths),
        name: Ident::new(ROW),
        columns: names.into_iter().map(column).collect(),
        null_inclusion: None,
        alias: None,
    };
}

/// The operator that gives a row for each item of the list of flat rows in `input`.
pub(crate) fn flattening(input: Arc<LogicalPlan>) -> Result<LogicalPlan> {
    Unnest::try_new(input, vec![Column::from_name(ROW)], UnnestOptions::default()).map(LogicalPlan::Unnest)
}

pub(crate) fn is_flattening(unnest: &Unnest) -> bool {
    matches!(unnest.exec_columns.as_slice(), [only] if only.name == ROW)
}

#[derive(Debug)]
pub(crate) struct FlattenPlanner;

impl RelationPlanner for FlattenPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (table, value, columns) = match relation {
            TableFactor::Unpivot { table, value, name, columns, .. } if name.value == ROW => (table, value, columns),
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let input = context.plan(*table)?;
        let own: Vec<Expr> = input.schema().iter().map(Expr::from).collect();
        let rows = context.sql_to_expr(value, input.schema())?.alias(ROW);
        let names = columns.into_iter().filter_map(|column| column.alias).enumerate();
        let values = names.map(|(position, name)| ident(ROW).field(position.to_string()).alias(name.value));
        let listed = LogicalPlanBuilder::from(input).project(own.iter().cloned().chain([rows]))?.build()?;
        let plan =
            LogicalPlanBuilder::from(flattening(listed.into())?).project(own.into_iter().chain(values))?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
    }
}
