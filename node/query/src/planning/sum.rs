//! A `sum` that is exact or fails. DataFusion's wraps around.
//!
//! Totals are kept in 128 bits and checked only at the end, so the outcome does not depend on the order of the rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, Int64Array, ListArray, UInt64Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Field, FieldRef, Int64Type, UInt64Type};
use datafusion::common::{DataFusionError, Result as DfResult, ScalarValue, exec_datafusion_err};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};
use hashbrown::HashMap;
use tickwell_model::types::sql_name;

pub(crate) const PARTIAL: &str = "partial sum";

pub(crate) fn function() -> Arc<AggregateUDF> {
    Arc::new(ExactSum(Sum::new(), Half::Both).into())
}

/// The sum of some of the rows, as a bare 128-bit integer. Only for a type that [`is_exact`].
pub(crate) fn partial() -> Arc<AggregateUDF> {
    Arc::new(ExactSum(Sum::new(), Half::Partial).into())
}

/// Adds up the values of [`partial`] to a sum of this type.
pub(crate) fn total(of: DataType) -> Arc<AggregateUDF> {
    Arc::new(ExactSum(Sum::new(), Half::Total(of)).into())
}

pub(crate) fn sum_overflow(of: &DataType) -> DataFusionError {
    exec_datafusion_err!(
        "overflow: a sum does not fit {}; cast the values to DOUBLE or to a wider DECIMAL",
        sql_name(of)
    )
}

/// Leaves the types that are not [`is_exact`] to DataFusion.
#[derive(Debug, PartialEq, Eq, Hash)]
struct ExactSum(Sum, Half);

#[derive(Debug, PartialEq, Eq, Hash)]
enum Half {
    Both,
    Partial,
    Total(DataType),
}

pub(crate) fn is_exact(of: &DataType) -> bool {
    matches!(of, DataType::Int64 | DataType::UInt64 | DataType::Duration(_) | DataType::Decimal128(..))
}

impl AggregateUDFImpl for ExactSum {
    fn name(&self) -> &str {
        if self.1 == Half::Partial { PARTIAL } else { self.0.name() }
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, given: &[DataType]) -> DfResult<DataType> {
        match &self.1 {
            Half::Both => self.0.return_type(given),
            Half::Partial => Ok(DataType::Decimal128(38, 0)),
            Half::Total(of) => Ok(of.clone()),
        }
    }

    fn accumulator(&self, args: AccumulatorArgs) -> DfResult<Box<dyn Accumulator>> {
        if !is_exact(args.return_type()) {
            return self.0.accumulator(args);
        }
        let distinct = args.is_distinct.then(HashMap::new);
        Ok(Box::new(Total { of: args.return_type().clone(), sum: 0, count: 0, distinct }))
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> DfResult<Box<dyn Accumulator>> {
        if is_exact(args.return_type()) { self.accumulator(args) } else { self.0.create_sliding_accumulator(args) }
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        !args.is_distinct
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> DfResult<Box<dyn GroupsAccumulator>> {
        if !is_exact(args.return_type()) {
            return self.0.create_groups_accumulator(args);
        }
        Ok(Box::new(Totals { of: args.return_type().clone(), sums: Vec::new(), seen: Vec::new() }))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> DfResult<Vec<FieldRef>> {
        if !is_exact(args.return_type()) {
            return self.0.state_fields(args);
        }
        let wide = Decimal128Array::new_null(0).data_type().clone();
        let state = if args.is_distinct { DataType::new_list(wide, true) } else { wide };
        Ok(vec![Arc::new(Field::new(format_state_name(args.name, "sum"), state, true))])
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.0.documentation()
    }
}

/// The values as bare 128-bit integers, which is also the form of a partial total. The array's scale means nothing.
fn widened(values: &ArrayRef) -> DfResult<Decimal128Array> {
    Ok(match values.data_type() {
        DataType::Decimal128(..) => {
            Decimal128Array::new(values.as_primitive::<Decimal128Type>().values().clone(), values.nulls().cloned())
        }
        DataType::UInt64 => values.as_primitive::<UInt64Type>().unary(i128::from),
        _ => cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().unary(i128::from),
    })
}

fn narrowed(sums: Decimal128Array, to: &DataType) -> DfResult<ArrayRef> {
    Ok(match to {
        DataType::Decimal128(precision, _) => {
            sums.validate_decimal_precision(*precision).map_err(|_| sum_overflow(to))?;
            Arc::new(sums.with_data_type(to.clone()))
        }
        DataType::UInt64 => Arc::<UInt64Array>::new(sums.try_unary(u64::try_from).map_err(|_| sum_overflow(to))?),
        _ => {
            let sums: Int64Array = sums.try_unary(i64::try_from).map_err(|_| sum_overflow(to))?;
            cast(&sums, to)?
        }
    })
}

/// The halves of fewer than 2^31 values add up without overflow, and in vector registers.
fn sum_by_halves(values: &[i64]) -> i128 {
    let chunk = |values: &[i64]| {
        let (high, low) =
            values.iter().fold((0, 0), |(high, low), value| (high + (value >> 32), low + (value & 0xffff_ffff)));
        (i128::from(high) << 32) + i128::from(low)
    };
    values.chunks(1 << 30).map(chunk).sum()
}

/// Of one group, or of a window's frame.
#[derive(Debug)]
struct Total {
    of: DataType,
    sum: i128,
    /// 0 only if there is no value.
    count: usize,
    /// For `DISTINCT`, how often each value occurs.
    distinct: Option<HashMap<i128, isize>>,
}

impl Total {
    /// `sign` is 1 for values that arrive, and -1 for those that leave.
    fn change(&mut self, values: &ArrayRef, sign: isize) -> DfResult<()> {
        for value in widened(values)?.iter().flatten() {
            self.count = self.count.saturating_add_signed(sign);
            if let Some(distinct) = &mut self.distinct {
                let occurrences = distinct.entry(value).or_default();
                let before = std::mem::replace(occurrences, *occurrences + sign);
                if before + sign == 0 {
                    distinct.remove(&value);
                } else if before != 0 {
                    continue;
                }
            }
            let sum = if sign > 0 { self.sum.checked_add(value) } else { self.sum.checked_sub(value) };
            self.sum = sum.ok_or_else(|| sum_overflow(&self.of))?;
        }
        Ok(())
    }

    fn wide(&self) -> Decimal128Array {
        Decimal128Array::from(vec![(self.count > 0).then_some(self.sum)])
    }
}

impl Accumulator for Total {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> DfResult<()> {
        match columns[0].as_primitive_opt::<Int64Type>() {
            Some(values) if values.null_count() == 0 && self.distinct.is_none() => {
                self.sum += sum_by_halves(values.values());
                self.count += values.len();
                Ok(())
            }
            _ => self.change(&columns[0], 1),
        }
    }

    fn retract_batch(&mut self, columns: &[ArrayRef]) -> DfResult<()> {
        self.change(&columns[0], -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn state(&mut self) -> DfResult<Vec<ScalarValue>> {
        let Some(distinct) = &self.distinct else { return Ok(vec![ScalarValue::try_from_array(&self.wide(), 0)?]) };
        let values = Decimal128Array::from_iter_values(distinct.keys().copied());
        let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
        let list = ListArray::try_new(item, OffsetBuffer::from_lengths([values.len()]), Arc::new(values), None)?;
        Ok(vec![ScalarValue::List(Arc::new(list))])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> DfResult<()> {
        match states[0].as_list_opt::<i32>() {
            Some(lists) => lists.iter().flatten().try_for_each(|values| self.change(&values, 1)),
            None => self.change(&states[0], 1),
        }
    }

    fn evaluate(&mut self) -> DfResult<ScalarValue> {
        match self.of {
            // A window asks at every row, so the usual type builds no array.
            DataType::Int64 if self.count > 0 => {
                i64::try_from(self.sum).map(ScalarValue::from).map_err(|_| sum_overflow(&self.of))
            }
            _ => ScalarValue::try_from_array(&narrowed(self.wide(), &self.of)?, 0),
        }
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.distinct.as_ref().map_or(0, HashMap::allocation_size)
    }
}

/// Of many groups.
struct Totals {
    of: DataType,
    sums: Vec<i128>,
    seen: Vec<bool>,
}

impl Totals {
    fn take(&mut self, which: EmitTo) -> Decimal128Array {
        Decimal128Array::new(which.take_needed(&mut self.sums).into(), Some(which.take_needed(&mut self.seen).into()))
    }
}

impl GroupsAccumulator for Totals {
    fn update_batch(
        &mut self,
        columns: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> DfResult<()> {
        self.merge_batch(&self.convert_to_state(columns, filter)?, groups, group_count)
    }

    fn convert_to_state(&self, columns: &[ArrayRef], filter: Option<&BooleanArray>) -> DfResult<Vec<ArrayRef>> {
        let values = widened(&columns[0])?;
        let Some(filter) = filter else { return Ok(vec![Arc::new(values)]) };
        let passes = |(value, passes): (Option<i128>, Option<bool>)| value.filter(|_| passes == Some(true));
        Ok(vec![Arc::new(values.iter().zip(filter).map(passes).collect::<Decimal128Array>())])
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> DfResult<()> {
        self.sums.resize(group_count, 0);
        self.seen.resize(group_count, false);
        for (value, &group) in states[0].as_primitive::<Decimal128Type>().iter().zip(groups) {
            let Some(value) = value else { continue };
            self.sums[group] = self.sums[group].checked_add(value).ok_or_else(|| sum_overflow(&self.of))?;
            self.seen[group] = true;
        }
        Ok(())
    }

    fn state(&mut self, which: EmitTo) -> DfResult<Vec<ArrayRef>> {
        Ok(vec![Arc::new(self.take(which))])
    }

    fn evaluate(&mut self, which: EmitTo) -> DfResult<ArrayRef> {
        narrowed(self.take(which), &self.of)
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<i128>() + self.seen.capacity()
    }
}
