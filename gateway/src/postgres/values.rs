//! Values as PostgreSQL's protocol carries them.
//!
//! ```text
//! a result:     Arrow -> Column -> Datum -> text or binary
//! a parameter:  binary -> Datum -> text -> Arrow
//! ```
//!
//! Every value that comes in passes through its text, so parameters and `COPY` in all their formats share one reader.

mod binary;
mod column;
mod datum;
mod numeric;
mod text;

use arrow::datatypes::Field;
use pgwire::api::Type;
use tickwell_runtime::PostgresType;

pub(super) use binary::{take_value, to_text};
pub(super) use column::{Column, Losses};
pub(super) use text::{to_array, unescape, utf8};

/// What decides a value's spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scalar {
    Bool,
    Bytes,
    Int2,
    Int4,
    Int8,
    Oid,
    Float4,
    Float8,
    Numeric,
    Date,
    Time,
    Timestamp,
    ZonedTimestamp,
    Interval,
    Jsonb,
    Uuid,
    Text,
    /// Its text is taken as a string, and its binary form is unknown.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct WireType {
    pub oid: u32,
    /// Of an array, that of its elements.
    scalar: Scalar,
    element_oid: Option<u32>,
}

impl WireType {
    pub fn of(field: &Field) -> Self {
        Self::with_oid(PostgresType::of(field).oid())
    }

    pub fn with_oid(oid: u32) -> Self {
        let element_oid = PostgresType::with_oid(oid).map(|known| known.element().oid()).filter(|found| *found != oid);
        let scalar = match Type::from_oid(element_oid.unwrap_or(oid)).unwrap_or(Type::UNKNOWN) {
            Type::BOOL => Scalar::Bool,
            Type::BYTEA => Scalar::Bytes,
            Type::INT2 => Scalar::Int2,
            Type::INT4 => Scalar::Int4,
            Type::INT8 => Scalar::Int8,
            Type::OID => Scalar::Oid,
            Type::FLOAT4 => Scalar::Float4,
            Type::FLOAT8 => Scalar::Float8,
            Type::NUMERIC => Scalar::Numeric,
            Type::DATE => Scalar::Date,
            Type::TIME => Scalar::Time,
            Type::TIMESTAMP => Scalar::Timestamp,
            Type::TIMESTAMPTZ => Scalar::ZonedTimestamp,
            Type::INTERVAL => Scalar::Interval,
            Type::JSONB => Scalar::Jsonb,
            Type::UUID => Scalar::Uuid,
            Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::CHAR | Type::NAME | Type::JSON => Scalar::Text,
            _ => Scalar::Other,
        };
        Self { oid, scalar, element_oid }
    }

    /// `None` where a client leaves the type to the server.
    pub fn declared(oid: u32) -> Option<Self> {
        (oid != 0 && oid != Type::UNKNOWN.oid()).then(|| Self::with_oid(oid))
    }

    pub fn is_interval(self) -> bool {
        self.scalar == Scalar::Interval
    }

    fn element(self) -> Option<Self> {
        self.element_oid.map(|oid| Self { oid, element_oid: None, ..self })
    }

    fn name(self) -> String {
        Type::from_oid(self.oid).map_or_else(|| format!("the type {}", self.oid), |known| known.name().to_owned())
    }
}
