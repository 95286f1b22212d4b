//! Sorting and reversing.

mod rank;

use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{Call, Dict, Frame, Library, Result, Type, Value, Vector, ensure};

use crate::change::rows::evaluate;
use crate::forms::{columns_of, in_place, key_columns, rewrite, span};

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
    library.add("isortTop(X, top, [ascending=true])", |call| {
        let (top, rows) = (call.count(1)?, order(call, key_columns(call, 0)?, 2)?);
        Ok(Vector::from_rows(&rows[..top.min(rows.len())]).into())
    });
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

/// The rows in the order of `columns`. An argument gives one direction for all of them, or one for each.
fn order(call: &Call, columns: Vec<Vector>, directions_at: usize) -> Result<Vec<u32>> {
    let directions: Vec<bool> = match call.arg(directions_at) {
        Value::Vector(each) => each.ints()?.iter().map(|ascending| *ascending != 0).collect(),
        _ => vec![call.flag(directions_at, true)?; columns.len()],
    };
    ensure!(directions.len() == columns.len(), "{} directions for {} columns", directions.len(), columns.len());
    sort::order(&columns.into_iter().zip(directions).map(|(column, up)| Key::new(column, up)).collect::<Vec<_>>())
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
            let reversed: Dict = dict.copy();
            reversed.change(|entries| entries.reverse());
            reversed.into()
        }
        _ => return Err(call.wrong(0, "a vector, a matrix, a table or a dictionary")),
    })
}
