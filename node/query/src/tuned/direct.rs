//! Plans that skip DataFusion's physical optimiser, which costs more than a small query's work.
//!
//! Projections, filters, sorts and limits over one tuned node are right as first planned, since the node has a single
//! partition. They also keep its order, which lets the rules drop a sort.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProviderList, Session};
use datafusion::common::config::TableOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::config::SessionConfig;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::registry::ExtensionTypeRegistryRef;
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, WindowUDF};
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

/// The first node below the projections, filters, sorts and limits at the top of `plan`; `None` if one of them holds
/// a subquery.
pub(crate) fn foot(mut plan: &LogicalPlan) -> Option<&LogicalPlan> {
    loop {
        let input = match plan {
            LogicalPlan::Projection(node) => &node.input,
            LogicalPlan::Filter(node) => &node.input,
            LogicalPlan::Sort(node) => &node.input,
            LogicalPlan::Limit(node) => &node.input,
            LogicalPlan::SubqueryAlias(node) => &node.input,
            _ => return Some(plan),
        };
        if plan.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop)).ok()? == TreeNodeRecursion::Stop {
            return None;
        }
        plan = input;
    }
}

/// A session without physical optimiser rules, which is the trait's default. Copying the session state to remove them
/// would cost what it saves.
pub(super) struct Unoptimized<'a>(pub(super) &'a dyn Session);

#[async_trait]
impl Session for Unoptimized<'_> {
    fn session_id(&self) -> &str {
        self.0.session_id()
    }

    fn config(&self) -> &SessionConfig {
        self.0.config()
    }

    fn catalog_list(&self) -> Arc<dyn CatalogProviderList> {
        self.0.catalog_list()
    }

    async fn create_physical_plan(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.create_physical_plan(plan).await
    }

    fn create_physical_expr(&self, expr: Expr, schema: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
        self.0.create_physical_expr(expr, schema)
    }

    fn scalar_functions(&self) -> &HashMap<String, Arc<ScalarUDF>> {
        self.0.scalar_functions()
    }

    fn higher_order_functions(&self) -> &HashMap<String, Arc<HigherOrderUDF>> {
        self.0.higher_order_functions()
    }

    fn aggregate_functions(&self) -> &HashMap<String, Arc<AggregateUDF>> {
        self.0.aggregate_functions()
    }

    fn window_functions(&self) -> &HashMap<String, Arc<WindowUDF>> {
        self.0.window_functions()
    }

    fn extension_type_registry(&self) -> &ExtensionTypeRegistryRef {
        self.0.extension_type_registry()
    }

    fn runtime_env(&self) -> &Arc<RuntimeEnv> {
        self.0.runtime_env()
    }

    fn execution_props(&self) -> &ExecutionProps {
        self.0.execution_props()
    }

    fn as_any(&self) -> &dyn Any {
        self.0.as_any()
    }

    fn table_options(&self) -> &TableOptions {
        self.0.table_options()
    }

    fn table_options_mut(&mut self) -> &mut TableOptions {
        unreachable!("the planner holds its session by a shared reference")
    }

    fn task_ctx(&self) -> Arc<TaskContext> {
        self.0.task_ctx()
    }
}
