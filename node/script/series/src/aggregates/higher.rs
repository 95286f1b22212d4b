//! Aggregates that take a function.

use tickwell_script_value::shape::EVERY_COLUMN;
use tickwell_script_value::{
    Call, Library, NO_ROW, NULL_REAL, Result, Value, Vector, bail, cancel, ensure, invalid, sort,
};

use super::per_part;
use crate::forms::{flat, reduce};
use crate::window::positive;

pub(super) fn register(library: &mut Library) {
    library.add("all(func, args...)", all).aggregate();
    library.add("any(func, args...)", |call| find(call, true).map(Value::from)).aggregate();
    library.add("firstHit(func, X, target)", |call| first_hit(call, false)).aggregate();
    library.add("ifirstHit(func, X, target)", |call| first_hit(call, true)).aggregate();
    library.add("aggrTopN(func, funcArgs, sortingCol, top, [ascending=true])", of_top).aggregate();
    library.add("tupleSum(X)", tuple_sum);
}

/// Unlike `any`, it gives a result for each column of a matrix.
fn all(call: &mut Call) -> Result<Value> {
    let [Value::Matrix(matrix)] = &*call.args else { return find(call, false).map(|found| (!found).into()) };
    let columns = matrix.column_vectors().into_iter().map(|column| holds(&column.into(), false).map(|found| !found));
    Ok(Vector::from_bools(columns.collect::<Result<Vec<_>>>()?).into())
}

/// Whether any element has the truth value `wanted`. Nulls have none.
fn holds(value: &Value, wanted: bool) -> Result<bool> {
    let parts = match value {
        Value::Table(table) => table.frame()?.columns().iter().cloned().map(Value::from).collect(),
        _ => value.as_tuple().map_or(vec![value.clone()], <[Value]>::to_vec),
    };
    for part in parts {
        if flat(&part)?.reals()?.iter().any(|x| *x != NULL_REAL && (*x != 0.0) == wanted) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Among the elements of a value, or the results of a function for the elements, columns or rows of its arguments.
fn find(call: &mut Call, wanted: bool) -> Result<bool> {
    if call.args.len() == 1 {
        return holds(call.arg(0), wanted);
    }
    let function = call.function(0)?;
    let items = |value: &Value| {
        Ok(Some(match value {
            Value::Vector(vector) | Value::Pair(vector) => vector.clone(),
            Value::Matrix(matrix) => Vector::tuple(matrix.column_vectors().into_iter().map(Value::from).collect()),
            Value::Table(table) => {
                table.frame().map(|f| Vector::tuple((0..f.rows()).map(|at| f.row(at).into()).collect()))?
            }
            _ => return Ok(None),
        }))
    };
    let arguments = call.rest(1).to_vec();
    let items = arguments.iter().map(items).collect::<Result<Vec<_>>>()?;
    let len = items.iter().flatten().next().map_or(1, Vector::len);
    items.iter().flatten().try_for_each(|items| items.check_len(len))?;
    for at in 0..len {
        cancel::check()?;
        let own = items
            .iter()
            .zip(&arguments)
            .map(|(items, whole)| items.as_ref().map_or(whole.clone(), |items| items.get(at)));
        if holds(&call.apply(&function, own)?, wanted)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn first_hit(call: &mut Call, position: bool) -> Result<Value> {
    let (compare, data, target) = (call.function(0)?, call.arg(1).clone(), call.scalar(2)?);
    reduce(&[data], EVERY_COLUMN, &mut |columns, parts| {
        per_part(columns, parts, &mut |part| {
            let hits = call.apply(&compare, [part[0].clone().into(), target.clone().into()])?.to_vector()?;
            hits.check_len(part[0].len())?;
            let row = hits.true_rows()?.into_iter().find(|row| !part[0].is_null(*row as usize)).unwrap_or(NO_ROW);
            Ok(if position { (row as i32).into() } else { part[0].get(row as usize) })
        })
    })
}

fn of_top(call: &mut Call) -> Result<Value> {
    let (function, by) = (call.function(0)?, call.vector(2)?);
    let top = match call.arg(3).as_real().filter(|share| *share > 0.0 && *share < 1.0) {
        Some(share) => ((by.len() as f64 * share) as usize).max(1),
        None => positive(call, 3).map_err(|_| call.wrong(3, "a positive integer, or a fraction below 1"))?,
    };
    let mut order = sort::order_by(&by, call.flag(4, true)?)?;
    order.truncate(top);
    let arguments = call.arg(1).as_tuple().unwrap_or(std::slice::from_ref(call.arg(1)));
    let leading = arguments.iter().map(|argument| match argument {
        Value::Vector(vector) => vector.check_len(by.len()).map(|()| vector.take(&order).into()),
        Value::Scalar(_) => Ok(argument.clone()),
        other => Err(invalid!("funcArgs must be scalars or vectors, not {}", other.type_name())),
    });
    let leading = leading.collect::<Result<Vec<_>>>()?;
    call.apply(&function, leading)
}

/// Adds up the results of several map calls. Each item holds one of a call's values from every call.
fn tuple_sum(call: &mut Call) -> Result<Value> {
    let Some(items) = call.arg(0).as_tuple().map(<[Value]>::to_vec) else { return Ok(call.take(0)) };
    if !items.iter().any(|item| item.as_tuple().is_some()) {
        return Ok(call.take(0));
    }
    let mut sums = Vec::new();
    for item in items {
        let Value::Vector(terms) = item else { bail!("each item must be a tuple of terms, not {}", item.type_name()) };
        ensure!(!terms.is_empty(), "an item has no terms");
        sums.push(terms.iter().skip(1).try_fold(terms.get(0), |sum, term| call.invoke("add", [sum, term]))?);
    }
    Ok(if sums.len() == 1 { sums.remove(0) } else { Value::tuple(sums) })
}
