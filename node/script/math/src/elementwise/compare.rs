//! Comparing numbers within a tolerance, and finding those that are not finite.

use super::{map, zip};
use crate::input::{Arguments, Domain};
use crate::{Call, Library, NULL_REAL, Number, Result, Type, Value, Vector, lanes};

pub fn register(library: &mut Library) {
    library.add("eqFloat(X, Y, [precision=9])", equal_to_places).elementwise();
    library.add("eqPercent(X, Y, [toleranceLevel=0.0001])", equal_to_percent);
    library.add("isNanInf(X, [includeNull=false])", is_not_finite).elementwise();
    library.add("countNanInf(X, [includeNull=false])", count_not_finite).aggregate();
    let negative = |x: f64| if x == NULL_REAL { i8::NULL } else { x.is_sign_negative().into() };
    library.add("signbit(X)", move |call| map(call.take(0), &|x| lanes::map(x, Type::Bool, negative))).elementwise();
}

fn equal_to_places(call: &mut Call) -> Result<Value> {
    let half_unit = 0.5 / 10f64.powi(call.count_or(2, 9)? as i32);
    zip(call, &|x, y| match x.ty().is_counted() && y.ty().is_counted() {
        true => lanes::zip(x, y, Type::Bool, |x: i64, y: i64| i8::from(x == y)),
        false => lanes::zip(x, y, Type::Bool, |x: f64, y: f64| i8::from(x == y || (x - y).abs() < half_unit)),
    })
}

fn equal_to_percent(call: &mut Call) -> Result<Value> {
    let percent = call.number_or(2, Domain::Any, 0.0001)?;
    if percent <= 0.0 || percent >= 100.0 {
        return Err(call.wrong(2, "a number above 0 and below 100"));
    }
    let (x, y) = (call.arg(0).clone(), call.arg(1).clone());
    let comparable = |value: &Value| {
        let form = matches!(value, Value::Scalar(_) | Value::Vector(_) | Value::Pair(_) | Value::Matrix(_));
        form && (value.ty().is_numeric() || value.ty() == Type::Void) && value.as_vector().is_none_or(Vector::is_flat)
    };
    if !comparable(&x) || !comparable(&y) {
        return call.invoke("eqObj", [x, y]);
    }
    let rows = |value: &Value| if let Value::Matrix(matrix) = value { matrix.rows() } else { 0 };
    let (a, b) = (x.to_vector()?, y.to_vector()?);
    let close = |(a, b): (&f64, &f64)| {
        a == b || (*a != NULL_REAL && *b != NULL_REAL && (a - b).abs() <= b.abs() * percent / 100.0)
    };
    let alike = x.form() == y.form() && a.len() == b.len() && rows(&x) == rows(&y);
    Ok((alike && a.reals()?.iter().zip(b.reals()?.iter()).all(close)).into())
}

fn is_not_finite(call: &mut Call) -> Result<Value> {
    let nulls = call.flag(1, false)?;
    map(call.take(0), &|x| lanes::map(x, Type::Bool, |x: f64| i8::from(!x.is_finite() || (nulls && x == NULL_REAL))))
}

fn count_not_finite(call: &mut Call) -> Result<Value> {
    let count = |marks: &Vector| marks.true_rows().map(|rows| rows.len());
    Ok(match is_not_finite(call)? {
        Value::Matrix(marks) => {
            crate::output::positions(marks.column_vectors().iter().map(count).collect::<Result<Vec<_>>>()?).into()
        }
        marks => count(&marks.to_vector()?)?.into(),
    })
}
