//! The binary forms of values: big-endian, with times counted from the year 2000.

use std::borrow::Cow;

use bytes::{Buf, BufMut, BytesMut};
use chrono::{DateTime, NaiveDate};
use tickwell_model::{Error, Result};

use super::datum::{DAY_MICROS, Datum, array_text};
use super::numeric::{self, Decimal};
use super::text::{check_length, too_many_dimensions};
use super::{Scalar, WireType, utf8};

const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * DAY_MICROS;
const JSONB_VERSION: u8 = 1;

pub(super) fn write(datum: &Datum, of: WireType, out: &mut BytesMut) -> Result<()> {
    match (datum, of.scalar) {
        (Datum::Bool(value), _) => out.put_u8(u8::from(*value)),
        (Datum::Int(value), Scalar::Int2) => out.put_i16(*value as i16),
        (Datum::Int(value), Scalar::Int8) => out.put_i64(*value),
        (Datum::Int(value), _) => out.put_u32(*value as u32),
        (Datum::Float4(value), _) => out.put_f32(*value),
        (Datum::Float8(value), _) => out.put_f64(*value),
        (Datum::Numeric(text), _) => Decimal::parse(text).ok_or_else(|| no_binary_form(of))?.write_binary(out),
        (Datum::Text(text), Scalar::Text) => out.put_slice(text.as_bytes()),
        (Datum::Text(_), _) => return Err(no_binary_form(of)),
        (Datum::Bytes(bytes), _) => out.put_slice(bytes),
        (Datum::Date(date), _) => out.put_i32(date.to_epoch_days() - EPOCH_DAYS),
        (Datum::Time { micros }, _) => out.put_i64(*micros),
        (Datum::Timestamp { time, .. }, _) => out.put_i64(time.and_utc().timestamp_micros() - EPOCH_MICROS),
        (Datum::Interval { months, days, micros }, _) => {
            out.put_i64(*micros);
            out.put_i32(*days);
            out.put_i32(*months);
        }
    }
    Ok(())
}

/// What precedes an array's elements. An empty array has no dimension.
pub(super) fn write_array_head(element: WireType, length: usize, has_nulls: bool, out: &mut BytesMut) {
    out.put_i32(i32::from(length > 0));
    out.put_i32(i32::from(has_nulls));
    out.put_u32(element.oid);
    if length > 0 {
        out.put_i32(length as i32);
        out.put_i32(1);
    }
}

/// The text of a value that came in either format.
pub(in crate::postgres) fn to_text(bytes: &[u8], of: WireType, is_binary: bool) -> Result<Cow<'_, str>> {
    let text = match (of.element(), of.scalar) {
        _ if !is_binary => return utf8(bytes).map(Cow::Borrowed),
        (Some(element), _) => array(bytes, element)?,
        (_, Scalar::Other) => return Err(no_binary_form(of)),
        (_, Scalar::Text) => return utf8(bytes).map(Cow::Borrowed),
        (_, Scalar::Jsonb) if bytes.first() == Some(&JSONB_VERSION) => return utf8(&bytes[1..]).map(Cow::Borrowed),
        (_, Scalar::Numeric) => numeric::binary_to_text(bytes),
        (_, Scalar::Uuid) => uuid::Uuid::from_slice(bytes).ok().map(|uuid| uuid.to_string()),
        (_, scalar) => datum(bytes, scalar).map(|datum| datum.to_string()),
    };
    text.map(Cow::Owned).ok_or_else(|| Error::invalid(format!("the binary {} is malformed or out of range", of.name())))
}

fn datum(mut bytes: &[u8], scalar: Scalar) -> Option<Datum<'_>> {
    Some(match (scalar, bytes.len()) {
        (Scalar::Bytes, _) => Datum::Bytes(bytes),
        (Scalar::Bool, 1) => Datum::Bool(bytes.get_u8() != 0),
        (Scalar::Int2, 2) => Datum::Int(bytes.get_i16().into()),
        (Scalar::Int4, 4) => Datum::Int(bytes.get_i32().into()),
        (Scalar::Int8, 8) => Datum::Int(bytes.get_i64()),
        (Scalar::Oid, 4) => Datum::Int(bytes.get_u32().into()),
        (Scalar::Float4, 4) => Datum::Float4(bytes.get_f32()),
        (Scalar::Float8, 8) => Datum::Float8(bytes.get_f64()),
        (Scalar::Date, 4) => Datum::Date(NaiveDate::from_epoch_days(bytes.get_i32().checked_add(EPOCH_DAYS)?)?),
        (Scalar::Time, 8) => Datum::Time { micros: Some(bytes.get_i64()).filter(|micros| *micros >= 0)? },
        (Scalar::Timestamp | Scalar::ZonedTimestamp, 8) => {
            let time = DateTime::from_timestamp_micros(bytes.get_i64().checked_add(EPOCH_MICROS)?)?;
            Datum::Timestamp { time: time.naive_utc(), is_zoned: false }
        }
        (Scalar::Interval, 16) => {
            let (micros, days, months) = (bytes.get_i64(), bytes.get_i32(), bytes.get_i32());
            Datum::Interval { months, days, micros }
        }
        _ => return None,
    })
}

fn array(bytes: &[u8], element: WireType) -> Result<Option<String>> {
    let Some((mut head, rest)) = bytes.split_at_checked(12) else { return Ok(None) };
    let (dimensions, _has_nulls, oid) = (head.get_i32(), head.get_i32(), head.get_u32());
    let (length, mut rest) = match (dimensions, rest.split_at_checked(8)) {
        _ if oid != element.oid => return Ok(None),
        (0, _) => (0, rest),
        (1, Some((mut bounds, rest))) => (check_length(bounds.get_u32() as usize)?, rest),
        (2.., _) => return Err(too_many_dimensions()),
        _ => return Ok(None),
    };
    let mut elements = Vec::new();
    for _ in 0..length {
        let Some(value) = take_value(&mut rest) else { return Ok(None) };
        elements.push(value.map(|value| to_text(value, element, true).map(Cow::into_owned)).transpose()?);
    }
    Ok(rest.is_empty().then(|| array_text(&elements)))
}

/// Takes a length and that many bytes, or a NULL, from the front. `None` if `bytes` ends first.
pub(in crate::postgres) fn take_value<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match usize::try_from(bytes.try_get_i32().ok()?) {
        Ok(length) => bytes.split_off(..length).map(Some),
        Err(_) => Some(None),
    }
}

fn no_binary_form(of: WireType) -> Error {
    Error::unsupported(format!("{} has no binary form here; use the text format", of.name()))
}
