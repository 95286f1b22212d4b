//! `toJson` and `fromJson`, which keep a value's form and type: `{"name", "form", "type", "size", "value"}`.

use serde_json::Value as Json;
use tickwell_script_value::{
    Declared, Dict, Frame, Library, Matrix, Ragged, Result, Scalar, Set, Type, Value, Vector, bail, invalid,
};

use super::{parse, write_list, write_scalar, write_string};
use crate::apply::bytes_argument;

const ARRAY: ([char; 2], &str) = (['[', ']'], ",");

pub fn register(library: &mut Library) {
    library.add("toJson(X)", |call| {
        let mut text = String::new();
        write(call.label(0).map_or("", |label| label), call.arg(0), &mut text).map(|()| text.into())
    });
    library.add("fromJson(X)", |call| read(&parse(&bytes_argument(call, 0)?)?));
}

fn write(name: &str, value: &Value, out: &mut String) -> Result<()> {
    let parts: Vec<(&str, Value)>;
    let frame = if let Value::Table(table) = value { table.frame()? } else { Frame::default() };
    let (form, ty) = match value {
        Value::Nothing | Value::Scalar(_) => ("scalar", Some(value.ty().into())),
        Value::Vector(vector) => ("vector", Some(vector.declared())),
        Value::Pair(_) => ("pair", Some(value.ty().into())),
        Value::Matrix(_) => ("matrix", Some(value.ty().into())),
        Value::Set(_) => ("set", Some(value.ty().into())),
        Value::Dict(_) => ("dictionary", None::<Declared>),
        Value::Table(_) => ("table", None),
        other => bail!("{} has no JSON form", other.type_name()),
    };
    out.push_str("{\"name\":");
    write_string(name, out);
    out.push_str(&format!(",\"form\":\"{form}\""));
    out.extend(ty.map(|ty| format!(",\"type\":\"{}\"", ty.to_string().to_lowercase())));
    if form != "scalar" {
        out.push_str(&format!(",\"size\":\"{}\"", if form == "table" { frame.rows() } else { value.size()? }));
    }
    out.push_str(",\"value\":");
    match value {
        Value::Nothing | Value::Scalar(_) => write_scalar(&value.to_vector()?.scalar(0), out),
        Value::Vector(_) | Value::Pair(_) | Value::Set(_) => write_elements(&value.to_vector()?, out)?,
        _ => {
            parts = match value {
                Value::Matrix(matrix) => matrix_parts(matrix),
                Value::Dict(dict) => vec![("key", dict.keys().into()), ("value", dict.values().into())],
                _ => frame.iter().map(|(name, column)| (name.as_str(), column.clone().into())).collect(),
            };
            write_list(&parts, ARRAY, out, &mut |(name, part), out| write(name, part, out))?;
        }
    }
    out.push('}');
    Ok(())
}

fn matrix_parts(matrix: &Matrix) -> Vec<(&'static str, Value)> {
    let labels = |labels: Option<&Vector>| labels.cloned().map_or(Value::NULL, Value::from);
    vec![
        ("data", matrix.values().clone().into()),
        ("row", matrix.rows().into()),
        ("col", matrix.columns().into()),
        ("rowLabel", labels(matrix.row_labels())),
        ("colLabel", labels(matrix.column_labels())),
    ]
}

fn write_elements(vector: &Vector, out: &mut String) -> Result<()> {
    write_list(vector.iter(), ARRAY, out, &mut |item, out| match item {
        _ if vector.as_tuple().is_some() => write("", &item, out),
        Value::Scalar(scalar) => {
            write_scalar(&scalar, out);
            Ok(())
        }
        row => write_elements(&row.to_vector()?, out),
    })
}

fn field<'a>(json: &'a Json, key: &str) -> Result<&'a Json> {
    json.get(key).ok_or_else(|| invalid!("the JSON has no \"{key}\", as toJson writes it; see fromStdJson"))
}

fn text<'a>(json: &'a Json, key: &str) -> Result<&'a str> {
    field(json, key)?.as_str().ok_or_else(|| invalid!("\"{key}\" must be a string"))
}

fn items(json: &Json) -> Result<&[Json]> {
    json.as_array().map(Vec::as_slice).ok_or_else(|| invalid!("\"value\" must be an array"))
}

fn read(json: &Json) -> Result<Value> {
    let (form, value) = (text(json, "form")?.to_lowercase(), field(json, "value")?);
    let declared = || Declared::parse(text(json, "type")?);
    let part = |at: usize| items(value)?.get(at).map_or(Ok(Value::NULL), read);
    Ok(match form.as_str() {
        "scalar" => read_scalar(value, declared()?.ty)?.into(),
        "vector" => read_elements(value, declared()?)?.into(),
        "pair" => Value::Pair(read_elements(value, declared()?).and_then(|pair| pair.check_len(2).map(|()| pair))?),
        "set" => Set::from_vector(&read_elements(value, declared()?)?)?.into(),
        "dictionary" => Dict::from_vectors(&part(0)?.to_vector()?, &part(1)?.to_vector()?, false)?.into(),
        "matrix" => {
            let count = |at| {
                part(at)?
                    .as_int()
                    .and_then(|n| usize::try_from(n).ok())
                    .ok_or_else(|| invalid!("a matrix needs its shape"))
            };
            let labels = |at| part(at).map(|labels| labels.as_vector().cloned());
            Matrix::new(part(0)?.to_vector()?, count(1)?, count(2)?)?.with_labels(labels(3)?, labels(4)?)?.into()
        }
        "table" => {
            let columns = items(value)?.iter().map(|column| Ok((text(column, "name")?, read(column)?.to_vector()?)));
            Frame::new(columns.collect::<Result<Vec<_>>>()?)?.into()
        }
        _ => bail!("'{form}' is not a data form"),
    })
}

fn read_elements(json: &Json, Declared { ty, array }: Declared) -> Result<Vector> {
    let items = items(json)?.iter();
    if array {
        let rows = items.map(|row| read_elements(row, ty.into()).map(Value::from));
        Ok(Ragged::from_rows(ty, rows.collect::<Result<Vec<_>>>()?)?.into())
    } else if ty == Type::Any {
        Ok(Vector::tuple(items.map(read).collect::<Result<_>>()?))
    } else {
        Vector::from_scalars(ty, items.map(|item| read_scalar(item, ty)).collect::<Result<Vec<_>>>()?)
    }
}

fn read_scalar(json: &Json, ty: Type) -> Result<Scalar> {
    let read = match json {
        Json::Null => Some(Scalar::null(ty)),
        Json::String(text) => Scalar::parse(ty, text),
        Json::Bool(_) | Json::Number(_) => Scalar::parse(ty, &json.to_string()),
        _ => bail!("expected a value of type {ty}, not an array or an object"),
    };
    read.ok_or_else(|| invalid!("{json} does not fit the type {ty}"))
}
