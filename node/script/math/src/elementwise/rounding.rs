//! Rounding numbers, and holding them between limits.

use super::map;
use crate::{Call, Library, NULL_INT, NULL_REAL, Number, Result, Type, Value, Vector, decimal, ensure, lanes, shape};

const MAX_PLACES: usize = 10;

pub fn register(library: &mut Library) {
    library.add("round(X, [precision=0])", round).elementwise();
    library
        .add("floor(X)", |call| map(call.take(0), &|x| to_whole(x, i128::checked_div_euclid, f64::floor)))
        .elementwise();
    library.add("ceil(X)", |call| map(call.take(0), &|x| to_whole(x, divide_upwards, f64::ceil))).elementwise();
    library.add("clip(X, Y, Z)", |call| clip(call.take(0), call)).elementwise();
    library.add("clip!(mutable X, Y, Z)", |call| {
        let clipped = clip(call.arg(0).clone(), call)?;
        overwrite(&mut call.args[0], clipped)?;
        Ok(call.arg(0).clone())
    });
}

fn divide_upwards(digits: i128, unit: i128) -> Option<i128> {
    Some(-digits.checked_neg()?.div_euclid(unit))
}

/// LONGs. Decimals are divided exactly, since their nearest DOUBLE may lie across a whole number.
fn to_whole(x: Vector, divide: fn(i128, i128) -> Option<i128>, real: impl Fn(f64) -> f64 + Sync) -> Result<Vector> {
    if x.ty().is_floating() {
        let limit = i64::MAX as f64;
        return lanes::map(x, Type::Long, |x: f64| if x.abs() < limit { real(x) as i64 } else { NULL_INT });
    }
    if !x.ty().is_decimal() {
        return lanes::map_ints(x, Type::Long, |x| x);
    }
    let whole = |(digits, scale)| i64::try_from(divide(digits, decimal::power_of_ten(scale)?)?).ok();
    Ok(Vector::new(Type::Long, x.scalars().map(|x| decimal::parts(&x).and_then(whole).unwrap_or(NULL_INT)).collect()))
}

fn round(call: &mut Call) -> Result<Value> {
    let places = if call.given(1) { call.count(1).ok().filter(|places| *places <= MAX_PLACES) } else { Some(0) };
    let places = places.ok_or_else(|| call.wrong(1, "an integer from 0 to 10"))? as u8;
    map(call.take(0), &|x| {
        if places == 0 {
            return to_whole(x, decimal::divide_rounding, f64::round);
        }
        if x.ty().is_decimal() && x.ty().scale() > places {
            let rounded = |parts| Some(decimal::to_real(decimal::rescale(parts, places)?, places));
            let values = x.scalars().map(|x| decimal::parts(&x).and_then(rounded).unwrap_or(f64::NAN));
            return Ok(Vector::from_reals(values.collect()));
        }
        // Beyond 2^52 a DOUBLE has no fraction left to round.
        let (factor, exact) = (10f64.powi(places.into()), 2f64.powi(52));
        lanes::map_reals(x, |x| if (x * factor).abs() < exact { (x * factor).round() / factor + 0.0 } else { x })
    })
}

fn clip(mut x: Value, call: &Call) -> Result<Value> {
    for (at, lower) in [(1, true), (2, false)] {
        let limit = call.arg(at);
        if limit.is_null() {
            continue;
        }
        ensure!(
            limit.as_scalar().is_some() || limit.form() == x.form(),
            "a limit must be a scalar, or have the form of X"
        );
        let applies: shape::Applies = if limit.ty().is_temporal() {
            Type::is_temporal
        } else if limit.as_scalar().is_some() {
            Type::is_numeric
        } else {
            |ty| ty.is_numeric() || ty.is_temporal()
        };
        x = shape::zip(x, limit.clone(), applies, &|x, limit| hold(x, limit, lower))?;
    }
    Ok(x)
}

/// Raises `x` to a lower limit, or lowers it to an upper one. A null on either side gives a null.
fn hold(x: Vector, limit: Vector, lower: bool) -> Result<Vector> {
    let (ty, other) = (x.ty(), limit.ty());
    let matching = match ty {
        _ if ty.is_temporal() => other == ty,
        _ if ty.is_counted() => other.is_counted() && other.is_numeric(),
        _ => (ty.is_numeric() || ty == Type::Void) && other.is_numeric(),
    };
    ensure!(matching || other == Type::Void, "{ty} values cannot be clipped by {other} limits");
    let real = move |x: f64, limit: f64| match x == NULL_REAL || limit == NULL_REAL {
        true => NULL_REAL,
        false if (lower && x < limit) || (!lower && x > limit) => limit,
        false => x,
    };
    match ty {
        Type::Void => Ok(x),
        Type::Double => lanes::zip(x, limit, ty, real),
        Type::Float => lanes::zip(x, limit, ty, |x, limit| f32::from_real(real(x, limit))),
        _ if ty.is_decimal() => {
            let held = x.scalars().enumerate().map(|(at, x)| {
                let limit = limit.scalar(if limit.len() == 1 { 0 } else { at });
                if !x.is_null() && (limit.is_null() || x.compare(&limit).is_lt() == lower) { limit } else { x }
            });
            Vector::from_scalars(ty, held)
        }
        _ => {
            // A limit that the type cannot hold gives a null, not a number that has wrapped around.
            let most = i64::MAX >> (64 - 8 * ty.width().unwrap_or(8));
            lanes::zip_ints(x, limit, ty, |x, limit| {
                let held = if lower { x.max(limit) } else { x.min(limit) };
                if x == NULL_INT || limit == NULL_INT || !(-most..=most).contains(&held) { NULL_INT } else { held }
            })
        }
    }
}

/// Tables and dictionaries are shared by every variable that names them, so their contents are replaced.
fn overwrite(target: &mut Value, value: Value) -> Result<()> {
    match (&*target, value) {
        (Value::Table(table), Value::Table(new)) => {
            let new = new.frame()?;
            table.change(|frame| {
                ensure!(frame.rows() == new.rows(), "the table changed while it was being clipped");
                *frame = new;
                Ok(())
            })?;
        }
        (Value::Dict(dict), Value::Dict(new)) => dict.change(|entries| entries.clone_from(&new.entries())),
        (_, value) => *target = value,
    }
    Ok(())
}
