//! Finding nulls, dropping them, and replacing them with given values.

mod fill;
mod interpolate;

use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{Call, Element, Library, Result, Type, Value, Vector, memory, parallel, with_numbers};

use crate::forms::{columns_of, in_place, positions_where};
use crate::select::choose::choose;

pub fn register(library: &mut Library) {
    for (name, null) in [("isNull", true), ("isValid", false)] {
        library.add(&format!("{name}(X)"), move |call| test_nulls(call.take(0), null)).elementwise();
    }
    library.add("hasNull(X)", |call| Ok(has_null(call.arg(0))?.into())).aggregate();
    library.add("nullFill(X, Y)", null_fill).elementwise();
    library.add("nullFill!(mutable X, Y)", |call| in_place(call, &null_fill));
    library.add("ifValid(X, Y)", |call| keeping_form(call, &first_valid)).elementwise();
    library.add("ifNull(X, Y)", |call| keeping_form(call, &|x, y| choose(&nulls(&x, true), &x, &y))).elementwise();
    library
        .add("coalesce(X1, X2, args...)", |call| {
            let first = call.take(0);
            call.rest(1).iter().try_fold(first, |x, y| shape::zip(x, y.clone(), EVERY_COLUMN, &first_valid))
        })
        .elementwise();
    library.add("dropna(X, [byRow=true], [thresh])", drop_nulls);
    library
        .add("nanInfFill(X, Y)", |call| {
            let fill = Vector::from(call.scalar(1)?);
            shape::map(call.take(0), Type::is_floating, &|x| choose(&not_finite(&x)?, &fill.conform(x.ty())?, &x))
        })
        .elementwise();
    fill::register(library);
    interpolate::register(library);
}

/// BOOLs: which elements are null, or with `null` false which are not.
fn nulls(values: &Vector, null: bool) -> Vector {
    with_numbers!(values.data(), values => {
        Vector::new(Type::Bool, parallel::map(values, |value| i8::from(value.is_null() == null)))
    }, _ => Vector::from_bools(values.null_mask().into_iter().map(|is_null| is_null == null)))
}

fn test_nulls(value: Value, null: bool) -> Result<Value> {
    match value {
        Value::Nothing | Value::Scalar(_) | Value::Function(_) | Value::Object(_) | Value::Set(_) => {
            Ok((value.is_null() == null).into())
        }
        Value::Vector(tuple) if tuple.as_tuple().is_some() => {
            let items = memory::descend(|| tuple.iter().map(|item| test_nulls(item, null)).collect())?;
            Ok(Vector::tuple(items).with_flavor(tuple.flavor()).into())
        }
        other => shape::map(other, EVERY_COLUMN, &|values| Ok(nulls(&values, null))),
    }
}

fn has_null(value: &Value) -> Result<bool> {
    Ok(match value {
        Value::Table(_) => columns_of(value)?.iter().any(Vector::has_nulls),
        Value::Dict(dict) => dict.values().has_nulls(),
        other => other.to_vector()?.has_nulls(),
    })
}

fn first_valid(x: Vector, y: Vector) -> Result<Vector> {
    choose(&nulls(&x, true), &y, &x)
}

/// A vector beside a matrix of as many elements stays a vector.
fn keeping_form(call: &mut Call, f: shape::Binary) -> Result<Value> {
    match (call.take(0), call.take(1)) {
        (x @ Value::Vector(_), Value::Matrix(y)) => shape::zip(x, y.values().clone().into(), EVERY_COLUMN, f),
        (x, y) => shape::zip(x, y, EVERY_COLUMN, f),
    }
}

/// The result has X's type.
fn null_fill(call: &mut Call) -> Result<Value> {
    shape::zip(call.arg(0).clone(), call.arg(1).clone(), EVERY_COLUMN, &|x, y| match x.ty() {
        _ if !x.has_nulls() && (x.len() == y.len() || y.len() == 1) => Ok(x),
        Type::Void => first_valid(x, y),
        ty => first_valid(x, y.conform(ty)?),
    })
}

fn drop_nulls(call: &mut Call) -> Result<Value> {
    let (by_row, least) = (call.flag(1, true)?, call.optional(2, Call::count)?);
    let Value::Matrix(matrix) = call.arg(0) else {
        let values = call.vector(0)?;
        let null = values.null_mask();
        return Ok(values.take(&positions_where(values.len(), |row| !null[row])).into());
    };
    let (lines, across) = if by_row { (matrix.rows(), matrix.columns()) } else { (matrix.columns(), matrix.rows()) };
    memory::admit(lines, size_of::<usize>())?;
    let mut valid = vec![0; lines];
    for (at, null) in matrix.values().null_mask().into_iter().enumerate() {
        valid[if by_row { at % matrix.rows() } else { at / matrix.rows() }] += usize::from(!null);
    }
    let kept = positions_where(lines, |line| valid[line] >= least.unwrap_or(across));
    Ok(if by_row { matrix.select(Some(&kept), None) } else { matrix.select(None, Some(&kept)) }?.into())
}

fn not_finite(values: &Vector) -> Result<Vector> {
    Ok(Vector::from_bools(values.reals()?.iter().map(|x| !x.is_finite())))
}
