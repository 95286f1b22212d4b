//! Single values as text, shared by CSV and JSON.
//!
//! Times are written here because Arrow's formatter fails past the year 262142, which a column can hold.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, downcast_integer_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type, Float64Type, Int64Type};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use tickwell_model::{Result, types};

const DAY_SECONDS: i64 = 86_400;
const SECOND_NS: i64 = 1_000_000_000;

/// What was written, which decides the quoting around it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Written {
    /// A JSON number or boolean.
    Literal,
    NotANumber,
    /// Text of our own making, with no quote, comma or line break in it.
    Plain,
    Time,
    /// Any text.
    Text,
}

/// Appends the value in a row, which must not be NULL.
pub(super) type Scalar<'a> = Box<dyn Fn(usize, &mut Vec<u8>) -> Result<Written> + 'a>;

/// The array without dictionary or run-end encoding at its top level.
pub(super) fn decoded(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Dictionary(_, values) => decoded(&cast(array, values)?),
        DataType::RunEndEncoded(_, values) => decoded(&cast(array, values.data_type())?),
        _ => Ok(Arc::clone(array)),
    }
}

pub(super) fn scalar(array: &dyn Array) -> Result<Scalar<'_>> {
    use DataType as T;
    Ok(downcast_integer_array! {
        array => Box::new(move |row, out| literal(array.value(row), out)),
        T::Boolean => {
            let array = array.as_boolean();
            Box::new(move |row, out| literal(array.value(row), out))
        }
        T::Float16 | T::Float32 => {
            let values = cast(array, &T::Float32)?.as_primitive::<Float32Type>().values().clone();
            Box::new(move |row, out| float(values[row], out))
        }
        T::Float64 => {
            let values = array.as_primitive::<Float64Type>().values();
            Box::new(move |row, out| float(values[row], out))
        }
        T::Utf8 => text(move |row| array.as_string::<i32>().value(row)),
        T::LargeUtf8 => text(move |row| array.as_string::<i64>().value(row)),
        T::Utf8View => text(move |row| array.as_string_view().value(row)),
        T::Binary => hex(move |row| array.as_binary::<i32>().value(row)),
        T::LargeBinary => hex(move |row| array.as_binary::<i64>().value(row)),
        T::BinaryView => hex(move |row| array.as_binary_view().value(row)),
        T::FixedSizeBinary(_) => hex(move |row| array.as_fixed_size_binary().value(row)),
        T::Timestamp(..) | T::Date32 | T::Date64 => time(array)?,
        T::Decimal32(..) | T::Decimal64(..) | T::Decimal128(..) | T::Decimal256(..) => {
            display(array, Written::Literal)?
        }
        _ => display(array, Written::Text)?,
    })
}

fn literal(value: impl serde::Serialize, out: &mut Vec<u8>) -> Result<Written> {
    serde_json::to_writer(out, &value).map_err(std::io::Error::from)?;
    Ok(Written::Literal)
}

fn float(value: impl serde::Serialize + Into<f64> + Copy, out: &mut Vec<u8>) -> Result<Written> {
    let (word, written) = match value.into() {
        wide if wide.is_finite() => return literal(value, out),
        f64::INFINITY => ("Infinity", Written::Plain),
        f64::NEG_INFINITY => ("-Infinity", Written::Plain),
        _ => ("NaN", Written::NotANumber),
    };
    out.extend_from_slice(word.as_bytes());
    Ok(written)
}

fn text<'a>(value: impl Fn(usize) -> &'a str + 'a) -> Scalar<'a> {
    Box::new(move |row, out| {
        out.extend_from_slice(value(row).as_bytes());
        Ok(Written::Text)
    })
}

fn hex<'a>(value: impl Fn(usize) -> &'a [u8] + 'a) -> Scalar<'a> {
    Box::new(move |row, out| {
        let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
        out.extend_from_slice(b"\\x");
        out.extend(value(row).iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
        Ok(Written::Text)
    })
}

fn display(array: &dyn Array, written: Written) -> Result<Scalar<'_>> {
    const OPTIONS: FormatOptions = FormatOptions::new().with_display_error(false);
    let formatter = ArrayFormatter::try_new(array, &OPTIONS)?;
    Ok(Box::new(move |row, out| {
        out.extend_from_slice(formatter.value(row).try_to_string()?.as_bytes());
        Ok(written)
    }))
}

fn time(array: &dyn Array) -> Result<Scalar<'static>> {
    let ticks = cast(array, &DataType::Int64)?.as_primitive::<Int64Type>().values().clone();
    if let DataType::Date32 | DataType::Date64 = array.data_type() {
        let per_day = if *array.data_type() == DataType::Date64 { DAY_SECONDS * 1000 } else { 1 };
        return Ok(Box::new(move |row, out| date(ticks[row].div_euclid(per_day), out).map(|()| Written::Plain)));
    }
    let tick_ns = types::tick_ns(array.data_type()).unwrap_or(1);
    let per_second = SECOND_NS / tick_ns;
    Ok(Box::new(move |row, out| {
        let (seconds, ns) = (ticks[row].div_euclid(per_second), ticks[row].rem_euclid(per_second) * tick_ns);
        date(seconds.div_euclid(DAY_SECONDS), out)?;
        let of_day = seconds.rem_euclid(DAY_SECONDS);
        digits::<2>(b'T', of_day / 3600, out);
        digits::<2>(b':', of_day / 60 % 60, out);
        digits::<2>(b':', of_day % 60, out);
        match ns {
            0 => {}
            _ if ns % 1_000_000 == 0 => digits::<3>(b'.', ns / 1_000_000, out),
            _ if ns % 1_000 == 0 => digits::<6>(b'.', ns / 1_000, out),
            _ => digits::<9>(b'.', ns, out),
        }
        out.push(b'Z');
        Ok(Written::Time)
    }))
}

fn date(days: i64, out: &mut Vec<u8>) -> Result<()> {
    use chrono::Datelike;
    // The calendar repeats every 400 years, so chrono need only handle the first such cycle.
    const CYCLE_DAYS: i64 = 146_097;
    let in_cycle = chrono::NaiveDate::from_epoch_days(days.rem_euclid(CYCLE_DAYS) as i32).unwrap_or_default();
    match i64::from(in_cycle.year()) + days.div_euclid(CYCLE_DAYS) * 400 {
        year @ 0..=9999 => digits::<3>(b'0' + (year / 1000) as u8, year, out),
        year => write!(out, "{year:+05}")?,
    }
    digits::<2>(b'-', in_cycle.month().into(), out);
    digits::<2>(b'-', in_cycle.day().into(), out);
    Ok(())
}

/// Appends `before` and the last `N` digits of `value`.
fn digits<const N: usize>(before: u8, mut value: i64, out: &mut Vec<u8>) {
    let mut text = [0; N];
    for digit in text.iter_mut().rev() {
        *digit = b'0' + (value % 10) as u8;
        value /= 10;
    }
    out.push(before);
    out.extend_from_slice(&text);
}
