//! Functions of each element on its own, for every data form.

mod compare;
mod geometry;
mod rounding;

use crate::input::{Arguments, numeric};
use crate::numeric::{dot, polynomial};
use crate::{
    Call, Library, NULL_REAL, Number, Result, Scalar, Type, Value, Vector, admit, check, decimal, ensure, lanes,
    output, shape,
};

type Curve = fn(f64) -> f64;

/// These call the system's maths library for each element anyway, so they share one loop.
const CURVES: [(&str, Curve); 19] = [
    ("cbrt", f64::cbrt),
    ("exp", f64::exp),
    ("exp2", f64::exp2),
    ("expm1", f64::exp_m1),
    ("log2", f64::log2),
    ("log10", f64::log10),
    ("log1p", f64::ln_1p),
    ("sin", f64::sin),
    ("cos", f64::cos),
    ("tan", f64::tan),
    ("asin", f64::asin),
    ("acos", f64::acos),
    ("atan", f64::atan),
    ("sinh", f64::sinh),
    ("cosh", f64::cosh),
    ("tanh", f64::tanh),
    ("asinh", f64::asinh),
    ("acosh", f64::acosh),
    ("atanh", f64::atanh),
];

pub fn register(library: &mut Library) {
    // These cost no more than reading their input, so each gets a loop of its own, with vector instructions.
    add_curve(library, "sqrt", f64::sqrt);
    add_curve(library, "square", |x| x * x);
    add_curve(library, "reciprocal", f64::recip);
    add_curve(library, "deg2rad", f64::to_radians);
    add_curve(library, "rad2deg", f64::to_degrees);
    for (name, curve) in CURVES {
        add_curve(library, name, curve);
    }
    library
        .add("abs(X)", |call| match call.take(0) {
            Value::Scalar(Scalar::Real(ty, x)) if x != NULL_REAL => Ok(Scalar::Real(ty, x.abs()).into()),
            Value::Scalar(Scalar::Int(ty, x)) if ty.is_numeric() => Ok(Scalar::Int(ty, x.wrapping_abs()).into()),
            other => map(other, &absolute),
        })
        .elementwise();
    library.add("signum|sign(X)", |call| map(call.take(0), &signum)).elementwise();
    library.add("log(X, [Y])", logarithm).elementwise();
    library
        .add("pow|power(X, Y)", |call| match single(call.arg(0)).zip(single(call.arg(1))) {
            Some((x, exponent)) => Ok(x.powf(exponent).into()),
            None => zip(call, &power),
        })
        .elementwise();
    library.add("decimalMultiply(X, Y, scale)", decimal_multiply).elementwise();
    library.add("polynomial(X, coeffs)", |call| {
        let coefficients = call.numbers(1)?;
        map_costly(call.take(0), &|x| polynomial(&coefficients, x))
    });
    library.add("iterate(init, coeffs, input)", iterate);
    compare::register(library);
    geometry::register(library);
    rounding::register(library);
}

/// Applies a kernel to the numbers of any form; a table's other columns pass through.
fn map(value: Value, kernel: shape::Unary) -> Result<Value> {
    shape::map(value, Type::is_numeric, &|x| kernel(numeric(x)?))
}

fn zip(call: &mut Call, kernel: shape::Binary) -> Result<Value> {
    shape::zip(call.take(0), call.take(1), Type::is_numeric, &|x, y| kernel(numeric(x)?, numeric(y)?))
}

/// A scalar's number. Loops in scripts call these functions on scalars, which need no vector made for them.
fn single(value: &Value) -> Option<f64> {
    value.as_real().filter(|_| value.ty().is_numeric())
}

fn add_curve(library: &mut Library, name: &str, curve: impl Fn(f64) -> f64 + Copy + Send + Sync + 'static) {
    library.add(&format!("{name}(X)"), move |call| map_curve(call.take(0), curve)).elementwise();
}

fn map_curve(value: Value, curve: impl Fn(f64) -> f64 + Copy + Sync) -> Result<Value> {
    match single(&value) {
        Some(x) => Ok(curve(x).into()),
        None => map(value, &|x| lanes::map_reals(x, curve)),
    }
}

/// Maps numbers to DOUBLEs by a function that is slow enough to need checks for cancellation. It sees no nulls.
pub fn map_costly(value: Value, curve: &(dyn Fn(f64) -> f64 + Sync)) -> Result<Value> {
    let flag = tickwell_script_value::cancel::current();
    let wanted = || flag.as_ref().is_none_or(|flag| !flag.load(std::sync::atomic::Ordering::Relaxed));
    let mapped = map(value, &|x| lanes::map_reals(x, |x| if x != NULL_REAL && wanted() { curve(x) } else { x }));
    check().and(mapped)
}

fn absolute(x: Vector) -> Result<Vector> {
    let ty = x.ty();
    let unsigned = |x: f64| if x == NULL_REAL { x } else { x.abs() };
    match ty {
        Type::Void => Ok(x),
        Type::Double => lanes::map(x, ty, unsigned),
        Type::Float => lanes::map(x, ty, |x: f64| if x == NULL_REAL { f32::NULL } else { x.abs() as f32 }),
        _ if ty.is_decimal() => {
            let unsigned = |x: Scalar| decimal::parts(&x).map_or(x, |(digits, _)| Scalar::Decimal(ty, digits.abs()));
            Vector::from_scalars(ty, x.scalars().map(unsigned))
        }
        _ => lanes::map_ints(x, ty, i64::wrapping_abs),
    }
}

fn signum(x: Vector) -> Result<Vector> {
    let sign = |x: f64| if x == NULL_REAL || x.is_nan() { i32::NULL } else { i32::from(x > 0.0) - i32::from(x < 0.0) };
    lanes::map(x, Type::Int, sign)
}

fn logarithm(call: &mut Call) -> Result<Value> {
    if !call.given(1) {
        return map_curve(call.take(0), f64::ln);
    }
    if call.arg(1).as_real().is_some_and(|base| base <= 0.0) {
        return Err(call.wrong(1, "a positive number"));
    }
    // The common bases have functions that are exact on their powers.
    zip(call, &|x, base| {
        lanes::zip_reals(x, base, |x, base| match base {
            10.0 => x.log10(),
            2.0 => x.log2(),
            _ if base > 0.0 => x.log(base),
            _ => f64::NAN,
        })
    })
}

fn power(x: Vector, exponent: Vector) -> Result<Vector> {
    match exponent.scalar(0).as_real().filter(|_| exponent.len() == 1) {
        Some(2.0) => lanes::map_reals(x, |x| x * x),
        Some(0.5) => lanes::map_reals(x, f64::sqrt),
        _ => lanes::zip_reals(x, exponent, f64::powf),
    }
}

fn decimal_multiply(call: &mut Call) -> Result<Value> {
    let scale = call.count(2)?;
    zip(call, &|x, y| {
        let (a, b) = (x.ty(), y.ty());
        ensure!(a.is_decimal() || b.is_decimal(), "X or Y must be a DECIMAL, not {a} and {b}");
        if a.is_floating() || b.is_floating() {
            return lanes::zip_reals(x, y, |x, y| x * y);
        }
        // A scale outside those of the exact product and of the coarser factor has no effect.
        let exact = usize::from(a.scale() + b.scale());
        let least = if a.is_decimal() && b.is_decimal() { a.scale().min(b.scale()).into() } else { exact };
        let scale = if (least..=exact).contains(&scale) { scale } else { exact };
        let len = if x.len() == 1 { y.len() } else { x.len() };
        let parts = |vector: &Vector, at: usize| decimal::parts(&vector.scalar(if vector.len() == 1 { 0 } else { at }));
        crate::memory::admit(len, size_of::<Option<i128>>())?;
        let products = (0..len).map(|at| match (parts(&x, at), parts(&y, at)) {
            (Some(x), Some(y)) => {
                // The digits beyond the scale are cut off, not rounded.
                let product =
                    x.0.checked_mul(y.0)
                        .zip(decimal::power_of_ten((exact - scale) as u8))
                        .map(|(digits, unit)| digits / unit);
                product.map(Some).ok_or_else(|| decimal::overflow(Type::Decimal128(scale as u8)))
            }
            _ => Ok(None),
        });
        decimal_vector(&products.collect::<Result<Vec<_>>>()?, a.precision().max(b.precision()), exact, scale)
    })
}

/// Holds products in the narrowest type that is as wide as the factors, and fits their exact scale and their digits.
fn decimal_vector(products: &[Option<i128>], precision: u8, exact: usize, scale: usize) -> Result<Vector> {
    let most = products.iter().flatten().map(|digits| digits.saturating_abs()).max();
    let fits = |ty: &Type| {
        usize::from(ty.precision()) >= exact.max(precision.into()) && decimal::fit(*ty, most.or(Some(0))).is_ok()
    };
    let ty = [Type::Decimal32(0), Type::Decimal64(0)].into_iter().find(fits).unwrap_or(Type::Decimal128(0));
    let ty = ty.with_scale(scale as i64)?;
    Vector::from_scalars(
        ty,
        products.iter().map(|digits| digits.map_or(Scalar::null(ty), |digits| Scalar::Decimal(ty, digits))),
    )
}

fn iterate(call: &mut Call) -> Result<Value> {
    let (mut values, coefficients) = (call.numbers(0)?, call.numbers(1)?);
    crate::input::require_same_len(values.len(), coefficients.len(), "init and coeffs")?;
    let inputs = match call.arg(2) {
        Value::Scalar(_) => admit(call.count(2)?).and(call.count(2)).map(|count| vec![0.0; count])?,
        _ => call.numbers(2)?,
    };
    for (at, input) in inputs.iter().enumerate() {
        check()?;
        values.push(dot(&values[at..], &coefficients) + input);
    }
    Ok(output::reals(values.split_off(coefficients.len())))
}
