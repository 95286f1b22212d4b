//! Answers DataFusion's SQL planner about tables, functions and types, straight from the storage catalog.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, SchemaRef, TimeUnit};
use datafusion::catalog::{TableFunctionArgs, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result as DfResult, ScalarValue, TableReference};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner, TypePlanner};
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF, lit};
use datafusion::sql::planner::SqlToRel;
use datafusion::sql::sqlparser::ast;
use tickwell_model::{Error, Result, TableName, names};

use super::Planner;
use super::names::Callee;
use crate::error::to_df;
use crate::syntax::types;
use crate::system::{self, CATALOG};
use crate::tuned::StoredTable;

/// In this catalog tables also have their row ids. `UPDATE`, `DELETE` and scripts read from it.
pub const ROW_IDS_CATALOG: &str = "tickwell with row ids";

pub(crate) fn sql_planner<'a, 'b>(planner: &'a Planner<'b>) -> SqlToRel<'a, Planner<'b>> {
    SqlToRel::new(planner)
}

impl Planner<'_> {
    fn table_name(&self, reference: &TableReference) -> Result<TableName> {
        if reference
            .catalog()
            .is_some_and(|catalog| !catalog.eq_ignore_ascii_case(CATALOG) && catalog != ROW_IDS_CATALOG)
        {
            return Err(Error::not_found(format!(
                "there is no table '{reference}'; a table's full name is database.table"
            )));
        }
        let name = TableName::new(reference.schema().unwrap_or(&self.session.database), reference.table());
        Ok(self.engine.meant_table(self.session, name))
    }

    fn provider(&self, reference: &TableReference) -> Result<Arc<dyn TableProvider>> {
        let name = self.table_name(reference)?;
        match system::find(&name)? {
            Some(view) => view.read(self.engine),
            None => Ok(Arc::new(StoredTable::new(
                self.engine.storage.table(&name)?,
                reference.catalog() == Some(ROW_IDS_CATALOG),
            ))),
        }
    }

    pub(super) fn callee(&self, name: &str) -> Callee {
        let state = &self.engine.states.full;
        if state.aggregate_functions().contains_key(name) || state.window_functions().contains_key(name) {
            Callee::Other
        } else if state.scalar_functions().contains_key(name) || crate::eventql::function_named(name).is_some() {
            Callee::Scalar
        } else {
            Callee::Unknown
        }
    }

    pub(super) fn is_analytic(&self, reference: &TableReference) -> bool {
        let table = self.table_name(reference).and_then(|name| self.engine.storage.table(&name));
        table.is_ok_and(|table| table.schema().options().analytic.is_some())
    }

    /// Empty if there is no such table, which planning then reports.
    pub(super) fn table_columns(&self, reference: &TableReference) -> Vec<String> {
        let columns = self.table_name(reference).and_then(|name| match system::find(&name)? {
            Some(view) => Ok(view.schema().fields().iter().map(|field| field.name().clone()).collect()),
            None => Ok(self
                .engine
                .storage
                .table(&name)?
                .schema()
                .columns()
                .iter()
                .map(|column| column.name.clone())
                .collect()),
        });
        columns.unwrap_or_default()
    }
}

impl ContextProvider for Planner<'_> {
    fn get_table_source(&self, name: TableReference) -> DfResult<Arc<dyn TableSource>> {
        self.provider(&name).map(provider_as_source).map_err(to_df)
    }

    fn get_table_function_source(&self, name: &str, args: Vec<Expr>) -> DfResult<Arc<dyn TableSource>> {
        let state = &self.engine.states.full;
        let Some(function) = state.table_functions().get(&name.to_lowercase()) else {
            let hint = names::suggestion(name, state.table_functions().keys().map(String::as_str));
            return Err(to_df(Error::invalid(format!("there is no table function '{name}'{hint}"))));
        };
        let constants = self.constants();
        let args = args.into_iter().map(|arg| {
            // A statement that is only being described has no values for its parameters.
            let unknown = self.parameters.is_empty() && arg.exists(|expr| Ok(matches!(expr, Expr::Placeholder(_))))?;
            let value = if unknown { ScalarValue::Null } else { constants.coerced_value(arg)? };
            // A series of times is made only from nanoseconds.
            Ok(lit(match value.data_type() {
                DataType::Timestamp(_, zone) => value.cast_to(&DataType::Timestamp(TimeUnit::Nanosecond, zone))?,
                _ => value,
            }))
        });
        let args = args.collect::<DfResult<Vec<_>>>()?;
        function.create_table_provider_with_args(TableFunctionArgs::new(&args, state)).map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> DfResult<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.engine.states.expr_planners
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        self.engine.states.full.relation_planners()
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Types))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let state = &self.engine.states.full;
        let known = state.scalar_functions().get(name).cloned();
        known.or_else(|| crate::eventql::function_named(name)).or_else(|| crate::nested::function_named(name, state))
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.engine.states.full.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.engine.states.full.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.engine.states.full.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.engine.states.options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.engine.states.full.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.engine.states.full.higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.engine.states.full.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.engine.states.full.window_functions().keys().cloned().collect()
    }
}

/// A type means the same in a cast as in `CREATE TABLE`.
#[derive(Debug)]
struct Types;

impl TypePlanner for Types {
    fn plan_type_field(&self, declared: &ast::DataType) -> DfResult<Option<FieldRef>> {
        Ok(Some(Arc::new(Field::new("", types::arrow_type(declared).map_err(to_df)?, true))))
    }
}
