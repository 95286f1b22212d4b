//! Dates and times read and written by a pattern such as `dd-MMM-yyyy HH:mm:ss.SSS`.

use std::fmt::Write;

use tickwell_script_value::temporal::{self, civil_from_days};
use tickwell_script_value::{
    Call, Library, NULL_INT, Result, Text, Type, Value, Vector, bail, cancel, ensure, memory, shape,
};

use super::literal::{Written, full_year, valid_day, valid_time, with_date};
use crate::apply::{by_distinct, holds_text, texts};

const MONTHS: [&str; 12] = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
const HALVES: [&str; 2] = ["AM", "PM"];
const LETTERS: &str = "yMdHhmsaSn";
const MAX_DIGITS: usize = 9;

#[derive(Clone, Copy)]
enum Token {
    Literal(char),
    /// A letter, and how often it is repeated.
    Field(char, usize),
}

#[derive(Clone)]
pub struct Pattern {
    tokens: Vec<Token>,
    ty: Option<Type>,
}

pub fn register(library: &mut Library) {
    library.add("temporalParse|datetimeParse(X, format)", parse).elementwise();
    let format = |call: &mut Call| {
        let format = call.text(1)?;
        shape::map(call.take(0), Type::is_temporal, &|vector| format_temporals(&vector, &format))
    };
    library.add("temporalFormat|datetimeFormat(X, format)", format).elementwise();
}

fn parse(call: &mut Call) -> Result<Value> {
    let pattern = Pattern::new(&call.text(1)?)?;
    let ty = pattern.result_type()?;
    let read = |text: &Text| pattern.read(text).and_then(|written| written.count(ty)).unwrap_or(NULL_INT);
    let flat = |vector: &Vector| Ok(Vector::from_ints(ty, texts(vector)?.iter().map(read).collect()));
    shape::map(call.take(0), holds_text, &|vector| by_distinct(&vector, &flat))
}

pub fn format_temporals(vector: &Vector, format: &str) -> Result<Vector> {
    let (ty, pattern) = (vector.ty(), Pattern::new(format)?);
    ensure!(ty.is_temporal() || ty == Type::Void, "X must be a date or a time, not {ty}");
    ensure!(!(temporal::is_time_of_day(ty) && pattern.has("yMd")), "the format has a date, and {ty} has none");
    memory::admit(vector.len(), size_of::<Text>() + format.len())?;
    let (values, mut buffer) = (vector.ints()?, String::new());
    let written = values.iter().map(|value| {
        cancel::check()?;
        buffer.clear();
        if *value != NULL_INT {
            pattern.write(temporal::split(ty, *value), &mut buffer);
        }
        Ok(Text::from(buffer.as_str()))
    });
    Ok(Vector::new(Type::String, written.collect::<Result<_>>()?))
}

impl Token {
    fn is_number(self) -> bool {
        !matches!(self, Self::Literal(_) | Self::Field('a', _) | Self::Field('M', 3))
    }
}

impl Pattern {
    pub fn new(format: &str) -> Result<Self> {
        let (chars, mut tokens) = (format.chars().collect::<Vec<_>>(), Vec::new());
        for run in chars.chunk_by(|a, b| a == b && LETTERS.contains(*a)) {
            let (letter, count) = (run[0], run.len());
            let (fits, counts) = match letter {
                'y' => (matches!(count, 1 | 2 | 4), "1, 2 or 4"),
                'M' => (count <= 3, "1 to 3"),
                'S' => (count == 3, "3"),
                'n' => (matches!(count, 6 | 9), "6 or 9"),
                _ => (count <= 2, "1 or 2"),
            };
            ensure!(fits, "'{format}' is not a temporal format: {letter} must be written {counts} times");
            tokens.push(if LETTERS.contains(letter) { Token::Field(letter, count) } else { Token::Literal(letter) });
        }
        let mut pattern = Self { tokens, ty: None };
        pattern.ty = pattern.find_type();
        Ok(pattern)
    }

    fn has(&self, letters: &str) -> bool {
        self.tokens.iter().any(|token| matches!(token, Token::Field(letter, _) if letters.contains(*letter)))
    }

    fn find_type(&self) -> Option<Type> {
        let times = [("n", Type::NanoTime), ("S", Type::Time), ("s", Type::Second), ("Hhm", Type::Minute)];
        let time = times.into_iter().find(|(letters, _)| self.has(letters)).map(|(_, ty)| ty);
        match (["y", "M", "d"].map(|letter| self.has(letter)), time) {
            ([false, false, false], time) => time,
            ([true, true, false], None) => Some(Type::Month),
            ([true, true, true], None) => Some(Type::Date),
            ([true, true, true], Some(_)) if !self.has("msSn") => Some(Type::DateHour),
            ([true, true, true], Some(time)) => Some(with_date(time)),
            _ => None,
        }
    }

    /// The type of what is read.
    pub fn result_type(&self) -> Result<Type> {
        let Some(ty) = self.ty else { bail!("the format must give a year and a month, a whole date, or a time") };
        Ok(ty)
    }

    pub fn read(&self, text: &str) -> Option<Written> {
        let (mut rest, mut fields) = (text, [1970, 1, 1, 0, 0, 0, 0]);
        let mut afternoon = None;
        for (at, token) in self.tokens.iter().enumerate() {
            match *token {
                Token::Literal(wanted) => rest = rest.strip_prefix(wanted)?,
                Token::Field('a', _) => afternoon = Some(take_word(&mut rest, &HALVES)? == 1),
                Token::Field('M', 3) => fields[1] = take_word(&mut rest, &MONTHS)? + 1,
                Token::Field(letter, count) => {
                    // Only a number that touches no other can have any number of digits.
                    let touches = |at: usize| self.tokens.get(at).is_some_and(|token| token.is_number());
                    let is_fixed = matches!(letter, 'S' | 'n') || touches(at + 1) || touches(at.wrapping_sub(1));
                    let available = rest.bytes().take_while(u8::is_ascii_digit).count();
                    let digits = if is_fixed { count } else { available };
                    let value: i64 =
                        rest.get(..digits).filter(|_| digits <= available.min(MAX_DIGITS))?.parse().ok()?;
                    rest = &rest[digits..];
                    match letter {
                        'y' if digits == 2 && count != 4 => fields[0] = full_year(value),
                        'y' => fields[0] = (digits == 4).then_some(value)?,
                        'S' | 'n' => fields[6] = value * 10i64.pow((MAX_DIGITS - digits) as u32),
                        'h' => fields[3] = (value <= 12).then_some(value)?,
                        _ => fields["yMdHms".find(letter)?] = value,
                    }
                }
            }
        }
        let [year, month, day, hour, minute, second, fraction] = fields;
        let hour = afternoon.filter(|_| hour <= 12).map_or(hour, |afternoon| hour % 12 + 12 * i64::from(afternoon));
        let (days, nanos) = (valid_day(year, month, day)?, valid_time(hour, minute, second)? + fraction);
        rest.is_empty().then_some(Written { ty: self.ty?, days, nanos })
    }

    fn write(&self, (days, nanos): (i64, i64), out: &mut String) {
        let ((year, month, day), seconds) = (civil_from_days(days), nanos / 1_000_000_000);
        for token in &self.tokens {
            let _ = match *token {
                Token::Literal(c) => out.write_char(c),
                Token::Field('a', _) => out.write_str(HALVES[usize::from(seconds >= 43_200)]),
                Token::Field('M', 3) => out.write_str(MONTHS[month as usize - 1]),
                Token::Field(letter, width) => {
                    let value = match letter {
                        'y' if width == 2 => year.rem_euclid(100),
                        'y' => year,
                        'M' => month,
                        'd' => day,
                        'H' => seconds / 3600,
                        'h' => seconds / 3600 % 12,
                        'm' => seconds / 60 % 60,
                        's' => seconds % 60,
                        _ => nanos % 1_000_000_000 / 10i64.pow((MAX_DIGITS - width) as u32),
                    };
                    write!(out, "{value:0width$}")
                }
            };
        }
    }
}

/// Which of `words`, all of one length, the text starts with.
fn take_word(rest: &mut &str, words: &[&str]) -> Option<i64> {
    let word;
    (word, *rest) = rest.split_at_checked(words[0].len())?;
    words.iter().position(|known| known.eq_ignore_ascii_case(word)).map(|at| at as i64)
}
