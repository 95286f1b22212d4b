//! Whether two whole values are the same.

use tickwell_script_value::{Call, Library, Result, Scalar, Type, Value, Vector, cancel, display, memory};

pub fn register(library: &mut Library) {
    library.add("eqObj(obj1, obj2, [precision])", |call| {
        let digits = call.optional(2, Call::count)?;
        let tolerance = digits.map(|digits| 10f64.powi(-(digits as i32)));
        Ok(values(call.arg(0), call.arg(1), tolerance)?.into())
    });
}

/// Types of one category count as the same, but for temporals and the 16-byte types.
fn alike(a: Type, b: Type) -> bool {
    a == b || (a.category() == b.category() && (a.is_numeric() || (a.is_text() && b.is_text())))
}

fn scalars(a: &Scalar, b: &Scalar, tolerance: Option<f64>) -> bool {
    let near = tolerance.filter(|_| a.ty().is_floating()).zip(a.as_real().zip(b.as_real()));
    near.is_some_and(|(tolerance, (a, b))| (a - b).abs() <= tolerance) || a.compare(b).is_eq()
}

fn vectors(a: &Vector, b: &Vector, tolerance: Option<f64>) -> Result<bool> {
    if a.len() != b.len() || a.is_flat() != b.is_flat() || !alike(a.ty(), b.ty()) {
        return Ok(false);
    }
    if a.is_flat() {
        return Ok(a.scalars().zip(b.scalars()).all(|(a, b)| scalars(&a, &b, tolerance)));
    }
    memory::descend(|| all(a.iter().zip(b.iter()).map(|(a, b)| values(&a, &b, tolerance))))
}

fn all(mut outcomes: impl Iterator<Item = Result<bool>>) -> Result<bool> {
    outcomes.find(|outcome| !matches!(outcome, Ok(true))).unwrap_or(Ok(true))
}

fn values(a: &Value, b: &Value, tolerance: Option<f64>) -> Result<bool> {
    cancel::check()?;
    Ok(match (a, b) {
        _ if a.is_void() || b.is_void() => a.is_null() && b.is_null(),
        (Value::Scalar(a), Value::Scalar(b)) => alike(a.ty(), b.ty()) && scalars(a, b, tolerance),
        (Value::Vector(a), Value::Vector(b)) | (Value::Pair(a), Value::Pair(b)) => vectors(a, b, tolerance)?,
        (Value::Matrix(a), Value::Matrix(b)) => a.rows() == b.rows() && vectors(a.values(), b.values(), tolerance)?,
        (Value::Set(a), Value::Set(b)) => {
            alike(a.ty(), b.ty()) && a.len() == b.len() && all(a.to_vector().scalars().map(|m| b.contains(&m)))?
        }
        (Value::Dict(a), Value::Dict(b)) => {
            let entry =
                |(key, value): (Scalar, Value)| b.get(&key)?.map_or(Ok(false), |b| values(&value, &b, tolerance));
            alike(a.key_type(), b.key_type())
                && a.len() == b.len()
                && memory::descend(|| all(a.keys().scalars().zip(a.values().iter()).map(entry)))?
        }
        (Value::Table(a), Value::Table(b)) => {
            let (a, b) = (a.frame()?, b.frame()?);
            a.names() == b.names() && all(a.columns().iter().zip(b.columns()).map(|(a, b)| vectors(a, b, tolerance)))?
        }
        (Value::Function(_), Value::Function(_)) | (Value::Object(_), Value::Object(_)) => {
            a.ty() == b.ty() && display::whole(a)? == display::whole(b)?
        }
        _ => false,
    })
}
