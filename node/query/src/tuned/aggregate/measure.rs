//! The aggregate calls that can be computed run by run.

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::{Expr, ExprSchemable, when};

use crate::planning::sum;
use crate::tuned::Source;
use crate::tuned::kernels::with_native;
use crate::tuned::row_expr::place;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Function {
    Count,
    Sum,
    /// Of integers, in 128 bits.
    PartialSum,
    Avg,
    Min,
    Max,
    /// The value in the oldest row.
    First,
    Last,
}

impl Function {
    pub(super) fn picks_row(self) -> bool {
        matches!(self, Self::First | Self::Last)
    }

    fn of(call: &AggregateFunction, source: &Source) -> Option<Self> {
        let ascends = || match call.params.order_by.as_slice() {
            [key] => source.time_scale(&source.resolve(&key.expr)?).map(|_| key.asc),
            _ => None,
        };
        Some(match call.func.name() {
            "count" => Self::Count,
            "sum" => Self::Sum,
            sum::PARTIAL if call.params.args.first()?.get_type(&source.schema).ok()?.is_integer() => Self::PartialSum,
            "avg" => Self::Avg,
            "min" => Self::Min,
            "max" => Self::Max,
            name @ ("first_value" | "last_value") if ascends()? == (name == "first_value") => Self::First,
            "first_value" | "last_value" => Self::Last,
            _ => return None,
        })
    }

    /// Arguments are already cast: a sum or an average that gives one of these types also takes it.
    fn gives(self, data_type: &DataType) -> bool {
        match self {
            Self::Count | Self::PartialSum | Self::First | Self::Last => true,
            Self::Sum => matches!(data_type, DataType::Int64 | DataType::UInt64 | DataType::Float64),
            Self::Avg => *data_type == DataType::Float64,
            Self::Min | Self::Max => with_native!(data_type, _N => true, false),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Measure {
    pub(super) function: Function,
    /// Its argument's place among the scan's values; `None` counts rows.
    pub(super) input: Option<usize>,
    pub(super) skips_nulls: bool,
    pub(super) data_type: DataType,
}

impl Measure {
    /// Adds the call's argument to `values`, unless it is there.
    pub(super) fn of(expr: &Expr, data_type: &DataType, source: &Source, values: &mut Vec<Expr>) -> Option<Self> {
        let call = match expr {
            Expr::Alias(alias) => return Self::of(&alias.expr, data_type, source, values),
            Expr::AggregateFunction(call) if !call.params.distinct => call,
            _ => return None,
        };
        let [argument] = call.params.args.as_slice() else { return None };
        let (mut function, mut argument) = (Function::of(call, source)?, source.resolve(argument)?);
        let mut skips_nulls = !function.picks_row() || call.params.null_treatment == Some(NullTreatment::IgnoreNulls);
        if let Some(filter) = &call.params.filter {
            // A row that is left out acts as a NULL, where those are skipped.
            argument = when(source.resolve(filter).filter(|_| skips_nulls)?, argument).end().ok()?;
        } else if source.is_time(&argument) && matches!(function, Function::Min | Function::Max) {
            (function, skips_nulls) = (if function == Function::Min { Function::First } else { Function::Last }, false);
        }
        let never_null = match &argument {
            Expr::Literal(value, _) => !value.is_null(),
            other => source.column(other).is_some_and(|column| !column.nullable),
        };
        let input = (function != Function::Count || !never_null).then(|| place(values, argument));
        function.gives(data_type).then(|| Self { function, input, skips_nulls, data_type: data_type.clone() })
    }

    pub(super) fn describe(&self, values: &[Expr]) -> String {
        let name = format!("{:?}", self.function).to_lowercase();
        let argument = self.input.map_or_else(|| "*".to_owned(), |index| values[index].to_string());
        format!(
            "{name}({argument}{})",
            if self.function.picks_row() && self.skips_nulls { " IGNORE NULLS" } else { "" }
        )
    }
}
