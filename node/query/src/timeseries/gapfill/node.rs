//! Gap filling in a logical plan.
//!
//! The limits stay expressions, so that a cached plan's parameters and `now()` are bound in them as they are in WHERE.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::common::{Column, DFSchema, DFSchemaRef, Result as DfResult, internal_err};
use datafusion::logical_expr::{Expr, ExprSchemable, Extension, LogicalPlan, Operator, UserDefinedLogicalNodeCore};

use super::marks::Method;

/// Gives its input's columns, NULL in added rows except for the series and the bucket, and then one for each fill.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct GapFill {
    pub(super) input: Arc<LogicalPlan>,
    pub(crate) series: Vec<Column>,
    pub(super) bucket: Column,
    /// The width, and the zone if there is one.
    pub(super) grid: Vec<Expr>,
    /// What WHERE demands of the time that is bucketed: `time op constant`.
    pub(super) limits: Vec<(Operator, Expr)>,
    pub(super) fills: Vec<Fill>,
    schema: DFSchemaRef,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fill {
    pub(super) method: Method,
    pub(super) value: Expr,
    pub(super) name: String,
}

impl GapFill {
    pub(super) fn new(
        input: LogicalPlan,
        series: Vec<Column>,
        bucket: Column,
        grid: Vec<Expr>,
        limits: Vec<(Operator, Expr)>,
    ) -> DfResult<Self> {
        let schema = Arc::clone(input.schema());
        Self { input: input.into(), series, bucket, grid, limits, fills: Vec::new(), schema }.with_schema()
    }

    /// Adds a filled column, unless it is already there.
    pub(super) fn with_fill(mut self, fill: Fill) -> DfResult<Self> {
        if !self.fills.contains(&fill) {
            self.fills.push(fill);
        }
        self.with_schema()
    }

    pub(super) fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }

    fn with_schema(mut self) -> DfResult<Self> {
        let input = self.input.schema();
        let mut fields = Vec::new();
        for (table, field) in input.iter() {
            let column = Column::from((table, field));
            let nullable = field.is_nullable() || !(column == self.bucket || self.series.contains(&column));
            fields.push((table.cloned(), Arc::new(field.as_ref().clone().with_nullable(nullable))));
        }
        for fill in &self.fills {
            fields.push((None, Arc::new(Field::new(&fill.name, fill.value.get_type(input)?, true))));
        }
        self.schema = Arc::new(DFSchema::new_with_metadata(fields, input.metadata().clone())?);
        Ok(self)
    }
}

impl PartialOrd for GapFill {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let order = (&self.input, self.expressions()).partial_cmp(&(&other.input, other.expressions()));
        order.filter(|order| order.is_ne() || self == other)
    }
}

impl UserDefinedLogicalNodeCore for GapFill {
    fn name(&self) -> &str {
        "GapFill"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        let limits = self.limits.iter().map(|(_, limit)| limit);
        let computed = self.grid.iter().chain(limits).chain(self.fills.iter().map(|fill| &fill.value));
        computed.cloned().chain(self.series.iter().chain([&self.bucket]).cloned().map(Expr::Column)).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let series: Vec<_> = self.series.iter().map(Column::to_string).collect();
        let limits: Vec<_> = self.limits.iter().map(|(op, limit)| format!("{op} {limit}")).collect();
        let fills: Vec<_> = self.fills.iter().map(|fill| format!("{}({})", fill.method.name(), fill.value)).collect();
        let [series, limits, fills] = [series, limits, fills].map(|parts| parts.join(", "));
        write!(f, "GapFill: series=[{series}], bucket={}, limits=[{limits}], fills=[{fills}]", self.bucket)
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> DfResult<Self> {
        let Ok([input]) = <[_; 1]>::try_from(inputs) else { return internal_err!("gap filling has one input") };
        let mut next = Self { input: input.into(), ..self.clone() };
        let limits = next.limits.iter_mut().map(|(_, limit)| limit);
        let computed = next.grid.iter_mut().chain(limits).chain(next.fills.iter_mut().map(|fill| &mut fill.value));
        computed.zip(exprs).for_each(|(old, new)| *old = new.unalias());
        next.with_schema()
    }

    fn necessary_children_exprs(&self, output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        let width = self.input.schema().fields().len();
        Some(vec![output_columns.iter().copied().filter(|column| *column < width).collect()])
    }
}
