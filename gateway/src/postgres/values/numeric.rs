//! `numeric`: decimal text, and its binary form, whose digits count in ten thousands from the point.

use std::fmt::{self, Display, Formatter, Write};

use bytes::{Buf, BufMut, BytesMut};

const NEGATIVE: u16 = 0x4000;
const NOT_A_NUMBER: u16 = 0xc000;
const INFINITY: u16 = 0xd000;
const NEGATIVE_INFINITY: u16 = 0xf000;
/// More than a decimal holds. It keeps a short value from asking for a long text.
const MAX_DIGITS: usize = 100;

/// A finite number without an exponent.
pub(super) struct Decimal {
    is_negative: bool,
    /// Without leading zeros, and so empty below 1.
    pub whole: String,
    pub fraction: String,
}

impl Decimal {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let (digits, exponent) = match text.split_once(['e', 'E']) {
            Some((digits, exponent)) => (digits, exponent.parse::<isize>().ok()?),
            None => (text, 0),
        };
        let unsigned = digits.strip_prefix(['-', '+']).unwrap_or(digits);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let all = [whole, fraction].concat();
        let is_valid = !all.is_empty() && all.bytes().all(|byte| byte.is_ascii_digit());
        (is_valid && exponent.unsigned_abs() <= MAX_DIGITS)
            .then(|| Self::with_point(digits.starts_with('-'), &all, whole.len() as isize + exponent))
    }

    /// The point follows that many of `digits`, and may lie outside them.
    fn with_point(is_negative: bool, digits: &str, point: isize) -> Self {
        let zeros = |count: isize| "0".repeat(count.max(0) as usize);
        let padded = [&zeros(-point), digits, &zeros(point - digits.len() as isize)].concat();
        let (whole, fraction) = padded.split_at(point.max(0) as usize);
        Self { is_negative, whole: whole.trim_start_matches('0').to_owned(), fraction: fraction.to_owned() }
    }

    pub fn write_binary(&self, out: &mut BytesMut) {
        let (before, after) = (self.whole.len().div_ceil(4), self.fraction.len().div_ceil(4));
        let padded = format!("{:0>2$}{:0<3$}", self.whole, self.fraction, before * 4, after * 4);
        let group = |digits: &[u8]| digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
        let groups: Vec<_> = padded.as_bytes().chunks(4).map(group).collect();
        let end = groups.iter().rposition(|group| *group != 0).map_or(0, |last| last + 1);
        let start = groups[..end].iter().take_while(|group| **group == 0).count();
        out.put_u16((end - start) as u16);
        out.put_i16(if end == 0 { 0 } else { before as i16 - 1 - start as i16 });
        out.put_u16(if self.is_negative { NEGATIVE } else { 0 });
        out.put_u16(self.fraction.len() as u16);
        groups[start..end].iter().for_each(|group| out.put_u16(*group));
    }
}

impl Display for Decimal {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (sign, point) = (if self.is_negative { "-" } else { "" }, if self.fraction.is_empty() { "" } else { "." });
        write!(f, "{sign}{:0>1}{point}{}", self.whole, self.fraction)
    }
}

pub(super) fn binary_to_text(mut bytes: &[u8]) -> Option<String> {
    let (count, weight) = (usize::from(bytes.try_get_u16().ok()?), isize::from(bytes.try_get_i16().ok()?));
    let (sign, scale) = (bytes.try_get_u16().ok()?, usize::from(bytes.try_get_u16().ok()?));
    match sign {
        NOT_A_NUMBER => return Some("NaN".to_owned()),
        INFINITY => return Some("Infinity".to_owned()),
        NEGATIVE_INFINITY => return Some("-Infinity".to_owned()),
        0 | NEGATIVE if bytes.len() == count * 2 && scale.max(weight.unsigned_abs() * 4) <= MAX_DIGITS => {}
        _ => return None,
    }
    let mut digits = String::new();
    while let Ok(group) = bytes.try_get_u16() {
        write!(digits, "{:04}", Some(group).filter(|group| *group < 10_000)?).ok()?;
    }
    let mut decimal = Decimal::with_point(sign == NEGATIVE, &digits, (weight + 1) * 4);
    decimal.fraction = format!("{:0<scale$}", decimal.fraction.trim_end_matches('0'));
    Some(decimal.to_string())
}
