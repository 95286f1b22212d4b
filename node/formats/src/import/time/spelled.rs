//! Reads a date in any spelling: numbers and words are collected in order, with a time of day wherever it stands.

use super::{Stamp, StampZone, days, words};

const MAX_BYTES: usize = 96;

#[derive(Clone, Copy, PartialEq)]
enum Piece {
    /// A value and the number of its digits.
    Number(u32, usize),
    Month(u32),
}

pub(super) struct Cursor<'a>(pub(super) &'a str);

pub(super) fn parse(text: &str) -> Option<Stamp<'_>> {
    if text.len() > MAX_BYTES || !text.starts_with(char::is_alphanumeric) || !text.bytes().any(|b| b.is_ascii_digit()) {
        return None;
    }
    let (mut cursor, mut stamp) = (Cursor(text), Stamp::default());
    let (mut pieces, mut separators, mut count) = ([Piece::Month(0); 3], [' '; 3], 0);
    let mut before = ' ';
    while !cursor.0.is_empty() {
        let digits = cursor.digit_count();
        let complete = count == 3 || (count == 1 && matches!(pieces[0], Piece::Number(_, 8)));
        if digits > 0 && !stamp.has_time && (complete || (digits <= 2 && cursor.0[digits..].starts_with(':'))) {
            (stamp.nanos, stamp.has_excess) = cursor.clock(complete.then_some(before))?;
            (stamp.has_time, stamp.zone) = (true, cursor.zone()?);
        } else if digits > 0 {
            *pieces.get_mut(count)? = Piece::Number(cursor.number(digits)?, digits);
            (separators[count], count) = (before, count + 1);
        } else {
            let word = cursor.take_while(|c| c.is_alphabetic() && c < '\u{250}');
            if let Some(month) = words::month(word) {
                *pieces.get_mut(count)? = Piece::Month(month);
                count += 1;
            } else if !words::is_filler(word) {
                return None;
            }
            before = if word.eq_ignore_ascii_case("T") { 'T' } else { ' ' };
            cursor.separator();
            continue;
        }
        before = cursor.separator();
    }
    resolve(&pieces[..count], separators, stamp)
}

fn resolve<'a>(pieces: &[Piece], separators: [char; 3], stamp: Stamp<'a>) -> Option<Stamp<'a>> {
    use Piece::{Month, Number};
    let [_, separator, second] = separators;
    let separated = (separator == second && "-/._".contains(separator)) || "年년".contains(separator);
    let fixed = |year, month, day| Some(Stamp { days: [Some(days(year, month, day)?); 3], ..stamp });
    let open = |days: [Option<i32>; 3], separator| {
        days.iter().any(Option::is_some).then_some(Stamp { days, open_separator: Some(separator), ..stamp })
    };
    match *pieces {
        [Number(all, 8)] if stamp.has_time => fixed(all / 10_000, all / 100 % 100, all % 100),
        [Number(year, 4), Number(month, ..=2), Number(day, ..=2)] if separated => fixed(year, month, day),
        [Number(year, 4), Month(month), Number(day, ..=2)]
        | [Number(day, ..=2), Month(month), Number(year, 4)]
        | [Month(month), Number(day, ..=2), Number(year, 4)] => fixed(year, month, day),
        [Number(day, ..=2), Month(month), Number(year, 2)] | [Month(month), Number(day, ..=2), Number(year, 2)] => {
            fixed(full_year(year), month, day)
        }
        [Number(a, ..=2), Number(b, ..=2), Number(year, 4)] if separated => {
            open([days(year, b, a), days(year, a, b), None], separator)
        }
        // 1.2.10 is more often a version than a date.
        [Number(a, a_digits @ ..=2), Number(b, b_digits @ ..=2), Number(c, 2)]
            if separated && (separator == '/' || stamp.has_time || a_digits + b_digits == 4) =>
        {
            let year_first = days(full_year(a), b, c).filter(|_| a_digits == 2);
            open([days(full_year(c), b, a), days(full_year(c), a, b), year_first], separator)
        }
        [Number(year, 4), Number(month, 2)] | [Number(month, 2), Number(year, 4)]
            if "-/年".contains(separator) && !stamp.has_time =>
        {
            fixed(year, month, 1).map(|stamp| Stamp { is_month: true, ..stamp })
        }
        [Month(month), Number(year, 4)] | [Number(year, 4), Month(month)] if !stamp.has_time => {
            fixed(year, month, 1).map(|stamp| Stamp { is_month: true, ..stamp })
        }
        _ => None,
    }
}

/// The rule of POSIX: 69 is 1969, and 68 is 2068.
fn full_year(two_digits: u32) -> u32 {
    two_digits + if two_digits < 69 { 2000 } else { 1900 }
}

impl<'a> Cursor<'a> {
    fn digit_count(&self) -> usize {
        self.0.bytes().take_while(u8::is_ascii_digit).count()
    }

    fn number(&mut self, digits: usize) -> Option<u32> {
        let (number, rest) = self.0.split_at_checked(digits).filter(|_| self.digit_count() >= digits)?;
        self.0 = rest;
        number.parse().ok()
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.0) = self.0.split_at(self.0.find(|c| !wanted(c)).unwrap_or(self.0.len()));
        taken
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let found = self.0.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
        if found {
            self.0 = &self.0[prefix.len()..];
        }
        found
    }

    /// Passes one of `marks` if a digit follows it.
    fn eat_before_digit(&mut self, marks: &[u8]) -> bool {
        let found = matches!(self.0.as_bytes(), [mark, b'0'..=b'9', ..] if marks.contains(mark));
        self.0 = &self.0[usize::from(found)..];
        found
    }

    /// Passes what stands between two pieces, and returns its first character that is not a space.
    fn separator(&mut self) -> char {
        let between = self.take_while(|c| c.is_whitespace() || "-/.,:_'年月日년월일".contains(c));
        between.trim_start().chars().next().unwrap_or(' ')
    }

    /// A time of day in nanoseconds, and whether it had digits beyond them. `after_date` is the character between a
    /// whole date and this time: only there can a time do without colons.
    pub(super) fn clock(&mut self, after_date: Option<char>) -> Option<(i64, bool)> {
        let digits = self.digit_count();
        let packed = matches!(digits, 4 | 6) && matches!(after_date, Some('T' | ' ' | '_'));
        let mut hour = self.number(if packed { 2 } else { Some(digits).filter(|digits| *digits <= 2)? })?;
        let marks: &[u8] = if after_date.is_some() { b":.-" } else { b":" };
        let mark = self.0.bytes().next().filter(|mark| marks.contains(mark));
        let next = |cursor: &mut Self| match mark {
            _ if packed => cursor.number(2),
            Some(mark) if cursor.eat_before_digit(&[mark]) => {
                Some(cursor.number(cursor.digit_count().min(2)).unwrap_or(99))
            }
            _ => None,
        };
        let minute = next(self);
        let second = minute.and_then(|_| next(self));
        // SQL Server writes milliseconds after a third colon.
        let point: &[u8] = if Cursor(self.0.get(1..).unwrap_or_default()).digit_count() == 3 { b".,:" } else { b".," };
        let (nanos, has_excess) =
            if second.is_some() && self.eat_before_digit(point) { self.fraction() } else { (0, false) };
        match self.half_of_day() {
            Some(afternoon) if hour <= 12 => hour = hour % 12 + if afternoon { 12 } else { 0 },
            Some(afternoon) if afternoon => {}
            Some(_) => return None,
            None if minute.is_none() && !(digits == 2 && matches!(after_date, Some('T' | ' '))) => return None,
            // After T08, -05 is a zone.
            None if mark == Some(b'-') && second.is_none() => return None,
            None => {}
        }
        let nanos = super::nanos_of_day(hour, minute.unwrap_or(0), second.unwrap_or(0), nanos)?;
        (self.digit_count() == 0).then_some((nanos, has_excess))
    }

    #[inline]
    pub(super) fn fraction(&mut self) -> (u32, bool) {
        let digits;
        (digits, self.0) = self.0.split_at(self.digit_count());
        let (kept, excess) = digits.as_bytes().split_at(digits.len().min(9));
        let value = kept.iter().fold(0, |value, digit| value * 10 + u32::from(digit - b'0'));
        (value * 10u32.pow(9 - kept.len() as u32), excess.iter().any(|digit| *digit != b'0'))
    }

    /// Passes AM or PM, and returns whether it was PM.
    fn half_of_day(&mut self) -> Option<bool> {
        [("am", false), ("a.m.", false), ("pm", true), ("p.m.", true)].into_iter().find_map(|(word, afternoon)| {
            let mut ahead = Cursor(self.0.trim_start());
            (ahead.eat(word) && !ahead.0.starts_with(char::is_alphabetic)).then(|| self.0 = ahead.0).map(|()| afternoon)
        })
    }

    /// The zone after a time, if there is one. The outer `None` is a zone that is misspelled.
    fn zone(&mut self) -> Option<Option<StampZone<'a>>> {
        let mut ahead = Cursor(self.0.trim_start().trim_start_matches(['(', '[']));
        let name = match ahead.0.split_once('/') {
            Some((area, _)) if area.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
                ahead.take_while(|c| !" )]".contains(c))
            }
            _ => ahead.take_while(|c| c.is_ascii_alphabetic()),
        };
        let known = words::zone_offset_seconds(name);
        if name.is_empty() || known == Some(0) {
            let mut signed = Cursor(ahead.0.trim_start());
            if signed.0.starts_with(['+', '-', '\u{2212}']) && !signed.0.trim_start_matches(['+', '-']).starts_with(' ')
            {
                let offset = signed.offset()?;
                // A name after an offset, as Go, Java and JavaScript write one, says the same again.
                let repeats = signed.0.trim_start().starts_with(|c: char| "([".contains(c) || c.is_ascii_uppercase());
                self.0 = if repeats { "" } else { signed.0 };
                return Some(Some(StampZone::Offset(offset)));
            }
        }
        let zone = match known {
            Some(offset) => StampZone::Offset(offset),
            None if name.contains('/') => StampZone::Named(name.parse().ok()?),
            None if (3..=4).contains(&name.len()) && name.ends_with('T') && words::month(name).is_none() => {
                StampZone::Unclear(name)
            }
            None => return Some(None),
        };
        self.0 = ahead.0.trim_start_matches([')', ']']);
        Some(Some(zone))
    }

    /// `+01`, `-0530` or `+5:30`, in seconds.
    fn offset(&mut self) -> Option<i32> {
        let sign = if self.eat("+") { 1 } else { (self.eat("-") || self.eat("\u{2212}")).then_some(-1)? };
        let (hours, minutes) = match self.digit_count() {
            4 => (self.number(2)?, self.number(2)?),
            digits @ (1 | 2) => (self.number(digits)?, if self.eat(":") { self.number(2)? } else { 0 }),
            _ => return None,
        };
        let seconds = if self.eat(":") { self.number(2)? } else { 0 };
        (hours <= 18 && minutes < 60 && seconds < 60).then(|| sign * (hours * 3600 + minutes * 60 + seconds) as i32)
    }
}
