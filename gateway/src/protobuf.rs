//! Reads protobuf messages within a bound. Two bytes on the wire can be a struct of hundreds, so a message is weighed
//! by its [`Shape`] before it is decoded.

pub(crate) mod json;

use bytes::Bytes;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use prost::{DecodeError, Message};
use tickwell_model::{Error, Result};

use crate::allowance::Allowance;

pub(crate) const CONTENT_TYPE: &str = "application/x-protobuf";
const MAX_DEPTH: usize = 64;
/// A growing vector has room for up to twice its items.
const SLACK: usize = 2;

/// A message's size in memory, and its fields. For weighing, only repeated fields and messages need be listed.
pub(crate) struct Shape {
    size: usize,
    fields: &'static [Field],
}

impl Shape {
    pub(crate) const fn of<M>(fields: &'static [Field]) -> Self {
        Self { size: size_of::<M>(), fields }
    }
}

pub(crate) struct Field {
    number: u32,
    name: &'static str,
    kind: Kind,
    is_repeated: bool,
}

pub(crate) const fn one(number: u32, name: &'static str, kind: Kind) -> Field {
    Field { number, name, kind, is_repeated: false }
}

pub(crate) const fn many(number: u32, name: &'static str, kind: Kind) -> Field {
    Field { number, name, kind, is_repeated: true }
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Message(&'static Shape),
    Text,
    /// Bytes, as JSON spells them.
    Base64,
    Hex,
    Bool,
    /// Gives the number of a name.
    Enum(fn(&str) -> Option<i32>),
    Double,
    Int64,
    Uint32,
    Uint64,
    Sint32,
    Fixed64,
    Sfixed64,
}

pub(crate) fn decode<M: Message + Default>(bytes: Bytes, shape: &Shape, allowance: &mut Allowance) -> Result<M> {
    allowance.take(weigh(shape, &bytes, 0)?)?;
    M::decode(bytes).map_err(malformed)
}

/// About how much memory the decoded message takes.
fn weigh(shape: &Shape, mut rest: &[u8], depth: usize) -> Result<usize> {
    if depth > MAX_DEPTH {
        return Err(Error::invalid(format!("the request has messages nested more than {MAX_DEPTH} deep")));
    }
    let mut weight = SLACK * shape.size;
    if shape.fields.is_empty() {
        return Ok(weight + rest.len());
    }
    while !rest.is_empty() {
        let (number, wire_type) = decode_key(&mut rest).map_err(malformed)?;
        let start = rest;
        skip_field(wire_type, number, &mut rest, DecodeContext::default()).map_err(malformed)?;
        let mut value = &start[..start.len() - rest.len()];
        weight += match shape.fields.iter().find(|field| field.number == number) {
            Some(Field { kind: Kind::Message(inner), .. }) if wire_type == WireType::LengthDelimited => {
                decode_varint(&mut value).map_err(malformed)?;
                weigh(inner, value, depth + 1)?
            }
            Some(Field { kind, is_repeated: true, .. }) => match kind {
                Kind::Text | Kind::Base64 | Kind::Hex => SLACK * size_of::<Bytes>() + value.len(),
                Kind::Double | Kind::Fixed64 | Kind::Sfixed64 => SLACK * value.len(),
                _ => SLACK * size_of::<u64>() * value.len(),
            },
            _ => value.len(),
        };
    }
    Ok(weight)
}

fn malformed(error: DecodeError) -> Error {
    Error::invalid(format!("the request is not the protobuf message that this route takes: {error}"))
}
