//! Kubernetes' quantities, such as `500m`, `1.5Gi` and `2e9`. The API server rewrites them, so text cannot be compared.

use serde_json::Value;

/// The amount in thousandths, rounded up. `None` unless it is a quantity from zero to 2^63.
pub fn parse(text: &str) -> Option<u128> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let (number, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let binary = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"].iter().position(|name| *name == suffix);
    let decimal = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"].iter().position(|name| *name == suffix);
    let (factor, exponent) = match (binary, decimal) {
        (Some(place), _) => (1u128 << (10 * (place + 1)), 0),
        (_, Some(place)) => (1, 3 * place as i64 - 9),
        _ => (1, i64::from(suffix.strip_prefix(['e', 'E'])?.parse::<i8>().ok()?)),
    };
    let exponent = exponent + 3 - fraction.len() as i64;
    let power = 10u128.checked_pow(u32::try_from(exponent.unsigned_abs()).ok()?)?;
    let scaled = digits.checked_mul(factor)?;
    let thousandths = if exponent < 0 { scaled.div_ceil(power) } else { scaled.checked_mul(power)? };
    (thousandths <= 1000 << 63).then_some(thousandths)
}

/// As [`parse`], for a JSON string or number.
pub fn of(value: &Value) -> Option<u128> {
    match value {
        Value::String(text) => parse(text),
        Value::Number(number) => parse(&number.to_string()),
        _ => None,
    }
}
