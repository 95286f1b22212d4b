//! Converts cells to arrays of a known type. A value that would change on the way is an error, or is counted.

mod nested;
mod times;

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryBuilder, BooleanArray, NullBufferBuilder, PrimitiveArray, StringBuilder};
use arrow::datatypes::*;
use tickwell_model::types::sql_name;

use super::cells::{Cell, Cells, Kind};
use super::markers::Markers;
use super::number::{self, Number};
use super::options::{DateOrder, DecimalMark, NumericTime, Zone};
use super::report::shown;
use super::time;

/// How one file writes one column. Where a convention is not known, a value that depends on it is an error.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    pub(crate) decimal: Option<DecimalMark>,
    pub(crate) order: Option<DateOrder>,
    pub(crate) numeric_time: Option<NumericTime>,
    /// Whether a number for a time counts in the unit of that time's type, which in a struct may differ by member.
    pub(crate) counts_in_own_unit: bool,
    /// The markers that mean NULL even though the column is text.
    pub(crate) null_in_text: u32,
}

/// The times that were stored, but perhaps not as they were meant.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    /// Finer than their column's unit.
    pub(crate) truncated: u64,
    /// In the hour that comes twice when clocks go back.
    pub(crate) repeated: u64,
}

pub(crate) struct Fault {
    pub(crate) row: usize,
    pub(crate) message: String,
}

/// What is wrong with a value, as the rest of a sentence that starts with it.
type Parsed<T> = Result<T, String>;

pub(crate) struct Builder<'a> {
    reading: Reading,
    markers: &'a Markers,
    zone: Option<Zone>,
    tally: &'a mut Tally,
    scratch: String,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(reading: Reading, markers: &'a Markers, zone: Option<Zone>, tally: &'a mut Tally) -> Self {
        Self { reading, markers, zone, tally, scratch: String::new() }
    }

    pub(crate) fn build(&mut self, column: Cells, to: &DataType) -> Result<ArrayRef, Fault> {
        use DataType as T;
        if self.reading.counts_in_own_unit {
            let unit = if let T::Timestamp(unit, _) = to { Some(NumericTime::Epoch(*unit)) } else { None };
            self.reading.numeric_time = unit;
        }
        match to {
            T::Utf8 => Ok(self.text(column)),
            T::Binary => self.binary(column),
            T::Boolean => self.booleans(column),
            T::Int8 => self.integers::<Int8Type>(column),
            T::Int16 => self.integers::<Int16Type>(column),
            T::Int32 => self.integers::<Int32Type>(column),
            T::Int64 => self.integers::<Int64Type>(column),
            T::UInt8 => self.integers::<UInt8Type>(column),
            T::UInt16 => self.integers::<UInt16Type>(column),
            T::UInt32 => self.integers::<UInt32Type>(column),
            T::UInt64 => self.integers::<UInt64Type>(column),
            T::Float32 => self.primitive::<Float32Type>(column, to, |own, kind, text| own.float(kind, text, to)),
            T::Float64 => self.primitive::<Float64Type>(column, to, |own, kind, text| own.float(kind, text, to)),
            T::Decimal128(precision, scale) => self.primitive::<Decimal128Type>(column, to, |own, kind, text| {
                own.decimal(kind, text, *precision, *scale).map(i256::as_i128)
            }),
            T::Decimal256(precision, scale) => self
                .primitive::<Decimal256Type>(column, to, |own, kind, text| own.decimal(kind, text, *precision, *scale)),
            T::Date32 => self.primitive::<Date32Type>(column, to, Self::date),
            T::Timestamp(TimeUnit::Millisecond, _) => self.timestamps::<TimestampMillisecondType>(column, to),
            T::Timestamp(TimeUnit::Microsecond, _) => self.timestamps::<TimestampMicrosecondType>(column, to),
            T::Timestamp(TimeUnit::Nanosecond, _) => self.timestamps::<TimestampNanosecondType>(column, to),
            T::Time64(TimeUnit::Nanosecond) => self.primitive::<Time64NanosecondType>(column, to, |_, _, text| {
                time::parse_clock(text).ok_or_else(|| "is not a time of day".to_owned())
            }),
            T::Duration(TimeUnit::Nanosecond) => {
                self.primitive::<DurationNanosecondType>(column, to, |_, _, text| times::duration(text))
            }
            T::List(item) => self.lists(column, item),
            T::Struct(members) => self.structs(column, members),
            T::Map(entries, _) => self.maps(column, entries),
            _ => Err(Fault { row: 0, message: format!("text cannot be read as {}", sql_name(to)) }),
        }
    }

    /// The text of a cell in a column that is not text, unless it is missing.
    #[inline]
    fn present<'t>(&self, cell: Cell, all: &'t str) -> Option<&'t str> {
        Some(cell.trimmed(all)).filter(|text| !text.is_empty() && self.markers.find(text) == 0)
    }

    #[inline]
    fn is_null_text(&self, cell: Cell, all: &str) -> bool {
        let may_be_marker = matches!(cell.kind, Kind::Bare | Kind::Literal) || self.markers.given;
        cell.kind == Kind::Absent
            || (may_be_marker && self.markers.find(cell.text(all)) & self.reading.null_in_text != 0)
    }

    #[inline]
    fn primitive<T: ArrowPrimitiveType>(
        &mut self,
        column: Cells,
        to: &DataType,
        mut parse: impl FnMut(&mut Self, Kind, &str) -> Parsed<T::Native>,
    ) -> Result<ArrayRef, Fault> {
        let (mut values, mut nulls) =
            (Vec::with_capacity(column.cells.len()), NullBufferBuilder::new(column.cells.len()));
        for (row, cell) in column.cells.iter().enumerate() {
            let as_nan = || {
                Some(cell.trimmed(column.text))
                    .filter(|text| to.is_floating() && self.markers.is_not_a_number(cell.kind, text))
            };
            let text = self.present(*cell, column.text).or_else(as_nan);
            nulls.append(text.is_some());
            values.push(match text {
                Some(text) => parse(self, cell.kind, text).map_err(|reason| fault(row, text, &reason))?,
                None => T::Native::default(),
            });
        }
        Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls.finish()).with_data_type(to.clone())))
    }

    fn text(&self, column: Cells) -> ArrayRef {
        let bytes = column.cells.iter().map(|cell| cell.text(column.text).len()).sum();
        let mut builder = StringBuilder::with_capacity(column.cells.len(), bytes);
        for cell in column.cells {
            builder.append_option((!self.is_null_text(*cell, column.text)).then(|| cell.text(column.text)));
        }
        Arc::new(builder.finish())
    }

    /// `\x` and hexadecimal digits, as exports write bytes, or else the text's own bytes.
    fn binary(&self, column: Cells) -> Result<ArrayRef, Fault> {
        let mut builder = BinaryBuilder::new();
        let byte = |pair: &[u8]| {
            Some((char::from(pair[0]).to_digit(16)? * 16 + char::from(*pair.get(1)?).to_digit(16)?) as u8)
        };
        for (row, cell) in column.cells.iter().enumerate() {
            let text = cell.text(column.text);
            match text.strip_prefix("\\x").map(|hex| hex.as_bytes().chunks(2).map(byte).collect::<Option<Vec<u8>>>()) {
                _ if self.is_null_text(*cell, column.text) => builder.append_null(),
                Some(bytes) => builder.append_value(bytes.ok_or_else(|| fault(row, text, "is not hexadecimal"))?),
                None => builder.append_value(text),
            }
        }
        Ok(Arc::new(builder.finish()))
    }

    fn booleans(&self, column: Cells) -> Result<ArrayRef, Fault> {
        const WORDS: [[&str; 6]; 2] = [["false", "f", "no", "n", "off", "0"], ["true", "t", "yes", "y", "on", "1"]];
        let parse = |(row, cell): (usize, &Cell)| {
            let Some(text) = self.present(*cell, column.text) else { return Ok(None) };
            let found = WORDS.iter().position(|words| words.iter().any(|word| word.eq_ignore_ascii_case(text)));
            found.map(|value| Some(value == 1)).ok_or_else(|| fault(row, text, "is not true or false"))
        };
        Ok(Arc::new(column.cells.iter().enumerate().map(parse).collect::<Result<BooleanArray, Fault>>()?))
    }

    #[inline]
    fn number<'t>(&'t mut self, kind: Kind, text: &'t str) -> Parsed<Number<'t>> {
        let mark = if kind == Kind::Literal { None } else { self.reading.decimal };
        if mark.is_none() && text.contains(',') {
            return Err("is not a number, unless --decimal-separator says what its comma means".to_owned());
        }
        number::parse(text, mark.unwrap_or(DecimalMark::Point), &mut self.scratch)
            .ok_or_else(|| "is not a number".to_owned())
    }

    fn integers<T: ArrowPrimitiveType<Native: TryFrom<i128>>>(&mut self, column: Cells) -> Result<ArrayRef, Fault> {
        let name = sql_name(&T::DATA_TYPE);
        self.primitive::<T>(column, &T::DATA_TYPE, |own, kind, text| {
            let value = match number::plain_integer(text) {
                Some(value) => Some(value.into()),
                None => match own.number(kind, text)?.scaled(0) {
                    Some((_, false)) => return Err(format!("is not a whole number, as {name} needs")),
                    scaled => scaled.and_then(|(value, _)| value.to_i128()),
                },
            };
            value.and_then(|value| value.try_into().ok()).ok_or_else(|| format!("does not fit {name}"))
        })
    }

    #[inline]
    fn float<F: std::str::FromStr + Into<f64> + Copy>(&mut self, kind: Kind, text: &str, to: &DataType) -> Parsed<F> {
        let spelled = if self.markers.is_not_a_number(kind, text) { text } else { self.number(kind, text)?.text };
        let overflows = |value: &F| (*value).into().is_infinite() && spelled.contains(|c: char| c.is_ascii_digit());
        spelled.parse().ok().filter(|value| !overflows(value)).ok_or_else(|| format!("does not fit {}", sql_name(to)))
    }

    fn decimal(&mut self, kind: Kind, text: &str, precision: u8, scale: i8) -> Parsed<i256> {
        match self.number(kind, text)?.scaled(scale.into()) {
            Some((value, true)) if Decimal256Type::is_valid_decimal_precision(value, precision) => Ok(value),
            Some((_, false)) => Err(format!("has more decimals than DECIMAL({precision}, {scale}) keeps")),
            _ => Err(format!("does not fit DECIMAL({precision}, {scale})")),
        }
    }
}

#[cold]
fn fault(row: usize, text: &str, reason: &str) -> Fault {
    Fault { row, message: format!("{} {reason}", shown(text)) }
}
