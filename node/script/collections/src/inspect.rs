//! What a value is: its type, form, size, keys and labels; and copies of it.

mod equal;
mod schema;

use tickwell_script_value::{Call, Declared, Library, Result, Scalar, Type, Value, Vector, bail, cancel, memory, sort};

use crate::construct::Tensor;
use crate::forms::{columns_of, row_count};

pub fn register(library: &mut Library) {
    library.add("type(X)", |call| {
        Ok(type_code(call.arg(0).as_vector().map_or_else(|| call.arg(0).ty().into(), Vector::declared)).into())
    });
    library.add("typestr(X)", |call| Ok(call.arg(0).type_name().into()));
    library.add("form(X)", |call| {
        Ok(call.arg(0).as_object::<Tensor>().map_or(call.arg(0).form() as i32, |_| Tensor::FORM).into())
    });
    library.add("size(X)", |call| Ok(call.arg(0).size()?.into())).grouped(|args, groups| {
        let sizes = || Vector::from_ints(Type::Int, groups.sizes().into_iter().map(|size| size as i64).collect());
        Ok(args[0].as_vector().map(|_| sizes()))
    });
    library.add("rows(X)", |call| Ok(row_count(call.arg(0))?.into())).aggregate();
    library.add("cols|columns(X)", |call| Ok(column_count(call.arg(0))?.into()));
    library.add("shape(X)", |call| {
        let counts = vec![row_count(call.arg(0))?.into(), column_count(call.arg(0))?.into()];
        Ok(Value::Pair(Vector::from_values(counts)))
    });
    library.add("keys(X)", keys);
    library.add("values(X)", |call| match call.arg(0) {
        Value::Dict(dict) => Ok(dict.values().into()),
        table @ Value::Table(_) => Ok(Value::tuple(columns_of(table)?.into_iter().map(Value::from))),
        _ => Err(call.wrong(0, "a dictionary or a table")),
    });
    library.add("columnNames|colNames(X)", |call| match call.arg(0) {
        Value::Matrix(matrix) => Ok(labels(matrix.column_labels())),
        Value::Table(_) => keys(call),
        _ => Err(call.wrong(0, "a matrix or a table")),
    });
    library.add("rowNames(X)", |call| Ok(labels(call.matrix(0)?.row_labels())));
    library.add("asis(obj)", |call| Ok(call.take(0))).elementwise();
    library.add("copy(obj)", |call| Ok(call.arg(0).copy())).elementwise();
    library.add("memSize(obj)", |call| Ok((bytes(call.arg(0))? as i64).into()));
    register_predicates(library);
    equal::register(library);
    schema::register(library);
}

fn register_predicates(library: &mut Library) {
    type Test = fn(&Value) -> bool;
    let tests: [(&str, Test); 5] = [
        ("isVoid(X)", Value::is_void),
        ("isNothing([X])", |value| matches!(value, Value::Nothing)),
        ("isOrderedDict(X)", |value| matches!(value, Value::Dict(dict) if dict.is_ordered())),
        ("isIndexedMatrix(X)", |value| matches!(value, Value::Matrix(m) if m.is_indexed() && !m.is_series())),
        ("isIndexedSeries(X)", |value| matches!(value, Value::Matrix(m) if m.is_series())),
    ];
    for (signature, test) in tests {
        library.add(signature, move |call| Ok(test(call.arg(0)).into()));
    }
    library.add("isSorted(X, [ascending=true])", |call| is_sorted(call, call.flag(1, true)?)).aggregate();
    library.add("isMonotonicIncreasing|isMonotonic(X)", |call| is_sorted(call, true)).aggregate();
    library.add("isMonotonicDecreasing(X)", |call| is_sorted(call, false)).aggregate();
}

/// The number of a type, without a decimal's scale, which the higher bits hold.
fn type_code(declared: Declared) -> i32 {
    declared.code() & 0xff
}

fn column_count(value: &Value) -> Result<usize> {
    Ok(match value {
        Value::Matrix(matrix) => matrix.columns(),
        Value::Table(table) => table.layout()?.names().len(),
        _ => 1,
    })
}

fn labels(labels: Option<&Vector>) -> Value {
    labels.cloned().map_or(Value::NULL, Value::from)
}

fn keys(call: &mut Call) -> Result<Value> {
    Ok(match call.arg(0) {
        Value::Dict(dict) => dict.keys(),
        Value::Set(set) => set.to_vector(),
        Value::Table(table) => Vector::from_texts(table.layout()?.names().iter().cloned()),
        other => bail!("X must be a dictionary, a set or a table, not {}", other.type_name()),
    }
    .into())
}

fn is_sorted(call: &Call, ascending: bool) -> Result<Value> {
    let vector = call.vector(0)?;
    Ok(sort::ordinals(&vector)?.is_sorted_by(|a, b| if ascending { a <= b } else { a >= b }).into())
}

/// About the bytes that a value's elements take. The rows of a stored table are not in memory.
fn bytes(value: &Value) -> Result<usize> {
    cancel::check()?;
    let total = |items: &[Value]| memory::descend(|| items.iter().map(bytes).sum::<Result<usize>>());
    match value {
        Value::Table(table) if table.source().is_some() => Ok(0),
        Value::Table(table) => table.frame()?.columns().iter().map(|column| bytes(&column.clone().into())).sum(),
        Value::Dict(dict) => total(&[dict.keys().into(), dict.values().into()]),
        Value::Function(_) | Value::Object(_) => Ok(size_of::<Value>()),
        other => {
            let vector = other.to_vector()?;
            let length = |text: Scalar| text.as_bytes().map_or(0, <[u8]>::len);
            Ok(vector.bytes()
                + match vector.as_tuple() {
                    Some(items) => total(items)?,
                    None if matches!(vector.ty(), Type::String | Type::Blob) => vector.scalars().map(length).sum(),
                    None => 0,
                })
        }
    }
}
