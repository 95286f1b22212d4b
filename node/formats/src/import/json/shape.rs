//! The type of a column of JSON arrays or objects.

use arrow::datatypes::{DataType, Field};

use super::scan::Scanner;
use crate::import::cells::Kind;

/// Beyond these, the keys are more likely data than names, and the column is kept as JSON text.
const MAX_MEMBERS: usize = 256;
const MAX_DEPTH: usize = 8;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Shape {
    #[default]
    Unknown,
    Boolean,
    Integer,
    /// An integer that a double would round.
    LongInteger,
    Float,
    Text,
    List(Box<Shape>),
    Struct(Vec<(String, Shape)>),
    /// No one type holds all the values.
    Mixed,
}

impl Shape {
    pub(crate) fn observe(&mut self, kind: Kind, text: &str) {
        if *self != Self::Mixed {
            self.merge(Self::of(kind, text, 0));
        }
    }

    fn of(kind: Kind, text: &str, depth: usize) -> Self {
        match kind {
            Kind::Absent => Self::Unknown,
            Kind::Literal if matches!(text, "true" | "false") => Self::Boolean,
            Kind::Literal if text.bytes().any(|byte| !matches!(byte, b'-' | b'0'..=b'9')) => Self::Float,
            Kind::Literal => match text.parse::<i64>() {
                Ok(value) if value.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS => Self::Integer,
                Ok(_) => Self::LongInteger,
                Err(_) => Self::Mixed,
            },
            Kind::Nested if depth == MAX_DEPTH => Self::Mixed,
            Kind::Nested if text.starts_with('[') => {
                let mut item = Self::Unknown;
                let read =
                    Scanner::new(text, 0).array(|value| item.merge(Self::of(value.kind, &value.text, depth + 1)));
                read.map_or(Self::Mixed, |()| Self::List(Box::new(item)))
            }
            Kind::Nested => {
                let mut all = Self::Struct(Vec::new());
                let read = Scanner::new(text, 0).object(|key, value| {
                    all.merge(Self::Struct(vec![(key.into_owned(), Self::of(value.kind, &value.text, depth + 1))]));
                });
                read.map_or(Self::Mixed, |()| all)
            }
            Kind::Bare | Kind::Quoted | Kind::String => Self::Text,
        }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        use Shape::*;
        match (&mut *self, other) {
            (_, Unknown) | (Float | LongInteger, Integer) => {}
            (Unknown, other) | (Integer, other @ (Float | LongInteger)) => *self = other,
            (List(item), List(other)) => item.merge(*other),
            (Struct(members), Struct(others)) => {
                for (name, shape) in others {
                    match members.iter_mut().find(|(known, _)| *known == name) {
                        Some((_, known)) => known.merge(shape),
                        None => members.push((name, shape)),
                    }
                }
                if self.size() > MAX_MEMBERS {
                    *self = Mixed;
                }
            }
            (own, other) if *own == other => {}
            _ => *self = Mixed,
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::List(item) => item.size(),
            Self::Struct(members) => members.iter().map(|(_, member)| member.size().max(1)).sum(),
            _ => 1,
        }
    }

    /// Values without a common type stay text, as JSON where they are nested.
    pub(crate) fn data_type(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer | Self::LongInteger => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Struct(members) if !members.is_empty() => DataType::Struct(
                members.iter().map(|(name, shape)| Field::new(name, shape.data_type(), true)).collect(),
            ),
            Self::Unknown | Self::Text | Self::Mixed | Self::Struct(_) => DataType::Utf8,
        }
    }
}
