//! Arithmetic on decimals and on complex numbers.

use super::Binary;
use crate::{Result, Scalar, Type, decimal};

/// A product has the sum of the scales, in a wider type if need be. A quotient has the scale of its first decimal.
pub fn decimal_type(op: Binary, a: Type, b: Type, common: Type) -> Type {
    let scale = match op {
        Binary::Mul => a.scale() + b.scale(),
        Binary::Div if a.is_decimal() => a.scale(),
        _ => common.scale(),
    };
    let wider = [Type::Decimal32(scale), Type::Decimal64(scale)];
    let fits = |ty: &Type| ty.precision() >= scale.max(common.precision());
    wider.into_iter().find(fits).unwrap_or(Type::Decimal128(scale.min(38)))
}

pub fn decimals(op: Binary, a: &Scalar, b: &Scalar, ty: Type) -> Result<Scalar> {
    let operands = decimal::parts(a).zip(decimal::parts(b));
    let Some((a, b)) = operands.filter(|(_, b)| b.0 != 0 || !matches!(op, Binary::Div | Binary::Mod)) else {
        return Ok(Scalar::null(ty));
    };
    let aligned = || decimal::rescale(a, ty.scale()).zip(decimal::rescale(b, ty.scale()));
    let digits = match op {
        Binary::Add => aligned().and_then(|(a, b)| a.checked_add(b)),
        Binary::Sub => aligned().and_then(|(a, b)| a.checked_sub(b)),
        Binary::Mul => a.0.checked_mul(b.0).and_then(|product| decimal::rescale((product, a.1 + b.1), ty.scale())),
        Binary::Div => decimal::rescale(a, ty.scale() + b.1).and_then(|a| decimal::divide_rounding(a, b.0)),
        _ => aligned().map(|(a, b)| if a % b != 0 && (a < 0) != (b < 0) { a % b + b } else { a % b }),
    };
    decimal::fit(ty, digits)
}

pub fn complex(op: Binary, a: &Scalar, b: &Scalar) -> Result<Scalar> {
    let parts = |scalar: &Scalar| Ok::<_, crate::Error>(scalar.cast(Type::Complex)?.as_halves().unwrap_or_default());
    let ((p, q), (r, s)) = (parts(a)?, parts(b)?);
    let (real, imaginary) = match op {
        Binary::Add => (p + r, q + s),
        Binary::Sub => (p - r, q - s),
        Binary::Mul => (p * r - q * s, p * s + q * r),
        _ => ((p * r + q * s) / (r * r + s * s), (q * r - p * s) / (r * r + s * s)),
    };
    let defined = !a.is_null() && !b.is_null() && real.is_finite() && imaginary.is_finite();
    Ok(if defined { Scalar::halves(Type::Complex, real, imaginary) } else { Scalar::null(Type::Complex) })
}
