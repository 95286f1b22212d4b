//! A filtered scan of one stored table, as matched from a logical plan.
//!
//! Every expression in a [`Source`] is written over the table's own, unqualified columns: the aliases and projections
//! between the scan and the matched node are substituted away.

use std::fmt;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column as ColumnRef, DFSchemaRef};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, Volatility};
use tickwell_model::{Column, TableSchema, TimeRange};

use super::{StoredTable, time_filter};

/// Nested projections can double an expression at each level, so substitution stops at this many nodes.
const MAX_SUBSTITUTED_NODES: usize = 4096;

/// What an expression depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reads {
    Nothing,
    /// Only tags, so it has one value a series.
    Tags,
    Rows,
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub(crate) table: StoredTable,
    /// Exactly the times that pass the conditions which were turned into it.
    pub(crate) time: TimeRange,
    /// Conditions that are evaluated once a series.
    pub(crate) tag_filters: Vec<Expr>,
    /// All other conditions.
    pub(crate) row_filters: Vec<Expr>,
    /// The value of each column of the matched plan.
    pub(crate) outputs: Vec<Expr>,
    /// The matched plan's schema.
    pub(crate) schema: DFSchemaRef,
}

impl Source {
    /// Matches a scan of a stored table under any filters, aliases and projections that can be evaluated run by run.
    pub(crate) fn of(plan: &LogicalPlan) -> Option<Self> {
        match plan {
            // Without its `fetch`, which is only a hint: a `Limit` stays above it.
            LogicalPlan::TableScan(scan) => {
                Some(Self::whole(StoredTable::scanned_by(plan)?, scan.projected_schema.clone()))
            }
            LogicalPlan::SubqueryAlias(alias) => Some(Self { schema: alias.schema.clone(), ..Self::of(&alias.input)? }),
            LogicalPlan::Filter(filter) => {
                let mut source = Self::of(&filter.input)?;
                source.filter(&filter.predicate).is_empty().then_some(source)
            }
            LogicalPlan::Projection(projection) => {
                let source = Self::of(&projection.input)?;
                let outputs = projection.expr.iter().map(|expr| source.resolve(expr)).collect::<Option<_>>()?;
                Some(Self { outputs, schema: projection.schema.clone(), ..source })
            }
            _ => None,
        }
    }

    /// Every row of the table's columns that `schema` names.
    pub(super) fn whole(table: StoredTable, schema: DFSchemaRef) -> Self {
        let outputs = schema.fields().iter().map(|field| column_expr(field.name())).collect();
        Self { table, time: TimeRange::ALL, tag_filters: Vec::new(), row_filters: Vec::new(), outputs, schema }
    }

    /// Adds a condition over the matched plan's columns, and returns the conjuncts that it could not take.
    pub(crate) fn filter(&mut self, predicate: &Expr) -> Vec<Expr> {
        let mut refused = Vec::new();
        for conjunct in split_conjunction(predicate) {
            let Some(resolved) = self.resolve(conjunct) else {
                refused.push(conjunct.clone());
                continue;
            };
            if self.reads(&resolved) != Reads::Rows {
                self.tag_filters.push(resolved);
            } else if let Some(range) = time_filter::range_of(self, &resolved) {
                self.time = self.time.intersect(range);
            } else {
                self.time = self.time.intersect(time_filter::hull_of(self, &resolved));
                self.row_filters.push(resolved);
            }
        }
        refused
    }

    /// Rewrites an expression over the matched plan's columns as one over the table's. `None` if it cannot be
    /// evaluated from one row alone, or may differ between two evaluations.
    pub(crate) fn resolve(&self, expr: &Expr) -> Option<Expr> {
        let output = |column| Some(&self.outputs[self.schema.maybe_index_of_column(column)?]);
        if let Expr::Column(column) = expr {
            return output(column).cloned();
        }
        let (mut nodes, mut fits) = (0, true);
        let rewritten = expr.clone().transform_up(|node| {
            Ok(match node {
                Expr::Alias(alias) => Transformed::yes(*alias.expr),
                Expr::Column(ref column) if fits => {
                    let value = self.schema.maybe_index_of_column(column).map(|index| &self.outputs[index]);
                    nodes += value.map_or(0, |value| node_count(value) - 1);
                    fits = value.is_some() && nodes <= MAX_SUBSTITUTED_NODES;
                    Transformed::yes(value.cloned().unwrap_or(node))
                }
                other => {
                    fits &= is_row_wise(&other);
                    Transformed::no(other)
                }
            })
        });
        rewritten.ok().filter(|_| fits).map(|rewritten| rewritten.data)
    }

    pub(crate) fn table_schema(&self) -> &TableSchema {
        self.table.table_schema()
    }

    /// The stored column that a resolved expression is, if it is no more than that.
    pub(crate) fn column(&self, resolved: &Expr) -> Option<&Column> {
        let Expr::Column(column) = resolved else { return None };
        self.table_schema().columns().iter().find(|stored| stored.name == column.name)
    }

    pub(crate) fn is_time(&self, resolved: &Expr) -> bool {
        let time = self.table_schema().time_column();
        matches!((resolved, time), (Expr::Column(column), Some(time)) if column.name == time.name)
    }

    /// For the time column, or a cast of it to a finer unit: how many steps of `resolved` make one of the column.
    pub(crate) fn time_scale(&self, resolved: &Expr) -> Option<i64> {
        time_filter::scale_of(self, resolved)
    }

    pub(crate) fn reads(&self, resolved: &Expr) -> Reads {
        let columns = resolved.column_refs();
        let is_tag = |column: &&ColumnRef| self.table_schema().tags().any(|tag| tag.name == column.name);
        match columns.iter().all(is_tag) {
            true if columns.is_empty() => Reads::Nothing,
            true => Reads::Tags,
            false => Reads::Rows,
        }
    }

    /// Whether rows that agree on all of `resolved` are certainly of one series. When they are not certainly so they
    /// often are in fact, which a [`super::Premise`] tests.
    pub(crate) fn identifies_series(&self, resolved: &[Expr]) -> bool {
        self.table_schema().given_tags().all(|tag| {
            let is_tag = |expr: &Expr| matches!(expr, Expr::Column(column) if column.name == tag.name);
            let pins = |filter: &Expr| match filter {
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
                    is_tag(left) && self.reads(right) == Reads::Nothing
                }
                _ => false,
            };
            // 0.0 and -0.0 are equal in SQL, and may be two series.
            !tag.data_type.is_floating() && (resolved.iter().any(is_tag) || self.tag_filters.iter().any(pins))
        })
    }
}

/// The table and its pruning, for `EXPLAIN`.
impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "table={}", self.table.table().name())?;
        if !self.tag_filters.is_empty() {
            write!(f, ", series=[{}]", list(&self.tag_filters))?;
        }
        if let Some(time) = self.table_schema().time_column().filter(|_| self.time != TimeRange::ALL) {
            write!(f, ", time=[{}]", time_filter::describe(self.time, &time.data_type))?;
        }
        if !self.row_filters.is_empty() {
            write!(f, ", filter=[{}]", list(&self.row_filters))?;
        }
        Ok(())
    }
}

pub(super) fn list<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

pub(super) fn column_expr(name: &str) -> Expr {
    Expr::Column(ColumnRef::new_unqualified(name))
}

fn node_count(expr: &Expr) -> usize {
    let mut count = 0;
    // The closure cannot fail.
    let _ = expr.apply(|_| {
        count += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    count
}

/// Whether this node, given its children's values, is a plain function of them.
fn is_row_wise(node: &Expr) -> bool {
    match node {
        Expr::ScalarFunction(call) => {
            call.func.signature().volatility != Volatility::Volatile && call.func.as_async().is_none()
        }
        Expr::Column(_)
        | Expr::Literal(..)
        | Expr::BinaryExpr(_)
        | Expr::Like(_)
        | Expr::SimilarTo(_)
        | Expr::Not(_)
        | Expr::IsNotNull(_)
        | Expr::IsNull(_)
        | Expr::IsTrue(_)
        | Expr::IsFalse(_)
        | Expr::IsUnknown(_)
        | Expr::IsNotTrue(_)
        | Expr::IsNotFalse(_)
        | Expr::IsNotUnknown(_)
        | Expr::Negative(_)
        | Expr::Between(_)
        | Expr::Case(_)
        | Expr::Cast(_)
        | Expr::TryCast(_)
        | Expr::InList(_) => true,
        _ => false,
    }
}
