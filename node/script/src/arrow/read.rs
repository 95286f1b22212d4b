//! From Arrow to vectors. A value that its vector could hold only as another, or as a null, is an error.

use std::fmt::Display;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use tickwell_model::Grain;
use tickwell_script_value::{
    Blob, Data, Declared, Element, Error, Ragged, Result, Symbols, Text, Type, Vector, invalid, memory,
};

use super::{grain, stored_type, swap_bits};

/// Smaller requests are admitted unseen, and many of them add up.
const MIN_ADMITTED_ROWS: usize = 64 << 10;

pub(crate) fn from_arrow(array: &dyn Array, declared: Declared) -> Result<Vector> {
    let mut vector = Vector::empty(declared);
    extend_from_arrow(&mut vector, array).map(|()| vector)
}

/// Appends the array's values, in the vector's type. Times are rounded down to it. After an error the vector is spoilt.
pub(crate) fn extend_from_arrow(vector: &mut Vector, array: &dyn Array) -> Result<()> {
    let ty = vector.ty();
    memory::admit(array.len().max(vector.len().min(MIN_ADMITTED_ROWS)), vector.width())?;
    if vector.as_ragged().is_some() {
        return vector.extend(&rows_of(array, ty)?.into());
    }
    let converted = converted(array, ty)?;
    let array = converted.as_ref();
    vector.change(|data| match data {
        Data::I8(out) if ty == Type::Bool => {
            out.extend(array.as_boolean().iter().map(|truth| truth.map_or(i8::MIN, i8::from)));
            Ok(())
        }
        Data::I32(out) if ty.is_decimal() => narrowed(out, array.as_primitive::<Decimal128Type>(), ty),
        Data::I64(out) if ty.is_decimal() => narrowed(out, array.as_primitive::<Decimal128Type>(), ty),
        Data::I32(out) if ty.is_temporal() => narrowed(out, array.as_primitive::<Int64Type>(), ty),
        Data::I8(out) => copied(out, array.as_primitive::<Int8Type>(), ty),
        Data::I16(out) => copied(out, array.as_primitive::<Int16Type>(), ty),
        Data::I32(out) => copied(out, array.as_primitive::<Int32Type>(), ty),
        Data::I64(out) => copied(out, array.as_primitive::<Int64Type>(), ty),
        Data::I128(out) => copied(out, array.as_primitive::<Decimal128Type>(), ty),
        Data::F32(out) => copied(out, array.as_primitive::<Float32Type>(), ty),
        Data::F64(out) => copied(out, array.as_primitive::<Float64Type>(), ty),
        Data::U128(out) => array.as_binary::<i32>().iter().try_for_each(|bytes| {
            let bytes = bytes.filter(|bytes| !bytes.is_empty()).map(<[u8; 16]>::try_from).transpose();
            let bytes = bytes.map_err(|_| invalid!("a value of {ty} has 16 bytes"))?;
            out.push(bytes.map_or(0, |bytes| swap_bits(ty, u128::from_le_bytes(bytes))));
            Ok(())
        }),
        Data::Text(out) => {
            out.extend(array.as_string::<i32>().iter().map(|text| Text::from(text.unwrap_or_default())));
            Ok(())
        }
        Data::Blob(out) => {
            out.extend(array.as_binary::<i32>().iter().map(|bytes| Blob::from(bytes.unwrap_or_default())));
            Ok(())
        }
        Data::Symbol(symbols) => {
            intern(symbols, array.as_string());
            Ok(())
        }
        Data::Any(_) | Data::Ragged(_) => Err(invalid!("a stored column cannot be read as {ty}")),
    })
}

/// The array in the stored type of `ty`, or for a time as 64-bit counts of its unit.
fn converted(array: &dyn Array, ty: Type) -> Result<ArrayRef> {
    let exactly = |to: &DataType| {
        let cast = cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() });
        cast.map_err(|error| Error::from(error).context(format_args!("a value does not fit {ty}")))
    };
    match (grain(ty), Grain::of(array.data_type())) {
        (Some(grain), Some(stored)) if grain.contains(stored) => Ok(std::sync::Arc::new(grain.counts(array)?)),
        (Some(_), Some(_)) => converted(&exactly(&stored_type(ty.into())?)?, ty),
        (Some(_), None) => exactly(&DataType::Int64),
        _ if ty.is_text() && array.data_type().is_nested() => {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::new())?;
            let text = |row| array.is_valid(row).then(|| formatter.value(row).try_to_string()).transpose();
            Ok(std::sync::Arc::new((0..array.len()).map(text).collect::<Result<StringArray, _>>()?))
        }
        _ => exactly(&stored_type(ty.into())?),
    }
}

fn unreadable(value: impl Display, ty: Type) -> Error {
    invalid!("the stored value {value} is outside the range of {ty} in scripts, whose smallest value is its null")
}

fn copied<P: ArrowPrimitiveType>(out: &mut Vec<P::Native>, array: &PrimitiveArray<P>, ty: Type) -> Result<()>
where
    P::Native: Element + Display,
{
    let (start, values) = (out.len(), array.values());
    // What lies under a NULL is unspecified, so only a suspect is looked at more closely.
    if values.iter().fold(false, |found, value| found | Element::is_null(value))
        && let Some(value) = array.iter().flatten().find(Element::is_null)
    {
        return Err(unreadable(value, ty));
    }
    out.extend_from_slice(values);
    if let Some(valid) = array.nulls() {
        (!valid.inner()).set_indices().for_each(|row| out[start + row] = Element::null());
    }
    Ok(())
}

fn narrowed<P: ArrowPrimitiveType, T: Element + TryFrom<P::Native>>(
    out: &mut Vec<T>,
    array: &PrimitiveArray<P>,
    ty: Type,
) -> Result<()>
where
    P::Native: Display,
{
    out.reserve(array.len());
    for value in array {
        let narrow =
            |value| T::try_from(value).ok().filter(|narrow| !narrow.is_null()).ok_or_else(|| unreadable(value, ty));
        out.push(value.map_or_else(|| Ok(T::null()), narrow)?);
    }
    Ok(())
}

/// Stored rows come series by series, so a text is mostly that of the row before.
fn intern(symbols: &mut Symbols, texts: &StringArray) {
    let mut last = ("", 0);
    for text in texts.iter().map(Option::unwrap_or_default) {
        if text != last.0 {
            last = (text, symbols.intern(text));
        }
        symbols.codes_mut().push(last.1);
    }
}

/// A NULL list becomes a row without values.
fn rows_of(array: &dyn Array, ty: Type) -> Result<Ragged> {
    let lists = array.as_list_opt::<i32>().ok_or_else(|| invalid!("a stored column cannot be read as {ty}[]"))?;
    let (offsets, mut ends, mut values) = (lists.value_offsets(), Vec::with_capacity(lists.len()), Vector::empty(ty));
    let mut copied_to = offsets[0] as usize;
    let mut copy_until = |end: usize, resume: usize| {
        let from = std::mem::replace(&mut copied_to, resume);
        extend_from_arrow(&mut values, &lists.values().slice(from, end - from))
    };
    for row in 0..lists.len() {
        let (start, end) = (offsets[row] as usize, offsets[row + 1] as usize);
        let skipped = lists.is_null(row) && start < end;
        if skipped {
            copy_until(start, end)?;
        }
        ends.push(ends.last().copied().unwrap_or(0) + if skipped { 0 } else { end - start });
    }
    copy_until(offsets[lists.len()] as usize, 0)?;
    Ragged::new(ends, values)
}
