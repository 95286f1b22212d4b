//! The column types that a table can store, their SQL names, and their spelling in the catalog.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields, TimeUnit};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Result, names};

/// Lists, structs and maps nest at most this deep.
pub const MAX_TYPE_DEPTH: usize = 16;

/// The type in which values of `data_type` are stored: one layout for strings, no dictionaries, times in UTC.
pub fn storable(data_type: &DataType) -> Result<DataType> {
    Ok(Stored::of(data_type, 0)?.to_arrow())
}

/// The name by which `CREATE TABLE` declares a stored type. Other types get Arrow's name.
pub fn sql_name(data_type: &DataType) -> String {
    let name = match data_type {
        DataType::Boolean => "BOOLEAN",
        DataType::Int8 => "TINYINT",
        DataType::Int16 => "SMALLINT",
        DataType::Int32 => "INT",
        DataType::Int64 => "BIGINT",
        DataType::UInt8 => "UINT8",
        DataType::UInt16 => "UINT16",
        DataType::UInt32 => "UINT32",
        DataType::UInt64 => "UINT64",
        DataType::Float16 | DataType::Float32 => "FLOAT",
        DataType::Float64 => "DOUBLE",
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => "STRING",
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => "VARBINARY",
        DataType::Date32 | DataType::Date64 => "DATE",
        DataType::Time32(_) | DataType::Time64(_) => "TIME",
        DataType::Timestamp(TimeUnit::Second | TimeUnit::Millisecond, _) => "TIMESTAMP",
        DataType::Timestamp(TimeUnit::Microsecond, _) => "TIMESTAMP(6)",
        DataType::Timestamp(TimeUnit::Nanosecond, _) => "TIMESTAMP(9)",
        DataType::Duration(_) => "DURATION",
        DataType::Interval(_) => "INTERVAL",
        DataType::Null => "NULL",
        DataType::Decimal128(p, s) | DataType::Decimal256(p, s) => return format!("DECIMAL({p}, {s})"),
        DataType::Dictionary(_, values) => return sql_name(values),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            return format!("{}[]", sql_name(item.data_type()));
        }
        DataType::Struct(fields) => {
            let member = |f: &Arc<Field>| format!("{} {}", names::quote(f.name()), sql_name(f.data_type()));
            return format!("STRUCT<{}>", fields.iter().map(member).collect::<Vec<_>>().join(", "));
        }
        DataType::Map(entries, _) => {
            let DataType::Struct(pair) = entries.data_type() else { return data_type.to_string() };
            return format!(
                "MAP({})",
                pair.iter().map(|field| sql_name(field.data_type())).collect::<Vec<_>>().join(", ")
            );
        }
        other => return other.to_string(),
    };
    name.to_owned()
}

/// The members of a struct, or of the structs in a list. `owner` names it in an error.
pub fn members<'a>(data_type: &'a DataType, owner: &str) -> Result<&'a Fields> {
    match data_type {
        DataType::Struct(members) => Ok(members),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            members(item.data_type(), owner)
        }
        other => Err(Error::invalid(format!("'{owner}' holds {} values, which have no members", sql_name(other)))),
    }
}

/// The one of [`members`] that `name` resolves to.
pub fn member<'a>(data_type: &'a DataType, owner: &str, name: &str) -> Result<&'a Field> {
    let members = members(data_type, owner)?;
    let all = members.iter().map(|member| member.name().as_str());
    match names::find(name, all.clone()) {
        Some(place) => Ok(&members[place]),
        None => Err(Error::invalid(format!("'{owner}' has no member '{name}'{}", names::suggestion(name, all)))),
    }
}

/// The length of one step of a time column, or `None` for a type that cannot be one.
pub fn tick_ns(data_type: &DataType) -> Option<i64> {
    match data_type {
        DataType::Timestamp(TimeUnit::Second, _) => Some(1_000_000_000),
        DataType::Timestamp(TimeUnit::Millisecond, _) => Some(1_000_000),
        DataType::Timestamp(TimeUnit::Microsecond, _) => Some(1_000),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => Some(1),
        DataType::Date32 => Some(86_400_000_000_000),
        _ => None,
    }
}

/// Whether a type that is no time can take the time column's place, which in a script's table may be any sort column.
pub fn orders_series(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Int32 | DataType::Int64 | DataType::Time64(_))
}

/// The catalog spells types itself, because Arrow's own text forms change between its releases.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stored {
    Boolean,
    Int8,
    Int16,
    Int32,
    Int64,
    Uint8,
    Uint16,
    Uint32,
    Uint64,
    Float32,
    Float64,
    String,
    Binary,
    Date,
    TimeNs,
    TimestampMs,
    TimestampUs,
    TimestampNs,
    DurationNs,
    Decimal { precision: u8, scale: i8 },
    List(Box<Stored>),
    Struct(Vec<(String, Stored)>),
    Map { key: Box<Stored>, value: Box<Stored> },
}

impl Stored {
    fn of(data_type: &DataType, depth: usize) -> Result<Self> {
        use DataType as T;
        if depth > MAX_TYPE_DEPTH {
            return Err(Error::unsupported(format!("types nest at most {MAX_TYPE_DEPTH} deep")));
        }
        let inner = |field: &Field| Self::of(field.data_type(), depth + 1);
        let unsupported = || Error::unsupported(format!("a table cannot store the type {}", sql_name(data_type)));
        Ok(match data_type {
            T::Boolean => Self::Boolean,
            T::Int8 => Self::Int8,
            T::Int16 => Self::Int16,
            T::Int32 => Self::Int32,
            T::Int64 => Self::Int64,
            T::UInt8 => Self::Uint8,
            T::UInt16 => Self::Uint16,
            T::UInt32 => Self::Uint32,
            T::UInt64 => Self::Uint64,
            T::Float16 | T::Float32 => Self::Float32,
            T::Float64 => Self::Float64,
            T::Null | T::Utf8 | T::LargeUtf8 | T::Utf8View => Self::String,
            T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => Self::Binary,
            T::Date32 | T::Date64 => Self::Date,
            T::Time32(_) | T::Time64(_) => Self::TimeNs,
            T::Timestamp(TimeUnit::Second | TimeUnit::Millisecond, _) => Self::TimestampMs,
            T::Timestamp(TimeUnit::Microsecond, _) => Self::TimestampUs,
            T::Timestamp(TimeUnit::Nanosecond, _) => Self::TimestampNs,
            T::Duration(_) => Self::DurationNs,
            T::Decimal32(p, s) | T::Decimal64(p, s) | T::Decimal128(p, s) | T::Decimal256(p, s)
                if (1..=76).contains(p) && (0..=*p as i8).contains(s) =>
            {
                Self::Decimal { precision: *p, scale: *s }
            }
            T::Dictionary(_, values) => Self::of(values, depth + 1)?,
            T::RunEndEncoded(_, values) => inner(values)?,
            T::List(item)
            | T::LargeList(item)
            | T::FixedSizeList(item, _)
            | T::ListView(item)
            | T::LargeListView(item) => Self::List(Box::new(inner(item)?)),
            T::Struct(fields) if !fields.is_empty() => {
                Self::Struct(fields.iter().map(|f| Ok((f.name().clone(), inner(f)?))).collect::<Result<_>>()?)
            }
            T::Map(entries, _) => match entries.data_type() {
                T::Struct(pair) if pair.len() == 2 => {
                    Self::Map { key: Box::new(inner(&pair[0])?), value: Box::new(inner(&pair[1])?) }
                }
                _ => return Err(unsupported()),
            },
            _ => return Err(unsupported()),
        })
    }

    fn to_arrow(&self) -> DataType {
        use DataType as T;
        match self {
            Self::Boolean => T::Boolean,
            Self::Int8 => T::Int8,
            Self::Int16 => T::Int16,
            Self::Int32 => T::Int32,
            Self::Int64 => T::Int64,
            Self::Uint8 => T::UInt8,
            Self::Uint16 => T::UInt16,
            Self::Uint32 => T::UInt32,
            Self::Uint64 => T::UInt64,
            Self::Float32 => T::Float32,
            Self::Float64 => T::Float64,
            Self::String => T::Utf8,
            Self::Binary => T::Binary,
            Self::Date => T::Date32,
            Self::TimeNs => T::Time64(TimeUnit::Nanosecond),
            Self::TimestampMs => T::Timestamp(TimeUnit::Millisecond, None),
            Self::TimestampUs => T::Timestamp(TimeUnit::Microsecond, None),
            Self::TimestampNs => T::Timestamp(TimeUnit::Nanosecond, None),
            Self::DurationNs => T::Duration(TimeUnit::Nanosecond),
            Self::Decimal { precision: precision @ ..=38, scale } => T::Decimal128(*precision, *scale),
            Self::Decimal { precision, scale } => T::Decimal256(*precision, *scale),
            Self::List(item) => T::new_list(item.to_arrow(), true),
            Self::Struct(members) => {
                T::Struct(members.iter().map(|(name, t)| Field::new(name, t.to_arrow(), true)).collect())
            }
            Self::Map { key, value } => {
                let pair = vec![Field::new("key", key.to_arrow(), false), Field::new("value", value.to_arrow(), true)];
                T::Map(Arc::new(Field::new_struct("entries", pair, false)), false)
            }
        }
    }
}

pub(crate) fn serialize<S: Serializer>(data_type: &DataType, serializer: S) -> Result<S::Ok, S::Error> {
    Stored::of(data_type, 0).map_err(serde::ser::Error::custom)?.serialize(serializer)
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<DataType, D::Error> {
    Ok(Stored::deserialize(deserializer)?.to_arrow())
}
