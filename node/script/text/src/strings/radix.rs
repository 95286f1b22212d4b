//! Integers in other bases.

use tickwell_script_value::{Call, Library, NULL_INT, Result, Type, Value, Vector, ensure, invalid, shape};

use crate::apply::{bounded, holds_text, texts};
use crate::files::element_bytes;

pub fn register(library: &mut Library) {
    library.add("hex(X, [reverse=false])", hex).elementwise();
    library.add("parseInteger|parseInt(X, type, [radix=10])", parse_integers).elementwise();
}

pub fn hex_digits(bytes: impl IntoIterator<Item = u8>) -> String {
    let digits = bytes.into_iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}

fn hex(call: &mut Call) -> Result<Value> {
    let low_first = call.flag(1, false)?;
    shape::map(call.take(0), |ty| ty.width().is_some(), &|vector| {
        let bytes = element_bytes(&vector)?;
        let elements = bytes.chunks(vector.width()).map(|element| element.iter().copied());
        Ok(Vector::from_texts(
            elements.map(|bytes| if low_first { hex_digits(bytes) } else { hex_digits(bytes.rev()) }),
        ))
    })
}

fn parse_integers(call: &mut Call) -> Result<Value> {
    let (declared, radix) = (call.declared(1)?, bounded(call, 2, 10, 2..=16)? as u32);
    if declared.array || !declared.ty.is_integral() {
        return Err(invalid!("type must be CHAR, SHORT, INT or LONG, not {declared}"));
    }
    shape::map(call.take(0), holds_text, &|vector| {
        let values = texts(&vector)?.iter().map(|text| parse(text, declared.ty, radix)).collect::<Result<_>>()?;
        Ok(Vector::from_ints(declared.ty, values))
    })
}

/// Reads as far as there are digits.
fn parse(text: &str, ty: Type, radix: u32) -> Result<i64> {
    let signed = text.trim_start();
    if signed.is_empty() {
        return Ok(NULL_INT);
    }
    let unsigned = signed.strip_prefix(['+', '-']).unwrap_or(signed);
    let is_digit = |c: char| c.is_digit(radix);
    let prefixed = unsigned.strip_prefix("0x").or(unsigned.strip_prefix("0X"));
    let rest = prefixed.filter(|rest| radix == 16 && rest.starts_with(is_digit)).unwrap_or(unsigned);
    let digits = &rest[..rest.len() - rest.trim_start_matches(is_digit).len()];
    ensure!(!digits.is_empty(), "'{text}' does not start with a digit of base {radix}");
    let most = i64::MAX >> (64 - 8 * ty.width().unwrap_or(8));
    let value = i64::from_str_radix(digits, radix).ok().filter(|value| *value <= most);
    let value = value.ok_or_else(|| invalid!("'{text}' does not fit in {ty}"))?;
    Ok(if signed.starts_with('-') { -value } else { value })
}
