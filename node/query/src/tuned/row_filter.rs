//! The conditions that remain once series and times are pruned.
//!
//! A comparison of a number column with a constant skips the blocks whose statistics rule it out, and runs over the rest
//! as one vectorised pass; so does one that also keeps the column's NULLs, as scripts' do. Every other condition goes
//! to DataFusion, in the order written, and sees only the rows that have passed so far.

use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::buffer::BooleanBuffer;
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use tickwell_model::ColumnId;
use tickwell_storage::BlockTest;

use super::Source;
use super::kernels::{Native, values, with_native, within};
use super::row_expr::{Input, Inputs, RowExpr, place};
use super::time_filter::constant;

type Test = Box<dyn Fn(&dyn Array) -> BooleanBuffer + Send + Sync>;

pub(super) struct RowFilter {
    comparisons: Vec<(usize, Test)>,
    others: Vec<RowExpr>,
    pub(super) block_tests: Vec<(ColumnId, BlockTest)>,
}

impl RowFilter {
    /// `None` if every row passes. Adds the columns that it reads to `columns`.
    pub(super) fn new(source: &Source, columns: &mut Vec<ColumnId>, session: &dyn Session) -> Result<Option<Self>> {
        let mut filter = Self { comparisons: Vec::new(), others: Vec::new(), block_tests: Vec::new() };
        for condition in &source.row_filters {
            match comparison(source, condition).or_else(|| comparison_or_null(source, condition)) {
                Some((id, test, block_test)) => {
                    filter.comparisons.push((place(columns, id), test));
                    filter.block_tests.push((id, block_test));
                }
                None => filter.others.push(RowExpr::new(condition, &source.table, columns, session)?),
            }
        }
        Ok(Some(filter).filter(|_| !source.row_filters.is_empty()))
    }

    pub(super) fn evaluate(&self, rows: usize, input: &mut Inputs<'_>) -> Result<BooleanBuffer> {
        let mut passes: Option<BooleanBuffer> = None;
        for (index, test) in &self.comparisons {
            passes = Some(narrow(passes, test(&input(Input::Column(*index))?)));
        }
        for condition in &self.others {
            let outcome = match &passes {
                Some(passes) if passes.count_set_bits() == 0 => break,
                Some(passes) => condition.evaluate_where(&passes.clone().into(), input)?,
                None => condition.evaluate(rows, input)?,
            };
            let truth = outcome.as_boolean_opt().ok_or_else(|| internal_datafusion_err!("a filter is not boolean"))?;
            passes = Some(narrow(passes, where_valid(truth.values().clone(), truth)));
        }
        Ok(passes.unwrap_or_else(|| BooleanBuffer::new_set(rows)))
    }
}

fn narrow(passes: Option<BooleanBuffer>, truth: BooleanBuffer) -> BooleanBuffer {
    passes.iter().fold(truth, |all, mask| &all & mask)
}

fn where_valid(truth: BooleanBuffer, tested: &dyn Array) -> BooleanBuffer {
    tested.nulls().iter().fold(truth, |all, nulls| &all & nulls.inner())
}

/// `comparison OR column IS NULL`.
fn comparison_or_null(source: &Source, condition: &Expr) -> Option<(ColumnId, Test, BlockTest)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) = condition else { return None };
    let Expr::IsNull(tested) = right.as_ref() else { return None };
    let (id, test, block_test) = comparison(source, left)?;
    let or_null =
        move |column: &dyn Array| column.nulls().iter().fold(test(column), |any, valid| &any | &!valid.inner());
    let block_test = move |extremes: &dyn Array| extremes.null_count() > 0 || block_test(extremes);
    (source.column(tested)?.id == id).then(|| (id, Box::new(or_null) as Test, Arc::new(block_test) as BlockTest))
}

fn comparison(source: &Source, condition: &Expr) -> Option<(ColumnId, Test, BlockTest)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
    let (column, op, bound) = match source.column(left) {
        Some(column) => (column, *op, right),
        None => (source.column(right)?, op.swap()?, left),
    };
    let bound = constant(bound).filter(|bound| !bound.is_null() && bound.data_type() == column.data_type)?;
    let bound = bound.to_array().ok()?;
    let test = |op| with_native!(&column.data_type, N => test::<N>(op, values::<N>(&bound)[0]), None);
    // But for equality, a value between two extremes passes only if one of them does.
    let at_extremes = match op {
        Operator::Eq => vec![test(Operator::GtEq)?, test(Operator::LtEq)?],
        _ => vec![test(op)?],
    };
    let block_test = move |extremes: &dyn Array| at_extremes.iter().all(|test| test(extremes).count_set_bits() > 0);
    Some((column.id, test(op)?, Arc::new(block_test)))
}

fn test<N: Native>(op: Operator, bound: N) -> Option<Test> {
    let (low, high) = bound.equal_keys();
    let (min, max, inside) = match op {
        Operator::Eq => (low, high, true),
        Operator::NotEq => (low, high, false),
        Operator::GtEq => (low, N::MAX_KEY, true),
        Operator::Lt => (low, N::MAX_KEY, false),
        Operator::LtEq => (N::MIN_KEY, high, true),
        Operator::Gt => (N::MIN_KEY, high, false),
        _ => return None,
    };
    Some(Box::new(move |column| where_valid(within(&values::<N>(column), min, max, inside), column)))
}
