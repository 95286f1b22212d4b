//! Reads the text of values into Arrow, in a type that holds them exactly. Fitting them to a column is the engine's job.

use std::borrow::Cow;
use std::str::FromStr;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BinaryArray, DurationNanosecondArray, Float32Array, Float64Array, IntervalMonthDayNanoArray,
    ListArray, RecordBatch, StringArray, StringBuilder, new_empty_array,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::concat;
use arrow::compute::kernels::cast_utils::{IntervalParseConfig, IntervalUnit, parse_interval_month_day_nano_config};
use arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Field, IntervalMonthDayNano, TimeUnit,
};
use tickwell_formats::JsonRows;
use tickwell_model::{ColumnSpec, Duplicates, Error, ErrorKind, Result, TableOptions, TableSchema, TableSpec, coerce};

use super::datum::DAY_MICROS;
use super::numeric::Decimal;
use super::{Scalar, WireType};

/// `wanted` is the type of the column that the values meet, or `Null`. It chooses among the types that `of` stands for.
pub(in crate::postgres) fn to_array(texts: &StringArray, of: WireType, wanted: &DataType) -> Result<ArrayRef> {
    if let Some(element) = of.element() {
        return lists(texts, element, if let DataType::List(item) = wanted { item.data_type() } else { wanted });
    }
    let strings: ArrayRef = Arc::new(texts.clone());
    let cast = |to| coerce(&strings, &to).map(|coerced| coerced.array);
    Ok(match of.scalar {
        Scalar::Text | Scalar::Jsonb if wanted.is_nested() => from_json(texts, wanted)?,
        Scalar::Text | Scalar::Jsonb | Scalar::Uuid | Scalar::Other => strings,
        Scalar::Bool => cast(DataType::Boolean)?,
        Scalar::Int2 | Scalar::Int4 | Scalar::Int8 | Scalar::Oid => cast(DataType::Int64)?,
        Scalar::Float4 => Arc::new(Float32Array::from(each(texts, of, float)?)),
        Scalar::Float8 => Arc::new(Float64Array::from(each(texts, of, float)?)),
        Scalar::Numeric if *wanted == DataType::UInt64 => coerce(&decimals(texts, of)?, wanted)?.array,
        Scalar::Numeric => decimals(texts, of)?,
        Scalar::Bytes => Arc::new(BinaryArray::from_iter(each(texts, of, bytes)?)),
        Scalar::Date => coerce(&without_offsets(texts, "YYYY-MM-DD".len()), &DataType::Date32)?.array,
        Scalar::Time => coerce(&without_offsets(texts, "HH:MM".len()), &DataType::Time64(TimeUnit::Nanosecond))?.array,
        Scalar::Timestamp | Scalar::ZonedTimestamp => {
            match coerce(&strings, &DataType::Timestamp(TimeUnit::Microsecond, None))? {
                micros if micros.truncated == 0 => micros.array,
                _ => cast(DataType::Timestamp(TimeUnit::Nanosecond, None))?,
            }
        }
        Scalar::Interval if matches!(wanted, DataType::Duration(_)) => {
            Arc::new(DurationNanosecondArray::from(each(texts, of, duration)?))
        }
        Scalar::Interval => Arc::new(IntervalMonthDayNanoArray::from(each(texts, of, interval)?)),
    })
}

fn each<T>(texts: &StringArray, of: WireType, read: fn(&str) -> Option<T>) -> Result<Vec<Option<T>>> {
    texts
        .iter()
        .map(|text| text.map(|text| read(text).ok_or_else(|| unreadable(text, &of.name()))).transpose())
        .collect()
}

fn unreadable(text: &str, type_name: &str) -> Error {
    Error::invalid(format!("'{text:.60}' cannot be read as {type_name}"))
}

pub(in crate::postgres) fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|error| Error::invalid(format!("the text is not UTF-8: {error}")))
}

/// Digits that are too large for the type must not pass for infinity.
fn float<T: FromStr + Into<f64> + Copy>(text: &str) -> Option<T> {
    let value = text.trim().parse::<T>().ok()?;
    (value.into().is_finite() || !text.contains(|c: char| c.is_ascii_digit())).then_some(value)
}

/// No decimal holds NaN or an infinity, so those are floats, unless there are numbers beside them.
fn decimals(texts: &StringArray, of: WireType) -> Result<ArrayRef> {
    let is_special = |text| float::<f64>(text).is_some_and(|value| !value.is_finite());
    if texts.null_count() < texts.len() && texts.iter().flatten().all(is_special) {
        return Ok(Arc::new(Float64Array::from(each(texts, of, float)?)));
    }
    let values = each(texts, of, Decimal::parse)?;
    let longest = |part: fn(&Decimal) -> usize| values.iter().flatten().map(part).max().unwrap_or(0);
    let scale = longest(|value| value.fraction.len());
    let to = match u8::try_from((longest(|value| value.whole.len()) + scale).max(1)) {
        Ok(precision @ ..=DECIMAL128_MAX_PRECISION) => DataType::Decimal128(precision, scale as i8),
        Ok(precision @ ..=DECIMAL256_MAX_PRECISION) => DataType::Decimal256(precision, scale as i8),
        _ => return Err(Error::invalid(format!("a numeric has at most {DECIMAL256_MAX_PRECISION} digits here"))),
    };
    let plain: StringArray = values.iter().map(|value| value.as_ref().map(Decimal::to_string)).collect();
    Ok(coerce(&(Arc::new(plain) as ArrayRef), &to)?.array)
}

/// JDBC ends dates and times of day with its zone, like `2031-01-02 +08`, and counts on that being ignored.
fn without_offsets(texts: &StringArray, shortest: usize) -> ArrayRef {
    let is_offset = |digits: &str| digits.trim_end().bytes().all(|byte| byte.is_ascii_digit() || byte == b':');
    let end = |text: &str| {
        text.rfind(['+', '-']).filter(|at| *at >= shortest && is_offset(&text[at + 1..])).unwrap_or(text.len())
    };
    Arc::new(texts.iter().map(|text| text.map(|text| text[..end(text)].trim_end())).collect::<StringArray>())
}

/// `\x` and hexadecimal digits, or else bytes among which `\\` and `\ooo` are escapes.
fn bytes(text: &str) -> Option<Vec<u8>> {
    let number = |digits: &[u8], radix: u32| {
        let value = digits.iter().try_fold(0, |sum, digit| Some(sum * radix + char::from(*digit).to_digit(radix)?));
        u8::try_from(value?).ok()
    };
    if let Some(digits) = text.strip_prefix("\\x") {
        return digits.as_bytes().chunks(2).map(|pair| number(pair.get(..2)?, 16)).collect();
    }
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
    loop {
        let (byte, length) = match rest {
            [] => return Some(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', digits @ ..] => (number(digits.get(..3)?, 8)?, 4),
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

/// Arrow reads counts with their units, but neither a `+` nor the `-04:05:06` that may follow them.
fn interval(text: &str) -> Option<IntervalMonthDayNano> {
    let spell = |word: &str| {
        let word = word.strip_prefix('+').unwrap_or(word);
        let Some((first, rest)) = word.split_once(':') else { return word.to_owned() };
        let sign = if first.starts_with('-') { "-" } else { "" };
        match rest.split_once(':') {
            Some((minutes, seconds)) => format!("{first} hours {sign}{minutes} minutes {sign}{seconds} seconds"),
            // PostgreSQL takes two parts for hours and minutes only if there is no fraction.
            None if rest.contains('.') => format!("{first} minutes {sign}{rest} seconds"),
            None => format!("{first} hours {sign}{rest} minutes"),
        }
    };
    let spelled = text.split_whitespace().map(spell).collect::<Vec<_>>().join(" ");
    let config = IntervalParseConfig::new(IntervalUnit::Second);
    parse_interval_month_day_nano_config(&spelled, config).ok().filter(|_| !spelled.is_empty())
}

/// A month has no fixed length.
fn duration(text: &str) -> Option<i64> {
    let span = interval(text).filter(|span| span.months == 0)?;
    i64::from(span.days).checked_mul(DAY_MICROS * 1000)?.checked_add(span.nanoseconds)
}

/// As the one column of a table, which is how the import's reader takes values.
fn from_json(texts: &StringArray, wanted: &DataType) -> Result<ArrayRef> {
    let columns = vec![ColumnSpec::new("json", wanted.clone())];
    let table =
        TableSchema::new(TableSpec { columns, time_column: None, options: TableOptions::new(Duplicates::All) })?;
    let (mut rows, mut batches) = (JsonRows::new(Arc::new(table)), Vec::new());
    for (number, text) in (1..).zip(texts) {
        batches.extend(rows.push(number, &format!("{{\"json\":{}}}", text.unwrap_or("null")))?);
    }
    batches.extend(rows.take()?);
    let parts: Vec<_> = batches.iter().flat_map(RecordBatch::columns).map(AsRef::as_ref).collect();
    if parts.is_empty() { Ok(new_empty_array(wanted)) } else { Ok(concat(&parts)?) }
}

fn lists(texts: &StringArray, element: WireType, wanted: &DataType) -> Result<ArrayRef> {
    let mut elements = StringBuilder::with_capacity(0, 0);
    let lengths = texts.iter().map(|text| text.map_or(Ok(0), |text| read_elements(text, &mut elements)));
    let offsets = OffsetBuffer::from_lengths(lengths.collect::<Result<Vec<_>>>()?);
    let values = to_array(&elements.finish(), element, wanted)?;
    let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
    Ok(Arc::new(ListArray::try_new(item, offsets, values, texts.nulls().cloned())?))
}

/// Appends the elements of `{a,NULL,"b c"}`, and counts them.
fn read_elements(text: &str, elements: &mut StringBuilder) -> Result<usize> {
    let malformed = || unreadable(text, "an array");
    let inner = text.trim_ascii().strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).ok_or_else(malformed)?;
    if inner.trim_ascii().is_empty() {
        return Ok(0);
    }
    // Spaces count only up to `protected`, the end of what was quoted or escaped, and between other characters.
    let (mut value, mut protected, mut is_quoted, mut count) = (String::new(), None, false, 0);
    let mut chars = inner.chars().chain([',']);
    while let Some(c) = chars.next() {
        match c {
            '\\' | '"' => {
                is_quoted ^= c == '"';
                value.extend(if c == '\\' { chars.next() } else { None });
                protected = Some(value.len());
            }
            _ if is_quoted => value.push(c),
            '{' | '}' => return Err(too_many_dimensions()),
            ',' => {
                let element = &value[..value.trim_ascii_end().len().max(protected.unwrap_or(0))];
                match protected.take() {
                    None if element.is_empty() => return Err(malformed()),
                    None if element.eq_ignore_ascii_case("NULL") => elements.append_null(),
                    _ => elements.append_value(element),
                }
                value.clear();
                count = check_length(count + 1)?;
            }
            _ if c.is_ascii_whitespace() && value.is_empty() => {}
            _ => value.push(c),
        }
    }
    if protected.is_some() { Err(malformed()) } else { Ok(count) }
}

/// Each element takes more room while it is read than it did on the wire.
pub(super) fn check_length(length: usize) -> Result<usize> {
    const MAX_ELEMENTS: usize = 1_000_000;
    match length {
        ..=MAX_ELEMENTS => Ok(length),
        _ => Err(Error::new(ErrorKind::TooLarge, format!("an array has at most {MAX_ELEMENTS} elements"))),
    }
}

pub(super) fn too_many_dimensions() -> Error {
    Error::unsupported("an array has only one dimension here")
}

/// Resolves the backslashes of `COPY`'s text format and of `E'...'` strings.
pub(in crate::postgres) fn unescape(mut rest: &[u8]) -> Cow<'_, [u8]> {
    if !rest.contains(&b'\\') {
        return Cow::Borrowed(rest);
    }
    let number = |digits: &[u8], most: usize, radix: u32| {
        let values = digits.iter().take(most).map_while(|digit| char::from(*digit).to_digit(radix));
        values.fold((0u8, 0), |(sum, count), value| (sum.wrapping_mul(radix as u8) + value as u8, count + 1))
    };
    let mut bytes = Vec::with_capacity(rest.len());
    while let Some(byte) = rest.split_off_first() {
        let (byte, taken) = match (*byte, rest) {
            (b'\\', [b'0'..=b'7', ..]) => number(rest, 3, 8),
            (b'\\', [b'x', digit, ..]) if digit.is_ascii_hexdigit() => {
                let (byte, count) = number(&rest[1..], 2, 16);
                (byte, count + 1)
            }
            (b'\\', [letter, ..]) => {
                (b"btnvfr".iter().position(|known| known == letter).map_or(*letter, |at| 8 + at as u8), 1)
            }
            (byte, _) => (byte, 0),
        };
        bytes.push(byte);
        rest = &rest[taken..];
    }
    Cow::Owned(bytes)
}
