//! `parseJsonTable`: a row for each JSON object.

use std::collections::HashMap;

use serde_json::{Deserializer, Map, Value as Json};
use tickwell_script_value::{Call, Frame, Library, Result, Type, Value, Vector, bail, invalid, memory, temporal};

use super::standard::as_temporal;
use super::{admit_text, not_json};
use crate::apply::byte_strings;
use crate::files::{ColumnPlan, read_schema};

type Row = Map<String, Json>;

pub fn register(library: &mut Library) {
    library.add("parseJsonTable(json, [schema], [keyCaseSensitive=true])", parse_table);
}

fn rows_of(texts: &Vector, ignores_case: bool) -> Result<(Vec<Row>, Vec<String>)> {
    let (mut rows, mut names, mut seen) = (Vec::new(), Vec::new(), HashMap::new());
    for text in byte_strings(texts)? {
        admit_text(text)?;
        for document in Deserializer::from_slice(text).into_iter() {
            let objects = match document.map_err(not_json)? {
                Json::Array(items) => items,
                other => vec![other],
            };
            for object in objects {
                let Json::Object(members) = object else { bail!("row {} is not a JSON object", rows.len()) };
                let keyed = members.into_iter().map(|(name, value)| {
                    let key = if ignores_case { name.to_lowercase() } else { name.clone() };
                    seen.entry(key.clone()).or_insert_with(|| names.push(name));
                    (key, value)
                });
                rows.push(keyed.collect());
            }
        }
    }
    Ok((rows, names))
}

fn parse_table(call: &mut Call) -> Result<Value> {
    let ignores_case = !call.flag(2, true)?;
    let (rows, names) = rows_of(&call.vector(0)?, ignores_case)?;
    let cells = |name: &str| {
        let key = if ignores_case { name.to_lowercase() } else { name.to_owned() };
        rows.iter().map(move |row| row.get(&key).unwrap_or(&Json::Null))
    };
    let plans = match call.optional(1, Call::frame)? {
        Some(schema) => read_schema(&schema, ",")?,
        None => names.iter().map(|name| ColumnPlan::new(name, infer(cells(name)).into())).collect(),
    };
    memory::admit(rows.len().saturating_mul(plans.len()), 16)?;
    let columns = plans.iter().map(|plan| {
        let texts: Vec<String> = cells(&plan.name).map(|cell| cell_text(cell, plan.declared.array)).collect();
        let column = plan
            .read_texts(&texts)
            .map_err(|misfit| invalid!("row {}, column '{}': {}", misfit.row, plan.name, misfit.describe(plan)))?;
        Ok((plan.name.clone(), column))
    });
    Ok(Frame::new(columns.collect::<Result<Vec<_>>>()?)?.into())
}

fn cell_text(cell: &Json, is_array: bool) -> String {
    match cell {
        Json::Null => String::new(),
        Json::String(text) => text.clone(),
        Json::Array(items) if is_array => items.iter().map(|item| cell_text(item, false)).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// The narrowest type that holds every cell.
fn infer<'a>(cells: impl Iterator<Item = &'a Json>) -> Type {
    let types = cells.filter(|cell| !cell.is_null()).map(|cell| match (cell, cell.as_i64()) {
        (Json::Bool(_), _) => Type::Bool,
        (_, Some(whole)) if whole.unsigned_abs() <= i32::MAX as u64 => Type::Int,
        (_, Some(_)) => Type::Long,
        (Json::Number(number), None) if number.is_f64() => Type::Double,
        (Json::String(text), _) => as_temporal(text).map_or(Type::String, |scalar| scalar.ty()),
        _ => Type::String,
    });
    let widen = |a: Type, b: Type| match () {
        () if a == b => a,
        () if a.is_temporal() && b.is_temporal() => temporal::finer(a, b).unwrap_or(Type::String),
        () if a.is_numeric() && b.is_numeric() && a.min(b) != Type::Bool => a.max(b),
        () => Type::String,
    };
    types.reduce(widen).unwrap_or(Type::String)
}
