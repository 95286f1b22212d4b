//! The words of a line. Each function takes the rest of the line, and most return what they leave of it.

use memchr::{memchr_iter, memchr2};
use tickwell_model::{Error, Result};

use super::excerpt;
use crate::PointValue;

pub(super) const BLANKS: [char; 2] = [' ', '\t'];
/// Each is exact, as is a number of so many digits. So their quotient is the float that lies nearest to the decimal.
const POWERS_OF_TEN: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];

/// Outside a string a backslash escapes no backslash, so one byte tells. Clients send `C:\dir` as it is.
pub(super) fn is_escaped(text: &[u8], at: usize) -> bool {
    at > 0 && text[at - 1] == b'\\'
}

/// The space after the table and the tags.
pub(super) fn series_end(line: &[u8]) -> Option<usize> {
    memchr_iter(b' ', line).find(|at| !is_escaped(line, *at))
}

/// A name or a tag's value, up to one of `ends`. A backslash before one of `escapes` is dropped.
#[inline(always)]
pub(super) fn name<'a: 'b, 'b>(
    text: &'a str,
    ends: &[u8],
    escapes: &[u8],
    buffer: &'b mut String,
) -> (&'b str, &'a str) {
    let (bytes, mut copied) = (text.as_bytes(), 0);
    let mut at = 0;
    while let Some(byte) = bytes.get(at).filter(|byte| !ends.iter().any(|end| end == *byte)) {
        if *byte == b'\\' && bytes.get(at + 1).is_some_and(|next| escapes.contains(next)) {
            copied = drop_backslash(text, copied, at, buffer);
            at += 1;
        }
        at += 1;
    }
    (unescaped(&text[..at], copied, buffer), &text[at..])
}

/// Copies the text up to a backslash, and returns where the copy is to go on.
fn drop_backslash(text: &str, copied: usize, at: usize, buffer: &mut String) -> usize {
    if copied == 0 {
        buffer.clear();
    }
    buffer.push_str(&text[copied..at]);
    at + 1
}

#[inline(always)]
fn unescaped<'a>(text: &'a str, copied: usize, buffer: &'a mut String) -> &'a str {
    if copied == 0 {
        return text;
    }
    buffer.push_str(&text[copied..]);
    buffer
}

/// Where the string that `text` continues has its closing quote. `on_escape` gets each backslash that escapes.
pub(super) fn string_end(text: &[u8], mut on_escape: impl FnMut(usize)) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr2(b'"', b'\\', &text[at..])?;
        if text[at] == b'"' {
            return Some(at);
        }
        if matches!(text.get(at + 1), Some(b'"' | b'\\')) {
            on_escape(at);
            at += 1;
        }
        at += 1;
    }
}

#[inline(always)]
pub(super) fn ends_value(next: Option<&u8>) -> bool {
    matches!(next, None | Some(b',' | b' ' | b'\t' | b'\r' | b'\n'))
}

#[inline(always)]
pub(super) fn field_value<'a: 'b, 'b>(text: &'a str, buffer: &'b mut String) -> Result<(PointValue<'b>, &'a str)> {
    if let Some((value, end)) = short_number(text.as_bytes()) {
        return Ok((value, &text[end..]));
    }
    match text.strip_prefix('"') {
        Some(text) => string(text, buffer),
        None => {
            let (word, rest) =
                text.split_at(text.bytes().position(|byte| ends_value(Some(&byte))).unwrap_or(text.len()));
            Ok((word_value(word)?, rest))
        }
    }
}

/// Most values: a float or an integer of up to 15 digits, and its length.
#[inline(always)]
fn short_number(text: &[u8]) -> Option<(PointValue<'static>, usize)> {
    let is_negative = text.first() == Some(&b'-');
    let (start, mut digits) = (usize::from(is_negative), 0i64);
    let mut read_digits = |mut at: usize| {
        while let Some(digit) = text.get(at).map(|byte| byte.wrapping_sub(b'0')).filter(|digit| *digit < 10) {
            digits = digits.wrapping_mul(10).wrapping_add(digit.into());
            at += 1;
        }
        at
    };
    let point = read_digits(start);
    let (end, decimals) = match text.get(point) {
        Some(b'.') => {
            let end = read_digits(point + 1);
            (end, end - point - 1)
        }
        Some(b'i') => (point + 1, 0),
        _ => (point, 0),
    };
    if point == start || point - start + decimals >= POWERS_OF_TEN.len() || !ends_value(text.get(end)) {
        return None;
    }
    if text[end - 1] == b'i' {
        return Some((PointValue::I64(if is_negative { -digits } else { digits }), end));
    }
    let size = digits as f64 / POWERS_OF_TEN[decimals];
    Some((PointValue::F64(if is_negative { -size } else { size }), end))
}

fn word_value(word: &str) -> Result<PointValue<'static>> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let beyond = |range: &str| Error::invalid(format!("{} is beyond the range of {range}", excerpt(word)));
    match (word, word.split_at_checked(word.len().saturating_sub(1))) {
        ("t" | "T" | "true" | "True" | "TRUE", _) => Ok(PointValue::Bool(true)),
        ("f" | "F" | "false" | "False" | "FALSE", _) => Ok(PointValue::Bool(false)),
        ("", _) => Err(Error::invalid("it has no value")),
        (_, Some((number, "i"))) if is_digits(number.strip_prefix('-').unwrap_or(number)) => {
            number.parse().map(PointValue::I64).map_err(|_| beyond("an integer"))
        }
        (_, Some((number, "u"))) if is_digits(number) => {
            number.parse().map(PointValue::U64).map_err(|_| beyond("an unsigned integer"))
        }
        _ => match word.parse::<f64>() {
            Ok(value) if value.is_finite() => Ok(PointValue::F64(value)),
            Ok(_) => Err(Error::invalid(format!("{} is not a finite number", excerpt(word)))),
            Err(_) => {
                let forms = "1.5, 1i, 1u, true, or text in double quotes";
                Err(Error::invalid(format!("{} is not a value such as {forms}", excerpt(word))))
            }
        },
    }
}

fn string<'a: 'b, 'b>(text: &'a str, buffer: &'b mut String) -> Result<(PointValue<'b>, &'a str)> {
    let mut copied = 0;
    let end = string_end(text.as_bytes(), |at| copied = drop_backslash(text, copied, at, buffer));
    let end = end.ok_or_else(|| Error::invalid("its string has no closing quote"))?;
    let rest = &text[end + 1..];
    match ends_value(rest.as_bytes().first()) {
        true => Ok((PointValue::Str(unescaped(&text[..end], copied, buffer)), rest)),
        false => Err(Error::invalid(format!("{} follows its string; a quote within one is \\\"", excerpt(rest)))),
    }
}
