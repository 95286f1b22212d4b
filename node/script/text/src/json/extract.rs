//! `jsonExtract`: one value from each document.

use serde_json::Value as Json;
use tickwell_script_value::{Call, Library, Result, Scalar, Type, Value, Vector, shape};

use super::parse;
use crate::apply::{by_distinct, byte_strings, holds_text};

pub fn register(library: &mut Library) {
    library.add("jsonExtract(json, location, type)", extract);
}

fn extract(call: &mut Call) -> Result<Value> {
    let path: Vec<Scalar> = call.vector(1)?.scalars().collect();
    if !path.iter().all(|step| step.as_str().is_some() || step.as_int().is_some_and(|place| place != 0)) {
        return Err(call.wrong(1, "keys, or positions other than 0"));
    }
    let ty = match call.choice(2, &["string", "int", "long", "double"])? {
        "int" => Type::Int,
        "long" => Type::Long,
        "double" => Type::Double,
        _ => Type::String,
    };
    let one = |text: &[u8]| {
        let document = if text.is_empty() { Json::Null } else { parse(text)? };
        let found = path.iter().try_fold(&document, follow);
        Ok(found.and_then(|found| convert(found, ty)).unwrap_or(Scalar::null(ty)))
    };
    let flat = |texts: &Vector| {
        Vector::from_scalars(ty, byte_strings(texts)?.into_iter().map(one).collect::<Result<Vec<_>>>()?)
    };
    shape::map(call.take(0), holds_text, &|texts| by_distinct(&texts, &flat))
}

/// Positions count from 1, or back from -1.
fn follow<'a>(json: &'a Json, step: &Scalar) -> Option<&'a Json> {
    let Some(place) = step.as_int() else { return json.get(step.as_str()?) };
    let skipped = place.unsigned_abs() as usize - 1;
    match json {
        Json::Array(items) if place > 0 => items.get(skipped),
        Json::Array(items) => items.iter().nth_back(skipped),
        Json::Object(members) if place > 0 => members.values().nth(skipped),
        Json::Object(members) => members.values().nth_back(skipped),
        _ => None,
    }
}

fn convert(json: &Json, ty: Type) -> Option<Scalar> {
    let text = json.as_str().map_or_else(|| json.to_string(), str::to_owned);
    let real = || json.as_bool().map(f64::from).or(text.trim().parse().ok());
    let whole = || text.trim().parse().ok().or(real().filter(|real| real.abs() < 9e18).map(|real| real as i64));
    match ty {
        _ if json.is_null() => None,
        Type::Double => real().map(Scalar::from),
        Type::Long => whole().map(Scalar::from),
        Type::Int => whole().and_then(|whole| i32::try_from(whole).ok()).map(Scalar::from),
        _ => Some(text.into()),
    }
}
