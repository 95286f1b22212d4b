//! Functions that make one call in a particular way.

use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::{Call, Frame, Library, Result, Scalar, Type, Value, Vector, bail, ensure};

use super::parallel;
use crate::function::{self, Combined};
use crate::{Interpreter, errors};

/// `pcall` splits nothing shorter.
const MIN_PARALLEL_ROWS: usize = 100_000;

pub fn register(library: &mut Library) {
    library.add("call(func, args...)", |call| call.context.call(&call.function(0)?, &mut call.args[1..]));
    library.add("unifiedCall(func, args)", |call| call.apply(&call.function(0)?, call.vector(1)?.iter()));
    library.add("nothrowCall|nothrow(func, args...)", |call| {
        let (function, given) = (call.function(0)?, call.args.len() - 1);
        let variadic = function.params().iter().any(|param| param.variadic);
        let fits = given >= function::required(&function) && (variadic || given <= function.params().len());
        ensure!(fits, "{} can't take {given} arguments", function.name());
        call.context
            .call(&function, &mut call.args[1..])
            .or_else(|error| if errors::is_final(&error) { Err(error) } else { Ok(Value::Nothing) })
    });
    library.add("pcall(func, args...)", split_call);
    library.add("compose(first, second)", |call| {
        let (first, second) = (call.function(0)?, call.function(1)?);
        ensure!(function::required(&second) <= 1 && !second.params().is_empty(), "second must take one argument");
        Ok(Combined::composition(first, second).into())
    });
    library.add("eachAt(X, index)", |call| {
        let (object, index) = (call.take(0), call.take(1));
        let interpreter = Interpreter::of(call)?;
        match index.as_tuple() {
            Some(indexes) if !matches!(object, Value::Function(_)) => {
                let elements = indexes.iter().map(|index| interpreter.element(&object, &mut [index.clone()]));
                Ok(Value::tuple(elements.collect::<Result<Vec<_>>>()?))
            }
            _ => interpreter.element(&object, &mut [index]),
        }
    });
    library.add("withNullFill(func, x, y, fillValue)", |call| {
        let (function, fill) = (call.function(0)?, Value::from(call.scalar(3)?));
        let [x, y] = [call.take(1), call.take(2)];
        let neither =
            ops::binary(Binary::And, call.invoke("isNull", [x.clone()])?, call.invoke("isNull", [y.clone()])?)?;
        let filled = [call.invoke("nullFill", [x, fill.clone()])?, call.invoke("nullFill", [y, fill])?];
        let result = call.apply(&function, filled)?;
        null_where(result, &neither)
    });
    library.add("nullCompare(func, X, Y)", |call| {
        let (function, x, y) = (call.function(0)?, call.take(1), call.take(2));
        let mut unknown = call.invoke("isNull", [x.clone()])?;
        match function.name() {
            "lt" | "le" | "gt" | "ge" | "eq" | "ne" => {
                unknown = ops::binary(Binary::Or, unknown, call.invoke("isNull", [y.clone()])?)?
            }
            "between" => unknown = ops::binary(Binary::Or, unknown, y.to_vector()?.has_nulls().into())?,
            "in" => {}
            _ => return Err(call.wrong(0, "a comparison, between or in")),
        }
        let result = call.apply(&function, [x, y])?;
        null_where(result, &unknown)
    });
}

/// `mask` has the shape of `result`.
fn null_where(result: Value, mask: &Value) -> Result<Value> {
    tickwell_script_value::shape::zip(
        result,
        mask.clone(),
        tickwell_script_value::shape::EVERY_COLUMN,
        &|mut values, mask| {
            let rows = if mask.len() == values.len() { mask } else { mask.repeat_row(0, values.len())? }.true_rows()?;
            values.scatter(&rows, &Scalar::null(values.ty()).into())?;
            Ok(values)
        },
    )
}

fn split_call(call: &mut Call) -> Result<Value> {
    let (function, arguments) = (call.function(0)?, call.rest(1).to_vec());
    let rows = arguments.iter().find_map(|argument| row_count(argument).transpose()).transpose()?.unwrap_or(0);
    if rows < MIN_PARALLEL_ROWS {
        return call.apply(&function, arguments);
    }
    let part_rows = rows.div_ceil(rayon::current_num_threads());
    let parts = parallel::run(Interpreter::of(call)?, rows.div_ceil(part_rows), true, &|context, part| {
        let range = part * part_rows..rows.min((part + 1) * part_rows);
        let arguments = arguments.iter().map(|argument| rows_of(argument, rows, range.clone()));
        context.call(&function, &mut arguments.collect::<Result<Vec<_>>>()?)
    })?;
    let joined = concatenate(parts)?;
    ensure!(joined.size()? == rows, "func must return a row for each of its arguments' rows");
    Ok(joined)
}

/// A tuple stands for the vectors in it.
fn row_count(value: &Value) -> Result<Option<usize>> {
    match value {
        Value::Vector(vector) if vector.ty() == Type::Any => {
            Ok(vector.iter().find_map(|item| item.as_vector().map(Vector::len)))
        }
        Value::Vector(_) | Value::Table(_) => value.size().map(Some),
        _ => Ok(None),
    }
}

fn rows_of(value: &Value, rows: usize, range: std::ops::Range<usize>) -> Result<Value> {
    let slice = |value: &Value| match value {
        Value::Vector(vector) => vector.check_len(rows).map(|()| vector.slice(range.clone()).into()),
        Value::Table(table) if table.rows()? == rows => Ok(table.frame()?.slice(range.clone()).into()),
        Value::Table(_) => bail!("the arguments must have the same number of rows"),
        other => Ok(other.clone()),
    };
    value
        .as_tuple()
        .map_or_else(|| slice(value), |items| Ok(Value::tuple(items.iter().map(slice).collect::<Result<Vec<_>>>()?)))
}

fn concatenate(parts: Vec<Value>) -> Result<Value> {
    let mut whole: Option<Frame> = None;
    for part in &parts {
        match (part, &mut whole) {
            (Value::Table(table), Some(whole)) => whole.append(&table.frame()?)?,
            (Value::Table(table), None) => whole = Some(table.frame()?),
            _ => return Ok(Vector::concat(&parts.iter().map(Value::to_vector).collect::<Result<Vec<_>>>()?)?.into()),
        }
    }
    Ok(whole.map(Value::from).unwrap_or_default())
}
