//! The values in the catalog's rows. It holds no fractions and no times.

use std::fmt;
use std::rc::Rc;

use tickwell_model::{Error, ErrorKind, Result};

use super::PostgresType;

/// Bounds what one function may make of its arguments.
pub(super) const MAX_VALUE_BYTES: usize = 16 << 20;

pub(super) type Row = Rc<[Value]>;

/// NULL sorts last, as in PostgreSQL.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Value {
    Bool(bool),
    Int(i64),
    Text(Rc<str>),
    Array(Row),
    /// An array that counts from 0, and is written without braces.
    Vector(Row),
    Null,
}

macro_rules! row {
    ($($value:expr),* $(,)?) => {
        $crate::postgres::value::Row::from([$($crate::postgres::value::Value::from($value)),*])
    };
}
pub(super) use row;

impl Value {
    pub fn is_null(&self) -> bool {
        *self == Self::Null
    }

    pub fn int(&self) -> Result<i64> {
        if let Self::Int(number) = self { Ok(*number) } else { Err(self.is_no("integer")) }
    }

    pub fn text(&self) -> Result<&str> {
        if let Self::Text(text) = self { Ok(text) } else { Err(self.is_no("text")) }
    }

    /// Empty for anything but an array or a vector.
    pub fn items(&self) -> &[Self] {
        if let Self::Array(items) | Self::Vector(items) = self { items } else { &[] }
    }

    pub fn first_subscript(&self) -> i64 {
        i64::from(!matches!(self, Self::Vector(_)))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + if let Self::Text(text) = self { text.len() } else { self.items().iter().map(Self::bytes).sum() }
    }

    /// As a type that is neither an array nor an object's name.
    pub fn converted(&self, to: PostgresType) -> Result<Self> {
        let wrong = || self.is_no(&to.format(-1));
        Ok(match self {
            Self::Null => Self::Null,
            Self::Text(name) if to == PostgresType::REGPROC => name.trim_start_matches("pg_catalog.").into(),
            Self::Text(_) if to.is_text() || to == PostgresType::JSON => self.clone(),
            _ if to.is_text() => self.to_string().into(),
            Self::Int(_) if to.is_number() => self.clone(),
            Self::Bool(truth) if to.is_number() => Self::Int(i64::from(*truth)),
            Self::Text(digits) if to.is_number() => Self::Int(digits.trim().parse().map_err(|_| wrong())?),
            Self::Int(number) if to == PostgresType::BOOL => Self::Bool(*number != 0),
            _ if to == PostgresType::BOOL => match self.to_string().trim().to_lowercase().as_str() {
                "t" | "true" | "y" | "yes" | "on" | "1" => Self::Bool(true),
                "f" | "false" | "n" | "no" | "off" | "0" => Self::Bool(false),
                _ => return Err(wrong()),
            },
            _ => return Err(unsupported(format_args!("a value of type {}", to.format(-1)))),
        })
    }

    fn is_no(&self, what: &str) -> Error {
        Error::invalid(format!("'{:.100}' is no {what}", self.to_string()))
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let item = |item: &Self| match item {
            Self::Text(text) if text.is_empty() || text.eq_ignore_ascii_case("null") || text.contains(IN_QUOTES) => {
                format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
            }
            other => other.to_string(),
        };
        const IN_QUOTES: [char; 8] = ['{', '}', ',', '"', '\\', ' ', '\t', '\n'];
        let list = |separator| self.items().iter().map(item).collect::<Vec<_>>().join(separator);
        match self {
            Self::Bool(truth) => write!(f, "{truth}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Text(text) => f.write_str(text),
            Self::Array(_) => write!(f, "{{{}}}", list(",")),
            Self::Vector(_) => f.write_str(&list(" ")),
            Self::Null => f.write_str("NULL"),
        }
    }
}

macro_rules! conversions {
    ($($from:ty => $variant:ident),*) => {
        $(impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}
conversions!(bool => Bool, i64 => Int, u32 => Int, &str => Text, String => Text, Vec<Value> => Array);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

pub(super) fn unsupported(what: impl fmt::Display) -> Error {
    Error::unsupported(format!("{:.200} is not supported in a query of PostgreSQL's catalog", what.to_string()))
}

pub(super) fn check_size(bytes: usize) -> Result<()> {
    match bytes {
        ..=MAX_VALUE_BYTES => Ok(()),
        _ => Err(Error::new(ErrorKind::TooLarge, "a value in a query of PostgreSQL's catalog has at most 16 MiB")),
    }
}

/// The texts of the values that are not NULL.
pub(super) fn joined(values: &[Value], separator: &str) -> Result<Value> {
    check_size(values.iter().map(|value| value.bytes() + separator.len()).sum())?;
    let texts: Vec<_> = values.iter().filter(|value| !value.is_null()).map(Value::to_string).collect();
    Ok(texts.join(separator).into())
}

/// The items of an array as PostgreSQL writes it: `{1,"a b",NULL}`. Each is a text or NULL.
pub(super) fn parse_array(written: &str) -> Result<Vec<Value>> {
    let malformed = || Error::invalid(format!("'{written:.100}' is not an array of one dimension, such as '{{1,2}}'"));
    let inside = written.trim().strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).ok_or_else(malformed)?;
    let (mut characters, mut items) = (inside.trim().chars().peekable(), Vec::new());
    while characters.peek().is_some() {
        while characters.next_if(|c| c.is_whitespace()).is_some() {}
        let (quoted, mut item) = (characters.next_if_eq(&'"').is_some(), String::new());
        while let Some(c) = characters.next_if(|c| if quoted { *c != '"' } else { !",{}\"".contains(*c) }) {
            item.push(if c == '\\' { characters.next().ok_or_else(malformed)? } else { c });
        }
        items.push(match item.trim_end() {
            _ if quoted => characters.next().map(|_| item.as_str().into()).ok_or_else(malformed)?,
            "" => return Err(malformed()),
            bare => Some(bare).filter(|bare| !bare.eq_ignore_ascii_case("null")).into(),
        });
        while characters.next_if(|c| c.is_whitespace()).is_some() {}
        if characters.next().is_some_and(|c| c != ',' || characters.peek().is_none()) {
            return Err(malformed());
        }
        check_size(items.len() * size_of::<Value>())?;
    }
    Ok(items)
}
