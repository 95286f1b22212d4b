//! JSON `params` as Arrow columns. Numbers are read from their text, so an integer never passes through a float.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, NullArray, RecordBatch, StringArray, UInt64Array,
};
use serde_json::value::RawValue;
use tickwell_model::{Error, Result};

/// As many as PostgreSQL takes.
const MAX_PARAMETERS: usize = 65_535;
/// Every integer up to here is a double too.
const MAX_EXACT_INTEGER: u64 = 1 << 53;

/// `params` is one row of values, or several rows.
pub(super) fn to_batch(params: &[Box<RawValue>]) -> Result<Option<RecordBatch>> {
    let Some(first) = params.first() else { return Ok(None) };
    let rows: Vec<Vec<&RawValue>> = if first.get().starts_with('[') {
        let mixed = |_| Error::invalid("params is either an array of values or an array of arrays of values");
        params.iter().map(|row| serde_json::from_str(row.get()).map_err(mixed)).collect::<Result<_>>()?
    } else {
        vec![params.iter().map(AsRef::as_ref).collect()]
    };
    let width = rows[0].len();
    if !(1..=MAX_PARAMETERS).contains(&width) {
        return Err(Error::invalid(format!("a row of params has 1 to {MAX_PARAMETERS} values, not {width}")));
    }
    if let Some(position) = rows.iter().position(|row| row.len() != width) {
        let (number, found) = (position + 1, rows[position].len());
        return Err(Error::invalid(format!("row {number} of params has {found} values, but the first has {width}")));
    }
    let columns = (0..width).map(|position| {
        let name = format!("${}", position + 1);
        let values: Vec<_> = rows.iter().map(|row| Some(row[position].get()).filter(|text| *text != "null")).collect();
        let column = column(&values).map_err(|error| error.context(format_args!("parameter {name}")))?;
        Ok((name, column, true))
    });
    Ok(Some(RecordBatch::try_from_iter_with_nullable(columns.collect::<Result<Vec<_>>>()?)?))
}

/// The first type that holds all of `values` exactly.
fn column(values: &[Option<&str>]) -> Result<ArrayRef> {
    if values.iter().all(Option::is_none) {
        return Ok(Arc::new(NullArray::new(values.len())));
    }
    let array = parse_all::<Int64Array, i64>(values, |text| text.parse().ok())
        .or_else(|| parse_all::<UInt64Array, u64>(values, |text| text.parse().ok()))
        .or_else(|| parse_all::<Float64Array, f64>(values, exact_double))
        .or_else(|| parse_all::<BooleanArray, bool>(values, |text| text.parse().ok()))
        .or_else(|| parse_all::<StringArray, String>(values, |text| serde_json::from_str(text).ok()));
    array.ok_or_else(|| {
        Error::invalid(
            "its values must be all numbers, all strings or all booleans, or null; \
             send a number that fits neither a 64-bit integer nor a double as a string",
        )
    })
}

fn parse_all<A, T>(values: &[Option<&str>], parse: impl Fn(&str) -> Option<T>) -> Option<ArrayRef>
where
    A: arrow::array::Array + From<Vec<Option<T>>> + 'static,
{
    let parsed = values.iter().map(|value| value.map_or(Some(None), |text| parse(text).map(Some)));
    Some(Arc::new(A::from(parsed.collect::<Option<Vec<_>>>()?)))
}

fn exact_double(text: &str) -> Option<f64> {
    if text.contains(['.', 'e', 'E']) {
        return text.parse().ok().filter(|value: &f64| value.is_finite());
    }
    text.parse::<i64>().ok().filter(|value| value.unsigned_abs() <= MAX_EXACT_INTEGER).map(|value| value as f64)
}
