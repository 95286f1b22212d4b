//! The one logical node behind all tuned operators. It is a leaf: its operator reads storage itself.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::catalog::Session;
use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::physical_plan::ExecutionPlan;

use super::exec::TunedExec;
use super::{Env, Premise, Work};

/// What a rule decided to do. Its `Display` is the text that follows its name in `EXPLAIN`.
pub(crate) trait Operator: fmt::Debug + fmt::Display + Send + Sync {
    fn name(&self) -> &'static str;

    /// What must be true of the data for the operator to be used.
    fn premises(&self) -> &[Premise] {
        &[]
    }

    /// Takes the snapshots and compiles the expressions. Must not block.
    fn bind(&self, session: &dyn Session) -> Result<Arc<dyn Job>>;
}

/// An operator that is bound to its snapshots. It may be started more than once, as in a recursive query.
pub(crate) trait Job: Send + Sync {
    /// Selects series and divides the work. It may block, but cannot be cancelled, so rows are read in the tasks.
    fn start(self: Arc<Self>, env: &Env) -> Result<Work>;

    /// Roughly how many rows it gives, for the order of joins. It may block.
    fn estimate_rows(&self, env: &Env) -> Result<usize>;
}

#[derive(Clone, Debug)]
pub(crate) struct TunedNode {
    pub(super) operator: Arc<dyn Operator>,
    pub(super) schema: DFSchemaRef,
    /// Which of the operator's columns are the node's, when a projection only picked and renamed them.
    pub(super) columns: Option<Vec<usize>>,
    /// The order of the rows, by the node's columns.
    pub(super) order: Vec<(usize, SortOptions)>,
}

impl TunedNode {
    pub(crate) fn new(operator: impl Operator + 'static, schema: DFSchemaRef) -> Self {
        Self { operator: Arc::new(operator), schema, columns: None, order: Vec::new() }
    }

    pub(crate) fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }

    pub(super) fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    /// The node with only the columns at `picked`, under the names in `schema`.
    pub(super) fn pick(&self, picked: &[usize], schema: DFSchemaRef) -> Self {
        let inner = |index: &usize| self.columns.as_ref().map_or(*index, |columns| columns[*index]);
        let kept =
            |(column, options): &(usize, SortOptions)| Some((picked.iter().position(|at| at == column)?, *options));
        let (columns, order) = (picked.iter().map(inner).collect(), self.order.iter().map_while(kept).collect());
        Self { operator: self.operator.clone(), schema, columns: Some(columns), order }
    }

    pub(super) fn to_exec(&self, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(TunedExec::new(self.clone(), session)?))
    }

    fn identity(&self) -> (*const (), &Option<Vec<usize>>) {
        (Arc::as_ptr(&self.operator).cast(), &self.columns)
    }
}

impl PartialEq for TunedNode {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for TunedNode {}

impl PartialOrd for TunedNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for TunedNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl UserDefinedLogicalNodeCore for TunedNode {
    fn name(&self) -> &str {
        self.operator.name()
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.operator.name(), self.operator)
    }

    fn with_exprs_and_inputs(&self, _exprs: Vec<Expr>, _inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}
