//! Turns protobuf's JSON form into its binary form, by a message's [`Shape`].
//!
//! opentelemetry-proto can read JSON itself, but where one value does not suit it, such as `"NaN"` or an enum's name, it
//! leaves out the whole metric and reports nothing.

use std::fmt;

use base64::Engine;
use prost::encoding as wire;
use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, Error as _, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor,
};
use serde_json::value::RawValue;
use tickwell_model::{Error, Result};

use super::{Field, Kind, Shape};
use crate::headers::{BASE64, shorten};

/// Every integer below this is a double too.
const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;

pub(crate) fn to_binary(json: &[u8], shape: &Shape) -> Result<Vec<u8>> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    let message = reader.deserialize_map(Object(shape)).and_then(|message| reader.end().map(|()| message));
    let invalid =
        |error: serde_json::Error| format!("the JSON body is not valid: {}", shorten(&error.to_string(), 300));
    message.map_err(|error| Error::invalid(invalid(error)))
}

struct Object<'a>(&'a Shape);

impl<'de> Visitor<'de> for Object<'_> {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Vec<u8>, A::Error> {
        let mut message = Vec::new();
        while let Some(key) = members.next_key::<String>()? {
            match self.0.fields.iter().find(|field| is_spelling_of(&key, field.name)) {
                Some(field) => members.next_value_seed(Member { field, in_list: false, message: &mut message })?,
                // Newer senders have more fields.
                None => _ = members.next_value::<IgnoredAny>()?,
            }
        }
        Ok(message)
    }
}

/// Both `timeUnixNano` and `time_unix_nano` are in use.
fn is_spelling_of(key: &str, name: &str) -> bool {
    let letters = key.bytes().filter(|byte| *byte != b'_').map(|byte| byte.to_ascii_lowercase());
    letters.eq(name.bytes().map(|byte| byte.to_ascii_lowercase()))
}

/// A field's value, or an item of its list, to be added to `message`.
struct Member<'a> {
    field: &'a Field,
    in_list: bool,
    message: &'a mut Vec<u8>,
}

impl Member<'_> {
    fn is_list(&self) -> bool {
        self.field.is_repeated && !self.in_list
    }

    fn misfit<E: serde::de::Error>(&self, found: &str) -> E {
        E::invalid_value(Unexpected::Other(found), self)
    }
}

impl<'de> DeserializeSeed<'de> for Member<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        if self.is_list() || matches!(self.field.kind, Kind::Message(_)) {
            return reader.deserialize_any(self);
        }
        // Numbers are read from their text, so that an integer never passes through a float.
        let added = match <&RawValue>::deserialize(reader)?.get() {
            "null" => return self.visit_unit(),
            json if json.starts_with('"') => {
                let text: String = serde_json::from_str(json).map_err(D::Error::custom)?;
                add_scalar(self.field, &text, true, self.message).ok_or(json)
            }
            json => add_scalar(self.field, json, false, self.message).ok_or(json),
        };
        added.map_err(|json| self.misfit(&shorten(json, 60)))
    }
}

impl<'de> Visitor<'de> for Member<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let expected = match self.field.kind {
            _ if self.is_list() => "an array",
            Kind::Message(_) => "an object",
            Kind::Text => "a string",
            Kind::Base64 => "base64",
            Kind::Hex => "hexadecimal digits",
            Kind::Bool => "true or false",
            Kind::Enum(_) => "the number or name of one of its choices",
            Kind::Double => "a double",
            Kind::Sint32 => "a 32-bit integer",
            Kind::Uint32 => "an unsigned 32-bit integer",
            Kind::Int64 | Kind::Sfixed64 => "a 64-bit integer",
            Kind::Uint64 | Kind::Fixed64 => "an unsigned 64-bit integer",
        };
        write!(f, "{expected} for {}", self.field.name)
    }

    /// A null field is an absent one. To leave out a null item would move those after it.
    fn visit_unit<E: serde::de::Error>(self) -> Result<(), E> {
        if self.in_list { Err(self.misfit("null")) } else { Ok(()) }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if !self.is_list() {
            return Err(self.misfit("an array"));
        }
        while items.next_element_seed(Member { field: self.field, in_list: true, message: self.message })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, members: A) -> Result<(), A::Error> {
        match self.field.kind {
            Kind::Message(shape) if !self.is_list() => {
                wire::bytes::encode(self.field.number, &Object(shape).visit_map(members)?, self.message);
                Ok(())
            }
            _ => Err(self.misfit("an object")),
        }
    }
}

/// `None` if `text` is no value of the field.
fn add_scalar(field: &Field, text: &str, is_quoted: bool, message: &mut Vec<u8>) -> Option<()> {
    let number = field.number;
    match field.kind {
        Kind::Text if is_quoted => wire::string::encode(number, &text.to_owned(), message),
        Kind::Base64 if is_quoted => {
            wire::bytes::encode(number, &BASE64.decode(text.replace('-', "+").replace('_', "/")).ok()?, message);
        }
        Kind::Hex if is_quoted => wire::bytes::encode(number, &from_hex(text)?, message),
        Kind::Message(_) | Kind::Text | Kind::Base64 | Kind::Hex => return None,
        Kind::Bool => wire::bool::encode(number, &text.parse().ok()?, message),
        Kind::Enum(by_name) => wire::int32::encode(number, &by_name(text).or_else(|| text.parse().ok())?, message),
        Kind::Double => wire::double::encode(number, &double(text)?, message),
        Kind::Int64 => wire::int64::encode(number, &integer(text)?.try_into().ok()?, message),
        Kind::Uint32 => wire::uint32::encode(number, &integer(text)?.try_into().ok()?, message),
        Kind::Uint64 => wire::uint64::encode(number, &integer(text)?.try_into().ok()?, message),
        Kind::Sint32 => wire::sint32::encode(number, &integer(text)?.try_into().ok()?, message),
        Kind::Fixed64 => wire::fixed64::encode(number, &integer(text)?.try_into().ok()?, message),
        Kind::Sfixed64 => wire::sfixed64::encode(number, &integer(text)?.try_into().ok()?, message),
    }
    Some(())
}

/// NaN and the infinities must be named, and not come of digits that overflow.
fn double(text: &str) -> Option<f64> {
    text.parse().ok().filter(|value: &f64| value.is_finite() || !text.contains(|c: char| c.is_ascii_digit()))
}

fn integer(text: &str) -> Option<i128> {
    let whole = || double(text).filter(|value| value.fract() == 0.0 && value.abs() < EXACT_INTEGERS);
    text.parse().ok().or_else(|| whole().map(|value| value as i128))
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    text.as_bytes().chunks(2).map(|pair| Some((digit(pair.first()?)? << 4 | digit(pair.get(1)?)?) as u8)).collect()
}
