//! Making array vectors and columnar tuples.

use tickwell_script_value::{
    Call, Flavor, Groups, Library, Matrix, Ragged, Result, Type, Value, Vector, bail, ensure, invalid,
};

use crate::forms::columns_of;

pub fn register(library: &mut Library) {
    library.add("arrayVector(index, value)", array_vector);
    library.add("fixedLengthArrayVector(args...)", fixed_length).elementwise();
    library.add("setColumnarTuple!(mutable X, [on=true])", set_columnar);
    library.add("isColumnarTuple(X)", |call| {
        Ok(call.arg(0).as_vector().is_some_and(|vector| vector.flavor() == Flavor::Columnar).into())
    });
    // Outside `group by` these leave their argument as it is.
    let collectors = [("toArray", None), ("toTuple", Some(Flavor::Plain)), ("toColumnarTuple", Some(Flavor::Columnar))];
    for (name, tuple) in collectors {
        library.add(&format!("{name}(X)"), |call| Ok(call.take(0))).grouped(move |args, groups| {
            let column = args[0].as_vector().filter(|column| column.len() == groups.ids.len());
            column.map(|column| collect_groups(column, groups, tuple)).transpose()
        });
    }
}

/// A row for each group: of an array vector, or else of a tuple of that flavor.
fn collect_groups(column: &Vector, groups: &Groups, tuple: Option<Flavor>) -> Result<Vector> {
    let partition = groups.partition();
    let rows = || partition.iter().map(|rows| column.take(rows));
    match (tuple, column.as_ragged()) {
        (None, Some(_)) => {
            let joined = rows().map(|row| row.as_ragged().map_or(row.clone(), |row| row.values().clone()).into());
            Ok(Ragged::from_rows(column.ty(), joined)?.into())
        }
        (None, None) if column.is_flat() => {
            Ok(Ragged::new(partition.ends.clone(), column.take(&partition.rows))?.into())
        }
        _ => Ok(Vector::tuple(rows().map(Value::from).collect()).with_flavor(tuple.unwrap_or_default())),
    }
}

fn array_vector(call: &mut Call) -> Result<Value> {
    let (index, values) = (call.vector(0)?, call.vector(1)?);
    let ends = index.ints()?;
    let rises = ends.first().is_none_or(|first| *first > 0) && ends.is_sorted_by(|a, b| a < b);
    ensure!(rises, "index must be positive and strictly increasing");
    let ends: Vec<usize> = ends.iter().map(|end| *end as usize).collect();
    let last = ends.last().copied().unwrap_or(0);
    ensure!(last <= values.len(), "index goes up to {last}, but value has {} elements", values.len());
    Ok(Vector::from(Ragged::new(ends, values.slice(0..last))?).into())
}

/// The matrix whose columns are the rows of an array vector, which are equally long.
pub fn rows_as_columns(ragged: &Ragged) -> Result<Matrix> {
    let width = ragged.range(0).len();
    ensure!(ragged.ranges().all(|row| row.len() == width), "the rows of the array vector must be equally long");
    Matrix::new(ragged.values().clone(), width, ragged.ends().len())
}

/// The array vector whose rows are the columns of a matrix.
pub fn columns_as_rows(matrix: &Matrix) -> Result<Vector> {
    let ends = (1..=matrix.columns()).map(|count| count * matrix.rows());
    Ok(Ragged::new(ends.collect(), matrix.values().clone())?.into())
}

fn fixed_length(call: &mut Call) -> Result<Value> {
    let mut columns = Vec::new();
    for arg in call.rest(0) {
        for column in columns_of(arg)? {
            match column.as_ragged() {
                Some(_) if column.is_empty() => columns.push(Vector::empty(column.ty())),
                Some(ragged) => columns.extend(rows_as_columns(ragged)?.transposed().column_vectors()),
                None => columns.push(column),
            }
        }
    }
    ensure!(!columns.is_empty(), "there must be at least one column to join");
    Ok(columns_as_rows(&Matrix::from_columns(&columns)?.transposed())?.into())
}

/// The one type of a tuple's items, if they are scalars and flat vectors that have one.
pub fn row_type(items: &[Value]) -> Option<Type> {
    items.iter().try_fold(Type::Void, |ty, item| match item {
        Value::Vector(vector) if vector.is_empty() => Some(ty),
        Value::Vector(vector) if !vector.is_flat() => None,
        Value::Scalar(_) | Value::Vector(_) => {
            let alike =
                ty == item.ty() || [ty, item.ty()].contains(&Type::Void) || (ty.is_text() && item.ty().is_text());
            ty.common(item.ty()).filter(|_| alike)
        }
        _ => None,
    })
}

fn set_columnar(call: &mut Call) -> Result<Value> {
    let on = call.flag(1, true)?;
    let Some(items) = call.arg(0).as_tuple() else { bail!("X must be a tuple, not {}", call.arg(0).type_name()) };
    if on {
        row_type(items).ok_or_else(|| invalid!("a columnar tuple holds scalars and vectors of one type"))?;
    }
    call.args[0] = call.vector(0)?.with_flavor(if on { Flavor::Columnar } else { Flavor::Plain }).into();
    Ok(call.arg(0).clone())
}
