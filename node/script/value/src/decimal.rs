//! Exact arithmetic on decimals, which are held as their digits and a scale.

use std::cmp::Ordering;

use crate::{Error, Result, Scalar, Type, invalid};

/// Digits and a scale.
pub type Parts = (i128, u8);

/// Of a decimal, a BOOL or an integer that is not null.
pub fn parts(scalar: &Scalar) -> Option<Parts> {
    match scalar {
        _ if scalar.is_null() => None,
        Scalar::Decimal(ty, digits) => Some((*digits, ty.scale())),
        Scalar::Int(ty, value) if ty.is_numeric() => Some(((*value).into(), 0)),
        _ => None,
    }
}

pub fn overflow(ty: Type) -> Error {
    invalid!("decimal overflow: the value does not fit in {ty}")
}

/// A scalar of the decimal type `ty`. `None`, or digits too many for its width, are an overflow.
pub fn fit(ty: Type, digits: Option<i128>) -> Result<Scalar> {
    let most = match ty {
        Type::Decimal32(_) => i32::MAX as u128,
        Type::Decimal64(_) => i64::MAX as u128,
        _ => i128::MAX as u128,
    };
    let digits = digits.filter(|digits| digits.unsigned_abs() <= most).ok_or_else(|| overflow(ty))?;
    Ok(Scalar::Decimal(ty, digits))
}

pub fn power_of_ten(exponent: u8) -> Option<i128> {
    10i128.checked_pow(exponent.into())
}

/// Rounds half away from zero.
pub fn divide_rounding(dividend: i128, divisor: i128) -> Option<i128> {
    let (quotient, remainder) = (dividend.checked_div(divisor)?, dividend.checked_rem(divisor)?);
    let up = remainder.unsigned_abs() >= divisor.unsigned_abs().div_ceil(2) && remainder != 0;
    quotient.checked_add(i128::from(up) * dividend.signum() * divisor.signum())
}

/// The digits of the same number at another scale, rounded half away from zero. `None` on overflow.
pub fn rescale((digits, from): Parts, to: u8) -> Option<i128> {
    if to >= from {
        digits.checked_mul(power_of_ten(to - from)?)
    } else {
        power_of_ten(from - to).map_or(Some(0), |divisor| divide_rounding(digits, divisor))
    }
}

pub fn compare(a: Parts, b: Parts) -> Ordering {
    let scale = a.1.max(b.1);
    match (rescale(a, scale), rescale(b, scale)) {
        (Some(a), Some(b)) => a.cmp(&b),
        (None, _) => a.0.cmp(&0),
        (_, None) => 0.cmp(&b.0),
    }
}

pub fn to_real(digits: i128, scale: u8) -> f64 {
    digits as f64 / 10f64.powi(scale.into())
}

/// Rounds the shortest decimal text of `value`, so that 1.005 at scale 2 is 1.01.
pub fn from_real(value: f64, scale: u8) -> Option<i128> {
    parse(&format!("{value:e}"), scale).flatten()
}

/// `None` for text that is no number, and `Some(None)` on overflow.
pub fn parse(text: &str, scale: u8) -> Option<Option<i128>> {
    let (mantissa, exponent) = text.trim().split_once(['e', 'E']).unwrap_or((text.trim(), "0"));
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let figures = || whole.bytes().chain(fraction.bytes());
    if figures().next().is_none() || !figures().all(|figure| figure.is_ascii_digit()) {
        return None;
    }
    let kept = whole.len() as i64 + i64::from(exponent.parse::<i16>().ok()?) + i64::from(scale);
    let Ok(kept) = usize::try_from(kept) else { return Some(Some(0)) };
    let padded = figures().chain(std::iter::repeat(b'0'));
    let digits =
        padded.take(kept).try_fold(0i128, |sum, figure| sum.checked_mul(10)?.checked_add((figure - b'0').into()));
    let up = figures().nth(kept).is_some_and(|figure| figure >= b'5');
    let sign = if mantissa.starts_with('-') { -1 } else { 1 };
    Some(digits.and_then(|digits| digits.checked_add(up.into())).map(|digits| digits * sign))
}

pub fn text(digits: i128, scale: u8) -> String {
    let scale = usize::from(scale);
    let figures = format!("{:0width$}", digits.unsigned_abs(), width = scale + 1);
    let (whole, fraction) = figures.split_at(figures.len() - scale);
    format!("{}{whole}{}{fraction}", if digits < 0 { "-" } else { "" }, if scale > 0 { "." } else { "" })
}
