//! A call for each item: `each`, `loop`, `eachLeft`, `eachPre`, `cross` and their kin.

use tickwell_script_value::{Call, Context, Function, Library, Matrix, Result, Value, Vector, ensure, invalid};

use super::assemble::{Rule, assemble_like};
use super::{Items, common_length, parallel};
use crate::Interpreter;

const RULE: &str = "[assembleRule=\"D\"], [consistent=false]";

pub fn register(library: &mut Library) {
    let mappers = [
        ("each", Rule::DolphinDb, false),
        ("peach", Rule::DolphinDb, true),
        ("loop", Rule::Tuple, false),
        ("ploop", Rule::Tuple, true),
    ];
    for (name, rule, parallel) in mappers {
        library.add(&format!("{name}(func, args...)"), move |call| {
            let (function, arguments) = (call.function(0)?, call.rest(1).to_vec());
            each(Interpreter::of(call)?, &function, &arguments, rule, parallel)
        });
    }
    library.add(&format!("eachLeft(func, X, Y, {RULE})"), |call| each_side(call, 0));
    library.add(&format!("eachRight(func, X, Y, {RULE})"), |call| each_side(call, 1));
    library.add(&format!("eachPre(func, X, [pre], {RULE})"), |call| each_neighbour(call, -1));
    library.add(&format!("eachPost(func, X, [post], {RULE})"), |call| each_neighbour(call, 1));
    library.add("cross(func, X, [Y])", |call| cross(call, false));
    library.add("pcross(func, X, [Y])", |call| cross(call, true));
}

pub fn each(
    interpreter: &mut Interpreter,
    function: &Function,
    arguments: &[Value],
    rule: Rule,
    parallel: bool,
) -> Result<Value> {
    ensure!(!arguments.is_empty(), "there must be something to apply the function to");
    let mut items = arguments.iter().map(Items::of).collect::<Result<Vec<_>>>()?;
    align_dictionaries(arguments, &mut items)?;
    let results = parallel::run(interpreter, common_length(&items)?, parallel, &|context, at| match &items[..] {
        [only] => context.call(function, &mut [only.get(at)]),
        several => context.call(function, &mut several.iter().map(|items| items.get(at)).collect::<Vec<_>>()),
    })?;
    assemble_like(items.iter().find(|items| items.len().is_some()).unwrap_or(&items[0]), results, rule)
}

/// Dictionaries are paired by key, not by position.
fn align_dictionaries(arguments: &[Value], items: &mut [Items]) -> Result<()> {
    let [Items::Entries(keys, ..), others @ ..] = items else { return Ok(()) };
    for (argument, items) in arguments[1..].iter().zip(others) {
        if let Value::Dict(dict) = argument {
            let values = keys
                .scalars()
                .map(|key| dict.get(&key)?.ok_or_else(|| invalid!("the dictionaries must have the same keys")));
            *items = Items::Elements(Vector::tuple(values.collect::<Result<_>>()?));
        }
    }
    Ok(())
}

/// `[sin, cos](x)`.
pub fn call_each(interpreter: &mut Interpreter, functions: &Value, arguments: &[Value]) -> Result<Value> {
    let functions = Items::of(functions)?;
    let results =
        parallel::run(interpreter, functions.len().unwrap_or(1), false, &|context, at| match functions.get(at) {
            Value::Function(function) => context.call(&function, &mut arguments.to_vec()),
            other => Err(invalid!("{} can't be called", other.type_name())),
        })?;
    assemble_like(&functions, results, Rule::DolphinDb)
}

/// Splits the argument on one side, and passes the other whole.
fn each_side(call: &mut Call, side: usize) -> Result<Value> {
    let (function, rule) = (call.function(0)?, Rule::of(call, 3)?);
    let (items, whole) = (Items::of(call.arg(1 + side))?, call.take(2 - side));
    let results = parallel::run(Interpreter::of(call)?, items.len().unwrap_or(1), false, &|context, at| {
        let mut pair = [items.get(at), whole.clone()];
        pair.rotate_left(side);
        context.call(&function, &mut pair)
    })?;
    assemble_like(&items, results, rule)
}

fn each_neighbour(call: &mut Call, offset: isize) -> Result<Value> {
    let (function, rule, items) = (call.function(0)?, Rule::of(call, 3)?, Items::of(call.arg(1))?);
    let count = items.len().ok_or_else(|| call.wrong(1, "a vector, a matrix or a table"))?;
    let (given, edge) = (call.given(2), call.take(2));
    let results = parallel::run(Interpreter::of(call)?, count, false, &|context, at| match at
        .checked_add_signed(offset)
        .filter(|neighbour| *neighbour < count)
    {
        Some(neighbour) => context.call(&function, &mut [items.get(at), items.get(neighbour)]),
        None if given => context.call(&function, &mut [items.get(at), edge.clone()]),
        None => missing_neighbour(context, &function, items.get(at)),
    })?;
    assemble_like(&items, results, rule)
}

/// A user's function decides what a missing neighbour of a scalar means. Otherwise the result is null.
fn missing_neighbour(context: &mut dyn Context, function: &Function, item: Value) -> Result<Value> {
    match item.as_scalar().map(|scalar| tickwell_script_value::Scalar::null(scalar.ty())) {
        Some(null) if function.as_builtin().is_none() => context.call(function, &mut [item, null.into()]),
        _ => Ok(Value::NULL),
    }
}

fn cross(call: &mut Call, parallel: bool) -> Result<Value> {
    let function = call.function(0)?;
    let (left, right) = (Items::of(call.arg(1))?, Items::of(call.arg(if call.given(2) { 2 } else { 1 }))?);
    let (rows, columns) = (left.len().unwrap_or(1), right.len().unwrap_or(1));
    let results = parallel::run(Interpreter::of(call)?, rows.saturating_mul(columns), parallel, &|context, at| {
        context.call(&function, &mut [left.get(at % rows), right.get(at / rows)])
    })?;
    let cells = Vector::from_values(results);
    if cells.is_flat() {
        return Ok(Matrix::new(cells, rows, columns)?.with_labels(left.labels(), right.labels())?.into());
    }
    Ok(Value::tuple((0..rows).map(|row| Value::tuple((0..columns).map(|column| cells.get(column * rows + row))))))
}
