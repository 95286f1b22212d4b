//! Whether, and where, values occur in a collection.

mod bins;
pub mod distinct;
pub mod lookup;
pub mod sorted;

use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{
    Call, Groups, Library, NO_ROW, Result, Scalar, Set, Table, Value, Vector, bail, cancel, ensure, index,
};

use crate::forms::{packed, pair};

pub fn register(library: &mut Library) {
    library.add("in(X, Y)", |call| is_in(call.take(0), call.arg(1))).elementwise();
    library.add("notIn(X, Y)", |call| ops::not(is_in(call.take(0), call.arg(1))?)).elementwise();
    library.add("between(X, Y)", |call| between(call.arg(0), &pair(call, 1)?)).elementwise();
    library.add("notBetween(X, Y)", |call| ops::not(between(call.arg(0), &pair(call, 1)?)?)).elementwise();
    library.add("find(X, Y)", find);
    library.add("conditionalFilter(X, condition, filterMap)", conditional_filter).elementwise();
    let set_operations =
        [("union", Binary::BitOr), ("intersection", Binary::BitAnd), ("symmetricDifference", Binary::BitXor)];
    for (name, op) in set_operations {
        library.add(&format!("{name}(X, Y)"), move |call| ops::binary(op, call.take(0), call.take(1)));
    }
    library
        .add("difference(X)", |call| {
            let values = call.vector(0)?;
            ops::binary(Binary::Sub, values.get(values.len().saturating_sub(1)), values.get(0))
        })
        .aggregate();
    bins::register(library);
    distinct::register(library);
    sorted::register(library);
}

/// A vector for each key column, from one value or from a tuple of them. Scalars are repeated.
pub fn key_parts(keys: &Value) -> Result<Vec<Vector>> {
    let parts = keys.as_tuple().unwrap_or(std::slice::from_ref(keys));
    ensure!(!parts.is_empty(), "a key needs at least one part");
    let len = parts.iter().find_map(Value::as_vector).map_or(1, Vector::len);
    let part = |part: &Value| match part {
        Value::Vector(vector) => vector.check_len(len).map(|()| vector.clone()),
        Value::Scalar(_) => Vector::filled(part, len),
        other => bail!("the parts of a key are scalars or vectors, not {}", other.type_name()),
    };
    parts.iter().map(part).collect()
}

/// The row of each key in a keyed table, or [`NO_ROW`].
pub fn keyed_rows(table: &Table, parts: &[Vector]) -> Result<Vec<u32>> {
    let row = |at: usize| {
        let key: Vec<Scalar> = parts.iter().map(|part| part.scalar(at)).collect();
        Ok(table.find_key(&key)?.map_or(NO_ROW, |row| row as u32))
    };
    (0..parts[0].len()).map(row).collect()
}

/// Looks keys up in a keyed table. One key gives a scalar.
fn by_keys(table: &Table, keys: &Value, result: fn(&[u32]) -> Vector) -> Result<Value> {
    let found = result(&keyed_rows(table, &key_parts(keys)?)?);
    let single = keys.as_tuple().unwrap_or(std::slice::from_ref(keys)).iter().all(|part| part.as_scalar().is_some());
    Ok(if single { found.get(0) } else { found.into() })
}

/// The values to search among: a vector's, or those of a table's only column.
fn haystack(value: &Value) -> Result<Vector> {
    let Value::Table(table) = value else { return value.to_vector().map(packed) };
    let frame = table.frame()?;
    let [column] = frame.columns() else { bail!("a table to search must have keys or just one column") };
    Ok(column.clone())
}

fn is_in(values: Value, collection: &Value) -> Result<Value> {
    let values = if let Value::Set(set) = values { set.to_vector().into() } else { values };
    let each = |values: Value, test: &dyn Fn(&Scalar) -> Result<bool>| {
        shape::map(values, EVERY_COLUMN, &|values| {
            Ok(Vector::from_bools(values.scalars().map(|value| test(&value)).collect::<Result<Vec<_>>>()?))
        })
    };
    // One value is quicker to look up where it is; many are quicker in a table of their own type.
    let many = |set: &Set| values.as_vector().is_some_and(|values| values.len() > set.len());
    match collection {
        _ if collection.is_null() => each(values, &|_| Ok(false)),
        Value::Set(set) if !many(set) => each(values, &|value| set.contains(value)),
        Value::Set(set) => {
            let members = set.to_vector();
            let exact = values.ty() == set.ty() || (values.ty().is_text() && set.ty().is_text());
            if exact { is_in(values, &members.into()) } else { each(values, &|value| set.contains(value)) }
        }
        Value::Dict(dict) => each(values, &|key| Ok(dict.get(key)?.is_some())),
        Value::Table(table) if !table.key_names().is_empty() => {
            by_keys(table, &values, |rows| Vector::from_bools(rows.iter().map(|row| *row != NO_ROW)))
        }
        other => {
            let haystack = haystack(other)?;
            shape::map(values, EVERY_COLUMN, &|values| lookup::contains(&haystack, &values))
        }
    }
}

fn between(values: &Value, range: &Vector) -> Result<Value> {
    let above = ops::binary(Binary::Ge, values.clone(), range.get(0))?;
    ops::binary(Binary::And, above, ops::binary(Binary::Le, values.clone(), range.get(1))?)
}

fn find(call: &mut Call) -> Result<Value> {
    match call.arg(0) {
        dict @ Value::Dict(_) => index::get(dict, call.rest(1)),
        Value::Table(table) if !table.key_names().is_empty() => by_keys(table, call.arg(1), Vector::from_rows),
        other => {
            let haystack = haystack(other)?;
            shape::map(call.take(1), EVERY_COLUMN, &|values| {
                Ok(Vector::from_rows(&lookup::positions(&haystack, &values)?))
            })
        }
    }
}

fn conditional_filter(call: &mut Call) -> Result<Value> {
    let (values, filters) = (call.vector(0)?, call.dict(2)?);
    let conditions =
        if call.arg(1).as_scalar().is_some() { Vector::filled(call.arg(1), values.len())? } else { call.vector(1)? };
    conditions.check_len(values.len())?;
    let mut passed = Vector::filled(&false.into(), values.len())?;
    for rows in Groups::by(&conditions)?.partition().iter() {
        cancel::check()?;
        let tested = Value::from(values.take(rows));
        let outcome = match filters.get(&conditions.scalar(rows[0] as usize))? {
            None => continue,
            Some(Value::Pair(range)) => between(&tested, &range)?,
            Some(allowed) => is_in(tested, &allowed)?,
        };
        passed.scatter(rows, &outcome.to_vector()?)?;
    }
    Ok(if call.arg(0).as_scalar().is_some() { passed.get(0) } else { passed.into() })
}
