//! Rows as JavaScript objects. A member that is NULL or an empty list is left out, as in EventQL.

use std::fmt::Write;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::NullBuffer;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Fields, Float64Type, Int64Type, UInt64Type};
use rquickjs::{BigInt, Value};
use tickwell_model::Error;

use crate::sandbox::{Fallible, Held, Realm};

const MAX_EXACT_INTEGER: u64 = (1 << 53) - 1;
const MAX_EXACT_DIGITS: u8 = 15;
const MAX_KEPT_SHAPES: usize = 32;

/// Gives the value in a row.
pub(crate) type Reader<'a, 'js> = Box<dyn FnMut(usize) -> rquickjs::Result<Held<'a, 'js>> + 'a>;

pub(crate) fn objects<'a, 'js>(
    realm: Realm<'a, 'js>,
    fields: &Fields,
    columns: &[ArrayRef],
) -> Fallible<Reader<'a, 'js>> {
    let mut members = Vec::new();
    for (field, column) in fields.iter().zip(columns) {
        members.push((realm.name(&realm.string(field.name())?)?, presence(column), present(realm, column)?));
    }
    // QuickJS finds an object's next shape, and need not build it, while another object has that shape.
    let mut examples = Vec::new();
    for count in 1..=members.len().min(MAX_KEPT_SHAPES) {
        let example = realm.object()?;
        members[..count].iter().try_for_each(|(name, ..)| example.define(name, realm.number(0.0)))?;
        examples.push(example);
    }
    Ok(Box::new(move |row| {
        let (object, _kept) = (realm.object()?, &examples);
        for (name, presence, read) in &mut members {
            if presence.as_ref().is_none_or(|presence| presence.is_valid(row)) {
                object.define(name, read(row)?)?;
            }
        }
        Ok(object)
    }))
}

fn presence(column: &ArrayRef) -> Option<NullBuffer> {
    let Some(list) = column.as_list_opt::<i32>() else { return column.logical_nulls() };
    Some((0..list.len()).map(|row| list.is_valid(row) && list.value_length(row) > 0).collect())
}

fn nullable<'a, 'js>(realm: Realm<'a, 'js>, array: &ArrayRef) -> Fallible<Reader<'a, 'js>> {
    let (mut read, null) = (present(realm, array)?, realm.hold(&Value::new_null(realm.ctx.clone())));
    let Some(nulls) = array.logical_nulls() else { return Ok(read) };
    Ok(Box::new(move |row| if nulls.is_valid(row) { read(row) } else { Ok(null.clone()) }))
}

/// For the rows that are not NULL. Timestamps count in their column's unit.
fn present<'a, 'js>(realm: Realm<'a, 'js>, array: &ArrayRef) -> Fallible<Reader<'a, 'js>> {
    use DataType as T;
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let as_type = |to: &DataType| cast_with_options(array, to, &strict).map_err(Error::from);
    let big = move |number: rquickjs::Result<BigInt<'js>>| Ok(realm.hold(number?.as_value()));
    Ok(match array.data_type() {
        T::Boolean => {
            let values = array.as_boolean().clone();
            Box::new(move |row| Ok(realm.hold(&Value::new_bool(realm.ctx.clone(), values.value(row)))))
        }
        T::UInt64 => {
            let values = array.as_primitive::<UInt64Type>().values().clone();
            Box::new(move |row| match values[row] {
                exact @ ..=MAX_EXACT_INTEGER => Ok(realm.number(exact as f64)),
                large => big(BigInt::from_u64(realm.ctx.clone(), large)),
            })
        }
        whole if whole.is_integer() || matches!(whole, T::Timestamp(..) | T::Duration(_)) => {
            let values = as_type(&T::Int64)?.as_primitive::<Int64Type>().values().clone();
            Box::new(move |row| match values[row] {
                large if large.unsigned_abs() > MAX_EXACT_INTEGER => big(BigInt::from_i64(realm.ctx.clone(), large)),
                exact => Ok(realm.number(exact as f64)),
            })
        }
        T::Float32 | T::Float64 | T::Decimal128(..=MAX_EXACT_DIGITS, _) => {
            let values = as_type(&T::Float64)?.as_primitive::<Float64Type>().values().clone();
            Box::new(move |row| Ok(realm.number(values[row])))
        }
        T::Binary => {
            let values = array.as_binary::<i32>().clone();
            Box::new(move |row| {
                let mut text = "\\x".to_owned();
                values.value(row).iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
                realm.string(&text)
            })
        }
        T::Struct(fields) => objects(realm, fields, array.as_struct().columns())?,
        T::List(_) => {
            let list = array.as_list::<i32>().clone();
            let mut item = nullable(realm, list.values())?;
            Box::new(move |row| {
                realm.array(entries(list.value_offsets(), row).map(&mut item).collect::<Result<_, _>>()?)
            })
        }
        T::Map(..) => maps(realm, array)?,
        _ => texts(realm, &as_type(&T::Utf8)?),
    })
}

/// A tag repeats from row to row, and then so does its string.
fn texts<'a, 'js>(realm: Realm<'a, 'js>, array: &ArrayRef) -> Reader<'a, 'js> {
    let (values, mut last) = (array.as_string::<i32>().clone(), None::<(usize, Held)>);
    // The last bytes tell most texts apart without a call.
    let is_same = |a: &str, b: &str| a.as_bytes().last() == b.as_bytes().last() && a == b;
    Box::new(move |row| match &last {
        Some((earlier, string)) if is_same(values.value(*earlier), values.value(row)) => Ok(string.clone()),
        _ => Ok(last.insert((row, realm.string(values.value(row))?)).1.clone()),
    })
}

fn maps<'a, 'js>(realm: Realm<'a, 'js>, array: &ArrayRef) -> Fallible<Reader<'a, 'js>> {
    let map = array.as_map().clone();
    let (mut key, mut value) = (nullable(realm, map.keys())?, nullable(realm, map.values())?);
    Ok(Box::new(move |row| {
        let object = realm.object()?;
        for entry in entries(map.value_offsets(), row) {
            object.define(&realm.name(&key(entry)?)?, value(entry)?)?;
        }
        Ok(object)
    }))
}

fn entries(offsets: &[i32], row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}
