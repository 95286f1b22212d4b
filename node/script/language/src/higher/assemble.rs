//! Joins the results of many calls into one value.

use tickwell_script_value::{Call, Dict, Frame, Matrix, Ragged, Result, Type, Value, Vector, bail, memory};

use super::Items;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Rule {
    /// Scalars make a vector, equally long vectors a matrix, dictionaries a table, and anything else a tuple.
    #[default]
    DolphinDb,
    /// As `DolphinDb`, with every result converted to the type of the first.
    Consistent,
    Tuple,
    /// As `DolphinDb`, but vectors make a tuple.
    Kdb,
}

const RULES: [(char, Rule); 4] =
    [('D', Rule::DolphinDb), ('C', Rule::Consistent), ('U', Rule::Tuple), ('K', Rule::Kdb)];

impl Rule {
    pub fn from_letter(letter: char) -> Option<Self> {
        RULES.iter().find(|(known, _)| *known == letter).map(|(_, rule)| *rule)
    }

    /// Reads `assembleRule` at this position, and the older `consistent` after it, which wins.
    pub fn of(call: &Call, at: usize) -> Result<Self> {
        if call.given(at + 1) {
            return Ok(if call.flag(at + 1, false)? { Self::Consistent } else { Self::DolphinDb });
        }
        let rule = match call.text(at) {
            _ if !call.given(at) => Some(Self::DolphinDb),
            Ok(text) => text.parse().ok().and_then(Self::from_letter),
            Err(_) => call.count(at).ok().and_then(|code| RULES.get(code)).map(|(_, rule)| *rule),
        };
        rule.ok_or_else(|| call.wrong(at, "0 to 3, or one of \"D\", \"C\", \"U\" and \"K\""))
    }
}

/// An empty list with room for the results of `count` calls.
pub fn room_for(count: usize) -> Result<Vec<Value>> {
    memory::admit(count, size_of::<Value>())?;
    Ok(Vec::with_capacity(count))
}

pub fn assemble(mut results: Vec<Value>, rule: Rule) -> Result<Value> {
    if !results.is_empty() && rule != Rule::Tuple && results.iter().all(|result| matches!(result, Value::Nothing)) {
        return Ok(Value::Nothing);
    }
    results.iter_mut().filter(|result| matches!(result, Value::Nothing)).for_each(|result| *result = Value::NULL);
    let first = results.iter().find(|result| !result.is_void()).cloned().unwrap_or(Value::NULL);
    if rule == Rule::Consistent {
        results = results.into_iter().map(|result| conform(result, &first)).collect::<Result<_>>()?;
    }
    let joined = match (&first, rule) {
        (_, Rule::Tuple) | (Value::Vector(_), Rule::Kdb) => None,
        (Value::Scalar(_), _) => return Ok(Vector::from_values(results).into()),
        (Value::Vector(first), _) => matrix(&results, first)?,
        (Value::Dict(first), _) => table(&results, first)?,
        _ => None,
    };
    Ok(joined.unwrap_or_else(|| Value::tuple(results)))
}

fn conform(result: Value, first: &Value) -> Result<Value> {
    match (result, first) {
        (result, _) if result.is_void() => Ok(result),
        (Value::Scalar(scalar), Value::Scalar(first)) => scalar.conform(first.ty()).map(Value::from),
        (Value::Vector(vector), Value::Vector(first)) if vector.len() == first.len() => {
            vector.conform(first.declared()).map(Value::from)
        }
        (result, _) if result.form() == first.form() && result.as_vector().is_none() => Ok(result),
        (result, _) => bail!("the results are not consistent: {} follows {}", result.type_name(), first.type_name()),
    }
}

fn matrix(results: &[Value], first: &Vector) -> Result<Option<Value>> {
    let fits =
        |vector: &Vector| vector.is_flat() && vector.len() == first.len() && vector.ty().common(first.ty()).is_some();
    if first.is_empty() || !results.iter().all(|result| result.is_void() || result.as_vector().is_some_and(fits)) {
        return Ok(None);
    }
    let nulls = Vector::nulls(first.ty(), first.len())?;
    let columns: Vec<_> = results.iter().map(|result| result.as_vector().unwrap_or(&nulls).clone()).collect();
    Ok(Some(Matrix::from_columns(&columns)?.into()))
}

/// The first dictionary gives the columns.
fn table(results: &[Value], first: &Dict) -> Result<Option<Value>> {
    let as_record = |result: &Value| {
        if let Value::Dict(dict) = result { dict.key_type().is_text().then(|| dict.clone()) } else { None }
    };
    let Some(records) = results.iter().map(as_record).collect::<Option<Vec<_>>>().filter(|_| !first.is_empty()) else {
        return Ok(None);
    };
    let names = first.keys().texts()?.into_owned();
    let columns = names
        .iter()
        .map(|name| column(records.iter().map(|record| record.field(name).unwrap_or(Value::NULL)).collect()));
    let columns = columns.collect::<Result<_>>()?;
    Ok(Some(Frame::from_parts(names, columns)?.into()))
}

/// A column with a row for each value: vectors of numbers or times become the rows of an array vector.
pub fn column(values: Vec<Value>) -> Result<Vector> {
    let ty = values.iter().find_map(Value::as_vector).map_or(Type::Any, Vector::ty);
    let fits = |value: &Value| value.is_void() || value.as_vector().is_some_and(|row| row.is_flat() && row.ty() == ty);
    if (ty.is_numeric() || ty.is_temporal()) && values.iter().all(fits) {
        return Ok(Ragged::from_rows(ty, values)?.into());
    }
    Ok(Vector::from_values(values))
}

/// As [`assemble`], with the keys or the labels of the value that was split.
pub fn assemble_like(source: &Items, results: Vec<Value>, rule: Rule) -> Result<Value> {
    if let Items::Entries(keys, _, ordered) = source {
        let values = if rule == Rule::Tuple { Vector::tuple(results) } else { Vector::from_values(results) };
        return Ok(Dict::from_vectors(keys, &values, *ordered)?.into());
    }
    match assemble(results, rule)? {
        Value::Matrix(matrix) => {
            let rows = if let Items::Columns(source) = source { source.row_labels().cloned() } else { None };
            let (rows, columns) = (rows.filter(|rows| rows.len() == matrix.rows()), source.labels());
            let columns = columns.filter(|columns| columns.len() == matrix.columns());
            Ok(matrix.with_labels(rows, columns)?.into())
        }
        other => Ok(other),
    }
}
