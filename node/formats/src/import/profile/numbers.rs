//! A column's numbers, read both with a decimal point and with a decimal comma.

use super::{Example, keep_first};
use crate::import::cells::Kind;
use crate::import::number::{self, Number};
use crate::import::options::DecimalMark;
use crate::import::time;

/// Doubles hold every integer up to this.
const EXACT_IN_DOUBLE: u64 = 1 << f64::MANTISSA_DIGITS;

#[derive(Default)]
pub(crate) struct Numbers {
    pub(crate) count: u64,
    /// For each [`DecimalMark`]: the first number that it cannot read, and whether it gives any fraction.
    pub(crate) misfit: [Option<Example>; 2],
    pub(crate) has_fraction: [bool; 2],
    /// The first number that the two marks read differently, and whether any such number has a comma.
    pub(crate) ambiguous: Option<Example>,
    pub(crate) ambiguous_comma: bool,
    pub(crate) first_code: Option<Example>,
    pub(crate) accounting: u64,
    /// The first currency sign, and the first amount with another.
    pub(crate) currency: Option<char>,
    pub(crate) other_currency: Option<Example>,
    pub(crate) has_nan: bool,
    pub(crate) has_negative: bool,
    pub(crate) exceeds_i64: bool,
    pub(crate) exceeds_u64: bool,
    /// Some integer would be rounded in a double.
    pub(crate) exceeds_double: bool,
    /// Kept only for a column that may hold times.
    pub(crate) range: Option<Range>,
    given_mark: Option<DecimalMark>,
}

pub(crate) struct Range {
    pub(crate) min: f64,
    pub(crate) max: f64,
    pub(crate) fraction_digits: usize,
    /// Every number spells a date, as 20240131 does.
    pub(crate) spells_dates: bool,
}

impl Numbers {
    pub(super) fn new(may_be_time: bool, given_mark: Option<DecimalMark>) -> Self {
        let empty = Range { min: f64::INFINITY, max: f64::NEG_INFINITY, fraction_digits: 0, spells_dates: true };
        Self { range: may_be_time.then_some(empty), given_mark, ..Self::default() }
    }

    #[inline]
    pub(super) fn observe_integer(&mut self, value: i64) {
        self.count += 1;
        self.has_negative |= value < 0;
        self.exceeds_double |= value.unsigned_abs() > EXACT_IN_DOUBLE && value as f64 as i128 != i128::from(value);
        if let Some(range) = &mut self.range {
            range.include(value as f64, 0);
            range.spells_dates = range.spells_dates && time::from_digits(value).is_some();
        }
    }

    /// Returns whether `text` is a number.
    pub(super) fn observe(&mut self, kind: Kind, text: &str, line: u64, scratch: &mut String) -> bool {
        use DecimalMark::{Comma, Point};
        let only = if kind == Kind::Literal { Some(Point) } else { self.given_mark };
        let mut fits = [false; 2];
        match plain_fraction_digits(text) {
            // The commonest kind of cell after integers. Only one like 1.234 has a second reading.
            Some(digits) if self.range.is_none() && only != Some(Comma) && (digits != 3 || only.is_some()) => {
                (fits[0], self.has_fraction[0]) = (true, true);
                self.has_negative |= text.starts_with('-');
            }
            _ => {
                for mark in [Point, Comma].into_iter().filter(|mark| only.is_none_or(|only| only == *mark)) {
                    let again = fits[0];
                    fits[mark as usize] = number::parse(text, mark, scratch)
                        .is_some_and(|number| self.include(number, mark, line, again));
                }
            }
        }
        match fits {
            [false, false] => return false,
            _ if kind == Kind::Literal => self.has_fraction[1] |= self.has_fraction[0],
            [true, true] if text.contains([',', '.']) => {
                keep_first(&mut self.ambiguous, line, text);
                self.ambiguous_comma |= text.contains(',');
            }
            [true, true] => {}
            [point, _] => keep_first(&mut self.misfit[usize::from(point)], line, text),
        }
        self.count += 1;
        true
    }

    /// Returns false for a number that no type can hold. `again`: the cell was already read with the other mark.
    fn include(&mut self, number: Number, mark: DecimalMark, line: u64, again: bool) -> bool {
        if !number.is_whole
            && (number.text.len() > f64::MAX_10_EXP as usize || number.text.contains(['e', 'E']))
            && number.to_f64().is_none()
        {
            return false;
        }
        self.has_fraction[mark as usize] |= !number.is_whole;
        if again {
            return true;
        }
        if number.is_code {
            keep_first(&mut self.first_code, line, number.text);
        }
        if let Some(sign) = number.currency
            && *self.currency.get_or_insert(sign) != sign
        {
            keep_first(&mut self.other_currency, line, &format!("{sign}{}", number.text));
        }
        self.accounting += u64::from(number.is_accounting);
        self.has_negative |= number.text.starts_with('-');
        if number.is_whole {
            let value = number.text.parse::<i128>().unwrap_or(i128::MAX);
            self.exceeds_i64 |= i64::try_from(value).is_err();
            self.exceeds_u64 |= i64::try_from(value).is_err() && u64::try_from(value).is_err();
            self.exceeds_double |= value == i128::MAX || value as f64 as i128 != value;
        }
        if let Some(range) = &mut self.range {
            range.include(number.to_f64().unwrap_or(f64::INFINITY), number.fraction_digits());
            range.spells_dates = false;
        }
        true
    }
}

impl Range {
    #[inline]
    fn include(&mut self, value: f64, fraction_digits: usize) {
        (self.min, self.max) = (self.min.min(value), self.max.max(value));
        self.fraction_digits = self.fraction_digits.max(fraction_digits);
    }
}

/// The number of digits after the point, if `text` is like `-12.5`: short, and with no leading zero.
#[inline]
fn plain_fraction_digits(text: &str) -> Option<usize> {
    let bytes = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let point = bytes.iter().position(|byte| !byte.is_ascii_digit())?;
    let fraction = &bytes[point + 1..];
    let is_plain = bytes[point] == b'.' && (point == 1 || (2..=18).contains(&point) && bytes[0] != b'0');
    (is_plain && !fraction.is_empty() && fraction.iter().all(u8::is_ascii_digit)).then_some(fraction.len())
}
