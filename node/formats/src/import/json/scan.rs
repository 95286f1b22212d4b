//! A JSON scanner that yields the places of values and leaves numbers as written.
//!
//! `serde_json` would not do: it refuses the `NaN` and `Infinity` that Python writes, and rounds large integers.

use std::borrow::Cow;
use std::ops::Range;

use crate::import::cells::Kind;
use crate::import::number;
use crate::import::options::DecimalMark;
use crate::import::report::shown;

const MAX_DEPTH: usize = 64;

pub(crate) enum Stop {
    /// The value goes on past the input.
    Incomplete,
    /// What is wrong, at the scanner's position.
    Bad(String),
}

impl Stop {
    pub(crate) fn into_message(self) -> String {
        match self {
            Self::Incomplete => "the JSON ends in the middle of a value".to_owned(),
            Self::Bad(message) => message,
        }
    }
}

pub(crate) struct Value<'a> {
    pub(crate) kind: Kind,
    /// Borrowed from `range` of the input, unless it had escapes.
    pub(crate) text: Cow<'a, str>,
    pub(crate) range: Range<usize>,
}

pub(crate) struct Scanner<'a> {
    input: &'a str,
    pub(crate) at: usize,
    depth: usize,
}

impl<'a> Scanner<'a> {
    pub(crate) fn new(input: &'a str, at: usize) -> Self {
        Self { input, at, depth: 0 }
    }

    /// The next byte that is not white space.
    #[inline]
    pub(crate) fn peek(&mut self) -> Result<u8, Stop> {
        loop {
            match self.input.as_bytes().get(self.at) {
                Some(b' ' | b'\t' | b'\r' | b'\n') => self.at += 1,
                Some(byte) => return Ok(*byte),
                None => return Err(Stop::Incomplete),
            }
        }
    }

    #[cold]
    pub(crate) fn unexpected(&self, expected: &str) -> Stop {
        let found = self.input[self.at..].split(['\r', '\n']).next().unwrap_or_default();
        Stop::Bad(format!("expected {expected}, found {}", shown(found)))
    }

    fn expect(&mut self, byte: u8, expected: &str) -> Result<(), Stop> {
        if self.peek()? != byte {
            return Err(self.unexpected(expected));
        }
        self.at += 1;
        Ok(())
    }

    pub(crate) fn object(&mut self, mut member: impl FnMut(Cow<'a, str>, Value<'a>)) -> Result<(), Stop> {
        self.expect(b'{', "a JSON object")?;
        self.items(b'}', |scanner| {
            scanner.expect(b'"', "a key in double quotes")?;
            let key = scanner.string()?.text;
            scanner.expect(b':', "':'")?;
            let value = scanner.value().map_err(|stop| match stop {
                Stop::Bad(message) if scanner.depth == 1 => Stop::Bad(format!("column {}: {message}", shown(&key))),
                other => other,
            })?;
            member(key, value);
            Ok(())
        })
    }

    pub(crate) fn array(&mut self, mut element: impl FnMut(Value<'a>)) -> Result<(), Stop> {
        self.expect(b'[', "a JSON array")?;
        self.items(b']', |scanner| scanner.value().map(&mut element))
    }

    /// Reads items up to `close`. A comma after the last one is accepted, as people type it.
    fn items(&mut self, close: u8, mut item: impl FnMut(&mut Self) -> Result<(), Stop>) -> Result<(), Stop> {
        if self.depth == MAX_DEPTH {
            return Err(Stop::Bad(format!("JSON nests at most {MAX_DEPTH} deep")));
        }
        self.depth += 1;
        let outcome = (|| {
            while self.peek()? != close {
                item(self)?;
                if self.peek()? != close {
                    self.expect(b',', if close == b'}' { "',' or '}'" } else { "',' or ']'" })?;
                }
            }
            self.at += 1;
            Ok(())
        })();
        self.depth -= 1;
        outcome
    }

    fn value(&mut self) -> Result<Value<'a>, Stop> {
        let first = self.peek()?;
        let start = self.at;
        let kind = match first {
            b'"' => {
                self.at += 1;
                return self.string();
            }
            b'{' => self.object(|_, _| {}).map(|()| Kind::Nested)?,
            b'[' => self.array(|_| {}).map(|()| Kind::Nested)?,
            _ => self.literal()?,
        };
        Ok(Value { kind, text: Cow::Borrowed(&self.input[start..self.at]), range: start..self.at })
    }

    fn literal(&mut self) -> Result<Kind, Stop> {
        let rest = &self.input[self.at..];
        let in_literal = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
        let word = &rest[..rest.bytes().position(|byte| !in_literal(&byte)).ok_or(Stop::Incomplete)?];
        let kind = match word {
            "null" => Kind::Absent,
            "true" | "false" | "NaN" => Kind::Literal,
            _ if number::parse(word, DecimalMark::Point, &mut String::new()).is_some() => Kind::Literal,
            _ => return Err(self.unexpected("a JSON value")),
        };
        self.at += word.len();
        Ok(kind)
    }

    /// Reads a string whose opening quote has been passed.
    fn string(&mut self) -> Result<Value<'a>, Stop> {
        let (bytes, start) = (self.input.as_bytes(), self.at);
        let (mut end, mut escaped) = (start, false);
        loop {
            end +=
                bytes.get(end..).and_then(|rest| memchr::memchr3(b'"', b'\\', b'\n', rest)).ok_or(Stop::Incomplete)?;
            match bytes[end] {
                b'"' => break,
                b'\\' => (end, escaped) = (end + 2, true),
                _ => return Err(Stop::Bad("a string is not closed before the end of its line".to_owned())),
            }
        }
        let text = match escaped {
            false => Cow::Borrowed(&self.input[start..end]),
            true => serde_json::from_str(&self.input[start - 1..=end]).map(Cow::Owned).map_err(|_| {
                Stop::Bad(format!("the string {} has an invalid escape", shown(&self.input[start..end])))
            })?,
        };
        self.at = end + 1;
        Ok(Value { kind: Kind::String, text, range: start..end })
    }
}
