//! Values as any other program would write them in JSON.

use serde_json::Value as Json;
use tickwell_script_value::{Call, Dict, Library, Result, Scalar, Type, Value, Vector, bail, display, temporal};

use super::{parse, write_list, write_scalar, write_string};
use crate::apply::byte_strings;
use crate::time::Written;

const ARRAY: ([char; 2], &str) = (['[', ']'], ",");
const OBJECT: ([char; 2], &str) = (['{', '}'], ",");

pub fn register(library: &mut Library) {
    library.add("toStdJson(obj)", |call| {
        let mut text = String::new();
        write(call.arg(0), &mut text).map(|()| text.into())
    });
    library.add("fromStdJson(X)", read_all);
}

/// A date and a time have a space between them.
fn spelled(scalar: &Scalar) -> String {
    let is_instant = scalar.ty().is_temporal() && !temporal::is_time_of_day(scalar.ty());
    let text = display::plain(scalar);
    if is_instant && scalar.ty() != Type::DateHour { text.replace('T', " ") } else { text }
}

fn write_member(key: &str, value: &Value, out: &mut String) -> Result<()> {
    write_string(key, out);
    out.push_str(": ");
    write(value, out)
}

fn write(value: &Value, out: &mut String) -> Result<()> {
    match value {
        Value::Nothing => out.push_str("null"),
        Value::Scalar(scalar) if scalar.ty().is_temporal() && !scalar.is_null() => write_string(&spelled(scalar), out),
        Value::Scalar(Scalar::Blob(bytes)) => write_string(crate::apply::utf8(bytes)?, out),
        Value::Scalar(scalar) => write_scalar(scalar, out),
        Value::Vector(_) | Value::Set(_) => {
            write_list(value.to_vector()?.iter(), ARRAY, out, &mut |item, out| write(&item, out))?;
        }
        Value::Dict(dict) => {
            let (keys, values) = (dict.keys(), dict.values());
            let entries = keys.scalars().zip(values.iter());
            write_list(entries, OBJECT, out, &mut |(key, value), out| write_member(&spelled(&key), &value, out))?;
        }
        Value::Table(table) => {
            let frame = table.frame()?;
            write_list(0..frame.rows(), ARRAY, out, &mut |row, out| {
                write_list(frame.iter(), OBJECT, out, &mut |(name, column), out| {
                    write_member(name, &column.get(row), out)
                })
            })?;
        }
        other => bail!("{} has no standard JSON form", other.type_name()),
    }
    Ok(())
}

fn read_all(call: &mut Call) -> Result<Value> {
    let texts = call.vector(0)?;
    let values = byte_strings(&texts)?.into_iter().map(|text| read(parse(text)?));
    let values = Vector::tuple(values.collect::<Result<_>>()?);
    Ok(if call.arg(0).as_scalar().is_some() { values.get(0) } else { values.into() })
}

/// A typed vector if all the items are scalars of one type, or nulls among those.
fn pack(items: Vec<Value>) -> Vector {
    let mut types = items.iter().map(Value::ty).filter(|ty| *ty != Type::Void);
    let is_uniform = types.next().is_some_and(|first| types.all(|ty| ty == first));
    if is_uniform { Vector::from_values(items) } else { Vector::tuple(items) }
}

/// A string in the language's own spelling of a date or a time.
pub fn as_temporal(text: &str) -> Option<Scalar> {
    Written::parse(text)
        .filter(|written| !text.contains(['-', '/']) && (written.ty != Type::Minute || text.ends_with('m')))?
        .scalar()
}

fn read(json: Json) -> Result<Value> {
    Ok(match json {
        Json::Null => Value::NULL,
        Json::Bool(truth) => truth.into(),
        Json::Number(number) => number.as_f64().unwrap_or(f64::NAN).into(),
        Json::String(text) => as_temporal(&text).map_or_else(|| text.into(), Value::from),
        Json::Array(items) => pack(items.into_iter().map(read).collect::<Result<_>>()?).into(),
        Json::Object(members) => {
            let keys = Vector::from_texts(members.keys().map(String::as_str));
            Dict::from_vectors(&keys, &pack(members.into_values().map(read).collect::<Result<_>>()?), false)?.into()
        }
    })
}
