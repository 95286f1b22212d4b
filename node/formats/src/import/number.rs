//! Numbers as people write them, brought to the one spelling that Rust parses.

use arrow::datatypes::i256;

use super::options::DecimalMark;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Number<'a> {
    /// With a point, and without separators: `-1234.5`, `1e9` or `inf`.
    pub(crate) text: &'a str,
    /// Written without a fraction or an exponent.
    pub(crate) is_whole: bool,
    /// More likely a code than a quantity: `007`, or `+4930123456`.
    pub(crate) is_code: bool,
    /// Negative in the way of accountants: `(12)` or `12-`.
    pub(crate) is_accounting: bool,
    /// The sign that stood before or after it.
    pub(crate) currency: Option<char>,
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .into_iter()
        .find(|(word, _)| word.eq_ignore_ascii_case(text))
        .map(|(_, value)| value)
}

/// The commonest kind of cell: up to 18 digits with no leading zero, perhaps after a minus.
#[inline]
pub(crate) fn plain_integer(text: &str) -> Option<i64> {
    let (negative, digits) = match text.as_bytes() {
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if digits.is_empty() || digits.len() > 18 || (digits[0] == b'0' && (digits.len() > 1 || negative)) {
        return None;
    }
    let value =
        digits.iter().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0')))?;
    Some(if negative { -value } else { value })
}

#[inline]
pub(crate) fn parse<'a>(text: &'a str, mark: DecimalMark, scratch: &'a mut String) -> Option<Number<'a>> {
    match canonical(text) {
        Some(number) if mark == DecimalMark::Point || !text.contains('.') => Some(number),
        _ => match without_currency(text) {
            Some((amount, sign)) => {
                respell(&amount, mark, scratch).map(|number| Number { currency: Some(sign), ..number })
            }
            None => respell(text, mark, scratch),
        },
    }
}

/// Accepts text that is already in Rust's spelling.
#[inline]
pub(crate) fn canonical(text: &str) -> Option<Number<'_>> {
    const PHONE_DIGITS: usize = 8;
    let digits = |bytes: &[u8]| bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let bytes = unsigned.as_bytes();
    let whole = digits(bytes);
    let fraction = (bytes.get(whole) == Some(&b'.')).then(|| digits(&bytes[whole + 1..]));
    let valid = match &bytes[whole + fraction.map_or(0, |digits| digits + 1)..] {
        _ if whole + fraction.unwrap_or(0) == 0 => {
            ["inf", "infinity"].iter().any(|word| word.eq_ignore_ascii_case(unsigned))
        }
        [] => true,
        [b'e' | b'E', b'+' | b'-', power @ ..] | [b'e' | b'E', power @ ..] => {
            !power.is_empty() && digits(power) == power.len()
        }
        _ => false,
    };
    let is_whole = whole == bytes.len();
    let is_code = (whole > 1 && bytes[0] == b'0') || (is_whole && whole >= PHONE_DIGITS && text.starts_with('+'));
    valid.then_some(Number { text, is_whole, is_code, is_accounting: false, currency: None })
}

/// `-$5`, `($5)` or `5 €` without its sign.
fn without_currency(text: &str) -> Option<(String, char)> {
    let (at, sign) = text.char_indices().find(|(_, c)| matches!(c, '$' | '€' | '£' | '¥' | '₹'))?;
    let (before, after) = (text[..at].trim_end(), text[at + sign.len_utf8()..].trim_start());
    (matches!(before, "" | "-" | "(") || matches!(after, "" | ")")).then(|| (format!("{before}{after}"), sign))
}

fn respell<'a>(text: &str, mark: DecimalMark, out: &'a mut String) -> Option<Number<'a>> {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let accounting = bracketed.or_else(|| text.strip_suffix('-'));
    let (decimal, grouping) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    out.clear();
    out.extend(accounting.map(|_| '-'));
    // The digits since the last separator, and that separator. Groups end at the first character of another kind.
    let (mut run, mut separator, mut in_groups) = (0, None, true);
    for c in accounting.unwrap_or(text).chars() {
        let c = match c {
            '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xfee0)?,
            '\u{2212}' => '-',
            '\u{a0}' | '\u{202f}' | '\u{2009}' => ' ',
            '\u{2019}' => '\'',
            other => other,
        };
        if c == grouping || c == ' ' || c == '\'' {
            let starts_well = (1..=3).contains(&run) && !out.trim_start_matches(['-', '+']).starts_with('0');
            // India groups by two, all but the last three digits.
            let goes_on_well = separator == Some(c) && (run == 3 || (run == 2 && c == ','));
            if !in_groups || !(if separator.is_none() { starts_well } else { goes_on_well }) {
                return None;
            }
            (run, separator) = (0, Some(c));
            continue;
        }
        match c {
            '0'..='9' => run += usize::from(in_groups),
            '-' | '+' if out.is_empty() => {}
            'e' | 'E' | '-' | '+' => in_groups = false,
            _ if c == decimal => in_groups = false,
            _ => return None,
        }
        out.push(if c == decimal { '.' } else { c });
    }
    let is_address = separator == Some('.') && text.parse::<std::net::Ipv4Addr>().is_ok();
    if (separator.is_some() && run != 3) || is_address || out.ends_with('.') {
        return None;
    }
    canonical(out).map(|number| Number { is_accounting: accounting.is_some(), ..number })
}

impl Number<'_> {
    /// The nearest double, unless the number is too large for one.
    pub(crate) fn to_f64(self) -> Option<f64> {
        self.text
            .parse()
            .ok()
            .filter(|value: &f64| value.is_finite() || !self.text.ends_with(|c: char| c.is_ascii_digit()))
    }

    /// The number times 10 to the power `scale`, rounded down, and whether that is exact.
    pub(crate) fn scaled(self, scale: i32) -> Option<(i256, bool)> {
        let (mantissa, power) = self.text.split_once(['e', 'E']).unwrap_or((self.text, "0"));
        let unsigned = mantissa.trim_start_matches(['-', '+']);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let kept = i64::from(power.parse::<i16>().ok()?) + i64::from(scale) + whole.len() as i64;
        let mut digits = whole.bytes().chain(fraction.bytes());
        let mut value = i256::ZERO;
        for _ in 0..kept {
            let digit = char::from(digits.next().unwrap_or(b'0')).to_digit(10)?;
            value = value.checked_mul(i256::from(10))?.checked_add(i256::from(i64::from(digit)))?;
        }
        let exact = digits.all(|digit| digit == b'0');
        let negative = || value.checked_neg()?.checked_sub(i256::from(i64::from(!exact)));
        Some((if mantissa.starts_with('-') { negative()? } else { value }, exact))
    }

    /// The digits after the point, without the zeros at their end.
    pub(crate) fn fraction_digits(self) -> usize {
        let (mantissa, power) = self.text.split_once(['e', 'E']).unwrap_or((self.text, "0"));
        let written = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len());
        written.saturating_add_signed(-isize::from(power.parse::<i16>().unwrap_or(0)))
    }
}
