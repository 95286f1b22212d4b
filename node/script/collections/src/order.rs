//! Sorting and reversing.

mod rank;

use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{Call, Frame, Library, Result, Type, Value, Vector, ensure};

use crate::change::rows::evaluate;
use crate::forms::{columns_of, in_place, key_columns, positions_where, rewrite, span};

pub fn register(library: &mut Library) {
    library.add("sort(X, [ascending=true])", sorted).sequence();
    library.add("sort!(mutable X, [ascending=true])", |call| in_place(call, &sorted));
    library
        .add("isort(X, [ascending=true])", |call| Ok(Vector::from_rows(&order(call, key_columns(call, 0)?, 1)?).into()))
        .sequence();
    library.add("isort!(X, [ascending=true], mutable indices)", |call| {
        let (rows, indices) = (order(call, key_columns(call, 0)?, 1)?, call.vector(2)?);
        indices.check_len(rows.len())?;
        call.args[2] = indices.take(&rows).into();
        Ok(call.arg(2).clone())
    });
    library.add("isortTop(X, top, [ascending=true])", top_rows);
    library.add("sortBy!(mutable table, sortColumns, [sortDirections])", |call| {
        let table = call.table(0)?;
        rewrite(&table, &mut |frame| {
            let columns = sort_columns(call, frame)?;
            Ok(frame.take(&order(call, columns, 2)?))
        })?;
        Ok(table.into())
    });
    library.add("reverse(X)", reverse).sequence();
    rank::register(library);
}

/// An argument gives one direction for all columns, or one for each.
fn sort_keys(call: &Call, columns: Vec<Vector>, directions_at: usize) -> Result<Vec<Key>> {
    let directions: Vec<bool> = match call.arg(directions_at) {
        Value::Vector(each) => each.ints()?.iter().map(|ascending| *ascending != 0).collect(),
        _ => vec![call.flag(directions_at, true)?; columns.len()],
    };
    ensure!(directions.len() == columns.len(), "{} directions for {} columns", directions.len(), columns.len());
    Ok(columns.into_iter().zip(directions).map(|(column, ascending)| Key::new(column, ascending)).collect())
}

fn order(call: &Call, columns: Vec<Vector>, directions_at: usize) -> Result<Vec<u32>> {
    sort::order(&sort_keys(call, columns, directions_at)?)
}

/// Sorts only the rows whose first key is among the best.
fn top_rows(call: &mut Call) -> Result<Value> {
    let (top, keys) = (call.count(1)?, sort_keys(call, key_columns(call, 0)?, 2)?);
    let first = sort::ordinals(&keys[0].values)?;
    let directed = |ordinal: i64| if keys[0].ascending { ordinal } else { !ordinal };
    let mut best: Vec<i64> = first.iter().copied().map(directed).collect();
    let worst = if top < best.len() { *best.select_nth_unstable(top).1 } else { i64::MAX };
    let rows = positions_where(first.len(), |row| directed(first[row]) <= worst);
    let keys: Vec<Key> = keys.iter().map(|key| Key::new(key.values.take(&rows), key.ascending)).collect();
    Ok(Vector::from_rows(&rows).take(&sort::order(&keys)?).slice(0..top).into())
}

/// A matrix is sorted as one vector.
fn sorted(call: &mut Call) -> Result<Value> {
    let values = call.vector(0)?;
    let values = values.take(&sort::order_by(&values, call.flag(1, true)?)?);
    Ok(match call.arg(0) {
        Value::Matrix(matrix) => matrix.with_values(values)?.into(),
        scalar @ Value::Scalar(_) => scalar.clone(),
        _ => values.into(),
    })
}

fn sort_columns(call: &mut Call, frame: &Frame) -> Result<Vec<Vector>> {
    let spec = call.arg(1).clone();
    let is_code = |value: &Value| value.ty() == Type::Code;
    let columns = if is_code(&spec) || spec.as_tuple().is_some_and(|pieces| pieces.iter().any(is_code)) {
        columns_of(&evaluate(call, &spec, frame)?)?
    } else {
        call.texts(1)?.iter().map(|name| frame.column(name).cloned()).collect::<Result<_>>()?
    };
    ensure!(!columns.is_empty(), "sortColumns cannot be empty");
    columns.iter().try_for_each(|column| column.check_len(frame.rows()))?;
    Ok(columns)
}

fn reverse(call: &mut Call) -> Result<Value> {
    let backwards = |len: usize| span(0..len).into_iter().rev().collect::<Vec<_>>();
    Ok(match call.arg(0) {
        Value::Vector(vector) => vector.reversed().into(),
        Value::Pair(pair) => Value::Pair(pair.reversed()),
        scalar @ Value::Scalar(_) => scalar.clone(),
        Value::Matrix(matrix) => {
            matrix.select(Some(&backwards(matrix.rows())), Some(&backwards(matrix.columns())))?.into()
        }
        Value::Table(table) => table.frame().map(|frame| frame.take(&backwards(frame.rows())))?.into(),
        Value::Dict(dict) => {
            let reversed = dict.copy();
            reversed.change(|entries| entries.reverse());
            reversed.into()
        }
        _ => return Err(call.wrong(0, "a vector, a matrix, a table or a dictionary")),
    })
}
