//! Converts written values to a column's type. A value that would change is refused or counted, never passed over.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, StringArray, StructArray, UInt32Array, new_null_array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::{CastOptions, cast_with_options, is_null, nullif, take};
use arrow::datatypes::{DataType, FieldRef, Fields, Float32Type, Float64Type, TimeUnit, TimestampNanosecondType};
use arrow::util::display::array_value_to_string;

use crate::types::{sql_name, tick_ns};
use crate::{Error, Result, names, padded_time};

pub struct Coerced {
    pub array: ArrayRef,
    /// Times that were finer than the column's unit, and lost the excess.
    pub truncated: usize,
}

pub fn coerce(array: &ArrayRef, to: &DataType) -> Result<Coerced> {
    let from = array.data_type();
    let exact = |array| Ok(Coerced { array, truncated: 0 });
    match (from, to) {
        _ if from == to => exact(Arc::clone(array)),
        (DataType::Dictionary(_, values), _) => coerce(&cast(array, values)?, to),
        (DataType::List(_), DataType::List(item)) => coerce_items(array.as_list(), item),
        (DataType::LargeList(item) | DataType::FixedSizeList(item, _), DataType::List(_)) => {
            coerce(&cast(array, &DataType::List(Arc::clone(item)))?, to)
        }
        (DataType::Struct(_), DataType::Struct(members)) => coerce_members(array.as_struct(), members),
        // The zone of an Arrow timestamp is only a way to show it: the values are UTC already.
        (DataType::Timestamp(unit, Some(_)), _) => {
            coerce(&cast(&cast(array, &DataType::Int64)?, &DataType::Timestamp(*unit, None))?, to)
        }
        (DataType::Timestamp(..), _) if tick_ns(to) > tick_ns(from) => coarsen(array, to),
        (DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View, DataType::Timestamp(..)) => {
            let (array, parsed) = match cast(array, to) {
                Ok(parsed) => (Arc::clone(array), parsed),
                Err(_) => {
                    let texts = cast(array, &DataType::Utf8)?;
                    let padded = texts.as_string::<i32>().iter().map(|text| text.map(padded_time));
                    let padded: ArrayRef = Arc::new(padded.collect::<StringArray>());
                    (Arc::clone(&padded), cast(&padded, to)?)
                }
            };
            // Nanoseconds reach only the years 1678 to 2261, so they serve to count and not to convert.
            let fine = arrow::compute::cast(&array, &DataType::Timestamp(TimeUnit::Nanosecond, None))?;
            let tick = tick_ns(to).unwrap_or(1);
            let times = fine.as_primitive::<TimestampNanosecondType>();
            Ok(Coerced { array: parsed, truncated: times.iter().flatten().filter(|ns| ns % tick != 0).count() })
        }
        _ if from.is_numeric() && !from.is_integer() && (to.is_integer() || to.is_temporal()) => {
            let whole = cast(array, if to.is_integer() { to } else { &DataType::Int64 })?;
            refuse_changed(array, &whole, to)?;
            exact(cast(&whole, to)?)
        }
        (DataType::Float64, DataType::Float32) => {
            let narrow = cast(array, to)?;
            let pairs = array.as_primitive::<Float64Type>().iter().zip(narrow.as_primitive::<Float32Type>());
            match pairs.filter_map(|(a, b)| a.zip(b)).find(|(a, b)| a.is_finite() && b.is_infinite()) {
                Some((value, _)) => Err(Error::invalid(format!("the value {value:e} does not fit FLOAT"))),
                None => exact(narrow),
            }
        }
        _ => exact(cast(array, to)?),
    }
}

fn coerce_items(list: &ListArray, item: &FieldRef) -> Result<Coerced> {
    // A NULL list may still have items, which are no values and need not fit.
    let hides_items = |(row, length): (usize, usize)| length > 0 && list.is_null(row);
    if list.null_count() > 0 && list.offsets().lengths().enumerate().any(hides_items) {
        let rows = UInt32Array::new((0..list.len() as u32).collect(), list.nulls().cloned());
        return coerce_items(take(list, &rows, None)?.as_list(), item);
    }
    // A slice of a list still has the items of the whole.
    let (start, end) = (list.offsets()[0] as usize, list.offsets()[list.len()] as usize);
    let items = coerce_part(&list.values().slice(start, end - start), item.data_type())?;
    let offsets = OffsetBuffer::from_lengths(list.offsets().lengths());
    let array = Arc::new(ListArray::try_new(Arc::clone(item), offsets, items.array, list.nulls().cloned())?);
    Ok(Coerced { array, ..items })
}

/// Members match by name, and those left out are NULL. They match by place if none has one of the names, or if those
/// that have stand in their places and the others are unnamed.
fn coerce_members(given: &StructArray, members: &Fields) -> Result<Coerced> {
    let known = members.iter().map(|member| member.name().as_str());
    let places: Vec<_> = given.fields().iter().map(|field| names::find(field.name(), known.clone())).collect();
    let keeps_place = |(position, name): (usize, &str)| match places[position] {
        Some(place) => place == position || members[position].name() == name,
        // What `struct(...)` calls a value that has no `AS`.
        None => name == format!("c{position}"),
    };
    let in_order = places.len() == members.len()
        && (places.iter().all(Option::is_none) || given.column_names().into_iter().enumerate().all(keeps_place));
    // The members of a NULL struct may hold anything.
    let absent = (given.null_count() > 0).then(|| is_null(given)).transpose()?;
    let (mut columns, mut truncated) = (vec![None; members.len()], 0);
    for (position, (field, values)) in given.fields().iter().zip(given.columns()).enumerate() {
        let name = field.name();
        let place = if in_order { Some(position) } else { places[position] }.ok_or_else(|| {
            Error::invalid(format!("there is no member '{name}'{}", names::suggestion(name, known.clone())))
        })?;
        let values = absent.as_ref().map_or_else(|| Ok(Arc::clone(values)), |absent| nullif(values, absent))?;
        let coerced = coerce_part(&values, members[place].data_type())
            .map_err(|error| error.context(format_args!("member '{name}'")))?;
        truncated += coerced.truncated;
        if columns[place].replace(coerced.array).is_some() {
            return Err(Error::invalid(format!("member '{name}' is given twice")));
        }
    }
    let columns = columns.into_iter().zip(members);
    let columns =
        columns.map(|(values, member)| values.unwrap_or_else(|| new_null_array(member.data_type(), given.len())));
    let array = Arc::new(StructArray::try_new(members.clone(), columns.collect(), given.nulls().cloned())?);
    Ok(Coerced { array, truncated })
}

/// Inside a list or a struct, the text of a time keeps its zone.
fn coerce_part(array: &ArrayRef, to: &DataType) -> Result<Coerced> {
    match array.data_type() {
        DataType::Timestamp(_, Some(_)) if to.is_string() => Ok(Coerced { array: cast(array, to)?, truncated: 0 }),
        _ => coerce(array, to),
    }
}

fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    if !arrow::compute::can_cast_types(array.data_type(), to) {
        return Err(Error::invalid(format!(
            "{} values cannot be stored as {}",
            sql_name(array.data_type()),
            sql_name(to)
        )));
    }
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// Rounds times down. Arrow's cast rounds towards zero, which moves times before 1970 forwards.
fn coarsen(array: &ArrayRef, to: &DataType) -> Result<Coerced> {
    use arrow::datatypes::Int64Type;
    let factor = tick_ns(to).unwrap_or(1) / tick_ns(array.data_type()).unwrap_or(1);
    let ticks = cast(array, &DataType::Int64)?;
    let ticks = ticks.as_primitive::<Int64Type>();
    let truncated = ticks.iter().flatten().filter(|time| time % factor != 0).count();
    let floored: ArrayRef = Arc::new(ticks.unary::<_, Int64Type>(|time| time.div_euclid(factor)));
    let floored = if *to == DataType::Date32 { cast(&floored, &DataType::Int32)? } else { floored };
    Ok(Coerced { array: cast(&floored, to)?, truncated })
}

fn refuse_changed(original: &ArrayRef, converted: &ArrayRef, to: &DataType) -> Result<()> {
    // Floats compare by their bits, where -0.0 is not the 0.0 that comes back from an integer.
    let original = match original.data_type().is_floating() {
        true => Arc::new(
            cast(original, &DataType::Float64)?.as_primitive::<Float64Type>().unary::<_, Float64Type>(|v| v + 0.0),
        ),
        false => Arc::clone(original),
    };
    match distinct(&original, &cast(converted, original.data_type())?)?.values().set_indices().next() {
        Some(row) => {
            let value = array_value_to_string(&original, row)?;
            Err(Error::invalid(format!("the value {value} is not a whole number, as {} needs", sql_name(to))))
        }
        None => Ok(()),
    }
}
