//! The filter of a client that writes JSON. It is only ever values, since any web page can make a browser send a `GET`.

use serde::Deserialize;
use serde_json::Value as Json;
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Result, Scalar, Type, Value, Vector, ensure, invalid};
use tickwell_stream_tables::Hub;

/// The values of the stream's filter column whose rows are wanted, spelled as JSON rows spell them.
#[derive(Deserialize)]
pub struct Filter(Vec<Json>);

impl Filter {
    pub(super) fn values(&self, interpreter: &mut Interpreter, table: &str) -> Result<Value> {
        ensure!(!self.0.is_empty(), "the filter has no values; leave it out to get all rows");
        let outline = Hub::of(interpreter.environment()).feed(interpreter, &Value::Nothing, table)?.outline()?;
        let unset = || invalid!("'{table}' has no filter column; choose one with setStreamTableFilterColumn");
        let column = outline.filter_column.ok_or_else(unset)?;
        let ty = outline.layout.column(&column)?.ty();
        let value = |(at, json)| {
            parse(json, ty).ok_or_else(|| invalid!("the filter's value {} is no {ty}, as '{column}' is", at + 1))
        };
        Ok(Vector::from_scalars(ty, self.0.iter().enumerate().map(value).collect::<Result<Vec<_>>>()?)?.into())
    }
}

fn parse(json: &Json, ty: Type) -> Option<Scalar> {
    match json {
        Json::Null => Some(Scalar::null(ty)),
        Json::String(text) if ty.is_temporal() => Scalar::parse(ty, text.strip_suffix('Z').unwrap_or(text)),
        Json::String(text) => Scalar::parse(ty, text),
        Json::Number(_) | Json::Bool(_) => Scalar::parse(ty, &json.to_string()),
        Json::Array(_) | Json::Object(_) => None,
    }
}
