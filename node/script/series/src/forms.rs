//! Applies a function that is written for flat vectors to matrices, tables, tuples and dictionaries.

use tickwell_script_value::shape::{Applies, map_columns};
use tickwell_script_value::{
    Dict, Flavor, Frame, Groups, Matrix, NO_ROW, Ragged, Result, Type, Value, Vector, bail, cancel, ensure,
};

use crate::over::Parts;

/// Gives a value for each part of equally long columns.
pub(crate) type Reducer<'a> = &'a mut dyn FnMut(&[Vector], Parts) -> Result<Vector>;
/// Gives a value for each row of equally long columns.
pub(crate) type Mapper<'a> = &'a mut dyn FnMut(&[Vector]) -> Result<Vector>;

pub(crate) const NUMERIC: Applies = Type::is_numeric;

/// The argument whose form the result takes.
pub(crate) fn lead(data: &[Value]) -> &Value {
    let rank = |value: &&Value| match value {
        Value::Table(_) => 5,
        Value::Dict(_) => 4,
        Value::Vector(vector) if !vector.is_flat() => 3,
        Value::Matrix(_) => 2,
        Value::Vector(_) | Value::Pair(_) | Value::Set(_) => 1,
        _ => 0,
    };
    data.iter().rev().max_by_key(rank).unwrap_or(&Value::NULL)
}

/// A vector's rows as an array vector, if they are vectors: it is one already, or a columnar tuple.
pub(crate) fn nested_rows(vector: &Vector) -> Result<Option<Ragged>> {
    match vector.as_tuple().filter(|_| vector.flavor() == Flavor::Columnar) {
        Some(items) => {
            let rows = items.iter().map(Value::to_vector).collect::<Result<Vec<_>>>()?;
            let ends = rows.iter().scan(0, |end, row| {
                *end += row.len();
                Some(*end)
            });
            Ragged::new(ends.collect(), Vector::concat(&rows)?).map(Some)
        }
        None => Ok(vector.as_ragged().cloned()),
    }
}

/// All scalars in a value, in one typed vector.
pub(crate) fn flat(value: &Value) -> Result<Vector> {
    let vector = if let Value::Dict(dict) = value { dict.values() } else { value.to_vector()? };
    let packed = match nested_rows(&vector)? {
        Some(rows) => rows.values().clone(),
        None if vector.is_flat() => vector,
        None if vector.is_empty() => Vector::empty(Type::Void),
        None => Vector::from_values(vector.iter().collect()),
    };
    ensure!(packed.is_flat(), "expected scalars of one type, not {}", value.type_name());
    Ok(packed)
}

/// `len` scalars. A single scalar is repeated.
pub(crate) fn stretched(value: &Value, len: usize) -> Result<Vector> {
    let vector = flat(value)?;
    if vector.len() != len && matches!(value, Value::Scalar(_)) {
        return vector.repeat_row(0, len);
    }
    ensure!(vector.len() == len, "incompatible vector sizes: {len} and {}", vector.len());
    Ok(vector)
}

fn flat_columns(data: &[Value]) -> Result<Vec<Vector>> {
    if let [only] = data {
        return Ok(vec![flat(only)?]);
    }
    let len = flat(lead(data))?.len();
    data.iter().map(|value| stretched(value, len)).collect()
}

/// A value's scalars in the shape of `like`. A vector is repeated for each column; indexed rows go by their labels.
fn cells(value: &Value, like: &Matrix) -> Result<Vector> {
    let column = match value {
        Value::Matrix(matrix) => {
            let matrix = aligned(matrix, like)?;
            let fits = matrix.rows() == like.rows() && [1, like.columns()].contains(&matrix.columns());
            let [a, b] = [like, &matrix].map(|m| (m.rows(), m.columns()));
            ensure!(fits, "incompatible matrix shapes: {}:{} and {}:{}", a.0, a.1, b.0, b.1);
            if a == b {
                return Ok(matrix.values().clone());
            }
            matrix.values().clone()
        }
        other => stretched(other, like.rows())?,
    };
    Vector::concat(&vec![column; like.columns()])
}

fn aligned(matrix: &Matrix, like: &Matrix) -> Result<Matrix> {
    let labels = like.row_labels().zip(matrix.row_labels()).filter(|_| matrix.is_indexed() && like.is_indexed());
    let differ = |(a, b): &(&Vector, &Vector)| {
        !a.same(b) && (a.len() != b.len() || a.scalars().zip(b.scalars()).any(|(a, b)| a.compare(&b).is_ne()))
    };
    let Some((wanted, own)) = labels.filter(differ) else { return Ok(matrix.clone()) };
    matrix.select(Some(&find_rows(wanted, own)?), None)
}

/// Where each of `wanted` first is in `among`.
pub(crate) fn find_rows(wanted: &Vector, among: &Vector) -> Result<Vec<u32>> {
    let groups = Groups::by(&Vector::concat(&[among.clone(), wanted.clone()])?)?;
    let firsts = groups.ids[among.len()..].iter().map(|id| groups.firsts[*id as usize]);
    Ok(firsts.map(|row| if (row as usize) < among.len() { row } else { NO_ROW }).collect())
}

/// What each argument has for one column of a table.
fn table_arguments(data: &[Value], frame: &Frame) -> Result<Vec<Vec<Value>>> {
    let width = frame.columns().len();
    let mut by_column = vec![Vec::new(); width];
    for value in data {
        let columns: Vec<Value> = match value {
            Value::Table(_) if std::ptr::eq(value, lead(data)) => {
                frame.columns().iter().cloned().map(Value::from).collect()
            }
            Value::Table(table) => table.frame()?.columns().iter().cloned().map(Value::from).collect(),
            Value::Matrix(matrix) => matrix.column_vectors().into_iter().map(Value::from).collect(),
            other => vec![other.clone(); width],
        };
        ensure!(columns.len() == width, "incompatible numbers of columns: {width} and {}", columns.len());
        by_column.iter_mut().zip(columns).for_each(|(arguments, column)| arguments.push(column));
    }
    Ok(by_column)
}

/// The items of a tuple that holds vectors or matrices, side by side as the columns of a matrix.
struct Grid {
    /// An item that is not a scalar.
    shape: Value,
    rows: usize,
    columns: Vec<Vector>,
}

impl Grid {
    fn of(data: &[Value]) -> Result<Option<Self>> {
        let plain = |value: &Value| value.as_vector().is_some_and(|vector| vector.flavor() != Flavor::Columnar);
        let Some(items) = Some(lead(data)).filter(|lead| plain(lead)).and_then(Value::as_tuple) else {
            return Ok(None);
        };
        let Some(shape) = items.iter().find(|item| !matches!(item, Value::Scalar(_) | Value::Nothing)) else {
            return Ok(None);
        };
        let rows = flat(shape)?.len();
        let side_by_side = |value: &Value| {
            let own: Vec<Value> = value.as_vector().map_or(vec![value.clone(); items.len()], |v| v.iter().collect());
            ensure!(own.len() == items.len(), "incompatible vector sizes: {} and {}", items.len(), own.len());
            flat(&Vector::concat(&own.iter().map(|item| stretched(item, rows)).collect::<Result<Vec<_>>>()?)?.into())
        };
        Ok(Some(Self { shape: shape.clone(), rows, columns: data.iter().map(side_by_side).collect::<Result<_>>()? }))
    }

    fn item(&self, values: Vector) -> Result<Value> {
        Ok(if let Value::Matrix(matrix) = &self.shape { matrix.with_values(values)?.into() } else { values.into() })
    }
}

fn dict_values(data: &[Value], like: &Dict) -> Result<Vec<Value>> {
    let values = |value: &Value| match value {
        Value::Dict(dict) if dict.same(like) => Ok(dict.values().into()),
        Value::Dict(dict) => Ok(dict.values().take(&find_rows(&like.keys(), &dict.keys())?).into()),
        other => Ok(other.clone()),
    };
    data.iter().map(values).collect()
}

/// An aggregate: of each column of a matrix or table, and across the items of a tuple. A column of a table to which it
/// does not apply gives a null.
pub(crate) fn reduce(data: &[Value], applies: Applies, f: Reducer) -> Result<Value> {
    match lead(data) {
        Value::Table(table) => {
            let frame = table.frame()?;
            let results = table_arguments(data, &frame)?.into_iter().zip(frame.columns()).map(|(arguments, column)| {
                if applies(column.ty()) {
                    f(&flat_columns(&arguments)?, Parts::Whole)
                } else {
                    Vector::nulls(Type::Double, 1)
                }
            });
            Ok(frame.with_columns(results.collect::<Result<_>>()?)?.into())
        }
        Value::Dict(dict) => reduce(&dict_values(data, dict)?, applies, f),
        Value::Matrix(matrix) => {
            let ends: Vec<usize> = (1..=matrix.columns()).map(|column| column * matrix.rows()).collect();
            let columns = data.iter().map(|value| cells(value, matrix)).collect::<Result<Vec<_>>>()?;
            Ok(f(&columns, Parts::Segments(&ends))?.into())
        }
        _ => match Grid::of(data)? {
            Some(grid) => grid.item(f(&grid.columns, Parts::Across(grid.rows))?),
            None => Ok(f(&flat_columns(data)?, Parts::Whole)?.get(0)),
        },
    }
}

/// A function of a series: down each column of a matrix or table, and across the items of a tuple. A column of a table
/// to which it does not apply passes through.
pub(crate) fn along(data: &[Value], applies: Applies, f: Mapper) -> Result<Value> {
    match lead(data) {
        Value::Table(table) => {
            let frame = table.frame()?;
            let arguments = table_arguments(data, &frame)?;
            Ok(map_columns(&frame, applies, &mut |at, _| along(&arguments[at], applies, f)?.to_vector())?.into())
        }
        Value::Dict(dict) => {
            let values = along(&dict_values(data, dict)?, applies, f)?.to_vector()?;
            Ok(Dict::from_vectors(&dict.keys(), &values, dict.is_ordered())?.into())
        }
        Value::Matrix(matrix) => {
            let (rows, all) =
                (matrix.rows(), data.iter().map(|value| cells(value, matrix)).collect::<Result<Vec<_>>>()?);
            let columns = (0..matrix.columns()).map(|column| {
                cancel::check()?;
                f(&all.iter().map(|cells| cells.slice(column * rows..(column + 1) * rows)).collect::<Vec<_>>())
            });
            Ok(matrix.with_values(Vector::concat(&columns.collect::<Result<Vec<_>>>()?)?)?.into())
        }
        Value::Vector(vector) if vector.as_ragged().is_some() || vector.flavor() == Flavor::Columnar => {
            bail!("expected a series of scalars, not {}: byRow applies a function to each row", lead(data).type_name())
        }
        Value::Scalar(_) => Ok(f(&flat_columns(data)?)?.get(0)),
        _ => match Grid::of(data)? {
            Some(grid) => along_items(lead(data).as_tuple().unwrap_or_default(), &grid, f),
            None => Ok(f(&flat_columns(data)?)?.into()),
        },
    }
}

fn along_items(items: &[Value], grid: &Grid, f: Mapper) -> Result<Value> {
    let across = (0..grid.rows).map(|row| {
        cancel::check()?;
        let places: Vec<u32> = (0..items.len()).map(|item| (item * grid.rows + row) as u32).collect();
        f(&grid.columns.iter().map(|cells| cells.take(&places)).collect::<Vec<_>>())
    });
    let results = Matrix::new(Vector::concat(&across.collect::<Result<Vec<_>>>()?)?, items.len(), grid.rows)?;
    // Until a vector has entered, every row has had the same values.
    let scalars =
        if grid.columns.len() == 1 { items.iter().take_while(|item| item.as_scalar().is_some()).count() } else { 0 };
    let items =
        (0..items.len()).map(|at| if at < scalars { Ok(results.row(at).get(0)) } else { grid.item(results.row(at)) });
    Ok(Value::tuple(items.collect::<Result<Vec<_>>>()?))
}

/// [`along`] for a function of one series of doubles. NaN and the infinities in its result become null.
pub(crate) fn along_reals(value: &Value, f: &dyn Fn(&[f64]) -> Result<Vec<f64>>) -> Result<Value> {
    along(std::slice::from_ref(value), NUMERIC, &mut |columns| Ok(Vector::from_reals(f(&columns[0].reals()?)?)))
}
