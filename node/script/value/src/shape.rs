//! Applying a function that is written for flat vectors to values of every form.

mod align;

use crate::{
    Dict, Flavor, Frame, Matrix, Ragged, Result, Scalar, Set, Type, Value, Vector, bail, ensure, invalid, memory,
};

pub type Unary<'a> = &'a dyn Fn(Vector) -> Result<Vector>;
pub type Binary<'a> = &'a dyn Fn(Vector, Vector) -> Result<Vector>;
/// Which columns of a table a function applies to. The others pass through unchanged.
pub type Applies = fn(Type) -> bool;

pub const EVERY_COLUMN: Applies = |_| true;

/// Applies `f`, which keeps a vector's length, to all elements of a value. The result has the value's form.
pub fn map(value: Value, applies: Applies, f: Unary) -> Result<Value> {
    Ok(match value {
        Value::Nothing => f(Scalar::Void.into())?.get(0),
        Value::Scalar(scalar) => f(scalar.into())?.get(0),
        Value::Vector(vector) => map_vector(vector, applies, f)?.into(),
        Value::Pair(pair) => Value::Pair(map_vector(pair, applies, f)?),
        Value::Matrix(matrix) => matrix.with_values(f(matrix.values().clone())?)?.into(),
        Value::Set(set) => Set::from_vector(&f(set.to_vector())?)?.into(),
        Value::Dict(dict) => with_values(&dict, &map_vector(dict.values(), applies, f)?)?,
        Value::Table(table) => {
            map_columns(&table.frame()?, applies, &mut |_, column| map_vector(column, applies, f))?.into()
        }
        other => bail!("expected data, not {}", other.type_name()),
    })
}

fn map_vector(vector: Vector, applies: Applies, f: Unary) -> Result<Vector> {
    if let Some(items) = vector.as_tuple() {
        let items = memory::descend(|| items.iter().map(|item| map(item.clone(), applies, f)).collect())?;
        Ok(Vector::tuple(items).with_flavor(vector.flavor()))
    } else if let Some(ragged) = vector.as_ragged() {
        Ok(ragged.with_values(f(ragged.values().clone())?)?.into())
    } else {
        f(vector)
    }
}

fn with_values(dict: &Dict, values: &Vector) -> Result<Value> {
    Ok(Dict::from_vectors(&dict.keys(), values, dict.is_ordered())?.into())
}

/// A table whose columns are `f` of their position and the old column, where it applies.
pub fn map_columns(
    frame: &Frame,
    applies: Applies,
    f: &mut dyn FnMut(usize, Vector) -> Result<Vector>,
) -> Result<Frame> {
    let columns = frame.columns().iter().cloned().enumerate();
    let mapped = columns.map(|(at, column)| if applies(column.ty()) { f(at, column) } else { Ok(column) });
    frame.with_columns(mapped.collect::<Result<_>>()?)
}

/// Applies `f` to the matching elements of two values, repeating the smaller form over the larger. `f` is given flat
/// vectors that are equally long, or of which one has a single element that stands for all.
pub fn zip(a: Value, b: Value, applies: Applies, f: Binary) -> Result<Value> {
    if rank(&a)? >= rank(&b)? { zip_onto(a, b, applies, f) } else { zip_onto(b, a, applies, &|b, a| f(a, b)) }
}

/// Of two values, the one of higher rank gives the result its form.
fn rank(value: &Value) -> Result<u8> {
    Ok(match value {
        Value::Nothing | Value::Scalar(_) => 0,
        Value::Vector(vector) if vector.is_flat() => 1,
        Value::Pair(_) => 2,
        Value::Matrix(_) => 3,
        Value::Vector(vector) if vector.as_ragged().is_some() => 4,
        Value::Vector(_) => 5,
        Value::Dict(_) => 6,
        Value::Table(_) => 7,
        other => bail!("expected a scalar, vector, matrix, dictionary or table, not {}", other.type_name()),
    })
}

fn is_single(value: &Value) -> bool {
    matches!(value, Value::Nothing | Value::Scalar(_))
}

fn into_vector(value: Value) -> Result<Vector> {
    if let Value::Vector(vector) = value { Ok(vector) } else { value.to_vector() }
}

/// The elements of `value`, which are one or `len`.
fn spread(value: Value, len: usize) -> Result<Vector> {
    let (single, vector) = (is_single(&value), into_vector(value)?);
    ensure!(single || vector.len() == len, "incompatible vector sizes: {len} and {}", vector.len());
    Ok(vector)
}

fn zip_onto(large: Value, small: Value, applies: Applies, f: Binary) -> Result<Value> {
    let nested = |a: Value, b: Value| memory::descend(|| zip(a, b, applies, f));
    Ok(match large {
        Value::Vector(vector) if vector.is_flat() => {
            let len = vector.len();
            f(vector, spread(small, len)?)?.into()
        }
        Value::Pair(pair) => Value::Pair(f(pair, spread(small, 2)?)?),
        Value::Matrix(matrix) => zip_matrix(matrix, small, f)?.into(),
        Value::Vector(vector) => match vector.as_ragged() {
            Some(ragged) => Vector::from(zip_ragged(ragged, small, f)?).into(),
            None => zip_tuple(&vector, small, &nested)?.into(),
        },
        Value::Dict(dict) => match small {
            Value::Dict(other) => {
                let (keys, a, b) = align::dicts(&dict, &other)?;
                Dict::from_vectors(&keys, &into_vector(nested(a.into(), b.into())?)?, dict.is_ordered())?.into()
            }
            other => with_values(&dict, &into_vector(nested(dict.values().into(), other)?)?)?,
        },
        Value::Table(table) => {
            let frame = table.frame()?;
            let partners = partners(&frame, small)?;
            map_columns(&frame, applies, &mut |at, column| into_vector(nested(column.into(), partners[at].clone())?))?
                .into()
        }
        single => f(single.to_vector()?, small.to_vector()?)?.get(0),
    })
}

/// What each column of a table is paired with.
fn partners(frame: &Frame, other: Value) -> Result<Vec<Value>> {
    let width = frame.columns().len();
    let partners: Vec<Value> = match &other {
        Value::Table(table) => table.frame()?.columns().iter().cloned().map(Value::from).collect(),
        Value::Matrix(matrix) => matrix.column_vectors().into_iter().map(Value::from).collect(),
        Value::Dict(dict) => frame.names().iter().map(|name| dict.field(name).unwrap_or(Value::NULL)).collect(),
        _ => other.as_tuple().filter(|items| items.len() == width).map_or(vec![other.clone(); width], <[_]>::to_vec),
    };
    ensure!(partners.len() == width, "incompatible numbers of columns: {width} and {}", partners.len());
    Ok(partners)
}

fn zip_tuple(tuple: &Vector, other: Value, f: &dyn Fn(Value, Value) -> Result<Value>) -> Result<Vector> {
    let paired = match &other {
        Value::Vector(vector) if vector.len() == tuple.len() => Some(vector),
        Value::Vector(vector) if !vector.is_flat() || tuple.flavor() == Flavor::Columnar => {
            return Err(invalid!("incompatible vector sizes: {} and {}", tuple.len(), vector.len()));
        }
        _ => None,
    };
    let items = tuple.iter().enumerate().map(|(at, item)| f(item, paired.map_or_else(|| other.clone(), |v| v.get(at))));
    Ok(Vector::tuple(items.collect::<Result<_>>()?).with_flavor(tuple.flavor()))
}

fn zip_ragged(ragged: &Ragged, other: Value, f: Binary) -> Result<Ragged> {
    let partner = match other.as_vector().and_then(Vector::as_ragged) {
        Some(rows) => {
            ensure!(rows.ends() == ragged.ends(), "the rows of the two array vectors differ in length");
            rows.values().clone()
        }
        None if is_single(&other) => other.to_vector()?,
        None => spread(other, ragged.ends().len())?.take(&ragged.owners()),
    };
    ragged.with_values(f(ragged.values().clone(), partner)?)
}

fn zip_matrix(matrix: Matrix, other: Value, f: Binary) -> Result<Matrix> {
    let (mut matrix, mut other) = (matrix, other);
    if let Value::Matrix(second) = &other {
        if matrix.is_indexed() && second.is_indexed() {
            let (first, second) = align::matrices(&matrix, second)?;
            (matrix, other) = (first, second.into());
        } else {
            let shapes = [&matrix, second].map(|m| format!("{}:{}", m.rows(), m.columns()));
            ensure!(shapes[0] == shapes[1], "incompatible matrix shapes: {} and {}", shapes[0], shapes[1]);
            if matrix.row_labels().or(matrix.column_labels()).is_none() {
                matrix = second.with_values(matrix.values().clone())?;
            }
        }
    }
    let partner = match other {
        Value::Vector(column) if column.len() == matrix.rows() => Vector::concat(&vec![column; matrix.columns()])?,
        other => spread(other, matrix.values().len())?,
    };
    matrix.with_values(f(matrix.values().clone(), partner)?)
}
