//! An expression compiled over just the columns that it reads.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use tickwell_model::ColumnId;

use super::StoredTable;
use super::batch::batch;
use super::table::Stored;

#[derive(Clone, Copy, Debug)]
pub(super) enum Input {
    Tag(ColumnId),
    /// A place among the columns that the reader is asked for.
    Column(usize),
}

/// Supplies an input's values for the rows at hand.
pub(super) type Inputs<'a> = dyn FnMut(Input) -> Result<ArrayRef> + 'a;

pub(super) enum RowExpr {
    Input(Input),
    Computed { expr: Arc<dyn PhysicalExpr>, schema: SchemaRef, inputs: Vec<Input> },
}

impl RowExpr {
    /// Adds the stored columns that the resolved `expr` reads to `columns`, unless they are there.
    pub(super) fn new(
        expr: &Expr,
        table: &StoredTable,
        columns: &mut Vec<ColumnId>,
        session: &dyn Session,
    ) -> Result<Self> {
        let mut input = |name: &str| -> Result<_> {
            let (stored, field) = table.lookup(name)?;
            let input = match stored {
                Stored::Tag(id) => Input::Tag(id),
                Stored::Rows(id) => Input::Column(place(columns, id)),
            };
            Ok((input, field))
        };
        if let Expr::Column(column) = expr {
            return Ok(Self::Input(input(&column.name)?.0));
        }
        let read = expr.column_refs().into_iter().map(|column| input(&column.name));
        let (inputs, fields): (Vec<_>, Vec<_>) = read.collect::<Result<_>>()?;
        let schema = Arc::new(Schema::new(fields));
        Ok(Self::Computed { expr: compile(expr, &DFSchema::try_from(schema.clone())?, session)?, schema, inputs })
    }

    pub(super) fn evaluate(&self, rows: usize, input: &mut Inputs<'_>) -> Result<ArrayRef> {
        match self {
            Self::Input(only) => input(*only),
            Self::Computed { expr, schema, inputs } => {
                expr.evaluate(&gather(schema, inputs, rows, input)?)?.into_array(rows)
            }
        }
    }

    /// Evaluates only the `wanted` rows, so that the others cannot fail. Their values mean nothing.
    pub(super) fn evaluate_where(&self, wanted: &BooleanArray, input: &mut Inputs<'_>) -> Result<ArrayRef> {
        match self {
            Self::Input(only) => input(*only),
            Self::Computed { expr, schema, inputs } => {
                expr.evaluate_selection(&gather(schema, inputs, wanted.len(), input)?, wanted)?.into_array(wanted.len())
            }
        }
    }
}

fn gather(schema: &SchemaRef, inputs: &[Input], rows: usize, input: &mut Inputs<'_>) -> Result<RecordBatch> {
    batch(schema.clone(), inputs.iter().map(|each| input(*each)).collect::<Result<_>>()?, rows)
}

pub(crate) fn compile(expr: &Expr, schema: &DFSchema, session: &dyn Session) -> Result<Arc<dyn PhysicalExpr>> {
    create_physical_expr(expr, schema, session.execution_props(), &PhysicalPlanningContext::default())
}

/// The index of `item` in `list`, to which it is added if it is new.
pub(super) fn place<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}
