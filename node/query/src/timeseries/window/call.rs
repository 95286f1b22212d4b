//! One window function whose partitions are series.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, UInt64Array};
use arrow::compute::interleave;
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result as DfResult, ScalarValue};
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{Expr, ExprSchemable, WindowFunctionDefinition};
use datafusion::physical_expr::window::WindowExpr;
use tickwell_model::Duplicates;
use tickwell_model::types::tick_ns;

use super::frame::Frame;
use super::general;
use super::sliding::{Carry, Fold, Frames};
use crate::timeseries::flow::{Formula, Scope, batch_of};
use crate::tuned::{Chunk, Premise, Reads, Source};

/// `V` is the form of an argument, and `G` that of a function which has no kernel here.
#[derive(Clone, Debug)]
pub(crate) struct Call<V = Expr, G = Expr> {
    name: String,
    function: Function<V, G>,
    pub(super) frame: Frame,
}

pub(crate) type BoundCall = Call<Formula, (Arc<dyn WindowExpr>, SchemaRef)>;

#[derive(Clone, Debug)]
enum Function<V = Expr, G = Expr> {
    RowNumber,
    /// The value in the frame's one row, or this default where the series has no such row.
    Shift(V, ArrayRef),
    Fold(V, Fold),
    General(G),
}

/// The window's partition keys, if they read only tags.
fn tag_keys(params: &WindowFunctionParams, source: &Source) -> Option<Vec<Expr>> {
    let key = |key| source.resolve(key).filter(|key| source.reads(key) != Reads::Rows);
    params.partition_by.iter().map(key).collect()
}

impl Call {
    /// Adds to `premises` that each partition is one series, unless that is certain.
    pub(crate) fn of(expr: &Expr, source: &Source, premises: &mut Vec<Premise>) -> Option<Self> {
        let Expr::WindowFunction(call) = expr.clone().unalias_nested().data else { return None };
        let keys = tag_keys(&call.params, source)?;
        if !source.identifies_series(&keys) {
            premises.push(Premise::one_series_each(source, keys));
        }
        let general = || Some((Function::General(general::resolve(&call, source)?), Frame::WHOLE_SERIES));
        let (function, frame) = Self::kernel(&call, source).or_else(general)?;
        Some(Self { name: call.fun.name().to_owned(), function, frame })
    }

    fn kernel(call: &WindowFunction, source: &Source) -> Option<(Function, Frame)> {
        let (name, params) = (call.fun.name(), &call.params);
        if params.distinct || params.filter.is_some() {
            return None;
        }
        let tick_ns = match params.order_by.as_slice() {
            [] => None,
            [time] if time.asc && source.is_time(&source.resolve(&time.expr)?) => {
                tick_ns(&source.table_schema().time_column()?.data_type)
            }
            _ => return None,
        };
        let has_ties = tick_ns.is_none() || source.table_schema().options().duplicates == Duplicates::All;
        Some(match (&call.fun, name, params.args.as_slice()) {
            (WindowFunctionDefinition::AggregateUDF(_), _, [value]) => {
                let fold = Fold::of(name, &value.get_type(&source.schema).ok()?)?;
                let mut frame = Frame::of(&params.window_frame, tick_ns)?;
                // Without ties, a row's peers are the row itself.
                frame.by_time &= has_ties || [frame.from, frame.to].iter().flatten().any(|offset| *offset != 0);
                (Function::Fold(source.resolve(value)?, fold), frame)
            }
            (_, "row_number", []) => (Function::RowNumber, Frame::row_at(0)),
            (_, "rank" | "dense_rank", []) if !has_ties => (Function::RowNumber, Frame::row_at(0)),
            (_, "lag" | "lead", _) if params.null_treatment != Some(NullTreatment::IgnoreNulls) => {
                Self::shift(&params.args, name == "lag", source)?
            }
            _ => return None,
        })
    }

    fn shift(args: &[Expr], back: bool, source: &Source) -> Option<(Function, Frame)> {
        let value = args.first()?;
        let data_type = value.get_type(&source.schema).ok().filter(|data_type| !data_type.is_null())?;
        let rows = match args.get(1).map(Expr::as_literal) {
            None => 1,
            Some(Some(ScalarValue::Int64(rows))) => (*rows)?,
            Some(_) => return None,
        };
        let default = args.get(2).map_or(Some(&ScalarValue::Null), Expr::as_literal)?;
        let default = default.cast_to(&data_type).ok()?.to_array().ok()?;
        let offset = if back { rows.checked_neg()? } else { rows };
        Some((Function::Shift(source.resolve(value)?, default), Frame::row_at(offset)))
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// An expression with every column that the call reads.
    pub(crate) fn reads(&self) -> Option<&Expr> {
        match &self.function {
            Function::RowNumber => None,
            Function::Shift(value, _) | Function::Fold(value, _) | Function::General(value) => Some(value),
        }
    }

    pub(crate) fn needs_times(&self) -> bool {
        self.frame.by_time
    }

    pub(crate) fn bind(&self, scope: &Scope) -> DfResult<BoundCall> {
        let function = match &self.function {
            Function::RowNumber => Function::RowNumber,
            Function::Shift(value, default) => Function::Shift(scope.compile(value)?, Arc::clone(default)),
            Function::Fold(value, fold) => Function::Fold(scope.compile(value)?, *fold),
            Function::General(call) => Function::General(scope.compile_window(call)?),
        };
        Ok(Call { name: self.name.clone(), function, frame: self.frame })
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.function {
            Function::RowNumber => write!(f, "{}()", self.name),
            Function::Shift(value, _) | Function::Fold(value, _) => {
                write!(f, "{}({value}) over {}", self.name, self.frame)
            }
            Function::General(call) => write!(f, "{call}"),
        }
    }
}

impl BoundCall {
    /// The function's value for each of `frames`, which are rows of `held`. `done` rows of the series have their
    /// values already, and the first `dropped` rows of `held` will not be seen again.
    pub(super) fn evaluate(
        &self,
        held: &Chunk,
        frames: &[Range<usize>],
        (done, dropped): (u64, usize),
        carry: &mut Carry,
    ) -> DfResult<ArrayRef> {
        match &self.function {
            Function::RowNumber => {
                Ok(Arc::new(UInt64Array::from_iter_values(done + 1..done + 1 + frames.len() as u64)))
            }
            Function::Shift(value, default) => {
                let rows: Vec<_> =
                    frames.iter().map(|row| if row.is_empty() { (1, 0) } else { (0, row.start) }).collect();
                Ok(interleave(&[&value.evaluate(held)?, default], &rows)?)
            }
            Function::Fold(value, fold) => {
                let carried = if self.frame.from.is_none() { dropped } else { 0 };
                fold.evaluate(&Frames { values: &value.evaluate(held)?, ranges: frames, carried }, carry)
            }
            Function::General((call, schema)) => general::evaluate(call, &batch_of(held, schema)?),
        }
    }
}
