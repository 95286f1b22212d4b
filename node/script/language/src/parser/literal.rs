//! Numbers, times, durations and strings, and the vectors that rows of them form.

use tickwell_script_value::{Duration, Result, Scalar, Type, Value, Vector, decimal};

use super::Parser;
use crate::lexer::{self, Token, TokenKind};

/// The letter after a number, or after `00` for a null.
const SUFFIXES: [(&str, Type); 19] = [
    ("b", Type::Bool),
    ("c", Type::Char),
    ("h", Type::Short),
    ("i", Type::Int),
    ("l", Type::Long),
    ("L", Type::Long),
    ("f", Type::Float),
    ("F", Type::Double),
    ("P", Type::Decimal64(0)),
    ("d", Type::Date),
    ("M", Type::Month),
    ("t", Type::Time),
    ("m", Type::Minute),
    ("s", Type::Second),
    ("D", Type::DateTime),
    ("T", Type::Timestamp),
    ("n", Type::NanoTime),
    ("N", Type::NanoTimestamp),
    ("W", Type::String),
];

impl Parser<'_> {
    pub(super) fn at_literal(&self) -> bool {
        match self.token.kind {
            TokenKind::Number | TokenKind::Quoted | TokenKind::Backquoted => true,
            TokenKind::Word => self.word_literal(self.token).is_some(),
            _ => false,
        }
    }

    pub(super) fn at_negative_number(&self) -> bool {
        let number = self.peek_at(1);
        self.at_symbol("-") && number.kind == TokenKind::Number && !number.space_before
    }

    fn word_literal(&self, token: Token<'_>) -> Option<Scalar> {
        let is = |word| token.is_word(word) || token.is_keyword(word) && !self.is_variable(token.text);
        let called = || token.next(self.source).is_symbol("(");
        if is("true") || is("false") {
            return Some(is("true").into());
        }
        (is("NULL") && !called()).then_some(Scalar::Void)
    }

    /// Reads literals for as long as only blanks separate them. In `1 -2` the sign belongs to the number.
    pub(super) fn literals(&mut self) -> Result<Value> {
        let mut values = vec![self.literal()?];
        while self.continues(self.token) {
            if self.at_literal() || self.token.space_before && self.at_negative_number() {
                values.push(self.literal()?);
            } else if let Some(constant) = self.named_number() {
                self.advance();
                values.push(constant);
            } else {
                break;
            }
        }
        Ok(if values.len() == 1 { values.remove(0) } else { Vector::from_values(values).into() })
    }

    fn named_number(&self) -> Option<Value> {
        let named = (self.token.is_word("pi") || self.token.is_word("e"))
            && !self.mode.sql
            && !self.is_variable(self.token.text);
        named.then(|| self.names.session.environment.library.constant(self.token.text).cloned())?
    }

    pub(super) fn literal(&mut self) -> Result<Value> {
        let sign = if self.eat_symbol("-") { "-" } else { "" };
        let token = self.token;
        let scalar = match token.kind {
            TokenKind::Number => number(&format!("{sign}{}", token.text)).ok_or_else(|| {
                self.error(format!("{sign}{:.40} is not a valid number, time or duration", token.text))
            })?,
            TokenKind::Backquoted => token.text[1..].into(),
            TokenKind::Quoted => match lexer::unquote(token.text) {
                text if text.len() == 1 && token.text.starts_with('\'') => {
                    Scalar::int(Type::Char, text.as_bytes()[0].into())
                }
                text => text.into(),
            },
            _ => self.word_literal(token).ok_or_else(|| self.unexpected("a literal"))?,
        };
        self.advance();
        Ok(scalar.into())
    }
}

fn number(text: &str) -> Option<Scalar> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let suffix = &text[digits.len()..];
    let ty = SUFFIXES.iter().find(|(letter, _)| *letter == suffix).map(|(_, ty)| *ty);
    if let (Some(ty), "00") = (ty, digits) {
        return Some(Scalar::null(ty));
    }
    if text.contains(':') || digits.matches('.').count() > 1 || suffix == "M" && digits.contains('.') {
        return Scalar::parse_temporal(text)
            .or_else(|| Scalar::parse_temporal(digits).filter(|time| Some(time.ty()) == ty));
    }
    if let Some(hexadecimal) = text.strip_prefix("0x") {
        return i64::from_str_radix(hexadecimal, 16).ok().map(integer);
    }
    let real = || digits.parse::<f64>().ok().filter(|real| real.is_finite());
    match ty {
        None if suffix.is_empty() => digits.parse().ok().map(integer).or_else(|| Some(real()?.into())),
        Some(ty @ (Type::Float | Type::Double)) => Some(Scalar::real(ty, real()?)),
        Some(Type::Bool) => Some((digits.parse::<i64>().ok()? != 0).into()),
        Some(ty) if ty.is_integral() => {
            let (whole, bits) = (digits.parse::<i64>().ok()?, 8 * ty.width()? - 1);
            (whole >> bits == whole >> 63).then(|| Scalar::int(ty, whole))
        }
        Some(ty) if ty.is_decimal() => {
            let scale = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
            let ty = ty.with_scale(scale as i64).ok()?;
            decimal::fit(ty, decimal::parse(digits, ty.scale())?).ok()
        }
        _ => Duration::parse(text).ok().map(Scalar::from),
    }
}

fn integer(value: i64) -> Scalar {
    i32::try_from(value).ok().filter(|&small| small != i32::MIN).map_or(value.into(), Scalar::from)
}
