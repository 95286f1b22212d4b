//! One column of a result's batch, in the few layouts from which its values are written.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, StringArray};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    DataType, Date32Type, Float32Type, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType,
    IntervalUnit, TimeUnit,
};
use bytes::{BufMut, BytesMut};
use chrono::{DateTime, NaiveDate};
use tickwell_formats::as_text;
use tickwell_model::{Error, ErrorKind, Result};

use super::datum::{DAY_MICROS, Datum, array_text};
use super::{WireType, binary};

/// What a client may not see as it is stored.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::postgres) struct Losses {
    pub nanoseconds: bool,
    pub nul: bool,
}

pub(in crate::postgres) struct Column {
    of: WireType,
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Bool(BooleanBuffer),
    Int(ScalarBuffer<i64>),
    Float4(ScalarBuffer<f32>),
    Float8(ScalarBuffer<f64>),
    Numeric(StringArray),
    Text(StringArray),
    Bytes(BinaryArray),
    Date(ScalarBuffer<i32>),
    Time(Ticks),
    Timestamp { ticks: Ticks, is_zoned: bool },
    Duration(Ticks),
    Interval(ScalarBuffer<IntervalMonthDayNano>),
    List(OffsetBuffer<i32>, Box<Column>),
}

struct Ticks(ScalarBuffer<i64>, TimeUnit);

impl Ticks {
    fn new(array: &ArrayRef, unit: TimeUnit, losses: &mut Losses) -> Result<Self> {
        let ticks = cast(array, &DataType::Int64)?;
        let ticks = ticks.as_primitive::<Int64Type>();
        losses.nanoseconds |= unit == TimeUnit::Nanosecond && ticks.iter().flatten().any(|tick| tick % 1000 != 0);
        Ok(Self(ticks.values().clone(), unit))
    }

    fn micros(&self, row: usize) -> Option<i64> {
        match self.1 {
            TimeUnit::Second => self.0[row].checked_mul(1_000_000),
            TimeUnit::Millisecond => self.0[row].checked_mul(1000),
            TimeUnit::Microsecond => Some(self.0[row]),
            TimeUnit::Nanosecond => Some(self.0[row].div_euclid(1000)),
        }
    }
}

impl Column {
    pub fn new(array: &ArrayRef, of: WireType, losses: &mut Losses) -> Result<Self> {
        use DataType as T;
        let values = match (array.data_type(), of.element()) {
            (T::Dictionary(_, values), _) => return Self::new(&cast(array, values)?, of, losses),
            (T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _), Some(element)) => {
                let list = cast(array, &T::List(Arc::clone(item)))?;
                let list = list.as_list::<i32>();
                Values::List(list.offsets().clone(), Box::new(Self::new(list.values(), element, losses)?))
            }
            (nested, _) if nested.is_nested() => Values::Text(as_text(array)?),
            (T::Boolean, _) => Values::Bool(array.as_boolean().values().clone()),
            (exact, _) if exact.is_decimal() || *exact == T::UInt64 => Values::Numeric(strings(array)?),
            (integer, _) if integer.is_integer() => {
                Values::Int(cast(array, &T::Int64)?.as_primitive::<Int64Type>().values().clone())
            }
            (T::Float16 | T::Float32, _) => {
                Values::Float4(cast(array, &T::Float32)?.as_primitive::<Float32Type>().values().clone())
            }
            (T::Float64, _) => Values::Float8(array.as_primitive::<Float64Type>().values().clone()),
            (T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_), _) => {
                Values::Bytes(cast(array, &T::Binary)?.as_binary().clone())
            }
            (T::Date32 | T::Date64, _) => {
                Values::Date(cast(array, &T::Date32)?.as_primitive::<Date32Type>().values().clone())
            }
            (T::Time32(unit) | T::Time64(unit), _) => Values::Time(Ticks::new(array, *unit, losses)?),
            (T::Timestamp(unit, zone), _) => {
                Values::Timestamp { ticks: Ticks::new(array, *unit, losses)?, is_zoned: zone.is_some() }
            }
            (T::Duration(unit), _) => Values::Duration(Ticks::new(array, *unit, losses)?),
            (T::Interval(_), _) => {
                let spans = cast(array, &T::Interval(IntervalUnit::MonthDayNano))?;
                let spans = spans.as_primitive::<IntervalMonthDayNanoType>();
                losses.nanoseconds |= spans.iter().flatten().any(|span| span.nanoseconds % 1000 != 0);
                Values::Interval(spans.values().clone())
            }
            _ => {
                let texts = strings(array)?;
                losses.nul |= texts.value_data().contains(&0) && texts.iter().flatten().any(|text| text.contains('\0'));
                Values::Text(texts)
            }
        };
        Ok(Self { of, nulls: array.logical_nulls(), values })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Appends the value after its length, which is -1 for NULL.
    pub fn write(&self, row: usize, is_binary: bool, out: &mut BytesMut) -> Result<()> {
        out.put_i32(-1);
        if self.is_null(row) {
            return Ok(());
        }
        let start = out.len();
        match &self.values {
            _ if !is_binary => self.write_text(row, out)?,
            Values::List(offsets, elements) => {
                let mut rows = offsets[row] as usize..offsets[row + 1] as usize;
                binary::write_array_head(elements.of, rows.len(), rows.clone().any(|at| elements.is_null(at)), out);
                rows.try_for_each(|at| elements.write(at, true, out))?;
            }
            _ => binary::write(&self.datum(row)?, self.of, out)?,
        }
        let length = i32::try_from(out.len() - start);
        let length = length.map_err(|_| Error::new(ErrorKind::TooLarge, "a value is longer than 2 GiB"))?;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    /// The value must not be NULL.
    pub fn write_text(&self, row: usize, out: &mut BytesMut) -> Result<()> {
        if let Values::List(offsets, elements) = &self.values {
            let text = |at| (!elements.is_null(at)).then(|| Ok(elements.datum(at)?.to_string())).transpose();
            let texts = (offsets[row] as usize..offsets[row + 1] as usize).map(text).collect::<Result<Vec<_>>>()?;
            out.put_slice(array_text(&texts).as_bytes());
        } else {
            _ = write!(out, "{}", self.datum(row)?);
        }
        Ok(())
    }

    fn datum(&self, row: usize) -> Result<Datum<'_>> {
        let datum = match &self.values {
            Values::Bool(values) => Some(Datum::Bool(values.value(row))),
            Values::Int(values) => Some(Datum::Int(values[row])),
            Values::Float4(values) => Some(Datum::Float4(values[row])),
            Values::Float8(values) => Some(Datum::Float8(values[row])),
            Values::Numeric(texts) => Some(Datum::Numeric(texts.value(row))),
            Values::Text(texts) => Some(Datum::Text(texts.value(row))),
            Values::Bytes(values) => Some(Datum::Bytes(values.value(row))),
            Values::Date(days) => NaiveDate::from_epoch_days(days[row]).map(Datum::Date),
            Values::Time(ticks) => ticks
                .micros(row)
                .filter(|micros| (0..=DAY_MICROS).contains(micros))
                .map(|micros| Datum::Time { micros }),
            Values::Timestamp { ticks, is_zoned } => {
                let time = ticks.micros(row).and_then(DateTime::from_timestamp_micros);
                time.map(|time| Datum::Timestamp { time: time.naive_utc(), is_zoned: *is_zoned })
            }
            Values::Duration(ticks) => ticks.micros(row).map(|micros| Datum::Interval {
                months: 0,
                days: (micros / DAY_MICROS) as i32,
                micros: micros % DAY_MICROS,
            }),
            Values::Interval(spans) => {
                let IntervalMonthDayNano { months, days, nanoseconds } = spans[row];
                Some(Datum::Interval { months, days, micros: nanoseconds.div_euclid(1000) })
            }
            Values::List(..) => return Err(Error::internal("an array's element is a list")),
        };
        datum
            .ok_or_else(|| Error::invalid(format!("a value is out of range for {}; cast it to BIGINT", self.of.name())))
    }
}

fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn strings(array: &ArrayRef) -> Result<StringArray> {
    Ok(cast(array, &DataType::Utf8)?.as_string().clone())
}
