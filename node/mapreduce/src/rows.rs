//! Rows as JavaScript objects. A member that is NULL or an empty list is left out, as in EventQL.

use std::fmt::Write;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::NullBuffer;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Fields, Float64Type, Int64Type, UInt64Type};
use rquickjs::object::Property;
use rquickjs::{Atom, BigInt, Ctx, IntoJs, Object, Value};
use tickwell_model::Error;

use crate::sandbox::Fallible;

const MAX_EXACT_INTEGER: u64 = (1 << 53) - 1;
const MAX_EXACT_DIGITS: u8 = 15;

/// Gives the value in a row.
pub(crate) type Reader<'js> = Box<dyn FnMut(usize) -> rquickjs::Result<Value<'js>> + 'js>;

pub(crate) fn objects<'js>(ctx: &Ctx<'js>, fields: &Fields, columns: &[ArrayRef]) -> Fallible<Reader<'js>> {
    let mut members = Vec::new();
    for (field, column) in fields.iter().zip(columns) {
        members.push((Atom::from_str(ctx.clone(), field.name())?, presence(column), present(ctx, column)?));
    }
    let ctx = ctx.clone();
    Ok(Box::new(move |row| {
        let object = Object::new(ctx.clone())?;
        for (name, presence, read) in &mut members {
            if presence.as_ref().is_none_or(|presence| presence.is_valid(row)) {
                define(&object, name.clone(), read(row)?)?;
            }
        }
        Ok(object.into_value())
    }))
}

/// Unlike an assignment, it takes `__proto__` for a name like any other.
fn define<'js>(object: &Object<'js>, name: Atom<'js>, value: Value<'js>) -> rquickjs::Result<()> {
    object.prop(name, Property::from(value).writable().enumerable().configurable())
}

fn presence(column: &ArrayRef) -> Option<NullBuffer> {
    let Some(list) = column.as_list_opt::<i32>() else { return column.logical_nulls() };
    Some((0..list.len()).map(|row| list.is_valid(row) && list.value_length(row) > 0).collect())
}

fn nullable<'js>(ctx: &Ctx<'js>, array: &ArrayRef) -> Fallible<Reader<'js>> {
    let (ctx, mut read) = (ctx.clone(), present(ctx, array)?);
    let Some(nulls) = array.logical_nulls() else { return Ok(read) };
    Ok(Box::new(move |row| if nulls.is_valid(row) { read(row) } else { Ok(Value::new_null(ctx.clone())) }))
}

/// For the rows that are not NULL. Timestamps count in their column's unit.
fn present<'js>(ctx: &Ctx<'js>, array: &ArrayRef) -> Fallible<Reader<'js>> {
    use DataType as T;
    let (ctx, strict) = (ctx.clone(), CastOptions { safe: false, ..CastOptions::default() });
    let as_type = |to: &DataType| cast_with_options(array, to, &strict).map_err(Error::from);
    Ok(match array.data_type() {
        T::Boolean => {
            let values = array.as_boolean().clone();
            Box::new(move |row| Ok(Value::new_bool(ctx.clone(), values.value(row))))
        }
        T::UInt64 => {
            let values = array.as_primitive::<UInt64Type>().values().clone();
            Box::new(move |row| match values[row] {
                exact @ ..=MAX_EXACT_INTEGER => Ok(Value::new_number(ctx.clone(), exact as f64)),
                large => BigInt::from_u64(ctx.clone(), large).map(BigInt::into_value),
            })
        }
        whole if whole.is_integer() || matches!(whole, T::Timestamp(..) | T::Duration(_)) => {
            let values = as_type(&T::Int64)?.as_primitive::<Int64Type>().values().clone();
            Box::new(move |row| match values[row] {
                large if large.unsigned_abs() > MAX_EXACT_INTEGER => Value::new_big_int(ctx.clone(), large),
                exact => Ok(Value::new_number(ctx.clone(), exact as f64)),
            })
        }
        T::Float32 | T::Float64 | T::Decimal128(..=MAX_EXACT_DIGITS, _) => {
            let values = as_type(&T::Float64)?.as_primitive::<Float64Type>().values().clone();
            Box::new(move |row| Ok(Value::new_float(ctx.clone(), values[row])))
        }
        T::Binary => {
            let values = array.as_binary::<i32>().clone();
            Box::new(move |row| {
                let mut text = "\\x".to_owned();
                values.value(row).iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
                text.into_js(&ctx)
            })
        }
        T::Struct(fields) => objects(&ctx, fields, array.as_struct().columns())?,
        T::List(_) => lists(ctx, array)?,
        T::Map(..) => maps(ctx, array)?,
        _ => texts(ctx, &as_type(&T::Utf8)?),
    })
}

/// A tag repeats from row to row, and then so does its string.
fn texts<'js>(ctx: Ctx<'js>, array: &ArrayRef) -> Reader<'js> {
    let (values, mut last) = (array.as_string::<i32>().clone(), None::<(usize, Value<'js>)>);
    Box::new(move |row| match &last {
        Some((earlier, string)) if values.value(*earlier) == values.value(row) => Ok(string.clone()),
        _ => Ok(last.insert((row, values.value(row).into_js(&ctx)?)).1.clone()),
    })
}

fn lists<'js>(ctx: Ctx<'js>, array: &ArrayRef) -> Fallible<Reader<'js>> {
    let list = array.as_list::<i32>().clone();
    let mut item = nullable(&ctx, list.values())?;
    Ok(Box::new(move |row| {
        let items = rquickjs::Array::new(ctx.clone())?;
        entries(list.value_offsets(), row).enumerate().try_for_each(|(place, entry)| items.set(place, item(entry)?))?;
        Ok(items.into_value())
    }))
}

fn maps<'js>(ctx: Ctx<'js>, array: &ArrayRef) -> Fallible<Reader<'js>> {
    let map = array.as_map().clone();
    let (mut key, mut value) = (nullable(&ctx, map.keys())?, nullable(&ctx, map.values())?);
    Ok(Box::new(move |row| {
        let object = Object::new(ctx.clone())?;
        for entry in entries(map.value_offsets(), row) {
            define(&object, Atom::from_value(ctx.clone(), &key(entry)?)?, value(entry)?)?;
        }
        Ok(object.into_value())
    }))
}

fn entries(offsets: &[i32], row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}
