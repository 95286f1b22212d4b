//! Those of EventQL's functions that DataFusion has nothing for.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, IntervalMonthDayNanoArray, StringArray, TimestampMicrosecondArray, UInt64Array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Int64Type, IntervalUnit, TimestampMicrosecondType};
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use tickwell_model::{Error, Result};

use super::times::{self, DATETIME};
use crate::error::to_df;

type Kernel = fn(&[ArrayRef]) -> Result<ArrayRef>;

/// The name, the number of arguments, the result's type and the work. Names with blanks are for [`super::calls`].
static FUNCTIONS: [(&str, usize, DataType, Kernel); 6] = [
    ("fnv32", 1, DataType::UInt64, fnv32),
    ("to_int", 1, DataType::Int64, |values| to_number(&values[0], &DataType::Int64)),
    ("to_float", 1, DataType::Float64, |values| to_number(&values[0], &DataType::Float64)),
    ("time at", 2, DATETIME, time_at),
    ("interval of", 2, DataType::Interval(IntervalUnit::MonthDayNano), interval),
    ("substring from either end", 3, DataType::Utf8, substring),
];

pub(crate) fn function_named(name: &str) -> Option<Arc<ScalarUDF>> {
    let position = FUNCTIONS.iter().position(|(known, ..)| *known == name)?;
    Some(Arc::new(
        Function { position, signature: Signature::any(FUNCTIONS[position].1, Volatility::Immutable) }.into(),
    ))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function {
    position: usize,
    signature: Signature,
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        FUNCTIONS[self.position].0
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(FUNCTIONS[self.position].2.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let values = call.args.iter().map(|value| value.to_array(call.number_rows)).collect::<DfResult<Vec<_>>>()?;
        FUNCTIONS[self.position].3(&values).map(ColumnarValue::Array).map_err(to_df)
    }
}

fn cast(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn texts(values: &ArrayRef) -> Result<StringArray> {
    Ok(cast(values, &DataType::Utf8)?.as_string().clone())
}

/// FNV-1a. EventQL leaves out trailing blanks, and people have stored its hashes.
fn fnv32(values: &[ArrayRef]) -> Result<ArrayRef> {
    let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let hash = |text: &str| u64::from(text.trim_end_matches(' ').bytes().fold(0x811c_9dc5, step));
    Ok(Arc::new(texts(&values[0])?.iter().map(|text| text.map(hash)).collect::<UInt64Array>()))
}

/// A text counts as the number that it starts with, and a time as microseconds.
fn to_number(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    match values.data_type() {
        DataType::Dictionary(_, of) => to_number(&cast(values, of)?, to),
        DataType::Timestamp(..) => cast(&cast(&cast(values, &DATETIME)?, &DataType::Int64)?, to),
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => {
            let texts = texts(values)?;
            let numbers = texts.iter().map(|text| text.map(|text| leading_number(text, to.is_floating())).transpose());
            cast(&numbers.collect::<Result<StringArray>>()?, to)
        }
        _ => cast(values, to),
    }
}

fn leading_number(text: &str, has_fraction: bool) -> Result<&str> {
    let text = text.trim_start();
    let sign = |at: usize| at + usize::from(text[at..].starts_with(['+', '-']));
    let digits = |at: usize| at + text[at..].bytes().take_while(u8::is_ascii_digit).count();
    let mut end = digits(sign(0));
    if has_fraction && text[end..].starts_with('.') {
        end = digits(end + 1);
    }
    if !text[..end].contains(|c: char| c.is_ascii_digit()) {
        return Err(Error::invalid(format!("'{text}' does not start with a number")));
    }
    if has_fraction && text[end..].starts_with(['e', 'E']) && digits(sign(end + 1)) > sign(end + 1) {
        end = digits(sign(end + 1));
    }
    Ok(&text[..end])
}

fn time_at(values: &[ArrayRef]) -> Result<ArrayRef> {
    let (texts, now) = (texts(&values[0])?, cast(&values[1], &DATETIME)?);
    let pairs = texts.iter().zip(now.as_primitive::<TimestampMicrosecondType>());
    let times = pairs.map(|(text, now)| text.zip(now).map(|(text, now)| times::time_at(text, now)).transpose());
    Ok(Arc::new(times.collect::<Result<TimestampMicrosecondArray>>()?))
}

fn interval(values: &[ArrayRef]) -> Result<ArrayRef> {
    let (counts, units) = (texts(&values[0])?, texts(&values[1])?);
    let pairs = counts.iter().zip(&units);
    let lengths =
        pairs.map(|(count, unit)| count.zip(unit).map(|(count, unit)| times::interval(count, unit)).transpose());
    Ok(Arc::new(lengths.collect::<Result<IntervalMonthDayNanoArray>>()?))
}

/// A negative position counts from the end. One outside the text gives the empty string.
fn substring(values: &[ArrayRef]) -> Result<ArrayRef> {
    let (texts, starts, lengths) =
        (texts(&values[0])?, cast(&values[1], &DataType::Int64)?, cast(&values[2], &DataType::Int64)?);
    let bounds = starts.as_primitive::<Int64Type>().iter().zip(lengths.as_primitive::<Int64Type>());
    let parts = texts.iter().zip(bounds).map(|(text, (start, length))| {
        let (text, start) = text.zip(start)?;
        let skipped = if start < 0 { text.chars().count() as i64 + start } else { start - 1 };
        let rest = text.chars().skip(skipped.try_into().unwrap_or(usize::MAX));
        Some(rest.take(length?.try_into().unwrap_or(0)).collect::<String>())
    });
    Ok(Arc::new(parts.collect::<StringArray>()))
}
